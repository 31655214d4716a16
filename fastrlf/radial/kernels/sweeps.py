"""Steps on the frozen tangent of the unloaded feeder, where losses lag one step behind.

Going up, each branch takes its current from the last voltage, and notes its drop. Going down, the
drops give the next voltages. That is a fifth of the arithmetic of a step on the true tangent, and
gains about two digits. Steps that contract cannot end at a low-voltage solution.

The first point holds P, Q, v and the drop of each node. The powers that the borders
draw lie in the first two factors of the spine, and move by one constant matrix. The next two
factors hold the moves that are still to be carried up.
"""

import numpy as np

from fastrlf.compiled.jit import formula, routine
from fastrlf.compiled.lanes import (
    Mask,
    Real,
    add_four,
    any_lane,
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
from fastrlf.compiled.rules import settled
from fastrlf.compiled.types import BAD_INPUT, BAD_PIVOT, CONVERGED, RUNNING, Floats, Stopping
from fastrlf.radial.kernels.borders import draw, mismatch, pin_limits, trace_spine
from fastrlf.radial.kernels.elimination import demand
from fastrlf.radial.kernels.equations import cone, far_voltage, gap_cost
from fastrlf.radial.kernels.layout import FACTORS, GAP, POINT, A, B, Extras, Plan, V

# The true tangent ends far within `tol`, and users count on that. So these steps go on until
# their error is this share of it.
_ERROR = 0.01
_SLOWEST = 0.3  # a rate at which the true tangent is quicker
_SHORT_SPINE = 4  # times fewer nodes than the forest, so that passes along it cost little
_MOVED = 2


@routine
def _up(plan: Plan, extras: Extras | None, work: Floats, active: Mask, is_first: bool) -> Real:
    """The first returns the cost of a change of v by 1, through the losses and the shunts."""
    for slot in range(plan.ring, plan.ring + 2 * (plan.ring_mask + 1)):
        put(work, slot, 0.0)
    weight, s = spread(work, 0.0), 0
    if extras is not None:
        s = max(len(extras.spine) - 1, 0)
    for j in range(len(plan.nodes) - 1, plan.roots - 1, -1):
        node, own, sums = plan.nodes[np.uint64(j)], POINT * j, plan.ring + 2 * (j & plan.ring_mask)
        if is_first:
            put(work, own + V, get(work, V))
        (p, q, p1, q1), v = demand(plan, extras, work, 0, j), get(work, own + V)
        p, q, inverse = p + p1 * v, q + q1 * v, 1.0 / v
        if extras is not None:
            if s > 0 and extras.spine[np.uint64(s)].node == j:
                drawn, s = extras.factors + FACTORS * s, s - 1
                p, q = p + get(work, drawn), q + get(work, drawn + 1)
        p, q = p + get(work, sums), q + get(work, sums + 1)
        put(work, sums, 0.0)
        put(work, sums + 1, 0.0)
        current = cone(p, q, 1.0) * inverse
        p, q = p + node.r * current, q + node.x * current
        sums = plan.ring + 2 * (node.parent & plan.ring_mask)
        put(work, sums, get(work, sums) + p)
        put(work, sums + 1, get(work, sums + 1) + q)
        put(work, own + A, update(active, p, get(work, own + A)))
        put(work, own + B, update(active, q, get(work, own + B)))
        put(work, own + GAP, far_voltage(node, 0.0, p, q, current))
        if is_first:
            weight = weight + (gap_cost(node, current) + (p1 * p1 + q1 * q1))
    return weight


@routine
def _down(plan: Plan, work: Floats, active: Mask) -> tuple[Real, Real]:
    """Returns the largest change of v, and the lowest v. The first is NaN if any v is."""
    change = total = spread(work, 0.0)
    lowest = spread(work, 1.0)
    for j in range(plan.roots, len(plan.nodes)):
        node, before = plan.nodes[np.uint64(j)], get(work, POINT * j + V)
        v = node.k * get(work, POINT * node.parent + V) + get(work, POINT * j + GAP)
        put(work, POINT * j + V, update(active, v, before))
        change, lowest = larger(magnitude(v - before), change), smaller(v, lowest)
        total = total + v
    return change + 0.0 * total, lowest


@routine
def _correct(plan: Plan, extras: Extras, work: Floats, response: Floats) -> Real:
    """Note the borders' next moves. Returns the largest mismatch, or move by its worth."""
    trace_spine(plan, extras, work, 0, True)
    count, largest = len(extras.borders), spread(work, 0.0)
    worth = _ERROR * max(1.0 / plan.per_mva, 1.0)  # so that no power is off by `tol`, in MW too
    for k in range(count):
        put(work, extras.columns + k, mismatch(extras, work, k))
    for k in range(count):
        move = spread(work, 0.0)
        for c in range(count):
            move = move + response[k, c] * get(work, extras.columns + c)
        put(work, extras.matrix + k, move)
        largest = larger(magnitude(get(work, extras.columns + k)), largest)
        largest = larger(worth * magnitude(move), largest) + 0.0 * move
    return largest


@formula
def _move_borders(extras: Extras, work: Floats, active: Mask) -> None:
    for k in range(len(extras.borders)):
        move = where(active, get(work, extras.matrix + k), 0.0)
        put(work, extras.powers + k, get(work, extras.powers + k) + move)
        draw(extras, work, k, extras.factors, FACTORS, 1, move)
        draw(extras, work, k, extras.factors + _MOVED, FACTORS, 1, move)


@routine
def _close_spine(plan: Plan, extras: Extras, work: Floats, response: Floats, active: Mask) -> Real:
    """Move the borders before the pass down, which saves steps. Returns the first mismatch."""
    first = spread(work, 0.0)
    for count in range(2):
        for s in range(len(extras.spine)):
            put_four(work, extras.factors + FACTORS * s + _MOVED, (0.0, 0.0, 0.0, 0.0))
        off = _correct(plan, extras, work, response)
        first = first if count else off
        _move_borders(extras, work, active)
        for s in range(len(extras.spine) - 1, plan.roots - 1, -1):
            j, moved = np.int64(extras.spine[s].node), extras.factors + _MOVED
            node, own = plan.nodes[np.uint64(j)], POINT * j
            dp, dq = get(work, moved + FACTORS * s), get(work, moved + FACTORS * s + 1)
            p, q, v = get(work, own + A), get(work, own + B), get(work, own + V)
            more = where(active, (cone(p + dp, q + dq, 1.0) - cone(p, q, 1.0)) / v, 0.0)
            dp, dq = dp + node.r * more, dq + node.x * more
            add_four(work, own, (dp, dq, spread(work, 0.0), far_voltage(node, 0.0, dp, dq, more)))
            above = moved + FACTORS * extras.spine[s].up
            put(work, above, get(work, above) + dp)
            put(work, above + 1, get(work, above + 1) + dq)
    return first


@routine
def sweep(
    plan: Plan,
    extras: Extras | None,
    work: Floats,
    valid: Mask,
    response: Floats,
    stopping: Stopping,
) -> tuple[Real, Real]:
    """Solve into the first point. Returns the status and the count; BAD_PIVOT if it gave up."""
    if extras is not None:
        for k in range(len(extras.borders)):
            put(work, extras.powers + k, 0.0)
            put(work, extras.pinned + k, np.nan)
        for s in range(len(extras.spine)):
            put(work, extras.factors + FACTORS * s, 0.0)
            put(work, extras.factors + FACTORS * s + 1, 0.0)
    status, tol = where(valid, RUNNING, BAD_INPUT), stopping.tol
    iterations = last = before = off = ahead = weight = spread(work, 0.0)
    for k in range(stopping.max_iter):
        active = status == RUNNING
        weight = weight + _up(plan, extras, work, active, k == 0)
        if extras is not None:
            if len(extras.borders) and _SHORT_SPINE * len(extras.spine) < len(plan.nodes):
                ahead = _close_spine(plan, extras, work, response, active)
        moved, lowest = _down(plan, work, active)
        if extras is not None:
            off = _correct(plan, extras, work, response)
        iterations = iterations + where(active, 1.0, 0.0)
        share = moved / (lowest * lowest)  # the currents have grown since they were weighed
        cost = weight * share * share + off * off
        # NaN if anything has run away
        change = larger(ahead, 0.5 * moved / sqrt(lowest)) + 0.0 * cost + 1e-300
        rate, status = change / last, where(active & ~(change < 1.0), BAD_PIVOT, status)
        if k > 1:
            rate = larger(last / before, rate)
            is_quick = change + off <= _SLOWEST * _SLOWEST * before
            status = where(active & ~is_quick, BAD_PIVOT, status)
        error = larger(off, 1.5 * smaller(rate, spread(work, 2 / 3)) * change)
        excess = larger(change - tol, error - _ERROR * tol) + 0.0 * change
        done = settled(excess, plan.gradient_bound * sqrt(cost), cost, tol, 0.0)
        status, last, before = where(active & done, CONVERGED, status), change + off, last
        if not any_lane(status == RUNNING):
            break
        if extras is not None:
            _move_borders(extras, work, status == RUNNING)
    if extras is not None:
        status = where(pin_limits(extras, work, 0, status == CONVERGED, tol), BAD_PIVOT, status)
    return where(status == RUNNING, BAD_PIVOT, status), iterations


@routine
def divide_flows(plan: Plan, work: Floats) -> None:
    """Turn P and Q into a and b, as every other point has them."""
    for j in range(plan.roots, len(plan.nodes)):
        node = plan.nodes[np.uint64(j)]
        inverse = 1.0 / (node.k * get(work, POINT * node.parent + V))
        put(work, POINT * j + A, get(work, POINT * j + A) * inverse)
        put(work, POINT * j + B, get(work, POINT * j + B) * inverse)
