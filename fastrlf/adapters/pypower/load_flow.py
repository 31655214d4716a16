"""The drop-in `runpf`."""

import time

from fastrlf.adapters.pypower.cases import (
    CaseSource,
    HostDict,
    load_case,
    network_of_internal,
    pypower,
    share_reactive_power,
    store_solution,
)
from fastrlf.adapters.pypower.outputs import Outputs
from fastrlf.adapters.tolerance import solver_tol
from fastrlf.errors import UnsupportedError
from fastrlf.options import Options, checked_options
from fastrlf.solving.dispatch import inputs_of
from fastrlf.solving.single import solve_checked


def runpf(
    casedata: CaseSource = None,
    ppopt: HostDict | None = None,
    fname: str = "",
    solvedcase: str = "",
) -> tuple[HostDict, int]:
    """Run a load flow, with the arguments and return value of `pypower.api.runpf`.

    If no operating point is found, `success` is 0 and the voltages and flows are NaN.

    Raises:
        InputError: The case is faulty, or the options ask for a DC load flow.
    """
    options = pypower().ppoption(ppopt)
    solver_options = _solver_options(options)
    outputs = Outputs(casedata, fname, solvedcase)
    case, _ = load_case(casedata)
    case = pypower().ext2int(case)

    started = time.perf_counter()
    network = network_of_internal(case)
    result = solve_checked(network, inputs_of(network), solver_options, None, check=False)
    store_solution(case, result)
    share_reactive_power(case["gen"])
    case["et"] = time.perf_counter() - started
    case["success"] = int(result.converged)
    results = outputs.finish(case, options, result.message)
    return results, results["success"]


def _solver_options(options: HostDict) -> Options:
    """fastrlf's options for PYPOWER's."""
    if options["PF_DC"]:
        raise UnsupportedError("PF_DC asks for a DC load flow, which fastrlf does not offer")
    if options["ENFORCE_Q_LIMS"] not in (0, 1):
        raise UnsupportedError("ENFORCE_Q_LIMS=2 (one limit at a time) is not supported; use 1")
    is_default_limit = options["PF_MAX_IT"] == pypower().ppoption()["PF_MAX_IT"]
    checked = checked_options(
        tol=solver_tol(options["PF_TOL"]),
        max_iter=None if is_default_limit else options["PF_MAX_IT"],
    )
    # PYPOWER never lets a generator leave a limit that it has reached.
    return checked._replace(q_limits="hold" if options["ENFORCE_Q_LIMS"] else "")
