"""Aligned arrays for kernels. Large ones reuse the memory of those that nobody holds any more.

The system zeroes each page that is touched for the first time, which can take longer than
solving the scenarios that fill it.
"""

import math
import weakref
from contextlib import suppress

import numpy as np
from numpy.typing import DTypeLike

from fastrlf.compiled.types import Array, Floats

# All in bytes.
_CACHE_LINE = 64
_HUGE_PAGE = 2**21
_LARGE = 2**19  # the allocator reuses smaller arrays by itself
_MOST_SPARE = 2**28  # all that is kept for reuse

_MOST_WASTE = 0.25  # a spare block may be this much larger than the array that gets it

# Blocks of bytes by their id, the oldest first. A finaliser may run at any moment, so a lock could
# deadlock. Instead each operation on the dict is atomic, and whoever pops a block owns it.
_SPARE: dict[int, Array] = {}


def _new_block(size: int) -> Array:
    """`size` bytes that start on a cache line, or on a huge page if they fill some."""
    boundary = _HUGE_PAGE if size >= 2 * _HUGE_PAGE else _CACHE_LINE
    unaligned = np.empty(size + boundary, np.uint8)
    start = -unaligned.ctypes.data % boundary
    return unaligned[start : start + size]


def _keep(block: Array) -> None:
    """Add a block to the spare ones, and drop the oldest if they are too many."""
    _SPARE[id(block)] = block
    total_size = 0
    for key, spare in reversed(_SPARE.copy().items()):
        total_size += len(spare)
        if total_size > _MOST_SPARE:
            _SPARE.pop(key, None)


def _take(size: int) -> Array:
    """The newest spare block that fits, or else a new one."""
    for key, spare in reversed(_SPARE.copy().items()):
        if size <= len(spare) <= size * (1 + _MOST_WASTE):
            with suppress(KeyError):  # another thread was quicker
                return _SPARE.pop(key)
    return _new_block(size)


def result_array(shape: tuple[int, ...], kind: DTypeLike = float) -> Array:
    """An empty array. A small one is not aligned, as that would take longer than it saves."""
    size = math.prod(shape) * np.dtype(kind).itemsize
    if size < _LARGE:
        return np.empty(shape, kind)
    block = _take(size)
    if len(block) > _MOST_SPARE:
        return np.ndarray(shape, kind, block)
    # The base of `lent` is no array, so every view holds on to it and not to the block.
    lent = np.frombuffer(block.data, np.uint8)
    weakref.finalize(lent, _keep, block).atexit = False
    return np.ndarray(shape, kind, lent)


def aligned(rows: int, columns: int) -> Floats:
    """An empty array of floats that starts on a cache line."""
    size = rows * columns * np.dtype(float).itemsize
    if size >= _LARGE:
        return result_array((rows, columns))
    return np.ndarray((rows, columns), float, _new_block(size))
