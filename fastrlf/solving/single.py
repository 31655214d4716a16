"""Solve one load flow."""

import numpy as np
from numpy.typing import ArrayLike

from fastrlf import checks
from fastrlf.compiled.types import Inputs
from fastrlf.errors import ConvergenceError, InputError
from fastrlf.network.controls import custom_controls
from fastrlf.network.internal import AnyNetwork, voltage_ids
from fastrlf.options import DEFAULT, Options, checked_options
from fastrlf.result import Result
from fastrlf.solving.custom_controls import settle
from fastrlf.solving.dispatch import inputs_of, reach_of
from fastrlf.solving.load_flow import load_flow

_STARTS = ("warm", "flat")
# The defaults, which `solve` knows by their identity.
_METHOD = DEFAULT.method
_INIT = "warm"
_TOL = DEFAULT.tol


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
        controls: If false, taps and capacitors stay as they are, inverters follow no curve, and
            controls of your own are not asked.

    Raises:
        InputError: An argument is wrong, or does not apply to the method.
        ConvergenceError: No operating point was found. The message says why.
    """
    options = DEFAULT
    earlier = None
    # Checking the options would take a good part of a small solve, so defaults skip it.
    if not (
        method is _METHOD
        and init is _INIT
        and tol is _TOL
        and retraction is None
        and linear_solver is None
        and max_iter is None
        and controls is True
        and enforce_q_limits is False
        and history is False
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
    if net.controls and options.controls and custom_controls(net.controls):
        result = _with_custom_controls(net, inputs, options, earlier)
    else:
        result = load_flow(net, inputs, options, earlier)
    if check and not result.converged:
        raise ConvergenceError(result.message, result)
    return result


def _with_custom_controls(
    net: AnyNetwork, inputs: Inputs, options: Options, earlier: Result | None
) -> Result:
    """The loads of the call go into the network, where the controls can read and change them."""
    loaded = net.replace(p_load_mw=inputs.p, q_load_mvar=inputs.q, source_vm_pu=inputs.source_vm)
    result = settle(loaded, options, earlier)
    if len(np.setdiff1d(reach_of(result.network).unsupplied, reach_of(net).unsupplied)):
        inputs_of(result.network)  # which warns of the buses that they have cut off
    return result


def _check_start(net: AnyNetwork, init: Result) -> None:
    if not np.array_equal(voltage_ids(init.network), voltage_ids(net)):
        raise InputError("init is the result of a network with other buses; use init='warm'")
    if not init.converged:
        raise InputError("init is a failed result, which has no voltages; use init='warm'")
