"""A network as its user sees it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastrlf import checks
from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError
from fastrlf.network.controls import Control, checked_controls
from fastrlf.network.costs import COST_FIELDS
from fastrlf.network.fields import BACK_FIELDS, END_SHUNTS, FIELDS, FLAG, IDS, Rule
from fastrlf.network.frozen import Frozen, patched
from fastrlf.network.ppc import arguments_from_ppc


class Places(NamedTuple):
    """Positions among the buses, which the junctions follow."""

    lookup: checks.Lookup
    start: Array
    end: Array
    source: Array
    gen: Array


class Network(Frozen):
    """An immutable balanced network. Each argument becomes a read-only attribute.

    An array has one value for each bus, branch, source or generator, and a single number stands
    for all of them. Branches follow MATPOWER: the tap and the phase shift are at the from end,
    and impedances are per unit on `base_mva`. docs/networks.md describes every argument.
    """

    __module__ = "fastrlf.network"  # the name in pickles

    name: str
    base_mva: float
    bus_ids: Array
    bus_name: Array
    p_load_mw: Floats
    q_load_mvar: Floats
    g_shunt_mw: Floats
    b_shunt_mvar: Floats
    base_kv: Floats
    vm_min_pu: Floats
    vm_max_pu: Floats
    const_i_p: Floats
    const_i_q: Floats
    const_z_p: Floats
    const_z_q: Floats
    junction_ids: Array
    junction_base_kv: Floats
    branch_ids: Array
    from_bus: Array
    to_bus: Array
    r_pu: Floats
    x_pu: Floats
    r_back_pu: Floats
    x_back_pu: Floats
    b_pu: Floats
    tap: Floats
    shift_degree: Floats
    in_service: Array
    g_from_pu: Floats
    b_from_pu: Floats
    g_to_pu: Floats
    b_to_pu: Floats
    rate_mva: Floats
    rate_from_ka: Floats
    rate_to_ka: Floats
    max_loading_percent: Floats
    angle_min_degree: Floats
    angle_max_degree: Floats
    source_bus: Array
    source_vm_pu: Floats
    source_va_degree: Floats
    source_vm_fixed: Array
    gen_bus: Array
    gen_p_mw: Floats
    gen_q_mvar: Floats
    gen_vm_pu: Floats
    gen_q_min_mvar: Floats
    gen_q_max_mvar: Floats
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
    unmodelled_limits: tuple[str, ...]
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
        gen_capability_points: ArrayLike = "",
        unmodelled_limits: Iterable[str] = (),
        controls: Iterable[Control] = (),
        **columns: ArrayLike,
    ) -> None:
        own = self.__dict__
        own["_store"], own["controls"] = {}, checked_controls(controls) if controls else ()
        own["name"], own["base_mva"] = str(name), checks.positive("base_mva", base_mva)
        if not 1e-12 <= self.base_mva <= 1e12:
            raise InputError(f"base_mva is {base_mva}; it must lie between 1e-12 and 1e12")
        ids = {"bus_ids": bus_ids, "from_bus": from_bus, "to_bus": to_bus, "gen_bus": gen_bus}
        ids |= {"source_bus": source_bus, "junction_ids": junction_ids}
        for key, values in ids.items():
            own[key] = checks.frozen(checks.identifiers(key, values))
        numbers = np.arange(len(self.from_bus)) if branch_ids is None else branch_ids
        own["branch_ids"] = checks.frozen(checks.identifiers("branch_ids", numbers))
        own["bus_name"] = checks.names("bus_name", bus_name, len(self.bus_ids))
        own["gen_cost_points"] = checks.names("gen_cost_points", gen_cost_points, len(self.gen_bus))
        own["gen_capability_points"] = checks.names(
            "gen_capability_points", gen_capability_points, len(self.gen_bus)
        )
        own["unmodelled_limits"] = tuple(np.array(unmodelled_limits, str, ndmin=1).tolist())
        self._locate()
        own |= _defaults(tuple(self._count(table) for table in _FIRST_COLUMN))
        self._fill({"r_pu": r_pu, "x_pu": x_pu, **columns})

    @classmethod
    def from_ppc(cls, ppc: Mapping[str, Any]) -> Network:
        """The network of a MATPOWER or PYPOWER case: baseMVA, bus, gen and branch."""
        return cls(**arguments_from_ppc(ppc))

    def replace(self, **changes: Any) -> Network:
        """A network with other values for some arguments, such as `in_service` or `tap`.

        A mapping changes single rows: `in_service={32: True}`. Its keys are bus ids for
        the columns of buses, branch ids for those of branches, and positions for the rest.
        Columns that stay the same are shared and not checked again.
        """
        changes = {key: self._patched(key, value) for key, value in changes.items()}
        if not changes.keys() <= {*FIELDS, "controls"}:
            arguments = self._arguments()
            for key in _LATER:  # left out while unused, they fit a table of any length
                default = FIELDS[key].default if key in FIELDS else ""
                if not checks.has_any(arguments[key] != default):
                    del arguments[key]
            return Network(**arguments | changes)
        other = self._shallow_copy()
        vars(other)["controls"] = checked_controls(changes.pop("controls", self.controls))
        other._fill(changes)
        return other

    def _patched(self, key: str, rows: Any) -> Any:
        if key not in FIELDS:
            return rows
        table = FIELDS[key].table
        if table == "bus" and hasattr(rows, "to_dict"):
            rows = rows.to_dict()  # a pandas Series goes by its labels, never by its order
        if not isinstance(rows, Mapping):
            return rows
        values = getattr(self, key)
        ids = {"bus": self.bus_ids, "branch": self.branch_ids}.get(table, np.arange(len(values)))
        return patched(key, table, values, ids, rows)

    def _arguments(self) -> dict[str, Any]:
        single: tuple[str, ...] = ("name", "base_mva", "bus_name", "gen_cost_points", "controls")
        single += ("gen_capability_points", "unmodelled_limits")
        return {key: getattr(self, key) for key in (*single, *IDS, *FIELDS)}

    def _count(self, table: str) -> int:
        return len(getattr(self, _FIRST_COLUMN[table]))

    def _label(self, table: str, row: int) -> str:
        """An element's name in messages."""
        if table == "branch":
            ends = f"{self.from_bus[row]}-{self.to_bus[row]}"
            named = self.branch_ids.dtype.kind == "U"
            return f"branch {ends} ({self.branch_ids[row] if named else f'row {row + 1}'})"
        bus = getattr(self, _FIRST_COLUMN[table])[row]
        return f"{table} {bus}" if table in ("bus", "junction") else f"the {table} at bus {bus}"

    def _locate(self) -> None:
        """Check the ids, and find the position of every bus that is referred to."""
        if not len(self.bus_ids):
            raise InputError("the network has no buses")
        if not len(self.source_bus):
            raise InputError("the network has no source; name its slack bus as source_bus")
        for key in ("to_bus", "branch_ids"):
            if len(getattr(self, key)) != len(self.from_bus):
                raise InputError(f"{key} and from_bus differ in length; give both for each branch")
        ids = self.bus_ids
        if len(self.junction_ids):
            ids = np.concatenate([ids, self.junction_ids])
        lookup = checks.Lookup(ids)
        columns = {
            key: getattr(self, key) for key in ("from_bus", "to_bus", "source_bus", "gen_bus")
        }
        wanted = np.concatenate([column for column in columns.values() if len(column)])
        found, start, parts = lookup.find(wanted), 0, []
        has_unknown = found.min() < 0
        for key, column in columns.items():
            parts.append(own := found[start : start + len(column)])
            start += len(column)
            if has_unknown and (own < 0).any():
                raise InputError(
                    f"{self._label(IDS[key], int(own.argmin()))} names the unknown bus "
                    f"{column[own.argmin()]}; add that bus or correct the id"
                )
        places = self.__dict__["_places"] = Places(lookup, *parts)
        if len(places.source) > 1 and np.bincount(places.source).max() > 1:
            bus = ids[np.bincount(places.source).argmax()]
            raise InputError(f"bus {bus} is listed twice as a source; list it once")

    def _fill(self, columns: Mapping[str, Any]) -> None:
        counts = {table: self._count(table) for table in _FIRST_COLUMN}
        by_rule: dict[Rule, dict[str, Floats]] = {}
        for key, given in columns.items():
            if key not in FIELDS:
                raise InputError(f"a network has no column {key!r}; it has {', '.join(FIELDS)}")
            table, _, rule = FIELDS[key]
            values = checks.column(key, given, counts[table], table)
            by_rule.setdefault(rule, {})[key] = values
            self.__dict__[key] = checks.frozen(values != 0 if rule is FLAG else values)
        # One test for each rule, as tests cost more than values.
        for rule, group in by_rule.items():
            good = rule.holds(np.concatenate(list(group.values())))
            for key, values in group.items() if np.count_nonzero(good) < len(good) else ():
                label = partial(self._label, FIELDS[key].table)
                checks.require(rule.holds(values), key, values, label, rule.wording)
        looped = (self._places.start == self._places.end) & self.in_service
        if checks.has_any(looped):
            branch = self._label("branch", int(looped.argmax()))
            raise InputError(f"{branch} joins a bus to itself; correct one of its ends")

    def _rebased(self, factor: float) -> Network:
        other = self._shallow_copy()
        own = other.__dict__
        own |= {
            key: own[key] * factor for key in ("base_mva", "r_pu", "x_pu", "r_back_pu", "x_back_pu")
        }
        own |= {key: own[key] / factor for key in ("b_pu", *END_SHUNTS)}
        return other

    def __getstate__(self) -> dict[str, Any]:
        return self._arguments()

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        Network.__init__(self, **arguments)

    def __repr__(self) -> str:
        name = f"{self.name}: " if self.name else ""
        size = f"{len(self.bus_ids):,} buses, {len(self.from_bus):,} branches"
        return f"<Network {name}{size}, {self.p_load_mw.sum():.4g} MW>"


# Programs that replace a whole table were written before these columns were.
_LATER: tuple[str, ...] = ("bus_name", "source_vm_fixed", "max_loading_percent", *BACK_FIELDS)
_LATER += ("gen_p_min_mw", "gen_p_max_mw", "gen_rating_mva", "gen_cost_points", *COST_FIELDS)
_LATER += ("angle_min_degree", "angle_max_degree", "gen_capability_points")
_FIRST_COLUMN = {table: key for key, table in IDS.items()} | {"branch": "from_bus"}


@lru_cache(64)
def _defaults(counts: tuple[int, ...]) -> dict[str, Array]:
    """Read-only columns of default values, which take no memory, for tables of these lengths."""
    lengths, columns = dict(zip(_FIRST_COLUMN, counts, strict=True)), {}
    for key, (table, default, rule) in FIELDS.items():
        value = np.array(default, bool if rule is FLAG else float)
        columns[key] = np.ndarray(lengths[table], value.dtype, value.tobytes(), strides=(0,))
    return columns
