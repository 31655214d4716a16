"""What the drop-ins owe to pandapower itself: its errors, its frames, and what its loops read."""

import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import (
    ConvergenceError,
    InputError,
    MissingExtraError,
    UnsupportedError,
    optional,
    warn,
)
from fastrlf.io.pandapower.tables import Net, Settings, Tables, has_mag0_as_ratio, settings_of
from fastrlf.io.pandapower.wiring import Wiring
from fastrlf.network import ppc as mp
from fastrlf.network.matrices import two_port
from fastrlf.result.solution import FLOWS

pandapower, pandas = optional("pandapower", "pandapower"), optional("pandas", "pandapower")
if int(pandapower.__version__.partition(".")[0]) < 3:
    raise MissingExtraError(
        f"this is pandapower {pandapower.__version__}, and fastrlf needs 3.0 or later; upgrade it"
    )

_BR_G = 23  # a column that pandapower adds to MATPOWER's
Columns = Mapping[str, Array | Callable[[], Array]]  # those that cost time are functions


class NotConvergedError(ConvergenceError, pandapower.LoadflowNotConverged):  # type: ignore[name-defined]
    """pandapower's LoadflowNotConverged, and a fastrlf error too."""


class _RefusedError(InputError, UserWarning):
    """pandapower raises a UserWarning for a faulty net."""


class _NotModelledError(UnsupportedError, NotImplementedError):
    """And this for what it cannot do."""


def tables_of(net: Net, passed: Mapping[str, Any]) -> Tables:
    if not isinstance(net, pandapower.pandapowerNet):
        raise InputError(f"expected a pandapower net, not {type(net).__name__}")
    tables = Tables(net, settings_of(net, passed))
    if has_mag0_as_ratio(pandapower.__version__):
        tables.mag0_unit = 1.0
    return tables


def not_default(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Only these overrule a net's stored options."""
    usual = Settings._field_defaults
    return {
        k: v for k, v in arguments.items() if k in usual and not (np.isscalar(v) and v == usual[k])
    }


@contextmanager
def hosts_errors() -> Iterator[None]:
    try:
        yield
    except UnsupportedError as error:
        raise _NotModelledError(str(error)) from None
    except InputError as error:
        raise _RefusedError(str(error)) from None


@cache
def _header(names: tuple[str, ...], by_phase: bool) -> Any:
    if by_phase and _has_old_losses():
        names = tuple(re.sub(r"^([pq])l_([abc])_", r"\1_\2_l_", name) for name in names)
    return pandas.Index(names)


@cache
def _has_old_losses() -> bool:
    """Early versions write p_a_l_mw for pl_a_mw."""
    return "p_a_l_mw" in pandapower.create_empty_network().get("_empty_res_line_3ph", ())


def store(net: Net, name: str, columns: Columns | None, suffix: str = "") -> None:
    """Without columns, a table is left with NaN in the rows of its elements."""
    key, index = f"res_{name}{suffix}", net[name].index
    if columns is not None:
        values = np.array([each() if callable(each) else each for each in columns.values()], float)
        header = _header(tuple(columns), bool(suffix))
        net[key] = pandas.DataFrame(values.T, index, header.view(), copy=False)
    elif key in net:
        old, header = net[key], net.get(f"_empty_{key}", net[key]).columns
        if len(index) or len(old.index) or not old.columns.equals(header):
            net[key] = pandas.DataFrame(np.nan, index, header)


def leave_options(net: Net, settings: Settings, passed: Mapping[str, Any]) -> None:
    """Controllers and other functions of pandapower look them up in the net."""
    starts = settings.init, passed.get("init_vm_pu"), passed.get("init_va_degree")
    from_results = any(isinstance(each, str) and each == "results" for each in starts)
    if from_results and len(net["res_bus"]) and not net["res_bus"].index.equals(net["bus"].index):
        raise _RefusedError("init='results' needs res_bus to have the index of bus; leave init out")
    own = {"mode": "pf", "ac": True, "numba": True, "recycle": None, "only_v_results": False}
    own |= {"init_vm_pu": "auto", "init_va_degree": "dc", "init_results": False}
    own["lightsim2grid"] = False
    own |= {"delta": settings.delta_q, "p_lim_default": 1e9, "q_lim_default": 1e9}
    plain = {key: value for key, value in passed.items() if np.isscalar(value)}
    net["_options"] = own | settings._asdict() | dict(net.get("user_pf_options") or {}) | plain


def leave_start(net: Net, set_points: Floats) -> None:
    """Where pandapower's solver would start, unless the caller chose."""
    if isinstance(start := net["_options"]["init_vm_pu"], str) and start == "auto":
        net["_options"]["init_vm_pu"] = float(set_points.sum()) / max(len(set_points), 1)


def add_powers(case: dict[str, Any], wiring: Wiring, result: Any) -> None:
    """The loads and flows of a solved case, in MATPOWER's columns."""
    network, bus, row = result.network, case["bus"], case.pop("rows")
    for column, loads in ((mp.PD, network.p_load_mw), (mp.QD, network.q_load_mvar)):
        bus[:-1, column] = np.bincount(row, loads, len(bus))[:-1]
    own, branch = wiring.branches, case["branch"]
    branch[:, mp.F_BUS] = row[own["start"]]
    branch[:, mp.T_BUS] = row[own["end"]]
    branch[:, mp.BR_STATUS] = own["on"]
    for key, column in mp.BRANCH_COLUMNS.items():
        branch[:, column] = getattr(network, key)
    branch[:, mp.BRANCH_COLUMNS["b_pu"]] += 2 * network.b_from_pu
    branch[:, _BR_G] = 2 * network.g_from_pu
    for column, key in enumerate(FLOWS, mp.PF):
        branch[:, column] = getattr(result, key)


def leave_case(
    net: Net, wiring: Wiring, vm: Floats, va: Floats, supplied: Array, flows: bool
) -> dict[str, Any]:
    """What pandapower's OutputWriter reads of `net._ppc`: plain arrays over the supplied nodes.

    If it logs nothing but voltages, it derives the `flows` of all steps from the last branches.
    """
    kept = supplied & (wiring.leader == np.arange(len(vm)))
    count, own = int(kept.sum()), wiring.branches
    row = np.where(supplied, (np.cumsum(kept) - 1)[wiring.leader], count)
    bus, lookup = np.zeros((count + 1, 13)), np.full(wiring.bus.ids.max() + 1, -1)
    bus[:count, mp.VM] = vm[kept]
    bus[:count, mp.VA] = va[kept]
    bus[:count, mp.BASE_KV] = wiring.kv[kept]
    bus[:count, mp.BUS_TYPE], bus[count, mp.BUS_TYPE] = mp.PQ, mp.ISOLATED
    lookup[wiring.bus.ids] = row[: wiring.bus.size]
    ranges = {name: (rows.start, rows.stop) for name, rows in wiring.rows.items()}
    net["_pd2ppc_lookups"] = {"bus": lookup, "branch": ranges}
    internal: dict[str, Any] = {"bus": bus[:count], "baseMVA": wiring.base}
    case = {
        "bus": bus,
        "branch": np.zeros((wiring.count, _BR_G + 1)),
        "internal": internal,
        "rows": row,
    }
    if flows:
        from scipy.sparse import csr_matrix

        on = own["on"] & supplied[own["start"]] & (own["z"] != 0)
        ends = np.c_[row[own["start"]], row[own["end"]]][on]
        z = own["z"][on]
        b = 0.5j * own["b"][on]
        turn = np.exp(1j * np.radians(own["shift"][on]))
        scale = np.c_[1 / own["tap"][on], np.ones(len(z))]
        y = two_port(
            1 / z, 1 / (z + own["back"][on]), own["y_from"][on] + b, own["y_to"][on] + b, turn
        )
        y = y * scale[:, :, None] * scale[:, None]
        for end, key in enumerate(("Yf", "Yt")):
            internal[key] = csr_matrix(
                (y[:, end].ravel(), ends.ravel(), 2 * np.arange(len(z) + 1)), (len(z), count)
            )
        checksum = zlib.crc32(y.tobytes() + ends.tobytes())
        internal |= {"branch": ends, "branch_is": on, "checksum": checksum}
        if (net.get("_ppc") or {}).get("internal", {}).get("checksum", checksum) != checksum:
            warn(
                "branches changed in a time series that logs only voltages and derives its flows "
                "from the last step's branches; use fastrlf's run_timeseries, or pass recycle=False"
            )
    net["_ppc"] = case
    return case
