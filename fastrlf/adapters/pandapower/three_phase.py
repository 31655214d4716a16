"""A drop-in `runpp_3ph`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastrlf.adapters.pandapower import host
from fastrlf.adapters.pandapower.solving import options_of, sum_by
from fastrlf.compiled.types import Array, Floats, Inputs
from fastrlf.errors import UnsupportedError
from fastrlf.io.pandapower.balanced import Grid
from fastrlf.io.pandapower.elements import SIGNS, zip_factor
from fastrlf.io.pandapower.phases import Devices, Phases, devices_of, holders_of
from fastrlf.io.pandapower.tables import Net
from fastrlf.network import UnbalancedNetwork
from fastrlf.network.matrices import ROOT_3
from fastrlf.solving.dispatch import reach_of
from fastrlf.solving.single import solve_checked

_TABLES = (
    "bus line trafo ext_grid shunt gen load sgen storage asymmetric_load asymmetric_sgen".split()
)


_LAST: list[tuple[list[object], UnbalancedNetwork]] = []  # at most one; never kept in the net


def _network_and_loads(phases: Phases) -> tuple[UnbalancedNetwork, Inputs]:
    """Ordering and factorising take most of a call, so the last network serves if it can."""
    fingerprint = phases.fingerprint()
    same = [network for other, network in _LAST if other == fingerprint]
    network = same[0] if same else phases.network()
    _LAST[:] = [(fingerprint, network)]
    p, q = (np.array(each, float) for each in phases.loads)
    return network, reach_of(network).own._replace(p=p, q=q)


def _by_phase(**columns: Array) -> dict[str, Floats]:
    """Arrays (elements, 3), by names that lack the phase: vm_pu gives vm_a_pu."""
    return {
        key.replace("_", f"_{k}_", 1): values[:, n]
        for n, k in enumerate("abc")
        for key, values in columns.items()
    }


def _powers(s: Array) -> dict[str, Floats]:
    return _by_phase(p_mw=s.real, q_mvar=s.imag)


def _summed(at: Array, s: Array, count: int) -> Array:
    return sum_by(at.ravel(), s.real.ravel(), count) + 1j * sum_by(
        at.ravel(), s.imag.ravel(), count
    )


class _Results:
    def __init__(self, grid: Grid, result: Any) -> None:
        self._grid, self._result, count = grid, result, 6 * grid.wiring.count
        self._vm, self._va = result.vm_pu.reshape(-1, 3), result.va_degree.reshape(-1, 3)
        self._v = np.append(
            np.nan_to_num(result.vm_pu * np.exp(1j * np.radians(result.va_degree))), 0
        )
        s = np.nan_to_num(result.p_mw + 1j * result.q_mvar)
        self._s, self._i = s[:count].reshape(-1, 2, 3), result.i_ka[:count].reshape(-1, 2, 3)
        self._returned = np.abs(
            (self._i * np.exp(1j * np.radians(result.i_degree[:count])).reshape(-1, 2, 3)).sum(
                axis=2
            )
        )
        self._leaving = _summed(result.network.conductor_node, s, len(result.vm_pu))  # each node
        self._net = np.zeros(self._vm.shape, complex)  # what pandapower lists for each bus

    def _draw(self, devices: Devices, sign: float) -> Array:
        """The powers of their legs, which it adds to those of the nodes and buses."""
        legs, shares = devices.legs, self._grid.shares
        across = self._v[legs[..., 0]] - self._v[legs[..., 1]]
        s = devices.power * (across != 0) / (3 // devices.power.shape[1])
        if devices.name == "load" and shares is not None:
            u = np.abs(across) / np.where(devices.is_delta, ROOT_3, 1)[:, None]
            (i_p, i_q, z_p, z_q) = shares[..., None]
            s = s.real * zip_factor(i_p, z_p, u) + 1j * s.imag * zip_factor(i_q, z_q, u)
        current = sign * s / np.where(across == 0, 1, across)
        self._leaving += _summed(
            legs % len(self._v), self._v[legs] * current[..., None] * [1, -1], len(self._v)
        )[:-1]
        np.add.at(self._net, devices.at, sign * s)
        return s

    def _branches(self, name: str, sides: tuple[str, str]) -> dict[str, Floats]:
        wiring, rows = self._grid.wiring, self._grid.wiring.rows[name]
        s, i, found = self._s[rows], self._i[rows], dict[str, Floats]()
        for end, side in enumerate(sides):
            found |= _by_phase(**{f"p_{side}_mw": s[:, end].real, f"q_{side}_mvar": s[:, end].imag})
        found |= _by_phase(pl_mw=s.sum(axis=1).real, ql_mvar=s.sum(axis=1).imag)
        found |= _by_phase(**{f"i_{side}_ka": i[:, end] for end, side in enumerate(sides)})
        rates = np.c_[wiring.branches["rate_from"][rows], wiring.branches["rate_to"][rows]][
            ..., None
        ]
        if name == "line":
            returned = self._returned[rows]
            found |= _by_phase(i_ka=i.max(axis=1))
            found |= {
                "i_n_from_ka": returned[:, 0],
                "i_n_to_ka": returned[:, 1],
                "i_n_ka": returned.max(axis=1),
            }
        elif self._grid.tables.settings.trafo_loading == "power":
            i = np.abs(s)
            rates = (
                rates[:, :1] * self._grid.tables[name].number("vn_hv_kv")[:, None, None] / ROOT_3
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            loading = 100 * (i / rates).max(axis=1)
        return found | _by_phase(loading_percent=loading) | {"loading_percent": loading.max(axis=1)}

    def _units(self) -> Array:
        """(units, 3). The slacks at a bus share equally what leaves it."""
        units, rows, result = self._grid.units, holders_of(self._grid), self._result
        made, slacks = np.zeros((len(units.at), 3), complex), units.on & units.is_slack
        first = len(result.p_gen_mw) - len(rows)
        total = np.nan_to_num(result.p_gen_mw + 1j * result.q_gen_mvar)[first:]
        made[rows] = self._draw(
            Devices("", units.at[rows], np.zeros(len(rows), bool), total[:, None]), -1
        )
        at = units.at[slacks]
        made[slacks] = self._leaving.reshape(-1, 3)[at] / np.bincount(at)[at, None]
        np.subtract.at(self._net, at, made[slacks])
        return made

    def tables(self) -> Iterator[tuple[str, dict[str, Floats]]]:
        grid, size = self._grid, self._grid.wiring.bus.size
        for devices in devices_of(grid):
            s = self._draw(devices, SIGNS[devices.name])
            total = {"p_mw": s.sum(axis=1).real, "q_mvar": s.sum(axis=1).imag}
            yield devices.name, _powers(s) if devices.name.startswith("asymmetric") else total
        for name, at, drawn in grid.shunts:
            np.add.at(self._net, at, s := drawn[:, None] / 3 * np.nan_to_num(self._vm[at]) ** 2)
            yield name, _powers(s)
        made = self._units()
        for name, rows in grid.units.rows.items():
            at = grid.units.at[rows]
            voltages = (
                _by_phase(vm_pu=self._vm[at], va_degree=self._va[at]) if name == "gen" else {}
            )
            yield name, voltages | _powers(made[rows])
        for name, sides in (("line", ("from", "to")), ("trafo", ("hv", "lv"))):
            if name in grid.wiring.rows:
                yield name, self._branches(name, sides)
        found = _by_phase(vm_pu=self._vm[:size], va_degree=self._va[:size]) | _powers(
            self._net[:size]
        )
        yield "bus", found | {"unbalance_percent": self._result.unbalance_percent[:size]}


def runpp_3ph(
    net: Net,
    calculate_voltage_angles: bool | str = True,
    init: Any = "auto",
    max_iteration: int | str = "auto",
    tolerance_mva: float = 1e-8,
    trafo_model: str = "t",
    trafo_loading: str = "current",
    enforce_q_lims: bool = False,
    numba: bool = True,
    recycle: Any = None,
    check_connectivity: bool = True,
    switch_rx_ratio: float = 2.0,
    v_debug: bool = False,
    **kwargs: Any,
) -> None:
    """Run an unbalanced load flow and fill the `_3ph` tables, as `pandapower.runpp_3ph` does.

    It raises what `runpp` raises. docs/pandapower.md lists where its results differ.
    """
    passed, found = host.not_default(locals()) | kwargs, {}
    with host.hosts_errors():
        tables = host.tables_of(net, passed)
    net["converged"] = False
    try:
        with host.hosts_errors():
            if tables.settings.distributed_slack:
                raise UnsupportedError(
                    "distributed_slack is for balanced load flows only; leave it out"
                )
            grid = Grid(tables)
            network, inputs = _network_and_loads(Phases(grid))
            result = solve_checked(network, inputs, options_of(tables.settings), None, False)
        if not result.converged:
            raise host.NotConvergedError(f"Power Flow did not converge: {result.message}", result)
        found = dict(_Results(grid, result).tables())
    finally:
        for name in _TABLES:
            host.store(net, name, found.get(name), "_3ph")
    net["converged"] = True
