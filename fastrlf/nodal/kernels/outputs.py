"""Solve scenarios and write their results in the caller's order. Failed lanes get NaN."""

import numpy as np

from fastrlf.compiled.jit import formula, kernel, routine
from fastrlf.compiled.lanes import Real, get, get_wide, larger, put, put_wide, spread, sqrt, where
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
from fastrlf.compiled.summary import CURTAILED, LOSS, RunningExtremes
from fastrlf.compiled.transfers import gather, scatter
from fastrlf.compiled.types import CONVERGED, WIDTH, Floats, Stopping
from fastrlf.nodal.kernels.frozen import (
    across,
    add_pair,
    admittance,
    follow_curves,
    from_later,
    iterate,
    less_product,
    pair,
    put_pair,
    read_scenario,
)
from fastrlf.nodal.kernels.laws import Record
from fastrlf.nodal.kernels.layout import DEAD, PHASE, SOLVE, WRITE, Grid, Outputs, Scenario, View


@routine
def _write_voltages(
    grid: Grid, view: View, work: Floats, blank: Real, out: Outputs, row: int
) -> None:
    """A single case's arrays are padded, so that it can take WIDTH nodes at a time."""
    for k in range(len(view.nodes)):
        node = view.nodes[k]
        re, im = pair(work, 2 * node.place)
        re = re + (blank + np.nan if node.kind == DEAD else blank)
        if work.ndim == 2:
            vm = sqrt(re * re + im * im)
            write_column(out.vm, row, k, vm, work, grid.slots.stage)
            angle = degrees_of(re, im) + 0.0 * vm
            write_column(out.va, row, k, angle, work, grid.slots.stage + WIDTH)
        else:
            scatter(out.vm, row, k, re)
            scatter(out.va, row, k, im)
    if work.ndim == 1:
        for k in range(0, len(view.nodes), WIDTH):
            x, y = get_wide(out.vm, k), get_wide(out.va, k)
            size = sqrt(x * x + y * y)
            put_wide(out.vm, k, size)
            put_wide(out.va, k, degrees_of(x, y) + 0.0 * size)


@formula
def _current(view: View, work: Floats, branch: Record, k: int) -> tuple[Real, Real]:
    """Into a branch through its conductor k."""
    re = im = spread(work, 0.0)
    for j in range(branch.size):
        place = view.wiring.conductors[np.uint64(branch.first + j)].place
        y = view.wiring.actual[np.uint64(branch.entry + branch.size * k + j)]
        re, im = less_product(re, im, y, pair(work, 2 * place))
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
    """Also sums the currents that leave the nodes at the sources' buses."""
    zero = loss = spread(work, 0.0)
    loadings = no_loadings_yet(blank)
    earth = len(grid.factors.inverse)
    for b in range(view.sources):
        branch = view.wiring.branches[b]
        p_from = q_from = p_to = q_to = use = zero
        for k in range(branch.size):
            conductor = view.wiring.conductors[np.uint64(branch.first + k)]
            if conductor.place == earth and not out.p.size:
                continue
            re, im = _current(view, work, branch, k)
            v_re, v_im = pair(work, 2 * conductor.place)
            if conductor.place >= view.near_sources:
                add_pair(work, grid.slots.currents + 2 * conductor.place, re, im)
            p, q, squared = v_re * re + v_im * im, v_im * re - v_re * im, re * re + im * im
            use = larger(squared * conductor.per_current, use)
            use = larger((p * p + q * q) * conductor.per_power, use)
            if branch.lossy:
                loss = loss + p
            if conductor.terminal == 0:
                p_from, q_from = p_from + p, q_from + q
            elif conductor.terminal == 1:
                p_to, q_to = p_to + p, q_to + q
            if out.p.size and b < view.branches:
                scatter(out.p, row, branch.first + k, p + blank)
                scatter(out.q, row, branch.first + k, q + blank)
                scatter(out.i, row, branch.first + k, sqrt(squared) * conductor.ka + blank)
                scatter(out.angle, row, branch.first + k, degrees_of(re, im) + blank)
        if b < view.branches:
            if extremes.loadings.size:
                loadings = note_loading(extremes, b, use + blank, loadings)
            if out.p_from.size:
                scatter(out.p_from, row, b, p_from + blank)
                scatter(out.q_from, row, b, q_from + blank)
                scatter(out.p_to, row, b, p_to + blank)
                scatter(out.q_to, row, b, q_to + blank)
    scatter(out.summary, row, LOSS, loss + blank)
    write_loading_extremes(out.summary, row, loadings)


@routine
def _write_units(grid: Grid, view: View, work: Floats, blank: Real, out: Outputs, row: int) -> None:
    scatter(out.summary, row, CURTAILED, follow_curves(grid, work) + blank)
    earth = len(grid.factors.inverse)
    for k in range(len(grid.demand.units)):
        unit, p, q = grid.demand.units[k], blank, blank
        for j in range(unit.first, unit.first + unit.legs):
            leg = grid.demand.legs[j]
            at_source = view.near_sources <= leg.a < earth or view.near_sources <= leg.b < earth
            if out.unit_p.size or at_source:
                re, im = across(work, leg)
                squared = re * re + im * im
                g, b = admittance(grid, work, leg, squared)
                p, q, re, im = p + g * squared, q + b * squared, g * re + b * im, g * im - b * re
                add_pair(work, grid.slots.currents + 2 * leg.a, re, im)
                add_pair(work, grid.slots.currents + 2 * leg.b, -re, -im)
        if out.unit_p.size:
            scatter(out.unit_p, row, k, p * unit.sign + 0.0)
            scatter(out.unit_q, row, k, q * unit.sign + 0.0)


@routine
def _write_supply(
    grid: Grid, view: View, work: Floats, blank: Real, out: Outputs, row: int
) -> None:
    """A stiff source's current is lost in rounding, so it comes from its node's other currents."""
    for column in range(out.supply.shape[-1]):
        scatter(out.supply, row, column, blank)
    for k in range(len(grid.demand.feeds)):
        feed = grid.demand.feeds[k]
        re, im = pair(work, grid.slots.currents + 2 * feed.place)
        v_re, v_im = pair(work, 2 * feed.place)
        if not feed.alone:
            branch = view.wiring.branches[view.sources + feed.source]
            re, im = _current(view, work, branch, feed.conductor - branch.first)
            re = get(work, grid.slots.feeds + 2 * k) - re
            im = get(work, grid.slots.feeds + 2 * k + 1) - im
        for part, power in enumerate((v_re * re + v_im * im, v_im * re - v_re * im)):
            column = 2 * feed.source + part
            scatter(out.supply, row, column, gather(out.supply, row, column) + power)


@routine
def _write_voltage_summary(
    view: View, work: Floats, blank: Real, extremes: RunningExtremes, summary: Floats, row: int
) -> None:
    """The lowest and highest voltage are those of phases to earth. Limits apply to the pairs."""
    so_far = no_voltages_yet(blank)
    for k in range(len(view.nodes)):
        if view.nodes[k].kind == PHASE:
            re, im = pair(work, 2 * view.nodes[k].place)
            so_far = note_voltage(extremes, k, re * re + im * im + blank, so_far)
    lowest, highest, _, _ = so_far
    for k in range(len(extremes.pairs)):
        nodes = extremes.pairs[k]
        re, im = pair(work, 2 * view.nodes[np.uint64(nodes.first)].place)
        if nodes.second >= 0:
            other_re, other_im = pair(work, 2 * view.nodes[np.uint64(nodes.second)].place)
            re = re - other_re
            im = im - other_im
        v = (re * re + im * im) * nodes.per_nominal_squared + blank
        so_far = note_voltage(extremes, len(view.nodes) + k, v, so_far)
    _, _, under, over = so_far
    write_voltage_extremes(summary, row, (lowest, highest, under, over))


@routine
def _write(
    grid: Grid, view: View, work: Floats, out: Outputs, extremes: RunningExtremes, row: int
) -> None:
    blank, zero = where(gather(out.outcome, row, 0) == CONVERGED, 0.0, np.nan), spread(work, 0.0)
    for j in range(grid.factors.kept - 1, -1, -1):
        re, im = from_later(grid.factors, work, j, zero, zero)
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
            put(work, slot, 0.0)


@kernel("the nodal solver")
def run_rows(
    grid: Grid,
    view: View,
    work: Floats,
    given: tuple[Scenario, Floats],
    results: tuple[Outputs, RunningExtremes],
    stopping: Stopping,
    task: int,
) -> None:
    """SOLVE the scenarios from the start that is given with them, WRITE their results, or both.

    To do only one of the two, they must fit into the lanes at once. In between, the caller may
    change the work array and the outcomes.
    """
    (scenario, start), (out, extremes) = given, results
    for row in range(0, len(out.outcome) if work.ndim == 2 else 1, WIDTH):
        if task & SOLVE:
            valid = read_scenario(grid, work, scenario, row, start)
            status, iterations = iterate(grid, work, valid, stopping)
            scatter(out.outcome, row, 0, status)
            scatter(out.outcome, row, 1, iterations)
        if task & WRITE:
            _write(grid, view, work, out, extremes, row)
