"""From a point in the work array to results in the caller's order.

The results go to the rows from `row` on. Lanes that are not `solved` get NaN, by way of a `blank`
that is 0 or NaN. The iteration is over, so the ring is free for `write_column` to use.
"""

from typing import NamedTuple

import numpy as np

from fastrlf.compiled.jit import formula, kernel, routine
from fastrlf.compiled.lanes import Mask, Real, get, larger, put, put_four, spread, sqrt, where
from fastrlf.compiled.outputs import (
    no_loadings_yet,
    no_voltages_yet,
    note_loading,
    note_voltage,
    write_column,
    write_loading_extremes,
    write_voltage_extremes,
)
from fastrlf.compiled.pairs import get_pair, put_pair
from fastrlf.compiled.summary import CURTAILED, LOSS, RunningExtremes
from fastrlf.compiled.transfers import gather, scatter
from fastrlf.compiled.types import WIDTH, Floats
from fastrlf.radial.kernels.blocks import angle_blocks, run_at, run_count
from fastrlf.radial.kernels.elimination import demand
from fastrlf.radial.kernels.equations import angle_step, argument, far_voltage, turned
from fastrlf.radial.kernels.layout import (
    ANGLE,
    POINT,
    A,
    Blocks,
    BorderKind,
    Extras,
    Flows,
    Outputs,
    Plan,
    V,
)
from fastrlf.radial.kernels.slots import Record, node_at, parent_v


class _SeriesFlow(NamedTuple):
    """The state of one branch of the whole forest."""

    p: Real
    q: Real
    current: Real  # L
    v_near: Real  # the parent's
    v_far: Real


@formula
def _recovered_ratio(way: Record, work: Floats, point: int) -> tuple[Real, Real]:
    """The parts of c - d (a - jb) for a RECOVERY record: a voltage over that of `way.parent`."""
    a, b = get_pair(work, point + POINT * way.node + A)
    real = way.c.real - way.d.real * a - way.d.imag * b
    imaginary = way.c.imag - way.d.imag * a + way.d.real * b
    return real, imaginary


@formula
def _bus_v(plan: Plan, work: Floats, point: int, bus: int) -> Real:
    """The squared voltage of a bus."""
    if len(plan.recovery):
        way = plan.recovery[np.uint64(bus)]
        real, imaginary = _recovered_ratio(way, work, point)
        return parent_v(work, point, way) * (real * real + imaginary * imaginary)
    return get(work, point + POINT * plan.node_of[np.uint64(bus)] + V)


@formula
def _bus_angle(plan: Plan, work: Floats, point: int, bus: int) -> Real:
    """The angle of a bus in degrees, once the nodes have theirs."""
    if len(plan.recovery):
        way = plan.recovery[np.uint64(bus)]
        real, imaginary = _recovered_ratio(way, work, point)
        parent_angle = get(work, point + POINT * way.parent + ANGLE)
        return turned(parent_angle, way.turn, argument(real, imaginary))
    return get(work, point + POINT * plan.node_of[np.uint64(bus)] + ANGLE)


@formula
def _recovered_flow(flows: Flows, work: Floats, point: int, j: int) -> _SeriesFlow:
    """Branch j of the whole forest, from the point of a reduced one."""
    node = flows.nodes[np.uint64(j)]
    way = flows.recovery[np.uint64(j)]
    part = flows.parts[np.uint64(j)]
    # The node's voltage u and its series current i, both over the voltage of `way.parent`.
    a, b = get_pair(work, point + POINT * way.node + A)
    u_real, u_imaginary = _recovered_ratio(way, work, point)
    i_real = part.e.real + part.f.real * a + part.f.imag * b
    i_imaginary = part.e.imag + part.f.imag * a - part.f.real * b

    scale = parent_v(work, point, way)
    current = scale * (i_real * i_real + i_imaginary * i_imaginary)
    p = scale * (u_real * i_real + u_imaginary * i_imaginary) + node.r * current
    q = scale * (u_imaginary * i_real - u_real * i_imaginary) + node.x * current
    v_far = scale * (u_real * u_real + u_imaginary * u_imaginary)
    v_near = (v_far - far_voltage(node, 0.0, p, q, current)) * (1.0 / node.k)
    return _SeriesFlow(p, q, current, v_near, v_far)


@formula
def _series_flow(flows: Flows, work: Floats, point: int, j: int) -> _SeriesFlow:
    if len(flows.parts):
        return _recovered_flow(flows, work, point, j)
    node = flows.nodes[np.uint64(j)]
    a, b = get_pair(work, point + POINT * j + A)
    v_near = parent_v(work, point, node)
    v_far = get(work, point + POINT * j + V)
    w = node.k * v_near
    return _SeriesFlow(a * w, b * w, (a * a + b * b) * w, v_near, v_far)


@formula
def _blank_spare_node(plan: Plan, work: Floats, point: int) -> None:
    """Buses without supply read their values here. NaN also changes no extreme."""
    put_four(work, point + POINT * len(plan.nodes), (np.nan, np.nan, np.nan, np.nan))


@formula
def _find_angles(plan: Plan, blocks: Blocks | None, work: Floats, point: int, blank: Real) -> None:
    """From the sources down, put each node's angle in degrees into the point."""
    for root in range(plan.roots):
        put_pair(work, point + POINT * root + A, 0.0, 0.0)  # a recovery may read them
        put(work, point + POINT * root + ANGLE, plan.nodes[root].turn + blank)
    for run in range(run_count(blocks)):
        (first, end), in_blocks = run_at(plan, blocks, run)
        for j in range(first, end):
            node = node_at(plan, j)
            a, b = get_pair(work, point + POINT * j + A)
            step = angle_step(node, a, b, 1.0)
            parent_angle = get(work, point + POINT * node.parent + ANGLE)
            put(work, point + POINT * j + ANGLE, turned(parent_angle, node.turn, step))
        if blocks is not None:
            angle_blocks(blocks, work, point, in_blocks)


@routine
def write_voltages(
    plan: Plan,
    blocks: Blocks | None,
    work: Floats,
    point: int,
    solved: Mask,
    vm: Floats,
    va: Floats,
    row: int,
) -> None:
    """Write each bus's magnitude, and its angle in degrees."""
    blank = where(solved, 0.0, np.nan)
    _find_angles(plan, blocks, work, point, blank)
    _blank_spare_node(plan, work, point)
    # One case takes its square roots in a loop of their own, which the compiler vectorises.
    for bus in range(len(plan.node_of)):
        v = _bus_v(plan, work, point, bus)
        angle = _bus_angle(plan, work, point, bus)
        write_column(vm, row, bus, (v if work.ndim == 1 else sqrt(v)) + blank, work, plan.ring)
        write_column(va, row, bus, angle, work, plan.ring + WIDTH)
    if work.ndim == 1:
        for bus in range(len(vm)):
            vm[bus] = sqrt(vm[bus])


@routine
def summarize_voltages(
    plan: Plan,
    work: Floats,
    point: int,
    solved: Mask,
    summary: Floats,
    extremes: RunningExtremes,
    row: int,
) -> None:
    """Write each scenario's extreme voltages, and update those of each bus."""
    blank = where(solved, 0.0, np.nan)
    _blank_spare_node(plan, work, point)
    so_far = no_voltages_yet(blank)
    for bus in range(len(plan.node_of)):
        so_far = note_voltage(extremes, bus, _bus_v(plan, work, point, bus) + blank, so_far)
    write_voltage_extremes(summary, row, so_far)
    scatter(summary, row, CURTAILED, blank)  # this solver has no controls that could curtail


@routine
def summarize_loadings(
    flows: Flows,
    work: Floats,
    point: int,
    solved: Mask,
    summary: Floats,
    extremes: RunningExtremes,
    row: int,
) -> None:
    """Write each scenario's highest loading, and update that of each branch."""
    blank = where(solved, 0.0, np.nan)
    so_far = no_loadings_yet(blank)
    for k in range(len(flows.rated)):
        rated = flows.rated[k]
        p, q, current, v_near, v_far = _series_flow(flows, work, point, rated.node)
        near = rated.near_l * current + rated.near_p * p + rated.near_q * q + rated.near_v * v_near
        far = rated.far_l * current + rated.far_p * p + rated.far_q * q + rated.far_v * v_far
        # Those are squared currents. Times v they are squared powers. The tighter rating counts.
        near_use = near * larger(rated.per_power * v_near, spread(work, rated.per_near))
        far_use = far * larger(rated.per_power * v_far, spread(work, rated.per_far))
        so_far = note_loading(extremes, rated.branch, larger(near_use, far_use) + blank, so_far)
    write_loading_extremes(summary, row, so_far)


@formula
def _share_of(branch: Record, p: Real, q: Real) -> tuple[Real, Real]:
    """The part of a node's series flow that one of its parallel branches carries."""
    return branch.share_re * p - branch.share_im * q, branch.share_re * q + branch.share_im * p


@formula
def _end_powers(
    flows: Flows, work: Floats, point: int, branch: Record
) -> tuple[Real, Real, Real, Real]:
    """The P and Q into one of the caller's branches at its from end, and at its to end."""
    node = flows.nodes[np.uint64(branch.node)]
    p, q, current, v_near, v_far = _series_flow(flows, work, point, branch.node)
    p_near, q_near = _share_of(branch, p, q)
    p_far, q_far = _share_of(branch, node.r * current - p, node.x * current - q)
    near, far = (p_near, q_near, v_near), (p_far, q_far, v_far)
    p_from, q_from, v_from = far if branch.reversed else near
    p_to, q_to, v_to = near if branch.reversed else far
    return (
        p_from + branch.g_from * v_from,
        q_from - branch.b_from * v_from,
        p_to + branch.g_to * v_to,
        q_to - branch.b_to * v_to,
    )


@routine
def _write_flows(
    plan: Plan, flows: Flows, work: Floats, point: int, mva: Real, out: Outputs, row: int
) -> None:
    for k in range(len(flows.branches)):
        branch = flows.branches[k]
        p_from = q_from = p_to = q_to = spread(work, 0.0)
        if branch.node >= 0:
            p_from, q_from, p_to, q_to = _end_powers(flows, work, point, branch)
        write_column(out.p_from, row, k, p_from * mva, work, plan.ring)
        write_column(out.q_from, row, k, q_from * mva, work, plan.ring + WIDTH)
        write_column(out.p_to, row, k, p_to * mva, work, plan.ring + 2 * WIDTH)
        write_column(out.q_to, row, k, q_to * mva, work, plan.ring + 3 * WIDTH)


@routine
def _loss(plan: Plan, flows: Flows, work: Floats, point: int) -> Real:
    """The active loss of all branches. A reduced forest loses as much as the whole one."""
    in_series = in_shunts = spread(work, 0.0)
    for j in range(len(plan.nodes)):
        node = node_at(plan, j)
        in_shunts = in_shunts + node.g * get(work, point + POINT * j + V)
        if j >= plan.roots:
            a, b = get_pair(work, point + POINT * j + A)
            v_parent = parent_v(work, point, node)
            in_series = in_series + (node.r * node.k) * (a * a + b * b) * v_parent
    for shunt in flows.bus_shunts:
        in_shunts = in_shunts - shunt.g * _bus_v(plan, work, point, shunt.bus)
    return in_series + in_shunts


@formula
def _add_to_column(table: Floats, row: int, column: int, value: Real) -> None:
    scatter(table, row, column, gather(table, row, column) + value)


@routine
def _write_supply(
    plan: Plan, extras: Extras | None, work: Floats, point: int, mva: Real, supply: Floats, row: int
) -> None:
    """A source supplies the demand at its bus and its children, less what loops bring back."""
    for root in range(plan.roots):
        p0, q0, p1, q1 = demand(plan, extras, work, point, root)
        v = get(work, point + POINT * root + V)
        scatter(supply, row, 2 * root, (p0 + p1 * v) * mva)
        scatter(supply, row, 2 * root + 1, (q0 + q1 * v) * mva)
    for j in range(plan.roots, len(plan.nodes)):
        node = node_at(plan, j)
        if node.parent >= plan.roots:
            break  # breadth first: the sources have no further children
        a, b = get_pair(work, point + POINT * j + A)
        w = node.k * parent_v(work, point, node)
        _add_to_column(supply, row, 2 * node.parent, a * w * mva)
        _add_to_column(supply, row, 2 * node.parent + 1, b * w * mva)
    if extras is not None:
        for k in range(len(extras.borders)):
            border = extras.borders[k]
            power = get(work, point + extras.powers + k) * mva
            scatter(supply, row, 2 * plan.roots + k, power)
            if border.kind != BorderKind.PV and border.minus < plan.roots:
                column = 2 * border.minus + (border.kind == BorderKind.LOOP_Q)
                _add_to_column(supply, row, column, -power)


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
    """Write the supplies and the loss, and the flows if they are wanted, in MW and Mvar."""
    mva = where(solved, 1.0 / plan.per_mva, np.nan)
    if out.p_from.size:
        _write_flows(plan, flows, work, point, mva, out, row)
    _write_supply(plan, extras, work, point, mva, out.supply, row)
    scatter(out.summary, row, LOSS, _loss(plan, flows, work, point) * mva)


@kernel("the paper's methods")
def voltages_of_one(plan: Plan, work: Floats, solved: bool, vm: Floats, va: Floats) -> None:
    """`write_voltages` for the first point of a single case."""
    write_voltages(plan, None, work, 0, solved, vm, va, 0)


@kernel("single solves")
def powers_of_one(
    plan: Plan,
    extras: Extras | None,
    work: Floats,
    point: int,
    solved: bool,
    flows: Flows,
    out: Outputs,
) -> None:
    """`write_powers` for a single case."""
    write_powers(plan, extras, flows, work, point, solved, out, 0)
