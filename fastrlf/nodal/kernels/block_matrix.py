"""The matrix of the true tangent: real 2 by 2 blocks, in the pattern of Y's factors.

It covers the kept nodes. Its rows count from the first kept place, and its entries from that
place's first entry.
"""

import numpy as np

from fastrlf.compiled.jit import formula, routine
from fastrlf.compiled.pairs import get_pair, put_pair
from fastrlf.compiled.two_by_two import Block, determinant, inverted, times
from fastrlf.compiled.types import Floats
from fastrlf.nodal.kernels.layout import Factors, Incidence, Reduced, Tangent


@formula
def _block_at(blocks: Floats, k: int) -> Block:
    row = np.uint64(k)
    return blocks[row, 0], blocks[row, 1], blocks[row, 2], blocks[row, 3]


@formula
def _set_block(blocks: Floats, k: int, m: Block) -> None:
    row = np.uint64(k)
    blocks[row, 0], blocks[row, 1], blocks[row, 2], blocks[row, 3] = m


@formula
def add_block(blocks: Floats, k: int, m: Block, sign: float) -> None:
    a, b, c, d = _block_at(blocks, k)
    _set_block(blocks, k, (a + sign * m[0], b + sign * m[1], c + sign * m[2], d + sign * m[3]))


@formula
def as_block(y: complex) -> Block:
    """The block that multiplies a phasor by y."""
    return y.real, -y.imag, y.imag, y.real


@formula
def add_product(vector: Floats, row: int, m: Block, x: tuple[float, float], sign: float) -> None:
    """Add sign m x to one row's pair in a vector."""
    vector[np.uint64(2 * row)] += sign * (m[0] * x[0] + m[1] * x[1])
    vector[np.uint64(2 * row + 1)] += sign * (m[2] * x[0] + m[3] * x[1])


@formula
def _multiply_pair(vector: Floats, row: int, m: Block) -> None:
    x = get_pair(vector, 2 * row)
    put_pair(vector, 2 * row, m[0] * x[0] + m[1] * x[1], m[2] * x[0] + m[3] * x[1])


@routine
def copy_admittances(reduced: Reduced, tangent: Tangent) -> None:
    """Make Y the matrix, with nothing on the right-hand side."""
    for row in range(len(reduced.diagonal)):
        _set_block(tangent.diagonal, row, as_block(reduced.diagonal[row]))
    for e in range(len(reduced.lower)):
        _set_block(tangent.lower, e, as_block(reduced.lower[e]))
        _set_block(tangent.upper, e, as_block(reduced.upper[e]))
    for k in range(len(tangent.direction)):
        tangent.direction[k] = 0.0


@routine
def factorize_blocks(factors: Factors, incidence: Incidence, tangent: Tangent) -> int:
    """Factorise in place into (1 + L) (D + U), with D inverted. Counts the negative pivots."""
    kept = factors.kept
    start = factors.start
    offset = start[kept]
    lower = tangent.lower
    upper = tangent.upper
    negative_pivots = 0
    for j in range(kept, len(factors.inverse)):
        for e in range(start[j], start[j + 1]):
            tangent.entry_at[np.uint64(factors.rows[np.uint64(e)] - kept)] = e - offset

        # Each earlier column k that reaches row j changes this column and this row.
        for at in range(incidence.row_start[j], incidence.row_start[j + 1]):
            entry = incidence.row_entry[np.uint64(at)]
            k = incidence.row_column[np.uint64(at)]
            if k >= kept:
                left = _block_at(lower, entry - offset)
                right = _block_at(upper, entry - offset)
                add_block(tangent.diagonal, j - kept, times(left, right), -1.0)
                for e in range(entry + 1, start[np.uint64(k + 1)]):
                    target = tangent.entry_at[np.uint64(factors.rows[np.uint64(e)] - kept)]
                    add_block(lower, target, times(_block_at(lower, e - offset), right), -1.0)
                    add_block(upper, target, times(left, _block_at(upper, e - offset)), -1.0)

        pivot = _block_at(tangent.diagonal, j - kept)
        negative_pivots += determinant(pivot) < 0.0
        inverse = inverted(pivot)
        _set_block(tangent.diagonal, j - kept, inverse)
        for e in range(start[j] - offset, start[j + 1] - offset):
            _set_block(lower, e, times(_block_at(lower, e), inverse))
    return negative_pivots


@routine
def substitute_blocks(factors: Factors, tangent: Tangent) -> None:
    """Solve with the factorised matrix. `direction` comes as the right-hand side."""
    kept = factors.kept
    start = factors.start
    offset = start[kept]
    x = tangent.direction
    for j in range(kept, len(factors.inverse)):
        for e in range(start[j], start[j + 1]):
            later = factors.rows[np.uint64(e)] - kept
            block = _block_at(tangent.lower, e - offset)
            add_product(x, later, block, get_pair(x, 2 * (j - kept)), -1.0)
    for j in range(len(factors.inverse) - 1, kept - 1, -1):
        for e in range(start[j], start[j + 1]):
            later = factors.rows[np.uint64(e)] - kept
            block = _block_at(tangent.upper, e - offset)
            add_product(x, j - kept, block, get_pair(x, 2 * later), -1.0)
        _multiply_pair(x, j - kept, _block_at(tangent.diagonal, j - kept))


@routine
def multiply_row(
    factors: Factors, incidence: Incidence, tangent: Tangent, j: int, m: Block
) -> None:
    """Multiply the row of place j, and its right-hand side, by a block from the left."""
    kept = factors.kept
    offset = factors.start[kept]
    _set_block(tangent.diagonal, j - kept, times(m, _block_at(tangent.diagonal, j - kept)))
    for e in range(factors.start[j] - offset, factors.start[j + 1] - offset):
        _set_block(tangent.upper, e, times(m, _block_at(tangent.upper, e)))
    for at in range(incidence.row_start[j], incidence.row_start[j + 1]):
        if incidence.row_column[at] >= kept:
            e = incidence.row_entry[at] - offset
            _set_block(tangent.lower, e, times(m, _block_at(tangent.lower, e)))
    _multiply_pair(tangent.direction, j - kept, m)
