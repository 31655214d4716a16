"""Frozen steps: sweeps on the tangent of the unloaded feeder, where losses lag one step behind.

Going up, each branch takes its current from the last voltage, and notes its drop. Going down, the
drops give the next voltages. That takes a third of the time of a step on the true tangent, and
gains one or two digits. Steps that contract cannot end at a low-voltage solution.

The borders' powers move by one constant matrix, the `response`, times their mismatches.
"""

import numpy as np

from fastrlf.compiled.jit import formula, routine
from fastrlf.compiled.lanes import (
    Mask,
    Real,
    any_lane,
    get,
    larger,
    magnitude,
    put,
    smaller,
    spread,
    sqrt,
    update,
    where,
)
from fastrlf.compiled.pairs import add_pair, get_pair, put_pair
from fastrlf.compiled.rules import ERROR_MARGIN, settled
from fastrlf.compiled.types import BAD_INPUT, CONVERGED, HANDED_OVER, RUNNING, Floats, Stopping
from fastrlf.radial.kernels.borders import (
    PAIR,
    draw,
    mismatch,
    pin_limits,
    release_pins,
    slots_of,
    start_voltage_trace,
)
from fastrlf.radial.kernels.elimination import demand
from fastrlf.radial.kernels.equations import angle_step, cone, far_voltage, gap_cost
from fastrlf.radial.kernels.layout import GAP, POINT, A, B, Extras, Plan, V
from fastrlf.radial.kernels.slots import add, clear, node_at, parent_v, ring_slot

# These steps use the first point only. It holds P and Q where other points have a and b, and
# v_j - w in place of the gap.
_P, _Q, _RISE = A, B, GAP
# A node of the spine keeps the p and q that borders draw there, and their change since the pass up.
_DRAWN = 0
_MOVED = 2

# The true tangent ends far within `tol`, and users count on that. So these steps go on until
# their error is this share of it.
_ERROR_SHARE = 0.01
_SLOWEST_RATE = 0.3  # beyond this the true tangent is quicker
_RATE_CAP = 1 / ERROR_MARGIN  # while the rate is unknown, the error is taken as the whole change
_RUNAWAY = 1.0  # a change of a voltage, in p.u., from which no steps come back
_TINY = 1e-300  # keeps a change of zero from making the next rate NaN
_SHORT_SPINE = 4  # times fewer nodes than the forest, so that passes along it cost little
_SETTLING_PASSES = 2  # along a short spine, in each step


@routine
def _sweep_up(
    plan: Plan, extras: Extras | None, work: Floats, active: Mask, is_first: bool
) -> Real:
    """Sum the flows from the leaves, and note each branch's change of voltage.

    The first sweep starts from flat voltages. It returns the cost that a change of every v by 1
    would leave, through the losses and the shunts. Later ones return 0.
    """
    clear(work, plan.ring, 2 * (plan.ring_mask + 1))
    cost_weight = spread(work, 0.0)
    s = 0  # the next node of the spine that the sweep will meet
    if extras is not None:
        s = max(len(extras.spine) - 1, 0)
    for j in range(len(plan.nodes) - 1, plan.roots - 1, -1):
        node = node_at(plan, j)
        slots = POINT * j
        if is_first:
            put(work, slots + V, get(work, V))
        v = get(work, slots + V)
        inverse = 1.0 / v  # early, so that the division need not wait for the children's flows

        p0, q0, p1, q1 = demand(plan, extras, work, 0, j)
        p, q = p0 + p1 * v, q0 + q1 * v
        if extras is not None:
            if s > 0 and extras.spine[np.uint64(s)].node == j:
                p_drawn, q_drawn = get_pair(work, slots_of(extras, s) + _DRAWN)
                p, q = p + p_drawn, q + q_drawn
                s -= 1
        sums = ring_slot(plan, j, 2)
        p_below, q_below = get_pair(work, sums)
        put_pair(work, sums, 0.0, 0.0)
        p, q = p + p_below, q + q_below

        current = cone(p, q, 1.0) * inverse
        p, q = p + node.r * current, q + node.x * current
        add_pair(work, ring_slot(plan, node.parent, 2), p, q)
        put(work, slots + _P, update(active, p, get(work, slots + _P)))
        put(work, slots + _Q, update(active, q, get(work, slots + _Q)))
        put(work, slots + _RISE, far_voltage(node, 0.0, p, q, current))
        if is_first:
            cost_weight = cost_weight + (gap_cost(node, current) + (p1 * p1 + q1 * q1))
    return cost_weight


@routine
def _sweep_down(plan: Plan, work: Floats, active: Mask) -> tuple[Real, Real]:
    """Set the voltages. Returns the largest change of v, NaN if any v is, and the lowest v."""
    change = total = spread(work, 0.0)
    lowest_v = spread(work, 1.0)
    for j in range(plan.roots, len(plan.nodes)):
        node = node_at(plan, j)
        v_old = get(work, POINT * j + V)
        v = node.k * parent_v(work, 0, node) + get(work, POINT * j + _RISE)
        put(work, POINT * j + V, update(active, v, v_old))
        change = larger(magnitude(v - v_old), change)
        lowest_v = smaller(v, lowest_v)
        total = total + v
    return change + 0.0 * total, lowest_v


@formula
def _reset_borders(extras: Extras, work: Floats) -> None:
    release_pins(extras, work)
    clear(work, extras.powers, len(extras.borders))
    for s in range(len(extras.spine)):
        put_pair(work, slots_of(extras, s) + _DRAWN, 0.0, 0.0)


@routine
def _trace_voltages(plan: Plan, extras: Extras, work: Floats) -> None:
    """Put into each PAIR of the spine the v and angle that the present flows give."""
    start_voltage_trace(plan, extras, work, 0)
    for s in range(plan.roots, len(extras.spine)):
        j = extras.spine[s].node
        node = node_at(plan, j)
        v_parent, parent_angle = get_pair(work, slots_of(extras, extras.spine[s].parent) + PAIR)
        w = node.k * v_parent
        p, q = get_pair(work, POINT * j + _P)
        v = w + get(work, POINT * j + _RISE)
        put_pair(work, slots_of(extras, s) + PAIR, v, parent_angle + angle_step(node, p, q, w))


@routine
def _plan_moves(plan: Plan, extras: Extras, work: Floats, response: Floats) -> Real:
    """Note the borders' next moves. Returns their error: the largest mismatch or weighted move."""
    _trace_voltages(plan, extras, work)
    count = len(extras.borders)
    mismatches = extras.traces  # the room of the true tangent is free
    moves = extras.matrix
    for k in range(count):
        put(work, mismatches + k, mismatch(extras, work, k))

    # With this weight no power ends further off than `tol`, in p.u. or in MW.
    move_weight = _ERROR_SHARE * max(1.0 / plan.per_mva, 1.0)
    error = spread(work, 0.0)
    for k in range(count):
        move = spread(work, 0.0)
        for other in range(count):
            move = move + response[k, other] * get(work, mismatches + other)
        put(work, moves + k, move)
        error = larger(magnitude(get(work, mismatches + k)), error)
        error = larger(move_weight * magnitude(move), error) + 0.0 * move  # keeps a NaN
    return error


@formula
def _move_borders(extras: Extras, work: Floats, active: Mask) -> None:
    """Make the moves that were noted last."""
    moves = extras.matrix
    for k in range(len(extras.borders)):
        move = where(active, get(work, moves + k), 0.0)
        add(work, extras.powers + k, move)
        draw(extras, work, k, _DRAWN, move)
        draw(extras, work, k, _MOVED, move)


@formula
def _carry_moves_up(plan: Plan, extras: Extras, work: Floats, active: Mask) -> None:
    """Add the moves, and the losses that they cause, to the flows and drops along the spine."""
    for s in range(len(extras.spine) - 1, plan.roots - 1, -1):
        j = extras.spine[s].node
        node = node_at(plan, j)
        slots = POINT * j
        dp, dq = get_pair(work, slots_of(extras, s) + _MOVED)
        p, q = get_pair(work, slots + _P)
        more_current = (cone(p + dp, q + dq, 1.0) - cone(p, q, 1.0)) / get(work, slots + V)
        more_current = where(active, more_current, 0.0)
        dp, dq = dp + node.r * more_current, dq + node.x * more_current
        add_pair(work, slots + _P, dp, dq)
        add(work, slots + _RISE, far_voltage(node, 0.0, dp, dq, more_current))
        add_pair(work, slots_of(extras, extras.spine[s].parent) + _MOVED, dp, dq)


@routine
def _settle_spine(plan: Plan, extras: Extras, work: Floats, response: Floats, active: Mask) -> Real:
    """Move the borders before the sweep down, which saves steps. Returns their error before."""
    first_error = spread(work, 0.0)
    for done in range(_SETTLING_PASSES):
        for s in range(len(extras.spine)):
            put_pair(work, slots_of(extras, s) + _MOVED, 0.0, 0.0)
        error = _plan_moves(plan, extras, work, response)
        if done == 0:
            first_error = error
        _move_borders(extras, work, active)
        _carry_moves_up(plan, extras, work, active)
    return first_error


@formula
def _is_accurate(
    plan: Plan, change: Real, rate: Real, border_error: Real, cost: Real, tol: float
) -> Mask:
    """Whether the usual stopping rule holds, and the estimated error is small as well."""
    voltage_error = ERROR_MARGIN * where(rate < _RATE_CAP, rate, _RATE_CAP) * change
    error = larger(border_error, voltage_error)
    excess = larger(change - tol, error - _ERROR_SHARE * tol) + 0.0 * change  # keeps a NaN
    return settled(excess, plan.gradient_bound * sqrt(cost), cost, tol, 0.0)


@routine
def sweep(
    plan: Plan,
    extras: Extras | None,
    work: Floats,
    valid: Mask,
    response: Floats,
    stopping: Stopping,
) -> tuple[Real, Real]:
    """Solve into the first point, as P and Q. Returns the status and the count of steps.

    The status is HANDED_OVER in the lanes that the true tangent must take over: those that run
    away, are slow, or break a reactive limit.
    """
    if extras is not None:
        _reset_borders(extras, work)
    status = where(valid, RUNNING, BAD_INPUT)
    iterations = cost_weight = spread(work, 0.0)
    border_error = unsettled_error = spread(work, 0.0)
    last_change = change_before_last = spread(work, 0.0)  # each with the borders' error
    for k in range(stopping.max_iter):
        active = status == RUNNING
        iterations = iterations + where(active, 1.0, 0.0)
        cost_weight = cost_weight + _sweep_up(plan, extras, work, active, k == 0)
        if extras is not None:
            if len(extras.borders) and _SHORT_SPINE * len(extras.spine) < len(plan.nodes):
                unsettled_error = _settle_spine(plan, extras, work, response, active)
        v_change, lowest_v = _sweep_down(plan, work, active)
        if extras is not None:
            border_error = _plan_moves(plan, extras, work, response)

        # The currents have grown since they were weighed, as the voltages fell.
        scaled_change = v_change / (lowest_v * lowest_v)
        cost = cost_weight * scaled_change * scaled_change + border_error * border_error
        vm_change = 0.5 * v_change / sqrt(lowest_v)
        change = larger(unsettled_error, vm_change) + 0.0 * cost + _TINY  # keeps a NaN

        is_promising = change < _RUNAWAY
        rate = change / last_change
        if k > 1:
            rate = larger(last_change / change_before_last, rate)
            most_change = _SLOWEST_RATE * _SLOWEST_RATE * change_before_last
            is_promising = is_promising & (change + border_error <= most_change)
        status = where(active & ~is_promising, HANDED_OVER, status)
        is_done = _is_accurate(plan, change, rate, border_error, cost, stopping.tol)
        status = where(active & is_done, CONVERGED, status)
        if not any_lane(status == RUNNING):
            break

        change_before_last = last_change
        last_change = change + border_error
        if extras is not None:
            _move_borders(extras, work, status == RUNNING)
    if extras is not None:
        breaks_limit = pin_limits(extras, work, 0, status == CONVERGED, stopping.tol)
        status = where(breaks_limit, HANDED_OVER, status)
    return where(status == RUNNING, HANDED_OVER, status), iterations


@routine
def divide_flows(plan: Plan, work: Floats) -> None:
    """Turn the first point's P and Q into a and b, as every other point has them."""
    for j in range(plan.roots, len(plan.nodes)):
        node = node_at(plan, j)
        inverse = 1.0 / (node.k * parent_v(work, 0, node))
        p, q = get_pair(work, POINT * j + _P)
        put_pair(work, POINT * j + A, p * inverse, q * inverse)
