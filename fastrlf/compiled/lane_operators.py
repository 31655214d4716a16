"""Teach Numba Python's arithmetic, comparisons and logic on lanes."""

import operator
from collections.abc import Callable

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, type_callable

from fastrlf.compiled.emitter import MASKS, REALS, Emitter, LanesType, Operand, lowering

Operator = Callable[..., object]
Instruction = Callable[..., ir.Value]  # takes a builder, and the operands' values
Typer = Callable[..., types.Type | None]  # the result's type, or None if the operands do not fit

_SCALARS = (types.Number, types.IntEnumMember)


def _declare(operation: Operator, typer: Typer) -> None:
    type_callable(operation)(lambda _context: typer)


def _define_on_numbers(operation: Operator, instruction: Instruction, result: LanesType) -> None:
    """Define an operator between lanes and lanes, or between lanes and one number for all."""

    def typer(left: types.Type, right: types.Type) -> types.Type | None:
        are_numbers = all(kind == REALS or isinstance(kind, _SCALARS) for kind in (left, right))
        return result if are_numbers and REALS in (left, right) else None

    def emit(code: Emitter, left: Operand, right: Operand) -> ir.Value:
        return instruction(code.builder, code.converted(left, REALS), code.converted(right, REALS))

    _declare(operation, typer)
    lower_builtin(operation, LanesType, LanesType)(lowering(emit))
    for scalar in _SCALARS:
        lower_builtin(operation, LanesType, scalar)(lowering(emit))
        lower_builtin(operation, scalar, LanesType)(lowering(emit))


def _define_comparison(operation: Operator, sign: str) -> None:
    def compare(builder: ir.IRBuilder, left: ir.Value, right: ir.Value) -> ir.Value:
        return builder.fcmp_ordered(sign, left, right)  # false if either is NaN

    _define_on_numbers(operation, compare, MASKS)


def _define_on_masks(operation: Operator, instruction: Instruction) -> None:
    def emit(code: Emitter, left: Operand, right: Operand) -> ir.Value:
        return instruction(code.builder, left.value, right.value)

    _declare(operation, lambda left, right: MASKS if left == right == MASKS else None)
    lower_builtin(operation, LanesType, LanesType)(lowering(emit))


def _define_unary(operation: Operator, instruction: Instruction, kind: LanesType) -> None:
    def emit(code: Emitter, operand: Operand) -> ir.Value:
        return instruction(code.builder, operand.value)

    _declare(operation, lambda operand: kind if operand == kind else None)
    lower_builtin(operation, LanesType)(lowering(emit))


def define_operators() -> None:
    """Register them all with Numba. Call this once."""
    for plain, in_place, instruction in [
        (operator.add, operator.iadd, ir.IRBuilder.fadd),
        (operator.sub, operator.isub, ir.IRBuilder.fsub),
        (operator.mul, operator.imul, ir.IRBuilder.fmul),
        (operator.truediv, operator.itruediv, ir.IRBuilder.fdiv),
    ]:
        _define_on_numbers(plain, instruction, REALS)
        _define_on_numbers(in_place, instruction, REALS)
    _define_comparison(operator.lt, "<")
    _define_comparison(operator.le, "<=")
    _define_comparison(operator.gt, ">")
    _define_comparison(operator.ge, ">=")
    _define_comparison(operator.eq, "==")
    _define_on_masks(operator.and_, ir.IRBuilder.and_)
    _define_on_masks(operator.or_, ir.IRBuilder.or_)
    _define_unary(operator.invert, ir.IRBuilder.not_, MASKS)
    _define_unary(operator.neg, ir.IRBuilder.fneg, REALS)
