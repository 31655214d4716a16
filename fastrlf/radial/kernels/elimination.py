"""The passes over the tree that make one step of the proposed method with R_QE2.

`old` and `new` are the offsets of two points in the work array. A full step meets the linear
equations with the tangent current, and the retraction changes only the current. So the residual
of branch j is its gap times (r, x, -z²), and the cost needs no pass of its own.
"""

import numpy as np

from fastrlf.compiled.jit import formula, routine
from fastrlf.compiled.lanes import (
    Mask,
    Real,
    add_four,
    get,
    larger,
    magnitude,
    put,
    put_four,
    smaller,
    spread,
    sqrt,
    update,
    where,
)
from fastrlf.compiled.rules import BETA, voltage_excess
from fastrlf.compiled.types import Floats
from fastrlf.radial.kernels.blocks import (
    Pair,
    Three,
    eliminate_blocks,
    run_at,
    run_count,
    step_blocks,
)
from fastrlf.radial.kernels.equations import (
    Node,
    dependent_load,
    eliminate_branch,
    gap_cost,
    retracted,
    tangent_gap,
)
from fastrlf.radial.kernels.layout import GAP, P0, P1, POINT, Q0, Q1, A, B, Blocks, Extras, Plan, V


@formula
def demand(
    plan: Plan, extras: Extras | None, work: Floats, point: int, j: int
) -> tuple[Real, Real, Real, Real]:
    """(p0, q0, p1, q1) such that node j itself draws p0 + p1 v and q0 + q1 v near the point."""
    node = plan.nodes[np.uint64(j)]
    p0, q0 = get(work, plan.loads + 2 * j), get(work, plan.loads + 2 * j + 1)
    p1, q1 = spread(work, node.g), spread(work, -node.b)
    if extras is not None:
        if len(extras.shares):
            share, v = extras.shares[j], get(work, point + POINT * j + V)
            dp, p_slope = dependent_load(p0 + share.p, share.ip, share.zp, sqrt(v))
            dq, q_slope = dependent_load(q0 + share.q, share.iq, share.zq, sqrt(v))
            return p0 + dp - p_slope * v, q0 + dq - q_slope * v, p1 + p_slope, q1 + q_slope
    return p0, q0, p1, q1


@routine
def flatten(plan: Plan, work: Floats) -> None:
    for j in range(plan.roots, len(plan.nodes)):
        put(work, POINT * j + A, 0.0)
        put(work, POINT * j + B, 0.0)
        put(work, POINT * j + V, get(work, V))


@formula
def _eliminate_nodes(
    plan: Plan, extras: Extras | None, work: Floats, points: Pair, span: Pair, so_far: Three
) -> Three:
    (old, new), (nearest, lowest, sign) = points, so_far
    for j in range(span[1] - 1, span[0] - 1, -1):
        node = plan.nodes[np.uint64(j)]
        sums = plan.ring + 4 * (j & plan.ring_mask)
        p0, q0, p1, q1 = demand(plan, extras, work, old, j)
        p0, q0 = p0 + get(work, sums + P0), q0 + get(work, sums + Q0)
        p1, q1 = p1 + get(work, sums + P1), q1 + get(work, sums + Q1)
        put_four(work, sums, (0.0, 0.0, 0.0, 0.0))
        if extras is not None:
            put(work, extras.slopes + 2 * j, p1)
            put(work, extras.slopes + 2 * j + 1, q1)
        a, b = get(work, old + POINT * j + A), get(work, old + POINT * j + B)
        p0, q0, p1, q1, pivot = eliminate_branch(node, a, b, p0, q0, p1, q1)
        put_four(work, new + POINT * j, (p0, q0, p1, q1))
        add_four(work, plan.ring + 4 * (node.parent & plan.ring_mask), (p0, q0, p1, q1))
        nearest, lowest = smaller(magnitude(pivot), nearest), smaller(pivot, lowest)
        if extras is not None:
            sign = where(pivot < 0.0, -sign, sign)
    return nearest, lowest, sign


@routine
def eliminate(
    plan: Plan, extras: Extras | None, blocks: Blocks | None, work: Floats, old: int, new: int
) -> tuple[Real, Real]:
    """From the leaves up, write each flow on the tangent plane as a function of v_i.

    Returns the smallest |pivot| and an orientation. In a tree that is the lowest pivot, which
    is negative on a low-voltage solution. With borders it is the sign of their product.
    """
    for slot in range(plan.ring, plan.ring + 4 * (plan.ring_mask + 1)):
        put(work, slot, 0.0)
    one, points = spread(work, 1.0), (old, new)
    found = one, one, one
    for run in range(run_count(blocks) - 1, -1, -1):
        first, middle, end = run_at(plan, blocks, run)
        if blocks is not None:
            found = eliminate_blocks(plan, extras, blocks, work, points, (middle, end), found)
        found = _eliminate_nodes(plan, extras, work, points, (first, middle), found)
    if extras is not None:
        if len(extras.borders):
            return found[0], found[2]
    return found[0], found[1]


@formula
def _branch_cost(
    plan: Plan, extras: Extras | None, work: Floats, point: int, j: int, node: Node, gap: Real
) -> Real:
    if extras is not None:
        if len(extras.shares):
            share, root_gap = extras.shares[j], get(work, point + extras.root_gaps + j)
            p = node.r * gap + (get(work, plan.loads + 2 * j) + share.p) * share.ip * root_gap
            q = node.x * gap + (get(work, plan.loads + 2 * j + 1) + share.q) * share.iq * root_gap
            return p * p + q * q + node.z2 * node.z2 * gap * gap
    return gap_cost(node, gap)


@formula
def _root_gap(old: Real, new: Real) -> Real:
    """sqrt(new) less its tangent at old. A step to v <= 0 is rejected elsewhere."""
    before = sqrt(old)
    change = sqrt(magnitude(new)) - before
    return -0.5 * change * change / before


@routine
def full_step(
    plan: Plan,
    extras: Extras | None,
    blocks: Blocks | None,
    work: Floats,
    points: Pair,
    active: Mask,
    tol: float,
) -> Three:
    """From the roots down, turn the eliminated flows into the next point. Idle lanes stay put.

    Returns its cost, its lowest v and the largest `voltage_excess`.
    """
    old, new = points
    cost, lowest, excess = spread(work, 0.0), spread(work, 1.0), spread(work, -1.0)
    for run in range(run_count(blocks)):
        first, middle, end = run_at(plan, blocks, run)
        for j in range(first, middle):
            node, before, after = plan.nodes[np.uint64(j)], old + POINT * j, new + POINT * j
            v_parent = get(work, new + POINT * node.parent + V)
            p = get(work, after + P0) + get(work, after + P1) * v_parent
            q = get(work, after + Q0) + get(work, after + Q1) * v_parent
            a, b, v_old = get(work, before + A), get(work, before + B), get(work, before + V)
            a_new, b_new, v, gap = retracted(node, a, b, node.k * v_parent, p, q)
            put(work, after + A, update(active, a_new, a))
            put(work, after + B, update(active, b_new, b))
            put(work, after + V, update(active, v, v_old))
            put(work, after + GAP, gap)
            if extras is not None:
                if len(extras.shares):
                    put(work, new + extras.root_gaps + j, _root_gap(v_old, v))
            cost = cost + _branch_cost(plan, extras, work, new, j, node, gap)
            lowest, excess = smaller(v, lowest), larger(voltage_excess(v_old, v, tol), excess)
        if blocks is not None:
            so_far = cost, lowest, excess
            cost, lowest, excess = step_blocks(blocks, work, points, (middle, end), tol, so_far)
    return cost, lowest, excess


@formula
def shorten(work: Floats, before: int, after: int, rejected: Mask) -> Real:
    """Move one slot of the rejected lanes back to BETA times its distance from the old value."""
    start, end = get(work, before), get(work, after)
    value = where(rejected, start + BETA * (end - start), end)
    put(work, after, value)
    return value


@routine
def shorter_step(
    plan: Plan, extras: Extras | None, work: Floats, old: int, new: int, rejected: Mask, step: float
) -> tuple[Real, Real]:
    """Cut the step of the rejected lanes by BETA, to `step`. Returns the cost and the lowest v."""
    cost, lowest = spread(work, 0.0), spread(work, 1.0)
    # Children go first, as they need their parent's voltage at the longer step.
    for j in range(len(plan.nodes) - 1, plan.roots - 1, -1):
        node = plan.nodes[j]
        before, after = old + POINT * j, new + POINT * j
        w_old = node.k * get(work, old + POINT * node.parent + V)
        w_long = node.k * get(work, new + POINT * node.parent + V)
        w = w_old + BETA * (w_long - w_old)
        weight = BETA * w_long / w  # P and Q move on a line, and a and b are their ratios to w
        a, b = get(work, before + A), get(work, before + B)
        a_long, b_long = get(work, after + A), get(work, after + B)
        da, db = weight * (a_long - a), weight * (b_long - b)
        gap = (1.0 - step) * get(work, before + GAP) + tangent_gap(da, db, w)
        put(work, after + A, where(rejected, a + da, a_long))
        put(work, after + B, where(rejected, b + db, b_long))
        put(work, after + GAP, where(rejected, gap, get(work, after + GAP)))
        v = shorten(work, before + V, after + V, rejected)
        if extras is not None:
            if len(extras.shares):
                slot = extras.root_gaps + j
                rest = (1.0 - step) * get(work, old + slot) + _root_gap(get(work, before + V), v)
                put(work, new + slot, where(rejected, rest, get(work, new + slot)))
        cost = cost + _branch_cost(plan, extras, work, new, j, node, gap)
        lowest = smaller(v, lowest)
    return cost, lowest
