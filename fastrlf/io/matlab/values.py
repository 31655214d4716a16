"""MATLAB's values, the errors of working with them, and a budget for that work."""

import math
from dataclasses import dataclass

import numpy as np

from fastrlf.compiled.types import Array
from fastrlf.io import limits


@dataclass
class Opaque:
    """A cell array, or a value that was not worked out. It can be stored but not used."""

    texts: list[str] | None = None  # of a cell array that holds nothing else


# An array always has two dimensions, and holds floats or booleans.
Value = Array | str | Opaque | dict[str, "Value"]
Struct = dict[str, Value]


class MatlabError(Exception):
    """A statement failed. The evaluator adds its line."""


class OutsideSubsetError(MatlabError):
    """A statement may be valid MATLAB, but is not understood here."""


def scalar(value: float) -> Array:
    return np.array([[value]], float)


def empty() -> Array:
    return np.zeros((0, 0))


def as_array(value: Value) -> Array:
    """The value, if it is an array."""
    if not isinstance(value, np.ndarray):
        raise OutsideSubsetError("only numbers can be computed with, not text, cells or structs")
    return value


def as_number(value: Value) -> float:
    """The value, if it is one finite number."""
    array = as_array(value)
    if array.size != 1 or not math.isfinite(array.item()):
        raise MatlabError("a single finite number is needed here")
    return float(array.item())


class Budget:
    """Counts the elements that a file asks for, so that no file can hang or fill the memory."""

    def __init__(self, file_characters: int) -> None:
        self._largest_array = max(limits.ARRAY_ELEMENTS, file_characters)
        self._elements_left = limits.ARRAYS_OF_WORK * self._largest_array

    def charge(self, *shape: float) -> None:
        """Count an array of this shape. Call it before the array is made."""
        if max(shape) > self._largest_array or math.prod(shape) > self._largest_array:
            raise MatlabError(
                f"this array is larger than the limit of {self._largest_array:,} elements"
            )
        self._elements_left -= int(math.prod(shape))
        if self._elements_left < 0:
            raise MatlabError("the file computes more than the limit allows; store the values")
