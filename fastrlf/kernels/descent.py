"""The iteration of the paper's methods: a direction, a line search, a retraction, a test."""

import math

from fastrlf.kernels.branch_flow import branch_count, drawn, residual, retract, voltage
from fastrlf.kernels.elimination import eliminate, full_step
from fastrlf.kernels.equations import cone
from fastrlf.kernels.jit import kernel, routine
from fastrlf.kernels.layout import (
    BAD_PIVOT,
    BFM,
    CONVERGED,
    GAP,
    GRADIENT,
    POINT,
    RUNNING,
    STALLED,
    SWEEP,
    TREE,
    A,
    B,
    Floats,
    Plan,
    Problem,
    Scratch,
    V,
)
from fastrlf.kernels.projection import gradient
from fastrlf.kernels.rules import (
    BETA,
    ROUNDING,
    SHORTEST_STEP,
    TINY_PIVOT,
    armijo,
    settled,
    voltage_excess,
)

# A gradient this small beside the residual marks a critical point that is no solution.
_CRITICAL = 1e-7


@kernel("the paper's methods")
def pack_point(problem: Problem, x: Floats, work: Floats) -> None:
    """Write x as the first point of a work array."""
    count = branch_count(problem)
    for j in range(count):
        node, own = problem.nodes[problem.roots + j], POINT * (problem.roots + j)
        w = node.k * voltage(problem, x, node.parent)
        work[own + A], work[own + B], work[own + V] = x[j] / w, x[count + j] / w, x[3 * count + j]


@kernel("the paper's methods")
def pivots(problem: Problem, plan: Plan, work: Floats, x: Floats) -> tuple[float, float]:
    """Eliminate the tangent system of a tree at x. Returns the least |pivot| and the lowest."""
    pack_point(problem, x, work)
    return eliminate(plan, None, work, 0, plan.point_size)


@routine
def _tree_direction(problem: Problem, plan: Plan, work: Floats, x: Floats, out: Floats) -> bool:
    """The proposed direction in (P, Q, l, v). Returns whether the pivots were sound."""
    count, new = branch_count(problem), plan.point_size
    nearest, _ = pivots(problem, plan, work, x)
    cost, _, _ = full_step(plan, None, work, 0, new, True, 0.0)
    for j in range(count):
        node, own = problem.nodes[problem.roots + j], new + POINT * (problem.roots + j)
        w = node.k * work[new + POINT * node.parent + V]
        p, q = work[own + A] * w, work[own + B] * w
        out[j], out[count + j] = p - x[j], q - x[count + j]
        out[2 * count + j] = node.k * (cone(p, q, w) - work[own + GAP]) - x[2 * count + j]
        out[3 * count + j] = work[own + V] - x[3 * count + j]
    return nearest > TINY_PIVOT and math.isfinite(cost)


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
    plan: Plan,
    work: Floats,
    scratch: Scratch,
    source: int,
    kind: int,
    x: Floats,
    direction: Floats,
    first_step: float,
    search: bool,
    tol: float,
    budget: int,
    history: Floats,
) -> tuple[int, int]:
    """Move x by up to `budget` iterations. Returns the status and how many were made.

    `source` says where directions come from; a GIVEN one is in `direction`. If `history` has
    rows, row k takes the cost, gradient norm, step length and voltage change of iterate k.
    """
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
        # On the BFM manifold the gradient is dear, so wait until the other tests pass.
        if always or kind != BFM or settled(excess, 0.0, cost, tol, floor):
            norm = gradient(problem, kind, x, scratch)
        if len(history):
            history[k + 1, 0], history[k + 1, 1] = cost, norm
            history[k + 1, 2], history[k + 1, 3] = step, change
        if settled(excess, norm, cost, tol, floor):
            return CONVERGED, k + 1
    return RUNNING, budget
