"""MATLAB's arithmetic, functions and indexing on two-dimensional arrays, within a budget."""

import math
from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from fastrlf.compiled.types import Array
from fastrlf.io import limits

ALL = slice(None)  # the subscript ":"


class MatlabError(Exception):
    """A statement failed. The evaluator adds its line."""


class UnknownError(MatlabError):
    """A statement may be valid MATLAB, but lies outside the subset."""


def scalar(value: float) -> Array:
    return np.full((1, 1), float(value))


def numeric(value: Any) -> Array:
    if not isinstance(value, np.ndarray):
        raise UnknownError("only numbers can be computed with, not text, cells or structs")
    return value


def number(value: Any) -> float:
    if numeric(value).size != 1 or not math.isfinite(value.item()):
        raise MatlabError("a single finite number is needed here")
    return float(value.item())


def _round(x: Array) -> Array:
    return np.trunc(x + np.copysign(0.5, x))


_ONE_ARGUMENT: dict[str, Callable[[Array], Array]] = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "log10", "log2", "sign")},
    **{
        name: getattr(np, name)
        for name in ("floor", "ceil", "isinf", "isnan", "deg2rad", "rad2deg")
    },
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{"a" + name: getattr(np, "arc" + name) for name in ("sin", "cos", "tan")},
    **{n + "d": lambda x, n=n: getattr(np, n)(np.radians(x)) for n in ("sin", "cos", "tan")},
    **{
        f"a{n}d": lambda x, n=n: np.degrees(getattr(np, "arc" + n)(x))
        for n in ("sin", "cos", "tan")
    },
    "round": _round,
    "fix": np.trunc,
    "double": np.positive,
    "transpose": np.transpose,
}
_TWO_ARGUMENTS: dict[str, Callable[[Array, Array], Array]] = {
    **{"+": np.add, "-": np.subtract, ".*": np.multiply, "./": np.divide, ".^": np.power},
    **{"==": np.equal, "~=": np.not_equal, "!=": np.not_equal, "<": np.less, ">": np.greater},
    **{"<=": np.less_equal, ">=": np.greater_equal, "&": np.logical_and, "|": np.logical_or},
    **{"&&": np.logical_and, "||": np.logical_or, "atan2": np.arctan2, "hypot": np.hypot},
    **{"max": np.fmax, "min": np.fmin, "power": np.power, "rem": np.fmod},
    "mod": lambda x, y: np.where(y == 0, x, np.mod(x, np.where(y == 0, 1, y))),
}
_REDUCTIONS: dict[str, Any] = {"sum": np.add, "prod": np.multiply, "max": np.fmax, "min": np.fmin}
_FILLS = {"zeros": 0.0, "ones": 1.0, "Inf": math.inf, "inf": math.inf, "NaN": math.nan}
_FILLS["nan"] = math.nan
_CONSTANTS = {"pi": scalar(math.pi), "eps": scalar(2.0**-52)}
_CONSTANTS |= {"true": np.full((1, 1), True), "false": np.full((1, 1), False)}
_REAL_ONLY = ("sqrt", "log", "log10", "log2", "asin", "acos", "asind", "acosd", ".^", "power")


class Calculator:
    """Counts the elements that a file asks for, so that no file can hang or fill the memory."""

    def __init__(self, characters: int) -> None:
        self.largest = max(limits.ARRAY_ELEMENTS, characters)
        self.budget = limits.ARRAYS_OF_WORK * self.largest
        self._rooms = WeakValueDictionary[int, Array]()  # behind the arrays that have grown

    def charge(self, *shape: float) -> None:
        size = math.prod(shape)
        if max(size, *shape) > self.largest:
            raise MatlabError(f"this array is larger than the limit of {self.largest:,} elements")
        self.budget -= int(size)
        if self.budget < 0:
            raise MatlabError("the file computes more than the limit allows; store the values")

    def _elementwise(self, name: str, function: Any, *operands: Array) -> Array:
        try:
            self.charge(*np.broadcast_shapes(*(operand.shape for operand in operands)))
        except ValueError:
            sizes = " and ".join("{}x{}".format(*operand.shape) for operand in operands)
            raise MatlabError(f"the sizes {sizes} do not agree") from None
        try:
            with np.errstate(all="ignore", invalid="raise" if name in _REAL_ONLY else "ignore"):
                return function(*(np.asarray(each, float) for each in operands))
        except FloatingPointError:
            raise UnknownError(f"{name} gives a complex number here") from None

    def unary(self, operator: str, value: Any) -> Array:
        function = {"-": np.negative, "+": np.positive}.get(operator, np.logical_not)
        return self._elementwise(operator, function, numeric(value))

    def binary(self, operator: str, left: Any, right: Any) -> Array:
        left, right = numeric(left), numeric(right)
        if operator == "*" and left.size != 1 and right.size != 1:
            if left.shape[1] != right.shape[0]:
                raise MatlabError("the sizes do not agree for *; perhaps .* is meant")
            self.charge(*left.shape, right.shape[1])
            self.charge(left.shape[0], right.shape[1])
            with np.errstate(all="ignore"):
                return left.astype(float) @ right.astype(float)
        if operator in ("/", "^") and (right.size != 1 or (operator == "^" and left.size != 1)):
            raise UnknownError(
                f"{operator} of matrices is not evaluated (perhaps .{operator} is meant)"
            )
        name = "." + operator if operator in ("*", "/", "^") else operator
        return self._elementwise(name, _TWO_ARGUMENTS[name], left, right)

    def span(self, parts: Sequence[Any]) -> Array:
        """first:last or first:step:last"""
        if len(parts) > 3:
            raise UnknownError("a range has at most three parts")
        first, *middle, last = map(number, parts)
        step = middle[0] if middle else 1.0
        steps = max((last - first) / step, -1.0) if step else -1.0
        self.charge(steps + 1)
        with np.errstate(all="ignore"):
            return (
                first
                + step
                * np.arange(math.floor(steps * (1 + 4e-16) if steps > 0 else steps) + 1.0)[None]
            )

    def join(self, parts: Sequence[Array], axis: int) -> Array:
        parts = [part for part in parts if part.size]
        if len({part.shape[1 - axis] for part in parts}) > 1:
            raise MatlabError("the parts of this matrix do not fit together")
        if len(parts) < 2:
            return parts[0] if parts else np.zeros((0, 0))
        self.charge(sum(part.size for part in parts))
        return np.concatenate(parts, axis)

    def _size(self, arguments: Sequence[Array]) -> tuple[int, int]:
        size = [each for argument in arguments for each in argument.ravel()[:3].tolist()] or [1]
        if len(size) > 2:
            raise UnknownError("arrays of more than two dimensions are not evaluated")
        if not all(float(each).is_integer() for each in size):
            raise MatlabError("a size is one or two whole numbers")
        return max(int(size[0]), 0), max(int(size[-1]), 0)

    def call(self, name: str, values: Sequence[Any]) -> Array:
        """One of the known functions. Whatever else is asked for is unknown."""
        arguments = [numeric(value) for value in values if isinstance(value, np.ndarray)]
        count = len(values) if len(arguments) == len(values) else -1
        if name in _CONSTANTS and count == 0:
            return _CONSTANTS[name]
        if name in _FILLS and count >= 0:
            self.charge(*(shape := self._size(arguments)))
            return np.full(shape, _FILLS[name])
        if name in _ONE_ARGUMENT and count == 1:
            return self._elementwise(name, _ONE_ARGUMENT[name], *arguments)
        if name in _TWO_ARGUMENTS and count == 2:
            return self._elementwise(name, _TWO_ARGUMENTS[name], *arguments)
        if count >= 1:
            first = arguments[0]
            if name == "repmat" and count > 1:
                times = self._size(arguments[1:])
                self.charge(*times)
                self.charge(first.shape[0] * times[0], first.shape[1] * times[1])
                return np.tile(first, times)
            if name == "size" and count == 2 and number(arguments[1]) in (1, 2):
                return scalar(first.shape[int(number(arguments[1])) - 1])
            if count == 1 and (found := self._describe(name, first)) is not None:
                return found
        raise UnknownError(f"{name!r} is not defined here, or not with these arguments")

    def _describe(self, name: str, array: Array) -> Array | None:
        if name == "size":
            return np.array([array.shape], float)
        if name in ("numel", "length"):
            return scalar(array.size and (array.size if name == "numel" else max(array.shape)))
        if name == "find":
            self.charge(array.size)
            found = np.flatnonzero(array.ravel("F"))[None] + 1.0
            return found if len(array) == 1 else found.T
        if name in _REDUCTIONS and array.size:
            reduce, axis = _REDUCTIONS[name].reduce, int(len(array) == 1)
            return self._elementwise(name, lambda x: reduce(x, axis, keepdims=True), array)
        return None

    def _positions(self, subscript: Any, length: int, may_grow: bool = False) -> Array:
        if subscript is ALL:
            self.charge(length)
            return np.arange(length)
        self.charge(numeric(subscript).size)
        flat = subscript.ravel("F")
        flat = np.flatnonzero(flat) + 1.0 if flat.dtype == bool else flat
        if not np.all((flat >= 1) & (flat == np.floor(flat))):
            raise MatlabError("an index must be a positive whole number")
        if may_grow:
            self.charge(flat.max(initial=0), 0)
        elif flat.max(initial=0) > length:
            raise MatlabError(f"the index {flat.max():g} is past the end, which is {length}")
        return flat.astype(np.int64) - 1

    def index(self, value: Any, subscripts: Sequence[Any]) -> Array:
        array = numeric(value)
        if len(subscripts) == 2:
            rows, columns = map(self._positions, subscripts, array.shape)
            self.charge(len(rows), len(columns))
            return array[np.ix_(rows, columns)]
        if len(subscripts) != 1:
            raise UnknownError("an array takes one or two subscripts")
        subscript = subscripts[0]
        picked = array.T.flat[self._positions(subscript, array.size)]
        if subscript is ALL:
            return picked[:, None]
        if array.size != 1 and 1 in array.shape and 1 in subscript.shape:
            return picked[None] if len(array) == 1 else picked[:, None]
        if subscript.dtype == bool:
            return picked[None] if len(subscript) == 1 else picked[:, None]
        return picked.reshape(subscript.shape, order="F")

    def store(self, target: Any, subscripts: Sequence[Any], value: Any) -> Array:
        """target(subscripts) = value. Returns the target, changed in place unless it grows."""
        array, value = numeric(target), numeric(value)
        if array.dtype == bool and value.dtype != bool:
            array = array.astype(float)
        if len(subscripts) == 1 and subscripts[0] is not ALL and min(array.shape) <= 1:
            if array.shape[1] == 1 and len(array) > 1:
                return self.store(
                    array, [subscripts[0], scalar(1)], value.reshape(-1, 1, order="F")
                )
            return self.store(array, [scalar(1), subscripts[0]], value.reshape(1, -1, order="F"))
        if len(subscripts) == 1:
            places = self._positions(subscripts[0], array.size)
            if value.size not in (1, len(places)):
                raise MatlabError("the two sides of the assignment differ in size")
            array.T.flat[places] = value.ravel("F")
            return array
        if len(subscripts) != 2:
            raise UnknownError("an array takes one or two subscripts")
        lengths = value.shape if array.shape == (0, 0) else array.shape
        rows, columns = map(self._positions, subscripts, lengths, (True, True))
        self.charge(*(shape := (len(rows), len(columns))))
        if value.size != 1:
            if [n for n in shape if n != 1] != [n for n in value.shape if n != 1]:
                raise MatlabError("the two sides of the assignment differ in size")
            value = value.reshape(shape)
        needed = np.maximum(array.shape, [rows.max(initial=-1) + 1, columns.max(initial=-1) + 1])
        if tuple(needed) != array.shape:
            array = self._grown(array, *needed.tolist())
        array[np.ix_(rows, columns)] = value
        return array

    def _grown(self, array: Array, rows: int, columns: int) -> Array:
        """The corner of a larger room of zeros, so that growing row by row takes linear time."""
        room = self._rooms.get(id(array.base))
        if room is None or rows > len(room) or columns > room.shape[1]:
            self.charge(rows, columns)
            roomy = [
                max(new, 3 * old // 2) if new > old else new
                for old, new in zip(array.shape, (rows, columns), strict=True)
            ]
            room = np.zeros(roomy, array.dtype)
            room[: len(array), : array.shape[1]] = array
            self._rooms[id(room)] = room
        return room[:rows, :columns]

    def append(self, array: Array, rows: Array) -> Array:
        """array = [array; rows]"""
        if not (
            array.size
            and rows.size
            and array.dtype == rows.dtype
            and array.shape[1] == rows.shape[1]
        ):
            return self.join([array, rows], axis=0).copy()
        self.charge(rows.size)
        grown = self._grown(array, len(array) + len(rows), array.shape[1])
        grown[len(array) :] = rows
        return grown

    def delete(self, target: Any, subscripts: Sequence[Any]) -> Array:
        """target(subscripts) = []"""
        array = numeric(target)
        self.charge(array.size)
        if len(subscripts) == 1 and 1 in array.shape:
            axis = int(len(array) == 1)
            subscript = subscripts[0]
        elif len(subscripts) == 2 and any(each is ALL for each in subscripts):
            axis = int(subscripts[1] is not ALL)
            subscript = subscripts[axis]
        else:
            raise MatlabError("only whole rows or columns can be deleted")
        return np.delete(array, self._positions(subscript, array.shape[axis]), axis)
