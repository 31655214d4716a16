"""One kernel source for a single case and for eight scenarios at once.

A kernel keeps its numbers in a work array. If that has one axis, `get` returns a float. If it
has a second axis of WIDTH scenarios, `get` returns an LLVM vector on which arithmetic and
comparisons work lane by lane. LLVM splits the vectors on processors with narrower registers.
Lanes never mix, so a scenario's result does not depend on its neighbours.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as _numba_intrinsic
from numba.extending import lower_builtin, models, register_model, type_callable

from fastrlf.compiled.types import WIDTH

Real = Any  # a float, or one float a lane
Mask = Any  # a bool, or one bool a lane

_DOUBLE = ir.DoubleType()
VECTOR = ir.VectorType(_DOUBLE, WIDTH)
INT32 = ir.IntType(32)


class LanesType(types.Type):
    """WIDTH numbers or truth values in one vector register."""


REALS, _MASKS = LanesType("RealLanes"), LanesType("MaskLanes")


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        vector = VECTOR if kind == REALS else ir.VectorType(ir.IntType(1), WIDTH)
        super().__init__(manager, kind, vector)


def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's decorator, with a type."""
    return _numba_intrinsic(definition)


def held_by(work: Any) -> Any:
    return REALS if work.ndim == 2 else types.float64


def shuffle(builder: Any, left: Any, right: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(INT32, WIDTH), order))


def _convert(context: Any, builder: Any, value: Any, kind: Any, target: Any) -> Any:
    """Cast a number to a float, and copy it to all lanes if the target has lanes."""
    if kind == target:
        return value
    value = context.cast(builder, value, kind, types.float64)
    if target != REALS:
        return value
    first = builder.insert_element(ir.Constant(VECTOR, ir.Undefined), value, INT32(0))
    return shuffle(builder, first, first, [0] * WIDTH)


def _define(operation: Any, result: Any, emit: Callable[..., Any]) -> None:
    @type_callable(operation)
    def _(context: Any) -> Any:
        def typer(left: Any, right: Any) -> Any:
            numeric = all(k == REALS or isinstance(k, types.Number) for k in (left, right))
            return result if numeric and REALS in (left, right) else None

        return typer

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_convert(context, builder, *pair, REALS) for pair in pairs))

    for kinds in [(LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)]:
        lower_builtin(operation, *kinds)(lower)


def _define_closed(operation: Any, kind: LanesType, method: str, unary: bool = False) -> None:
    @type_callable(operation)
    def _(context: Any) -> Any:
        if unary:
            return lambda value: kind if value == kind else None
        return lambda left, right: kind if left == right == kind else None

    @lower_builtin(operation, *[LanesType] * (1 if unary else 2))
    def _lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, method)(*args)


for _name, _emit in [
    ("add", ir.IRBuilder.fadd),
    ("sub", ir.IRBuilder.fsub),
    ("mul", ir.IRBuilder.fmul),
    ("truediv", ir.IRBuilder.fdiv),
]:
    _define(getattr(operator, _name), REALS, _emit)
    _define(getattr(operator, "i" + _name), REALS, _emit)
for _name, _sign in [("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "==")]:
    _define(getattr(operator, _name), _MASKS, lambda b, x, y, s=_sign: b.fcmp_ordered(s, x, y))
_define_closed(operator.and_, _MASKS, "and_")
_define_closed(operator.or_, _MASKS, "or_")
_define_closed(operator.invert, _MASKS, "not_", unary=True)
_define_closed(operator.neg, REALS, "fneg", unary=True)


def address(context: Any, builder: Any, kind: Any, array: Any, *index: Any) -> Any:
    """Point at an entry of a C-ordered array, with no wrap-around of negative indices."""
    array = context.make_array(kind)(context, builder, array)
    shape = cgutils.unpack_tuple(builder, array.shape)
    offset = index[0]
    for axis, position in enumerate(index):
        if context.enable_boundscheck:
            cgutils.do_boundscheck(context, builder, position, shape[axis], axis)
        if axis:
            offset = builder.add(builder.mul(offset, shape[axis]), position)
    if len(index) < kind.ndim:
        return builder.gep(builder.bitcast(array.data, VECTOR.as_pointer()), [offset])
    return builder.gep(array.data, [offset])


@intrinsic
def get(typing: Any, work: Any, slot: Any) -> Any:
    """work[slot]"""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(address(context, builder, work, *args), align=8)

    return held_by(work)(work, types.intp), emit


@intrinsic
def put(typing: Any, work: Any, slot: Any, value: Any) -> Any:
    """work[slot] = value"""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        stored = _convert(context, builder, args[2], value, held_by(work))
        builder.store(stored, address(context, builder, work, *args[:2]), align=8)

    return types.void(work, types.intp, value), emit


def _wide_address(context: Any, builder: Any, kind: Any, work: Any, slot: Any) -> Any:
    if kind.ndim == 1 and context.enable_boundscheck:
        address(context, builder, kind, work, builder.add(slot, slot.type(WIDTH - 1)))
    return builder.bitcast(address(context, builder, kind, work, slot), VECTOR.as_pointer())


@intrinsic
def get_wide(typing: Any, work: Any, slot: Any) -> Any:
    """A whole vector: one slot of lanes, or WIDTH adjacent slots of a single case."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_wide_address(context, builder, work, *args), align=8)

    return REALS(work, types.intp), emit


@intrinsic
def put_wide(typing: Any, work: Any, slot: Any, value: Any) -> Any:
    """The store that matches `get_wide`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _wide_address(context, builder, work, args[0], args[1]), align=8)

    return types.void(work, types.intp, REALS), emit


@intrinsic
def wide_step(typing: Any, work: Any) -> Any:
    """How many slots `get_wide` covers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_constant(types.intp, WIDTH if work.ndim == 1 else 1)

    return types.intp(work), emit


def _four(adding: bool) -> Callable[..., Any]:
    def definition(typing: Any, work: Any, slot: Any, values: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            parts = [
                _convert(context, builder, v, values.dtype, held_by(work))
                for v in cgutils.unpack_tuple(builder, args[2], 4)
            ]
            slots = [builder.add(args[1], args[1].type(k)) for k in range(4)]
            places = [address(context, builder, work, args[0], each) for each in slots]
            if work.ndim == 1:
                quad = ir.Constant(ir.VectorType(_DOUBLE, 4), ir.Undefined)
                for k, part in enumerate(parts):
                    quad = builder.insert_element(quad, part, INT32(k))
                parts, places = [quad], [builder.bitcast(places[0], quad.type.as_pointer())]
            for part, place in zip(parts, places, strict=True):
                total = builder.fadd(builder.load(place, align=8), part) if adding else part
                builder.store(total, place, align=8)

        return types.void(work, types.intp, values), emit

    return intrinsic(definition)


# Store or add a tuple of four to adjacent slots. A single case takes one instruction for it.
put_four, add_four = _four(adding=False), _four(adding=True)


@intrinsic
def spread(typing: Any, work: Any, value: Any) -> Any:
    """A number as the kind of value that `work` holds."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _convert(context, builder, args[1], value, held_by(work))

    return held_by(work)(work, value), emit


@intrinsic
def where(typing: Any, mask: Any, yes: Any, no: Any) -> Any:
    """`yes if mask else no`"""
    result = REALS if mask == _MASKS else types.float64

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = _convert(context, builder, args[1], yes, result)
        return builder.select(args[0], first, _convert(context, builder, args[2], no, result))

    return result(mask, yes, no), emit


@intrinsic
def update(typing: Any, active: Any, new: Any, old: Any) -> Any:
    """`new` in the active lanes and `old` in the rest. A single case that runs is active."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(*args) if active == _MASKS else args[1]

    return new(active, new, old), emit


@intrinsic
def any_lane(typing: Any, mask: Any) -> Any:
    """Whether the mask holds in at least one lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if mask != _MASKS:
            return args[0]
        bits = ir.IntType(WIDTH)
        return builder.icmp_unsigned("!=", builder.bitcast(args[0], bits), bits(0))

    return types.boolean(mask), emit


def _llvm_function(name: str) -> Callable[..., Any]:
    def definition(typing: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            full_name = f"llvm.{name}.{f'v{WIDTH}' if value == REALS else ''}f64"
            kind = ir.FunctionType(args[0].type, [args[0].type])
            return builder.call(
                cgutils.get_or_insert_function(builder.module, kind, full_name), args
            )

        return value(value), emit

    return intrinsic(definition)


sqrt = _llvm_function("sqrt")
magnitude = _llvm_function("fabs")
exp = _llvm_function("exp")
log = _llvm_function("log")


def _extreme(sign: str) -> Callable[..., Any]:
    def definition(typing: Any, value: Any, so_far: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.select(builder.fcmp_ordered(sign, *args), *args)

        return value(value, value), emit

    return intrinsic(definition)


# Both return their second argument if either is NaN.
smaller = _extreme("<")
larger = _extreme(">")


@intrinsic
def atan2(typing: Any, y: Any, x: Any) -> Any:
    """The C library's atan2, one lane at a time."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_DOUBLE, [_DOUBLE, _DOUBLE])
        function = cgutils.get_or_insert_function(builder.module, kind, "atan2")
        if y != REALS:
            return builder.call(function, args)
        result = args[0]
        for lane in map(INT32, range(WIDTH)):
            angle = builder.call(function, [builder.extract_element(v, lane) for v in args])
            result = builder.insert_element(result, angle, lane)
        return result

    return y(y, x), emit
