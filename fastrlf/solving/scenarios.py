"""The inputs of a batch. They are converted a chunk at a time, so no whole copy is made."""

import copy
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array, Floats, Generation, Inputs, Integers, Sparse
from fastrlf.errors import InputError
from fastrlf.labels import Index, column_labels, is_counting, is_pandas, row_labels
from fastrlf.network.internal import AnyNetwork, ids_of, label_of, load_table, rows_of
from fastrlf.network.schema import FINITE, FLAG, POSITIVE, Rule
from fastrlf.solving.input_tables import AnyTable, Rows, Table


class Varying(NamedTuple):
    """A column of the network that may differ from one scenario to the next."""

    table: str | None  # None for that of the loads, which depends on the kind of network
    rule: Rule


VARYING = {
    "p_load_mw": Varying(None, FINITE),
    "q_load_mvar": Varying(None, FINITE),
    "source_vm_pu": Varying("source", POSITIVE),
    "gen_p_mw": Varying("generator", FINITE),
    "gen_q_mvar": Varying("generator", FINITE),
    "tap": Varying("branch", POSITIVE),
    "in_service": Varying("branch", FLAG),
}
LOADS = ("p_load_mw", "q_load_mvar")
GENERATION = ("gen_p_mw", "gen_q_mvar")
BRANCH_STATES = ("tap", "in_service")  # other values of these make another network
_ROWS_AT_ONCE = 4096  # in a check of all scenarios


class Group(NamedTuple):
    """Scenarios that have the same taps and switches."""

    rows: Integers
    columns: dict[str, Floats]  # for `replace`


def table_of(net: AnyNetwork, name: str) -> str:
    """The table of the network whose rows are the columns of this input."""
    return VARYING[name].table or load_table(net)[0]


def check_shape(net: AnyNetwork, name: str, shape: tuple[int, ...], buses: Integers | None) -> None:
    """Refuse a plain array of the wrong shape. `buses` are those that loads are given for."""
    table = table_of(net, name)
    count = len(buses) if buses is not None and name in LOADS else len(getattr(net, name))
    is_one_for_all_sources = table == "source" and len(shape) == 1
    if shape[1:] != (count,) and not is_one_for_all_sources:
        plural = table + ("es" if table in ("bus", "branch") else "s")
        raise InputError(
            f"{name} has the shape {shape}; it must be (scenarios, {plural}) = (n, {count})"
        )


def common_length(lengths: Mapping[str, int]) -> int:
    """The number of scenarios, which all inputs must agree on."""
    if len(set(lengths.values())) != 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(
            f"the inputs must have the same number of scenarios: {listed or 'none is given'}"
        )
    return next(iter(lengths.values()))


class _InputReader:
    """Turns each argument of a batch into a table, and follows the labels that it has."""

    def __init__(self, net: AnyNetwork, buses: Integers | None) -> None:
        self._net = net
        self._buses = buses
        self._scenario_labels: Array | None = None
        self.index: Index | None = None  # of the pandas objects among the inputs

    def read(self, name: str, argument: object) -> AnyTable:
        """The table of one argument. None stands for the network's own values."""
        stored = getattr(self._net, name)
        if argument is None:
            return Table(stored)
        is_plain = type(argument) is np.ndarray and argument.shape[1:] == stored.shape
        if is_plain and self._buses is None:  # the usual case, quickly
            return Table(stored, checks.real_array(name, argument))
        if isinstance(argument, AnyTable):
            return argument
        if isinstance(argument, Mapping):
            return self._by_id(name, self._stacked(name, argument), list(argument))

        values = checks.real_array(name, argument)
        if is_pandas(argument):
            self._note_index(name, argument)
        else:
            self._note_scenario_labels(name, row_labels(argument))
        labels = self._column_labels(name, argument)
        if labels is not None:
            return self._by_id(name, values, labels.tolist())
        return self._by_position(name, values)

    def _stacked(self, name: str, columns: Mapping[object, object]) -> Array:
        """A mapping of ids to columns as one (scenarios, ids) array."""
        arrays = [checks.real_array(name, column) for column in columns.values()]
        if len({array.shape for array in arrays}) != 1 or arrays[0].ndim != 1:
            raise InputError(f"{name} must give each of its ids one value for each scenario")
        for column in columns.values():
            self._note_scenario_labels(name, row_labels(column))
        return np.array(arrays).T

    def _column_labels(self, name: str, argument: object) -> Array | None:
        """The ids of an argument's columns, or None if only their order counts."""
        labels = column_labels(argument)
        if isinstance(argument, list | tuple):
            labels = _labels_of_rows(name, argument)
        if labels is None or is_pandas(argument) or not is_counting(labels, len(labels)):
            return labels
        ids = ids_of(self._net, table_of(self._net, name))
        return labels if np.isin(labels.astype(str), ids.astype(str)).all() else None

    def _by_id(self, name: str, values: Array, labels: list[object]) -> Table:
        if self._buses is not None and name in LOADS:
            raise InputError(f"{name} has ids of its own, so leave out buses")
        if values.ndim != 2:
            check_shape(self._net, name, values.shape, None)
        stored = getattr(self._net, name)
        places = rows_of(self._net, name, table_of(self._net, name), labels)
        return Table(stored, values, None if is_counting(places, len(stored)) else places)

    def _by_position(self, name: str, values: Array) -> Table:
        stored = getattr(self._net, name)
        if name == "source_vm_pu" and values.ndim == 0:
            return Table(np.full(len(stored), checks.positive(name, values.item())))
        check_shape(self._net, name, values.shape, self._buses)
        if values.ndim == 1:
            values = np.broadcast_to(values[:, None], (len(values), len(stored)))
        return Table(stored, values, self._buses if name in LOADS else None)

    def _note_index(self, name: str, argument: object) -> None:
        index = argument.index  # type: ignore[attr-defined]
        if self.index is None:
            self._note_scenario_labels(name, row_labels(argument))
        elif not self.index.equals(index):
            raise _misaligned(name)
        self.index = index

    def _note_scenario_labels(self, name: str, labels: Array | None) -> None:
        if labels is None:
            return
        if self._scenario_labels is None:
            self._scenario_labels = labels
        elif not np.array_equal(labels, self._scenario_labels):
            raise _misaligned(name)


def _misaligned(name: str) -> InputError:
    return InputError(f"{name} has another index than the other inputs; align them")


def _labels_of_rows(name: str, rows: list[object] | tuple[object, ...]) -> Array | None:
    """The labels that all rows of a list share, as when each is a pandas Series."""
    all_labels = [labels for labels in map(row_labels, rows) if labels is not None]
    if not all_labels:
        return None
    if not all(np.array_equal(labels, all_labels[0]) for labels in all_labels):
        raise InputError(f"the rows of {name} have different labels; make one DataFrame of them")
    return all_labels[0]


class Scenarios:
    """The inputs of a batch on one network, with a row for each scenario.

    Args:
        net: The network.
        arguments: By the names in VARYING. "buses" has the positions of the loads' columns.
        first: The number by which messages call the first scenario.
    """

    def __init__(self, net: AnyNetwork, arguments: Mapping[str, object], first: int = 0) -> None:
        self.net = net
        self._first = first
        self._subset: Integers | None = None

        buses = arguments.get("buses")
        reader = _InputReader(net, None if buses is None else np.asarray(buses))
        self._tables = {name: reader.read(name, arguments.get(name)) for name in VARYING}
        self.index = reader.index
        self._lengths = {
            name: table.scenarios
            for name, table in self._tables.items()
            if table.scenarios is not None
        }
        self.count = common_length(self._lengths)
        self.varies_generation = self.varies("gen_p_mw") or self.varies("gen_q_mvar")

        # The kernels notice powers that are not finite, so only these need a pass of their own.
        for name in filter(self.varies, ("source_vm_pu", *BRANCH_STATES)):
            for start in range(0, self.count, _ROWS_AT_ONCE):
                self._require_valid(name, slice(start, min(start + _ROWS_AT_ONCE, self.count)))

    def varies(self, name: str) -> bool:
        """Whether the caller gave this input for each scenario."""
        return name in self._lengths

    def stated_places(self, name: str) -> Integers:
        """The elements for which the caller gave this input. The others keep the network's."""
        table = self._tables[name]
        stored = getattr(self.net, name)
        if isinstance(table, Table) and table.places is not None:
            return table.places
        is_left_out = isinstance(table, Table) and table.values is None and table.stored is stored
        return np.arange(0 if is_left_out else len(stored))

    def values(self, name: str, rows: slice) -> Floats:
        """One input in some scenarios, with a column for each element."""
        return self._tables[name].rows(self._among_all(rows))

    def inputs(self, rows: slice) -> Inputs:
        """The loads and source voltages of some scenarios."""
        return Inputs(
            self.values("p_load_mw", rows),
            self.values("q_load_mvar", rows),
            self.values("source_vm_pu", rows),
        )

    def sparse(self, rows: slice) -> tuple[Sparse, Sparse, Floats]:
        """The same, with only the loads that vary written out."""
        among_all = self._among_all(rows)
        p = self._tables["p_load_mw"].sparse(among_all)
        q = self._tables["q_load_mvar"].sparse(among_all)
        return p, q, self._tables["source_vm_pu"].rows(among_all)

    def generation(self, rows: slice) -> Generation | None:
        """The generators' powers in some scenarios, or None if they are the network's own."""
        if not self.varies_generation:
            return None
        return Generation(self.values("gen_p_mw", rows), self.values("gen_q_mvar", rows))

    def require_finite_powers(self, row: int) -> None:
        """Raise an error that names the first bad load or generation of a scenario, if any."""
        for name in filter(self.varies, (*LOADS, *GENERATION)):
            self._require_valid(name, slice(row, row + 1))

    def groups(self, in_order: bool) -> list[Group]:
        """The scenarios by their taps and switches. `in_order` joins only neighbours.

        There are no groups if those do not vary.
        """
        names = list(filter(self.varies, BRANCH_STATES))
        if not names or not self.count:
            return []
        tables = [self._tables[name] for name in names]
        stated = [table.values for table in tables if isinstance(table, Table)]
        rows_by_key: dict[bytes | int, list[int]] = {}
        last_states = b""
        run = 0  # numbers the stretches of neighbours with equal states
        for row in range(self.count):
            states = b"".join(values[row].tobytes() for values in stated if values is not None)
            if states != last_states:
                run += 1
            rows_by_key.setdefault(run if in_order else states, []).append(row)
            last_states = states
        return [
            Group(np.array(rows), {name: self.row(name, rows[0]) for name in names})
            for rows in rows_by_key.values()
        ]

    def row(self, name: str, row: int) -> Floats:
        """One input in one scenario."""
        return self.values(name, slice(row, row + 1))[0]

    def subset(self, net: AnyNetwork, rows: Integers) -> "Scenarios":
        """The scenarios of one group, on the network that has its taps and switches."""
        other = copy.copy(self)
        vars(other).update(net=net, count=len(rows), _subset=rows)
        return other

    def _among_all(self, rows: slice) -> Rows:
        """Turn rows of this subset into rows of the caller's inputs."""
        return rows if self._subset is None else self._subset[rows]

    def _require_valid(self, name: str, rows: slice) -> None:
        block = self.values(name, rows)

        def label(entry: int) -> str:
            row, column = divmod(entry, block.shape[1])
            row += rows.start
            if self._subset is not None:
                row = self._subset[row]
            scenario = self._first + row if self.index is None else self.index[row]
            return f"{label_of(self.net, table_of(self.net, name), column)} in scenario {scenario}"

        rule = VARYING[name].rule
        checks.require(rule.holds(block).ravel(), name, block.ravel(), label, rule.wording)
