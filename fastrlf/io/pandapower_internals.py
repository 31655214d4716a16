"""Every call into pandapower's private code. It is tested with pandapower 3.5.

pandapower turns a net into `ppc`, a MATPOWER-like case, and that into `ppci`, the part that is
in service. These functions use its own conversion and its own filling of the result tables, so
that only the solve between the two is replaced.
"""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError, UnsupportedError, optional
from fastrlf.network import ppc as mp

optional("pandapower", "pandapower")

from pandapower import auxiliary, build_branch, build_bus, build_gen, pd2ppc, results, run  # noqa: E402
from pandapower.pf import run_newton_raphson_pf as newton  # noqa: E402
from pandapower.powerflow import _ppci_to_net  # noqa: E402
from pandapower.pypower import idx_brch, idx_bus  # noqa: E402

Net = Any
Case = dict[str, Any]

ZIP_COLUMNS = {
    "const_i_p": idx_bus.CID_P,
    "const_z_p": idx_bus.CZD_P,
    "const_i_q": idx_bus.CID_Q,
    "const_z_q": idx_bus.CZD_Q,
}
_UNMODELLED = "svc tcsc ssc vsc vsc_stacked vsc_bipolar bus_dc line_dc load_dc source_dc".split()
_ALGORITHMS = ("nr", "iwamoto_nr", "bfsw", "gs", "fdbx", "fdxb", "helm")

# Changes of these columns can be carried into a ppc. Any other needs a new conversion.
_LOADS = {(t, c) for t in ("load", "sgen", "storage") for c in ("p_mw", "q_mvar", "scaling")}
_TAPS = {("trafo", "tap_pos"), ("trafo3w", "tap_pos")}
_SET_POINTS = {("ext_grid", "vm_pu"), ("ext_grid", "va_degree")}
_SET_POINTS |= {("gen", "p_mw"), ("gen", "vm_pu"), ("gen", "scaling")}


def require_net(net: Net) -> None:
    if not isinstance(net, auxiliary.pandapowerNet):
        raise InputError(f"expected a pandapower net, not {type(net).__name__}")


def set_options(net: Net, arguments: dict[str, Any], extra: dict[str, Any]) -> None:
    """Fill net._options from runpp's arguments, and refuse what is not modelled."""
    for table in _UNMODELLED:
        if table in net and net[table]["in_service"].any():
            first = net[table].index[net[table]["in_service"].to_numpy(bool)][0]
            raise UnsupportedError(
                f"{table} {first} is not modelled by fastrlf; take it out of service, or solve "
                "this net with pandapower"
            )
    passed = run._passed_runpp_parameters({"net": net, **arguments, "kwargs": extra})
    stored = {k: v for k, v in net.get("user_pf_options", {}).items() if k not in (passed or {})}
    chosen = arguments | extra | stored
    for option in ("distributed_slack", "tdpf", "lightsim2grid"):
        if chosen.get(option) and chosen[option] != "auto":
            raise UnsupportedError(f"{option}=True is not supported by fastrlf; leave it out")
    if chosen["algorithm"] not in _ALGORITHMS:
        raise InputError(f"algorithm={chosen['algorithm']!r} is unknown; leave it out")
    given = arguments | extra | {"lightsim2grid": False}
    auxiliary._init_runpp_options(net, passed_parameters=passed, **given)
    net._options["fastrlf_max_iter"] = (
        None if chosen["max_iteration"] == "auto" else chosen["max_iteration"]
    )


def convert(net: Net) -> tuple[Case, Case]:
    """The ppc and ppci of a net whose options are set. `finish` or `abandon` must follow."""
    auxiliary._add_auxiliary_elements(net)
    keys = ("bus", "bus_dc", "ext_grid", "gen", "branch", "branch_dc")
    net._pd2ppc_lookups = {key: np.array([], np.int64) for key in keys}
    try:
        ppc, ppci = pd2ppc._pd2ppc(net)
        net["_ppc"] = ppc
        lopsided = ppc["branch"][:, [idx_brch.BR_R_ASYM, idx_brch.BR_X_ASYM]].any(axis=1)
        lopsided &= ppc["branch"][:, mp.BR_STATUS] > 0
        if lopsided.any():
            raise UnsupportedError(
                f"{branch_names(net)[lopsided.argmax()]} has an asymmetric series impedance, "
                "which fastrlf does not model; make its two directions equal"
            )
    except BaseException:
        abandon(net)
        raise
    return ppc, ppci


def clear_results(net: Net) -> None:
    net["converged"] = net["OPF_converged"] = False
    (results.verify_results if net._options["init_results"] else results.init_results)(net)


def can_refresh(net: Net, changed: Collection[tuple[str, str]]) -> bool:
    """Whether the ppc can follow these changes. Capability curves and DC lines hide state."""
    hidden = len(net["dcline"]) or len(net.get("q_capability_characteristic", ()))
    return not hidden and set(changed) <= _LOADS | _TAPS | _SET_POINTS


def only_loads(changed: Collection[tuple[str, str]]) -> bool:
    return set(changed) <= _LOADS


def moves_branches(changed: Collection[tuple[str, str]]) -> bool:
    return not set(changed) <= _LOADS | _SET_POINTS


def refresh(net: Net, changed: Collection[tuple[str, str]]) -> Case:
    """Carry changes into net._ppc, and return its ppci."""
    ppc, kept = net._ppc, [mp.F_BUS, mp.T_BUS, mp.BR_STATUS]
    build_bus._calc_pq_elements_and_add_on_ppc(net, ppc)
    ends = ppc["branch"][:, kept]
    if ("trafo", "tap_pos") in changed:
        build_branch._calc_trafo_parameter(net, ppc)
    if ("trafo3w", "tap_pos") in changed:
        build_branch._calc_trafo3w_parameter(net, ppc)
    ppc["branch"][:, kept] = ends  # those calls would close the transformers' open switches
    if not _SET_POINTS.isdisjoint(changed):
        build_gen._build_gen_ppc(net, ppc)
        auxiliary._replace_nans_with_default_limits(net, ppc)
        pd2ppc._check_voltage_setpoints_at_same_bus(ppc)
    ppci: Case = pd2ppc._ppc2ppci(ppc, net)
    net["_ppc"] = ppc  # that call leaves the ppci there
    if ("ext_grid", "va_degree") in changed and net._options["calculate_voltage_angles"]:
        pd2ppc._check_voltage_angles_at_same_bus(net, ppci)
    if not moves_branches(changed):
        ppci["internal"] |= {key: ppc["internal"][key] for key in ("Ybus", "Yf", "Yt")}
    return ppci


def store_solution(
    net: Net, ppci: Case, vm: Floats, va_degree: Floats, only_v: bool, limited: Sequence[int]
) -> None:
    """Write voltages into a ppci, and let pandapower derive generator powers and flows."""
    internal, options = ppci["internal"], net._options | {"only_v_results": only_v}
    if not internal["Ybus"].size:
        make = newton._get_numba_functions(ppci, options)[0]
        matrices = make(ppci["baseMVA"], ppci["bus"], ppci["branch"])
        internal |= dict(zip(("Ybus", "Yf", "Yt"), matrices, strict=True))
    internal |= {
        k: ppci[k] for k in ("baseMVA", "bus", "gen", "branch", "svc", "tcsc", "ssc", "vsc")
    }
    for key, kind in (("ref", mp.REF), ("pv", mp.PV), ("pq", mp.PQ)):
        internal[key] = np.flatnonzero(ppci["bus"][:, mp.BUS_TYPE] == kind)
    internal["V"] = vm * np.exp(1j * np.radians(va_degree))
    with np.errstate(invalid="ignore"):
        ppci["bus"], ppci["gen"], ppci["branch"] = newton.ppci_to_pfsoln(ppci, options, limited)


def finish(net: Net, ppci: Case, tables: bool) -> None:
    """Copy a solved ppci into the ppc, and fill the result tables if asked to."""
    if tables:
        _ppci_to_net(ppci, net)
    else:
        results._copy_results_ppci_to_ppc(ppci, net._ppc, "pf")
        net["converged"] = ppci["success"]
        auxiliary._clean_up(net, res=False)


def abandon(net: Net) -> None:
    net["_ppc"] = None
    auxiliary._clean_up(net, res=False)


def ppc_rows(net: Net, table: str) -> Array:
    """The row in the ppc of each bus, or of each generator that runs (else -1)."""
    lookup, index = net._pd2ppc_lookups[table], net[table].index.to_numpy()
    return np.append(lookup, -1)[np.minimum(index, len(lookup))]


def branch_ranges(net: Net) -> dict[str, slice]:
    return {table: slice(*rows) for table, rows in dict(net._pd2ppc_lookups["branch"]).items()}


def branch_names(net: Net) -> list[str]:
    """For each branch of the ppc, the element that it stands for."""
    names: list[str] = []
    for table in branch_ranges(net):
        index = net[table].index[net._impedance_bb_switches if table == "switch" else slice(None)]
        sides = (" hv", " mv", " lv") if table == "trafo3w" else ("",)
        names += [f"{table} {each}{side}" for side in sides for each in index]
    return names


def end_shunts(branch: Floats) -> dict[str, Floats]:
    return mp.end_shunts(*branch[:, [idx_brch.BR_G, idx_brch.BR_G_ASYM, idx_brch.BR_B_ASYM]].T)
