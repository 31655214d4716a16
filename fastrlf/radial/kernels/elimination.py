"""The passes over the tree that make one step of the proposed method with R_QE2.

`eliminate` goes up the tree, and `full_step` comes down again. If that step is rejected,
`shorter_step` cuts it. `old` and `new` are the slots at which the two points start.

A full step meets the linear equations with the tangent current, and the retraction changes only
the current. So the residual of branch j is its gap times (r, x, -z²), and the cost needs no pass
of its own.
"""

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
from fastrlf.compiled.pairs import get_pair, put_pair
from fastrlf.compiled.rules import BETA, voltage_excess
from fastrlf.compiled.types import Floats
from fastrlf.radial.kernels.blocks import eliminate_blocks, run_at, run_count, step_blocks
from fastrlf.radial.kernels.equations import (
    Node,
    dependent_load,
    eliminate_branch,
    gap_cost,
    retracted,
    tangent_gap,
)
from fastrlf.radial.kernels.layout import GAP, POINT, A, B, Blocks, Extras, Plan, V
from fastrlf.radial.kernels.slots import (
    Pivots,
    Points,
    Span,
    Trial,
    clear,
    get_four,
    node_at,
    parent_v,
    ring_slot,
)


@formula
def demand(
    plan: Plan, extras: Extras | None, work: Floats, point: int, j: int
) -> tuple[Real, Real, Real, Real]:
    """(p0, q0, p1, q1) such that node j itself draws p0 + p1 v and q0 + q1 v near the point."""
    node = node_at(plan, j)
    p0, q0 = get_pair(work, plan.loads + 2 * j)
    p1, q1 = spread(work, node.g), spread(work, -node.b)
    if extras is not None:
        if len(extras.shares):
            share = extras.shares[j]
            v = get(work, point + POINT * j + V)
            p_load, q_load = p0 + share.generated_p, q0 + share.generated_q
            p_more, p_slope = dependent_load(p_load, share.current_p, share.impedance_p, sqrt(v))
            q_more, q_slope = dependent_load(q_load, share.current_q, share.impedance_q, sqrt(v))
            p0, q0 = p0 + p_more - p_slope * v, q0 + q_more - q_slope * v
            p1, q1 = p1 + p_slope, q1 + q_slope
    return p0, q0, p1, q1


@routine
def flatten(plan: Plan, work: Floats) -> None:
    """Make the first point the flat one: no flow, and the first source's voltage everywhere."""
    v_source = get(work, V)
    for j in range(plan.roots, len(plan.nodes)):
        put_pair(work, POINT * j + A, 0.0, 0.0)
        put(work, POINT * j + V, v_source)


@formula
def _eliminate_nodes(
    plan: Plan, extras: Extras | None, work: Floats, points: Points, span: Span, so_far: Pivots
) -> Pivots:
    old, new = points
    first, end = span
    nearest_zero, lowest, sign = so_far
    for j in range(end - 1, first - 1, -1):
        # What leaves node j is its own demand and the flows of its children.
        node = node_at(plan, j)
        sums = ring_slot(plan, j, 4)
        p0, q0, p1, q1 = demand(plan, extras, work, old, j)
        p0_below, q0_below, p1_below, q1_below = get_four(work, sums)
        put_four(work, sums, (0.0, 0.0, 0.0, 0.0))  # for the next node that has this place
        p0, q0 = p0 + p0_below, q0 + q0_below
        p1, q1 = p1 + p1_below, q1 + q1_below
        if extras is not None:
            put_pair(work, extras.slopes + 2 * j, p1, q1)

        a, b = get_pair(work, old + POINT * j + A)
        p0, q0, p1, q1, pivot = eliminate_branch(node, a, b, p0, q0, p1, q1)
        put_four(work, new + POINT * j, (p0, q0, p1, q1))
        add_four(work, ring_slot(plan, node.parent, 4), (p0, q0, p1, q1))

        nearest_zero = smaller(magnitude(pivot), nearest_zero)
        lowest = smaller(pivot, lowest)
        if extras is not None:
            sign = where(pivot < 0.0, -sign, sign)
    return Pivots(nearest_zero, lowest, sign)


@routine
def eliminate(
    plan: Plan, extras: Extras | None, blocks: Blocks | None, work: Floats, points: Points
) -> tuple[Real, Real]:
    """From the leaves up, write each flow on the old point's tangent plane as a function of v_i.

    Returns the smallest |pivot| and an orientation. In a tree that is the lowest pivot, which
    is negative on a low-voltage solution. With borders it is the sign of their product.
    """
    clear(work, plan.ring, 4 * (plan.ring_mask + 1))
    one = spread(work, 1.0)
    pivots = Pivots(one, one, one)
    for run in range(run_count(blocks) - 1, -1, -1):
        singly, in_blocks = run_at(plan, blocks, run)
        if blocks is not None:
            pivots = eliminate_blocks(plan, extras, blocks, work, points, in_blocks, pivots)
        pivots = _eliminate_nodes(plan, extras, work, points, singly, pivots)
    if extras is not None:
        if len(extras.borders):
            return pivots.nearest_zero, pivots.sign
    return pivots.nearest_zero, pivots.lowest


@formula
def _branch_cost(
    plan: Plan, extras: Extras | None, work: Floats, point: int, j: int, node: Node, gap: Real
) -> Real:
    """The squared residual of branch j, to which a constant-current load adds its own gap."""
    if extras is not None:
        if len(extras.shares):
            share = extras.shares[j]
            vm_gap = get(work, point + extras.vm_gaps + j)
            p_net, q_net = get_pair(work, plan.loads + 2 * j)
            p = node.r * gap + (p_net + share.generated_p) * share.current_p * vm_gap
            q = node.x * gap + (q_net + share.generated_q) * share.current_q * vm_gap
            return p * p + q * q + node.z2 * node.z2 * gap * gap
    return gap_cost(node, gap)


@formula
def _vm_gap(v_old: Real, v_new: Real) -> Real:
    """√v_new less its tangent at v_old. A step to v <= 0 is rejected elsewhere."""
    vm_old = sqrt(v_old)
    change = sqrt(magnitude(v_new)) - vm_old
    return -0.5 * change * change / vm_old


@formula
def _step_nodes(
    plan: Plan,
    extras: Extras | None,
    work: Floats,
    points: Points,
    span: Span,
    active: Mask,
    tol: float,
    so_far: Trial,
) -> Trial:
    old, new = points
    first, end = span
    cost, lowest_v, excess = so_far
    for j in range(first, end):
        node = node_at(plan, j)
        before, after = old + POINT * j, new + POINT * j
        v_parent = parent_v(work, new, node)
        p0, q0, p1, q1 = get_four(work, after)
        p, q = p0 + p1 * v_parent, q0 + q1 * v_parent
        a_old, b_old = get_pair(work, before + A)
        v_old = get(work, before + V)
        a, b, v, gap = retracted(node, a_old, b_old, node.k * v_parent, p, q)

        put(work, after + A, update(active, a, a_old))
        put(work, after + B, update(active, b, b_old))
        put(work, after + V, update(active, v, v_old))
        put(work, after + GAP, gap)
        if extras is not None:
            if len(extras.shares):
                put(work, new + extras.vm_gaps + j, _vm_gap(v_old, v))

        cost = cost + _branch_cost(plan, extras, work, new, j, node, gap)
        lowest_v = smaller(v, lowest_v)
        excess = larger(voltage_excess(v_old, v, tol), excess)
    return Trial(cost, lowest_v, excess)


@routine
def full_step(
    plan: Plan,
    extras: Extras | None,
    blocks: Blocks | None,
    work: Floats,
    points: Points,
    active: Mask,
    tol: float,
) -> Trial:
    """From the sources down, turn the eliminated flows into the new point. Idle lanes stay put."""
    trial = Trial(cost=spread(work, 0.0), lowest_v=spread(work, 1.0), excess=spread(work, -1.0))
    for run in range(run_count(blocks)):
        singly, in_blocks = run_at(plan, blocks, run)
        trial = _step_nodes(plan, extras, work, points, singly, active, tol, trial)
        if blocks is not None:
            trial = step_blocks(blocks, work, points, in_blocks, tol, trial)
    return trial


@formula
def _put_where(work: Floats, slot: int, mask: Mask, value: Real) -> None:
    put(work, slot, where(mask, value, get(work, slot)))


@formula
def shorten(work: Floats, before: int, after: int, rejected: Mask) -> Real:
    """Move one slot of the rejected lanes back to BETA times its distance from the old value."""
    start, end = get(work, before), get(work, after)
    value = where(rejected, start + BETA * (end - start), end)
    put(work, after, value)
    return value


@routine
def shorter_step(
    plan: Plan, extras: Extras | None, work: Floats, points: Points, rejected: Mask, step: float
) -> tuple[Real, Real]:
    """Cut the step of the rejected lanes by BETA, to `step`. Returns the cost and the lowest v.

    A step shorter than 1 leaves the rest of the old gap, beside the new one that it causes.
    """
    old, new = points
    cost = spread(work, 0.0)
    lowest_v = spread(work, 1.0)
    # Children go first, as they need their parent's voltage at the longer step.
    for j in range(len(plan.nodes) - 1, plan.roots - 1, -1):
        node = node_at(plan, j)
        before, after = old + POINT * j, new + POINT * j
        w_old = node.k * parent_v(work, old, node)
        w_long = node.k * parent_v(work, new, node)
        w = w_old + BETA * (w_long - w_old)
        weight = BETA * w_long / w  # P and Q move on a line, and a and b are their ratios to w
        a_old, b_old = get_pair(work, before + A)
        a_long, b_long = get_pair(work, after + A)
        da, db = weight * (a_long - a_old), weight * (b_long - b_old)
        gap = (1.0 - step) * get(work, before + GAP) + tangent_gap(da, db, w)

        _put_where(work, after + A, rejected, a_old + da)
        _put_where(work, after + B, rejected, b_old + db)
        _put_where(work, after + GAP, rejected, gap)
        v = shorten(work, before + V, after + V, rejected)
        if extras is not None:
            if len(extras.shares):
                vm_gap_left = (1.0 - step) * get(work, old + extras.vm_gaps + j)
                vm_gap = vm_gap_left + _vm_gap(get(work, before + V), v)
                _put_where(work, new + extras.vm_gaps + j, rejected, vm_gap)

        cost = cost + _branch_cost(plan, extras, work, new, j, node, gap)
        lowest_v = smaller(v, lowest_v)
    return cost, lowest_v
