"""Aligned arrays for kernels. Large ones reuse the memory of those that nobody holds any more.

The system zeroes each page that is touched for the first time, which can take longer than
solving the scenarios that fill it.
"""

import math
import weakref
from contextlib import suppress
from typing import Any

import numpy as np

from fastrlf.compiled.types import Array, Floats

_LINE, _HUGE_PAGE = 64, 2**21  # in bytes
_LARGE, _MOST_SPARE = 2**19, 2**28

# By id, the oldest first. A finaliser may run at any moment, so a lock could deadlock; each
# operation on the dict is atomic, and whoever pops a block owns it.
_SPARE: dict[int, Array] = {}


def _new_block(size: int) -> Array:
    boundary = _HUGE_PAGE if size >= 2 * _HUGE_PAGE else _LINE
    raw = np.empty(size + boundary, np.uint8)
    skip = -raw.ctypes.data % boundary
    return raw[skip : skip + size]


def _keep(block: Array) -> None:
    _SPARE[id(block)], held = block, 0
    for key, each in reversed(_SPARE.copy().items()):
        if (held := held + len(each)) > _MOST_SPARE:
            _SPARE.pop(key, None)


def _take(size: int) -> Array:
    for key, block in reversed(_SPARE.copy().items()):
        if size <= len(block) <= size + size // 4:
            with suppress(KeyError):
                return _SPARE.pop(key)
    return _new_block(size)


def result_array(shape: tuple[int, ...], kind: Any = float) -> Array:
    """An empty array. Aligning a small one would take longer than it saves."""
    size = math.prod(shape) * np.dtype(kind).itemsize
    if size < _LARGE:
        return np.empty(shape, kind)
    block = _take(size)
    if len(block) > _MOST_SPARE:
        return np.ndarray(shape, kind, block)
    # Its base is no array, so every view holds on to this one and not to the block.
    lent = np.frombuffer(block.data, np.uint8)
    weakref.finalize(lent, _keep, block).atexit = False
    return np.ndarray(shape, kind, lent)


def aligned(rows: int, columns: int) -> Floats:
    """An empty array that starts on a cache line."""
    if (size := 8 * rows * columns) >= _LARGE:
        return result_array((rows, columns))
    return np.ndarray((rows, columns), float, _new_block(size))
