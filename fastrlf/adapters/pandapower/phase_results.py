"""pandapower's result tables of an unbalanced load flow, whose names end in `_3ph`."""

import numpy as np

from fastrlf.adapters.pandapower.branch_results import with_infix
from fastrlf.compiled.types import Complexes, Floats, Integers
from fastrlf.io.pandapower.injections import ASYMMETRIC, SIGNS, Power
from fastrlf.io.pandapower.transformers import TWO_SIDES
from fastrlf.io.pandapower.unbalanced import Devices, ThreePhaseModel, wye_devices
from fastrlf.io.pandapower.zip_loads import ZipShares
from fastrlf.network.matrices import ROOT_3
from fastrlf.result.unbalanced import UnbalancedResult

PHASE_TABLES = (
    "bus line trafo ext_grid shunt gen load sgen storage asymmetric_load asymmetric_sgen".split()
)

Columns = dict[str, Floats]


def _by_phase(columns: Columns) -> Columns:
    """Split (elements, 3) arrays into a column for each phase: "vm_pu" gives "vm_a_pu" and more."""
    return {
        with_infix(name, phase): values[:, position]
        for position, phase in enumerate("abc")
        for name, values in columns.items()
    }


def _powers_by_phase(s_mva: Complexes) -> Columns:
    return _by_phase({"p_mw": s_mva.real, "q_mvar": s_mva.imag})


def _sum_at(nodes: Integers, s_mva: Complexes, node_count: int) -> Complexes:
    p_mw = np.bincount(nodes.ravel(), s_mva.real.ravel(), node_count)
    q_mvar = np.bincount(nodes.ravel(), s_mva.imag.ravel(), node_count)
    return p_mw + 1j * q_mvar


def phase_tables(model: ThreePhaseModel, result: UnbalancedResult) -> dict[str, Columns]:
    """The results of each table that has elements."""
    tables = _BusElements(model, result).tables()
    branches = _Branches(model, result)
    if "line" in model.grid.wiring.rows:
        tables["line"] = branches.lines()
    if "trafo" in model.grid.wiring.rows:
        tables["trafo"] = branches.transformers()
    return tables


class _BusElements:
    """The results of the buses and of all that stands at them.

    The powers are summed as the tables are made, since the slacks supply whatever is left.
    """

    def __init__(self, model: ThreePhaseModel, result: UnbalancedResult) -> None:
        self._model = model
        self._grid = model.grid
        self._result = result
        self._vm_pu = result.vm_pu.reshape(-1, 3)
        self._va_degree = result.va_degree.reshape(-1, 3)
        phasors = np.nan_to_num(result.vm_pu * np.exp(1j * np.radians(result.va_degree)))
        self._phasors = np.append(phasors, 0)  # the last is the earth's
        into_branches_mva = np.nan_to_num(result.p_mw + 1j * result.q_mvar)
        # What leaves each node, and the powers of each bus's legs, which differ from it in a delta.
        self._leaving_mva = _sum_at(result.network.conductor_node, into_branches_mva, len(phasors))
        self._bus_mva = np.zeros(self._vm_pu.shape, complex)

    def tables(self) -> dict[str, Columns]:
        tables = {group.table: self._devices(group) for group in self._model.devices}
        for name, shunts in self._grid.shunts.items():
            s_mva = shunts.s_mva[:, None] / 3 * np.nan_to_num(self._vm_pu[shunts.nodes]) ** 2
            np.add.at(self._bus_mva, shunts.nodes, s_mva)
            tables[name] = _powers_by_phase(s_mva)

        units = self._grid.units
        generated_mva = self._generated_by_units()
        for name, rows in units.rows.items():
            voltages = self._voltages(units.node[rows]) if name == "gen" else {}
            tables[name] = voltages | _powers_by_phase(generated_mva[rows])

        buses = slice(self._grid.wiring.bus_count)
        tables["bus"] = {
            **self._voltages(buses),
            **_powers_by_phase(self._bus_mva[buses]),
            "unbalance_percent": self._result.unbalance_percent[buses],
        }
        return tables

    def _voltages(self, nodes: Integers | slice) -> Columns:
        return _by_phase({"vm_pu": self._vm_pu[nodes], "va_degree": self._va_degree[nodes]})

    def _devices(self, group: Devices) -> Columns:
        """pandapower lists the phases of asymmetric elements, and the totals of the others."""
        s_mva = self._add_to_sums(group, SIGNS[group.table])
        if group.table in ASYMMETRIC:
            return _powers_by_phase(s_mva)
        total_mva = s_mva.sum(axis=1)
        return {"p_mw": total_mva.real, "q_mvar": total_mva.imag}

    def _add_to_sums(self, group: Devices, sign: float) -> Complexes:
        """Count some devices towards their nodes and buses. Returns their (elements, 3) powers."""
        legs = group.legs
        at_ends = self._phasors[legs]
        across = at_ends[..., 0] - at_ends[..., 1]
        is_live = across != 0
        s_mva = group.s_mva * is_live * (group.devices_per_element / 3)
        if group.table == "load" and self._grid.zip_shares is not None:
            vm_pu = np.abs(across) / np.where(group.is_delta, ROOT_3, 1)[:, None]
            shares = ZipShares._make(share[:, None] for share in self._grid.zip_shares)
            p_mw, q_mvar = shares.at_voltage(Power(s_mva.real, s_mva.imag), vm_pu)
            s_mva = p_mw + 1j * q_mvar

        conjugate_current = sign * s_mva / np.where(is_live, across, 1)
        at_ends_mva = at_ends * conjugate_current[..., None] * [1, -1]
        with_earth = len(self._phasors)
        self._leaving_mva += _sum_at(legs % with_earth, at_ends_mva, with_earth)[:-1]
        np.add.at(self._bus_mva, group.nodes, sign * s_mva)
        return s_mva

    def _generated_by_units(self) -> Complexes:
        """The (units, 3) powers. The slacks at a bus share equally what leaves it."""
        units = self._grid.units
        holders = self._model.holders
        generated_mva = np.zeros((len(units), 3), complex)
        of_generators = np.nan_to_num(self._result.p_gen_mw + 1j * self._result.q_gen_mvar)
        of_holders = of_generators[len(of_generators) - len(holders) :]
        devices = wye_devices("gen", units.node[holders], of_holders)
        generated_mva[holders] = self._add_to_sums(devices, sign=-1)

        is_slack = units.is_on & units.is_slack
        nodes = units.node[is_slack]
        slacks_at_bus = np.bincount(nodes)[nodes, None]
        generated_mva[is_slack] = self._leaving_mva.reshape(-1, 3)[nodes] / slacks_at_bus
        np.subtract.at(self._bus_mva, nodes, generated_mva[is_slack])
        return generated_mva


class _Branches:
    """The results of lines and transformers. The arrays are (branches, 2 ends, 3 phases)."""

    def __init__(self, model: ThreePhaseModel, result: UnbalancedResult) -> None:
        self._wiring = model.grid.wiring
        branches = self._wiring.branches

        def by_end(of_conductors: Floats) -> Floats:
            return of_conductors[: 6 * len(branches)].reshape(-1, 2, 3)  # the shunts follow

        self._s_mva = np.nan_to_num(by_end(result.p_mw) + 1j * by_end(result.q_mvar))
        self._i_ka = by_end(result.i_ka)
        self._i_degree = by_end(result.i_degree)
        self._rate_ka = np.column_stack([branches.rate_from_ka, branches.rate_to_ka])[..., None]

    def lines(self) -> Columns:
        rows = self._wiring.rows["line"]
        i_ka = self._i_ka[rows]
        neutral_ka = np.abs((i_ka * np.exp(1j * np.radians(self._i_degree[rows]))).sum(axis=2))
        return {
            **self._flows(rows, ("from", "to")),
            **_by_phase({"i_ka": i_ka.max(axis=1)}),
            "i_n_from_ka": neutral_ka[:, 0],
            "i_n_to_ka": neutral_ka[:, 1],
            "i_n_ka": neutral_ka.max(axis=1),
            **_loadings(i_ka, self._rate_ka[rows]),
        }

    def transformers(self) -> Columns:
        tables = self._wiring.tables
        rows = self._wiring.rows["trafo"]
        if tables.settings.trafo_loading == "power":
            phase_kv = tables["trafo"].number("vn_hv_kv")[:, None, None] / ROOT_3
            loadings = _loadings(np.abs(self._s_mva[rows]), self._rate_ka[rows, :1] * phase_kv)
        else:
            loadings = _loadings(self._i_ka[rows], self._rate_ka[rows])
        return self._flows(rows, TWO_SIDES) | loadings

    def _flows(self, rows: slice, sides: tuple[str, str]) -> Columns:
        s_mva = self._s_mva[rows]
        columns: Columns = {}
        for end, side in enumerate(sides):
            at_end = s_mva[:, end]
            columns |= _by_phase({f"p_{side}_mw": at_end.real, f"q_{side}_mvar": at_end.imag})
        loss_mva = s_mva.sum(axis=1)
        currents = {f"i_{side}_ka": self._i_ka[rows, end] for end, side in enumerate(sides)}
        losses = {"pl_mw": loss_mva.real, "ql_mvar": loss_mva.imag}
        return columns | _by_phase(losses) | _by_phase(currents)


def _loadings(flows: Floats, ratings: Floats) -> Columns:
    """The loading of each phase at the worse end, and that of the worst phase."""
    with np.errstate(divide="ignore", invalid="ignore"):
        percent = 100 * (flows / ratings).max(axis=1)
    return {**_by_phase({"loading_percent": percent}), "loading_percent": percent.max(axis=1)}
