"""MATLAB's subscripts: they count from 1, and a single one runs down the columns."""

from collections.abc import Sequence
from weakref import WeakValueDictionary

import numpy as np

from fastrlf.compiled.types import Array, Integers
from fastrlf.io.matlab.arithmetic import concatenate
from fastrlf.io.matlab.syntax import Colon
from fastrlf.io.matlab.values import Budget, MatlabError, OutsideSubsetError, scalar

Subscript = Array | Colon  # the array holds indices, or is a mask

_SIDES_DIFFER = "the two sides of the assignment differ in size"


def _require_one_or_two(subscripts: Sequence[Subscript]) -> None:
    if len(subscripts) not in (1, 2):
        raise OutsideSubsetError("an array takes one or two subscripts")


def _oriented_like(vector: Array, model: Array) -> Array:
    """A flat array as a row if the model is one, and else as a column."""
    return vector[None, :] if len(model) == 1 else vector[:, None]


def _lengths_other_than_one(shape: Sequence[int]) -> list[int]:
    return [length for length in shape if length != 1]


class Indexer:
    """Reads, changes and deletes the parts of arrays."""

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._buffers = WeakValueDictionary[int, Array]()  # of the arrays that have grown, by id

    def _positions(self, subscript: Subscript, length: int, may_grow: bool = False) -> Integers:
        """What a subscript picks along an axis of this length, counted from 0."""
        if isinstance(subscript, Colon):
            self._budget.charge(length)
            return np.arange(length)
        self._budget.charge(subscript.size)
        indices = subscript.ravel("F")
        if indices.dtype == bool:
            indices = np.flatnonzero(indices) + 1.0
        if not np.all((indices >= 1) & (indices == np.floor(indices))):
            raise MatlabError("an index must be a positive whole number")
        largest = indices.max(initial=0)
        if may_grow:
            self._budget.charge(largest, 0)  # it costs nothing yet, but must be within the limit
        elif largest > length:
            raise MatlabError(f"the index {largest:g} is past the end, which is {length}")
        return indices.astype(np.int64) - 1

    def pick(self, array: Array, subscripts: Sequence[Subscript]) -> Array:
        """The value of array(subscripts)."""
        _require_one_or_two(subscripts)
        if len(subscripts) == 2:
            rows, columns = map(self._positions, subscripts, array.shape)
            self._budget.charge(len(rows), len(columns))
            return array[np.ix_(rows, columns)]

        subscript = subscripts[0]
        picked = array.T.flat[self._positions(subscript, array.size)]
        if isinstance(subscript, Colon):
            return picked[:, None]
        are_both_vectors = array.size != 1 and 1 in array.shape and 1 in subscript.shape
        if are_both_vectors:
            return _oriented_like(picked, array)
        if subscript.dtype == bool:
            return _oriented_like(picked, subscript)
        return picked.reshape(subscript.shape, order="F")

    def store(self, array: Array, subscripts: Sequence[Subscript], value: Array) -> Array:
        """The array after array(subscripts) = value. It is changed in place, unless it grows."""
        _require_one_or_two(subscripts)
        if array.dtype == bool and value.dtype != bool:
            array = array.astype(float)
        if len(subscripts) == 2:
            return self._store_block(array, subscripts, value)

        subscript = subscripts[0]
        if min(array.shape) <= 1 and not isinstance(subscript, Colon):  # a vector can grow
            is_column = array.shape[1] == 1 and len(array) > 1
            flat_value = value.ravel("F")
            if is_column:
                return self._store_block(array, [subscript, scalar(1)], flat_value[:, None])
            return self._store_block(array, [scalar(1), subscript], flat_value[None, :])

        positions = self._positions(subscript, array.size)
        if value.size not in (1, len(positions)):
            raise MatlabError(_SIDES_DIFFER)
        array.T.flat[positions] = value.ravel("F")
        return array

    def _store_block(self, array: Array, subscripts: Sequence[Subscript], value: Array) -> Array:
        """With subscripts for the rows and the columns. In [], a colon spans the value."""
        spanned_rows, spanned_columns = value.shape if array.shape == (0, 0) else array.shape
        rows = self._positions(subscripts[0], spanned_rows, may_grow=True)
        columns = self._positions(subscripts[1], spanned_columns, may_grow=True)
        block_shape = len(rows), len(columns)
        self._budget.charge(*block_shape)
        if value.size != 1:
            if _lengths_other_than_one(block_shape) != _lengths_other_than_one(value.shape):
                raise MatlabError(_SIDES_DIFFER)
            value = value.reshape(block_shape)

        row_count = max(array.shape[0], int(rows.max(initial=-1)) + 1)
        column_count = max(array.shape[1], int(columns.max(initial=-1)) + 1)
        if (row_count, column_count) != array.shape:
            array = self._grown(array, row_count, column_count)
        array[np.ix_(rows, columns)] = value
        return array

    def append(self, array: Array, rows: Array) -> Array:
        """The array after array = [array; rows]."""
        fit_together = array.dtype == rows.dtype and array.shape[1] == rows.shape[1]
        if not (array.size and rows.size and fit_together):
            return concatenate(self._budget, [array, rows], axis=0).copy()
        self._budget.charge(rows.size)
        grown = self._grown(array, len(array) + len(rows), array.shape[1])
        grown[len(array) :] = rows
        return grown

    def _grown(self, array: Array, row_count: int, column_count: int) -> Array:
        """The array with zeros added, as the corner of a buffer with room for half as many more.

        So a matrix that is built row by row is seldom copied, and takes linear time.
        """
        buffer = self._buffers.get(id(array.base))
        if buffer is None or row_count > buffer.shape[0] or column_count > buffer.shape[1]:
            self._budget.charge(row_count, column_count)
            roomy_shape = [
                max(new, 3 * old // 2) if new > old else new
                for old, new in zip(array.shape, (row_count, column_count), strict=True)
            ]
            buffer = np.zeros(roomy_shape, array.dtype)
            buffer[: array.shape[0], : array.shape[1]] = array
            self._buffers[id(buffer)] = buffer
        return buffer[:row_count, :column_count]

    def delete(self, array: Array, subscripts: Sequence[Subscript]) -> Array:
        """The array after array(subscripts) = []."""
        self._budget.charge(array.size)
        if len(subscripts) == 1 and 1 in array.shape:
            axis = 1 if len(array) == 1 else 0
            subscript = subscripts[0]
        elif len(subscripts) == 2 and any(isinstance(part, Colon) for part in subscripts):
            axis = 0 if isinstance(subscripts[1], Colon) else 1
            subscript = subscripts[axis]
        else:
            raise MatlabError("only whole rows or columns can be deleted")
        return np.delete(array, self._positions(subscript, array.shape[axis]), axis)
