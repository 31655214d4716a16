"""The proposed method on the true tangent, with Armijo's rule, for one case.

A point is the kept voltages; the retraction recomputes the legs' currents from them. The cost is
|F|² for the residual F = V - V+ of a frozen step. With the legs' slopes D beyond y0, the direction
is z - F, where (Y + D) z = D F. That never multiplies by Y, whose entries can be huge.
"""

import math

import numpy as np

from fastrlf.compiled.jit import kernel, routine
from fastrlf.compiled.rules import BETA, NOISE, ROUNDING, SHORTEST_STEP, armijo, settled
from fastrlf.compiled.types import CONVERGED, ITERATION_LIMIT, STALLED, Floats, Stopping
from fastrlf.nodal.kernels.block_matrix import factorize_blocks, substitute_blocks
from fastrlf.nodal.kernels.frozen_steps import frozen_step
from fastrlf.nodal.kernels.inverter_curves import mean_voltage, sensed_against
from fastrlf.nodal.kernels.layout import TOPIC, Grid, Incidence, Reduced, Tangent
from fastrlf.nodal.kernels.linearization import (
    held_yield,
    is_holding,
    linearize,
    q_slot,
    sensing_slope,
)
from fastrlf.nodal.kernels.phasors import voltage_between


@routine
def _read_point(grid: Grid, work: Floats, tangent: Tangent) -> None:
    """Take the point from the work array, with a direction of zero."""
    size = len(tangent.residual)
    for k in range(len(tangent.direction)):
        tangent.direction[k] = 0.0
    for k in range(size):
        tangent.point[k] = work[2 * grid.factors.kept + k]
    for k in range(len(grid.demand.drives)):
        is_free = is_holding(grid, tangent, k)
        tangent.point[size + k] = work[q_slot(grid, k)] if is_free else tangent.pinned[k]


@routine
def _write_point(grid: Grid, work: Floats, tangent: Tangent, step: float) -> None:
    """Put the point that lies `step` along the direction into the work array."""
    first = 2 * grid.factors.kept
    size = len(tangent.residual)
    for k in range(size):
        change = step * tangent.direction[np.uint64(k)]
        work[np.uint64(first + k)] = tangent.point[np.uint64(k)] + change
    for k in range(len(grid.demand.drives)):
        if grid.demand.drives[k].holds:
            work[q_slot(grid, k)] = tangent.point[size + k] + step * tangent.direction[size + k]


@routine
def _cost(grid: Grid, work: Floats, tangent: Tangent, step: float) -> float:
    """The cost `step` along the direction. Leaves that point in `work`, and keeps its residual."""
    first = 2 * grid.factors.kept
    residual = tangent.residual
    _write_point(grid, work, tangent, step)
    frozen_step(grid, work, True)
    for k in range(len(residual)):
        residual[np.uint64(k)] = work[np.uint64(first + k)]
    _write_point(grid, work, tangent, step)

    cost = 0.0
    for k in range(len(residual)):
        difference = work[np.uint64(first + k)] - residual[np.uint64(k)]
        residual[np.uint64(k)] = difference
        cost += difference * difference
    for k in range(len(grid.demand.drives)):
        if is_holding(grid, tangent, k):
            drive = grid.demand.drives[k]
            cost += (mean_voltage(grid, work, drive) - drive.target) ** 2
    return cost


@routine
def _finish_direction(grid: Grid, reduced: Reduced, work: Floats, tangent: Tangent) -> float:
    """Turn z into the direction. Returns its largest change of a voltage."""
    x = tangent.direction
    size = len(tangent.residual)
    kept = grid.factors.kept
    x[size - 2] = x[size - 1] = 0.0  # earth
    largest = 0.0
    for k in range(0, size, 2):
        x[k] -= tangent.residual[k]
        x[k + 1] -= tangent.residual[k + 1]
        largest = max(largest, x[k] * x[k] + x[k + 1] * x[k + 1])

    # The Q of a holding generator moves along its steep curve, to the voltage after the step.
    for k in range(len(grid.demand.drives)):
        if is_holding(grid, tangent, k):
            drive = grid.demand.drives[k]
            unit = grid.demand.units[drive.unit]
            off_target = mean_voltage(grid, work, drive) - drive.target
            for j in range(unit.first, unit.first + unit.legs):
                leg = grid.demand.legs[j]
                slope = sensing_slope(grid, work, drive, leg)
                re, im = voltage_between(x, leg.a - kept, sensed_against(grid, drive, leg) - kept)
                off_target += slope[0] * re + slope[1] * im
            x[size + k] = off_target / held_yield(grid, reduced, drive)
    return math.sqrt(largest)


@kernel(TOPIC)
def descend(
    grid: Grid,
    matrix: tuple[Reduced, Incidence],
    work: Floats,
    tangent: Tangent,
    stopping: Stopping,
) -> tuple[int, int, int, int]:
    """Iterate from the point in `work`. With no iterations to make, only linearise there.

    Returns the status, the iterations, and the negative pivots at the first and the last point.
    """
    reduced, incidence = matrix
    size = len(tangent.residual)
    floor = ROUNDING * ROUNDING * size
    first_negatives = negatives = 0
    _read_point(grid, work, tangent)
    cost = _cost(grid, work, tangent, 0.0)

    for count in range(max(stopping.max_iter, 1)):
        linearize(grid, reduced, work, tangent, True)
        if not stopping.max_iter:
            break
        negatives = factorize_blocks(grid.factors, incidence, tangent)
        if count == 0:
            first_negatives = negatives
        substitute_blocks(grid.factors, tangent)
        change = _finish_direction(grid, reduced, work, tangent)

        step = 1.0
        while True:
            trial = _cost(grid, work, tangent, step)
            if armijo(cost, trial, -2.0 * cost, step, floor):
                break
            if change < NOISE and cost < NOISE * NOISE * size:
                return CONVERGED, count + 1, first_negatives, negatives
            step *= BETA
            if step < SHORTEST_STEP:
                return STALLED, count, first_negatives, negatives

        for k in range(len(tangent.point)):
            tangent.point[k] += step * tangent.direction[k]
        cost = trial
        if settled(change - stopping.tol, 0.0, cost, stopping.tol, floor):
            return CONVERGED, count + 1, first_negatives, negatives
    return ITERATION_LIMIT, stopping.max_iter, first_negatives, negatives
