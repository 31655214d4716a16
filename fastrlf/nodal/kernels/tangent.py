"""The proposed method on the true tangent, with Armijo's rule, for one case.

A point is the kept voltages; the retraction recomputes the legs' currents from them. The cost is
|F|² for the residual F = V - V+ of a frozen step. With the legs' slopes D beyond y0, the direction
is z - F, where (Y + D) z = D F. That never multiplies by Y, whose entries can be huge.

A current is no analytic function of its voltage, so each entry is a real 2 by 2 block. A generator
that holds its voltage is a very steep curve through its present Q: its slope is 1 / `_give`.
"""

import math

import numpy as np

from fastrlf.compiled.jit import formula, kernel, routine
from fastrlf.compiled.rules import BETA, NOISE, ROUNDING, SHORTEST_STEP, armijo, settled
from fastrlf.compiled.two_by_two import Block
from fastrlf.compiled.types import CONVERGED, ITERATION_LIMIT, STALLED, Floats, Stopping
from fastrlf.nodal.kernels.blocks import (
    add_block,
    as_block,
    factorize_blocks,
    push,
    set_block,
    substitute_blocks,
)
from fastrlf.nodal.kernels.frozen import (
    across,
    follow_curves,
    frozen_step,
    mean_voltage,
    pair,
    sensed_against,
    sensed_voltage,
)
from fastrlf.nodal.kernels.laws import Record, law, respond
from fastrlf.nodal.kernels.layout import Factors, Grid, Incidence, Reduced, Tangent

_H = 1e-6  # of the central differences, whose error is then about 1e-10


@routine
def _stamp(factors: Factors, space: Tangent, row: int, column: int, m: Block, sign: float) -> None:
    """The current that leaves one place follows the voltage of another by this block."""
    kept, low, high = factors.kept, min(row, column), max(row, column)
    if high == len(factors.inverse):
        return
    push(space.direction, row - kept, m, pair(space.residual, 2 * (column - kept)), sign)
    if row == column:
        add_block(space.diagonal, row - kept, m, sign)
        return
    e = factors.start[low]
    while factors.rows[e] != high:
        e += 1
    add_block(space.lower if row > column else space.upper, e - factors.start[kept], m, sign)


@routine
def _leg_slopes(grid: Grid, work: Floats, leg: Record) -> tuple[Block, Block]:
    """The derivatives of a leg's current by its voltage, and by its P and Q."""
    unit, (p, q) = grid.demand.units[leg.unit], pair(work, grid.slots.powers + 2 * leg.unit)
    re, im = across(work, leg)
    squared = re * re + im * im + 1e-40
    by_p = by_q = 1.0 / squared
    slope_p = slope_q = -2.0 * by_p
    if not leg.low <= squared <= leg.high:
        u = math.sqrt(squared * unit.per_u2)
        own, up, down = law(unit, u, u), law(unit, u, u * (1.0 + _H)), law(unit, u, u * (1.0 - _H))
        by_p, by_q, scale = own[0] * unit.per_u2, own[1] * unit.per_u2, unit.per_u2 / (2.0 * _H)
        slope_p, slope_q = (up[0] - down[0]) * scale, (up[1] - down[1]) * scale
    g, b, dg, db = p * by_p, q * by_q, p * slope_p / squared, q * slope_q / squared
    x, y = dg * re + db * im, dg * im - db * re
    by_voltage = g + x * re, b + x * im, y * re - b, g + y * im
    return by_voltage, (by_p * re, by_q * im, by_p * im, -by_q * re)


@formula
def _give(grid: Grid, reduced: Reduced, drive: Record) -> float:
    """How far a held voltage would yield to a unit of Q: next to nothing at its node."""
    leg = grid.demand.legs[grid.demand.units[drive.unit].first]
    place = min(leg.a, leg.b)  # either may be earth, which is the last place
    return 1e-5 / abs(reduced.diagonal[place - grid.factors.kept])


@formula
def is_free(grid: Grid, space: Tangent, k: int) -> bool:
    return grid.demand.drives[k].holds != 0 and math.isnan(space.pinned[k])


@formula
def _towards(grid: Grid, work: Floats, drive: Record, leg: Record) -> tuple[float, float]:
    """The derivative of a drive's mean voltage by the phasor that it measures on one leg."""
    re, im = sensed_voltage(grid, work, drive, leg)
    scale = drive.per_vm / math.sqrt(re * re + im * im + 1e-40)
    return re * scale, im * scale


@routine
def _linearize_drive(grid: Grid, reduced: Reduced, work: Floats, space: Tangent, k: int) -> None:
    demand, drive, kept = grid.demand, grid.demand.drives[k], grid.factors.kept
    unit, vm = demand.units[drive.unit], mean_voltage(grid, work, drive)
    slopes, error = (0.0, 0.0), 0.0
    if not drive.holds:
        p, q = pair(work, grid.slots.available + 2 * k)
        up = respond(drive, demand.points, p, q, vm + _H / 10)
        down = respond(drive, demand.points, p, q, vm - _H / 10)
        scale = unit.sign / unit.legs * 5.0 / _H
        slopes = (up[0] - down[0]) * scale, (up[1] - down[1]) * scale
    elif is_free(grid, space, k):
        slopes, error = (0.0, 1.0 / _give(grid, reduced, drive)), vm - drive.target
    for i in range(unit.first, unit.first + unit.legs):
        leg = demand.legs[i]
        m = _leg_slopes(grid, work, leg)[1]
        re, im = m[0] * slopes[0] + m[1] * slopes[1], m[2] * slopes[0] + m[3] * slopes[1]
        for place, sign in ((leg.a, 1.0), (leg.b, -1.0)):
            push(space.direction, place - kept, (re, 0.0, im, 0.0), (error, 0.0), -sign)
            for j in range(unit.first, unit.first + unit.legs):
                sensed = demand.legs[j]
                x, y = _towards(grid, work, drive, sensed)
                block = re * x, re * y, im * x, im * y
                reference = sensed_against(grid, drive, sensed)
                _stamp(grid.factors, space, place, sensed.a, block, sign)
                _stamp(grid.factors, space, place, reference, block, -sign)


@routine
def copy_admittances(reduced: Reduced, space: Tangent) -> None:
    """Y as the matrix, with nothing on the right-hand side."""
    for j in range(len(reduced.diagonal)):
        set_block(space.diagonal, j, as_block(reduced.diagonal[j]))
    for e in range(len(reduced.lower)):
        set_block(space.lower, e, as_block(reduced.lower[e]))
        set_block(space.upper, e, as_block(reduced.upper[e]))
    for k in range(len(space.direction)):
        space.direction[k] = 0.0


@routine
def linearize(grid: Grid, reduced: Reduced, work: Floats, space: Tangent, steep: bool) -> None:
    """Fill in Y + D at the voltages in `work`, and D F as the direction.

    Unless `steep`, a generator that holds its voltage keeps its present Q.
    """
    copy_admittances(reduced, space)
    follow_curves(grid, work)
    for leg in grid.demand.legs:
        m, y0 = _leg_slopes(grid, work, leg)[0], as_block(leg.y0)
        m = m[0] - y0[0], m[1] - y0[1], m[2] - y0[2], m[3] - y0[3]
        _stamp(grid.factors, space, leg.a, leg.a, m, 1.0)
        if leg.b < len(grid.factors.inverse):
            _stamp(grid.factors, space, leg.a, leg.b, m, -1.0)
            _stamp(grid.factors, space, leg.b, leg.a, m, -1.0)
            _stamp(grid.factors, space, leg.b, leg.b, m, 1.0)
    for k in range(len(grid.demand.drives)):
        if steep or not grid.demand.drives[k].holds:
            _linearize_drive(grid, reduced, work, space, k)


@routine
def _place(grid: Grid, work: Floats, space: Tangent, step: float) -> None:
    """Put the point that lies `step` along the direction into the work array."""
    first, size = 2 * grid.factors.kept, len(space.residual)
    for k in range(size):
        change = step * space.direction[np.uint64(k)]
        work[np.uint64(first + k)] = space.point[np.uint64(k)] + change
    for k in range(len(grid.demand.drives)):
        if grid.demand.drives[k].holds:
            slot = grid.slots.powers + 2 * grid.demand.drives[k].unit + 1
            work[slot] = space.point[size + k] + step * space.direction[size + k]


@routine
def _cost(grid: Grid, work: Floats, space: Tangent, step: float) -> float:
    """Leaves that point in the work array, and its residual in `space`."""
    first, cost = 2 * grid.factors.kept, 0.0
    _place(grid, work, space, step)
    frozen_step(grid, work, True)
    for k in range(len(space.residual)):
        space.residual[np.uint64(k)] = work[np.uint64(first + k)]
    _place(grid, work, space, step)
    for k in range(len(space.residual)):
        value = work[np.uint64(first + k)] - space.residual[np.uint64(k)]
        space.residual[np.uint64(k)] = value
        cost += value * value
    for k in range(len(grid.demand.drives)):
        if is_free(grid, space, k):
            drive = grid.demand.drives[k]
            cost += (mean_voltage(grid, work, drive) - drive.target) ** 2
    return cost


@routine
def _direction(grid: Grid, reduced: Reduced, work: Floats, space: Tangent) -> float:
    """Turn z into the direction. Returns its largest change of a voltage."""
    x, size, largest = space.direction, len(space.residual), 0.0
    x[size - 2] = x[size - 1] = 0.0
    for k in range(0, size, 2):
        x[k], x[k + 1] = x[k] - space.residual[k], x[k + 1] - space.residual[k + 1]
        largest = max(largest, x[k] * x[k] + x[k + 1] * x[k + 1])
    for k in range(len(grid.demand.drives)):
        drive = grid.demand.drives[k]
        if is_free(grid, space, k):
            unit = grid.demand.units[drive.unit]
            error = mean_voltage(grid, work, drive) - drive.target
            for j in range(unit.first, unit.first + unit.legs):
                leg = grid.demand.legs[j]
                slope = _towards(grid, work, drive, leg)
                first = pair(x, 2 * (leg.a - grid.factors.kept))
                second = pair(x, 2 * (sensed_against(grid, drive, leg) - grid.factors.kept))
                error += slope[0] * (first[0] - second[0]) + slope[1] * (first[1] - second[1])
            x[size + k] = error / _give(grid, reduced, drive)
    return math.sqrt(largest)


@kernel("the nodal solver")
def descend(
    grid: Grid, matrix: tuple[Reduced, Incidence], work: Floats, space: Tangent, stopping: Stopping
) -> tuple[int, int, int, int]:
    """Iterate from the point in `work`. With no iterations to make, only linearise there.

    Returns the status, the iterations, and the negative pivots at the first and the last point.
    """
    (reduced, incidence), size, first, negative = matrix, len(space.residual), 0, 0
    for k in range(len(space.point)):
        space.direction[k] = 0.0
        if k < size:
            space.point[k] = work[2 * grid.factors.kept + k]
        elif is_free(grid, space, k - size):
            space.point[k] = work[grid.slots.powers + 2 * grid.demand.drives[k - size].unit + 1]
        else:
            space.point[k] = space.pinned[k - size]
    cost, floor = _cost(grid, work, space, 0.0), ROUNDING * ROUNDING * size
    for count in range(stopping.max_iter + 1):
        if count == stopping.max_iter > 0:
            break
        linearize(grid, reduced, work, space, True)
        if not stopping.max_iter:
            break
        negative = factorize_blocks(grid.factors, incidence, space)
        first = first if count else negative
        substitute_blocks(grid.factors, space)
        change, step = _direction(grid, reduced, work, space), 1.0
        while True:
            trial = _cost(grid, work, space, step)
            if armijo(cost, trial, -2.0 * cost, step, floor):
                break
            if change < NOISE and cost < NOISE * NOISE * size:
                return CONVERGED, count + 1, first, negative
            step *= BETA
            if step < SHORTEST_STEP:
                return STALLED, count, first, negative
        for k in range(len(space.point)):
            space.point[k] += step * space.direction[k]
        cost = trial
        if settled(change - stopping.tol, 0.0, cost, stopping.tol, floor):
            return CONVERGED, count + 1, first, negative
    return ITERATION_LIMIT, stopping.max_iter, first, negative
