"""Solve the load flow of an optimal dispatch, and check it against every limit of the network."""

from collections.abc import Iterator

import numpy as np

from fastrlf.compiled.types import Floats
from fastrlf.errors import ConvergenceError
from fastrlf.network import Network
from fastrlf.network.internal import label_of, places
from fastrlf.network.limits import LimitKind
from fastrlf.optimal.capability import capability_of
from fastrlf.optimal.problem import Program
from fastrlf.options import DEFAULT
from fastrlf.result import Result
from fastrlf.result.optimal import Limit, OptimalResult
from fastrlf.result.single import call_of, solution_of, violations_of
from fastrlf.solving.dispatch import reach_of
from fastrlf.solving.single import solve_checked

_EXACT = DEFAULT._replace(tol=1e-9)
_SAME_VM_PU = 1e-6  # between the optimum and its load flow
TOLERANCE = 1e-5  # by which a limit may be passed: in p.u., or as a share of the power base
_ANGLE_TOLERANCE_DEGREE = 1e-3
_LOADING_TOLERANCE_PERCENT = 1e-2


def load_flow_of(net: Network, program: Program, point: Floats) -> OptimalResult:
    """The load flow with the dispatch at a point. Raises if it has other voltages."""
    generators = program.units.generators
    vm_pu = program.vm_pu(point)
    p_mw = np.array(net.gen_p_mw)
    q_mvar = np.array(net.gen_q_mvar)
    unit_p_mw, unit_q_mvar = program.dispatch(point)
    p_mw[generators] = unit_p_mw[: len(generators)]
    q_mvar[generators] = unit_q_mvar[: len(generators)]
    dispatched = net.replace(
        gen_p_mw=p_mw, gen_q_mvar=q_mvar, source_vm_pu=vm_pu[places(net).source], controls=()
    )

    # A feeder solves best with every Q stated. A transmission grid needs its voltages held.
    released = np.array(net.gen_vm_pu)
    released[generators] = np.nan
    held = np.where(net.gen_vm_pu > 0, vm_pu[places(net).gen], np.nan)
    for set_points in (released, held):
        candidate = dispatched.replace(gen_vm_pu=set_points)
        flow = solve_checked(
            candidate, reach_of(candidate).stored_inputs, _EXACT, None, check=False
        )
        if (
            flow.converged
            and np.nanmax(np.abs(flow.vm_pu - vm_pu[: len(flow.vm_pu)])) < _SAME_VM_PU
        ):
            return _as_optimal(flow, program)
    raise ConvergenceError(
        "the optimum that was found is no operating point, as a load flow with its dispatch "
        "differs; give vm_min_pu"
    )


def _as_optimal(flow: Result, program: Program) -> OptimalResult:
    net = flow.network
    solution = solution_of(flow)
    assert isinstance(net, Network) and solution is not None  # noqa: PT018
    result = OptimalResult(net, solution, None, call_of(flow))
    # A load flow divides the Q of a bus by the generators' ranges, and not as it was dispatched.
    generators = program.units.generators
    buses = places(net).gen[generators]
    sharing = generators[np.bincount(buses)[buses] > 1]
    if len(sharing):
        result.q_gen_mvar[sharing] = net.gen_q_mvar[sharing]
    return result


def broken_limits(net: Network, program: Program, result: Result) -> Iterator[str]:
    """Each limit that the load flow of a dispatch breaks, in words."""
    for violation in violations_of(result):
        is_overload = violation.kind is LimitKind.OVERLOAD
        tolerance = _LOADING_TOLERANCE_PERCENT if is_overload else TOLERANCE
        excess = abs(violation.value - violation.limit)
        if violation.kind is not LimitKind.UNSUPPLIED and excess > tolerance:
            unit = "%" if is_overload else " p.u."
            yield f"{violation.kind} of {excess:.3g}{unit} at {violation.element}"

    for limit, excess_by_element, tolerance in _other_excesses(net, program, result):
        for row in np.flatnonzero(excess_by_element > tolerance):
            element = label_of(net, limit.table, row)
            yield f"{limit} of {element} by {excess_by_element[row]:.3g}{limit.unit}"


def _other_excesses(
    net: Network, program: Program, result: Result
) -> Iterator[tuple[Limit, Floats, float]]:
    """For each limit that a load flow knows nothing of: by how much each element passes it."""
    va_degree = np.append(result.va_degree, np.full(len(net.junction_ids), np.nan))
    beyond_shift = va_degree[places(net).start] - va_degree[places(net).end] - net.shift_degree
    within_half_turn = (beyond_shift + 180) % 360 - 180
    across = np.where(net.in_service, within_half_turn + net.shift_degree, np.nan)
    yield Limit.ANGLE_MIN, net.angle_min_degree - across, _ANGLE_TOLERANCE_DEGREE
    yield Limit.ANGLE_MAX, across - net.angle_max_degree, _ANGLE_TOLERANCE_DEGREE

    nan_if_idle = np.full(len(net.gen_bus), np.nan)
    nan_if_idle[program.units.generators] = 0.0
    p_mw = result.p_gen_mw + nan_if_idle
    q_mvar = result.q_gen_mvar + nan_if_idle
    tolerance = TOLERANCE * program.feeder.base_mva
    yield Limit.P_MIN, net.gen_p_min_mw - p_mw, tolerance
    yield Limit.P_MAX, p_mw - net.gen_p_max_mw, tolerance
    yield Limit.Q_MIN, net.gen_q_min_mvar - q_mvar, tolerance
    yield Limit.Q_MAX, q_mvar - net.gen_q_max_mvar, tolerance
    use = np.hypot(p_mw, q_mvar) / np.where(net.gen_rating_mva > 0, net.gen_rating_mva, np.nan)
    yield Limit.INVERTER, 100 * (use - 1), _LOADING_TOLERANCE_PERCENT
    below, above = beyond_capability(net, p_mw, q_mvar)
    yield Limit.CAPABILITY_MIN, below, tolerance
    yield Limit.CAPABILITY_MAX, above, tolerance


def beyond_capability(net: Network, p_mw: Floats, q_mvar: Floats) -> tuple[Floats, Floats]:
    """For each generator, the Mvar below and above its curve. NaN if it has none, or no P."""
    below = np.full(len(p_mw), np.nan)
    above = np.full(len(p_mw), np.nan)
    for generator in np.flatnonzero((net.gen_capability_points != "") & ~np.isnan(p_mw)).tolist():
        curve = capability_of(net, generator)
        below[generator] = curve.lower.at(p_mw[generator]) - q_mvar[generator]
        above[generator] = q_mvar[generator] - curve.upper.at(p_mw[generator])
    return below, above
