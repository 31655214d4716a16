"""Loops, further sources and PV buses, as borders of the tree system.

After elimination, a unit of each border's power is traced up and down the spine. That gives
the Schur complement. Its solution corrects the eliminated flows, and the step goes on as in a
tree.
"""

import numpy as np

from fastrlf.kernels.equations import (
    angle_slopes,
    angle_step,
    eliminate_branch,
    far_voltage,
    tangent_current,
)
from fastrlf.kernels.jit import formula, routine
from fastrlf.kernels.lanes import Mask, Real, get, put, spread, sqrt, update, where
from fastrlf.kernels.layout import (
    FACTORS,
    LOOP_P,
    LOOP_Q,
    P0,
    P1,
    POINT,
    PV,
    Q0,
    Q1,
    A,
    B,
    Extras,
    Floats,
    Plan,
    V,
)

# The factors of a spine node: how power drawn there reaches its parent, how its v and angle
# follow the parent's v, and a pair of scratch slots.
PP, QP, PQ, QQ, V_BY_V, ANGLE_BY_V, PAIR = range(7)


@formula
def _add(work: Floats, slot: int, value: Real) -> None:
    put(work, slot, get(work, slot) + value)


@formula
def _draw(extras: Extras, work: Floats, k: int, start: int, stride: int, power: Real) -> None:
    """Add the power of border k to a table of (p, q) pairs along the spine."""
    border = extras.borders[k]
    start += border.kind != LOOP_P
    _add(work, start + stride * border.plus, power)
    if border.kind != PV:
        _add(work, start + stride * border.minus, -power)


@formula
def _across(extras: Extras, work: Floats, k: int, start: int, stride: int) -> Real:
    """The left side of border k's condition, from a table of (v, angle) pairs along the spine."""
    border = extras.borders[k]
    start += border.kind == LOOP_Q
    value = get(work, start + stride * border.plus)
    return value if border.kind == PV else value - get(work, start + stride * border.minus)


@routine
def _trace_up(plan: Plan, extras: Extras, work: Floats, old: int, new: int) -> None:
    """Turn the power drawn at each spine node into its branch's own change of v and angle."""
    count = len(extras.borders)
    stride = 2 * (count + 1)
    zero, one = spread(work, 0.0), spread(work, 1.0)
    for s in range(len(extras.spine) - 1, plan.roots - 1, -1):
        j = np.int64(extras.spine[s].node)
        node, flow, factors = plan.nodes[j], new + POINT * j, extras.factors + FACTORS * s
        a, b = get(work, old + POINT * j + A), get(work, old + POINT * j + B)
        p1, q1 = get(work, extras.slopes + 2 * j), get(work, extras.slopes + 2 * j + 1)
        pp, qp, _, _, _ = eliminate_branch(node, a, b, one, zero, p1, q1)
        pq, qq, _, _, _ = eliminate_branch(node, a, b, zero, one, p1, q1)
        v_p = far_voltage(node, zero, one, zero, tangent_current(a, b, zero, one, zero))
        v_q = far_voltage(node, zero, zero, one, tangent_current(a, b, zero, zero, one))
        v_v = far_voltage(node, one, zero, zero, tangent_current(a, b, one, zero, zero)) * node.k
        w = node.k * get(work, old + POINT * node.parent + V)
        angle_p, angle_q, angle_v = angle_slopes(node, a, b, w)
        p1, q1 = get(work, flow + P1), get(work, flow + Q1)
        v_v, angle_v = v_v + v_p * p1 + v_q * q1, angle_v + angle_p * p1 + angle_q * q1
        for field, value in enumerate((pp, qp, pq, qq, v_v, angle_v)):
            put(work, factors + field, value)
        own, above = extras.columns + stride * s, extras.columns + stride * extras.spine[s].up
        for c in range(0, 2 * count, 2):
            p, q = get(work, own + c), get(work, own + c + 1)
            p, q = pp * p + pq * q, qp * p + qq * q
            _add(work, above + c, p)
            _add(work, above + c + 1, q)
            put(work, own + c, v_p * p + v_q * q)
            put(work, own + c + 1, angle_p * p + angle_q * q)
        # The last column is the tree's own solution, with no power across any border.
        p, q = get(work, flow + P0), get(work, flow + Q0)
        put(work, own + 2 * count, v_p * p + v_q * q)
        put(work, own + 2 * count + 1, angle_step(node, a, b) + angle_p * p + angle_q * q)


@routine
def _trace_down(plan: Plan, extras: Extras, work: Floats, old: int) -> None:
    """Sum those changes from the roots, to v and the angle of each spine node in each column."""
    stride = 2 * (len(extras.borders) + 1)
    for s in range(len(extras.spine)):
        own, above = extras.columns + stride * s, extras.columns + stride * extras.spine[s].up
        if s < plan.roots:
            for c in range(stride):
                put(work, own + c, 0.0)
            put(work, own + stride - 2, get(work, old + POINT * s + V))
            continue
        v_by_v = get(work, extras.factors + FACTORS * s + V_BY_V)
        angle_by_v = get(work, extras.factors + FACTORS * s + ANGLE_BY_V)
        for c in range(0, stride, 2):
            v = get(work, above + c)
            _add(work, own + c + 1, get(work, above + c + 1) + angle_by_v * v)
            _add(work, own + c, v_by_v * v)


@routine
def _solve_dense(work: Floats, matrix: int, size: int) -> Real:
    """Solve in place for the last of size + 1 columns, and return the determinant's sign.

    Householder reflections are stable without row swaps, which lanes could not share.
    """
    sign = spread(work, 1.0)
    for k in range(size):
        pivot = matrix + size * k
        norm = spread(work, 0.0)
        for i in range(k, size):
            norm = norm + get(work, pivot + i) * get(work, pivot + i)
        head = get(work, pivot + k)
        diagonal = where(head < 0.0, sqrt(norm), -sqrt(norm))
        sign = where(diagonal < 0.0, sign, -sign)
        put(work, pivot + k, head - diagonal)
        scale = 1.0 / (diagonal * (head - diagonal))
        for column in range(pivot + size, matrix + size * (size + 1), size):
            dot = spread(work, 0.0)
            for i in range(k, size):
                dot = dot + get(work, pivot + i) * get(work, column + i)
            dot = dot * scale
            for i in range(k, size):
                _add(work, column + i, dot * get(work, pivot + i))
        put(work, pivot + k, diagonal)
    right = matrix + size * size
    for k in range(size - 1, -1, -1):
        value = get(work, right + k) / get(work, matrix + size * k + k)
        put(work, right + k, value)
        for i in range(k):
            _add(work, right + i, -value * get(work, matrix + size * k + i))
    return sign


@routine
def close_borders(
    plan: Plan, extras: Extras, work: Floats, old: int, new: int, active: Mask
) -> Real:
    """Find the border powers of the full step, and add them to the eliminated flows.

    Returns the sign of the Schur complement's determinant.
    """
    count, length = len(extras.borders), len(extras.spine)
    stride, right = 2 * (count + 1), extras.matrix + count * count
    for slot in range(extras.factors, extras.matrix):
        put(work, slot, 0.0)
    for k in range(count):
        _draw(extras, work, k, extras.columns + 2 * k, stride, spread(work, 1.0))
    _trace_up(plan, extras, work, old, new)
    _trace_down(plan, extras, work, old)
    for k in range(count):
        limit = get(work, extras.pinned + k)
        pinned = limit == limit
        for c in range(count):
            entry = _across(extras, work, k, extras.columns + 2 * c, stride)
            put(work, extras.matrix + count * c + k, where(pinned, c == k, entry))
        reached = _across(extras, work, k, extras.columns + 2 * count, stride)
        put(work, right + k, where(pinned, limit, extras.borders[k].target - reached))
    sign = _solve_dense(work, extras.matrix, count)
    for k in range(count):
        power, slot = get(work, right + k), extras.powers + k
        put(work, new + slot, update(active, power, get(work, old + slot)))
        _draw(extras, work, k, extras.factors + PAIR, FACTORS, power)
    for s in range(length - 1, plan.roots - 1, -1):
        own, above = extras.factors + FACTORS * s, extras.factors + FACTORS * extras.spine[s].up
        p, q = get(work, own + PAIR), get(work, own + PAIR + 1)
        for part in range(2):
            power = get(work, own + PP + part) * p + get(work, own + PQ + part) * q
            _add(work, new + POINT * extras.spine[s].node + P0 + part, power)
            _add(work, above + PAIR + part, power)
    return sign


@routine
def border_cost(plan: Plan, extras: Extras, work: Floats, point: int) -> Real:
    """The sum of the squared mismatches of the border conditions."""
    pairs = extras.factors + PAIR
    for s in range(len(extras.spine)):
        j, up = extras.spine[s].node, extras.spine[s].up
        angle = spread(work, 0.0)
        if s >= plan.roots:
            a, b = get(work, point + POINT * j + A), get(work, point + POINT * j + B)
            angle = get(work, pairs + FACTORS * up + 1) + angle_step(plan.nodes[j], a, b)
        put(work, pairs + FACTORS * s, get(work, point + POINT * j + V))
        put(work, pairs + FACTORS * s + 1, angle)
    cost = spread(work, 0.0)
    for k in range(len(extras.borders)):
        limit = get(work, extras.pinned + k)
        mismatch = _across(extras, work, k, pairs, FACTORS) - extras.borders[k].target
        cost = cost + where(limit == limit, 0.0, mismatch * mismatch)
    return cost


@routine
def pin_limits(extras: Extras, work: Floats, point: int, solved: Mask) -> Mask:
    """Hold each PV border that broke a limit at that limit. Returns the lanes that changed."""
    changed = solved & ~solved
    for k in range(len(extras.borders)):
        border, power = extras.borders[k], get(work, point + extras.powers + k)
        limit = get(work, extras.pinned + k)
        broken = solved & ~(limit == limit) & ((power < border.low) | (power > border.high))
        nearest = where(power < border.low, border.low, border.high)
        put(work, extras.pinned + k, where(broken, nearest, limit))
        changed = changed | broken
    return changed
