"""The linear system of the true tangent: Y, and the slopes D of the legs' currents beyond y0.

A current is no analytic function of its voltage, so each entry is a real 2 by 2 block. A generator
that holds its voltage counts as a very steep curve through its present Q.
"""

import math

from fastrlf.compiled.jit import formula, routine
from fastrlf.compiled.pairs import get_pair
from fastrlf.compiled.two_by_two import Block
from fastrlf.compiled.types import Floats
from fastrlf.nodal.kernels.block_matrix import add_block, add_product, as_block, copy_admittances
from fastrlf.nodal.kernels.frozen_steps import TINY_SQUARE
from fastrlf.nodal.kernels.inverter_curves import (
    follow_curves,
    mean_voltage,
    respond,
    sensed_against,
    sensed_voltage,
)
from fastrlf.nodal.kernels.layout import Factors, Grid, Record, Reduced, Tangent
from fastrlf.nodal.kernels.load_laws import law
from fastrlf.nodal.kernels.phasors import current_of, voltage_between

# The steps of central differences. That of a law is relative, and leaves an error of about 1e-10.
# Curves are straight between their corners, so a shorter step serves them better.
_LAW_STEP = 1e-6
_CURVE_STEP = 1e-7
_HELD_YIELD = 1e-5  # of what a node's voltage would yield to Q with its neighbours fixed


@formula
def is_holding(grid: Grid, tangent: Tangent, k: int) -> bool:
    """Whether drive k holds its voltage now, and is not pinned at a reactive limit."""
    return grid.demand.drives[k].holds != 0 and math.isnan(tangent.pinned[k])


@formula
def q_slot(grid: Grid, k: int) -> int:
    """Where the work array has the Q that each leg of drive k draws."""
    return grid.slots.powers + 2 * grid.demand.drives[k].unit + 1


@formula
def held_yield(grid: Grid, reduced: Reduced, drive: Record) -> float:
    """How far a held voltage yields to a unit of Q: one over the slope of its steep curve."""
    leg = grid.demand.legs[grid.demand.units[drive.unit].first]
    place = min(leg.a, leg.b)  # either may be earth, which is the last place
    return _HELD_YIELD / abs(reduced.diagonal[place - grid.factors.kept])


@formula
def sensing_slope(grid: Grid, work: Floats, drive: Record, leg: Record) -> tuple[float, float]:
    """The derivative of a drive's mean voltage by the phasor that it measures on one leg."""
    re, im = sensed_voltage(grid, work, drive, leg)
    scale = drive.per_vm / math.sqrt(re * re + im * im + TINY_SQUARE)
    return re * scale, im * scale


@routine
def _add_slope(
    factors: Factors, tangent: Tangent, row: int, column: int, m: Block, sign: float
) -> None:
    """The current that leaves the place `row` follows the voltage of `column` by this block.

    It goes into the matrix, and times the residual into the right-hand side.
    """
    kept = factors.kept
    later = max(row, column)
    if later == len(factors.inverse):  # earth
        return
    residual = get_pair(tangent.residual, 2 * (column - kept))
    add_product(tangent.direction, row - kept, m, residual, sign)
    if row == column:
        add_block(tangent.diagonal, row - kept, m, sign)
        return
    e = factors.start[min(row, column)]
    while factors.rows[e] != later:
        e += 1
    add_block(tangent.lower if row > column else tangent.upper, e - factors.start[kept], m, sign)


@routine
def _leg_slopes(grid: Grid, work: Floats, leg: Record) -> tuple[Block, Block]:
    """The derivatives of a leg's current by its voltage, and by its P and Q."""
    unit = grid.demand.units[leg.unit]
    p, q = get_pair(work, grid.slots.powers + 2 * leg.unit)
    re, im = voltage_between(work, leg.a, leg.b)
    squared = re * re + im * im + TINY_SQUARE

    # g = p by_p and b = q by_q. The slopes are those of by_p and by_q by log |U|.
    by_p = by_q = 1.0 / squared
    slope_p = slope_q = -2.0 * by_p
    if not leg.low <= squared <= leg.high:
        u = math.sqrt(squared * unit.per_u2)
        here = law(unit, u, u)
        above = law(unit, u, u * (1.0 + _LAW_STEP))
        below = law(unit, u, u * (1.0 - _LAW_STEP))
        by_p = here[0] * unit.per_u2
        by_q = here[1] * unit.per_u2
        scale = unit.per_u2 / (2.0 * _LAW_STEP)
        slope_p = (above[0] - below[0]) * scale
        slope_q = (above[1] - below[1]) * scale

    g = p * by_p
    b = q * by_q
    x, y = current_of(p * slope_p / squared, q * slope_q / squared, (re, im))
    by_voltage = g + x * re, b + x * im, y * re - b, g + y * im
    by_power = by_p * re, by_q * im, by_p * im, -by_q * re
    return by_voltage, by_power


@formula
def _curve_slopes(grid: Grid, work: Floats, k: int, vm: float) -> tuple[float, float]:
    """The derivatives of the P and Q that each leg of inverter k draws, by its mean voltage."""
    drive = grid.demand.drives[k]
    unit = grid.demand.units[drive.unit]
    p, q = get_pair(work, grid.slots.available + 2 * k)
    above = respond(drive, grid.demand.points, p, q, vm + _CURVE_STEP)
    below = respond(drive, grid.demand.points, p, q, vm - _CURVE_STEP)
    scale = unit.sign / unit.legs / (2.0 * _CURVE_STEP)
    return (above[0] - below[0]) * scale, (above[1] - below[1]) * scale


@routine
def _linearize_drive(grid: Grid, reduced: Reduced, work: Floats, tangent: Tangent, k: int) -> None:
    """The current of each of a drive's legs follows the voltages of them all."""
    drive = grid.demand.drives[k]
    unit = grid.demand.units[drive.unit]
    vm = mean_voltage(grid, work, drive)
    p_slope = q_slope = off_target = 0.0
    if not drive.holds:
        p_slope, q_slope = _curve_slopes(grid, work, k, vm)
    elif is_holding(grid, tangent, k):
        q_slope = 1.0 / held_yield(grid, reduced, drive)
        off_target = vm - drive.target

    for i in range(unit.first, unit.first + unit.legs):
        leg = grid.demand.legs[i]
        _, by_power = _leg_slopes(grid, work, leg)
        re = by_power[0] * p_slope + by_power[1] * q_slope  # of the current, by the mean voltage
        im = by_power[2] * p_slope + by_power[3] * q_slope
        for place, sign in ((leg.a, 1.0), (leg.b, -1.0)):
            row = place - grid.factors.kept
            add_product(tangent.direction, row, (re, 0.0, im, 0.0), (off_target, 0.0), -sign)
            for j in range(unit.first, unit.first + unit.legs):
                sensed = grid.demand.legs[j]
                x, y = sensing_slope(grid, work, drive, sensed)
                block = re * x, re * y, im * x, im * y
                reference = sensed_against(grid, drive, sensed)
                _add_slope(grid.factors, tangent, place, sensed.a, block, sign)
                _add_slope(grid.factors, tangent, place, reference, block, -sign)


@routine
def linearize(grid: Grid, reduced: Reduced, work: Floats, tangent: Tangent, steep: bool) -> None:
    """Fill in Y + D at the voltages in `work`, with D times the residual as the right-hand side.

    Unless `steep`, a generator that holds its voltage keeps its present Q.
    """
    copy_admittances(reduced, tangent)
    follow_curves(grid, work)
    for leg in grid.demand.legs:
        m, _ = _leg_slopes(grid, work, leg)
        y0 = as_block(leg.y0)
        beyond_y0 = m[0] - y0[0], m[1] - y0[1], m[2] - y0[2], m[3] - y0[3]
        _add_slope(grid.factors, tangent, leg.a, leg.a, beyond_y0, 1.0)
        if leg.b < len(grid.factors.inverse):
            _add_slope(grid.factors, tangent, leg.a, leg.b, beyond_y0, -1.0)
            _add_slope(grid.factors, tangent, leg.b, leg.a, beyond_y0, -1.0)
            _add_slope(grid.factors, tangent, leg.b, leg.b, beyond_y0, 1.0)
    for k in range(len(grid.demand.drives)):
        if steep or not grid.demand.drives[k].holds:
            _linearize_drive(grid, reduced, work, tangent, k)
