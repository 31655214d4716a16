"""Work out the statements of a case file, and refuse by line whatever lies outside the subset."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Array
from fastrlf.io import limits
from fastrlf.io.matlab import arithmetic, functions, syntax
from fastrlf.io.matlab.functions import INDEX_FUNCTIONS
from fastrlf.io.matlab.indexing import Indexer, Subscript
from fastrlf.io.matlab.parser import Parser
from fastrlf.io.matlab.scanner import Scanner
from fastrlf.io.matlab.syntax import Expression, MatrixRow, Statement, Suffix
from fastrlf.io.matlab.values import (
    Budget,
    MatlabError,
    Opaque,
    OutsideSubsetError,
    Struct,
    Value,
    as_array,
    as_number,
    empty,
    scalar,
)
from fastrlf.network.ppc.fields import LOAD_FLOW_FIELDS

# A function whose name starts so could change other variables, so its call is never passed over.
_SIDE_EFFECTS = ("eval", "feval", "assignin", "load", "run", "system", "unix", "dos", "cellfun")
_ELEMENTS_A_FIELD_COSTS = 100  # to copy a field takes about as long as to copy this many numbers
_VERSION_1_MATRICES = ("baseMVA", "bus", "gen", "branch")


def evaluate(text: str) -> tuple[Struct | None, Struct]:
    """The fields of the case that a function or script builds, if any, and all its variables."""
    scanner = Scanner(text)
    parser = Parser(scanner)
    outputs = parser.outputs()
    evaluator = _Evaluator(scanner, Budget(len(text)))
    evaluator.run(parser.statements())

    variables = evaluator.variables
    if len(outputs) >= len(_VERSION_1_MATRICES):
        return _case_of_version_1(outputs, variables), variables
    case = variables.get(outputs[0] if outputs else "mpc")
    return case if isinstance(case, dict) else None, variables


def _case_of_version_1(outputs: Sequence[str], variables: Struct) -> Struct:
    """In this format the function returns its matrices one by one, under any names."""
    has_costs_alone = len(outputs) == len(_VERSION_1_MATRICES) + 1
    further = ("gencost",) if has_costs_alone else ("areas", "gencost")
    pairs = zip((*_VERSION_1_MATRICES, *further), outputs, strict=False)
    case = {field: variables[output] for field, output in pairs if output in variables}
    return case | {"version": "1"}


class _Target(NamedTuple):
    """The left side of an assignment, such as mpc.bus(:, 3)."""

    path: list[str]  # the variable, and then its fields
    suffixes: list[Suffix]  # what follows them

    @property
    def must_be_understood(self) -> bool:
        """A field that no load flow reads need not be, unless something else uses it."""
        return len(self.path) == 1 or self.path[1] in LOAD_FLOW_FIELDS


def _as_target(expression: Expression) -> _Target | None:
    """The expression as a target, or None if it does not start with a name."""
    match expression:
        case syntax.Name(name):
            return _Target([name], [])
        case syntax.Suffixed(syntax.Name(name), suffixes):
            path = [name]
            for suffix in suffixes:
                if not isinstance(suffix, syntax.Field):
                    break
                path.append(suffix.name)
            return _Target(path, suffixes[len(path) - 1 :])
    return None


def _appended_rows(target: _Target, source: Expression) -> list[MatrixRow]:
    """The rows after the first, if the assignment has the form x = [x; rows]. Else none."""
    match source:
        case syntax.Matrix([syntax.ExpressionRow(_, [only_element]), *rows], is_cell_array=False):
            first = _as_target(only_element)
            if first is not None and not first.suffixes and first.path == target.path:
                return rows
    return []


def _may_have_side_effects(tree: object) -> bool:
    """Whether any part of a tree of syntax names a function that could change other variables."""
    if isinstance(tree, syntax.Name):
        return tree.name.startswith(_SIDE_EFFECTS)
    return isinstance(tree, tuple | list) and any(map(_may_have_side_effects, tree))


def _function_called(expression: Expression) -> str:
    """The name in `name` or `name(...)`. It is empty for any other expression."""
    match expression:
        case syntax.Name(name) | syntax.Suffixed(syntax.Name(name), [syntax.Arguments()]):
            return name
    return ""


class _Evaluator:
    """Holds the variables of one file."""

    def __init__(self, scanner: Scanner, budget: Budget) -> None:
        self.variables: Struct = {}
        self._scanner = scanner
        self._budget = budget
        self._indexer = Indexer(budget)
        self._ends: list[int] = []  # what `end` stands for in each of the enclosing subscripts
        self._position = 0  # of the statement or the row of a matrix that errors are about
        self._has_returned = False

    def run(self, statements: Iterable[Statement]) -> None:
        """Work out statements, up to any `return`."""
        for statement in statements:
            self._position = statement.position
            try:
                self._do(statement.action)
            except OutsideSubsetError as error:
                self._scanner.refuse(str(error), self._position)
            except MatlabError as error:
                self._scanner.fail(str(error), self._position)
            if self._has_returned:
                return

    def _do(self, action: syntax.Action) -> None:
        match action:
            case syntax.Assign(target, source):
                self._assign(target, source)
            case syntax.Unpack(names, source):
                self._unpack(names, source)
            case syntax.Show(expression):
                self._value(expression)
            case syntax.If(branches):
                self._run_first_that_holds(branches)
            case syntax.Command(word, arguments):
                self._command(word, arguments)

    def _run_first_that_holds(self, branches: Sequence[syntax.Branch]) -> None:
        for condition, body in branches:
            if condition is None or self._holds(condition):
                self.run(body)
                return

    def _holds(self, condition: Expression) -> bool:
        """An array is true if it has elements, and none of them is 0."""
        array = self._array(condition)
        self._budget.charge(array.size)
        return bool(array.size and array.all())

    def _command(self, word: str, arguments: Sequence[str]) -> None:
        """Carry out a command. One such as `clc` only changes what MATLAB shows, and is passed."""
        if word == "return":
            self._has_returned = True
        elif word == "define_constants":
            for constants in INDEX_FUNCTIONS.values():
                self.variables |= {name: scalar(value) for name, value in constants.items()}
        elif word in ("clear", "clearvars"):
            if arguments in ([], ["all"], ["variables"]):
                self.variables.clear()
            for name in arguments:
                self.variables.pop(name, None)

    def _unpack(self, names: Sequence[str], source: Expression) -> None:
        """Do [a, b] = source. Only the index functions and `size` give several values."""
        function = _function_called(source)
        values: list[Value]
        if function in INDEX_FUNCTIONS:
            values = [scalar(value) for value in INDEX_FUNCTIONS[function].values()]
        elif function == "size" and len(names) == 2:
            values = [scalar(length) for length in self._array(source).flat[:2]]
        else:
            values = [self._copy(self._value(source))]
        if len(names) > len(values):
            raise OutsideSubsetError("this does not give that many values")
        self.variables |= dict(zip(names, values, strict=False))

    def _assign(self, left_side: Expression, source: Expression) -> None:
        target = _as_target(left_side)
        if target is None:
            raise OutsideSubsetError("this kind of assignment is not evaluated")
        if target.path[0] == "Inf":  # rows of plain numbers take it for the constant
            raise OutsideSubsetError("Inf cannot be given another value")
        holder = self._holder_of(target)
        name = target.path[-1]
        try:
            holder[name] = self._new_value(target, holder.get(name), source)
        except OutsideSubsetError:
            if target.must_be_understood or _may_have_side_effects([source, target.suffixes]):
                raise
            holder[name] = Opaque()
            self._ends.clear()

    def _holder_of(self, target: _Target) -> Struct:
        """The struct that has the target as a field, or the variables. Missing structs are made."""
        holder = self.variables
        for name in target.path[:-1]:
            inner = holder.setdefault(name, {})
            if isinstance(inner, Opaque) and not target.must_be_understood:
                inner = {}  # nothing keeps it, so the whole stays opaque
            if not isinstance(inner, dict):
                raise MatlabError(f"{name} is not a struct")
            holder = inner
        return holder

    def _new_value(self, target: _Target, old: Value | None, source: Expression) -> Value:
        """The whole of the variable or field after the assignment."""
        match target.suffixes:
            case []:
                return self._whole_value(target, old, source)
            case [syntax.Arguments(expressions)]:
                value = self._copy(self._value(source))
                array = empty() if old is None else as_array(old)
                subscripts = self._subscripts(array, expressions)
                if isinstance(source, syntax.Matrix) and not (source.rows or source.is_cell_array):
                    return self._indexer.delete(array, subscripts)
                return self._indexer.store(array, subscripts, as_array(value))
            case [syntax.CellSubscripts()]:
                raise OutsideSubsetError("cell arrays are not evaluated")
        raise OutsideSubsetError("this kind of assignment is not evaluated")

    def _whole_value(self, target: _Target, old: Value | None, source: Expression) -> Value:
        appended_rows = _appended_rows(target, source)
        if appended_rows and isinstance(old, np.ndarray):  # a copy each time would be quadratic
            rows = self._matrix(syntax.Matrix(appended_rows, is_cell_array=False))
            return self._indexer.append(old, as_array(rows))
        value = self._copy(self._value(source))
        is_field = len(target.path) > 1
        if is_field and target.must_be_understood and isinstance(value, Opaque):
            raise OutsideSubsetError(f"{target.path[-1]} is given a value that was not evaluated")
        return value

    def _copy(self, value: Value, depth: int = 0) -> Value:
        """MATLAB assigns by value."""
        if depth > limits.NESTING:
            raise MatlabError(f"structs are nested more than {limits.NESTING} deep")
        if isinstance(value, dict):
            self._budget.charge(_ELEMENTS_A_FIELD_COSTS * (len(value) + 1))
            return {name: self._copy(field, depth + 1) for name, field in value.items()}
        if isinstance(value, np.ndarray):
            self._budget.charge(value.size)
            return value.copy()
        return value

    def _array(self, expression: Expression) -> Array:
        return as_array(self._value(expression))

    def _value(self, expression: Expression) -> Value:
        match expression:
            case syntax.Constant(constant):
                return constant
            case syntax.Name(name):
                return self.variables[name] if name in self.variables else self._call(name, [])
            case syntax.Suffixed():
                return self._suffixed(expression)
            case syntax.Matrix():
                return self._matrix(expression)
            case syntax.Chain():
                return self._chain(expression)
            case syntax.Unary(operator, operand):
                return arithmetic.unary(self._budget, operator, self._array(operand))
            case syntax.Range(parts):
                numbers = [as_number(self._value(part)) for part in parts]
                return arithmetic.number_range(self._budget, numbers)
            case syntax.Colon():
                return Opaque()  # as the argument of a function, which cannot use it
        if not self._ends:
            raise MatlabError("'end' stands outside a subscript; is a bracket above not closed?")
        return scalar(self._ends[-1])

    def _call(self, name: str, arguments: Sequence[Expression]) -> Value:
        return functions.call(self._budget, name, [self._value(part) for part in arguments])

    def _chain(self, chain: syntax.Chain) -> Value:
        value = self._value(chain.first)
        for operator, operand in chain.links:
            right = self._array(operand)
            value = arithmetic.binary(self._budget, operator, as_array(value), right)
        return value

    def _suffixed(self, expression: syntax.Suffixed) -> Value:
        """A name with arguments is a call, unless a variable has that name."""
        base, suffixes = expression
        match base, suffixes[0]:
            case syntax.Name(name), syntax.Arguments(arguments) if name not in self.variables:
                value = self._call(name, arguments)
                suffixes = suffixes[1:]
            case _:
                value = self._value(base)
        for suffix in suffixes:
            value = self._with_suffix(value, suffix)
        return value

    def _with_suffix(self, value: Value, suffix: Suffix) -> Value:
        match suffix:
            case syntax.Field(name):
                if isinstance(value, Opaque):
                    raise OutsideSubsetError(f"the field {name!r} was not evaluated")
                if not isinstance(value, dict) or name not in value:
                    raise MatlabError(f"there is no field {name!r} yet")
                return value[name]
            case syntax.Arguments(expressions):
                array = as_array(value)
                return self._indexer.pick(array, self._subscripts(array, expressions))
            case syntax.Transpose():
                return value if isinstance(value, Opaque) else as_array(value).T
            case syntax.Power(operator, exponent):
                right = self._array(exponent)
                return arithmetic.binary(self._budget, operator, as_array(value), right)
        raise OutsideSubsetError("cell arrays are not evaluated")

    def _subscripts(self, array: Array, expressions: Sequence[Expression]) -> list[Subscript]:
        subscripts: list[Subscript] = []
        for axis, expression in enumerate(expressions):
            if isinstance(expression, syntax.Colon):
                subscripts.append(expression)
                continue
            self._ends.append(array.size if len(expressions) == 1 else array.shape[min(axis, 1)])
            subscripts.append(self._array(expression))
            self._ends.pop()
        return subscripts

    def _matrix(self, matrix: syntax.Matrix) -> Value:
        """A matrix that holds anything but numbers is opaque, as a cell array is."""
        statement_position = self._position
        is_numeric = not matrix.is_cell_array
        all_elements: list[Value] = []
        blocks: list[Array] = []
        for row in matrix.rows:
            self._position = row.position
            elements = self._elements(row)
            all_elements += elements
            arrays = [element for element in elements if isinstance(element, np.ndarray)]
            is_numeric = is_numeric and len(arrays) == len(elements)
            if is_numeric:
                _add_block(blocks, arithmetic.concatenate(self._budget, arrays, axis=1))
        self._position = statement_position

        if is_numeric:
            return arithmetic.concatenate(self._budget, blocks, axis=0)
        texts = [element for element in all_elements if isinstance(element, str)]
        return Opaque(texts if len(texts) == len(all_elements) else None)

    def _elements(self, row: MatrixRow) -> list[Value]:
        """The values of a row. Rows of plain numbers come as one."""
        if isinstance(row, syntax.NumberRows):
            return [np.frombuffer(row.numbers).reshape(-1, row.width)]
        return [self._value(element) for element in row.elements]


def _add_block(blocks: list[Array], block: Array) -> None:
    """Add some rows to those of a matrix, unless they are empty."""
    if not block.size:
        return
    if blocks and block.shape[1] != blocks[0].shape[1]:
        raise MatlabError(
            f"this row has {block.shape[1]} values, but the rows above have "
            f"{blocks[0].shape[1]}; make them equally long"
        )
    blocks.append(block)
