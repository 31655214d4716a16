"""A drop-in `runpf` for PYPOWER. See docs/pypower.md."""

import os
import sys
import time
from typing import Any

import numpy as np

from fastrlf import ppc as mp
from fastrlf.errors import InputError, UnsupportedError, optional
from fastrlf.generators import share_reactive
from fastrlf.io import read
from fastrlf.io.matpower import to_ppc
from fastrlf.methods.options import DEFAULT
from fastrlf.network import Network
from fastrlf.result import FLOWS, Result
from fastrlf.solving import solve

__all__ = ["runpf"]


def _load(api: Any, casedata: Any) -> dict[str, Any]:
    if casedata is None:
        casedata = api.case9()
    elif isinstance(casedata, str | os.PathLike):
        casedata = os.fspath(casedata)
        if casedata.endswith(".m"):
            casedata = to_ppc(read(casedata))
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
    ppc, started = api.ext2int(_load(api, casedata)), time.perf_counter()
    # The caller's bus numbers go into the network, so that messages use them.
    numbers, case = ppc["order"]["bus"]["i2e"], dict(ppc)
    for key, columns in (
        ("bus", [mp.BUS_I]),
        ("gen", [mp.GEN_BUS]),
        ("branch", [mp.F_BUS, mp.T_BUS]),
    ):
        case[key] = ppc[key].copy()
        case[key][:, columns] = numbers[ppc[key][:, columns].astype(int)]
    result = solve(
        Network.from_ppc(_with_reference(case)),
        tol=max(min(options["PF_TOL"], DEFAULT.tol), 1e-10),
        max_iter=None if options["PF_MAX_IT"] == defaults["PF_MAX_IT"] else options["PF_MAX_IT"],
        enforce_q_limits=bool(options["ENFORCE_Q_LIMS"]),
        check=False,
    )
    _store(ppc, result)
    ppc["et"], ppc["success"] = time.perf_counter() - started, int(result.converged)
    results = api.int2ext(ppc)
    for key, powers in (("gen", slice(mp.PG, mp.QG + 1)), ("branch", slice(mp.PF, mp.QT + 1))):
        results[key][np.asarray(results["order"][key]["status"]["off"], int), powers] = 0
    if options["VERBOSE"]:
        print(f"fastrlf: {result.message}")
    if result.converged and fname:
        with open(fname, "a") as report:
            api.printpf(results, report, options)
    elif result.converged:
        api.printpf(results, sys.stdout, options)
    if solvedcase:
        api.savecase(solvedcase, results)
    return results, results["success"]
