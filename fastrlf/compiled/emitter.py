"""Write the LLVM code of operations on lanes: Numba's types for them, and a tool to emit them."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.datamodel import DataModelManager
from numba.core.typing.templates import Signature
from numba.extending import intrinsic as numba_intrinsic
from numba.extending import models, register_model

from fastrlf.compiled.types import WIDTH

DOUBLE = ir.DoubleType()
VECTOR = ir.VectorType(DOUBLE, WIDTH)
INT32 = ir.IntType(32)
_ALIGNMENT = 8  # in bytes: arrays promise that of a float, and not that of a vector

# What a kernel calls. Its result is a float or lanes, and only Numba knows which.
Intrinsic = Callable[..., Any]


class LanesType(types.Type):
    """Numba's type for WIDTH numbers or truth values in one vector register."""


REALS = LanesType("RealLanes")
MASKS = LanesType("MaskLanes")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, kind: LanesType) -> None:
        vector = VECTOR if kind == REALS else ir.VectorType(ir.IntType(1), WIDTH)
        super().__init__(manager, kind, vector)


def held_by(work: types.Array) -> types.Type:
    """The type of one slot of a work array: lanes if it has two axes, and otherwise a float."""
    return REALS if work.ndim == 2 else types.float64


class Operand(NamedTuple):
    """An argument of an operation: its Numba type and its LLVM value."""

    kind: types.Type
    value: ir.Value


class Emitter:
    """Appends instructions to the kernel that Numba is compiling."""

    def __init__(self, context: BaseContext, builder: ir.IRBuilder, result: types.Type) -> None:
        self.context = context
        self.builder = builder
        self.result = result  # the type that the operation must return

    def converted(self, operand: Operand, target: types.Type) -> ir.Value:
        """A number as a float, copied to all lanes if the target has lanes."""
        if operand.kind == target:
            return operand.value
        # An enum's member is held as its number.
        kind = operand.kind.dtype if isinstance(operand.kind, types.EnumMember) else operand.kind
        value = self.context.cast(self.builder, operand.value, kind, types.float64)
        if target != REALS:
            return value
        in_first_lane = self.vector([value])
        return self.shuffle(in_first_lane, in_first_lane, [0] * WIDTH)

    def vector(self, values: Sequence[ir.Value], width: int = WIDTH) -> ir.Value:
        """A vector whose first lanes hold these floats."""
        vector = ir.Constant(ir.VectorType(DOUBLE, width), ir.Undefined)
        for lane, value in enumerate(values):
            vector = self.builder.insert_element(vector, value, INT32(lane))
        return vector

    def lane(self, vector: ir.Value, lane: int) -> ir.Value:
        return self.builder.extract_element(vector, INT32(lane))

    def shuffle(self, left: ir.Value, right: ir.Value, order: Sequence[int]) -> ir.Value:
        """A vector of these lanes, where those of `right` are counted on from those of `left`."""
        lanes = ir.Constant(ir.VectorType(INT32, WIDTH), list(order))
        return self.builder.shuffle_vector(left, right, lanes)

    def plus(self, index: ir.Value, offset: int) -> ir.Value:
        return self.builder.add(index, index.type(offset))

    def unpacked(self, array: Operand) -> cgutils.Structure:
        """The fields of an array, such as its `data` and `shape`."""
        return self.context.make_array(array.kind)(self.context, self.builder, array.value)

    def address(self, array: Operand, slot: ir.Value) -> ir.Value:
        """Point at a slot of a C-ordered array: an entry, or a row of lanes if it has two axes.

        Unlike Numba's indexing, this spends no time on wrapping negative indices around.
        """
        fields = self.unpacked(array)
        if self.context.enable_boundscheck:
            length = self.builder.extract_value(fields.shape, 0)
            cgutils.do_boundscheck(self.context, self.builder, slot, length, 0)
        data = fields.data if array.kind.ndim == 1 else self.as_vector_pointer(fields.data)
        return self.builder.gep(data, [slot])

    def as_vector_pointer(self, pointer: ir.Value) -> ir.Value:
        return self.builder.bitcast(pointer, VECTOR.as_pointer())

    def load(self, pointer: ir.Value) -> ir.Value:
        return self.builder.load(pointer, align=_ALIGNMENT)

    def store(self, value: ir.Value, pointer: ir.Value) -> None:
        self.builder.store(value, pointer, align=_ALIGNMENT)

    def call(self, name: str, *arguments: ir.Value) -> ir.Value:
        """Call a function of LLVM or of the C library, whose result is like its first argument."""
        signature = ir.FunctionType(arguments[0].type, [each.type for each in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self.builder.call(function, arguments)


Emit = Callable[..., ir.Value | None]  # takes an Emitter, and an Operand for each argument


def lowering(emit: Emit) -> Callable[..., ir.Value | None]:
    """Adapt a function that emits an operation to the arguments that Numba passes."""

    def lower(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        values: Sequence[ir.Value],
    ) -> ir.Value | None:
        operands = map(Operand, signature.args, values)
        return emit(Emitter(context, builder, signature.return_type), *operands)

    return lower


def intrinsic(signature_for: Callable[..., Signature]) -> Callable[[Emit], Intrinsic]:
    """Turn a function that emits an operation into one that kernels can call.

    `signature_for` takes the types of a call's arguments, and returns `result(*argument_types)`.
    """

    def decorate(emit: Emit) -> Intrinsic:
        @wraps(emit)
        def define(_typing_context: object, *kinds: types.Type) -> tuple[Signature, object]:
            return signature_for(*kinds), lowering(emit)

        return numba_intrinsic(define)

    return decorate
