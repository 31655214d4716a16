"""Say why a solve failed, and claim only what further solves establish."""

from contextlib import suppress

import numpy as np

from fastrlf.compiled.types import CONVERGED, ITERATION_LIMIT, LOW_VOLTAGE, Inputs
from fastrlf.errors import FastrlfError
from fastrlf.network import Network
from fastrlf.network.internal import AnyNetwork, places
from fastrlf.network.units import base_ohm, bus_kv
from fastrlf.options import DEFAULT, Options
from fastrlf.result.solution import Solution
from fastrlf.solving.dispatch import run, star_warning
from fastrlf.solving.search import LimitSearch

_FAR_BEYOND = 40  # an overload this large is more likely a slip of units
_USUAL_VOLTAGE = 0.8


def explain(net: AnyNetwork, inputs: Inputs, options: Options, failed: Solution) -> str:
    """The message of a failed solve."""
    if failed.reason:
        return failed.reason
    plain = Options(q_limits=options.q_limits, controls=options.controls)
    plain = plain._replace(step_hours=options.step_hours)
    if options != plain:
        retry = run(net, inputs, plain)
        if retry.code == CONVERGED:
            return _blame_options(options, failed, retry.iterations)
    unearthed = star_warning(failed)
    if unearthed:
        return f"no solution was found: {unearthed}"
    search = LimitSearch(net, inputs, options.q_limits)
    limit = search.limit(1e-5)
    if limit >= 1 and net.controls and options.controls:
        return "the controls lead to a state that has no solution; with controls=False there is one"
    if limit >= 1:
        return (
            "no start that was tried leads to a solution, though one exists; solve at a somewhat "
            "lower load, and pass that result as init"
        )
    if limit == 0:
        text = (
            "no solution was found, and none with less load either; check the generators, "
            "the shunts and the impedances"
        )
    else:
        ratio = 1 / limit
        digits = f"{ratio:.5f}" if ratio < 1.01 else f"{ratio:,.{2 if ratio < 100 else 0}f}"
        text = (
            f"no solution: the load is {digits} times the most this feeder can carry; "
            f"the weakest bus is {search.weakest_bus()}"
        )
    return text + _blame_units(net, inputs, plain, limit)


def _blame_options(options: Options, failed: Solution, needed: int) -> str:
    iterations = failed.iterations
    default = f"the default settings solve this network in {needed} iterations"
    if failed.code == ITERATION_LIMIT:
        if options.method == DEFAULT.method:
            return f"the iteration limit was too low (max_iter={options.max_iter}): {default}"
        return f"{options.method} reached its iteration limit (max_iter={iterations}); {default}"
    if failed.code == LOW_VOLTAGE:
        lowest = np.nanmin(failed.iterate_vm_pu())
        return (
            f"{options.method} found a low-voltage solution, down to {lowest:.3f} "
            f"p.u., which is not the operating point; {default}"
        )
    return f"{options.method} found no further step after {iterations} iterations; {default}"


def _blame_units(net: AnyNetwork, inputs: Inputs, options: Options, limit: float) -> str:
    """Name the slip of units whose correction gives an ordinary operating point, if any."""
    far = limit < 1 / _FAR_BEYOND
    readings: list[tuple[str, AnyNetwork, float]] = [("loads in kW", net, 1e-3)] * far
    # A moderate overload points to ohms only if the impedances are large for per-unit values.
    if (
        isinstance(net, Network)
        and (kv := bus_kv(net)[places(net).end]).all()
        and (far or (limit < 0.5 and np.hypot(net.r_pu, net.x_pu).max(initial=0) > 1))
    ):
        with suppress(FastrlfError), np.errstate(all="ignore"):  # absurd voltages rule this out
            ohms = base_ohm(kv, net.base_mva)
            in_ohms = net.replace(r_pu=net.r_pu / ohms, x_pu=net.x_pu / ohms)
            readings += [("impedances in ohms", in_ohms, 1.0)]
            readings += [("kW and ohms", in_ohms, 1e-3)] * far
    readings += [("loads in W", net, 1e-6)] * far
    for name, other, scale in readings:
        result = run(other, inputs.scaled(scale), options)
        if (
            result.code == CONVERGED
            and (lowest := np.nanmin(result.iterate_vm_pu())) > _USUAL_VOLTAGE
        ):
            return (
                f". The values look like {name}: read that way, the network solves with a lowest "
                f"voltage of {lowest:.3f} p.u. Give loads in MW and impedances "
                "per unit"
            )
    return ""
