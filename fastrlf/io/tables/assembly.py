"""Make a network of tables: match the buses, convert the units, and find the source."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError, listing, warn
from fastrlf.io import limits
from fastrlf.io.plausibility import walk_from
from fastrlf.io.tables.cells import as_ids, name_key, text_of
from fastrlf.io.tables.headers import squash
from fastrlf.io.tables.table import Table
from fastrlf.network import Network
from fastrlf.network.costs import COST_FIELDS
from fastrlf.network.fields import BACK_FIELDS, END_SHUNTS, ZIP_FIELDS
from fastrlf.network.units import base_ohm

_SOURCE_TYPES = ("source", "slack", "swing", "ref", "reference", "substation", "3", "sl")
_OTHER_TYPES = ("", "pq", "load", "1", "b", "n", "m", "bus", "node", "junction")


class Settings(NamedTuple):
    base_kv: float | None
    base_mva: float | None
    source: str | int | None
    frequency_hz: float | None


def _costs(table: Table, key: str) -> Floats:
    """A cell that is no number is NaN, as a cost must not stop a load flow."""
    try:
        return table.values(key, 0.0)
    except InputError:
        return np.full(len(table), np.nan)


def _require(good: Array, table: Table, quantity: str, complaint: str) -> None:
    if not good.all():
        raise InputError(f"{table.label(quantity, int(np.argmin(good)))} {complaint}")


class Assembly:
    def __init__(self, tables: Mapping[str, Table], settings: Settings) -> None:
        for name, value in settings._asdict().items():
            if value is not None and name != "source":
                checks.positive(name, value)
        self.tables, self.settings, self.lines = tables, settings, tables["line"]
        self.buses = tables.get("bus")
        self._list_buses()
        self.start, self.end = self._find(self.lines, "from"), self._find(self.lines, "to")
        self.stated_mva = self._stated_mva()
        self.base_mva = self.stated_mva or 1.0  # any base serves while nothing is per unit
        self.kv = self._levels()

    def _list_buses(self) -> None:
        if self.buses is not None:
            self.names = self.buses.names("bus")
        else:
            pairs = zip(self.lines.names("from"), self.lines.names("to"), strict=True)
            first: dict[str, str] = {}
            for name in dict.fromkeys(name for pair in pairs for name in pair):
                if first.setdefault(name_key(name), name) != name and not name[-1].isdigit():
                    warn(f"{name!r} and {first[name_key(name)]!r} are taken for the same bus")
            self.names = list(first.values())
        if not self.names:
            raise InputError("there are no rows below the header")
        if len(self.names) > limits.BUSES:
            raise InputError(f"there are {len(self.names):,} buses; the limit is {limits.BUSES:,}")
        self.ids = as_ids(self.names)
        self._exact = {name: row for row, name in enumerate(self.names)}
        self._loose: dict[str, int] = {}
        for row, key in enumerate(map(name_key, self.names)):
            self._loose[key] = -1 if key in self._loose else row
        self._labels = self._bus_labels()
        counts = Counter(map(name_key, self._labels))
        for row, label in enumerate(self._labels):
            if label and counts[name_key(label)] == 1:
                self._loose.setdefault(name_key(label), row)

    def _bus_labels(self) -> list[str]:
        """The names that stand beside the bus numbers."""
        labels = [""] * len(self.names)
        for table in self.tables.values():
            for key in ("from", "to", "bus"):
                if f"{key}_name" in table:
                    for bus, cell in zip(table.names(key), table.cells(f"{key}_name"), strict=True):
                        if (row := self._position(bus)) >= 0:
                            labels[row] = labels[row] or text_of(cell)
        return labels

    def _position(self, name: str) -> int:
        return self._exact[name] if name in self._exact else self._loose.get(name_key(name), -1)

    def _find(self, table: Table, quantity: str) -> Array:
        names = table.names(quantity)
        found = np.fromiter(map(self._position, names), int, len(names))
        unknown = names[int(found.argmin())] if names else ""
        _require(found >= 0, table, quantity, f"names the unknown bus {unknown!r:.60}; correct it")
        return found

    def _stated_mva(self) -> float | None:
        stated = {self.settings.base_mva} - {None}
        for table in self.tables.values():
            values = table.values("base_mva", np.nan)
            stated |= set(values[~np.isnan(values)].tolist())
        if len(stated) > 1:
            raise InputError(
                f"base_mva has several values ({listing(stated, len(stated))}); give one"
            )
        return checks.positive("base_mva", stated.pop()) if stated else None

    def _levels(self) -> Floats:
        kv = np.zeros(len(self.names)) if self.buses is None else self.buses.values("kv", 0.0)
        of_lines = self.lines.values("kv", 0.0)
        for ends in (self.start, self.end) if "kv" in self.lines else ():
            blank = (kv[ends] == 0) & (of_lines != 0)
            kv[ends[blank]] = of_lines[blank]
            _require(
                (kv[ends] == of_lines) | (of_lines == 0),
                self.lines,
                "kv",
                "differs from its buses'",
            )
        given = self.settings.base_kv
        if given is not None and kv.all() and not np.isclose(kv, given).any():
            raise InputError(f"base_kv is {given}, but the tables say {kv[0]:g} kV; leave it out")
        return np.where(kv == 0, given or 0.0, kv)

    def _per_unit_base(self, table: Table, quantity: str) -> float:
        if self.stated_mva is None:
            raise InputError(
                f"{table.place}the column for {quantity} is per unit; give its base with "
                "base_mva= (--base-mva)"
            )
        return self.stated_mva

    def _power(self, table: Table, quantity: str, empty: float = 0.0) -> Floats:
        per_unit = quantity in table and table.form(quantity) == "pu"
        return table.values(quantity, empty) * (
            self._per_unit_base(table, quantity) if per_unit else 1
        )

    def _demand(self, table: Table) -> Floats:
        """P and Q in two rows, from any two of P, Q, S and a lagging power factor."""
        given = {quantity for quantity in ("p", "q", "s", "pf") if quantity in table}
        p, q = self._power(table, "p"), self._power(table, "q")
        if given and not {"p", "q"} <= given:
            if "pf" not in given or not given & {"p", "s"} or "q" in given:
                raise InputError(
                    f"{table.place}the {table.kind} table has only {' and '.join(sorted(given))}; "
                    "give both P and Q, or a power factor with P or S"
                )
            factor, size = table.values("pf", np.nan), p if "p" in given else table.values("s", 0.0)
            _require((size == 0) | ((factor > 0) & (factor <= 1)), table, "pf", "must be in (0, 1]")
            factor[size == 0] = 1.0
            p = size if "p" in given else size * factor
            q = p * np.tan(np.arccos(factor))
        return np.array([p, q])

    def _loads(self, source_bus: Array, closed: Floats) -> Floats:
        count, parts = len(self.names), {}
        if self.buses is not None:
            parts["bus"] = self._demand(self.buses)
        places = {"line": self.end}
        if "load" in self.tables:
            places["load"] = self._find(self.tables["load"], "bus")
        for kind, at in places.items():
            table = self.tables[kind]
            demand = self._demand(table)
            if kind == "load":
                demand = demand * table.flags("status", True)
            elif demand.any():
                self._check_directions(np.logical_or(*demand), source_bus, closed)
            parts[kind] = np.array([np.bincount(at, row, count) for row in demand], float)
        giving = {kind: part.any(axis=0) for kind, part in parts.items() if part.any()}
        if np.any(np.sum(list(giving.values()), axis=0) > 1):
            raise InputError(
                f"the {' and '.join(giving)} tables load the same bus; keep its load in one"
            )
        return sum(parts.values())  # type: ignore[return-value]

    def _check_directions(self, loaded: Array, source_bus: Array, closed: Floats) -> None:
        """A line's load sits at its `to` bus, so a line that is written backwards misplaces it."""
        lines, ids, used = self.lines, self.ids, closed > 0
        roots = np.flatnonzero(np.isin(ids, source_bus))
        walk = walk_from(roots, self.start[used], self.end[used], len(ids))
        depth = np.array(walk.depth)
        backwards = loaded & (depth[self.end] >= 0) & (depth[self.end] < depth[self.start])
        twice = loaded & (np.bincount(self.end, loaded, len(ids))[self.end] > 1)
        suspects = np.flatnonzero(backwards & twice if twice.any() else backwards)
        advice = "state it on one of them"
        for row in suspects[:1].tolist():
            advice = (
                f"row {lines.number(row)} runs from {ids[self.start[row]]} to {ids[self.end[row]]}"
                f", towards the source; swap its ends if its load is at {ids[self.start[row]]}"
            )
        if twice.any():
            bus = self.end[suspects[0] if len(suspects) else twice.argmax()]
            rows = [lines.number(row) for row in np.flatnonzero(twice & (self.end == bus)).tolist()]
            raise InputError(
                f"{lines.place}bus {ids[bus]} gets its load from two lines, in rows {rows[0]} and "
                f"{rows[1]}; {advice}"
            )
        if len(suspects):
            warn(f"the load of a line is put at its 'to' bus, but {advice}")

    def _branch_pu(self, quantity: str, empty: float | None = 0.0) -> Floats:
        """An impedance or an admittance of the lines, per unit."""
        lines = self.lines
        values = lines.values(quantity, empty)
        if quantity not in lines or not len(lines):
            return values
        form, _, per_km = lines.form(quantity).partition("/")
        if form == "pu":
            self._per_unit_base(lines, quantity)
            return values
        if per_km:
            if "length" not in lines:
                raise InputError(
                    f"{lines.place}{quantity} is per length; add a column such as length_km"
                )
            length = lines.values("length", None)
            _require(length >= 0, lines, "length", "is negative; correct it")
            values = values * length
        kv = self.kv[self.end]
        if not (kv.all() and self.kv[self.start].all()):
            raise InputError(
                "the impedances are in ohms, so the voltage level is needed; give it in kV, line "
                "to line, with base_kv= (--base-kv)"
            )
        complaint = "is in ohms between two voltage levels; give a transformer per unit"
        _require((kv == self.kv[self.start]) | (values == 0), lines, quantity, complaint)
        if form == "farad" and values.any():
            if self.settings.frequency_hz is None:
                raise InputError(
                    "the lines have a capacitance; give frequency_hz= (--frequency-hz)"
                )
            values = values * 2 * math.pi * self.settings.frequency_hz
        ohms = base_ohm(kv, self.base_mva)
        return values / ohms if form == "ohm" else values * ohms

    def _branches(self) -> dict[str, Any]:
        lines = self.lines
        if "b" in lines and "c" in lines:
            raise InputError(f"{lines.place}both b and c give the line charging; keep one")
        tap, rating = lines.values("tap", 1.0), lines.values("rating", 0.0)
        by_current = "rating" in lines and lines.form("rating") == "ka"
        columns = {
            "from_bus": self.ids[self.start],
            "to_bus": self.ids[self.end],
            "r_pu": self._branch_pu("r", None),
            "x_pu": self._branch_pu("x", None),
            "b_pu": self._branch_pu("b") + self._branch_pu("c"),
            "tap": np.where(tap == 0, 1.0, tap),
            "shift_degree": lines.values("shift", 0.0),
            "in_service": lines.flags("status", True),
            "max_loading_percent": lines.values("max_loading", 100.0),
            "rate_mva": 0.0 if by_current else rating,
            **{key: self._branch_pu(key) for key in END_SHUNTS + BACK_FIELDS},
        }
        for end in ("from", "to"):
            own = lines.values(f"rate_{end}", 0.0)
            columns[f"rate_{end}_ka"] = np.where(by_current & (own == 0), rating, own)
        if by_current and rating.any() and not self.kv.all():
            raise InputError(
                "the ratings are currents; give the voltage level with base_kv= (--base-kv)"
            )
        if "id" in lines and len(lines):
            columns["branch_ids"] = as_ids([text_of(cell) for cell in lines.cells("id")])
        return columns

    def _types(self) -> Array:
        buses = self.buses
        if buses is None or "type" not in buses:
            return np.full(len(self.names), "")
        types = np.array([squash(text_of(cell)) for cell in buses.cells("type")])
        complaint = "must be source, pq or junction; a table of generators makes PV buses"
        if np.isin(types, ("0", "1", "3")).all():
            return self._from_codes(buses, types)
        _require(np.isin(types, _SOURCE_TYPES + _OTHER_TYPES), buses, "type", complaint)
        return types

    def _from_codes(self, buses: Table, codes: Array) -> Array:
        """In MATPOWER 3 is the slack and 1 a load. Many textbooks have 1 for the slack."""
        slack, loaded = codes == "3", self._demand(buses).any(axis=0)
        fed = np.isin(np.arange(len(codes)), self.end)
        is_swapped = (
            slack.any() and (loaded | fed)[slack].all() and not (loaded | fed)[~slack].all()
        )
        if (
            (codes == "0").any()
            or 2 * slack.sum() > len(codes)
            or (is_swapped and (codes == "1").sum() == 1)
        ):
            if self.settings.source is not None or "source" in self.tables:
                return np.full(len(codes), "")
            raise InputError(
                f"{buses.place}the codes in the type column are not MATPOWER's (3 for the slack, "
                "1 for a load); write source and pq there, or name the slack with source= "
                "(--source)"
            )
        return codes

    def _sources(self, types: Array, closed: Floats) -> dict[str, Any]:
        buses, table, settings = self.buses, self.tables.get("source"), self.settings
        marked, vm, va = np.isin(types, _SOURCE_TYPES), np.ones(len(types)), np.zeros(len(types))
        if buses is not None:
            marked |= buses.flags("source", False) > 0
            vm, va = buses.values("vm", 1.0), buses.values("va", 0.0)
        at, fixed = np.flatnonzero(marked), np.zeros(len(marked))
        if table is not None:
            listed = self._find(table, "bus")
            fixed[listed] = table.flags("fixed", False)
            at = np.concatenate([listed, np.setdiff1d(at, listed)])
            for values, quantity, empty in ((vm, "vm", 1.0), (va, "va", 0.0)):
                if quantity in table:
                    values[listed] = table.values(quantity, empty)
        if settings.source is not None:
            at = np.array([self._position(str(settings.source))])
            if at[0] < 0:
                raise InputError(f"the source {settings.source!r} is none of the buses; correct it")
        if not len(at):
            at = np.setdiff1d(self.start[closed > 0], self.end[closed > 0])
            if len(at) != 1:
                which = f"no line enters the buses {listing(self.ids[at], len(at))}"
                raise InputError(
                    f"no source is marked, and {which if len(at) else 'a line enters every bus'}; "
                    "name it with source= (--source)"
                )
            warn(f"no source is marked; taking bus {self.ids[at[0]]}, which no line enters")
        return {
            "source_bus": self.ids[at],
            "source_vm_pu": vm[at],
            "source_va_degree": va[at],
            "source_vm_fixed": fixed[at],
        }

    def _generators(self) -> dict[str, Any]:
        table = self.tables.get("generator")
        if table is None:
            return {}
        if "p" not in table:
            raise InputError(f"{table.place}the generators have no column for P; add one")
        return {
            "gen_bus": self.ids[self._find(table, "bus")],
            "gen_p_mw": self._power(table, "p"),
            "gen_q_mvar": self._power(table, "q"),
            "gen_vm_pu": table.values("vm", np.nan),
            "gen_q_min_mvar": self._power(table, "q_min", -np.inf),
            "gen_q_max_mvar": self._power(table, "q_max", np.inf),
            "gen_in_service": table.flags("status", True),
            "gen_p_min_mw": self._power(table, "p_min", -np.inf),
            "gen_p_max_mw": self._power(table, "p_max", np.inf),
            "gen_rating_mva": table.values("rating", 0.0),
            **{key: _costs(table, key) for key in COST_FIELDS},
            "gen_cost_points": list(map(text_of, table.cells("gen_cost_points")))
            if "gen_cost_points" in table
            else "",
        }

    def network(self, name: str) -> Network:
        branches, types, buses = self._branches(), self._types(), self.buses
        sources = self._sources(types, branches["in_service"])
        loads = self._loads(sources["source_bus"], branches["in_service"])
        drawn = dict(zip(("p_load_mw", "q_load_mvar"), loads, strict=True))
        others = {"bus_ids": self.ids, "base_kv": self.kv, "bus_name": np.array(self._labels, str)}
        if buses is not None:
            drawn["g_shunt_mw"] = self._power(buses, "g_shunt")
            drawn["b_shunt_mvar"] = self._power(buses, "b_shunt")
            others |= {key: buses.values(key, 0.0) for key in ZIP_FIELDS}
            others["vm_min_pu"] = buses.values("vm_min", 0.0)
            others["vm_max_pu"] = buses.values("vm_max", np.inf)
        junction = (types == "junction") & ~np.any(list(drawn.values()), axis=0)
        arguments: dict[str, Any] = {key: each[~junction] for key, each in (drawn | others).items()}
        arguments |= {"junction_ids": self.ids[junction], "junction_base_kv": self.kv[junction]}
        arguments |= branches | self._generators() | sources
        return Network(name=name, base_mva=self.base_mva, **arguments)
