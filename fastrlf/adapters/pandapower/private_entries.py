"""The private entries that pandapower's controllers and time series read in a solved net.

They are `net._options`, and MATPOWER's matrices in `net._ppc` with `net._pd2ppc_lookups`.
"""

import zlib

import numpy as np

from fastrlf.adapters.pandapower.host import Keywords, RefusedError
from fastrlf.compiled.types import Booleans, Floats, Integers
from fastrlf.errors import warn
from fastrlf.io.pandapower.dispatch import NO_LIMIT
from fastrlf.io.pandapower.settings import Settings
from fastrlf.io.pandapower.tables import HostObject, Net
from fastrlf.io.pandapower.wiring import Wiring
from fastrlf.network import ppc as mp
from fastrlf.network.matrices import two_port
from fastrlf.result import Result

_BR_G = 23  # the column of conductance that pandapower adds to MATPOWER's branches
_FIXED_OPTIONS = {
    "mode": "pf",
    "ac": True,
    "numba": True,
    "recycle": None,
    "only_v_results": False,
    "init_vm_pu": "auto",
    "init_va_degree": "dc",
    "init_results": False,
    "lightsim2grid": False,
    "p_lim_default": NO_LIMIT,
    "q_lim_default": NO_LIMIT,
}


def _is_word(option: object, word: str) -> bool:
    """Compare an option that may also be an array."""
    return isinstance(option, str) and option == word


def store_options(net: Net, settings: Settings, passed: Keywords) -> None:
    """Write `net._options`, after the check that pandapower makes of the start values."""
    starts = (settings.init, passed.get("init_vm_pu"), passed.get("init_va_degree"))
    if any(_is_word(start, "results") for start in starts):
        solved_buses = net["res_bus"].index
        if len(solved_buses) and not solved_buses.equals(net["bus"].index):
            raise RefusedError(
                "init='results' needs res_bus to have the index of bus; leave init out"
            )
    net["_options"] = {
        **_FIXED_OPTIONS,
        "delta": settings.delta_q,
        **settings._asdict(),
        **(net.get("user_pf_options") or {}),
        **{name: value for name, value in passed.items() if np.isscalar(value)},
    }


def store_start_voltage(net: Net, set_points_pu: Floats) -> None:
    """Unless the caller chose a start, note pandapower's own: the mean of the set points."""
    if _is_word(net["_options"]["init_vm_pu"], "auto"):
        net["_options"]["init_vm_pu"] = float(set_points_pu.sum()) / len(set_points_pu)


class StoredCase:
    """The matrices in `net._ppc`.

    The bus matrix has a row for each group of joined nodes that is supplied, and a last one that
    stands for all the others.
    """

    def __init__(self, wiring: Wiring, result: Result, is_supplied: Booleans) -> None:
        self._wiring = wiring
        self._result = result
        self._is_supplied = is_supplied
        has_row = is_supplied & (wiring.leader == np.arange(len(is_supplied)))
        self._row_count = int(has_row.sum())
        rows_of_leaders = np.cumsum(has_row) - 1
        self._rows: Integers = np.where(
            is_supplied, rows_of_leaders[wiring.leader], self._row_count
        )

        self._bus = np.zeros((self._row_count + 1, mp.VMIN + 1))
        self._bus[:-1, mp.VM] = result.vm_pu[has_row]
        self._bus[:-1, mp.VA] = result.va_degree[has_row]
        self._bus[:-1, mp.BASE_KV] = wiring.kv[has_row]
        self._bus[:-1, mp.BUS_TYPE] = mp.PQ
        self._bus[-1, mp.BUS_TYPE] = mp.ISOLATED
        self._branch = np.zeros((len(wiring.branches), _BR_G + 1))
        if result.converged:
            self._fill_powers()

    def _fill_powers(self) -> None:
        """The loads of the buses, and the branches with their flows."""
        result = self._result
        network = result.network
        for column, loads in ((mp.PD, network.p_load_mw), (mp.QD, network.q_load_mvar)):
            self._bus[:-1, column] = np.bincount(self._rows, loads, len(self._bus))[:-1]
        branches = self._wiring.branches
        columns = {
            mp.F_BUS: self._rows[branches.from_node],
            mp.T_BUS: self._rows[branches.to_node],
            mp.BR_STATUS: branches.is_on,
            mp.BR_R: branches.z.real,
            mp.BR_X: branches.z.imag,
            mp.BR_B: branches.b + 2 * branches.y_from.imag,
            _BR_G: 2 * branches.y_from.real,
            mp.SHIFT: branches.shift_degree,
            mp.PF: result.p_from_mw,
            mp.QF: result.q_from_mvar,
            mp.PT: result.p_to_mw,
            mp.QT: result.q_to_mvar,
        }
        for column, values in columns.items():
            self._branch[:, column] = values

    def store(self, net: Net, iterations: int, seconds: float, with_admittances: bool) -> None:
        """Write the matrices into the net.

        An OutputWriter that logs only voltages needs the admittances, as it derives the flows of
        all steps from those of the last.
        """
        wiring = self._wiring
        row_of_bus_id = np.full(wiring.bus_ids.max() + 1, -1)
        row_of_bus_id[wiring.bus_ids] = self._rows[: wiring.bus_count]
        branch_ranges = {name: (rows.start, rows.stop) for name, rows in wiring.rows.items()}
        net["_pd2ppc_lookups"] = {"bus": row_of_bus_id, "branch": branch_ranges}

        internal = {"bus": self._bus[:-1], "baseMVA": wiring.base_mva}
        if with_admittances:
            internal |= self._admittances()
            _warn_if_branches_changed(net, internal["checksum"])
        net["_ppc"] = {
            "bus": self._bus,
            "branch": self._branch,
            "internal": internal,
            "success": self._result.converged,
            "iterations": iterations,
            "et": seconds,
        }

    def _admittances(self) -> dict[str, HostObject]:
        """The matrices that give the currents at both ends of the branches that carry any."""
        from scipy.sparse import csr_matrix

        branches = self._wiring.branches
        is_live = branches.is_on & self._is_supplied[branches.from_node] & (branches.z != 0)
        end_rows = np.ascontiguousarray(self._rows[branches.ends].T[is_live])
        z = branches.z[is_live]
        charging = 0.5j * branches.b[is_live]
        y = two_port(
            1 / z,
            1 / (z + branches.z_back[is_live]),
            branches.y_from[is_live] + charging,
            branches.y_to[is_live] + charging,
            np.exp(1j * np.radians(branches.shift_degree[is_live])),
        )
        per_tap = np.column_stack([1 / branches.tap[is_live], np.ones(len(z))])
        y = y * per_tap[:, :, None] * per_tap[:, None, :]

        def at_end(end: int) -> HostObject:
            row_starts = 2 * np.arange(len(z) + 1)
            entries = (y[:, end].ravel(), end_rows.ravel(), row_starts)
            return csr_matrix(entries, shape=(len(z), self._row_count))

        return {
            "Yf": at_end(0),
            "Yt": at_end(1),
            "branch": end_rows,
            "branch_is": is_live,
            "checksum": zlib.crc32(y.tobytes() + end_rows.tobytes()),
        }


def _warn_if_branches_changed(net: Net, checksum: object) -> None:
    earlier = (net.get("_ppc") or {}).get("internal", {})
    if earlier.get("checksum", checksum) != checksum:
        warn(
            "branches changed in a time series that logs only voltages and derives its flows "
            "from the last step's branches; use fastrlf's run_timeseries, or pass recycle=False"
        )
