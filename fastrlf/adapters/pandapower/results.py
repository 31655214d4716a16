"""pandapower's result tables of a balanced load flow. A column may have a leading axis of steps."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fastrlf.adapters.pandapower.branch_results import BranchTables, with_infix
from fastrlf.adapters.pandapower.generator_shares import Solution, sum_by
from fastrlf.adapters.pandapower.host import ResultColumns, values_of
from fastrlf.compiled.types import Floats
from fastrlf.io.pandapower.grid import Grid
from fastrlf.io.pandapower.injections import SIGNS, Power
from fastrlf.io.pandapower.units import DC_ENDS

_BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance", "switch")
RESULT_TABLES = ("bus", *_BRANCH_TABLES, "shunt", "ext_grid", "gen", "dcline", *SIGNS)
# What counts towards the power of a bus: 1 if it is drawn, and -1 if it is supplied.
_SIGNS_AT_BUSES = {**SIGNS, "shunt": 1.0, "ext_grid": -1.0, "gen": -1.0}

Columns = dict[str, Floats]


class ResultTables:
    """Works out each table when it is first asked for."""

    def __init__(
        self,
        grid: Grid,
        solution: Solution,
        rated_power: Callable[[str], Power],
        unit_powers: Power,
    ) -> None:
        """`solution` is of the host network, and `rated_power` gives that of a table's elements."""
        self._grid = grid
        self._solution = solution
        self._rated_power = rated_power
        self._is_live = np.any(np.atleast_2d(~np.isnan(solution.vm_pu)), axis=0)  # of each node
        self._is_running = grid.units.is_on & self._is_live[grid.units.node]
        self._unit_powers = Power._make(
            np.where(self._is_running, part, 0.0) for part in unit_powers
        )
        self._branches = BranchTables(grid.wiring, solution, has_outage=not self._is_live.all())
        self._tables: dict[str, ResultColumns] = {}

    def table(self, name: str) -> ResultColumns:
        """The results of one of the `RESULT_TABLES`, which must have elements."""
        if name not in self._tables:
            self._tables[name] = self._work_out(name)
        return self._tables[name]

    def column(self, name: str, column: str) -> Floats:
        return values_of(self.table(name)[column])

    def _work_out(self, name: str) -> ResultColumns:
        if name in _BRANCH_TABLES:
            return getattr(self._branches, name)()
        match name:
            case "bus":
                return self._buses()
            case "shunt":
                return self._shunts(name)
            case "ward":
                return self._wards(name)
            case "xward":
                return self._extended_wards()
            case "ext_grid":
                return self._powers_of_units(name)
            case "gen":
                return self._powers_of_units(name) | self._voltages_of_units(name)
            case "dcline":
                return self._dc_lines()
        return self._stated_powers(name)

    def _buses(self) -> ResultColumns:
        wiring = self._grid.wiring
        leaders = wiring.leader[: wiring.bus_count]  # so joined buses get the very same digits
        return {
            "vm_pu": lambda: self._solution.vm_pu.take(leaders, axis=-1),
            "va_degree": lambda: self._solution.va_degree.take(leaders, axis=-1),
            "p_mw": partial(self._drawn_at_buses, "p_mw"),
            "q_mvar": partial(self._drawn_at_buses, "q_mvar"),
        }

    def _drawn_at_buses(self, column: str) -> Floats:
        wiring = self._grid.wiring
        total = np.zeros((*self._solution.vm_pu.shape[:-1], wiring.bus_count))
        for name, sign in _SIGNS_AT_BUSES.items():
            if self._grid.tables[name].size:
                values = self.column(name, column)
                total += sign * sum_by(wiring.nodes(name), values, wiring.bus_count)
        return np.where(wiring.bus_is_on, total, np.nan)

    def _stated_powers(self, name: str) -> Columns:
        """The power of loads and the like. Each ZIP load has its own shares here."""
        nodes = self._grid.wiring.nodes(name)
        power = self._rated_power(name)
        if name == "load" and self._grid.zip_shares is not None:
            power = self._grid.zip_shares.at_voltage(power, self._solution.vm_pu[..., nodes])
        is_live = self._is_live[nodes]
        return {"p_mw": power.p_mw * is_live, "q_mvar": power.q_mvar * is_live}

    def _shunts(self, name: str) -> Columns:
        shunts = self._grid.shunts[name]
        vm_pu = np.nan_to_num(self._solution.vm_pu[..., shunts.nodes])
        s_mva = shunts.s_mva * vm_pu**2
        return {"p_mw": s_mva.real, "q_mvar": s_mva.imag, "vm_pu": vm_pu}

    def _wards(self, name: str) -> Columns:
        columns = self._shunts(name)
        for column, constant_part in self._stated_powers(name).items():
            columns[column] = columns[column] + constant_part
        return columns

    def _extended_wards(self) -> Columns:
        ward = self._wards("xward")
        outer, inner = self._branches.ends("xward").values()
        slack_share_mw = self._powers_of_units("xward")["p_mw"]
        return {
            "p_mw": ward["p_mw"] + outer.p_mw - slack_share_mw,
            "q_mvar": ward["q_mvar"] + outer.q_mvar,
            "vm_pu": ward["vm_pu"],
            "va_internal_degree": inner.va_degree,
            "vm_internal_pu": inner.vm_pu,
        }

    def _powers_of_units(self, name: str) -> Columns:
        rows = self._grid.units.rows[name]
        p_mw, q_mvar = self._unit_powers
        return {"p_mw": p_mw[..., rows], "q_mvar": q_mvar[..., rows]}

    def _voltages_of_units(self, name: str) -> Columns:
        rows = self._grid.units.rows[name]
        nodes = self._grid.units.node[rows]
        is_running = self._is_running[rows]
        return {
            "va_degree": np.where(is_running, self._solution.va_degree[..., nodes], 0.0),
            "vm_pu": np.where(is_running, self._solution.vm_pu[..., nodes], 0.0),
        }

    def _dc_lines(self) -> Columns:
        """A DC line draws at each end what its unit there does not generate."""

        def at_ends(of_units: Columns, *quantities: str) -> Columns:
            return {
                with_infix(quantity, end): of_units[quantity][..., DC_ENDS.index(end) :: 2]
                for end in ("from", "to")
                for quantity in quantities
            }

        drawn = {name: -values for name, values in self._powers_of_units("dcline").items()}
        flows = at_ends(drawn, "p_mw", "q_mvar")
        return {
            **flows,
            "pl_mw": flows["p_from_mw"] + flows["p_to_mw"],
            **at_ends(self._voltages_of_units("dcline"), "vm_pu", "va_degree"),
        }
