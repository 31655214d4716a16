"""A matrix of real 2 by 2 blocks in the pattern of the factors, on the kept nodes."""

import numpy as np

from fastrlf.compiled.jit import formula, routine
from fastrlf.compiled.two_by_two import Block, determinant, inverted, times
from fastrlf.compiled.types import Floats
from fastrlf.nodal.kernels.frozen import pair
from fastrlf.nodal.kernels.layout import Factors, Incidence, Tangent


@formula
def block_at(blocks: Floats, k: int) -> Block:
    row = np.uint64(k)
    return blocks[row, 0], blocks[row, 1], blocks[row, 2], blocks[row, 3]


@formula
def set_block(blocks: Floats, k: int, m: Block) -> None:
    row = np.uint64(k)
    blocks[row, 0], blocks[row, 1], blocks[row, 2], blocks[row, 3] = m


@formula
def add_block(blocks: Floats, k: int, m: Block, sign: float) -> None:
    a, b, c, d = block_at(blocks, k)
    set_block(blocks, k, (a + sign * m[0], b + sign * m[1], c + sign * m[2], d + sign * m[3]))


@formula
def as_block(y: complex) -> Block:
    return y.real, -y.imag, y.imag, y.real


@formula
def push(vector: Floats, to: int, m: Block, x: tuple[float, float], sign: float) -> None:
    vector[np.uint64(2 * to)] += sign * (m[0] * x[0] + m[1] * x[1])
    vector[np.uint64(2 * to + 1)] += sign * (m[2] * x[0] + m[3] * x[1])


@routine
def factorize_blocks(factors: Factors, incidence: Incidence, space: Tangent) -> int:
    """In place, into (1 + L) (D + U) with the inverse of D. Counts the negative pivots."""
    kept, start, rows, negative = factors.kept, factors.start, factors.rows, 0
    offset, lower, upper = start[kept], space.lower, space.upper
    for j in range(kept, len(factors.inverse)):
        for e in range(start[j], start[j + 1]):
            space.entry_at[np.uint64(rows[np.uint64(e)] - kept)] = e - offset
        for at in range(incidence.row_start[j], incidence.row_start[j + 1]):
            own, k = incidence.row_entry[np.uint64(at)], incidence.row_column[np.uint64(at)]
            if k >= kept:
                left, right = block_at(lower, own - offset), block_at(upper, own - offset)
                add_block(space.diagonal, j - kept, times(left, right), -1.0)
                for e in range(own + 1, start[np.uint64(k + 1)]):
                    target = space.entry_at[np.uint64(rows[np.uint64(e)] - kept)]
                    add_block(lower, target, times(block_at(lower, e - offset), right), -1.0)
                    add_block(upper, target, times(left, block_at(upper, e - offset)), -1.0)
        pivot = block_at(space.diagonal, j - kept)
        negative += determinant(pivot) < 0.0
        inverse = inverted(pivot)
        set_block(space.diagonal, j - kept, inverse)
        for e in range(start[j] - offset, start[j + 1] - offset):
            set_block(lower, e, times(block_at(lower, e), inverse))
    return negative


@routine
def substitute_blocks(factors: Factors, space: Tangent) -> None:
    """Solve for `direction`, in place."""
    kept, start, x = factors.kept, factors.start, space.direction
    offset = start[kept]
    for j in range(kept, len(factors.inverse)):
        for e in range(start[j], start[j + 1]):
            later = factors.rows[np.uint64(e)] - kept
            push(x, later, block_at(space.lower, e - offset), pair(x, 2 * (j - kept)), -1.0)
    for j in range(len(factors.inverse) - 1, kept - 1, -1):
        for e in range(start[j], start[j + 1]):
            later = factors.rows[np.uint64(e)] - kept
            push(x, j - kept, block_at(space.upper, e - offset), pair(x, 2 * later), -1.0)
        own = pair(x, 2 * (j - kept))
        x[2 * (j - kept)] = x[2 * (j - kept) + 1] = 0.0
        push(x, j - kept, block_at(space.diagonal, j - kept), own, 1.0)


@routine
def combine_row(factors: Factors, incidence: Incidence, space: Tangent, j: int, m: Block) -> None:
    """Multiply the row of place j, and its right-hand side, by a block from the left."""
    kept, x = factors.kept, space.direction
    offset, own = factors.start[kept], pair(x, 2 * (j - kept))
    set_block(space.diagonal, j - kept, times(m, block_at(space.diagonal, j - kept)))
    for e in range(factors.start[j] - offset, factors.start[j + 1] - offset):
        set_block(space.upper, e, times(m, block_at(space.upper, e)))
    for at in range(incidence.row_start[j], incidence.row_start[j + 1]):
        if incidence.row_column[at] >= kept:
            e = incidence.row_entry[at] - offset
            set_block(space.lower, e, times(m, block_at(space.lower, e)))
    x[2 * (j - kept)] = x[2 * (j - kept) + 1] = 0.0
    push(x, j - kept, m, own, 1.0)
