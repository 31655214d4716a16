"""A network of conductors, as its user sees it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError
from fastrlf.network.building import assemble
from fastrlf.network.controls import Control, checked_controls
from fastrlf.network.elements import Element
from fastrlf.network.fields import (
    FINITE,
    FLAG,
    LIMIT,
    NOT_NEGATIVE,
    POSITIVE,
    RATING,
    SET_POINT,
    Rule,
)
from fastrlf.network.frozen import Frozen, patched

_ANY = Rule(lambda a: np.ones(a.shape, bool), "anything")
_MODEL = Rule(lambda a: np.isin(a, range(1, 11)), "a load model from 1 to 10")
_SIZE = Rule(lambda a: (a > 0) & (a < 1000), "from 1 to 999")
_PLACE = Rule(lambda a: (a >= 0) & (a < 2**31), "0 or more")
_NODE = Rule(lambda a: a >= -1, "the position of a node, or -1 for earth")


class Column(NamedTuple):
    table: str
    kind: type
    rule: Rule
    default: Any = None  # None marks the structure, which `replace` leaves alone
    width: tuple[int, ...] = ()


def _device(table: str, prefix: str) -> dict[str, Column]:
    return {
        f"{prefix}_ids": Column(table, str, _ANY),
        f"{prefix}_size": Column(table, int, _SIZE),
        f"{prefix}_legs": Column(f"{table} leg", int, _NODE, width=(2,)),
        f"{prefix}_kv": Column(table, float, POSITIVE, np.nan),
        f"{prefix}_model": Column(table, int, _MODEL, 1),
        f"{prefix}_vmin_pu": Column(table, float, NOT_NEGATIVE, 0),
        f"{prefix}_vmax_pu": Column(table, float, Rule(lambda a: a > 0, "positive"), np.inf),
        f"{prefix}_vlow_pu": Column(table, float, NOT_NEGATIVE, 0),
        f"{prefix}_outside": Column(table, float, POSITIVE, 1),
        f"{prefix}_zipv": Column(table, float, FINITE, (0, 0, 1, 0, 0, 1, 0), (7,)),
        f"{prefix}_cvr": Column(table, float, FINITE, (1, 2), (2,)),
    }


COLUMNS = {
    "bus_ids": Column("bus", str, _ANY),
    "base_kv": Column("bus", float, POSITIVE),
    "bus_x": Column("bus", float, _ANY, np.nan),
    "bus_y": Column("bus", float, _ANY, np.nan),
    "node_bus": Column("node", int, _PLACE),
    "node_number": Column("node", int, _PLACE),
    "vm_min_pu": Column("node", float, LIMIT, 0),
    "vm_max_pu": Column("node", float, LIMIT, np.inf),
    "branch_ids": Column("branch", str, _ANY),
    "branch_size": Column("branch", int, _SIZE),
    "in_service": Column("branch", bool, FLAG, True),
    "tap": Column("branch", float, POSITIVE, 1),
    "tap_terminal": Column("branch", int, _PLACE, 1),
    "is_shunt": Column("branch", bool, FLAG, False),
    "y_siemens": Column("branch entry", complex, FINITE),
    "conductor_node": Column("conductor", int, _NODE),
    "conductor_terminal": Column("conductor", int, _PLACE),
    "conductor_is_phase": Column("conductor", bool, FLAG, True),
    "conductor_closed": Column("conductor", bool, FLAG, True),
    "conductor_rate_ka": Column("conductor", float, RATING, 0),
    "conductor_shunt_siemens": Column("conductor", complex, FINITE, 0),
    "source_ids": Column("source", str, _ANY),
    "source_size": Column("source", int, _SIZE),
    "source_vm_pu": Column("source", float, POSITIVE, 1),
    "source_va_degree": Column("source", float, FINITE, 0),
    "source_node": Column("source conductor", int, _NODE),
    "source_emf_kv": Column("source conductor", complex, FINITE),
    "source_y_siemens": Column("source entry", complex, FINITE),
    **_device("load", "load"),
    "p_load_mw": Column("load", float, FINITE, 0),
    "q_load_mvar": Column("load", float, FINITE, 0),
    **_device("generator", "gen"),
    "gen_p_mw": Column("generator", float, FINITE, 0),
    "gen_q_mvar": Column("generator", float, FINITE, 0),
    "gen_vm_pu": Column("generator", float, SET_POINT, np.nan),
    "gen_q_min_mvar": Column("generator", float, LIMIT, -np.inf),
    "gen_q_max_mvar": Column("generator", float, LIMIT, np.inf),
}
_IDS = {"bus": "bus_ids", "branch": "branch_ids", "source": "source_ids", "load": "load_ids"}
_IDS |= {"generator": "gen_ids", "node": "node_ids", "conductor": "conductor_ids"}
# Tables with several rows for each element: its table, its column of sizes, and their power.
_PARTS = {
    "conductor": ("branch", "branch_size", 1),
    "branch entry": ("branch", "branch_size", 2),
    "source conductor": ("source", "source_size", 1),
    "source entry": ("source", "source_size", 2),
    "load leg": ("load", "load_size", 1),
    "generator leg": ("generator", "gen_size", 1),
}


class UnbalancedNetwork(Frozen):
    """An immutable network with any number of conductors on a bus.

    Its attributes are read-only columns, which docs/unbalanced.md lists.

    Args:
        elements: Sources, lines, transformers, loads and so on, from `fastrlf.network`.
        controls: Regulators, capacitor controls, inverters and storage.
        name: For summaries.
    """

    __module__ = "fastrlf.network"  # the name in pickles

    bus_ids: Array
    base_kv: Floats
    bus_x: Floats
    bus_y: Floats
    node_bus: Array
    node_number: Array
    vm_min_pu: Floats
    vm_max_pu: Floats
    branch_ids: Array
    branch_size: Array
    in_service: Array
    tap: Floats
    tap_terminal: Array
    is_shunt: Array
    y_siemens: Array
    conductor_node: Array
    conductor_terminal: Array
    conductor_is_phase: Array
    conductor_closed: Array
    conductor_rate_ka: Floats
    conductor_shunt_siemens: Array
    source_ids: Array
    source_size: Array
    source_vm_pu: Floats
    source_va_degree: Floats
    source_node: Array
    source_emf_kv: Array
    source_y_siemens: Array
    load_ids: Array
    load_size: Array
    load_legs: Array
    load_model: Array
    p_load_mw: Floats
    q_load_mvar: Floats
    gen_ids: Array
    gen_size: Array
    gen_legs: Array
    gen_p_mw: Floats
    gen_q_mvar: Floats
    gen_vm_pu: Floats
    gen_q_min_mvar: Floats
    gen_q_max_mvar: Floats

    def __init__(
        self, elements: Iterable[Element], *, controls: Iterable[Control] = (), name: str = ""
    ) -> None:
        self.__setstate__(assemble(elements) | {"name": name, "controls": controls})

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        """Kernels check no bounds, so all of the structure is checked here."""
        own = self.__dict__
        own.update(
            _store={},
            name=str(state.get("name", "")),
            controls=checked_controls(state.get("controls", ())),
        )
        for key in state.keys() - {*COLUMNS, "name", "controls"}:
            raise InputError(f"an unbalanced network has no column {key!r}")
        for key, column in COLUMNS.items():
            self._set(key, state.get(key, () if column.default is None else column.default))
        if not len(self.source_ids):
            raise InputError("the network has no source; add one")
        for table in ("bus", "branch", "source", "load", "generator"):
            names, counts = np.unique(getattr(self, _IDS[table]), return_counts=True)
            if (counts > 1).any():
                raise InputError(
                    f"the {table} name {names[counts.argmax()].item()!r} is used twice; rename one"
                )
        for key in ("node_bus", "conductor_node", "source_node", "load_legs", "gen_legs"):
            if own[key].max(initial=0) >= len(self.bus_ids if key == "node_bus" else self.node_bus):
                raise InputError(f"{key} points past the end of its table")
        for table, legs in (("load", self.load_legs), ("generator", self.gen_legs)):
            bus = self.node_bus[np.where(legs < 0, legs[:, ::-1], legs)]
            wrong = (legs[:, 0] == legs[:, 1]) | (bus[:, 0] != bus[:, 1])
            if wrong.any():
                raise InputError(
                    f"{self._label(f'{table} leg', int(wrong.argmax()))} must lie between two "
                    "different nodes of one bus"
                )

    def __getstate__(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("name", "controls", *COLUMNS)}

    def _count(self, table: str) -> int | None:
        if table in _PARTS:
            _, sizes, power = _PARTS[table]
            return int((getattr(self, sizes) ** power).sum())
        first = self.__dict__.get("node_bus" if table == "node" else _IDS[table])
        return None if first is None else len(first)

    def _set(self, key: str, given: Any) -> None:
        table, kind, rule, default, width = COLUMNS[key]
        try:
            values = np.array(
                checks.real_array(key, given) if kind in (float, int, bool) else given,
                kind if kind in (str, complex) else float,
            )
            count = len(values) if (count := self._count(table)) is None else count
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{key} must hold a {kind.__name__} for each {table}: {error}"
            ) from None
        shape = (count, *width)
        if values.shape == width and default is not None:
            values = np.broadcast_to(values, shape)
        elif values.shape != shape and (values.size or count):
            raise InputError(
                f"{key} has the shape {values.shape}; give one value for each {table}, {shape}"
            )
        if kind is not str and count:
            good: Any = rule.holds(values).reshape(count, -1).all(axis=1)
            if kind is int:
                good &= (values == np.rint(values)).reshape(count, -1).all(axis=1)
            checks.require(good, key, values, partial(self._label, table), rule.wording)
        self.__dict__[key] = checks.frozen(values.astype(kind, copy=False).reshape(shape))

    def _label(self, table: str, row: int) -> str:
        """An element's name in messages."""
        if table in _PARTS:
            table, sizes, power = _PARTS[table]
            row = int(np.cumsum(getattr(self, sizes) ** power).searchsorted(row, "right"))
        if table == "node" and "node_number" not in self.__dict__:
            return f"row {row + 1}"
        return f"{table} {getattr(self, _IDS[table])[row]}"

    def replace(self, **changes: Any) -> UnbalancedNetwork:
        """A network with other values in some columns, such as `in_service`, `tap` or `p_load_mw`.

        A mapping or a pandas Series changes single rows, by their ids. `name` and `controls` can
        be replaced too. Columns that stay the same are shared.
        """
        other = self._shallow_copy()
        vars(other)["name"] = str(changes.pop("name", self.name))
        vars(other)["controls"] = checked_controls(changes.pop("controls", self.controls))
        for key, given in changes.items():
            if key not in COLUMNS or COLUMNS[key].default is None:
                free = ", ".join(
                    key for key, column in COLUMNS.items() if column.default is not None
                )
                raise InputError(f"{key!r} cannot be replaced; these columns can: {free}")
            table = COLUMNS[key].table
            given = given.to_dict() if hasattr(given, "to_dict") else given
            if isinstance(given, Mapping):
                given = patched(key, table, getattr(self, key), getattr(self, _IDS[table]), given)
            other._set(key, given)
        return other

    @cached_property
    def node_ids(self) -> Array:
        """Each node as its bus and its number, such as "632.1"."""
        return checks.frozen(_joined(self.bus_ids[self.node_bus], ".", self.node_number))

    @cached_property
    def conductor_branch(self) -> Array:
        """For each conductor, the position of its branch."""
        return checks.frozen(np.repeat(np.arange(len(self.branch_ids)), self.branch_size))

    @cached_property
    def conductor_ids(self) -> Array:
        """Each conductor as its branch, terminal and place there, both from 1: "Line.a:2:3"."""
        branch = self.conductor_branch
        terminal = self.conductor_terminal
        row = np.arange(len(self.conductor_node))
        starts = (np.diff(branch, prepend=-1) != 0) | (np.diff(terminal, prepend=-1) != 0)
        place = row - np.maximum.accumulate(row * starts)
        return checks.frozen(
            _joined(_joined(self.branch_ids[branch], ":", terminal + 1), ":", place + 1)
        )

    def _buses(self, owners: Array, nodes: Array, count: int) -> Array:
        """For each owner, the bus of its first node. It is "" if it has nothing but earth."""
        found, used = np.full(count, -1), nodes >= 0
        found[owners[used][::-1]] = self.node_bus[nodes[used][::-1]]
        return checks.frozen(np.append(self.bus_ids, "")[found])

    def _terminal_bus(self, terminal: int) -> Array:
        nodes = np.where(self.conductor_terminal == terminal, self.conductor_node, -1)
        return self._buses(self.conductor_branch, nodes, len(self.branch_ids))

    def _owner_bus(self, sizes: Array, nodes: Array) -> Array:
        return self._buses(np.repeat(np.arange(len(sizes)), sizes), nodes, len(sizes))

    @cached_property
    def from_bus(self) -> Array:
        """The bus at each branch's first terminal."""
        return self._terminal_bus(0)

    @cached_property
    def to_bus(self) -> Array:
        """The bus at each branch's second terminal, or "" for earth."""
        return self._terminal_bus(1)

    @cached_property
    def source_bus(self) -> Array:
        """The bus of each source."""
        return self._owner_bus(self.source_size, self.source_node)

    @cached_property
    def load_bus(self) -> Array:
        """The bus of each load."""
        return self._owner_bus(self.load_size, self.load_legs.max(axis=1))

    @cached_property
    def gen_bus(self) -> Array:
        """The bus of each generator."""
        return self._owner_bus(self.gen_size, self.gen_legs.max(axis=1))

    def __repr__(self) -> str:
        name = f"{self.name}: " if self.name else ""
        size = f"{len(self.bus_ids):,} buses, {len(self.node_bus):,} nodes"
        return f"<UnbalancedNetwork {name}{size}, {self.p_load_mw.sum():.4g} MW>"


def _joined(names: Array, joint: str, numbers: Array) -> Array:
    pairs = zip(names.tolist(), numbers.tolist(), strict=True)
    return np.array([f"{name}{joint}{number}" for name, number in pairs], str)
