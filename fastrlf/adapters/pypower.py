"""Drop-ins for PYPOWER's `runpf` and `runopf`. See docs/pypower.md."""

import io
import os
import re
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from fastrlf.errors import ConvergenceError, InputError, UnsupportedError, optional
from fastrlf.io.files import naming, read_text, require_writable, same_file, whole_or_nothing
from fastrlf.io.matpower import case_in, network_of_case
from fastrlf.network import Network
from fastrlf.network import ppc as mp
from fastrlf.network.generators import share_reactive
from fastrlf.network.internal import label_of
from fastrlf.options import DEFAULT, checked_options
from fastrlf.result import Result
from fastrlf.result.optimal import OptimalResult
from fastrlf.result.solution import FLOWS
from fastrlf.solving.dispatch import inputs_of
from fastrlf.solving.single import solve_checked
from fastrlf.studies.optimum import optimize

__all__ = ["runopf", "runpf"]


def _read_m(path: Path) -> dict[str, Any]:
    """The case with all its own columns, which a Network does not keep."""
    with naming(path):
        case = case_in(read_text(path))[0]
        if case is None:
            raise InputError("the file builds no MATPOWER case; it should set mpc.bus and its kin")
        base_mva = network_of_case(_with_reference(case), path.stem).base_mva
    matrices: dict[str, Any] = {
        k: case[k] for k in ("bus", "gen", "branch", "gencost", "areas") if k in case
    }
    for key, width in (("gen", 21), ("branch", 13)):  # as PYPOWER's version 2 has them
        matrices[key] = np.pad(case[key], ((0, 0), (0, max(width - case[key].shape[1], 0))))
    return {"version": "2", "baseMVA": base_mva, **matrices}


def _save(api: Any, results: dict[str, Any], target: Path) -> None:
    with whole_or_nothing(target) as partial:
        api.savecase(str(partial), results)
        if target.suffix == ".py":  # PYPOWER writes inf and nan without defining them
            text = partial.read_text()
            partial.write_text(re.sub(r"(?<=[ \[-])(inf|nan)(?=[,\]])", r'float("\1")', text))


def _targets(casedata: Any, fname: str, solvedcase: str) -> Path:
    """Refuse outputs that would replace the case. Returns the name that PYPOWER saves under."""
    saved = Path(solvedcase or "unused")
    saved = saved if saved.suffix in (".py", ".mat") else saved.with_name(saved.name + ".py")
    stem = os.fspath(casedata) if isinstance(casedata, str | os.PathLike) else ""
    inputs = [Path(stem + end) for end in ("", ".py", ".mat") if os.path.isfile(stem + end)]
    for target in [Path(fname)] * bool(fname) + [saved] * bool(solvedcase):
        if any(same_file(target, each) for each in inputs[:1]):
            raise InputError(f"cannot write {target}: it is the input; choose a new name")
        if target.is_file():
            require_writable(target)
    return saved


def _load(api: Any, casedata: Any) -> dict[str, Any]:
    if casedata is None:
        casedata = api.case9()
    elif isinstance(casedata, str | os.PathLike):
        casedata = os.fspath(casedata)
        if casedata.endswith(".m"):
            casedata = _read_m(Path(casedata))
    ppc = api.loadcase(casedata)  # a deep copy
    if not isinstance(ppc, dict):
        raise InputError(f"PYPOWER cannot load the case {casedata!r:.80}")
    Network.from_ppc(_with_reference(ppc))  # names any fault in the caller's numbering
    for key in ("bus", "gen", "branch"):
        ppc[key] = np.array(ppc[key], float, ndmin=2)
    missing = max(mp.QT + 1 - ppc["branch"].shape[1], 0)
    ppc["branch"] = np.pad(ppc["branch"], ((0, 0), (0, missing)))
    return ppc


def _with_reference(ppc: dict[str, Any]) -> dict[str, Any]:
    """Without a running slack generator, PYPOWER makes the first PV bus the slack."""
    try:
        bus, gen = np.array(ppc["bus"], float), np.asarray(ppc["gen"], float)
        running = np.isin(bus[:, mp.BUS_I], gen[gen[:, mp.GEN_STATUS] > 0, mp.GEN_BUS])
    except (KeyError, IndexError, ValueError):
        return ppc  # from_ppc says what is wrong
    if not (running & (bus[:, mp.BUS_TYPE] == mp.REF)).any():
        bus[np.flatnonzero(running & (bus[:, mp.BUS_TYPE] == mp.PV))[:1], mp.BUS_TYPE] = mp.REF
    return ppc | {"bus": bus}


def _store(ppc: dict[str, Any], result: Result) -> None:
    bus, gen, branch = ppc["bus"], ppc["gen"], ppc["branch"]
    bus[:, mp.VM], bus[:, mp.VA] = result.vm_pu, result.va_degree
    branch[:, mp.PF : mp.QT + 1] = np.transpose([getattr(result, key) for key in FLOWS])
    gen[:, mp.PG], gen[:, mp.QG] = result.p_gen_mw, result.q_gen_mvar
    # PYPOWER shares Q by range at load buses too.
    buses, counts = np.unique(gen[:, mp.GEN_BUS], return_counts=True)
    for shared in buses[counts > 1]:
        rows = gen[:, mp.GEN_BUS] == shared
        total = gen[rows, mp.QG].sum(keepdims=True)
        gen[rows, mp.QG] = share_reactive(total, gen[rows, mp.QMIN], gen[rows, mp.QMAX])


def _network_of(ppc: dict[str, Any]) -> Network:
    """The caller's bus numbers go into the network, so that messages use them."""
    numbers, case = ppc["order"]["bus"]["i2e"], dict(ppc)
    for key, columns in (
        ("bus", [mp.BUS_I]),
        ("gen", [mp.GEN_BUS]),
        ("branch", [mp.F_BUS, mp.T_BUS]),
    ):
        case[key] = ppc[key].copy()
        case[key][:, columns] = numbers[ppc[key][:, columns].astype(int)]
    return Network.from_ppc(_with_reference(case))


def runpf(
    casedata: Any = None, ppopt: dict[str, Any] | None = None, fname: str = "", solvedcase: str = ""
) -> tuple[dict[str, Any], int]:
    """Run a load flow, with the arguments and return value of `pypower.api.runpf`.

    If no operating point is found, `success` is 0 and the voltages and flows are NaN.

    Raises:
        InputError: The case is faulty, or the options ask for a DC load flow.
    """
    api = optional("pypower.api", "pypower")
    options, defaults = api.ppoption(ppopt), api.ppoption()
    if options["PF_DC"]:
        raise UnsupportedError("PF_DC asks for a DC load flow, which fastrlf does not offer")
    if options["ENFORCE_Q_LIMS"] not in (0, 1):
        raise UnsupportedError("ENFORCE_Q_LIMS=2 (one limit at a time) is not supported; use 1")
    saved = _targets(casedata, fname, solvedcase)
    ppc, started = api.ext2int(_load(api, casedata)), time.perf_counter()
    network = _network_of(ppc)
    settings = checked_options(
        tol=max(min(options["PF_TOL"], DEFAULT.tol), 1e-10),
        max_iter=None if options["PF_MAX_IT"] == defaults["PF_MAX_IT"] else options["PF_MAX_IT"],
    )._replace(q_limits="hold" if options["ENFORCE_Q_LIMS"] else "")
    result = solve_checked(network, inputs_of(network), settings, None, False)
    _store(ppc, result)
    ppc["et"], ppc["success"] = time.perf_counter() - started, int(result.converged)
    results = _finish(api, ppc, options, result.message, fname, saved if solvedcase else None)
    return results, results["success"]


def _finish(
    api: Any,
    ppc: dict[str, Any],
    options: dict[str, Any],
    message: str,
    fname: str,
    saved: Path | None,
) -> dict[str, Any]:
    """Back in the caller's numbering, printed and saved."""
    results = api.int2ext(ppc)
    for key, powers in (("gen", slice(mp.PG, mp.QG + 1)), ("branch", slice(mp.PF, mp.QT + 1))):
        results[key][np.asarray(results["order"][key]["status"]["off"], int), powers] = 0
    if options["VERBOSE"]:
        print(f"fastrlf: {message}")
    if results["success"] and fname:
        api.printpf(results, text := io.StringIO(), options)
        with naming(f"cannot write {fname}"), open(fname, "a") as report:
            report.write(text.getvalue())
    elif results["success"]:
        api.printpf(results, sys.stdout, options)
    if saved:
        _save(api, results, saved)
    return results


def _store_optimum(ppc: dict[str, Any], best: OptimalResult) -> None:
    bus, gen, branch = ppc["bus"], ppc["gen"], ppc["branch"]
    _store(ppc, best)
    gen[:, mp.QG], gen[:, mp.VG] = best.q_gen_mvar, best.vm_pu[gen[:, mp.GEN_BUS].astype(int)]
    bus[:, 13], bus[:, 14], ppc["f"] = best.price_p, best.price_q, best.objective
    across = (np.subtract(*best.va_degree[branch[:, :2].astype(int).T]) + 180) % 360 - 180
    low, high = branch[:, mp.ANGMIN], branch[:, mp.ANGMAX]
    for row in np.flatnonzero(((across < low) & (low != 0)) | ((across > high) & (high != 0))):
        raise UnsupportedError(
            f"{label_of(best.network, 'branch', row)} breaks its angle limits, which fastrlf does "
            "not model"
        )
    rows = {index: row for row, index in enumerate(best.network.bus_ids.tolist())}
    for (name, element), price in zip(best.binding, best.limit_prices, strict=True):
        if name == "rating":
            is_to = np.hypot(*branch[element, mp.PT : mp.QT + 1]) > np.hypot(
                *branch[element, mp.PF : mp.QF + 1]
            )
            branch[element, 17 + is_to] = price / branch[element, mp.RATE_A]
        elif name.startswith("vm"):
            bus[rows[element], 15 + (name == "vm_min")] = price
        else:
            gen[element, 21 + ("p_max", "p_min", "q_max", "q_min").index(name)] = price


def runopf(
    casedata: Any = None, ppopt: dict[str, Any] | None = None, fname: str = "", solvedcase: str = ""
) -> dict[str, Any]:
    """Run an optimal power flow, with the arguments and return value of `pypower.api.runopf`.

    If no optimum is found, `success` is false, and `f`, the voltages and the dispatch are NaN.

    Raises:
        InputError: The case is faulty, or asks for something that fastrlf does not model.
    """
    api = optional("pypower.api", "pypower")
    options, saved = api.ppoption(ppopt), _targets(casedata, fname, solvedcase)
    ppc, started = _load(api, casedata), time.perf_counter()
    for key, width in (("bus", 17), ("gen", 25), ("branch", 21)):  # with room for the prices
        ppc[key] = np.pad(ppc[key], ((0, 0), (0, max(width - ppc[key].shape[1], 0))))
        ppc[key][:, width - 4 :] = 0
    gen = ppc["gen"]
    unmodelled = {
        "PF_DC": options["PF_DC"],
        "OPF_FLOW_LIM": options["OPF_FLOW_LIM"],
        "a constraint or cost of the user's": any(
            ppc.get(key) is not None for key in ("A", "N", "userfcn")
        ),
        "a capability curve": gen[:, 10:12].any(),
        "a dispatchable load with Q": (
            (gen[:, mp.PMIN] < 0) & (gen[:, mp.PMAX] == 0) & gen[:, [mp.QMIN, mp.QMAX]].any(axis=1)
        ).any(),
    }
    for what in filter(unmodelled.get, unmodelled):
        raise UnsupportedError(f"{what} is not supported by fastrlf's runopf; leave it out")
    ppc = api.ext2int(ppc)
    try:
        _store_optimum(ppc, best := optimize(_network_of(ppc), "cost"))
        message, ppc["success"] = best.message, True
    except ConvergenceError as error:
        message, ppc["success"], ppc["f"] = str(error), False, np.nan
        ppc["bus"][:, [mp.VM, mp.VA]] = ppc["gen"][:, [mp.PG, mp.QG]] = np.nan
    ppc["et"] = time.perf_counter() - started
    return _finish(api, ppc, options, message, fname, saved if solvedcase else None)
