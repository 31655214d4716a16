"""Solve one load flow."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fastrlf import checks
from fastrlf.errors import ConvergenceError, InputError
from fastrlf.kernels.layout import Floats, V
from fastrlf.loads import checked_loads
from fastrlf.methods.dispatch import run, run_again, start_from
from fastrlf.methods.options import DEFAULT, Options, checked_options
from fastrlf.network import Network
from fastrlf.result import Result
from fastrlf.studies.diagnosis import explain

_METHOD, _INIT, _TOL = DEFAULT.method, "warm", DEFAULT.tol


def solve(
    net: Network,
    p_load_mw: ArrayLike | None = None,
    q_load_mvar: ArrayLike | None = None,
    *,
    method: str = _METHOD,
    retraction: str | None = None,
    init: str | Result = _INIT,
    linear_solver: str | None = None,
    tol: float = _TOL,
    max_iter: int | None = None,
    check: bool = True,
    enforce_q_limits: bool = False,
    history: bool = False,
) -> Result:
    """Solve the load flow of a network.

    Args:
        net: The network.
        p_load_mw: Loads for this call, in the order of `net.bus_ids`. A pandas Series goes by
            bus id, and the buses that it leaves out keep their loads.
        q_load_mvar: Likewise.
        method: "approx-newton" (the paper's proposal), "newton", "gradient", "sweep" or
            "newton-raphson".
        retraction: "qe2" (the default), "qe1" or "bfm". It implies the manifold.
        init: "warm", "flat", or an earlier result with the same buses.
        linear_solver: "tree" (the default), "superlu" or "cholmod".
        tol: The bound on the last voltage change, the gradient norm and the residual, per unit.
        max_iter: The iteration limit; None takes the method's own.
        check: If false, return a failed result and do not raise.
        enforce_q_limits: Let a PV bus give up its voltage at its generators' reactive limits.
        history: Record the cost, gradient norm and step length in `result.history`.

    Raises:
        InputError: An argument is wrong, or does not apply to the method.
        ConvergenceError: No operating point was found. The message says why.
    """
    options, start = DEFAULT, None
    # Checking the options would take a good part of a small solve, so defaults skip it.
    if not (
        method is _METHOD
        and init is _INIT
        and tol is _TOL
        and retraction is linear_solver is None
        and max_iter is None
        and enforce_q_limits is history is False
    ):
        flat = not isinstance(init, Result) and checks.choice("init", init, _STARTS) == "flat"
        options = checked_options(
            method, retraction, linear_solver, flat, tol, max_iter, enforce_q_limits, history
        )
    p, q = checked_loads(net, p_load_mw, q_load_mvar)
    if isinstance(init, Result):
        start = _earlier(net, init)
    return solve_checked(net, p, q, options, start, check)


def solve_checked(
    net: Network, p: Floats, q: Floats, options: Options, start: Floats | None, check: bool
) -> Result:
    """`solve`, for arguments that have been checked."""
    result = run(net, p, q, net._tree.source_vm, options, start)
    if not result.converged:
        if start is not None and options.method == _METHOD:
            result = run(net, p, q, net._tree.source_vm, options)  # the warm start may do better
        if not result.converged:
            result = run_again(net, p, q, net._tree.source_vm, options) or result
        if not result.converged:
            facts = (result.status, result.iterations, result._node_field(V))
            result._explain = partial(explain, net, p, q, options, *facts)
            if check:
                raise ConvergenceError(result.message, result)
    return result


_STARTS = ("warm", "flat")


def _earlier(net: Network, init: Result) -> Floats:
    if not np.array_equal(init.network.bus_ids, net.bus_ids):
        raise InputError("init is the result of a network with other buses; use init='warm'")
    if not init.converged:
        raise InputError("init is a failed result, which has no voltages; use init='warm'")
    return start_from(net, init.vm_pu, init.va_degree)
