"""The iteration of the paper's methods: a direction, a line search, a retraction, a test."""

import math

from fastrlf.compiled.jit import kernel, routine
from fastrlf.compiled.rules import (
    BETA,
    ROUNDING,
    SHORTEST_STEP,
    armijo,
    settled,
    voltage_excess,
)
from fastrlf.compiled.types import BAD_PIVOT, CONVERGED, RUNNING, STALLED, Floats
from fastrlf.paper.kernels.branch_flow import branch_count, drawn, residual, retract, voltage
from fastrlf.paper.kernels.layout import GRADIENT, SWEEP, TREE, Problem, Scratch, Search
from fastrlf.paper.kernels.projection import gradient
from fastrlf.radial.kernels import tangent
from fastrlf.radial.kernels.equations import cone
from fastrlf.radial.kernels.layout import Plan

# A gradient this small beside the residual marks a critical point that is no solution.
_CRITICAL = 1e-7


@kernel("the paper's methods")
def pack_point(problem: Problem, x: Floats, work: Floats) -> None:
    """Write x as the first point of a work array."""
    count = branch_count(problem)
    for j in range(count):
        node = problem.nodes[problem.roots + j]
        w = node.k * voltage(problem, x, node.parent)
        tangent.set_node(work, problem.roots + j, x[j] / w, x[count + j] / w, x[3 * count + j])


@kernel("the paper's methods")
def is_upright(problem: Problem, plan: Plan, work: Floats, x: Floats) -> bool:
    """Whether all pivots of a tree are positive at x."""
    pack_point(problem, x, work)
    return tangent.lowest_pivot(plan, work) > 0.0


@routine
def _tree_direction(problem: Problem, plan: Plan, work: Floats, x: Floats, out: Floats) -> bool:
    """The proposed direction in (P, Q, l, v). Returns whether the pivots were sound."""
    count = branch_count(problem)
    pack_point(problem, x, work)
    sound = tangent.step_on_tangent(plan, work)
    for j in range(count):
        reached = tangent.stepped_node(plan, work, problem.roots + j)
        for part in range(4):
            out[part * count + j] = reached[part] - x[part * count + j]
    return sound


@routine
def _sweep_direction(problem: Problem, x: Floats, out: Floats) -> None:
    """The backward sweep's change of P and Q. R_BFM is the forward sweep."""
    count = branch_count(problem)
    out.fill(0.0)
    for j in range(count - 1, -1, -1):
        node, v = problem.nodes[problem.roots + j], x[3 * count + j]
        p, q = drawn(problem, problem.roots + j, v)
        p, q = p + out[j], q + out[count + j]
        current = cone(p, q, v)
        p, q = p + node.r * current, q + node.x * current
        out[j], out[count + j] = p - x[j], q - x[count + j]
        if node.parent >= problem.roots:
            out[node.parent - problem.roots] += p
            out[count + node.parent - problem.roots] += q


@routine
def _rounding_floor(problem: Problem, x: Floats) -> float:
    """The cost that rounding alone can cause at x."""
    count, total = branch_count(problem), 0.0
    for j in range(count):
        total += x[j] * x[j] + x[count + j] * x[count + j] + x[3 * count + j] * x[3 * count + j]
    return ROUNDING * ROUNDING * total


@kernel("the paper's methods")
def descend(
    problem: Problem,
    tree: tuple[Plan, Floats],
    scratch: Scratch,
    how: Search,
    x: Floats,
    direction: Floats,
    history: Floats,
) -> tuple[int, int]:
    """Move x by up to `how.budget` iterations. Returns the status and how many were made.

    `tree` is a plan and its work array. A GIVEN direction is in `direction`. If `history` has
    rows, row k takes the cost, gradient norm, step length and voltage change of iterate k.
    """
    (plan, work), (source, kind, first_step, search, tol, budget) = tree, how
    count, trial = branch_count(problem), scratch.trial
    cost, norm = residual(problem, x, scratch), math.nan
    always = source == GRADIENT or len(history) > 0
    if always:
        norm = gradient(problem, kind, x, scratch)
    if len(history):
        history[0, 0], history[0, 1] = cost, norm
    for k in range(budget):
        slope, shortest = -2.0 * cost, SHORTEST_STEP
        if source == GRADIENT:
            if norm < _CRITICAL * math.sqrt(cost):
                return STALLED, k
            slope, shortest = -norm * norm, ROUNDING * ROUNDING
            for c in range(len(x)):
                direction[c] = -scratch.gradient[c]
        elif source == SWEEP:
            _sweep_direction(problem, x, direction)
        elif source == TREE and not _tree_direction(problem, plan, work, x, direction):
            return BAD_PIVOT, k
        step, floor = first_step, _rounding_floor(problem, x)
        while True:
            reached = retract(problem, kind, x, direction, step, scratch)
            if armijo(cost, reached, slope, step, floor) if search else math.isfinite(reached):
                break
            step *= BETA
            if step < shortest or not search:
                return STALLED, k
        excess, change = -1.0, 0.0
        for c in range(3 * count, 4 * count):
            excess = max(excess, voltage_excess(x[c], trial[c], tol))
            if len(history):
                change = max(change, abs(math.sqrt(trial[c]) - math.sqrt(x[c])))
        for c in range(len(x)):
            x[c] = trial[c]
        cost = reached
        # The gradient is dear, so wait until the other tests pass.
        if always or settled(excess, 0.0, cost, tol, floor):
            norm = gradient(problem, kind, x, scratch)
        if len(history):
            history[k + 1, 0], history[k + 1, 1] = cost, norm
            history[k + 1, 2], history[k + 1, 3] = step, change
        if settled(excess, norm, cost, tol, floor):
            return CONVERGED, k + 1
    return RUNNING, budget
