"""pandapower's result tables. Every column may have a leading axis of steps."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from fastrlf.adapters.pandapower.host import Columns
from fastrlf.adapters.pandapower.solving import sum_by
from fastrlf.compiled.types import Array, Floats
from fastrlf.io.pandapower.balanced import Grid
from fastrlf.io.pandapower.elements import SIGNS, zip_factor
from fastrlf.io.pandapower.transformers import SIDES

TABLES = (*"bus line trafo trafo3w impedance switch shunt ext_grid gen dcline".split(), *SIGNS)
Power = tuple[Floats, Floats]


class End:
    """One end of some branches."""

    def __init__(self, results: "Results", rows: slice, end: int) -> None:
        self._results, self._rows, self._name = results, rows, ("from", "to")[end]
        self._nodes = results.grid.wiring.branches[("start", "end")[end]][rows]

    def _flow(self, key: str) -> Floats:
        values = getattr(self._results.found, key.format(self._name))[..., self._rows]
        return values if self._results.all_supplied else np.nan_to_num(values)

    p = cached_property(lambda self: self._flow("p_{}_mw"))
    q = cached_property(lambda self: self._flow("q_{}_mvar"))
    vm = cached_property(lambda self: self._results.found.vm_pu[..., self._nodes])
    va = cached_property(lambda self: self._results.found.va_degree[..., self._nodes])
    s = cached_property(lambda self: np.sqrt(self.p * self.p + self.q * self.q))
    i = cached_property(
        lambda self: self.s / self.vm / (3**0.5 * self._results.grid.wiring.kv[self._nodes])
    )


def _columns(ends: dict[str, End], *keys: str) -> dict[str, Any]:
    """A key such as "p_{}_mw" begins with its attribute of an End."""
    return {
        key.format(side): partial(getattr, end, key.partition("_")[0])
        for side, end in ends.items()
        for key in keys
    }


def _flows(ends: dict[str, End]) -> dict[str, Any]:
    losses = {
        "pl_mw": lambda: sum(end.p for end in ends.values()),
        "ql_mvar": lambda: sum(end.q for end in ends.values()),
    }
    return _columns(ends, "p_{}_mw", "q_{}_mvar") | losses | _columns(ends, "i_{}_ka")


class Results:
    """`found` has the voltages and flows of the host's network, and `made` the units' powers."""

    def __init__(self, grid: Grid, found: Any, drawn: dict[str, Power], made: Power) -> None:
        self.grid, self.found, self._drawn = grid, found, drawn
        self._live = np.asarray(np.atleast_2d(~np.isnan(found.vm_pu)).any(axis=0))
        self.all_supplied = self._live.all()
        self._running = grid.units.on & self._live[grid.units.at]
        self._made = [np.where(self._running, each, 0.0) for each in made]
        self._shunts = {name: s for name, _, s in grid.shunts}
        self._tables: dict[str, Columns] = {}

    def table(self, name: str) -> Columns:
        if name not in self._tables:
            is_plain = name in SIGNS and not name.endswith("ward")
            self._tables[name] = self._plain(name) if is_plain else getattr(self, f"_{name}")()
        return self._tables[name]

    def column(self, name: str, key: str) -> Array:
        values = self.table(name)[key]
        return values() if callable(values) else values

    def _vm(self, name: str) -> Floats:
        return np.nan_to_num(self.found.vm_pu[..., self.grid.wiring.at(name)])

    def _plain(self, name: str) -> dict[str, Floats]:
        at, (p, q) = self.grid.wiring.at(name), self._drawn[name]
        if name == "load" and self.grid.shares is not None:
            (i_p, i_q, z_p, z_q), vm = self.grid.shares, self.found.vm_pu[..., at]
            p, q = p * zip_factor(i_p, z_p, vm), q * zip_factor(i_q, z_q, vm)
        return {"p_mw": p * self._live[at], "q_mvar": q * self._live[at]}

    def _shunt(self, name: str = "shunt") -> dict[str, Floats]:
        s = self._shunts[name] * (vm := self._vm(name)) ** 2
        return {"p_mw": s.real, "q_mvar": s.imag, "vm_pu": vm}

    def _ward(self, name: str = "ward") -> dict[str, Floats]:
        found = self._shunt(name)
        return found | {key: found[key] + values for key, values in self._plain(name).items()}

    def _xward(self) -> Columns:
        found, (outer, inner) = self._ward("xward"), self._ends("xward", "from", "to").values()
        slack = self._made[0][..., self.grid.units.rows["xward"]]
        found |= {"p_mw": found["p_mw"] + outer.p - slack, "q_mvar": found["q_mvar"] + outer.q}
        return found | {"va_internal_degree": inner.va, "vm_internal_pu": inner.vm}

    def _ext_grid(self, name: str = "ext_grid") -> dict[str, Floats]:
        rows = self.grid.units.rows[name]
        return {"p_mw": self._made[0][..., rows], "q_mvar": self._made[1][..., rows]}

    def _gen(self, name: str = "gen") -> dict[str, Floats]:
        rows = self.grid.units.rows[name]
        at, on = self.grid.units.at[rows], self._running[rows]
        voltages = {
            key: np.where(on, getattr(self.found, key)[..., at], 0.0)
            for key in ("va_degree", "vm_pu")
        }
        return self._ext_grid(name) | voltages

    def _dcline(self) -> Columns:
        own, ends = self._gen("dcline"), {"from": np.s_[..., 1::2], "to": np.s_[..., ::2]}
        found = {
            f"{k[0]}_{end}{k[1:]}": -own[k][rows]
            for end, rows in ends.items()
            for k in ("p_mw", "q_mvar")
        }
        found["pl_mw"] = found["p_from_mw"] + found["p_to_mw"]
        return found | {
            f"{k[:2]}_{end}{k[2:]}": own[k][rows]
            for end, rows in ends.items()
            for k in ("vm_pu", "va_degree")
        }

    def _at_buses(self, key: str) -> Floats:
        wiring, tables = self.grid.wiring, self.grid.tables
        total = np.zeros((*self.found.vm_pu.shape[:-1], size := wiring.bus.size))
        for name, sign in (SIGNS | {"shunt": 1, "ext_grid": -1, "gen": -1}).items():
            if tables[name].size:
                total += sign * sum_by(wiring.at(name), self.column(name, key), size)
        return np.where(wiring.bus_on, total, np.nan)

    def _bus(self) -> Columns:
        wiring = self.grid.wiring  # joined buses get the very same digits
        rows = wiring.leader[: wiring.bus.size]
        voltages = {
            key: partial(np.take, getattr(self.found, key), rows, -1)
            for key in ("vm_pu", "va_degree")
        }
        return voltages | {key: partial(self._at_buses, key) for key in ("p_mw", "q_mvar")}

    def _ends(self, name: str, *sides: str) -> dict[str, End]:
        return {side: End(self, self.grid.wiring.rows[name], end) for end, side in enumerate(sides)}

    def _line(self) -> Columns:
        wiring, ends = self.grid.wiring, self._ends("line", "from", "to")
        rate = wiring.branches["rate_from"][wiring.rows["line"]]

        def current() -> Floats:
            return np.maximum(ends["from"].i, ends["to"].i)

        def loading() -> Floats:
            found = current() * (100 / np.where(rate == 0, 1, rate))
            found[..., rate == 0] = np.inf
            return found

        found = _flows(ends) | {"i_ka": current} | _columns(ends, "vm_{}_pu", "va_{}_degree")
        found["loading_percent"] = loading
        if self.grid.tables.settings.consider_line_temperature:
            found["r_ohm_per_km"] = (
                self.grid.tables["line"].number("r_ohm_per_km") * wiring.warming()
            )
        return found

    def _loading(self, name: str, ends: dict[str, End]) -> Floats:
        table, uses = self.grid.tables[name], []
        for side, end in ends.items():
            by_current = self.grid.tables.settings.trafo_loading == "current"
            mva = end.i * table.number(f"vn_{side}_kv") * 3**0.5 if by_current else end.s
            uses.append(mva / table.number("sn_mva" if name == "trafo" else f"sn_{side}_mva"))
        scale = table.number("parallel") * table.number("df") if name == "trafo" else 1
        return 100 * np.max(uses, axis=0) / scale

    def _trafo(self) -> Columns:
        ends = self._ends("trafo", "hv", "lv")
        loading = {"loading_percent": partial(self._loading, "trafo", ends)}
        return _flows(ends) | _columns(ends, "vm_{}_pu", "va_{}_degree") | loading

    def _trafo3w(self) -> Columns:
        first, size = self.grid.wiring.rows["trafo3w"].start, self.grid.tables["trafo3w"].size
        arms = [slice(first + k * size, first + (k + 1) * size) for k in range(3)]
        ends = {side: End(self, arms[k], int(k > 0)) for k, side in enumerate(SIDES)}
        star = _columns({"internal": End(self, arms[0], 1)}, "va_{}_degree", "vm_{}_pu")
        loading = {"loading_percent": partial(self._loading, "trafo3w", ends)}
        return _flows(ends) | _columns(ends, "vm_{}_pu", "va_{}_degree") | star | loading

    def _impedance(self) -> Columns:
        return _flows(self._ends("impedance", "from", "to"))

    def _switch(self) -> Columns:
        wiring, table = self.grid.wiring, self.grid.tables["switch"]
        ends = self._ends("switch", "from", "to")
        closed = table.flag("closed")
        kinds = table.cells("et")
        keys = ("i_ka", "loading_percent", "p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar")
        found = dict(
            zip(keys, np.full((6, *self.found.vm_pu.shape[:-1], table.size), np.nan), strict=True)
        )
        current, rows = found["i_ka"], wiring.rows["switch"]
        if (shown := wiring.branches["on"][rows] & (wiring.branches["z"][rows] != 0)).any():
            flows = _columns(ends, "p_{}_mw", "q_{}_mvar") | {
                "i_ka": lambda: np.maximum(ends["from"].i, ends["to"].i)
            }
            for key, values in flows.items():
                found[key][..., wiring.couplers[shown]] = values()[..., shown]
        if len(chosen := np.flatnonzero(kinds == "l")):
            lines = table.rows_in(self.grid.tables["line"], "element", chosen)
            current[..., chosen] = self.column("line", "i_ka")[..., lines]
        if len(chosen := np.flatnonzero(kinds == "t")):
            own = table.rows_in(self.grid.tables["trafo"], "element", chosen)
            for side in ("hv", "lv"):
                here = wiring.at("trafo", f"{side}_bus")[own] == wiring.at("switch")[chosen]
                current[..., chosen[here]] = self.column("trafo", f"i_{side}_ka")[..., own[here]]
        current[..., ~closed] = 0
        with np.errstate(divide="ignore", invalid="ignore"):
            return found | {"loading_percent": 100 * current / table.number("in_ka")}
