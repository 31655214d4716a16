"""A network of conductors, as its user sees it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Self

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array, Booleans, Complexes, Floats, Integers
from fastrlf.errors import InputError
from fastrlf.network.base import BaseNetwork
from fastrlf.network.builder import without_rows
from fastrlf.network.columns import private_copy
from fastrlf.network.controls import Control, Id
from fastrlf.network.elements import Element, Source
from fastrlf.network.schema import EARTH, UNBALANCED
from fastrlf.network.unbalanced_elements import unbalanced_columns

_COLUMNS = UNBALANCED.columns
_REPLACEABLE = [name for name, column in _COLUMNS.items() if column.default is not None]
_SIZE_COLUMNS = list(dict.fromkeys(parts.size_column for parts in UNBALANCED.parts.values()))
_NAMED_TABLES = ("bus", "branch", "source", "load", "generator")
_NO_SOURCE = "the network has no source; add one"


class UnbalancedNetwork(BaseNetwork):
    """An immutable network with any number of conductors on a bus.

    Its attributes are read-only columns, which docs/unbalanced.md lists.

    Args:
        elements: Sources, lines, transformers, loads and so on, from `fastrlf.network`.
        controls: Regulators, capacitor controls, inverters and storage.
        name: For summaries.
    """

    __module__ = "fastrlf.network"  # the name in pickles
    _schema = UNBALANCED
    _is_balanced = False
    _voltage_table = "node"
    _load_table = "load"

    bus_x: Floats
    bus_y: Floats
    node_bus: Integers
    node_number: Integers
    branch_size: Integers
    tap_terminal: Integers
    is_shunt: Booleans
    y_siemens: Complexes
    conductor_node: Integers
    conductor_terminal: Integers
    conductor_is_phase: Booleans
    conductor_closed: Booleans
    conductor_rate_ka: Floats
    conductor_shunt_siemens: Complexes
    source_ids: Array
    source_size: Integers
    source_node: Integers
    source_emf_kv: Complexes
    source_y_siemens: Complexes
    load_ids: Array
    load_size: Integers
    load_legs: Integers
    load_kv: Floats
    load_model: Integers
    gen_ids: Array
    gen_size: Integers
    gen_legs: Integers
    gen_kv: Floats
    gen_model: Integers

    def __init__(
        self, elements: Iterable[Element], *, controls: Iterable[Control] = (), name: str = ""
    ) -> None:
        listed = list(elements) if isinstance(elements, Iterable) else [elements]
        for element in listed:
            if not isinstance(element, Element):
                raise InputError(f"{element!r:.60} is no element; take them from fastrlf.network")
        if not any(isinstance(element, Source) for element in listed):
            raise InputError(_NO_SOURCE)
        self.__setstate__({**unbalanced_columns(listed), "name": name, "controls": controls})

    def replace(self, **changes: object) -> Self:
        """A network with other values in some columns, such as `in_service`, `tap` or `p_load_mw`.

        A mapping or a pandas Series changes single rows, by their ids. `name` and `controls` can
        be replaced too. Columns that stay the same are shared.
        """
        for key, change in changes.items():
            if key in _REPLACEABLE:
                changes[key] = self._patched(key, change)
            elif key not in ("name", "controls"):
                raise InputError(
                    f"{key!r} cannot be replaced; these columns can: {', '.join(_REPLACEABLE)}"
                )
        return self._with_values(changes)

    def __getstate__(self) -> dict[str, object]:
        return {"name": self.name, "controls": self.controls, **self._columns()}

    def __setstate__(self, state: Mapping[str, object]) -> None:
        """Kernels check no bounds, so all of the structure is checked here."""
        stated = dict(state)
        self._start(stated.pop("name", ""), stated.pop("controls", ()))  # type: ignore[arg-type]
        unknown = stated.keys() - _COLUMNS.keys()
        if unknown:
            raise InputError(f"an unbalanced network has no column {min(unknown)!r}")
        columns = {
            key: stated.get(key, () if column.default is None else column.default)
            for key, column in _COLUMNS.items()
        }
        # The lengths of the tables come first, and then the sizes that give those of their parts.
        for key in UNBALANCED.leading.values():
            vars(self)[key] = np.atleast_1d(private_copy(key, _COLUMNS[key], columns[key]))
        first = [*UNBALANCED.leading.values(), "node_number", *_SIZE_COLUMNS]
        self._set_columns({key: columns.pop(key) for key in first})
        self._require_names()
        self._require_rows_within("node_bus", len(self.bus_ids))
        self._set_columns(columns)
        for key in ("conductor_node", "source_node", "load_legs", "gen_legs"):
            self._require_rows_within(key, len(self.node_bus))
        self._require_legs_within_buses("load", self.load_legs)
        self._require_legs_within_buses("generator", self.gen_legs)

    def _require_names(self) -> None:
        if not len(self.source_ids):
            raise InputError(_NO_SOURCE)
        for table in _NAMED_TABLES:
            names = self._ids(table).tolist()
            if len(set(names)) < len(names):
                unique, counts = np.unique(names, return_counts=True)
                repeated = unique[counts.argmax()].item()
                raise InputError(f"the {table} name {repeated!r} is used twice; rename one")

    def _require_rows_within(self, key: str, row_count: int) -> None:
        if getattr(self, key).max(initial=0) >= row_count:
            raise InputError(f"{key} points past the end of its table")

    def _require_legs_within_buses(self, table: str, legs: Integers) -> None:
        unearthed = np.where(legs == EARTH, legs[:, ::-1], legs)
        buses = self.node_bus[unearthed]
        is_wrong = (legs[:, 0] == legs[:, 1]) | (buses[:, 0] != buses[:, 1])
        if is_wrong.any():
            raise InputError(
                f"{self._label(f'{table} leg', int(is_wrong.argmax()))} must lie between two "
                "different nodes of one bus"
            )

    def _ids(self, table: str) -> Array:
        if table == "node":
            return self.node_ids
        if table == "conductor":
            return self.conductor_ids
        return getattr(self, UNBALANCED.leading[table])

    def _label(self, table: str, row: int) -> str:
        if table in UNBALANCED.parts:
            parts = UNBALANCED.parts[table]
            ends = np.cumsum(getattr(self, parts.size_column) ** parts.power)
            return self._label(parts.owner, int(ends.searchsorted(row, "right")))
        if table == "node" and "node_number" not in vars(self):  # its id is still being checked
            return f"row {row + 1}"
        return f"{table} {self._ids(table)[row]}"

    def _with_columns(self, columns: Mapping[str, Array]) -> Self:
        other = object.__new__(type(self))
        other.__setstate__({**columns, "name": self.name, "controls": self.controls})
        return other

    def _with_elements(self, elements: list[Element]) -> Self:
        return self._with_columns(unbalanced_columns(elements, self._columns()))

    def _without(self, ids: Mapping[str, list[Id]]) -> tuple[Self, dict[str, Integers]]:
        removed = {table: self._rows_of("remove", table, labels) for table, labels in ids.items()}
        return self._with_columns(without_rows(UNBALANCED, self._columns(), removed)), removed

    @cached_property
    def node_ids(self) -> Array:
        """Each node as its bus and its number, such as "632.1"."""
        return checks.frozen(_joined(self.bus_ids[self.node_bus], ".", self.node_number))

    @cached_property
    def conductor_branch(self) -> Integers:
        """For each conductor, the position of its branch."""
        return checks.frozen(np.repeat(np.arange(len(self.branch_ids)), self.branch_size))

    @cached_property
    def conductor_ids(self) -> Array:
        """Each conductor as its branch, terminal and place there, both from 1: "Line.a:2:3"."""
        branch = self.conductor_branch
        terminal = self.conductor_terminal
        row = np.arange(len(branch))
        starts_terminal = (np.diff(branch, prepend=-1) != 0) | (np.diff(terminal, prepend=-1) != 0)
        place = row - np.maximum.accumulate(row * starts_terminal)
        terminal_ids = _joined(self.branch_ids[branch], ":", terminal + 1)
        return checks.frozen(_joined(terminal_ids, ":", place + 1))

    def _first_buses(self, sizes: Integers, nodes: Integers) -> Array:
        """The bus of each element's first node, or "" if it has nothing but earth.

        `nodes` lists those of all elements in turn, and `sizes` says how many each has.
        """
        owners = np.repeat(np.arange(len(sizes)), sizes)
        is_used = nodes != EARTH
        buses = np.full(len(sizes), len(self.bus_ids))
        buses[owners[is_used][::-1]] = self.node_bus[nodes[is_used][::-1]]  # the last write wins
        return checks.frozen(np.append(self.bus_ids, "")[buses])

    def _terminal_buses(self, terminal: int) -> Array:
        nodes = np.where(self.conductor_terminal == terminal, self.conductor_node, EARTH)
        return self._first_buses(self.branch_size, nodes)

    @cached_property
    def from_bus(self) -> Array:
        """The bus at each branch's first terminal."""
        return self._terminal_buses(0)

    @cached_property
    def to_bus(self) -> Array:
        """The bus at each branch's second terminal, or "" for earth."""
        return self._terminal_buses(1)

    @cached_property
    def source_bus(self) -> Array:
        """The bus of each source."""
        return self._first_buses(self.source_size, self.source_node)

    @cached_property
    def load_bus(self) -> Array:
        """The bus of each load."""
        return self._first_buses(self.load_size, self.load_legs.max(axis=1))

    @cached_property
    def gen_bus(self) -> Array:
        """The bus of each generator."""
        return self._first_buses(self.gen_size, self.gen_legs.max(axis=1))

    def __repr__(self) -> str:
        name = f"{self.name}: " if self.name else ""
        size = f"{len(self.bus_ids):,} buses, {len(self.node_bus):,} nodes"
        return f"<UnbalancedNetwork {name}{size}, {self.p_load_mw.sum():.4g} MW>"


def _joined(names: Array, joint: str, numbers: Integers) -> Array:
    """Each name with its number after it."""
    pairs = zip(names.tolist(), numbers.tolist(), strict=True)
    return np.array([f"{name}{joint}{number}" for name, number in pairs], str)
