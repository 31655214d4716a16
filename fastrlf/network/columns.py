"""Turn what is given for a column into its array."""

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array
from fastrlf.errors import InputError
from fastrlf.network.schema import Column, Kind


def default_values(column: Column, count: int) -> Array:
    """A read-only column of `count` defaults, which takes no memory."""
    row = np.array(np.broadcast_to(np.array(column.default), column.width), column.kind.value)
    return np.broadcast_to(row, (count, *column.width))


def is_default(column: Column, values: Array) -> bool:
    """Whether every row holds the column's default."""
    if column.default is None:
        return False
    defaults = default_values(column, len(values))
    return np.array_equal(values, defaults, equal_nan=column.kind is Kind.NUMBER)


def private_copy(name: str, column: Column, values: object) -> Array:
    """The values in a new C-ordered array. Flags and whole numbers stay floats, to be checked."""
    if column.kind is Kind.ID:
        return checks.identifiers(name, values)
    if column.kind not in (Kind.TEXT, Kind.COMPLEX):
        return checks.real_array(name, values).astype(float, order="C")
    try:
        return np.array(values, column.kind.value, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must hold a {column.kind.name.lower()} value for each {column.table}: {error}"
        ) from None


def with_rows(name: str, column: Column, values: Array, count: int) -> Array:
    """The values with a row for each of `count` elements. A single row stands for all of them."""
    shape = (count, *column.width)
    if values.shape == shape:
        return values
    if values.shape == column.width and column.default is not None:
        if column.kind is Kind.TEXT:
            return np.broadcast_to(values, shape)
        return np.full(shape, values)
    if not count and not values.size:
        return values.reshape(shape)
    raise InputError(
        f"{name} has the shape {values.shape}; give one value for each {column.table}, {shape}"
    )
