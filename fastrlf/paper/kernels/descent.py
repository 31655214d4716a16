"""The iteration of the paper's methods: a direction, a line search, a retraction, a test.

`plan` and `work` are those of the radial solver, whose elimination gives the proposed direction.
"""

import math

from fastrlf.compiled.jit import formula, kernel, routine
from fastrlf.compiled.rules import (
    BETA,
    ROUNDING,
    SHORTEST_STEP,
    armijo,
    settled,
    voltage_excess,
)
from fastrlf.compiled.types import CONVERGED, HANDED_OVER, RUNNING, STALLED, Floats
from fastrlf.paper.kernels.branch_flow import (
    branch_count,
    drawn_power,
    parent_branch,
    residual,
    retract,
    variables_of,
    voltage,
)
from fastrlf.paper.kernels.layout import (
    COST,
    GRADIENT_NORM,
    STEP_LENGTH,
    TOPIC,
    VARIABLES,
    VOLTAGE_CHANGE,
    Direction,
    Problem,
    Scratch,
    Search,
)
from fastrlf.paper.kernels.projection import gradient
from fastrlf.radial.kernels import tangent
from fastrlf.radial.kernels.equations import cone
from fastrlf.radial.kernels.layout import Plan

# A gradient this small beside the residual marks a critical point that is no solution.
_CRITICAL = 1e-7
# A gradient has no natural length, so a tiny step along it is no sign of trouble.
_SHORTEST_GRADIENT_STEP = ROUNDING * ROUNDING


@kernel(TOPIC)
def pack_point(problem: Problem, x: Floats, work: Floats) -> None:
    """Write x as the first point of a work array."""
    point = variables_of(problem, x)
    for j in range(branch_count(problem)):
        node = problem.nodes[problem.roots + j]
        w = node.k * voltage(problem, point, node.parent)
        tangent.set_node(work, problem.roots + j, point.p[j] / w, point.q[j] / w, point.v[j])


@kernel(TOPIC)
def is_upright(problem: Problem, plan: Plan, work: Floats, x: Floats) -> bool:
    """Whether all pivots of a tree are positive at x, as they are at the operating point."""
    pack_point(problem, x, work)
    return tangent.lowest_pivot(plan, work) > 0.0


@routine
def _tree_direction(problem: Problem, plan: Plan, work: Floats, x: Floats, out: Floats) -> bool:
    """Write the proposed direction at x. Returns whether the pivots were sound."""
    count = branch_count(problem)
    pack_point(problem, x, work)
    is_sound = tangent.step_on_tangent(plan, work)
    for j in range(count):
        reached = tangent.stepped_node(plan, work, problem.roots + j)
        for variable in range(VARIABLES):
            out[variable * count + j] = reached[variable] - x[variable * count + j]
    return is_sound


@routine
def _sweep_direction(problem: Problem, x: Floats, out: Floats) -> None:
    """Write the backward sweep's change of P and Q. R_BFM is the forward sweep."""
    out.fill(0.0)
    point = variables_of(problem, x)
    change = variables_of(problem, out)  # until a branch's turn, the sum of its children's flows
    for j in range(branch_count(problem) - 1, -1, -1):
        node = problem.nodes[problem.roots + j]
        p, q = drawn_power(problem, problem.roots + j, point.v[j])
        p, q = p + change.p[j], q + change.q[j]
        current = cone(p, q, point.v[j])
        p, q = p + node.r * current, q + node.x * current
        change.p[j] = p - point.p[j]
        change.q[j] = q - point.q[j]
        i = parent_branch(problem, j)
        if i >= 0:
            change.p[i] += p
            change.q[i] += q


@routine
def _rounding_floor(problem: Problem, x: Floats) -> float:
    """The cost that rounding alone can cause at x."""
    p, q, _, v, _ = variables_of(problem, x)
    total = 0.0
    for j in range(branch_count(problem)):
        total += p[j] * p[j] + q[j] * q[j] + v[j] * v[j]
    return ROUNDING * ROUNDING * total


@formula
def _line_search(
    problem: Problem,
    scratch: Scratch,
    search: Search,
    x: Floats,
    direction: Floats,
    cost: float,
    gradient_norm: float,
    floor: float,
) -> tuple[float, float]:
    """Put the next point into scratch.trial. Returns the step and the cost; 0 and NaN if none."""
    slope = -2.0 * cost  # of any direction that cancels the residual to first order
    shortest = SHORTEST_STEP
    if search.direction == Direction.GRADIENT:
        slope = -gradient_norm * gradient_norm
        shortest = _SHORTEST_GRADIENT_STEP
    step = search.first_step
    while step >= shortest:
        trial_cost = retract(problem, search.retraction, x, direction, step, scratch)
        if not search.backtracks:
            return (step, trial_cost) if math.isfinite(trial_cost) else (0.0, math.nan)
        if armijo(cost, trial_cost, slope, step, floor):
            return step, trial_cost
        step *= BETA
    return 0.0, math.nan


@formula
def _largest_excess(v_old: Floats, v_new: Floats, tol: float) -> float:
    """Positive if any voltage magnitude moved by more than `tol`."""
    largest = -1.0
    for j in range(len(v_old)):
        largest = max(largest, voltage_excess(v_old[j], v_new[j], tol))
    return largest


@routine
def _largest_change(v_old: Floats, v_new: Floats) -> float:
    """How far any voltage magnitude moved."""
    largest = 0.0
    for j in range(len(v_old)):
        largest = max(largest, abs(math.sqrt(v_new[j]) - math.sqrt(v_old[j])))
    return largest


@kernel(TOPIC)
def descend(
    problem: Problem,
    plan: Plan,
    work: Floats,
    scratch: Scratch,
    search: Search,
    x: Floats,
    direction: Floats,
    history: Floats,
) -> tuple[int, int]:
    """Move x by up to `search.max_iter` iterations. Returns the status and how many were made.

    `direction` is overwritten, unless it is the caller's. If `history` has rows, row k describes
    iterate k. The status is RUNNING if the iterations ran out.
    """
    v = variables_of(problem, x).v
    v_trial = variables_of(problem, scratch.trial).v
    keeps_history = len(history) > 0
    needs_every_gradient = keeps_history or search.direction == Direction.GRADIENT

    cost = residual(problem, x, scratch)
    gradient_norm = math.nan
    if needs_every_gradient:
        gradient_norm = gradient(problem, search.retraction, x, scratch)
    if keeps_history:
        history[0, COST] = cost
        history[0, GRADIENT_NORM] = gradient_norm

    for done in range(search.max_iter):
        if search.direction == Direction.GRADIENT:
            if gradient_norm < _CRITICAL * math.sqrt(cost):
                return STALLED, done
            for k in range(len(x)):
                direction[k] = -scratch.gradient[k]
        elif search.direction == Direction.SWEEP:
            _sweep_direction(problem, x, direction)
        elif search.direction == Direction.TREE:
            if not _tree_direction(problem, plan, work, x, direction):
                return HANDED_OVER, done

        floor = _rounding_floor(problem, x)
        step, cost = _line_search(
            problem, scratch, search, x, direction, cost, gradient_norm, floor
        )
        if step == 0.0:
            return STALLED, done
        excess = _largest_excess(v, v_trial, search.tol)
        voltage_change = _largest_change(v, v_trial) if keeps_history else math.nan
        for k in range(len(x)):
            x[k] = scratch.trial[k]

        # The gradient is dear, so wait until the other tests pass.
        if needs_every_gradient or settled(excess, 0.0, cost, search.tol, floor):
            gradient_norm = gradient(problem, search.retraction, x, scratch)
        if keeps_history:
            history[done + 1, COST] = cost
            history[done + 1, GRADIENT_NORM] = gradient_norm
            history[done + 1, STEP_LENGTH] = step
            history[done + 1, VOLTAGE_CHANGE] = voltage_change
        if settled(excess, gradient_norm, cost, search.tol, floor):
            return CONVERGED, done + 1
    return RUNNING, search.max_iter
