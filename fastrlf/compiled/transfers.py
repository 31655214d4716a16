"""Move numbers between lanes and the places where they lie apart: rows of tables, and records.

A table has a row for each scenario, or only one axis if there is a single case. Kernels call
these operations without the first argument, `code`.
"""

from collections.abc import Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils

from fastrlf.compiled.emitter import REALS, Emitter, Operand, held_by, intrinsic
from fastrlf.compiled.types import WIDTH

_INDEX = types.intp
_TWO_VECTORS = types.UniTuple(REALS, 2)


def _entries(
    code: Emitter, table: Operand, first_row: ir.Value, column: ir.Value
) -> list[ir.Value]:
    """Point at one column in each lane's row. Lanes past the last row repeat it."""
    if table.kind.ndim == 1:
        return [code.address(table, column)]
    builder = code.builder
    fields = code.unpacked(table)
    last_row = code.plus(builder.extract_value(fields.shape, 0), -1)
    pointers = []
    for lane in range(WIDTH):
        row = code.plus(first_row, lane)
        row = builder.select(builder.icmp_signed("<", row, last_row), row, last_row)
        pointer = cgutils.get_item_pointer(
            code.context,
            builder,
            table.kind,
            fields,
            [row, column],
            boundscheck=code.context.enable_boundscheck,
        )
        pointers.append(pointer)
    return pointers


@intrinsic(lambda table, first_row, column: held_by(table)(table, _INDEX, _INDEX))
def gather(code: Emitter, table: Operand, first_row: Operand, column: Operand) -> ir.Value:
    """Load table[first_row : first_row + WIDTH, column], or table[column]. Any strides do."""
    values = [code.load(entry) for entry in _entries(code, table, first_row.value, column.value)]
    return values[0] if table.kind.ndim == 1 else code.vector(values)


@intrinsic(
    lambda table, first_row, column, value: types.void(table, _INDEX, _INDEX, held_by(table))
)
def scatter(
    code: Emitter, table: Operand, first_row: Operand, column: Operand, value: Operand
) -> None:
    """Store a value where `gather` finds it."""
    for lane, entry in enumerate(_entries(code, table, first_row.value, column.value)):
        code.store(value.value if table.kind.ndim == 1 else code.lane(value.value, lane), entry)


def _transposed(code: Emitter, vectors: list[ir.Value]) -> list[ir.Value]:
    """Transpose WIDTH vectors in registers. Each round swaps one bit of the row and the lane."""
    for position in range(WIDTH.bit_length() - 1):
        bit = 1 << position
        lanes = range(WIDTH)
        for_lower_row = [(lane ^ bit) + WIDTH if lane & bit else lane for lane in lanes]
        for_upper_row = [lane + WIDTH if lane & bit else lane ^ bit for lane in lanes]
        vectors = [
            code.shuffle(
                vectors[row & ~bit],
                vectors[row | bit],
                for_upper_row if row & bit else for_lower_row,
            )
            for row in range(WIDTH)
        ]
    return vectors


@intrinsic(
    lambda table, first_row, column, work, slot: types.void(table, _INDEX, _INDEX, work, _INDEX)
)
def scatter_tile(
    code: Emitter, table: Operand, first_row: Operand, column: Operand, work: Operand, slot: Operand
) -> None:
    """`scatter` WIDTH adjacent slots of a work array to as many adjacent columns."""
    by_column = [code.load(code.address(work, code.plus(slot.value, k))) for k in range(WIDTH)]
    if code.context.enable_boundscheck:
        _entries(code, table, first_row.value, code.plus(column.value, WIDTH - 1))
    row_starts = _entries(code, table, first_row.value, column.value)
    for row_values, row_start in zip(_transposed(code, by_column), row_starts, strict=True):
        code.store(row_values, code.as_vector_pointer(row_start))


def _reordered(code: Emitter, first: Operand, second: Operand, order: Sequence[int]) -> ir.Value:
    """Two vectors with the lanes of both in this order."""
    lower = code.shuffle(first.value, second.value, order[:WIDTH])
    upper = code.shuffle(first.value, second.value, order[WIDTH:])
    return code.context.make_tuple(code.builder, code.result, [lower, upper])


@intrinsic(lambda first, second: _TWO_VECTORS(REALS, REALS))
def unzip(code: Emitter, first: Operand, second: Operand) -> ir.Value:
    """Part two adjacent vectors into their even entries and their odd ones."""
    return _reordered(code, first, second, [*range(0, 2 * WIDTH, 2), *range(1, 2 * WIDTH, 2)])


@intrinsic(lambda even, odd: _TWO_VECTORS(REALS, REALS))
def interleave(code: Emitter, even: Operand, odd: Operand) -> ir.Value:
    """Undo `unzip`."""
    order = [entry for lane in range(WIDTH) for entry in (lane, WIDTH + lane)]
    return _reordered(code, even, odd, order)


@intrinsic(lambda work, base, slots, first: REALS(work, _INDEX, slots, _INDEX))
def pick(code: Emitter, work: Operand, base: Operand, slots: Operand, first: Operand) -> ir.Value:
    """Load work[base + slots[first : first + WIDTH]] of a single case, as one vector."""
    values = []
    for lane in range(WIDTH):
        offset = code.builder.load(code.address(slots, code.plus(first.value, lane)))
        slot = code.builder.add(base.value, code.builder.sext(offset, base.value.type))
        values.append(code.load(code.address(work, slot)))
    return code.vector(values)


@intrinsic(lambda vector, lane: types.float64(REALS, _INDEX))
def lane_of(code: Emitter, vector: Operand, lane: Operand) -> ir.Value:
    """The float in one lane."""
    return code.builder.extract_element(vector.value, lane.value)
