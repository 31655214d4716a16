"""One kernel source for a single case and for eight scenarios at once.

A kernel keeps its numbers in a work array. If that has one axis, `get` returns a float. If it
has a second axis of WIDTH scenarios, `get` returns an LLVM vector on which arithmetic and
comparisons work lane by lane. LLVM splits the vectors on processors with narrower registers.
Lanes never mix, so a scenario's result does not depend on its neighbours.

Kernels call these operations without the first argument, `code`: `get(work, slot)`.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from fastrlf.compiled.emitter import MASKS, REALS, Emitter, Operand, held_by, intrinsic
from fastrlf.compiled.lane_operators import define_operators
from fastrlf.compiled.types import WIDTH

# Lanes exist only in compiled code, so Python has no class to name here.
Real = Any  # a float, or one float a lane
Mask = Any  # a bool, or one bool a lane

define_operators()


@intrinsic(lambda work, slot: held_by(work)(work, types.intp))
def get(code: Emitter, work: Operand, slot: Operand) -> ir.Value:
    """Load work[slot]."""
    return code.load(code.address(work, slot.value))


@intrinsic(lambda work, slot, value: types.void(work, types.intp, value))
def put(code: Emitter, work: Operand, slot: Operand, value: Operand) -> None:
    """Store a value in work[slot]. A single number goes to all lanes."""
    code.store(code.converted(value, held_by(work.kind)), code.address(work, slot.value))


def _wide_address(code: Emitter, work: Operand, slot: Operand) -> ir.Value:
    if work.kind.ndim == 1 and code.context.enable_boundscheck:
        code.address(work, code.plus(slot.value, WIDTH - 1))
    return code.as_vector_pointer(code.address(work, slot.value))


@intrinsic(lambda work, slot: REALS(work, types.intp))
def get_wide(code: Emitter, work: Operand, slot: Operand) -> ir.Value:
    """Load a whole vector: one slot of lanes, or WIDTH adjacent slots of a single case."""
    return code.load(_wide_address(code, work, slot))


@intrinsic(lambda work, slot, value: types.void(work, types.intp, REALS))
def put_wide(code: Emitter, work: Operand, slot: Operand, value: Operand) -> None:
    """Store a whole vector where `get_wide` finds it."""
    code.store(value.value, _wide_address(code, work, slot))


@intrinsic(lambda work: types.intp(work))
def wide_step(code: Emitter, work: Operand) -> ir.Value:
    """How many slots `get_wide` covers."""
    return code.context.get_constant(types.intp, WIDTH if work.kind.ndim == 1 else 1)


def _four_stores(
    code: Emitter, work: Operand, slot: Operand, values: Operand
) -> list[tuple[ir.Value, ir.Value]]:
    """Each of four values with its address. A single case packs them into one short vector."""
    parts = [
        code.converted(Operand(values.kind.dtype, part), held_by(work.kind))
        for part in cgutils.unpack_tuple(code.builder, values.value, 4)
    ]
    addresses = [code.address(work, code.plus(slot.value, offset)) for offset in range(4)]
    if work.kind.ndim == 2:
        return list(zip(parts, addresses, strict=True))
    packed = code.vector(parts, width=4)
    return [(packed, code.builder.bitcast(addresses[0], packed.type.as_pointer()))]


@intrinsic(lambda work, slot, values: types.void(work, types.intp, values))
def put_four(code: Emitter, work: Operand, slot: Operand, values: Operand) -> None:
    """Store a tuple of four values in adjacent slots."""
    for value, address in _four_stores(code, work, slot, values):
        code.store(value, address)


@intrinsic(lambda work, slot, values: types.void(work, types.intp, values))
def add_four(code: Emitter, work: Operand, slot: Operand, values: Operand) -> None:
    """Add a tuple of four values to adjacent slots."""
    for value, address in _four_stores(code, work, slot, values):
        code.store(code.builder.fadd(code.load(address), value), address)


@intrinsic(lambda work, value: held_by(work)(work, value))
def spread(code: Emitter, work: Operand, value: Operand) -> ir.Value:
    """A number as the kind of value that `work` holds: a float, or the same in every lane."""
    return code.converted(value, code.result)


@intrinsic(lambda mask, yes, no: (REALS if mask == MASKS else types.float64)(mask, yes, no))
def where(code: Emitter, mask: Operand, yes: Operand, no: Operand) -> ir.Value:
    """`yes if mask else no`, lane by lane."""
    if_true = code.converted(yes, code.result)
    if_false = code.converted(no, code.result)
    return code.builder.select(mask.value, if_true, if_false)


@intrinsic(lambda active, new, old: new(active, new, old))
def update(code: Emitter, active: Operand, new: Operand, old: Operand) -> ir.Value:
    """`new` in the active lanes and `old` in the rest. A single case that runs is active."""
    if active.kind != MASKS:
        return new.value
    return code.builder.select(active.value, new.value, old.value)


@intrinsic(lambda mask: types.boolean(mask))
def any_lane(code: Emitter, mask: Operand) -> ir.Value:
    """Whether the mask holds in at least one lane."""
    if mask.kind != MASKS:
        return mask.value
    bits = ir.IntType(WIDTH)
    return code.builder.icmp_unsigned("!=", code.builder.bitcast(mask.value, bits), bits(0))


def _llvm_function(code: Emitter, name: str, x: Operand) -> ir.Value:
    type_suffix = f"v{WIDTH}f64" if x.kind == REALS else "f64"
    return code.call(f"llvm.{name}.{type_suffix}", x.value)


@intrinsic(lambda x: x(x))
def sqrt(code: Emitter, x: Operand) -> ir.Value:
    return _llvm_function(code, "sqrt", x)


@intrinsic(lambda x: x(x))
def magnitude(code: Emitter, x: Operand) -> ir.Value:
    """The absolute value."""
    return _llvm_function(code, "fabs", x)


@intrinsic(lambda x: x(x))
def exp(code: Emitter, x: Operand) -> ir.Value:
    return _llvm_function(code, "exp", x)


@intrinsic(lambda x: x(x))
def log(code: Emitter, x: Operand) -> ir.Value:
    return _llvm_function(code, "log", x)


@intrinsic(lambda value, so_far: value(value, value))
def smaller(code: Emitter, value: Operand, so_far: Operand) -> ir.Value:
    """The smaller of two values. It is `so_far` if either is NaN."""
    is_smaller = code.builder.fcmp_ordered("<", value.value, so_far.value)
    return code.builder.select(is_smaller, value.value, so_far.value)


@intrinsic(lambda value, so_far: value(value, value))
def larger(code: Emitter, value: Operand, so_far: Operand) -> ir.Value:
    """The larger of two values. It is `so_far` if either is NaN."""
    is_larger = code.builder.fcmp_ordered(">", value.value, so_far.value)
    return code.builder.select(is_larger, value.value, so_far.value)


@intrinsic(lambda y, x: y(y, x))
def atan2(code: Emitter, y: Operand, x: Operand) -> ir.Value:
    """The C library's atan2, one lane at a time."""
    if y.kind != REALS:
        return code.call("atan2", y.value, x.value)
    angles = [
        code.call("atan2", code.lane(y.value, lane), code.lane(x.value, lane))
        for lane in range(WIDTH)
    ]
    return code.vector(angles)
