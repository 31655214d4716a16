"""A balanced network, as its user sees it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from fastrlf import checks
from fastrlf.checks import Lookup
from fastrlf.compiled.types import Array, Floats, Integers
from fastrlf.errors import InputError, warn
from fastrlf.labels import is_counting, row_labels
from fastrlf.network.alignment import aligned_columns
from fastrlf.network.balanced_elements import changed_bus_sums, columns_with
from fastrlf.network.base import BaseNetwork
from fastrlf.network.builder import without_rows
from fastrlf.network.columns import default_values, is_default, private_copy
from fastrlf.network.controls import Control, Id
from fastrlf.network.elements import Element
from fastrlf.network.ppc import Case
from fastrlf.network.schema import (
    BALANCED,
    BUS_SUMS,
    SERIES_IMPEDANCES,
    SHUNT_ADMITTANCES,
)

_BASE_MVA_RANGE = 1e-12, 1e12  # beyond this, per-unit values could overflow
_STRUCTURE = [name for name, column in BALANCED.columns.items() if column.default is None]
# The arguments that are no column.
_SETTINGS = ("name", "base_mva", "controls", "unmodelled_limits")
_NAME_COLUMNS = {"bus": "bus_name", "generator": "gen_name"}
_ADDED = "added element"
_SHUNT_SUMS = [BUS_SUMS.index("g_shunt_mw"), BUS_SUMS.index("b_shunt_mvar")]
# A program that restates a whole table may be older than these columns, and must keep working.
_LATEST_COLUMNS = ("angle_min_degree", "angle_max_degree", "gen_capability_points", "gen_name")


class Places(NamedTuple):
    """The position of each bus that an element names. The junctions follow the buses."""

    lookup: Lookup
    start: Integers  # of each branch
    end: Integers
    source: Integers
    gen: Integers


class Network(BaseNetwork):
    """An immutable balanced network. Each argument becomes a read-only attribute.

    An array has one value for each bus, branch, source or generator, and a single number stands
    for all of them. Branches follow MATPOWER: the tap and the phase shift are at the from end,
    and impedances are per unit on `base_mva`. docs/networks.md describes every argument.
    """

    __module__ = "fastrlf.network"  # the name in pickles
    _schema = BALANCED
    _is_balanced = True
    _voltage_table = "bus"
    _load_table = "bus"

    base_mva: float
    unmodelled_limits: tuple[str, ...]
    bus_name: Array
    g_shunt_mw: Floats
    b_shunt_mvar: Floats
    const_i_p: Floats
    const_i_q: Floats
    const_z_p: Floats
    const_z_q: Floats
    junction_ids: Array
    junction_base_kv: Floats
    from_bus: Array
    to_bus: Array
    r_pu: Floats
    x_pu: Floats
    r_back_pu: Floats
    x_back_pu: Floats
    b_pu: Floats
    shift_degree: Floats
    g_from_pu: Floats
    b_from_pu: Floats
    g_to_pu: Floats
    b_to_pu: Floats
    rate_mva: Floats
    rate_from_ka: Floats
    rate_to_ka: Floats
    angle_min_degree: Floats
    angle_max_degree: Floats
    source_bus: Array
    source_vm_fixed: Array
    gen_bus: Array
    gen_name: Array
    gen_in_service: Array
    gen_p_min_mw: Floats
    gen_p_max_mw: Floats
    gen_rating_mva: Floats
    gen_cost_fixed: Floats
    gen_cost_per_mw: Floats
    gen_cost_per_mw2: Floats
    gen_cost_per_mvar: Floats
    gen_cost_per_mvar2: Floats
    gen_cost_points: Array
    gen_capability_points: Array
    added_ids: Array
    added_bus: Array
    added_values: Floats
    _places: Places

    def __init__(
        self,
        *,
        bus_ids: ArrayLike,
        from_bus: ArrayLike,
        to_bus: ArrayLike,
        r_pu: ArrayLike,
        x_pu: ArrayLike,
        source_bus: ArrayLike,
        base_mva: float,
        gen_bus: ArrayLike = (),
        junction_ids: ArrayLike = (),
        branch_ids: ArrayLike | None = None,
        name: str = "",
        bus_name: ArrayLike = "",
        gen_cost_points: ArrayLike = "",
        unmodelled_limits: Iterable[str] = (),
        controls: Iterable[Control] = (),
        **columns: ArrayLike,
    ) -> None:
        self._start(name, controls)
        vars(self)["base_mva"] = _checked_base(base_mva)
        vars(self)["unmodelled_limits"] = _sentences(unmodelled_limits)
        _require_known(columns)
        stated: dict[str, object] = {
            "bus_ids": bus_ids,
            "junction_ids": junction_ids,
            "from_bus": from_bus,
            "to_bus": to_bus,
            "r_pu": r_pu,
            "x_pu": x_pu,
            "source_bus": source_bus,
            "gen_bus": gen_bus,
            **columns,
        }
        if branch_ids is not None:
            stated["branch_ids"] = branch_ids
        for key, text in (("bus_name", bus_name), ("gen_cost_points", gen_cost_points)):
            if not isinstance(text, str) or text:
                stated[key] = text
        stated = aligned_columns(stated)

        structure = {key: stated.pop(key) for key in _STRUCTURE if key in stated}
        self._set_structure(structure)
        row_counts = tuple(self._row_count(table) for table in BALANCED.leading)
        vars(self).update(_default_columns(row_counts))
        self._set_columns(stated)

    @classmethod
    def from_ppc(cls, ppc: Case) -> Network:
        """The network of a MATPOWER or PYPOWER case: baseMVA, bus, gen and branch."""
        from fastrlf.network.ppc.conversion import network_from_ppc  # which imports this module

        return network_from_ppc(ppc, kind=cls)

    def replace(self, **changes: object) -> Self:
        """A network with other values for some arguments, such as `in_service` or `tap`.

        A mapping or a pandas Series changes single rows: `in_service={32: True}`. Its keys are
        the ids of buses and branches, the positions of sources and generators, or the names of
        buses and generators. Columns that stay the same are shared and not checked again.
        """
        _require_known(key for key in changes if key not in _SETTINGS)
        restated = self._restated_tables(changes)
        for key, change in changes.items():
            if key in _SETTINGS:
                continue
            if BALANCED.columns[key].table not in restated or isinstance(change, Mapping):
                changes[key] = self._patched(key, change)
        if changes.keys().isdisjoint([*_STRUCTURE, "base_mva", "unmodelled_limits"]):
            other = self._with_values(changes)
        else:
            other = self._from_arguments(self._arguments_to_keep(changes) | changes)
        if len(self.added_ids) and "added_ids" not in changes:
            other._forget_overwritten_additions(self)
        return other

    def _set_structure(self, structure: Mapping[str, object]) -> None:
        """Keep the columns of ids, and find the position of every bus that they name."""
        attributes = vars(self)
        attributes.update(_NO_ADDITIONS)
        for key, values in structure.items():
            attributes[key] = checks.frozen(private_copy(key, BALANCED.columns[key], values))
        if "branch_ids" not in structure:
            attributes["branch_ids"] = checks.frozen(np.arange(len(self.from_bus)))

        if not len(self.bus_ids):
            raise InputError("the network has no buses")
        if not len(self.source_bus):
            raise InputError("the network has no source; name its slack bus as source_bus")
        for key in ("to_bus", "branch_ids", "added_bus"):
            table = BALANCED.columns[key].table
            if len(getattr(self, key)) != self._row_count(table):
                raise InputError(
                    f"{key} and {BALANCED.leading[table]} differ in length; give both for each "
                    f"{table}"
                )
        attributes["_places"] = self._find_places()
        sources = self._places.source
        if len(sources) > 1 and np.bincount(sources).max() > 1:
            bus = self._places.lookup.ids[np.bincount(sources).argmax()]
            raise InputError(f"bus {bus} is listed twice as a source; list it once")

    def _find_places(self) -> Places:
        ids = self.bus_ids
        if len(self.junction_ids):
            ids = np.concatenate([ids, self.junction_ids])
        lookup = Lookup(ids)
        references = {
            key: getattr(self, key) for key in ("from_bus", "to_bus", "source_bus", "gen_bus")
        }
        # One search for all of them, as on a small network each costs more than its values.
        rows = lookup.find(np.concatenate([buses for buses in references.values() if len(buses)]))
        has_unknown = rows.min() < 0
        places = []
        for key, buses in references.items():
            places.append(rows[: len(buses)])
            rows = rows[len(buses) :]
            if has_unknown and (places[-1] < 0).any():
                row = int(places[-1].argmin())
                raise InputError(
                    f"{self._label(BALANCED.columns[key].table, row)} names the unknown bus "
                    f"{buses[row]}; add that bus or correct the id"
                )
        return Places(lookup, *places)

    def _set_columns(self, columns: Mapping[str, object]) -> None:
        super()._set_columns(columns)
        if "gen_name" in columns or "bus_name" in columns:
            vars(self)["_lookups"] = {}
        is_looped = (self._places.start == self._places.end) & self.in_service
        if checks.has_any(is_looped):
            branch = self._label("branch", int(is_looped.argmax()))
            raise InputError(f"{branch} joins a bus to itself; correct one of its ends")

    def _ids(self, table: str) -> Array:
        if table == "generator":
            return np.arange(len(self.gen_bus))
        return self.branch_ids if table == "branch" else getattr(self, BALANCED.leading[table])

    def _label(self, table: str, row: int) -> str:
        if table == "branch":
            is_named = self.branch_ids.dtype.kind == "U"
            which = self.branch_ids[row] if is_named else f"row {row + 1}"
            return f"branch {self.from_bus[row]}-{self.to_bus[row]} ({which})"
        if table == "bus" and row >= len(self.bus_ids):
            return self._label("junction", row - len(self.bus_ids))
        leading = getattr(self, BALANCED.leading[table])[row]
        if table not in ("source", "generator"):
            return f"{table} {leading}"
        names = vars(self).get("gen_name")  # a network that is being built may not have it yet
        if table == "generator" and names is not None and names[row]:
            return f"the generator {names[row]} at bus {leading}"
        return f"the {table} at bus {leading}"

    def _find_rows(self, table: str, labels: Array) -> Integers:
        """Text is a bus's id before its name, but a generator's name before its position."""
        rows = super()._find_rows(table, labels)
        if table not in _NAME_COLUMNS or labels.dtype.kind != "U":
            return rows
        if table == "bus" and (rows >= 0).all():
            return rows
        column = _NAME_COLUMNS[table]
        named = self._lookup(column, getattr(self, column)).find(labels)
        goes_by_name = rows < 0 if table == "bus" else named != Lookup.UNKNOWN
        return np.where(goes_by_name & (labels != ""), named, rows)

    def _changed_rows(self, name: str, change: object, labels: list[object]) -> Integers:
        """The rows that the labels of a change name.

        Sources and junctions go by position in a mapping. In a Series they go by id if all its
        labels are ids, and else by position.
        """
        table = BALANCED.columns[name].table
        if table not in ("source", "junction"):
            return super()._changed_rows(name, change, labels)
        wanted = checks.identifiers(f"the labels of {name}", labels)
        positions = Lookup(np.arange(self._row_count(table))).find(wanted)
        are_ids = (self._find_rows(table, wanted) >= 0).all()
        if (positions >= 0).all() and (isinstance(change, Mapping) or not are_ids):
            return positions
        return super()._changed_rows(name, change, labels)

    def _lacks_labels(self, table: str, values: object) -> bool:
        """Whether a Series is to be read by position, as a plain array is.

        That is so if its labels are not all ids, and are just pandas's numbering or the generators'
        buses in order. Columns of buses always go by id.
        """
        labels = row_labels(values)
        if labels is None or table == "bus":
            return False
        is_counted = is_counting(labels, self._row_count(table))
        if not (is_counted or (table == "generator" and np.array_equal(labels, self.gen_bus))):
            return False
        return bool((self._find_rows(table, checks.identifiers("labels", labels)) < 0).any())

    def _restated_tables(self, changes: Mapping[str, object]) -> set[str]:
        """The tables that `changes` replaces whole, as their leading column has other rows.

        The labels of a Series for such a table cannot refer to the present rows.
        """
        restated = set()
        for table, leading in BALANCED.leading.items():
            change = changes.get(leading)
            if change is None or isinstance(change, Mapping):
                continue
            labels = row_labels(change)
            if labels is None:
                is_new = len(checks.identifiers(leading, change)) != self._row_count(table)
            else:
                rows = self._find_rows(table, checks.identifiers(leading, labels))
                is_new = len(rows) != self._row_count(table) or bool((rows < 0).any())
            if is_new:
                restated.add(table)
        return restated

    def _arguments_to_keep(self, changes: Mapping[str, object]) -> dict[str, object]:
        """The present arguments, less the columns that would not fit a table of a new length."""
        resized = {
            table
            for table, leading in BALANCED.leading.items()
            if leading in changes
            and np.size(np.asarray(changes[leading])) != self._row_count(table)
        }
        arguments = self.__getstate__()
        for key, column in BALANCED.columns.items():
            if column.table not in resized or key in changes or key in ("r_pu", "x_pu"):
                continue
            if is_default(column, getattr(self, key)):
                del arguments[key]
            elif key in _LATEST_COLUMNS:
                warn(f"{key} is dropped, as its table has another length; restate it to keep it")
                del arguments[key]
        if "branch" in resized and is_counting(self.branch_ids, len(self.branch_ids)):
            arguments.pop("branch_ids")
        return arguments

    @classmethod
    def _from_arguments(cls, arguments: Mapping[str, object]) -> Self:
        net = object.__new__(cls)
        net.__setstate__(arguments)
        return net

    def _with_columns(self, columns: Mapping[str, Array]) -> Self:
        return self._from_arguments(self.__getstate__() | dict(columns))

    def _with_elements(self, elements: list[Element]) -> Self:
        return self._with_columns(columns_with(self, elements))

    def _without(self, ids: Mapping[str, list[Id]]) -> tuple[Self, dict[str, Integers]]:
        """The network without these elements, and the rows that each table has lost.

        A load's id is the name under which it was added, or else a bus, which then loses all its
        load. A branch's id may also be the name of an added capacitor or reactor.
        """
        is_shunt = self.added_values[:, _SHUNT_SUMS].any(axis=1)
        added_loads = set(self.added_ids[~is_shunt].tolist())
        added_shunts = set(self.added_ids[is_shunt].tolist())
        added = [label for label in ids["load"] if str(label) in added_loads]
        added += [label for label in ids["branch"] if str(label) in added_shunts]
        buses = [label for label in ids["load"] if str(label) not in added_loads]
        branches = [label for label in ids["branch"] if str(label) not in added_shunts]
        removed = {
            "generator": self._rows_of("generators", "generator", ids["generator"]),
            "branch": self._rows_of("branches", "branch", branches),
            _ADDED: self._rows_of("loads", _ADDED, added),
        }
        columns = self._columns()
        if added:
            bus_rows = self._find_rows("bus", self.added_bus[removed[_ADDED]])
            columns |= changed_bus_sums(columns, bus_rows, -self.added_values[removed[_ADDED]])
        smaller = self._with_columns(without_rows(BALANCED, columns, removed))
        return smaller._without_loads_at(buses), removed

    def _without_loads_at(self, buses: list[Id]) -> Self:
        if not buses:
            return self
        rows = self._find_rows("bus", checks.identifiers("loads", buses))
        if (rows < 0).any():
            raise InputError(
                f"loads names the unknown load {buses[int(np.argmax(rows < 0))]}; give the id of a "
                "bus, or the name of a load that was added and whose bus kept its load since"
            )
        nothing = dict.fromkeys(buses, 0.0)
        return self.replace(p_load_mw=nothing, q_load_mvar=nothing)

    def _forget_overwritten_additions(self, before: Network) -> None:
        """Drop the names of added loads and shunts whose part in a bus's sums is now unknown."""
        old_rows = before._find_rows("bus", self.added_bus)
        new_rows = self._find_rows("bus", self.added_bus)
        is_kept = new_rows >= 0
        for position, key in enumerate(BUS_SUMS):
            is_same = getattr(before, key)[old_rows] == getattr(self, key)[new_rows]
            is_kept &= is_same | (self.added_values[:, position] == 0)
        if not is_kept.all():
            for key in BALANCED.columns_of(_ADDED):
                vars(self)[key] = checks.frozen(getattr(self, key)[is_kept])
            vars(self)["_lookups"] = {}

    def _rebased(self, factor: float) -> Self:
        """The same network on `factor` times its MVA base."""
        other = self._with_values({})
        vars(other)["base_mva"] = self.base_mva * factor
        vars(other).update({key: getattr(self, key) * factor for key in SERIES_IMPEDANCES})
        vars(other).update({key: getattr(self, key) / factor for key in SHUNT_ADMITTANCES})
        return other

    def __getstate__(self) -> dict[str, object]:
        return {key: getattr(self, key) for key in (*_SETTINGS, *BALANCED.columns)}

    def __setstate__(self, arguments: Mapping[str, object]) -> None:
        Network.__init__(self, **arguments)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        name = f"{self.name}: " if self.name else ""
        size = f"{len(self.bus_ids):,} buses, {len(self.from_bus):,} branches"
        return f"<Network {name}{size}, {self.p_load_mw.sum():.4g} MW>"


_NO_ADDITIONS = {
    "added_ids": checks.frozen(np.zeros(0, str)),
    "added_bus": checks.frozen(np.zeros(0, np.int64)),
}


def _checked_base(base_mva: object) -> float:
    low, high = _BASE_MVA_RANGE
    checked = checks.positive("base_mva", base_mva)
    if not low <= checked <= high:
        raise InputError(f"base_mva is {base_mva}; it must lie between 1e-12 and 1e12")
    return checked


def _sentences(texts: Iterable[str]) -> tuple[str, ...]:
    return (texts,) if isinstance(texts, str) else tuple(str(text) for text in texts)


def _require_known(keys: Iterable[str]) -> None:
    for key in keys:
        if key not in BALANCED.columns:
            known = ", ".join(name for name in BALANCED.columns if name not in _STRUCTURE)
            raise InputError(f"a network has no column {key!r}; it has {known}")


@lru_cache(64)
def _default_columns(row_counts: tuple[int, ...]) -> dict[str, Array]:
    """Every column that has a default, for tables of these lengths."""
    counts = dict(zip(BALANCED.leading, row_counts, strict=True))
    return {
        key: default_values(column, counts[column.table])
        for key, column in BALANCED.columns.items()
        if column.default is not None
    }
