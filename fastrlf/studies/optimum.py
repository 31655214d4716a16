"""Optimal power flow: check the call, find an optimum, and verify it by a load flow."""

from functools import partial

import numpy as np

from fastrlf import checks
from fastrlf.errors import ConvergenceError, InputError, UnsupportedError, listing, warn
from fastrlf.network import Network
from fastrlf.network.controls import Id
from fastrlf.network.internal import AnyNetwork, label_of, places, prepared, require_balanced
from fastrlf.optimal.capability import capability_of
from fastrlf.optimal.constraints import GUARD, SEGMENT, WIDEST_POWER
from fastrlf.optimal.interior import Optimum
from fastrlf.optimal.objective import Objective, has_costs
from fastrlf.optimal.problem import Program
from fastrlf.options import DEFAULT
from fastrlf.result.optimal import Limit, OptimalResult
from fastrlf.solving.dispatch import inputs_of, needs_nodal
from fastrlf.studies.optimum_replay import (
    TOLERANCE,
    beyond_capability,
    broken_limits,
    load_flow_of,
)
from fastrlf.studies.optimum_search import find_optimum

_PROGRAMS = {objective: partial(Program, objective=objective) for objective in Objective}
_MOST_LISTED = 5


def optimize(net: AnyNetwork, objective: str | None = None) -> OptimalResult:
    """Find a locally optimal dispatch of a balanced network, and check it by a load flow.

    It keeps the voltage limits, the ratings and the angle limits, and each generator's ranges,
    `gen_rating_mva` and capability curve. docs/planning.md says what may move.

    Args:
        net: The network.
        objective: "cost", "losses" or "curtailment". By default the cost if there is one, and
            else the losses.

    Raises:
        ConvergenceError: No optimum was found. It names the limits that cannot be met.
        UnsupportedError: The network has a limit that cannot be kept. It names that.
    """
    net = require_balanced(net, "optimize")
    goal = _checked_objective(net, objective)
    _require_supported(net)
    inputs_of(net)  # warns of unsupplied buses
    program = prepared(net, _PROGRAMS[goal])
    _warn_of_assumptions(net, program)

    program, optimum = _within_capability(net, program, find_optimum(net, program))
    binding = _binding_limits(net, program, optimum)
    result = load_flow_of(net, program, optimum.point)
    broken = list(broken_limits(net, program, result))
    if broken:
        warn(f"the load flow of this dispatch breaks {listing(broken, len(broken), _MOST_LISTED)}")

    is_of_losses = goal is Objective.LOSSES
    cost = program.costs.total(*program.dispatch(optimum.point))
    result.objective = result.loss_mw if is_of_losses else cost
    result.iterations = optimum.iterations
    price_p, price_q = program.bus_prices(optimum.point)
    result.price_p = price_p[: len(net.bus_ids)]
    result.price_q = price_q[: len(net.bus_ids)]
    result.binding = [(str(limit), _element_id(net, limit, row)) for limit, row in binding]
    result.limit_prices = np.array(list(binding.values()))
    return result


def _checked_objective(net: Network, objective: str | None) -> Objective:
    if not objective:
        return Objective.COST if has_costs(net) else Objective.LOSSES
    goal = Objective(checks.choice("objective", objective, list(map(str, Objective))))
    if goal is Objective.COST and not has_costs(net):
        raise InputError("no generator has a cost; give gen_cost_per_mw, or minimise the losses")
    return goal


def _require_supported(net: Network) -> None:
    reason = needs_nodal(net, DEFAULT._replace(controls=False))
    if reason:
        raise UnsupportedError(f"optimize cannot handle {reason}")
    if net.unmodelled_limits:
        raise UnsupportedError(
            "optimize cannot honour all that this network's source states: "
            f"{'; '.join(net.unmodelled_limits)}. A dispatch that ignores this may break it; if "
            "that is acceptable, pass net.replace(unmodelled_limits=())"
        )


def _warn_of_assumptions(net: Network, program: Program) -> None:
    if net.controls:
        warn(
            "optimize leaves taps and capacitors as they stand, and dispatches inverters and "
            "storage freely"
        )
    unpriced = program.units.bare_sources
    if program.objective is Objective.COST and len(unpriced):
        warn(f"{label_of(net, 'source', unpriced[0])} has no generator, so its power costs nothing")


def _within_capability(net: Network, program: Program, optimum: Optimum) -> tuple[Program, Optimum]:
    """Search again while a generator's optimum lies in a dent of its capability curve.

    The method sees only the convex hull of a curve. A generator that lands outside the curve itself
    has its P narrowed to the straight piece of the curve at that P.
    """
    units = program.units
    is_movable = np.zeros(len(net.gen_bus), bool)
    is_movable[units.generators] = (units.p.is_free | units.q.is_free)[: len(units.generators)]
    is_movable &= net.gen_capability_points != ""
    narrowed = net
    while is_movable.any():
        unit_p_mw, unit_q_mvar = program.dispatch(optimum.point)
        p_mw, q_mvar = np.full((2, len(net.gen_bus)), np.nan)
        p_mw[units.generators] = unit_p_mw[: len(units.generators)]
        q_mvar[units.generators] = unit_q_mvar[: len(units.generators)]
        excess = np.fmax(*beyond_capability(net, p_mw, q_mvar))
        in_dents = np.flatnonzero(is_movable & (excess > TOLERANCE * program.feeder.base_mva))
        if not len(in_dents):
            break
        is_movable[in_dents] = False
        for generator in in_dents.tolist():
            low, high = capability_of(net, generator).upper.piece_at(p_mw[generator])
            narrowed = narrowed.replace(
                gen_p_min_mw={generator: max(low, net.gen_p_min_mw[generator])},
                gen_p_max_mw={generator: min(high, net.gen_p_max_mw[generator])},
            )
        program = Program(narrowed, program.objective, available=net)
        try:
            optimum = find_optimum(narrowed, program)
        except ConvergenceError:
            raise UnsupportedError(
                f"the capability curve of {label_of(net, 'generator', in_dents[0])} has a dent, "
                "and no dispatch was found beside it; narrow its range of P to one side"
            ) from None
    return program, optimum


def _binding_limits(
    net: Network, program: Program, optimum: Optimum
) -> dict[tuple[Limit, int], float]:
    """Each limit that binds, by its kind and its element's row, with what more of it would save."""
    constraints = program.constraints
    # At an optimum either the slack s or the multiplier z of each limit is next to zero.
    is_binding = (optimum.barrier["z"] > optimum.barrier["s"]) & (constraints.kinds != SEGMENT)
    rows = np.flatnonzero(is_binding)
    guards = rows[constraints.kinds[rows] == GUARD]
    if len(guards):
        cause = f"a generator runs to {WIDEST_POWER:g} times the load; give it limits"
        if constraints.records["row"][guards[0]] < program.feeder.rows.branches:
            cause = "a voltage falls without limit; give vm_min_pu"
        raise ConvergenceError(f"the problem has no optimum: {cause}")

    savings = optimum.barrier["z"][rows] * program.cost_scale * program.relief(optimum.point, rows)
    binding: dict[tuple[Limit, int], float] = {}
    for row, saving in zip(rows.tolist(), savings.tolist(), strict=True):
        key = Limit(constraints.kinds[row]), int(constraints.elements[row])
        if not _is_end_of_a_piece(net, program, row):
            binding[key] = binding.get(key, 0.0) + saving
    return binding


def _is_end_of_a_piece(net: Network, program: Program, constraint: int) -> bool:
    """Whether a bound on P is one that `_within_capability` has set, and not the user's."""
    kind = program.constraints.kinds[constraint]
    if kind not in (Limit.P_MIN, Limit.P_MAX):
        return False
    stated = net.gen_p_min_mw if kind == Limit.P_MIN else net.gen_p_max_mw
    bound = abs(program.constraints.records["offset"][constraint]) * program.feeder.base_mva
    return not np.isclose(bound, abs(stated[program.constraints.elements[constraint]]))


def _element_id(net: Network, limit: Limit, row: int) -> Id:
    if limit.table == "generator":
        return row
    ids = places(net).lookup.ids if limit.table == "bus" else net.branch_ids
    return ids[row].item()
