"""Solve scenarios, and write their results in the caller's order.

`blank` is 0 in the lanes that converged and NaN in the others. Adding it to each result gives
failed scenarios NaN.
"""

import numpy as np

from fastrlf.compiled.jit import formula, kernel, routine
from fastrlf.compiled.lanes import Real, get_wide, larger, put, put_wide, spread, sqrt, where
from fastrlf.compiled.outputs import (
    degrees_of,
    no_loadings_yet,
    no_voltages_yet,
    note_loading,
    note_voltage,
    write_column,
    write_loading_extremes,
    write_voltage_extremes,
)
from fastrlf.compiled.pairs import add_pair, get_pair, put_pair
from fastrlf.compiled.summary import CURTAILED, LOSS, RunningExtremes
from fastrlf.compiled.transfers import gather, scatter
from fastrlf.compiled.types import CONVERGED, WIDTH, Floats, Stopping
from fastrlf.nodal.kernels.frozen_steps import (
    admittance,
    iterate,
    less_later_voltages,
    read_scenario,
)
from fastrlf.nodal.kernels.inverter_curves import follow_curves
from fastrlf.nodal.kernels.layout import (
    SOLVE,
    TOPIC,
    WRITE,
    Grid,
    NodeKind,
    Outputs,
    Record,
    Scenario,
    View,
)
from fastrlf.nodal.kernels.phasors import (
    Pair,
    current_of,
    less_product,
    power_of,
    voltage,
    voltage_between,
)


@routine
def _write_voltages(
    grid: Grid, view: View, work: Floats, blank: Real, out: Outputs, row: int
) -> None:
    """A single case first stores its phasors, and then converts WIDTH nodes at a time.

    Its arrays are padded for that.
    """
    for k in range(len(view.nodes)):
        node = view.nodes[k]
        re, im = voltage(work, node.place)
        re = re + (blank + np.nan if node.kind == NodeKind.DEAD else blank)
        if work.ndim == 2:
            vm = sqrt(re * re + im * im)
            va = degrees_of(re, im) + 0.0 * vm
            write_column(out.vm, row, k, vm, work, grid.slots.stage)
            write_column(out.va, row, k, va, work, grid.slots.stage + WIDTH)
        else:
            scatter(out.vm, row, k, re)
            scatter(out.va, row, k, im)
    if work.ndim == 1:
        for k in range(0, len(view.nodes), WIDTH):
            wide_re = get_wide(out.vm, k)
            wide_im = get_wide(out.va, k)
            wide_vm = sqrt(wide_re * wide_re + wide_im * wide_im)
            put_wide(out.vm, k, wide_vm)
            put_wide(out.va, k, degrees_of(wide_re, wide_im) + 0.0 * wide_vm)


@routine
def _write_voltage_summary(
    view: View, work: Floats, blank: Real, extremes: RunningExtremes, summary: Floats, row: int
) -> None:
    """The lowest and highest voltage are those of phases to earth. Limits apply to the pairs."""
    so_far = no_voltages_yet(blank)
    for k in range(len(view.nodes)):
        if view.nodes[k].kind == NodeKind.PHASE:
            re, im = voltage(work, view.nodes[k].place)
            so_far = note_voltage(extremes, k, re * re + im * im + blank, so_far)
    lowest, highest, _, _ = so_far
    for k in range(len(extremes.pairs)):
        nodes = extremes.pairs[k]
        first = view.nodes[np.uint64(nodes.first)].place
        if nodes.second < 0:
            re, im = voltage(work, first)
        else:
            re, im = voltage_between(work, first, view.nodes[np.uint64(nodes.second)].place)
        v = (re * re + im * im) * nodes.per_nominal_squared + blank
        so_far = note_voltage(extremes, len(view.nodes) + k, v, so_far)
    _, _, under, over = so_far
    write_voltage_extremes(summary, row, (lowest, highest, under, over))


@formula
def _current_into(view: View, work: Floats, branch: Record, k: int) -> Pair:
    """The current into a branch through its conductor k."""
    re = im = spread(work, 0.0)
    for j in range(branch.size):
        place = view.wiring.conductors[np.uint64(branch.first + j)].place
        y = view.wiring.actual[np.uint64(branch.entry + branch.size * k + j)]
        re, im = less_product(re, im, y, voltage(work, place))
    return -re, -im


@routine
def _write_branches(
    grid: Grid,
    view: View,
    work: Floats,
    blank: Real,
    out: Outputs,
    extremes: RunningExtremes,
    row: int,
) -> None:
    """Flows, currents, loadings and losses. Also sums the currents at the sources' buses."""
    earth = len(grid.factors.inverse)
    zero = loss = spread(work, 0.0)
    loadings = no_loadings_yet(blank)
    for b in range(view.sources):
        branch = view.wiring.branches[b]
        is_shown = b < view.branches
        p_from = q_from = p_to = q_to = use = zero
        for k in range(branch.size):
            conductor = view.wiring.conductors[np.uint64(branch.first + k)]
            if conductor.place == earth and not out.p.size:
                continue
            re, im = _current_into(view, work, branch, k)
            if conductor.place >= view.near_sources:
                add_pair(work, grid.slots.currents + 2 * conductor.place, re, im)
            p, q = power_of(voltage(work, conductor.place), (re, im))
            squared = re * re + im * im
            use = larger(squared * conductor.per_current, use)
            use = larger((p * p + q * q) * conductor.per_power, use)
            if branch.lossy:
                loss = loss + p
            if conductor.terminal == 0:
                p_from = p_from + p
                q_from = q_from + q
            elif conductor.terminal == 1:
                p_to = p_to + p
                q_to = q_to + q
            if out.p.size and is_shown:
                scatter(out.p, row, branch.first + k, p + blank)
                scatter(out.q, row, branch.first + k, q + blank)
                scatter(out.i, row, branch.first + k, sqrt(squared) * conductor.ka + blank)
                scatter(out.angle, row, branch.first + k, degrees_of(re, im) + blank)
        if is_shown and extremes.loadings.size:
            loadings = note_loading(extremes, b, use + blank, loadings)
        if is_shown and out.p_from.size:
            scatter(out.p_from, row, b, p_from + blank)
            scatter(out.q_from, row, b, q_from + blank)
            scatter(out.p_to, row, b, p_to + blank)
            scatter(out.q_to, row, b, q_to + blank)
    scatter(out.summary, row, LOSS, loss + blank)
    write_loading_extremes(out.summary, row, loadings)


@routine
def _write_units(grid: Grid, view: View, work: Floats, blank: Real, out: Outputs, row: int) -> None:
    """The power of each load and generator. Also sums their currents at the sources' buses."""
    scatter(out.summary, row, CURTAILED, follow_curves(grid, work) + blank)
    earth = len(grid.factors.inverse)
    for k in range(len(grid.demand.units)):
        unit = grid.demand.units[k]
        p = q = blank
        for j in range(unit.first, unit.first + unit.legs):
            leg = grid.demand.legs[j]
            at_source = view.near_sources <= leg.a < earth or view.near_sources <= leg.b < earth
            if out.unit_p.size or at_source:
                across = voltage_between(work, leg.a, leg.b)
                squared = across[0] * across[0] + across[1] * across[1]
                g, b = admittance(grid, work, leg, squared)
                p = p + g * squared
                q = q + b * squared
                re, im = current_of(g, b, across)
                add_pair(work, grid.slots.currents + 2 * leg.a, re, im)
                add_pair(work, grid.slots.currents + 2 * leg.b, -re, -im)
        if out.unit_p.size:
            scatter(out.unit_p, row, k, p * unit.sign + 0.0)  # adding 0 turns -0 into 0
            scatter(out.unit_q, row, k, q * unit.sign + 0.0)


@routine
def _write_supply(
    grid: Grid, view: View, work: Floats, blank: Real, out: Outputs, row: int
) -> None:
    """The power of each source.

    A stiff source's own current is lost in rounding, so the sum of its node's other currents
    stands in. Only where sources share a node must each one's come from its impedance.
    """
    for column in range(out.supply.shape[-1]):
        scatter(out.supply, row, column, blank)
    for k in range(len(grid.demand.feeds)):
        feed = grid.demand.feeds[k]
        re, im = get_pair(work, grid.slots.currents + 2 * feed.place)
        if not feed.alone:
            branch = view.wiring.branches[view.sources + feed.source]
            driven = get_pair(work, grid.slots.feeds + 2 * k)
            taken = _current_into(view, work, branch, feed.conductor - branch.first)
            re = driven[0] - taken[0]
            im = driven[1] - taken[1]
        for part, power in enumerate(power_of(voltage(work, feed.place), (re, im))):
            column = 2 * feed.source + part
            scatter(out.supply, row, column, gather(out.supply, row, column) + power)


@routine
def _write(
    grid: Grid, view: View, work: Floats, out: Outputs, extremes: RunningExtremes, row: int
) -> None:
    blank = where(gather(out.outcome, row, 0) == CONVERGED, 0.0, np.nan)
    zero = spread(work, 0.0)
    for j in range(grid.factors.kept - 1, -1, -1):  # the unloaded nodes, which no step visits
        re, im = less_later_voltages(grid.factors, work, j, zero, zero)
        put_pair(work, 2 * j, re, im)
    if out.vm.size:
        _write_voltages(grid, view, work, blank, out, row)
    if extremes.limits.size:
        _write_voltage_summary(view, work, blank, extremes, out.summary, row)
    if out.supply.size:
        _write_branches(grid, view, work, blank, out, extremes, row)
        _write_units(grid, view, work, blank, out, row)
        _write_supply(grid, view, work, blank, out, row)
        for slot in range(grid.slots.currents + 2 * grid.factors.kept, grid.slots.powers):
            put(work, slot, 0.0)  # a step expects the currents to be clear


@kernel(TOPIC)
def run_rows(
    grid: Grid,
    view: View,
    work: Floats,
    inputs: tuple[Scenario, Floats],
    results: tuple[Outputs, RunningExtremes],
    stopping: Stopping,
    task: int,
) -> None:
    """SOLVE the scenarios from the start that comes with them, WRITE their results, or both.

    To do only one of the two, they must fit into the lanes at once. In between, the caller may
    change the work array and the outcomes.
    """
    scenario, start = inputs
    out, extremes = results
    for row in range(0, len(out.outcome) if work.ndim == 2 else 1, WIDTH):
        if task & SOLVE:
            valid = read_scenario(grid, work, scenario, row, start)
            status, iterations = iterate(grid, work, valid, stopping)
            scatter(out.outcome, row, 0, status)
            scatter(out.outcome, row, 1, iterations)
        if task & WRITE:
            _write(grid, view, work, out, extremes, row)
