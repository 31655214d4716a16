"""Solve one load flow."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from fastrlf import checks
from fastrlf.compiled.types import CONVERGED, Inputs
from fastrlf.errors import ConvergenceError, InputError, warn
from fastrlf.network import Network
from fastrlf.network.internal import AnyNetwork, voltage_ids
from fastrlf.options import DEFAULT, Options, checked_options
from fastrlf.result import Result
from fastrlf.solving.diagnosis import explain
from fastrlf.solving.dispatch import inputs_of, result_of, run, run_again, star_warning

_STARTS = ("warm", "flat")
_METHOD, _INIT, _TOL = DEFAULT.method, "warm", DEFAULT.tol


def solve(
    net: AnyNetwork,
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
    controls: bool = True,
) -> Result:
    """Solve the load flow of a network.

    Args:
        net: The network.
        p_load_mw: Loads for this call, in the order of `net.bus_ids`, or of `net.load_ids` if
            it is unbalanced. A pandas Series goes by those ids, and what it leaves out stays.
        q_load_mvar: Likewise.
        method: "approx-newton" (the paper's proposal), "newton", "gradient", "sweep" or
            "newton-raphson".
        retraction: "qe2" (the default), "qe1" or "bfm". It implies the manifold.
        init: "warm", "flat", or an earlier result with the same buses.
        linear_solver: "tree" (the default), "superlu" or "cholmod".
        tol: The bound on the last voltage change, the gradient norm and the residual, per unit.
            For an unbalanced network, the bound on the error of the voltages.
        max_iter: The iteration limit of each load flow; None takes the solver's own. Controls and
            reactive limits can call for several load flows, whose iterations add up.
        check: If false, return a failed result and do not raise.
        enforce_q_limits: Let a PV bus give up its voltage at its generators' reactive limits.
        history: Record the cost, gradient norm and step length in `result.history`.
        controls: If false, taps and capacitors stay as they are, and inverters follow no curve.

    Raises:
        InputError: An argument is wrong, or does not apply to the method.
        ConvergenceError: No operating point was found. The message says why.
    """
    options, earlier = DEFAULT, None
    # Checking the options would take a good part of a small solve, so defaults skip it.
    if not (
        method is _METHOD
        and init is _INIT
        and tol is _TOL
        and retraction is linear_solver is None
        and max_iter is None
        and controls is True
        and enforce_q_limits is history is False
    ):
        earlier = init if isinstance(init, Result) else None
        options = checked_options(
            method=method,
            retraction=retraction,
            linear_solver=linear_solver,
            flat=earlier is None and checks.choice("init", init, _STARTS) == "flat",
            tol=tol,
            max_iter=max_iter,
            enforce_q_limits=enforce_q_limits,
            history=history,
            controls=controls,
        )
    return solve_checked(net, inputs_of(net, p_load_mw, q_load_mvar), options, earlier, check)


def solve_checked(
    net: AnyNetwork, inputs: Inputs, options: Options, earlier: Result | None, check: bool
) -> Result:
    """`solve`, for inputs and options that have been checked."""
    if earlier is not None:
        _check_start(net, earlier)
    solution = run(net, inputs, options, earlier)
    if solution.code != CONVERGED:
        if earlier is not None and options.method == _METHOD:
            solution = run(net, inputs, options)  # the warm start may do better
        solution = run_again(net, inputs, options, solution)
    if solution.code == CONVERGED:
        if type(net) is not Network and (warning := star_warning(solution)):
            warn(warning)
        return result_of(net, solution, None, (inputs, options))
    result = result_of(net, solution, partial(explain, net, inputs, options, solution))
    if check:
        raise ConvergenceError(result.message, result)
    return result


def _check_start(net: AnyNetwork, init: Result) -> None:
    if not np.array_equal(voltage_ids(init.network), voltage_ids(net)):
        raise InputError("init is the result of a network with other buses; use init='warm'")
    if not init.converged:
        raise InputError("init is a failed result, which has no voltages; use init='warm'")
