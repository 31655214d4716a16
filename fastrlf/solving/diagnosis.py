"""Say why a solve failed, and claim only what further solves establish."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import CONVERGED, ITERATION_LIMIT, LOW_VOLTAGE, Inputs
from fastrlf.errors import FastrlfError
from fastrlf.network import Network
from fastrlf.network.internal import AnyNetwork, places
from fastrlf.network.units import base_ohm, bus_kv
from fastrlf.options import DEFAULT, Options
from fastrlf.result.solution import Solution
from fastrlf.solving.dispatch import run, star_warning
from fastrlf.solving.loading_limit import LimitSearch

_PRECISION = 1e-5  # of the loading limit
_FAR_BEYOND = 40  # an overload this large is more likely a slip of units
_WELL_BEYOND = 2  # one this large may be, if the impedances are large for per-unit values
_USUAL_VOLTAGE = 0.8  # a reading of the units is plausible if all voltages lie above this


class _Reading(NamedTuple):
    """Another way to read a network's values."""

    units: str
    net: AnyNetwork
    load_factor: float


def explain(net: AnyNetwork, inputs: Inputs, options: Options, failed: Solution) -> str:
    """The message of a failed solve."""
    if failed.reason:
        return failed.reason
    plain = Options(
        q_limits=options.q_limits, controls=options.controls, step_hours=options.step_hours
    )
    if options != plain:
        retry = run(net, inputs, plain)
        if retry.code == CONVERGED:
            return _blame_options(options, failed, retry.iterations)
    unearthed = star_warning(failed)
    if unearthed:
        return f"no solution was found: {unearthed}"

    search = LimitSearch(net, inputs, options.q_limits)
    limit = search.limit(_PRECISION)
    if limit < 1:
        return _blame_load(search, limit) + _blame_units(net, inputs, plain, limit)
    if net.controls and options.controls:
        return "the controls lead to a state that has no solution; with controls=False there is one"
    return (
        "no start that was tried leads to a solution, though one exists; solve at a somewhat "
        "lower load, and pass that result as init"
    )


def _blame_options(options: Options, failed: Solution, needed: int) -> str:
    """The message for a solve that succeeds with the default options, in `needed` iterations."""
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


def _blame_load(search: LimitSearch, limit: float) -> str:
    """The message for a network that can carry only `limit` times its load."""
    if limit == 0:
        return (
            "no solution was found, and none with less load either; check the generators, the "
            "shunts and the impedances"
        )
    overload = 1 / limit
    decimals = 2 if overload < 100 else 0
    if overload < 1.01:  # two decimals would show this as 1.00
        decimals = 5
    return (
        f"no solution: the load is {overload:,.{decimals}f} times the most this feeder can carry; "
        f"the weakest bus is {search.weakest_bus()}"
    )


def _blame_units(net: AnyNetwork, inputs: Inputs, options: Options, limit: float) -> str:
    """Name the slip of units whose correction gives an ordinary operating point, if any."""
    for reading in _other_readings(net, limit):
        solution = run(reading.net, inputs.scaled(reading.load_factor), options)
        if solution.code != CONVERGED:
            continue
        lowest = np.nanmin(solution.iterate_vm_pu())
        if lowest > _USUAL_VOLTAGE:
            return (
                f". The values look like {reading.units}: read that way, the network solves with a "
                f"lowest voltage of {lowest:.3f} p.u. Give loads in MW and impedances per unit"
            )
    return ""


def _other_readings(net: AnyNetwork, limit: float) -> Iterator[_Reading]:
    """The slips that could explain so low a loading limit, the likeliest first."""
    is_far = limit < 1 / _FAR_BEYOND
    if is_far:
        yield _Reading("loads in kW", net, 1e-3)
    if isinstance(net, Network):
        has_large_impedance = np.hypot(net.r_pu, net.x_pu).max(initial=0) > 1
        may_be_ohms = is_far or (limit < 1 / _WELL_BEYOND and has_large_impedance)
        in_ohms = _read_as_ohms(net) if may_be_ohms else None
        if in_ohms is not None:
            yield _Reading("impedances in ohms", in_ohms, 1.0)
        if in_ohms is not None and is_far:
            yield _Reading("kW and ohms", in_ohms, 1e-3)
    if is_far:
        yield _Reading("loads in W", net, 1e-6)


def _read_as_ohms(net: Network) -> Network | None:
    """The network if its impedances were meant as ohms. None if its voltages rule that out."""
    kv = bus_kv(net)[places(net).end]
    if not kv.all():
        return None
    try:
        with np.errstate(all="ignore"):
            ohms = base_ohm(kv, net.base_mva)
            return net.replace(r_pu=net.r_pu / ohms, x_pu=net.x_pu / ohms)
    except FastrlfError:
        return None
