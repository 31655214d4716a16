"""The inputs of a batch. They are converted a chunk at a time, so no whole copy is made."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array, Floats, Generation, Inputs
from fastrlf.errors import InputError
from fastrlf.network.fields import FINITE, FLAG, POSITIVE, Rule
from fastrlf.network.internal import AnyNetwork, label_of, load_table
from fastrlf.network.loads import rows_of
from fastrlf.solving.weighting import add_weighted

Rows = slice | Array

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
_SHAPING = ("tap", "in_service")  # these make another network


def _block(values: Array) -> Floats:
    """Contiguous floats. Always read-only, or such inputs would compile a second kernel."""
    return checks.frozen(np.require(values, float, ["C", "A"]).view())


def _height(rows: Rows) -> int:
    return rows.stop - rows.start if isinstance(rows, slice) else len(rows)


class Weighted(NamedTuple):
    """Bus loads as a constant plus the weighted profiles of elements."""

    constant: Floats
    terms: Sequence[tuple[Array, Array, Floats]]  # profiles, and each element's bus and weight
    scenarios: int

    def rows(self, rows: Rows) -> Floats:
        total = np.tile(self.constant, (_height(rows), 1))
        for profiles, buses, weights in self.terms:
            add_weighted(total, _block(profiles[rows]), buses, weights)
        return _block(total)


class Spiked(NamedTuple):
    """A constant row, with one entry raised in each scenario."""

    constant: Floats
    columns: Array
    values: Floats

    @property
    def scenarios(self) -> int:
        return len(self.values)

    def rows(self, rows: Rows) -> Floats:
        total = np.tile(self.constant, (_height(rows), 1))
        total[np.arange(len(total)), self.columns[rows]] += self.values[rows]
        return _block(total)


class _Table(NamedTuple):
    values: Array | None
    places: Array | None  # of its columns, unless it has them all in order
    own: Floats  # the network's values

    @property
    def scenarios(self) -> int | None:
        return None if self.values is None else len(self.values)

    def rows(self, rows: Rows) -> Floats:
        if self.values is not None and self.places is None:
            return _block(self.values[rows])
        block = np.tile(self.own.astype(float), (_height(rows), 1))
        if self.values is not None:
            block[:, self.places] = self.values[rows]
        return _block(block)


def table_of(net: AnyNetwork, name: str) -> str:
    return VARYING[name][0] or load_table(net)[0]


def check_shape(net: AnyNetwork, name: str, shape: tuple[int, ...]) -> None:
    table, count = table_of(net, name), len(getattr(net, name))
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
        self.net, self.first = net, first
        self.index: Any = None
        self._picked: Array | None = None
        self._tables = {name: self._table(name, given.get(name)) for name in VARYING}
        lengths = {name: t.scenarios for name, t in self._tables.items() if t.scenarios is not None}
        self.count = common_length(lengths)
        self.varies_generation = bool({"gen_p_mw", "gen_q_mvar"} & lengths.keys())
        self._shaping = [name for name in _SHAPING if name in lengths]
        for name in lengths.keys() & {"source_vm_pu", *_SHAPING}:
            for start in range(0, self.count, 4096):
                self._require_valid(name, start, min(start + 4096, self.count))

    def _table(self, name: str, given: Any) -> _Table | Weighted | Spiked:
        net, own = self.net, getattr(self.net, name)
        if given is None:
            return _Table(None, None, own)
        if isinstance(given, Weighted | Spiked):
            return given
        if isinstance(given, Mapping):
            columns = [checks.real_array(name, each) for each in given.values()]
            if not columns or any(
                each.shape != columns[0].shape or each.ndim != 1 for each in columns
            ):
                raise InputError(f"{name} must give each of its ids one value for each scenario")
            return _Table(
                np.column_stack(columns), rows_of(net, name, table_of(net, name), given), own
            )
        values = checks.real_array(name, given)
        if hasattr(given, "iloc"):
            if self.index is not None and not self.index.equals(given.index):
                raise InputError(f"{name} has another index than the other inputs; align them")
            self.index = given.index
        if hasattr(given, "columns"):
            places = rows_of(net, name, table_of(net, name), given.columns)
            return _Table(values, None if np.array_equal(places, range(len(own))) else places, own)
        if name == "source_vm_pu" and values.ndim == 0:
            return _Table(None, None, np.full(len(own), checks.positive(name, values.item())))
        check_shape(net, name, values.shape)
        if values.ndim == 1:
            values = np.broadcast_to(values[:, None], (len(values), len(own)))
        return _Table(values, None, own)

    def table(self, name: str, start: int, stop: int) -> Floats:
        return self._tables[name].rows(
            slice(start, stop) if self._picked is None else self._picked[start:stop]
        )

    def inputs(self, start: int, stop: int) -> Inputs:
        return Inputs(
            *(
                self.table(name, start, stop)
                for name in ("p_load_mw", "q_load_mvar", "source_vm_pu")
            )
        )

    def generation(self, start: int, stop: int) -> Generation | None:
        if not self.varies_generation:
            return None
        return Generation(
            self.table("gen_p_mw", start, stop), self.table("gen_q_mvar", start, stop)
        )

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
        for name in ("p_load_mw", "q_load_mvar", "gen_p_mw", "gen_q_mvar")[
            : 2 + 2 * self.varies_generation
        ]:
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
