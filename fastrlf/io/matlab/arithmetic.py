"""MATLAB's operators, ranges and concatenation."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from fastrlf.compiled.types import Array
from fastrlf.io.matlab.values import Budget, MatlabError, OutsideSubsetError, empty

ArrayFunction = Callable[..., Array]

_UNARY: dict[str, ArrayFunction] = {
    "-": np.negative,
    "+": np.positive,
    "~": np.logical_not,
    "!": np.logical_not,
}
_ELEMENTWISE: dict[str, ArrayFunction] = {
    "+": np.add,
    "-": np.subtract,
    ".*": np.multiply,
    "./": np.divide,
    ".^": np.power,
    "==": np.equal,
    "~=": np.not_equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "&&": np.logical_and,
    "|": np.logical_or,
    "||": np.logical_or,
}
# Where NumPy gives NaN for these, MATLAB gives a complex number.
_MAY_BE_COMPLEX = ("sqrt", "log", "log10", "log2", "asin", "acos", "asind", "acosd", ".^", "power")
_RANGE_SLACK = 1 + 4e-16  # two roundings, so that 0:0.1:0.3 reaches its end


def apply(budget: Budget, name: str, function: ArrayFunction, *operands: Array) -> Array:
    """A function of arrays whose sizes must agree, as MATLAB computes it: in floats, unwarned."""
    try:
        shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    except ValueError:
        sizes = " and ".join("{}x{}".format(*operand.shape) for operand in operands)
        raise MatlabError(f"the sizes {sizes} do not agree") from None
    budget.charge(*shape)
    try:
        with np.errstate(all="ignore", invalid="raise" if name in _MAY_BE_COMPLEX else "ignore"):
            return function(*(np.asarray(operand, float) for operand in operands))
    except FloatingPointError:
        raise OutsideSubsetError(f"{name} gives a complex number here") from None


def unary(budget: Budget, operator: str, operand: Array) -> Array:
    return apply(budget, operator, _UNARY[operator], operand)


def binary(budget: Budget, operator: str, left: Array, right: Array) -> Array:
    """Of the operators on whole matrices, only the product is understood."""
    if operator in _ELEMENTWISE:
        return apply(budget, operator, _ELEMENTWISE[operator], left, right)
    if operator == "*" and left.size != 1 and right.size != 1:
        return _matrix_product(budget, left, right)
    divides_by_matrix = operator == "/" and right.size != 1
    is_power_of_matrices = operator == "^" and (left.size != 1 or right.size != 1)
    if divides_by_matrix or is_power_of_matrices:
        raise OutsideSubsetError(
            f"{operator} of matrices is not evaluated (perhaps .{operator} is meant)"
        )
    return binary(budget, "." + operator, left, right)


def _matrix_product(budget: Budget, left: Array, right: Array) -> Array:
    rows, inner = left.shape
    right_rows, columns = right.shape
    if inner != right_rows:
        raise MatlabError("the sizes do not agree for *; perhaps .* is meant")
    budget.charge(rows, inner, columns)  # the multiplications
    budget.charge(rows, columns)
    with np.errstate(all="ignore"):
        return left.astype(float) @ right.astype(float)


def number_range(budget: Budget, parts: Sequence[float]) -> Array:
    """The row first:last, or first:step:last."""
    if len(parts) > 3:
        raise OutsideSubsetError("a range has at most three parts")
    first = parts[0]
    last = parts[-1]
    step = parts[1] if len(parts) == 3 else 1.0
    step_count = (last - first) / step if step else -1.0
    if step_count < 0:
        return np.zeros((1, 0))
    budget.charge(step_count + 1)
    length = math.floor(step_count * _RANGE_SLACK) + 1
    with np.errstate(all="ignore"):
        return first + step * np.arange(length, dtype=float)[None]


def concatenate(budget: Budget, parts: Sequence[Array], axis: int) -> Array:
    """[a; b] along axis 0, or [a, b] along axis 1. Empty parts are left out."""
    parts = [part for part in parts if part.size]
    if len({part.shape[1 - axis] for part in parts}) > 1:
        raise MatlabError("the parts of this matrix do not fit together")
    if len(parts) < 2:
        return parts[0] if parts else empty()
    budget.charge(sum(part.size for part in parts))
    return np.concatenate(parts, axis)
