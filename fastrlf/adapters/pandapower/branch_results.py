"""pandapower's result tables of branches and switches. A column may have a leading axis of steps.

A time series logs few of the columns, so each is a function that works it out on demand.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from fastrlf.adapters.pandapower.generator_shares import Solution
from fastrlf.adapters.pandapower.host import ResultColumns
from fastrlf.compiled.types import Floats
from fastrlf.io.pandapower.branches import warming_factor
from fastrlf.io.pandapower.transformers import THREE_SIDES, TWO_SIDES
from fastrlf.io.pandapower.wiring import Wiring
from fastrlf.network.matrices import ROOT_3

LazyColumns = dict[str, Callable[[], Floats]]


class End:
    """What a solution has at one end, "from" or "to", of some branches."""

    def __init__(
        self, wiring: Wiring, solution: Solution, rows: slice, end: str, has_outage: bool
    ) -> None:
        self._solution = solution
        self._rows = rows
        self._end = end
        self._has_outage = has_outage
        branches = wiring.branches
        self._nodes = (branches.from_node if end == "from" else branches.to_node)[rows]
        self._kv = wiring.kv

    def _flow(self, name: str) -> Floats:
        """A flow of the solution. pandapower has 0 where a branch is not supplied."""
        values = getattr(self._solution, name)[..., self._rows]
        return np.nan_to_num(values) if self._has_outage else values

    @cached_property
    def p_mw(self) -> Floats:
        return self._flow(f"p_{self._end}_mw")

    @cached_property
    def q_mvar(self) -> Floats:
        return self._flow(f"q_{self._end}_mvar")

    @cached_property
    def vm_pu(self) -> Floats:
        return self._solution.vm_pu[..., self._nodes]

    @cached_property
    def va_degree(self) -> Floats:
        return self._solution.va_degree[..., self._nodes]

    @cached_property
    def s_mva(self) -> Floats:
        return np.sqrt(self.p_mw * self.p_mw + self.q_mvar * self.q_mvar)

    @cached_property
    def i_ka(self) -> Floats:
        return self.s_mva / self.vm_pu / (ROOT_3 * self._kv[self._nodes])


Ends = dict[str, End]  # by pandapower's name for each side, such as "hv"


def with_infix(quantity: str, infix: str) -> str:
    """The name of a column for one side or phase: "p_mw" and "hv" give "p_hv_mw"."""
    return quantity.replace("_", f"_{infix}_", 1)


def _at_ends(ends: Ends, *quantities: str) -> LazyColumns:
    """The columns of some attributes of `End`, side by side."""
    return {
        with_infix(quantity, side): partial(getattr, end, quantity)
        for side, end in ends.items()
        for quantity in quantities
    }


def _flows(ends: Ends) -> LazyColumns:
    """The columns with which every table of branches begins."""

    def loss(quantity: str) -> Floats:
        first, *others = (getattr(end, quantity) for end in ends.values())
        return sum(others, start=first)

    return {
        **_at_ends(ends, "p_mw", "q_mvar"),
        "pl_mw": partial(loss, "p_mw"),
        "ql_mvar": partial(loss, "q_mvar"),
        **_at_ends(ends, "i_ka"),
    }


def _voltages(ends: Ends) -> LazyColumns:
    return _at_ends(ends, "vm_pu", "va_degree")


def _larger_current(ends: Ends) -> Floats:
    return np.maximum(ends["from"].i_ka, ends["to"].i_ka)


class BranchTables:
    """The result table of each kind of branch, from the solution of a host network."""

    def __init__(self, wiring: Wiring, solution: Solution, has_outage: bool) -> None:
        self._wiring = wiring
        self._tables = wiring.tables
        self._solution = solution
        self._has_outage = has_outage
        self._ends: dict[str, Ends] = {}

    def _end(self, rows: slice, end: str) -> End:
        return End(self._wiring, self._solution, rows, end, self._has_outage)

    def ends(self, name: str) -> Ends:
        """Both ends of the branches of a table."""
        if name not in self._ends:
            rows = self._wiring.rows[name]
            first, second = TWO_SIDES if name == "trafo" else ("from", "to")
            self._ends[name] = {first: self._end(rows, "from"), second: self._end(rows, "to")}
        return self._ends[name]

    def line(self) -> ResultColumns:
        ends = self.ends("line")
        columns: LazyColumns = {
            **_flows(ends),
            "i_ka": partial(_larger_current, ends),
            **_voltages(ends),
            "loading_percent": self._line_loading,
        }
        if self._tables.settings.consider_line_temperature:
            lines = self._tables["line"]
            return {**columns, "r_ohm_per_km": lines.number("r_ohm_per_km") * warming_factor(lines)}
        return columns

    def _line_loading(self) -> Floats:
        rate_ka = self._wiring.branches.rate_from_ka[self._wiring.rows["line"]]
        has_no_rating = rate_ka == 0
        loading = _larger_current(self.ends("line")) * (100 / np.where(has_no_rating, 1, rate_ka))
        loading[..., has_no_rating] = np.inf
        return loading

    def trafo(self) -> ResultColumns:
        table = self._tables["trafo"]
        ends = self.ends("trafo")

        def loading() -> Floats:
            usable_mva = table.number("sn_mva") * table.number("parallel") * table.number("df")
            return self._transformer_loading("trafo", ends, dict.fromkeys(ends, usable_mva))

        return {**_flows(ends), **_voltages(ends), "loading_percent": loading}

    def trafo3w(self) -> ResultColumns:
        table = self._tables["trafo3w"]
        ends = {
            side: self._end(self._wiring.arm_rows(side), "from" if side == "hv" else "to")
            for side in THREE_SIDES
        }
        star_point = self._end(self._wiring.arm_rows("hv"), "to")
        ratings_mva = {side: table.number(f"sn_{side}_mva") for side in THREE_SIDES}
        return {
            **_flows(ends),
            **_voltages(ends),
            **_at_ends({"internal": star_point}, "va_degree", "vm_pu"),
            "loading_percent": partial(self._transformer_loading, "trafo3w", ends, ratings_mva),
        }

    def _transformer_loading(self, name: str, ends: Ends, ratings_mva: dict[str, Floats]) -> Floats:
        """The percent of the winding that is loaded most, by current or by power."""
        loadings = []
        for side, end in ends.items():
            if self._tables.settings.trafo_loading == "current":
                s_mva = ROOT_3 * end.i_ka * self._tables[name].number(f"vn_{side}_kv")
            else:
                s_mva = end.s_mva
            loadings.append(s_mva / ratings_mva[side])
        return 100 * np.max(loadings, axis=0)

    def impedance(self) -> ResultColumns:
        return _flows(self.ends("impedance"))

    def switch(self) -> ResultColumns:
        """Only a switch between buses that has an impedance gets flows, as in pandapower."""
        wiring = self._wiring
        table = self._tables["switch"]
        ends = self.ends("switch")
        flows = _at_ends(ends, "p_mw", "q_mvar")
        flows["i_ka"] = partial(_larger_current, ends)
        shape = (*self._solution.vm_pu.shape[:-1], table.size)
        columns = {name: np.full(shape, np.nan) for name in flows}
        rows = wiring.rows["switch"]
        has_flow = wiring.branches.is_on[rows] & (wiring.branches.z[rows] != 0)
        if has_flow.any():
            for name, flow in flows.items():
                columns[name][..., wiring.bus_switches[has_flow]] = flow()[..., has_flow]

        i_ka = columns.pop("i_ka")
        self._fill_currents_of_branch_switches(i_ka)
        i_ka[..., ~table.state("closed")] = 0
        with np.errstate(divide="ignore", invalid="ignore"):
            loading = 100 * i_ka / table.number("in_ka")
        return {"i_ka": i_ka, "loading_percent": loading, **columns}

    def _fill_currents_of_branch_switches(self, i_ka: Floats) -> None:
        """A line's switch gets the larger current of its ends, and a transformer's its side's."""
        wiring = self._wiring
        table = self._tables["switch"]
        kinds = table.cells("et")
        at_lines = np.flatnonzero(kinds == "l")
        if len(at_lines):
            lines = table.rows_in(self._tables["line"], "element", at_lines)
            i_ka[..., at_lines] = _larger_current(self.ends("line"))[..., lines]
        at_trafos = np.flatnonzero(kinds == "t")
        if len(at_trafos):
            trafos = table.rows_in(self._tables["trafo"], "element", at_trafos)
            switch_nodes = wiring.nodes("switch")[at_trafos]
            for side, end in self.ends("trafo").items():
                is_there = wiring.nodes("trafo", f"{side}_bus")[trafos] == switch_nodes
                i_ka[..., at_trafos[is_there]] = end.i_ka[..., trafos[is_there]]
