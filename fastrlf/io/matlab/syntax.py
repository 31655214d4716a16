"""The trees of statements and expressions. A `position` is an offset in the file's text."""

from __future__ import annotations

from array import array
from typing import NamedTuple

from fastrlf.compiled.types import Array


class Constant(NamedTuple):
    """A number, as an array of 1 by 1, or a text."""

    value: Array | str


class Name(NamedTuple):
    """A variable, or a function."""

    name: str


class End(NamedTuple):
    """`end` within a subscript."""


class Colon(NamedTuple):
    """`:` as a whole subscript."""


class Unary(NamedTuple):
    operator: str
    operand: Expression


class Range(NamedTuple):
    """first:last, or first:step:last."""

    parts: list[Expression]


class Chain(NamedTuple):
    """Operators of one precedence, as in a + b - c. With no links it is a pair of parentheses.

    It is flat, so that only brackets deepen the recursion.
    """

    first: Expression
    links: list[tuple[str, Expression]]  # each operator, with what stands to its right


class Field(NamedTuple):
    """The suffix .name."""

    name: str


class Arguments(NamedTuple):
    """The suffix (a, b): subscripts, or the arguments of a function."""

    expressions: list[Expression]


class CellSubscripts(NamedTuple):
    """The suffix {a, b}."""

    expressions: list[Expression]


class Transpose(NamedTuple):
    """The suffix '."""


class Power(NamedTuple):
    """The suffix ^x or .^x. It binds as tightly as the others do."""

    operator: str
    exponent: Expression


Suffix = Field | Arguments | CellSubscripts | Transpose | Power


class Suffixed(NamedTuple):
    """Such as mpc.bus(:, 3)'. It has at least one suffix."""

    base: Expression
    suffixes: list[Suffix]


class ExpressionRow(NamedTuple):
    """A row of a matrix."""

    position: int
    elements: list[Expression]


class NumberRows(NamedTuple):
    """Rows of a matrix that follow each other, are equally long, and hold plain numbers."""

    position: int
    numbers: array[float]
    width: int


MatrixRow = ExpressionRow | NumberRows


class Matrix(NamedTuple):
    """[...], or {...} if it is a cell array."""

    rows: list[MatrixRow]
    is_cell_array: bool


Expression = Constant | Name | End | Colon | Unary | Range | Chain | Suffixed | Matrix


class Assign(NamedTuple):
    target: Expression
    source: Expression


class Unpack(NamedTuple):
    """[a, b] = source."""

    names: list[str]
    source: Expression


class Show(NamedTuple):
    """An expression by itself, which MATLAB would print."""

    expression: Expression


class Command(NamedTuple):
    """A word with perhaps more words after it, such as `clear all` or `return`."""

    word: str
    arguments: list[str]


class Branch(NamedTuple):
    condition: Expression | None  # None for `else`
    body: list[Statement]


class If(NamedTuple):
    branches: list[Branch]


Action = Assign | Unpack | Show | Command | If


class Statement(NamedTuple):
    position: int
    action: Action
