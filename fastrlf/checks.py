"""Turn what callers pass into checked, read-only arrays."""

import math
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError

# Well beyond any network, and small enough that no product in a kernel overflows.
LARGEST = 1e30


def frozen(array: Array) -> Array:
    array.setflags(write=False)
    return array


def has_any(array: Array) -> bool:
    """`array.any()`, at a fraction of its overhead. A column of defaults has only one value."""
    return bool(np.count_nonzero(array[:1] if array.strides == (0,) else array))


def real_array(name: str, values: Any) -> Array:
    """The values as an array of a real type, without a copy where possible."""
    try:
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), np.nan)
        array = np.asarray(values)
        if array.dtype.kind == "O":
            array = array.astype(float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must hold real numbers, but its type is {array.dtype}")
    return array


def column(name: str, values: Any, count: int, per: str) -> Floats:
    """A private copy of `count` floats. A single number stands for all of them."""
    array = real_array(name, values)
    if array.ndim == 0:
        return np.full(count, array, dtype=float)
    if array.shape != (count,):
        raise InputError(
            f"{name} has the shape {array.shape}; give one value for each {per}, ({count},)"
        )
    return array.astype(float)


def require(good: Array, name: str, values: Array, label: Callable[[int], str], rule: str) -> None:
    """Name the first element that breaks a rule."""
    if np.count_nonzero(good) < good.size:
        row = int(np.argmin(good))
        raise InputError(f"{name} of {label(row)} is {values[row]}; it must be {rule}")


def identifiers(name: str, values: Any) -> Array:
    """Ids as a new array of integers, or of text if any is text."""
    try:
        array = np.array(values, ndmin=1)
        if array.dtype.kind == "O":
            array = np.array(array.tolist())
    except ValueError:
        raise InputError(f"{name} must be a flat list of whole numbers or of names") from None
    if array.ndim != 1 or array.dtype.kind not in "iufU":
        raise InputError(f"{name} must be a flat list of whole numbers or of names")
    if array.dtype.kind == "U":
        return array
    if array.dtype.kind == "f":
        whole = (np.abs(array) <= 2**53) & (array == np.rint(array))
        require(whole, name, array, lambda row: f"row {row + 1}", "a whole number")
    return array.astype(np.int64, copy=False)


def names(name: str, values: Any, count: int) -> Array:
    """A read-only column of text, in which "" is no name."""
    array = np.array(values, str)
    if array.shape not in ((), (count,)):
        raise InputError(
            f"{name} has the shape {array.shape}; give one text for each of {count} rows"
        )
    return frozen(array) if array.ndim else np.broadcast_to(array, count)


class Lookup:
    """Finds the positions of ids."""

    def __init__(self, ids: Array, table: str = "bus") -> None:
        self.ids = ids
        self._order = ids.argsort(kind="stable")
        self._sorted = ids[self._order]
        twice = self._sorted[1:] == self._sorted[:-1]
        if has_any(twice):
            first = int(np.argmax(twice))
            rows = self._order[first : first + 2] + 1
            raise InputError(
                f"{table} {self._sorted[first]} is a duplicate: it is listed in rows {rows[0]} and "
                f"{rows[1]}. Give each {table} its own id"
            )

    def find(self, wanted: Array) -> Array:
        """The position of each id, or -1."""
        if wanted.dtype.kind != self.ids.dtype.kind and len(wanted):
            return Lookup(self.ids.astype(str)).find(wanted.astype(str))
        place = np.minimum(self._sorted.searchsorted(wanted), len(self.ids) - 1)
        return np.where(self._sorted[place] == wanted, self._order[place], -1)


def positive(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} is {value!r}; it must be a positive number")
    return float(value)


def whole(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}; it must be a whole number, at least {least}")
    return min(int(value), 2**53)


def choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}; choose one of {', '.join(map(repr, choices))}")
    return value
