"""Solve a small dense system in the work array, for one case or for each lane.

Householder reflections are stable without row swaps, which lanes could not share.
"""

from fastrlf.compiled.jit import formula, routine
from fastrlf.compiled.lanes import (
    Real,
    get,
    get_wide,
    put,
    put_wide,
    spread,
    sqrt,
    where,
    wide_step,
)
from fastrlf.compiled.types import Floats


@formula
def add_wide(work: Floats, slot: int, value: Real) -> None:
    put_wide(work, slot, get_wide(work, slot) + value)


@formula
def _reflect(work: Floats, matrix: int, size: int, width: int, k: int) -> Real:
    """Clear column k below the diagonal, and return the new entry on the diagonal."""
    normal = matrix + width * size  # of the mirror; it lies in the row of the solution
    squared_norm = spread(work, 0.0)
    for i in range(k, size):
        entry = get(work, matrix + width * i + k)
        put(work, normal + i, entry)
        squared_norm = squared_norm + entry * entry
    head = get(work, normal + k)
    diagonal = where(head < 0.0, sqrt(squared_norm), -sqrt(squared_norm))  # avoids cancellation
    put(work, normal + k, head - diagonal)
    scale = 1.0 / (diagonal * (head - diagonal))

    step = wide_step(work)  # a single case takes several columns at once
    for column in range(matrix + k - k % step, matrix + size + 1, step):
        dot = get(work, normal + k) * get_wide(work, column + width * k)
        for i in range(k + 1, size):
            dot = dot + get(work, normal + i) * get_wide(work, column + width * i)
        dot = dot * scale
        for i in range(k, size):
            add_wide(work, column + width * i, dot * get(work, normal + i))
    return diagonal


@routine
def solve_dense(work: Floats, matrix: int, size: int, width: int) -> Real:
    """Solve M x + c = 0, and return the sign of M's determinant.

    From the slot `matrix` on lie `size` rows of [M, c], each `width` slots long. They are
    overwritten, and the row after them takes x.
    """
    sign = spread(work, 1.0)
    for k in range(size):
        diagonal = _reflect(work, matrix, size, width, k)
        sign = where(diagonal < 0.0, sign, -sign)  # the reflection itself has the determinant -1

    solution = matrix + width * size
    for k in range(size - 1, -1, -1):
        row = matrix + width * k
        rest = get(work, row + size)
        for column in range(size - 1, k, -1):
            rest = rest + get(work, row + column) * get(work, solution + column)
        put(work, solution + k, rest * (-1.0 / get(work, row + k)))
    return sign
