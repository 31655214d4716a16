"""Run the statements of a case file, and refuse by line whatever lies outside the subset."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np

from fastrlf.errors import UnsupportedError
from fastrlf.io import limits
from fastrlf.io.matlab.arrays import ALL, Calculator, MatlabError, UnknownError, numeric, scalar
from fastrlf.io.matlab.parser import MEND, Node, Parser
from fastrlf.network.ppc.fields import LOAD_FLOW_FIELDS


def _numbered(names: str, order: Iterable[int] = range(1, 100)) -> dict[str, int]:
    return dict(zip(names.split(), order, strict=False))


# What MATPOWER's index functions return, in their order.
_INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered(
        "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX "
        "MU_VMIN"
    ),
    "idx_brch": _numbered(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT MU_SF "
        "MU_ST ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": _numbered(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN "
        "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
_PRINTERS = ("disp", "display", "fprintf", "sprintf", "warning", "num2str")
_SIDE_EFFECTS = ("eval", "feval", "assignin", "load", "run", "system", "unix", "dos", "cellfun")


@dataclass
class Opaque:
    """A cell array, or a value that was not worked out. It can be stored but not used."""

    texts: list[str] | None = None  # of a cell array that holds nothing else


def _names_in(node: Any) -> Iterable[str]:
    if isinstance(node, tuple | list):
        if len(node) == 2 and isinstance(node[0], str) and node[0] == "name":
            yield node[1]
        for child in node:
            yield from _names_in(child)


class _Evaluator:
    def __init__(self, text: str) -> None:
        self.parser, self.math = Parser(text), Calculator(len(text))
        self.variables: dict[str, Any] = {}
        self.ends: list[int] = []  # what `end` stands for in the enclosing subscripts
        self.at = 0

    def run(self, statements: Iterable[Node]) -> bool:
        """Returns whether a `return` was met."""
        for kind, self.at, *parts in statements:
            try:
                if kind == "return" or (kind == "if" and self._conditional(*parts)):
                    return True
                if kind not in ("if", "nothing"):
                    getattr(self, f"_{kind}")(*parts)
            except UnknownError as error:
                self.parser.fail(f"{error}; {MEND}", self.at, UnsupportedError)
            except MatlabError as error:
                self.parser.fail(str(error), self.at)
        return False

    def _conditional(self, branches: list[tuple[Node, list[Node]]]) -> bool:
        for condition, body in branches:
            value = self.math.unary("~", self._value(condition))
            if value.size and not value.any():
                return self.run(body)
        return False

    def _define_constants(self) -> None:
        for constants in _INDEX_FUNCTIONS.values():
            self.variables |= {name: scalar(value) for name, value in constants.items()}

    def _clear(self, names: list[str]) -> None:
        for name in list(self.variables) if names in ([], ["all"], ["variables"]) else names:
            self.variables.pop(name, None)

    def _show(self, node: Node) -> None:
        self._value(node)

    def _unpack(self, names: list[str], node: Node) -> None:
        head = node[1] if node[0] == "access" and node[2] == [("(", [])] else node
        if head[0] == "name" and head[1] in _INDEX_FUNCTIONS:
            values = [scalar(value) for value in _INDEX_FUNCTIONS[head[1]].values()]
        else:
            values = [self._copy(self._value(node))]
            is_size = node[0] == "access" and node[1][0] == "name" and node[1][1] == "size"
            if is_size and len(names) == 2:
                values = [scalar(value) for value in numeric(values[0]).flat[:2]]
        if len(names) > len(values):
            raise UnknownError("this does not give that many values")
        self.variables |= dict(zip(names, values, strict=False))

    def _copy(self, value: Any, depth: int = 0) -> Any:
        """MATLAB assigns by value."""
        if depth > limits.NESTING:
            raise MatlabError(f"structs are nested more than {limits.NESTING} deep")
        if isinstance(value, dict):
            self.math.charge(100 * (len(value) + 1))
            return {key: self._copy(each, depth + 1) for key, each in value.items()}
        if isinstance(value, np.ndarray):
            self.math.charge(value.size)
            return value.copy()
        return value

    def _assign(self, target: Node, source: Node) -> None:
        base, steps = target[1:] if target[0] == "access" else (target, [])
        if base[0] != "name":
            raise UnknownError("this kind of assignment is not evaluated")
        fields = [what for _, what in takewhile(lambda step: step[0] == ".", steps)]
        rest = steps[len(fields) :]
        # What no load flow reads need not be understood, unless something else uses it.
        is_read = not fields or fields[0] in LOAD_FLOW_FIELDS
        if base[1] == "Inf":  # rows of plain numbers take it for the constant
            raise UnknownError("Inf cannot be given another value")
        holder, (*path, key) = self.variables, [base[1], *fields]
        for name in path:
            holder = holder.setdefault(name, {})
            if isinstance(holder, Opaque) and not is_read:
                holder = {}
            if not isinstance(holder, dict):
                raise MatlabError(f"{name} is not a struct")
        old = holder.get(key, np.zeros((0, 0)))
        try:
            if len(rest) > 1 or any(how not in ("(", "{") for how, _ in rest):
                raise UnknownError("this kind of assignment is not evaluated")
            appends = (
                not rest and key in holder and isinstance(old, np.ndarray) and source[0] == "matrix"
            )
            if appends and len(source[1]) > 1 and source[1][0][1] == [target]:
                holder[key] = self.math.append(old, numeric(self._matrix(source[1][1:], False)))
                return
            value = self._copy(self._value(source))
            if fields and is_read and isinstance(value, Opaque):
                raise UnknownError(f"{key} is given a value that was not evaluated")
            if rest:
                if rest[0][0] == "{":
                    raise UnknownError("cell arrays are not evaluated")
                subscripts = self._subscripts(old, rest[0][1])
                if source[0] == "matrix" and not source[1]:
                    value = self.math.delete(old, subscripts)
                else:
                    value = self.math.store(old, subscripts, value)
        except UnknownError:
            risky = any(name.startswith(_SIDE_EFFECTS) for name in _names_in([source, rest]))
            if risky or is_read:
                raise
            value, self.ends = Opaque(), []
        holder[key] = value

    def _subscripts(self, value: Any, nodes: Sequence[Node]) -> list[Any]:
        array, found = numeric(value), []
        for axis, node in enumerate(nodes):
            self.ends.append(array.size if len(nodes) == 1 else array.shape[min(axis, 1)])
            found.append(self._value(node))
            self.ends.pop()
        return found

    def _call(self, name: str, nodes: Sequence[Node]) -> Any:
        values = [self._value(node) for node in nodes]
        if name in _PRINTERS:
            return Opaque()
        if name == "struct" and len(values) % 2 == 0:
            if all(isinstance(key, str) for key in values[::2]):
                return dict(zip(values[::2], values[1::2], strict=True))
        return self.math.call(name, values)

    def _access(self, base: Node, steps: list[tuple[str, Any]]) -> Any:
        if base[0] == "name" and base[1] not in self.variables and steps[0][0] == "(":
            value, steps = self._call(base[1], steps[0][1]), steps[1:]
        else:
            value = self._value(base)
        for how, what in steps:
            if how == ".":
                if isinstance(value, Opaque):
                    raise UnknownError(f"the field {what!r} was not evaluated")
                if not isinstance(value, dict) or what not in value:
                    raise MatlabError(f"there is no field {what!r} yet")
                value = value[what]
            elif how == "(":
                value = self.math.index(value, self._subscripts(value, what))
            elif how == "'":
                value = value if isinstance(value, Opaque) else numeric(value).T
            elif how == "{":
                raise UnknownError("cell arrays are not evaluated")
            else:
                value = self.math.binary(how, value, self._value(what))
        return value

    def _matrix(self, rows: list[tuple[int, Any]], is_cell: bool) -> Any:
        blocks, statement, cells = [], self.at, list[Any]()
        for self.at, row in rows:
            if isinstance(row, tuple):
                block = np.frombuffer(row[0]).reshape(-1, row[1])
                cells.append(block)
            else:
                parts = [self._value(node) for node in row]
                cells += parts
                is_cell = is_cell or not all(isinstance(part, np.ndarray) for part in parts)
                block = np.zeros((0, 0)) if is_cell else self.math.join(parts, axis=1)
            if block.size and not is_cell:
                blocks.append(block)
                if block.shape[1] != blocks[0].shape[1]:
                    raise MatlabError(
                        f"this row has {block.shape[1]} values, but the rows above have "
                        f"{blocks[0].shape[1]}; make them equally long"
                    )
        self.at = statement
        if is_cell:
            return Opaque(cells if all(isinstance(cell, str) for cell in cells) else None)
        return self.math.join(blocks, axis=0)

    def _value(self, node: Node) -> Any:
        kind, *parts = node
        match kind:
            case "value":
                return parts[0]
            case "name":
                name = parts[0]
                return self.variables[name] if name in self.variables else self._call(name, [])
            case "all":
                return ALL
            case "end" if self.ends:
                return scalar(self.ends[-1])
            case "unary":
                return self.math.unary(parts[0], self._value(parts[1]))
            case "range":
                return self.math.span([self._value(part) for part in parts[0]])
            case "chain":
                value = self._value(parts[0])
                for operator, right in parts[1]:
                    value = self.math.binary(operator, value, self._value(right))
                return value
            case "access":
                return self._access(*parts)
            case "matrix" | "cell":
                return self._matrix(parts[0], kind == "cell")
        raise MatlabError("'end' stands outside a subscript; is a bracket above not closed?")


def evaluate(text: str) -> tuple[dict[str, Any] | None, dict[str, Any]]:
    """The fields of the case that a function or script builds, if any, and all its variables."""
    evaluator = _Evaluator(text)
    outputs = evaluator.parser.header()
    evaluator.run(evaluator.parser.program())
    variables = evaluator.variables
    if len(outputs) >= 4:  # format version 1 returns the matrices one by one
        later = ("gencost",) if len(outputs) == 5 else ("areas", "gencost")
        names = zip(("baseMVA", "bus", "gen", "branch", *later), outputs, strict=False)
        fields = {key: variables[name] for key, name in names if name in variables}
        return fields | {"version": "1"}, variables
    case = variables.get(outputs[0] if outputs else "mpc")
    return case if isinstance(case, dict) else None, variables
