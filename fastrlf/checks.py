"""Turn what callers pass into checked arrays and numbers."""

import math
from collections.abc import Callable, Collection
from functools import cached_property
from numbers import Integral, Real

import numpy as np

from fastrlf.compiled.types import Array, Booleans, Floats, Integers
from fastrlf.errors import InputError
from fastrlf.labels import row_labels

LARGEST = 1e30  # well beyond any network, and small enough that no product in a kernel overflows
_LARGEST_WHOLE = 2**53  # up to here a float holds every whole number


def frozen(array: Array) -> Array:
    """Make an array read-only, and return it."""
    array.setflags(write=False)
    return array


def has_any(array: Array) -> bool:
    """`array.any()`, at a fraction of its overhead. A column of defaults has only one value."""
    return bool(np.count_nonzero(array[:1] if array.strides == (0,) else array))


def real_array(name: str, values: object) -> Array:
    """The values as an array of a real type, without a copy where possible. Gaps become NaN."""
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


def column(name: str, values: object, count: int, per: str) -> Floats:
    """A private copy of `count` floats that go by position. A single number stands for all."""
    labels = row_labels(values)
    if labels is not None and not np.array_equal(labels, np.arange(count)):
        raise InputError(f"{name} goes by position, so its labels cannot count; pass a plain array")
    array = real_array(name, values)
    if array.ndim == 0:
        return np.full(count, array, dtype=float)
    if array.shape != (count,):
        raise InputError(
            f"{name} has the shape {array.shape}; give one value for each {per}, ({count},)"
        )
    return array.astype(float)


def require(
    good: Booleans, name: str, values: Array, label: Callable[[int], str], rule: str
) -> None:
    """Raise an error that names the first element that is not `good`, and the rule it breaks."""
    if np.count_nonzero(good) < good.size:
        row = int(np.argmin(good))
        raise InputError(f"{name} of {label(row)} is {values[row]}; it must be {rule}")


def identifiers(name: str, values: object) -> Array:
    """Ids as a new array of integers, or of text if any is text."""
    complaint = f"{name} must be a flat list of whole numbers or of names"
    try:
        array = np.array(values, ndmin=1)
        if array.dtype.kind == "O":
            array = np.array(array.tolist())
    except ValueError:
        raise InputError(complaint) from None
    if array.ndim != 1 or array.dtype.kind not in "iufU":
        raise InputError(complaint)
    if array.dtype.kind == "U":
        return array
    if array.dtype.kind == "f":
        is_whole = (np.abs(array) <= _LARGEST_WHOLE) & (array == np.rint(array))
        require(is_whole, name, array, lambda row: f"row {row + 1}", "a whole number")
    return array.astype(np.int64, copy=False)


class Lookup:
    """Finds the positions of ids. A number and its text, such as 18 and "18", are the same id."""

    UNKNOWN = -1
    AMBIGUOUS = -2

    def __init__(self, ids: Array, table: str = "bus", may_repeat: bool = False) -> None:
        self.ids = ids
        self._order = ids.argsort(kind="stable")
        self._sorted = ids[self._order]
        equals_next = self._sorted[1:] == self._sorted[:-1]
        if not has_any(equals_next):
            return
        if not may_repeat:
            first = int(np.argmax(equals_next))
            rows = self._order[first : first + 2] + 1
            raise InputError(
                f"{table} {self._sorted[first]} is a duplicate: it is listed in rows {rows[0]} and "
                f"{rows[1]}. Give each {table} its own id"
            )
        self._order[:-1][equals_next] = self.AMBIGUOUS  # a search ends at the first of equals

    @cached_property
    def _of_texts(self) -> "Lookup":
        """The same lookup with the ids as text, for when only one side is text."""
        return Lookup(self.ids.astype(str), may_repeat=True)

    def find(self, wanted: Array) -> Integers:
        """The position of each id, or else UNKNOWN or AMBIGUOUS."""
        if not len(self.ids) or not len(wanted):
            return np.full(len(wanted), self.UNKNOWN)
        if wanted.dtype.kind != self.ids.dtype.kind:
            return self._of_texts.find(wanted.astype(str))
        place = np.minimum(self._sorted.searchsorted(wanted), len(self.ids) - 1)
        return np.where(self._sorted[place] == wanted, self._order[place], self.UNKNOWN)


def positive(name: str, value: object) -> float:
    """A finite number above 0."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} is {value!r}; it must be a positive number")
    return float(value)


def whole(name: str, value: object, least: int) -> int:
    """A whole number from `least` on. A huge one is capped, so that kernels can hold it."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}; it must be a whole number, at least {least}")
    return min(int(value), _LARGEST_WHOLE)


def choice(name: str, value: object, choices: Collection[str]) -> str:
    """One of some words."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}; choose one of {', '.join(map(repr, choices))}")
    return value
