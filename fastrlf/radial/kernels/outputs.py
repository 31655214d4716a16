"""From a point in the work array to results in the caller's order. Failed lanes get NaN."""

import numpy as np

from fastrlf.compiled.jit import formula, kernel, routine
from fastrlf.compiled.lanes import (
    Mask,
    Real,
    any_lane,
    gather,
    get,
    larger,
    magnitude,
    put,
    scatter,
    spread,
    sqrt,
    where,
)
from fastrlf.compiled.outputs import no_extremes, note_voltage, write_column, write_extremes
from fastrlf.compiled.types import WIDTH, Array, Floats
from fastrlf.compiled.watch import LOADING, LOSS, Watch
from fastrlf.radial.kernels.elimination import demand
from fastrlf.radial.kernels.equations import angle_step, argument, cone
from fastrlf.radial.kernels.layout import (
    LOOP_Q,
    POINT,
    PV,
    A,
    B,
    Batch,
    Extras,
    Outputs,
    Plan,
    V,
)

ANGLE = 3  # the gap is spent once the iteration ends, so its slot takes the angle


@formula
def _turned(angle: Real, turn: float, radians: Real) -> Real:
    """The sum, in degrees between -180 and 180."""
    angle = angle + (turn + radians * (180 / np.pi))
    beyond = magnitude(angle) > 180.0
    if any_lane(beyond):
        angle = where(beyond, angle - where(angle > 0.0, 360.0, -360.0), angle)
    return angle


@routine
def write_voltages(
    plan: Plan, work: Floats, point: int, solved: Mask, vm: Floats, va: Floats, row: int
) -> None:
    """Magnitudes, and angles in degrees."""
    blank = where(solved, 0.0, np.nan)
    for j in range(plan.roots):
        put(work, point + POINT * j + A, 0.0)
        put(work, point + POINT * j + B, 0.0)
        put(work, point + POINT * j + ANGLE, plan.nodes[j].turn + blank)
    for j in range(plan.roots, len(plan.nodes)):
        node, own = plan.nodes[np.uint64(j)], point + POINT * j
        step = angle_step(node, get(work, own + A), get(work, own + B))
        above = get(work, point + POINT * node.parent + ANGLE)
        put(work, own + ANGLE, _turned(above, node.turn, step))
    for field in range(POINT):
        put(work, point + POINT * len(plan.nodes) + field, np.nan)
    for bus in range(len(plan.node_of)):
        if len(plan.recovery):
            way = plan.recovery[bus]
            own, above = point + POINT * way.node, point + POINT * way.parent
            a, b = get(work, own + A), get(work, own + B)
            real = way.c.real - way.d.real * a - way.d.imag * b
            imaginary = way.c.imag - way.d.imag * a + way.d.real * b
            v = get(work, above + V) * (real * real + imaginary * imaginary)
            angle = _turned(get(work, above + ANGLE), way.turn, argument(real, imaginary))
        else:
            own = point + POINT * plan.node_of[bus]
            v, angle = get(work, own + V), get(work, own + ANGLE)
        write_column(vm, row, bus, sqrt(v) + blank, work, plan.ring)
        write_column(va, row, bus, angle, work, plan.ring + WIDTH)


@routine
def watch_voltages(
    plan: Plan, work: Floats, point: int, solved: Mask, summary: Floats, watch: Watch, row: int
) -> None:
    """The lowest and highest voltage of each scenario, and of each bus so far (squared)."""
    blank = where(solved, 0.0, np.nan)
    found = no_extremes(blank)
    for bus in range(len(plan.node_of)):
        if plan.node_of[bus] < len(plan.nodes):
            v = get(work, point + POINT * plan.node_of[bus] + V) + blank
            found = note_voltage(watch, bus, v, found)
    write_extremes(summary, row, found)


@formula
def squared_loading(
    p: Real, q: Real, v: Real, per_power: Real, per_current: Real
) -> tuple[Real, Real]:
    """The squared use of the power rating and of the current rating at one end of a branch."""
    return (p * p + q * q) * per_power, cone(p, q, v) * per_current


@routine
def write_flows(
    plan: Plan,
    branches: Array,
    work: Floats,
    point: int,
    solved: Mask,
    out: Outputs,
    loadings: Floats,
    row: int,
) -> None:
    """The power into each branch at both ends, the total loss and the highest loading."""
    mva = where(solved, 1.0 / plan.per_mva, np.nan)
    zero = loss = loading = spread(work, 0.0)
    for k in range(len(branches)):
        branch = branches[k]
        p_from = q_from = p_to = q_to = zero
        if branch.node >= 0:
            node, own = plan.nodes[branch.node], point + POINT * branch.node
            v_from, v_to = get(work, point + POINT * node.parent + V), get(work, own + V)
            w = node.k * v_from
            p, q = get(work, own + A) * w, get(work, own + B) * w
            current = cone(p, q, w)
            re, im = branch.share_re, branch.share_im
            p_from, q_from = re * p - im * q, re * q + im * p
            p, q = node.r * current - p, node.x * current - q
            p_to, q_to = re * p - im * q, re * q + im * p
            if branch.reversed:
                p_from, q_from, v_from, p_to, q_to, v_to = p_to, q_to, v_to, p_from, q_from, v_from
            p_from, q_from = p_from + branch.g_from * v_from, q_from - branch.b_from * v_from
            p_to, q_to = p_to + branch.g_to * v_to, q_to - branch.b_to * v_to
            loss = loss + (p_from + p_to)
            if branch.per_power + branch.per_current_from + branch.per_current_to > 0.0:
                first = squared_loading(
                    p_from, q_from, v_from, branch.per_power, branch.per_current_from
                )
                second = squared_loading(p_to, q_to, v_to, branch.per_power, branch.per_current_to)
                use = larger(larger(first[0], first[1]), larger(second[0], second[1]))
                loading = larger(use, loading)
                if loadings.size:
                    put(loadings, k, larger(where(solved, use, np.nan), get(loadings, k)))
        if out.p_from.size:
            scatter(out.p_from, row, k, p_from * mva)
            scatter(out.q_from, row, k, q_from * mva)
            scatter(out.p_to, row, k, p_to * mva)
            scatter(out.q_to, row, k, q_to * mva)
    if out.summary.size:
        scatter(out.summary, row, LOSS, loss * mva)
        scatter(out.summary, row, LOADING, where(solved, 100.0 * sqrt(loading), np.nan))


@routine
def write_supply(
    plan: Plan,
    extras: Extras | None,
    work: Floats,
    point: int,
    solved: Mask,
    supply: Floats,
    row: int,
) -> None:
    """The power of each source, and of each border."""
    mva = where(solved, 1.0 / plan.per_mva, np.nan)
    for root in range(plan.roots):
        p0, q0, p1, q1 = demand(plan, extras, work, point, root)
        v = get(work, point + POINT * root + V)
        scatter(supply, row, 2 * root, (p0 + p1 * v) * mva)
        scatter(supply, row, 2 * root + 1, (q0 + q1 * v) * mva)
    for j in range(plan.roots, len(plan.nodes)):
        node = plan.nodes[j]
        if node.parent >= plan.roots:
            break  # breadth first: the sources have no further children
        w = node.k * get(work, point + POINT * node.parent + V)
        for part in range(2):
            column, power = 2 * node.parent + part, get(work, point + POINT * j + A + part) * w
            scatter(supply, row, column, gather(supply, row, column) + power * mva)
    if extras is not None:
        for k in range(len(extras.borders)):
            border, power = extras.borders[k], get(work, point + extras.powers + k) * mva
            scatter(supply, row, 2 * plan.roots + k, power)
            if border.kind != PV and border.minus < plan.roots:
                column = 2 * border.minus + (border.kind == LOOP_Q)
                scatter(supply, row, column, gather(supply, row, column) - power)


@kernel("the paper's methods")
def voltages_of_one(plan: Plan, work: Floats, solved: bool, vm: Floats, va: Floats) -> None:
    write_voltages(plan, work, 0, solved, vm, va, 0)


@kernel("single solves")
def flows_of_one(
    plan: Plan,
    extras: Extras | None,
    work: Floats,
    point: int,
    solved: bool,
    batch: Batch,
    out: Outputs,
) -> None:
    write_flows(plan, batch.branches, work, point, solved, out, batch.watch.loadings, 0)
    write_supply(plan, extras, work, point, solved, out.supply, 0)
