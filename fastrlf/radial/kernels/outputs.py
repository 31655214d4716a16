"""From a point in the work array to results in the caller's order. Failed lanes get NaN."""

import numpy as np

from fastrlf.compiled.jit import formula, kernel, routine
from fastrlf.compiled.lanes import (
    Mask,
    Real,
    get,
    larger,
    put,
    spread,
    sqrt,
    where,
)
from fastrlf.compiled.outputs import (
    no_loadings_yet,
    no_voltages_yet,
    note_loading,
    note_voltage,
    write_column,
    write_loading_extremes,
    write_voltage_extremes,
)
from fastrlf.compiled.summary import CURTAILED, LOSS, RunningExtremes
from fastrlf.compiled.transfers import gather, scatter
from fastrlf.compiled.types import WIDTH, Floats
from fastrlf.radial.kernels.blocks import angle_blocks, run_at, run_count
from fastrlf.radial.kernels.elimination import demand
from fastrlf.radial.kernels.equations import Node, angle_step, argument, far_voltage, turned
from fastrlf.radial.kernels.layout import (
    ANGLE,
    LOOP_Q,
    POINT,
    PV,
    A,
    B,
    Blocks,
    Extras,
    Flows,
    Outputs,
    Plan,
    V,
)


@formula
def _recovered(way: Node, work: Floats, point: int) -> tuple[Real, Real, Real, Real, Real]:
    """After a reduction: a, b and v that a node hangs on, and its voltage as a ratio to that."""
    a, b = get(work, point + POINT * way.node + A), get(work, point + POINT * way.node + B)
    real = way.c.real - way.d.real * a - way.d.imag * b
    imaginary = way.c.imag - way.d.imag * a + way.d.real * b
    return a, b, get(work, point + POINT * way.parent + V), real, imaginary


@formula
def _bus_voltage(plan: Plan, work: Floats, point: int, bus: int) -> Real:
    """Squared."""
    if len(plan.recovery):
        _, _, v, real, imaginary = _recovered(plan.recovery[np.uint64(bus)], work, point)
        return v * (real * real + imaginary * imaginary)
    return get(work, point + POINT * plan.node_of[np.uint64(bus)] + V)


@formula
def _series_flow(
    flows: Flows, work: Floats, point: int, j: int
) -> tuple[Real, Real, Real, Real, Real]:
    """P, Q and L of a node of the whole forest, its parent's v, and its own."""
    node = flows.nodes[np.uint64(j)]
    if len(flows.parts):
        a, b, scale, real, imaginary = _recovered(flows.recovery[np.uint64(j)], work, point)
        e, f = flows.parts[np.uint64(j)].e, flows.parts[np.uint64(j)].f
        along, across = e.real + f.real * a + f.imag * b, e.imag + f.imag * a - f.real * b
        current = scale * (along * along + across * across)
        p = scale * (real * along + imaginary * across) + node.r * current
        q = scale * (imaginary * along - real * across) + node.x * current
        v = scale * (real * real + imaginary * imaginary)
        return p, q, current, (v - far_voltage(node, 0.0, p, q, current)) * (1.0 / node.k), v
    own, v_parent = point + POINT * j, get(work, point + POINT * node.parent + V)
    a, b, w = get(work, own + A), get(work, own + B), node.k * v_parent
    return a * w, b * w, (a * a + b * b) * w, v_parent, get(work, own + V)


@routine
def write_voltages(
    plan: Plan,
    blocks: Blocks | None,
    work: Floats,
    found: tuple[int, bool],
    solved: Mask,
    out: tuple[Floats, Floats],
    row: int,
) -> None:
    """Magnitudes, and angles in degrees. `found` is a point, and whether it holds P and Q."""
    blank, (point, has_flows), (vm, va) = where(solved, 0.0, np.nan), found, out
    for j in range(plan.roots):
        put(work, point + POINT * j + A, 0.0)
        put(work, point + POINT * j + B, 0.0)
        put(work, point + POINT * j + ANGLE, plan.nodes[j].turn + blank)
    for run in range(run_count(blocks)):
        first, middle, end = run_at(plan, blocks, run)
        for j in range(first, middle):
            node, own = plan.nodes[np.uint64(j)], point + POINT * j
            w = spread(work, 1.0)
            if work.ndim == 2 and has_flows:
                w = node.k * get(work, point + POINT * node.parent + V)
            step = angle_step(node, get(work, own + A), get(work, own + B), w)
            above = get(work, point + POINT * node.parent + ANGLE)
            put(work, own + ANGLE, turned(above, node.turn, step))
        if blocks is not None:
            angle_blocks(blocks, work, point, middle, end)
    for field in range(POINT):
        put(work, point + POINT * len(plan.nodes) + field, np.nan)
    for bus in range(len(plan.node_of)):
        v = _bus_voltage(plan, work, point, bus)
        if len(plan.recovery):
            way = plan.recovery[np.uint64(bus)]
            _, _, _, real, imaginary = _recovered(way, work, point)
            above = get(work, point + POINT * way.parent + ANGLE)
            angle = turned(above, way.turn, argument(real, imaginary))
        else:
            angle = get(work, point + POINT * plan.node_of[np.uint64(bus)] + ANGLE)
        write_column(vm, row, bus, (v if work.ndim == 1 else sqrt(v)) + blank, work, plan.ring)
        write_column(va, row, bus, angle, work, plan.ring + WIDTH)
    if work.ndim == 1:  # a loop of its own is vectorised
        for bus in range(len(vm)):
            vm[bus] = sqrt(vm[bus])


@routine
def watch_voltages(
    plan: Plan,
    work: Floats,
    point: int,
    solved: Mask,
    summary: Floats,
    extremes: RunningExtremes,
    row: int,
) -> None:
    """The lowest and highest voltage of each scenario, and of each bus so far (squared)."""
    blank = where(solved, 0.0, np.nan)
    found = no_voltages_yet(blank)
    for field in range(POINT):  # the spare node, which changes no extreme
        put(work, point + POINT * len(plan.nodes) + field, np.nan)
    for bus in range(len(plan.node_of)):
        found = note_voltage(extremes, bus, _bus_voltage(plan, work, point, bus) + blank, found)
    write_voltage_extremes(summary, row, found)
    scatter(summary, row, CURTAILED, blank)


@routine
def _write_flows(
    plan: Plan, flows: Flows, work: Floats, point: int, mva: Real, out: Outputs, row: int
) -> None:
    """The power into each branch at both ends."""
    for k in range(len(flows.branches)):
        branch = flows.branches[k]
        p_from = q_from = p_to = q_to = spread(work, 0.0)
        if branch.node >= 0:
            node, re, im = flows.nodes[np.uint64(branch.node)], branch.share_re, branch.share_im
            p, q, current, v_from, v_to = _series_flow(flows, work, point, branch.node)
            p_from, q_from = re * p - im * q, re * q + im * p
            p, q = node.r * current - p, node.x * current - q
            p_to, q_to = re * p - im * q, re * q + im * p
            if branch.reversed:
                p_from, q_from, v_from, p_to, q_to, v_to = p_to, q_to, v_to, p_from, q_from, v_from
            p_from, q_from = p_from + branch.g_from * v_from, q_from - branch.b_from * v_from
            p_to, q_to = p_to + branch.g_to * v_to, q_to - branch.b_to * v_to
        write_column(out.p_from, row, k, p_from * mva, work, plan.ring)
        write_column(out.q_from, row, k, q_from * mva, work, plan.ring + WIDTH)
        write_column(out.p_to, row, k, p_to * mva, work, plan.ring + 2 * WIDTH)
        write_column(out.q_to, row, k, q_to * mva, work, plan.ring + 3 * WIDTH)


@routine
def watch_loadings(
    flows: Flows,
    work: Floats,
    point: int,
    solved: Mask,
    summary: Floats,
    extremes: RunningExtremes,
    row: int,
) -> None:
    """The highest loading of each scenario, and of each branch so far (squared)."""
    blank = where(solved, 0.0, np.nan)
    highest = no_loadings_yet(blank)
    for k in range(len(flows.rated)):
        own = flows.rated[k]
        p, q, current, v_near, v_far = _series_flow(flows, work, point, own.node)
        near = own.near_l * current + own.near_p * p + own.near_q * q + own.near_v * v_near
        far = own.far_l * current + own.far_p * p + own.far_q * q + own.far_v * v_far
        near = near * larger(own.per_power * v_near, spread(work, own.per_near))
        far = far * larger(own.per_power * v_far, spread(work, own.per_far))
        use = larger(near, far) + blank
        highest = note_loading(extremes, own.branch, use, highest)
    write_loading_extremes(summary, row, highest)


@routine
def _loss(plan: Plan, flows: Flows, work: Floats, point: int) -> Real:
    """A reduced forest loses as much as the whole one, so its own nodes will do."""
    series = shunts = spread(work, 0.0)
    for j in range(len(plan.nodes)):
        node, own = plan.nodes[j], point + POINT * j
        shunts = shunts + node.g * get(work, own + V)
        if j >= plan.roots:
            a, b = get(work, own + A), get(work, own + B)
            v = get(work, point + POINT * node.parent + V)
            series = series + (node.r * node.k) * (a * a + b * b) * v
    for drain in flows.drains:
        shunts = shunts - drain.g * _bus_voltage(plan, work, point, drain.bus)
    return series + shunts


@routine
def _write_supply(
    plan: Plan, extras: Extras | None, work: Floats, point: int, mva: Real, supply: Floats, row: int
) -> None:
    """The power of each source, and of each border."""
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


@routine
def write_powers(
    plan: Plan,
    extras: Extras | None,
    flows: Flows,
    work: Floats,
    point: int,
    solved: Mask,
    out: Outputs,
    row: int,
) -> None:
    """The supplies and the loss, and the flows if they are wanted."""
    mva = where(solved, 1.0 / plan.per_mva, np.nan)
    if out.p_from.size:
        _write_flows(plan, flows, work, point, mva, out, row)
    _write_supply(plan, extras, work, point, mva, out.supply, row)
    scatter(out.summary, row, LOSS, _loss(plan, flows, work, point) * mva)


@kernel("the paper's methods")
def voltages_of_one(plan: Plan, work: Floats, solved: bool, vm: Floats, va: Floats) -> None:
    write_voltages(plan, None, work, (0, False), solved, (vm, va), 0)


@kernel("single solves")
def flows_of_one(
    plan: Plan,
    extras: Extras | None,
    work: Floats,
    point: int,
    solved: bool,
    flows: Flows,
    out: Outputs,
) -> None:
    write_powers(plan, extras, flows, work, point, solved, out, 0)
