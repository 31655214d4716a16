"""Loops, further sources and PV buses, as borders of the tree system.

After elimination, a unit of each border's power is traced up and down the spine. That gives
the Schur complement. Its solution corrects the eliminated flows, and the step goes on as in a
tree.

The traces and the Schur complement are rows with a column for each border, and a last one for
the tree's own solution. A single case works on WIDTH columns of a row at once.
"""

import numpy as np

from fastrlf.compiled.jit import formula, routine
from fastrlf.compiled.lanes import (
    Mask,
    Real,
    any_lane,
    get,
    get_wide,
    put,
    put_wide,
    spread,
    sqrt,
    update,
    where,
    wide_step,
)
from fastrlf.compiled.rules import can_regulate
from fastrlf.compiled.types import Floats
from fastrlf.radial.kernels.equations import angle_slopes, angle_step, transfer, voltage_slopes
from fastrlf.radial.kernels.layout import (
    FACTORS,
    GAP,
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
    Plan,
    V,
)

# The factors of a spine node: how power drawn there reaches its parent, how its v and angle
# follow its own flow and the parent's v, and a pair of scratch slots.
PP, QP, PQ, QQ, V_BY_P, V_BY_Q, V_BY_V, ANGLE_BY_P, ANGLE_BY_Q, ANGLE_BY_V, PAIR = range(11)


@formula
def _add(work: Floats, slot: int, value: Real) -> None:
    put(work, slot, get(work, slot) + value)


@formula
def _add_wide(work: Floats, slot: int, value: Real) -> None:
    put_wide(work, slot, get_wide(work, slot) + value)


@formula
def draw(
    extras: Extras, work: Floats, k: int, start: int, stride: int, to_q: int, power: Real
) -> None:
    """Add the power of border k to a table along the spine, whose q lies `to_q` behind its p."""
    border = extras.borders[k]
    start += to_q * (border.kind != LOOP_P)
    _add(work, start + stride * border.plus, power)
    if border.kind != PV:
        _add(work, start + stride * border.minus, -power)


@routine
def _linearize_spine(plan: Plan, extras: Extras, work: Floats, old: int, new: int) -> None:
    """Fill the factors, with the change of v and angle in the tree's own solution as the pair."""
    for s in range(plan.roots, len(extras.spine)):
        j = np.int64(extras.spine[s].node)
        node, flow = plan.nodes[np.uint64(j)], new + POINT * j
        a, b = get(work, old + POINT * j + A), get(work, old + POINT * j + B)
        p1, q1 = get(work, extras.slopes + 2 * j), get(work, extras.slopes + 2 * j + 1)
        v_p, v_q, v_v = voltage_slopes(node, a, b)
        w = node.k * get(work, old + POINT * node.parent + V)
        angle_p, angle_q, angle_v = angle_slopes(node, a, b, w)
        factors = transfer(node, a, b, p1, q1)
        p1, q1 = get(work, flow + P1), get(work, flow + Q1)
        v_v, angle_v = v_v + v_p * p1 + v_q * q1, angle_v + angle_p * p1 + angle_q * q1
        slopes = (v_p, v_q, v_v, angle_p, angle_q, angle_v)
        for field in range(4):
            put(work, extras.factors + FACTORS * s + field, factors[field])
        for field in range(6):
            put(work, extras.factors + FACTORS * s + V_BY_P + field, slopes[field])
        p, q = get(work, flow + P0), get(work, flow + Q0)
        own = extras.factors + FACTORS * s + PAIR
        put(work, own, v_p * p + v_q * q)
        put(work, own + 1, angle_step(node, a, b, 1.0) + angle_p * p + angle_q * q)


@routine
def _trace_up(plan: Plan, extras: Extras, work: Floats) -> None:
    """Turn the power drawn at each spine node into its branch's own change of v and angle."""
    count, width = len(extras.borders), extras.width
    for s in range(len(extras.spine) - 1, plan.roots - 1, -1):
        at = extras.factors + FACTORS * s
        pp, qp = get(work, at + PP), get(work, at + QP)
        pq, qq = get(work, at + PQ), get(work, at + QQ)
        v_p, v_q = get(work, at + V_BY_P), get(work, at + V_BY_Q)
        angle_p, angle_q = get(work, at + ANGLE_BY_P), get(work, at + ANGLE_BY_Q)
        own, above = extras.columns + 2 * width * s, extras.columns + 2 * width * extras.spine[s].up
        for c in range(0, count, wide_step(work)):
            p_out, q_out = get_wide(work, own + c), get_wide(work, own + width + c)
            p, q = pp * p_out + pq * q_out, qp * p_out + qq * q_out
            _add_wide(work, above + c, p)
            _add_wide(work, above + width + c, q)
            put_wide(work, own + c, v_p * p + v_q * q)
            put_wide(work, own + width + c, angle_p * p + angle_q * q)
        for part in range(2):
            put(work, own + width * part + count, get(work, at + PAIR + part))
            put(work, at + PAIR + part, 0.0)


@routine
def _trace_down(plan: Plan, extras: Extras, work: Floats, old: int) -> None:
    """Sum those changes from the roots, to v and the angle of each spine node in each column."""
    count, width = len(extras.borders), extras.width
    for slot in range(extras.columns, extras.columns + 2 * width * plan.roots):
        put(work, slot, 0.0)
    for s in range(plan.roots):
        put(work, extras.columns + 2 * width * s + count, get(work, old + POINT * s + V))
    for s in range(plan.roots, len(extras.spine)):
        own, above = extras.columns + 2 * width * s, extras.columns + 2 * width * extras.spine[s].up
        v_by_v = get(work, extras.factors + FACTORS * s + V_BY_V)
        angle_by_v = get(work, extras.factors + FACTORS * s + ANGLE_BY_V)
        for c in range(0, count + 1, wide_step(work)):
            v = get_wide(work, above + c)
            _add_wide(work, own + width + c, get_wide(work, above + width + c) + angle_by_v * v)
            _add_wide(work, own + c, v_by_v * v)


@routine
def _fill_matrix(extras: Extras, work: Floats) -> None:
    """Row k says that the powers, times its entries, cancel the mismatch in its last column."""
    count, width = len(extras.borders), extras.width
    for k in range(count):
        border, row = extras.borders[k], extras.matrix + width * k
        table = extras.columns + width * (border.kind == LOOP_Q)
        for c in range(0, count + 1, wide_step(work)):
            entries = get_wide(work, table + 2 * width * border.plus + c)
            if border.kind != PV:
                entries = entries - get_wide(work, table + 2 * width * border.minus + c)
            put_wide(work, row + c, entries)
        limit = get(work, extras.pinned + k)
        pinned = limit == limit
        put(work, row + count, where(pinned, -limit, get(work, row + count) - border.target))
        if any_lane(pinned):
            for c in range(count):
                put(work, row + c, where(pinned, c == k, get(work, row + c)))


@routine
def _solve_dense(work: Floats, matrix: int, size: int, width: int) -> Real:
    """Solve those rows into the one after them, and return the determinant's sign.

    Householder reflections are stable without row swaps, which lanes could not share.
    """
    sign, spare, step = spread(work, 1.0), matrix + width * size, wide_step(work)
    for k in range(size):
        norm = spread(work, 0.0)
        for i in range(k, size):
            entry = get(work, matrix + width * i + k)
            put(work, spare + i, entry)
            norm = norm + entry * entry
        head = get(work, spare + k)
        diagonal = where(head < 0.0, sqrt(norm), -sqrt(norm))
        sign = where(diagonal < 0.0, sign, -sign)
        put(work, spare + k, head - diagonal)
        scale = 1.0 / (diagonal * (head - diagonal))
        for c in range(matrix + k - k % step, matrix + size + 1, step):
            dot = get(work, spare + k) * get_wide(work, c + width * k)
            for i in range(k + 1, size):
                dot = dot + get(work, spare + i) * get_wide(work, c + width * i)
            dot = dot * scale
            for i in range(k, size):
                _add_wide(work, c + width * i, dot * get(work, spare + i))
    for k in range(size - 1, -1, -1):
        row = matrix + width * k
        rest = get(work, row + size)
        for c in range(size - 1, k, -1):
            rest = rest + get(work, row + c) * get(work, spare + c)
        put(work, spare + k, rest * (-1.0 / get(work, row + k)))
    return sign


@routine
def close_borders(
    plan: Plan, extras: Extras, work: Floats, old: int, new: int, active: Mask
) -> Real:
    """Find the border powers of the full step, and add them to the eliminated flows.

    Returns the sign of the Schur complement's determinant.
    """
    count, width = len(extras.borders), extras.width
    if not count:
        return spread(work, 1.0)
    for slot in range(extras.columns, extras.matrix):
        put(work, slot, 0.0)
    for k in range(count):
        draw(extras, work, k, extras.columns + k, 2 * width, width, spread(work, 1.0))
    _linearize_spine(plan, extras, work, old, new)
    _trace_up(plan, extras, work)
    _trace_down(plan, extras, work, old)
    _fill_matrix(extras, work)
    sign = _solve_dense(work, extras.matrix, count, width)
    for k in range(count):
        power, slot = get(work, extras.matrix + width * count + k), extras.powers + k
        put(work, new + slot, update(active, power, get(work, old + slot)))
        draw(extras, work, k, extras.factors + PAIR, FACTORS, 1, power)
    for s in range(len(extras.spine) - 1, plan.roots - 1, -1):
        own, above = extras.factors + FACTORS * s, extras.factors + FACTORS * extras.spine[s].up
        p, q = get(work, own + PAIR), get(work, own + PAIR + 1)
        for part in range(2):
            power = get(work, own + PP + part) * p + get(work, own + PQ + part) * q
            _add(work, new + POINT * extras.spine[s].node + P0 + part, power)
            _add(work, above + PAIR + part, power)
    return sign


@routine
def trace_spine(plan: Plan, extras: Extras, work: Floats, point: int, has_flows: bool) -> None:
    """Note v and the angle along the spine. With `has_flows` the point holds P, Q and the drop."""
    pairs = extras.factors + PAIR
    for s in range(len(extras.spine)):
        j, up = np.int64(extras.spine[s].node), extras.spine[s].up
        v, angle = get(work, point + POINT * j + V), spread(work, 0.0)
        if s >= plan.roots:
            node = plan.nodes[np.uint64(j)]
            a, b = get(work, point + POINT * j + A), get(work, point + POINT * j + B)
            w = node.k * get(work, pairs + FACTORS * up) if has_flows else spread(work, 1.0)
            angle = get(work, pairs + FACTORS * up + 1) + angle_step(node, a, b, w)
            v = w + get(work, point + POINT * j + GAP) if has_flows else v
        put(work, pairs + FACTORS * s, v)
        put(work, pairs + FACTORS * s + 1, angle)


@formula
def mismatch(extras: Extras, work: Floats, k: int) -> Real:
    """Of the condition of border k, after `trace_spine`."""
    border = extras.borders[k]
    table = extras.factors + PAIR + (border.kind == LOOP_Q)
    found = get(work, table + FACTORS * border.plus) - border.target
    if border.kind != PV:
        found = found - get(work, table + FACTORS * border.minus)
    return found


@routine
def border_cost(plan: Plan, extras: Extras, work: Floats, point: int) -> Real:
    """The sum of the squared mismatches of the border conditions."""
    trace_spine(plan, extras, work, point, False)
    cost = spread(work, 0.0)
    for k in range(len(extras.borders)):
        limit, own = get(work, extras.pinned + k), mismatch(extras, work, k)
        cost = cost + where(limit == limit, 0.0, own * own)
    return cost


@routine
def pin_limits(extras: Extras, work: Floats, point: int, solved: Mask, tol: float) -> Mask:
    """Hold each PV border that broke a limit at that limit, and release those that can regulate.

    Returns the lanes that changed.
    """
    changed = solved & ~solved
    for k in range(len(extras.borders)):
        border, power = extras.borders[k], get(work, point + extras.powers + k)
        limit = get(work, extras.pinned + k)
        broken = solved & ~(limit == limit) & ((power < border.low) | (power > border.high))
        new = where(broken, where(power < border.low, border.low, border.high), limit)
        if extras.rounds:
            excess = get(work, point + POINT * extras.spine[border.plus].node + V) - border.target
            freed = solved & can_regulate(limit, border.low, border.high, excess, tol)
            new, broken = where(freed, np.nan, new), broken | freed
        put(work, extras.pinned + k, new)
        changed = changed | broken
    return changed
