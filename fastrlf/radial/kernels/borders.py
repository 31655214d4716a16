"""Loops, further sources and PV buses, as borders of the tree system.

After elimination, a unit of each border's power is traced up and down the spine. That gives the
Schur complement. Its solution corrects the eliminated flows, and the step goes on as in a tree.

The traces and the Schur complement are rows with a column for each border, and a last one for the
tree's own solution, in which no border carries power. A single case works on WIDTH columns at once.
Each node of the spine has two rows of traces. They hold p and q on the way up, and then v and the
angle. Here s is a position in the spine, and k counts the borders.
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
    put_four,
    put_wide,
    spread,
    update,
    where,
    wide_step,
)
from fastrlf.compiled.pairs import add_pair, get_pair, put_pair
from fastrlf.compiled.rules import can_regulate
from fastrlf.compiled.types import Floats
from fastrlf.radial.kernels.dense import add_wide, solve_dense
from fastrlf.radial.kernels.equations import angle_slopes, angle_step, transfer, voltage_slopes
from fastrlf.radial.kernels.layout import (
    P0,
    POINT,
    SPINE_SLOTS,
    A,
    BorderKind,
    Extras,
    Plan,
    V,
)
from fastrlf.radial.kernels.slots import Points, add, clear, get_four, node_at, parent_v

# The slots of a node of the spine. Most are the derivatives of its eliminated branch.
_TRANSFER = 0  # four: of the flow into the branch by the power drawn at its end; see `transfer`
_V_BY_FLOW = 4  # two: of the node's v by the branch's P and Q
_V_BY_V = 6  # and by the parent's v
_ANGLE_BY_FLOW = 7  # the same for the angle across the branch
_ANGLE_BY_V = 9
# The last two slots hold a voltage and an angle, or a p and a q, as each function says.
PAIR = 10


@formula
def slots_of(extras: Extras, s: int) -> int:
    """The first slot of a node of the spine."""
    return extras.spine_slots + SPINE_SLOTS * s


@formula
def _traces_of(extras: Extras, s: int) -> tuple[int, int]:
    """Where the two rows of traces of spine node s start."""
    first = extras.traces + 2 * extras.row_width * s
    return first, first + extras.row_width


@formula
def draw(extras: Extras, work: Floats, k: int, pair: int, power: Real) -> None:
    """Add a power of border k to the p and q that its ends keep in their slots from `pair` on."""
    border = extras.borders[k]
    slot = pair + (border.kind != BorderKind.LOOP_P)
    add(work, slots_of(extras, border.plus) + slot, power)
    if border.kind != BorderKind.PV:
        add(work, slots_of(extras, border.minus) + slot, -power)


@formula
def _draw_unit_powers(extras: Extras, work: Floats) -> None:
    """Start the traces: in its own column, each border draws a power of 1."""
    clear(work, extras.traces, extras.matrix - extras.traces)
    for k in range(len(extras.borders)):
        border = extras.borders[k]
        column = k if border.kind == BorderKind.LOOP_P else extras.row_width + k
        add(work, _traces_of(extras, border.plus)[0] + column, 1.0)
        if border.kind != BorderKind.PV:
            add(work, _traces_of(extras, border.minus)[0] + column, -1.0)


@routine
def _linearize_spine(plan: Plan, extras: Extras, work: Floats, points: Points) -> None:
    """Fill the spine's slots. PAIR gets what the tree's own solution adds to v and the angle."""
    old, new = points
    for s in range(plan.roots, len(extras.spine)):
        j = extras.spine[s].node
        node = node_at(plan, j)
        a, b = get_pair(work, old + POINT * j + A)
        w = node.k * parent_v(work, old, node)
        p_slope, q_slope = get_pair(work, extras.slopes + 2 * j)
        p0, q0, p1, q1 = get_four(work, new + POINT * j)
        v_by_p, v_by_q, v_by_v = voltage_slopes(node, a, b)
        angle_by_p, angle_by_q, angle_by_v = angle_slopes(node, a, b, w)

        slots = slots_of(extras, s)
        put_four(work, slots + _TRANSFER, transfer(node, a, b, p_slope, q_slope))
        put_pair(work, slots + _V_BY_FLOW, v_by_p, v_by_q)
        put_pair(work, slots + _ANGLE_BY_FLOW, angle_by_p, angle_by_q)
        # The parent's v also acts through the flow.
        put(work, slots + _V_BY_V, v_by_v + v_by_p * p1 + v_by_q * q1)
        put(work, slots + _ANGLE_BY_V, angle_by_v + angle_by_p * p1 + angle_by_q * q1)
        v_added = v_by_p * p0 + v_by_q * q0
        angle_added = angle_step(node, a, b, 1.0) + angle_by_p * p0 + angle_by_q * q0
        put_pair(work, slots + PAIR, v_added, angle_added)


@routine
def _trace_up(plan: Plan, extras: Extras, work: Floats) -> None:
    """Carry the drawn powers up, and leave in the traces what each branch adds to v and the angle.

    PAIR moves to the last column, and is left at zero.
    """
    count = len(extras.borders)
    for s in range(len(extras.spine) - 1, plan.roots - 1, -1):
        slots = slots_of(extras, s)
        p_by_p, q_by_p, p_by_q, q_by_q = get_four(work, slots + _TRANSFER)
        v_by_p, v_by_q = get_pair(work, slots + _V_BY_FLOW)
        angle_by_p, angle_by_q = get_pair(work, slots + _ANGLE_BY_FLOW)
        first_row, second_row = _traces_of(extras, s)
        parent_p_row, parent_q_row = _traces_of(extras, extras.spine[s].parent)
        for column in range(0, count, wide_step(work)):
            p_drawn = get_wide(work, first_row + column)
            q_drawn = get_wide(work, second_row + column)
            p = p_by_p * p_drawn + p_by_q * q_drawn
            q = q_by_p * p_drawn + q_by_q * q_drawn
            add_wide(work, parent_p_row + column, p)
            add_wide(work, parent_q_row + column, q)
            put_wide(work, first_row + column, v_by_p * p + v_by_q * q)
            put_wide(work, second_row + column, angle_by_p * p + angle_by_q * q)
        put(work, first_row + count, get(work, slots + PAIR))
        put(work, second_row + count, get(work, slots + PAIR + 1))
        put_pair(work, slots + PAIR, 0.0, 0.0)


@routine
def _trace_down(plan: Plan, extras: Extras, work: Floats, old: int) -> None:
    """Sum those additions from the sources, to v and the angle of each node in each column."""
    count = len(extras.borders)
    for root in range(plan.roots):
        v_row, _ = _traces_of(extras, root)
        clear(work, v_row, 2 * extras.row_width)
        put(work, v_row + count, get(work, old + POINT * root + V))
    for s in range(plan.roots, len(extras.spine)):
        v_row, angle_row = _traces_of(extras, s)
        parent_v_row, parent_angle_row = _traces_of(extras, extras.spine[s].parent)
        v_by_v = get(work, slots_of(extras, s) + _V_BY_V)
        angle_by_v = get(work, slots_of(extras, s) + _ANGLE_BY_V)
        for column in range(0, count + 1, wide_step(work)):
            v_parent = get_wide(work, parent_v_row + column)
            angle_parent = get_wide(work, parent_angle_row + column)
            add_wide(work, angle_row + column, angle_parent + angle_by_v * v_parent)
            add_wide(work, v_row + column, v_by_v * v_parent)


@routine
def _fill_matrix(extras: Extras, work: Floats) -> None:
    """Row k says that the powers, times its entries, cancel the mismatch in its last column."""
    count = len(extras.borders)
    for k in range(count):
        border = extras.borders[k]
        row = extras.matrix + extras.row_width * k
        compared = extras.row_width if border.kind == BorderKind.LOOP_Q else 0  # angles, or else v
        at_plus = _traces_of(extras, border.plus)[0] + compared
        at_minus = _traces_of(extras, border.minus)[0] + compared
        for column in range(0, count + 1, wide_step(work)):
            entries = get_wide(work, at_plus + column)
            if border.kind != BorderKind.PV:
                entries = entries - get_wide(work, at_minus + column)
            put_wide(work, row + column, entries)

        # The row of a pinned border says that its power equals the limit.
        limit = get(work, extras.pinned + k)
        is_pinned = limit == limit
        put(work, row + count, where(is_pinned, -limit, get(work, row + count) - border.target))
        if any_lane(is_pinned):
            for column in range(count):
                put(work, row + column, where(is_pinned, column == k, get(work, row + column)))


@formula
def _add_to_flows(plan: Plan, extras: Extras, work: Floats, new: int) -> None:
    """Carry the p and q in PAIR up the spine, and add them to the eliminated flows."""
    for s in range(len(extras.spine) - 1, plan.roots - 1, -1):
        slots = slots_of(extras, s)
        p_drawn, q_drawn = get_pair(work, slots + PAIR)
        p_by_p, q_by_p, p_by_q, q_by_q = get_four(work, slots + _TRANSFER)
        p = p_by_p * p_drawn + p_by_q * q_drawn
        q = q_by_p * p_drawn + q_by_q * q_drawn
        add_pair(work, new + POINT * extras.spine[s].node + P0, p, q)
        add_pair(work, slots_of(extras, extras.spine[s].parent) + PAIR, p, q)


@routine
def close_borders(plan: Plan, extras: Extras, work: Floats, points: Points, active: Mask) -> Real:
    """Find the border powers of the full step, and add them to the eliminated flows.

    Returns the sign of the Schur complement's determinant.
    """
    old, new = points
    count = len(extras.borders)
    if not count:
        return spread(work, 1.0)
    _draw_unit_powers(extras, work)
    _linearize_spine(plan, extras, work, points)
    _trace_up(plan, extras, work)
    _trace_down(plan, extras, work, old)
    _fill_matrix(extras, work)
    sign = solve_dense(work, extras.matrix, count, extras.row_width)

    solution = extras.matrix + extras.row_width * count
    for k in range(count):
        power = get(work, solution + k)
        old_power = get(work, old + extras.powers + k)
        put(work, new + extras.powers + k, update(active, power, old_power))
        draw(extras, work, k, PAIR, power)
    _add_to_flows(plan, extras, work, new)
    return sign


@formula
def start_voltage_trace(plan: Plan, extras: Extras, work: Floats, point: int) -> None:
    """Give each source's PAIR its v and the angle 0. The borders' targets hold the true angles."""
    for root in range(min(plan.roots, len(extras.spine))):
        put_pair(work, slots_of(extras, root) + PAIR, get(work, point + POINT * root + V), 0.0)


@formula
def mismatch(extras: Extras, work: Floats, k: int) -> Real:
    """How far border k is from its condition, while each PAIR holds a v and an angle."""
    border = extras.borders[k]
    compared = PAIR + (border.kind == BorderKind.LOOP_Q)
    difference = get(work, slots_of(extras, border.plus) + compared) - border.target
    if border.kind != BorderKind.PV:
        difference = difference - get(work, slots_of(extras, border.minus) + compared)
    return difference


@routine
def border_cost(plan: Plan, extras: Extras, work: Floats, point: int) -> Real:
    """The sum of the squared mismatches of the borders that are not pinned."""
    start_voltage_trace(plan, extras, work, point)
    for s in range(plan.roots, len(extras.spine)):
        j = extras.spine[s].node
        a, b = get_pair(work, point + POINT * j + A)
        _, parent_angle = get_pair(work, slots_of(extras, extras.spine[s].parent) + PAIR)
        angle = parent_angle + angle_step(node_at(plan, j), a, b, 1.0)
        put_pair(work, slots_of(extras, s) + PAIR, get(work, point + POINT * j + V), angle)

    cost = spread(work, 0.0)
    for k in range(len(extras.borders)):
        limit = get(work, extras.pinned + k)
        difference = mismatch(extras, work, k)
        cost = cost + where(limit == limit, 0.0, difference * difference)
    return cost


@formula
def release_pins(extras: Extras, work: Floats) -> None:
    """Let every PV border hold its voltage, whatever power that takes."""
    for k in range(len(extras.borders)):
        put(work, extras.pinned + k, np.nan)


@routine
def pin_limits(extras: Extras, work: Floats, point: int, solved: Mask, tol: float) -> Mask:
    """Hold each PV border that broke a limit at that limit, and release those that can regulate.

    Returns the lanes that changed.
    """
    changed = solved & ~solved  # no lane yet
    for k in range(len(extras.borders)):
        border = extras.borders[k]
        power = get(work, point + extras.powers + k)
        old_limit = get(work, extras.pinned + k)
        is_free = ~(old_limit == old_limit)
        breaks_limit = solved & is_free & ((power < border.low) | (power > border.high))
        limit = where(breaks_limit, where(power < border.low, border.low, border.high), old_limit)
        changed = changed | breaks_limit
        if extras.release_rounds:
            v = get(work, point + POINT * extras.spine[border.plus].node + V)
            excess = v - border.target
            is_released = solved & can_regulate(old_limit, border.low, border.high, excess, tol)
            limit = where(is_released, np.nan, limit)
            changed = changed | is_released
        put(work, extras.pinned + k, limit)
    return changed
