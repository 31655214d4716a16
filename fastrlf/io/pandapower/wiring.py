"""The nodes and branches of a net. Its buses are the first nodes, and junctions follow."""

from typing import Any

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError
from fastrlf.io.pandapower.tables import Table, Tables
from fastrlf.io.pandapower.transformers import SIDES, Pairs, three_winding, two_winding

_USUAL: dict[str, Any] = {"z": 0j, "back": 0j, "y_from": 0j, "y_to": 0j, "b": 0.0, "tap": 1.0}
_USUAL |= {"shift": 0.0, "rate_from": 0.0, "rate_to": 0.0, "start": 0, "end": 0, "on": True}
_COPPER = 4e-3  # per kelvin, where a line states no alpha


class Wiring:
    """Branches are per unit on the net's base, and `rows` tells which stand for each table."""

    def __init__(self, tables: Tables) -> None:
        self.tables, self.base = tables, checks.positive("sn_mva", tables.net.get("sn_mva"))
        bus = self.bus = tables["bus"]
        if not bus.size:
            raise InputError("the net has no buses")
        self.bus_on = bus.flag("in_service")
        self.kv = bus.need("vn_kv", self.bus_on, positive=True)
        self.leader = np.arange(bus.size)  # of the buses that closed switches join
        self.rows: dict[str, slice] = {}
        self.inner: dict[str, Array] = {}  # the junction within each element of a table
        self.pairs: dict[str, Pairs] = {}
        self._parts: list[dict[str, Any]] = []
        self._at: dict[tuple[str, str], Array] = {}
        self.count, self.angles = 0, self._has_angles()
        for name in ("line", "trafo", "trafo3w", "impedance", "xward", "switch"):
            if tables[name].size:
                getattr(self, f"_{name}")(tables[name])
        own = self.branches = {key: np.full(self.count, usual) for key, usual in _USUAL.items()}
        for rows, part in zip(self.rows.values(), self._parts, strict=True):
            for key, values in part.items():
                own[key][rows] = values
        self._open_ends()
        self.leader = np.append(self.leader, np.arange(bus.size, len(self.kv)))

    def at(self, name: str, key: str = "bus") -> Array:
        """The node of each element."""
        if (name, key) not in self._at:
            self._at[name, key] = self.tables[name].rows_in(self.bus, key)
        return self._at[name, key]

    def is_on(self, name: str) -> Array:
        return self.tables[name].flag("in_service") & self.bus_on[self.at(name)]

    def _has_angles(self) -> bool:
        if (given := self.tables.settings.calculate_voltage_angles) != "auto":
            return bool(given)
        through = np.intersect1d(self.at("line", "from_bus"), self.at("line", "to_bus"))
        return bool((self.kv[through] > 70).any())

    def _add(self, name: str, **columns: Any) -> None:
        self.rows[name] = slice(self.count, self.count + len(columns["start"]))
        self.count = self.rows[name].stop
        self._parts.append(columns)

    def _junctions(self, kv: Floats) -> Array:
        self.kv = np.append(self.kv, kv)
        return np.arange(len(self.kv) - len(kv), len(self.kv))

    def warming(self) -> Floats:
        """The factor on each line's resistance."""
        table = self.tables["line"]
        alpha = table.number("alpha", 0 if "alpha" in table else _COPPER)
        return 1 + alpha * (table.need("temperature_degree_celsius", table.flag("in_service")) - 20)

    def line_values(self, middle: str = "") -> tuple[Array, Array]:
        """The series impedance and the whole shunt. `middle` is "0" for the zero sequence."""
        table = self.tables["line"]
        on, ohms = table.flag("in_service"), self.kv[self.at("line", "from_bus")] ** 2 / self.base
        length, parallel = table.need("length_km", on), table.need("parallel", on, positive=True)
        r, x, c = (
            table.need(key.format(middle), on)
            for key in ("r{}_ohm_per_km", "x{}_ohm_per_km", "c{}_nf_per_km")
        )
        if self.tables.settings.consider_line_temperature:
            r = r * self.warming()
        y = (
            table.number(f"g{middle}_us_per_km", 0) * 1e-6
            + 2e-9j * np.pi * checks.positive("f_hz", self.tables.net.get("f_hz")) * c
        )
        return (r + 1j * x) * (length / parallel / ohms), y * (length * parallel * ohms)

    def _line(self, table: Table) -> None:
        (z, y) = self.line_values()
        start = self.at("line", "from_bus")
        end = self.at("line", "to_bus")
        rate = table.number("max_i_ka") * table.number("df") * table.number("parallel")
        on, g = table.flag("in_service"), y.real / 2
        self._add(
            "line",
            start=start,
            end=end,
            on=on,
            z=z,
            b=y.imag,
            y_from=g,
            y_to=g,
            rate_from=rate,
            rate_to=rate,
        )

    def _windings(self, name: str, pairs: Pairs, start: Array, end: Array, on: Array) -> None:
        ratios = pairs.kv / self.kv[[start, end]]
        z, y = pairs.z * (ratios[1] ** 2 * self.base), pairs.y / (ratios[1] ** 2 * self.base)
        y_from = y_to = y / 2
        if self.tables.settings.trafo_model == "t":  # its star as a triangle
            first = z.real * pairs.share.real + 1j * z.imag * pairs.share.imag
            whole, safe = z + first * (z - first) * y, z == 0
            y_from, y_to = (
                np.where(safe, y / 2, y * arm / (whole + safe)) for arm in (z - first, first)
            )
            z = whole
        self.pairs[name], (rate_from, rate_to) = pairs, pairs.rate_ka
        more = {
            "tap": ratios[0] / ratios[1],
            "shift": pairs.shift,
            "rate_from": rate_from,
            "rate_to": rate_to,
        }
        self._add(name, start=start, end=end, on=on, z=z, y_from=y_from, y_to=y_to, **more)

    def _trafo(self, table: Table) -> None:
        ends = self.at("trafo", "hv_bus"), self.at("trafo", "lv_bus")
        self._windings(
            "trafo", two_winding(self.tables, self.angles), *ends, table.flag("in_service")
        )

    def _trafo3w(self, table: Table) -> None:
        hv, mv, lv = (self.at("trafo3w", f"{side}_bus") for side in SIDES)
        star = self.inner["trafo3w"] = self._junctions(self.kv[hv])
        ends = (np.r_[hv, star, star], np.r_[star, mv, lv])
        on = np.tile(table.flag("in_service"), 3)
        self._windings("trafo3w", three_winding(self.tables, self.angles), *ends, on)

    def impedance_values(self, middle: str = "") -> dict[str, Array]:
        table = self.tables["impedance"]
        on = table.flag("in_service")
        scale = self.base / table.need("sn_mva", on, positive=True)
        there, back = (
            table.need(f"r{way}{middle}_pu", on) + 1j * table.need(f"x{way}{middle}_pu", on)
            for way in ("ft", "tf")
        )
        at_from, at_to = (
            table.number(f"g{end}{middle}_pu", 0) + 1j * table.number(f"b{end}{middle}_pu", 0)
            for end in "ft"
        )
        return {
            "z": there * scale,
            "back": (back - there) * scale,
            "y_from": at_from / scale,
            "y_to": at_to / scale,
        }

    def _impedance(self, table: Table) -> None:
        start, end = self.at("impedance", "from_bus"), self.at("impedance", "to_bus")
        self._add(
            "impedance",
            start=start,
            end=end,
            on=table.flag("in_service"),
            **self.impedance_values(),
        )

    def _xward(self, table: Table) -> None:
        at, on = self.at("xward"), self.is_on("xward")
        z = (table.need("r_ohm", on) + 1j * table.need("x_ohm", on)) * self.base / self.kv[at] ** 2
        self.inner["xward"] = self._junctions(self.kv[at])
        self._add("xward", start=at, end=self.inner["xward"], on=on, z=z)

    def _switch(self, table: Table) -> None:
        """One of no impedance that closes a ring of such has no flow of its own, and stays off."""
        chosen = self.couplers = np.flatnonzero(table.cells("et") == "b")
        start, end = self.at("switch")[chosen], table.rows_in(self.bus, "element", chosen)
        on = table.flag("closed")[chosen] & self.bus_on[start] & self.bus_on[end] & (start != end)
        ratio = self.tables.settings.switch_rx_ratio
        ohms = np.maximum(table.number("z_ohm", 0)[chosen], 0)
        z = ohms * self.base / self.kv[start] ** 2 * (ratio + 1j) / np.hypot(ratio, 1)
        if len(rows := np.flatnonzero(on & (z == 0))):
            leader = self.leader.tolist()
            for row, a, b in zip(
                rows.tolist(), start[rows].tolist(), end[rows].tolist(), strict=True
            ):
                while leader[a] != a:
                    leader[a], a = leader[leader[a]], leader[a]
                while leader[b] != b:
                    leader[b], b = leader[leader[b]], leader[b]
                on[row], leader[max(a, b)] = a != b, min(a, b)
            self.leader = np.array(leader)
            while not np.array_equal(higher := self.leader[self.leader], self.leader):
                self.leader = higher
        rate = table.number("in_ka")[chosen]
        self._add("switch", start=start, end=end, on=on, z=z, rate_from=rate, rate_to=rate)

    def _cut_ends(self) -> Array:
        """(2, branches): where a switch is open."""
        own, switch, cut = self.branches, self.tables["switch"], np.zeros((2, self.count), bool)
        for kind, name in (("l", "line"), ("t", "trafo"), ("t3", "trafo3w")) if switch.size else ():
            chosen = np.flatnonzero(~switch.flag("closed") & (switch.cells("et") == kind))
            if len(chosen):
                table, at = self.tables[name], self.at("switch")[chosen]
                rows = switch.rows_in(table, "element", chosen) + self.rows[name].start
                good = np.ones(switch.size, bool)
                good[chosen] = False
                for arm in range(3 if kind == "t3" else 1):
                    for end, key in enumerate(("start", "end")):
                        here = own[key][rows + arm * table.size] == at
                        cut[end, rows[here] + arm * table.size] = good[chosen[here]] = True
                switch.require(good, f"its bus is at no end of its {name}; correct one of them")
        return cut

    def _open_ends(self) -> None:
        """A branch that hangs open ends at a junction. So does a line at a bus that is off."""
        own, cut = self.branches, self._cut_ends()
        if self.tables.settings.neglect_open_switch_branches:
            own["on"] &= ~cut.any(axis=0)
            cut[:] = False
        if not self.bus_on.all():
            is_off = np.append(~self.bus_on, np.zeros(len(self.kv) - self.bus.size, bool))
            off, lines = is_off[[own["start"], own["end"]]], self.rows.get("line", slice(0))
            cut[:, lines] |= (off & ~off[::-1] & own["on"])[:, lines]
            own["on"] &= ~(off & ~cut).any(axis=0)
        looped = (own["start"] == own["end"]) & own["on"] & ~cut.any(axis=0)
        cut[1] |= looped
        for key, rows in zip(("start", "end"), cut, strict=True):
            if rows.any():
                own[key][rows] = self._junctions(self.kv[own[key][rows]])
        if looped.any():  # a network has no branch from a bus to itself
            ties = _USUAL | {"start": own["start"][looped], "end": own["end"][looped]}
            self.rows["tie"] = slice(self.count, self.count + int(looped.sum()))
            self.count = self.rows["tie"].stop
            own |= {k: np.append(own[k], np.broadcast_to(ties[k], looped.sum())) for k in ties}

    def branch_names(self) -> list[str]:
        names: list[str] = []
        for name, rows in self.rows.items():
            ids = np.arange(rows.stop - rows.start) if name == "tie" else self.tables[name].ids
            sides = [f" {side}" for side in SIDES] if name == "trafo3w" else [""]
            ids = ids[self.couplers] if name == "switch" else ids
            names += [f"{name} {each}{side}" for side in sides for each in ids.tolist()]
        return names
