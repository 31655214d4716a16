"""The inputs of a batch. They are converted a chunk at a time, so no whole copy is made."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array, Floats, Generation, Inputs, Sparse
from fastrlf.errors import InputError
from fastrlf.network.fields import FINITE, FLAG, POSITIVE, Rule
from fastrlf.network.internal import AnyNetwork, label_of, load_table
from fastrlf.network.loads import rows_of
from fastrlf.solving.tables import Picked, Rows, Spiked, Table, Weighted

# What may vary by scenario: its table ("" is that of the loads), and its rule.
VARYING: dict[str, tuple[str, Rule]] = {
    "p_load_mw": ("", FINITE),
    "q_load_mvar": ("", FINITE),
    "source_vm_pu": ("source", POSITIVE),
    "gen_p_mw": ("generator", FINITE),
    "gen_q_mvar": ("generator", FINITE),
    "tap": ("branch", POSITIVE),
    "in_service": ("branch", FLAG),
}
_INPUTS, _GENERATION = ("p_load_mw", "q_load_mvar", "source_vm_pu"), ("gen_p_mw", "gen_q_mvar")
_SHAPING = ("tap", "in_service")  # these make another network


def table_of(net: AnyNetwork, name: str) -> str:
    return VARYING[name][0] or load_table(net)[0]


def check_shape(net: AnyNetwork, name: str, shape: tuple[int, ...], buses: Array | None) -> None:
    """`buses` are the positions of those that the loads are given for, if not all."""
    table, count = table_of(net, name), len(getattr(net, name))
    if buses is not None and not VARYING[name][0]:
        count = len(buses)
    if shape[1:] != (count,) and not (table == "source" and len(shape) == 1):
        per = table + ("es" if table in ("bus", "branch") else "s")
        raise InputError(
            f"{name} has the shape {shape}; it must be (scenarios, {per}) = (n, {count})"
        )


def common_length(lengths: dict[str, int]) -> int:
    if len(set(lengths.values())) != 1:
        found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(
            f"the inputs must have the same number of scenarios: {found or 'none is given'}"
        )
    return next(iter(lengths.values()))


class Scenarios:
    """What varies, with a row for each scenario. `first` numbers the first row."""

    def __init__(self, net: AnyNetwork, given: Mapping[str, Any], first: int = 0) -> None:
        self.net, self.first, self._buses = net, first, given.get("buses")
        self.index: Any = None
        self._picked: Array | None = None
        self._tables = {
            name: Table(getattr(net, name)) if own is None else self._table(name, own)
            for name, own in zip(VARYING, map(given.get, VARYING), strict=True)
        }
        lengths = {name: t.scenarios for name, t in self._tables.items() if t.scenarios is not None}
        self.count = common_length(lengths)
        self.varies_generation = not lengths.keys().isdisjoint(_GENERATION)
        self._shaping = [name for name in _SHAPING if name in lengths]
        for name in lengths.keys() & {"source_vm_pu", *_SHAPING}:
            for start in range(0, self.count, 4096):
                self._require_valid(name, start, min(start + 4096, self.count))

    def _table(self, name: str, given: Any) -> Table | Picked | Weighted | Spiked:
        net, own = self.net, getattr(self.net, name)
        if type(given) is np.ndarray and given.shape[1:] == own.shape and self._buses is None:
            return Table(own, checks.real_array(name, given))  # the usual case, quickly
        if isinstance(given, Picked | Weighted | Spiked):
            return given
        if self._buses is not None and not VARYING[name][0] and hasattr(given, "keys"):
            raise InputError(f"{name} has ids of its own, so leave out buses")
        if isinstance(given, Mapping):
            columns = [checks.real_array(name, each) for each in given.values()]
            if not columns or any(
                each.shape != columns[0].shape or each.ndim != 1 for each in columns
            ):
                raise InputError(f"{name} must give each of its ids one value for each scenario")
            return Table(own, np.array(columns).T, rows_of(net, name, table_of(net, name), given))
        values = checks.real_array(name, given)
        if hasattr(given, "iloc"):
            if self.index is not None and not self.index.equals(given.index):
                raise InputError(f"{name} has another index than the other inputs; align them")
            self.index = given.index
        if hasattr(given, "columns"):
            places = rows_of(net, name, table_of(net, name), given.columns)
            return Table(own, values, None if np.array_equal(places, range(len(own))) else places)
        if name == "source_vm_pu" and values.ndim == 0:
            return Table(np.full(len(own), checks.positive(name, values.item())))
        check_shape(net, name, values.shape, self._buses)
        if self._buses is not None and not VARYING[name][0]:
            return Table(own, values, self._buses)
        if values.ndim == 1:
            values = np.broadcast_to(values[:, None], (len(values), len(own)))
        return Table(own, values)

    def _among_all(self, rows: slice) -> Rows:
        return rows if self._picked is None else self._picked[rows]

    def table(self, name: str, start: int, stop: int) -> Floats:
        return self._tables[name].rows(self._among_all(slice(start, stop)))

    def inputs(self, rows: slice) -> Inputs:
        return Inputs(*(self._tables[name].rows(self._among_all(rows)) for name in _INPUTS))

    def sparse(self, rows: slice) -> tuple[Sparse, Sparse, Floats]:
        (p, q, source_vm), among = (self._tables[name] for name in _INPUTS), self._among_all(rows)
        return p.sparse(among), q.sparse(among), source_vm.rows(among)

    def generation(self, rows: slice) -> Generation | None:
        if not self.varies_generation:
            return None
        return Generation(*(self._tables[name].rows(self._among_all(rows)) for name in _GENERATION))

    def _require_valid(self, name: str, start: int, stop: int) -> None:
        rule, block = VARYING[name][1], self.table(name, start, stop)

        def label(entry: int) -> str:
            row, column = divmod(entry, block.shape[1])
            row = start + row if self._picked is None else self._picked[start + row]
            scenario = self.first + row if self.index is None else self.index[row]
            return f"{label_of(self.net, table_of(self.net, name), column)} in scenario {scenario}"

        checks.require(rule.holds(block).ravel(), name, block.ravel(), label, rule.wording)

    def require_valid(self, row: int) -> None:
        """Name the first bad power in a row."""
        for name in _INPUTS[:2] + _GENERATION * self.varies_generation:
            self._require_valid(name, row, row + 1)

    def most_load(self, columns: Array) -> float:
        """The highest sum of P over these columns."""
        blocks = (
            self.table("p_load_mw", k, min(k + 64, self.count)) for k in range(0, self.count, 64)
        )
        return max((block[:, columns].sum(axis=1).max() for block in blocks), default=0.0)

    def shapes(self, in_order: bool) -> Iterator[tuple[Array, dict[str, Floats]]]:
        """The rows that share their taps and switches, and those. In order, they are runs."""
        if not self._shaping or not self.count:
            return
        tables = [getattr(self._tables[name], "values", None) for name in self._shaping]
        keys = [
            b"".join(np.asarray(t[row]).tobytes() for t in tables if t is not None)
            for row in range(self.count)
        ]
        groups: dict[object, list[int]] = {}
        run = 0
        for row, key in enumerate(keys):
            run += row > 0 and key != keys[row - 1]
            groups.setdefault(run if in_order else key, []).append(row)
        for rows in groups.values():
            yield (
                np.array(rows),
                {name: self.table(name, rows[0], rows[0] + 1)[0] for name in self._shaping},
            )

    def subset(self, net: AnyNetwork, rows: Array) -> "Scenarios":
        other = copy.copy(self)
        vars(other).update(net=net, count=len(rows), _picked=rows, _shaping=[])
        return other
