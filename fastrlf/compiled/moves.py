"""Move numbers between lanes and the places where they lie apart: rows of tables, and records."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from fastrlf.compiled.lanes import INT32, REALS, VECTOR, address, held_by, intrinsic, shuffle
from fastrlf.compiled.types import WIDTH


def _joined(builder: Any, values: list[Any]) -> Any:
    result = ir.Constant(VECTOR, ir.Undefined)
    for lane, value in enumerate(values):
        result = builder.insert_element(result, value, INT32(lane))
    return result


def _rows(context: Any, builder: Any, kind: Any, table: Any, first: Any, column: Any) -> list[Any]:
    """Point at one column in each lane's row. Lanes past the last row repeat it."""
    if kind.ndim == 1:
        return [address(context, builder, kind, table, column)]
    array = context.make_array(kind)(context, builder, table)
    last = builder.sub(builder.extract_value(array.shape, 0), first.type(1))
    rows = [builder.add(first, first.type(lane)) for lane in range(WIDTH)]
    rows = [builder.select(builder.icmp_signed("<", row, last), row, last) for row in rows]
    checks = context.enable_boundscheck
    return [
        cgutils.get_item_pointer(context, builder, kind, array, [row, column], boundscheck=checks)
        for row in rows
    ]


@intrinsic
def gather(typing: Any, table: Any, first: Any, column: Any) -> Any:
    """table[first : first + WIDTH, column], or table[column] of a single case. Any strides do."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [builder.load(entry) for entry in _rows(context, builder, table, *args)]
        return values[0] if table.ndim == 1 else _joined(builder, values)

    return held_by(table)(table, types.intp, types.intp), emit


@intrinsic
def scatter(typing: Any, table: Any, first: Any, column: Any, value: Any) -> Any:
    """The store that matches `gather`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        for lane, entry in enumerate(_rows(context, builder, table, *args[:3])):
            one = args[3] if table.ndim == 1 else builder.extract_element(args[3], INT32(lane))
            builder.store(one, entry)

    return types.void(table, types.intp, types.intp, held_by(table)), emit


@intrinsic
def scatter_tile(typing: Any, table: Any, first: Any, column: Any, work: Any, slot: Any) -> Any:
    """`scatter` of WIDTH slots to as many adjacent columns, transposed in registers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        slots = [builder.add(args[4], args[4].type(k)) for k in range(WIDTH)]
        tile = [builder.load(address(context, builder, work, args[3], s), align=8) for s in slots]
        for bit in (1 << k for k in range(WIDTH.bit_length() - 1)):
            low = [(k ^ bit) + WIDTH if k & bit else k for k in range(WIDTH)]
            high = [k + WIDTH if k & bit else k ^ bit for k in range(WIDTH)]
            tile = [
                shuffle(builder, tile[k & ~bit], tile[k | bit], high if k & bit else low)
                for k in range(WIDTH)
            ]
        if context.enable_boundscheck:
            last = builder.add(args[2], args[2].type(WIDTH - 1))
            _rows(context, builder, table, args[0], args[1], last)
        for values, entry in zip(tile, _rows(context, builder, table, *args[:3]), strict=True):
            builder.store(values, builder.bitcast(entry, VECTOR.as_pointer()), align=8)

    return types.void(table, types.intp, types.intp, work, types.intp), emit


def _reordering(order: list[int]) -> Callable[..., Any]:
    def definition(typing: Any, first: Any, second: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            halves = [shuffle(builder, args[0], args[1], order[k:][:WIDTH]) for k in (0, WIDTH)]
            return context.make_tuple(builder, signature.return_type, halves)

        return types.UniTuple(REALS, 2)(REALS, REALS), emit

    return intrinsic(definition)


# Part two vectors into their even and their odd entries, and put those together again.
unzip = _reordering([*range(0, 2 * WIDTH, 2), *range(1, 2 * WIDTH, 2)])
interleave = _reordering([k // 2 + WIDTH * (k % 2) for k in range(2 * WIDTH)])


@intrinsic
def pick(typing: Any, work: Any, base: Any, slots: Any, first: Any) -> Any:
    """work[base + slots[first : first + WIDTH]] of a single case, as one vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = []
        for lane in range(WIDTH):
            index = builder.add(args[3], args[3].type(lane))
            slot = builder.load(address(context, builder, slots, args[2], index))
            slot = builder.add(args[1], builder.sext(slot, args[1].type))
            values.append(builder.load(address(context, builder, work, args[0], slot)))
        return _joined(builder, values)

    return REALS(work, types.intp, slots, types.intp), emit


@intrinsic
def lane_of(typing: Any, value: Any, lane: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(*args)

    return types.float64(REALS, types.intp), emit
