"""Steps on a frozen tangent, for floats or lanes.

With each leg's y0 in the matrix, a step is V+ = Y⁻¹ (the sources' currents less what the legs draw
beyond y0 U). It visits the kept nodes alone. V - V+ is the residual that the cost squares.
"""

from typing import Any

import numpy as np

from fastrlf.compiled.jit import formula, routine
from fastrlf.compiled.lanes import (
    Mask,
    Real,
    any_lane,
    get,
    larger,
    put,
    spread,
    sqrt,
    update,
    where,
)
from fastrlf.compiled.rules import is_noise, is_slow, linear_error
from fastrlf.compiled.transfers import gather
from fastrlf.compiled.types import (
    BAD_INPUT,
    BAD_PIVOT,
    CONVERGED,
    ITERATION_LIMIT,
    RUNNING,
    Floats,
    Stopping,
)
from fastrlf.nodal.kernels.laws import Record, law, respond
from fastrlf.nodal.kernels.layout import MOST_STAR_SHIFT, Factors, Grid, Scenario

_MOST_STEPS = 60


@formula
def pair(work: Floats, slot: int) -> tuple[Real, Real]:
    return get(work, slot), get(work, slot + 1)


@formula
def put_pair(work: Floats, slot: int, first: Real, second: Real) -> None:
    put(work, slot, first)
    put(work, slot + 1, second)


@formula
def add_pair(work: Floats, slot: int, first: Real, second: Real) -> None:
    put_pair(work, slot, get(work, slot) + first, get(work, slot + 1) + second)


@formula
def less_product(re: Real, im: Real, factor: complex, by: tuple[Real, Real]) -> tuple[Real, Real]:
    a, b = factor.real, factor.imag
    return re - a * by[0] + b * by[1], im - a * by[1] - b * by[0]


@formula
def across(work: Floats, leg: Record) -> tuple[Real, Real]:
    first, second = pair(work, 2 * leg.a), pair(work, 2 * leg.b)
    return first[0] - second[0], first[1] - second[1]


@formula
def admittance(grid: Grid, work: Floats, leg: Record, squared: Real) -> tuple[Real, Real]:
    """The g and -b that a leg has at the squared voltage across it."""
    p, q = pair(work, grid.slots.powers + 2 * leg.unit)
    if any_lane((squared < leg.low) | (squared > leg.high)):
        unit = grid.demand.units[np.uint64(leg.unit)]
        u = sqrt(squared * unit.per_u2 + 1e-40)
        by_p, by_q = law(unit, u, u)
        if leg.low < leg.high:  # a lane within the band gets the same digits beside any other
            within = (squared >= leg.low) & (squared <= leg.high)
            by_p = where(within, 1.0 / squared, by_p * unit.per_u2)
            return p * by_p, q * where(within, 1.0 / squared, by_q * unit.per_u2)
        return p * (by_p * unit.per_u2), q * (by_q * unit.per_u2)
    return p * (1.0 / squared), q * (1.0 / squared)


@formula
def sensed_against(grid: Grid, drive: Record, leg: Record) -> int:
    """The place against which a drive measures the first place of one of its legs."""
    earth = len(grid.factors.inverse)
    return earth if drive.to_earth else leg.b


@formula
def sensed_voltage(grid: Grid, work: Floats, drive: Record, leg: Record) -> tuple[Real, Real]:
    """The phasor that a drive measures on one of its legs."""
    first = pair(work, 2 * leg.a)
    second = pair(work, 2 * sensed_against(grid, drive, leg))
    return first[0] - second[0], first[1] - second[1]


@formula
def mean_voltage(grid: Grid, work: Floats, drive: Record) -> Real:
    """The voltage that a drive follows, per unit of its own base."""
    unit = grid.demand.units[drive.unit]
    total = spread(work, 0.0)
    for k in range(unit.first, unit.first + unit.legs):
        re, im = sensed_voltage(grid, work, drive, grid.demand.legs[k])
        total = total + sqrt(re * re + im * im)
    return total * drive.per_vm


@formula
def _has_shifted_star(grid: Grid, work: Floats) -> Mask:
    """Whether an unearthed star point has left the centre of its phases."""
    largest = spread(work, 0.0)
    for k in range(len(grid.demand.stars)):
        star = grid.demand.stars[k]
        a = pair(work, 2 * star.a)
        b = pair(work, 2 * star.b)
        c = pair(work, 2 * star.c)
        point = pair(work, 2 * star.point)
        re = (a[0] + b[0] + c[0]) * (1 / 3) - point[0]
        im = (a[1] + b[1] + c[1]) * (1 / 3) - point[1]
        largest = larger(re * re + im * im, largest)
    return largest > MOST_STAR_SHIFT * MOST_STAR_SHIFT


@routine
def follow_curves(grid: Grid, work: Floats) -> Real:
    """Set the inverters' powers for the present voltages. Returns the P that they curtail."""
    demand, curtailed = grid.demand, spread(work, 0.0)
    for k in range(len(demand.drives)):
        drive = demand.drives[k]
        if not drive.holds:
            unit, (stated, q) = demand.units[drive.unit], pair(work, grid.slots.available + 2 * k)
            p, q = respond(drive, demand.points, stated, q, mean_voltage(grid, work, drive))
            share = unit.sign / unit.legs
            put_pair(work, grid.slots.powers + 2 * drive.unit, share * p, share * q)
            curtailed = curtailed + where(stated > 0.0, stated - p, 0.0) * -unit.sign
    return curtailed


@routine
def read_scenario(grid: Grid, work: Floats, given: Scenario, row: int, start: Floats) -> Mask:
    """Fill in the powers, the sources' currents and the start. Returns the finite lanes."""
    demand, slots, check = grid.demand, grid.slots, spread(work, 0.0)
    for k in range(len(demand.units)):
        if k < demand.loads:
            p, q = gather(given.p, row, k), gather(given.q, row, k)
        else:
            p = gather(given.gen_p, row, k - demand.loads)
            q = gather(given.gen_q, row, k - demand.loads)
        share, check = demand.units[k].sign / demand.units[k].legs, check + (p + q)
        put_pair(work, slots.powers + 2 * k, share * p, share * q)
    for k in range(len(demand.drives)):
        column = demand.drives[k].unit - demand.loads
        p, q = gather(given.gen_p, row, column), gather(given.gen_q, row, column)
        put_pair(work, slots.available + 2 * k, p, q)
    for k in range(len(demand.feeds)):
        feed = demand.feeds[k]
        vm = gather(given.source_vm, row, feed.source)
        put_pair(work, slots.feeds + 2 * k, vm * feed.current.real, vm * feed.current.imag)
    first = 2 * grid.factors.kept
    for k in range(len(start)):
        put(work, first + k, start[k])
        put(work, slots.currents + first + k, 0.0)
    return check - check == 0.0


@formula
def entries(factors: Factors, j: int) -> tuple[Any, Any]:
    """The range of column j. It is unsigned, which spares each index a test for wrapping."""
    return np.uint64(factors.start[np.uint64(j)]), np.uint64(factors.start[np.uint64(j + 1)])


@formula
def from_later(factors: Factors, work: Floats, j: int, re: Real, im: Real) -> tuple[Real, Real]:
    """One row of the substitution from the sources down."""
    first, end = entries(factors, j)
    for e in range(first, end):
        re, im = less_product(re, im, factors.upper[e], pair(work, 2 * factors.rows[e]))
    return re, im


@routine
def inject(grid: Grid, work: Floats) -> None:
    """Add up the currents that drive Y: the sources', less what the legs draw beyond y0 U."""
    factors, demand, currents = grid.factors, grid.demand, grid.slots.currents
    follow_curves(grid, work)
    for k in range(len(demand.feeds)):
        re, im = pair(work, grid.slots.feeds + 2 * k)
        add_pair(work, currents + 2 * demand.feeds[k].place, re, im)
    earth = len(factors.inverse)
    for k in range(len(demand.legs)):
        leg = demand.legs[np.uint64(k)]
        re, im = across(work, leg)
        g, b = admittance(grid, work, leg, re * re + im * im)
        g, b = g - leg.y0.real, b + leg.y0.imag
        re, im = g * re + b * im, g * im - b * re
        add_pair(work, currents + 2 * leg.a, -re, -im)
        if leg.b != earth:
            add_pair(work, currents + 2 * leg.b, re, im)


@routine
def frozen_step(grid: Grid, work: Floats, active: Mask) -> Real:
    """Move the active lanes' voltages. Returns the largest change, or NaN if any is."""
    factors, currents, earth = grid.factors, grid.slots.currents, len(grid.factors.inverse)
    inject(grid, work)
    for j in range(factors.kept, earth):
        own = pair(work, currents + 2 * j)
        first, end = entries(factors, j)
        for e in range(first, end):
            slot = currents + 2 * factors.rows[e]
            re, im = less_product(get(work, slot), get(work, slot + 1), factors.lower[e], own)
            put_pair(work, slot, re, im)
    largest = total = zero = spread(work, 0.0)
    for j in range(earth - 1, factors.kept - 1, -1):
        current = pair(work, currents + 2 * j)
        re, im = less_product(zero, zero, -factors.inverse[np.uint64(j)], current)
        put_pair(work, currents + 2 * j, 0.0, 0.0)
        (re, im), (re_old, im_old) = from_later(factors, work, j, re, im), pair(work, 2 * j)
        put_pair(work, 2 * j, update(active, re, re_old), update(active, im, im_old))
        change = (re - re_old) * (re - re_old) + (im - im_old) * (im - im_old)
        largest, total = larger(change, largest), total + change
    return sqrt(largest) + 0.0 * total


@routine
def iterate(grid: Grid, work: Floats, valid: Mask, stopping: Stopping) -> tuple[Real, Real]:
    """Returns the status and the count. BAD_PIVOT asks for the true tangent.

    Among lanes it also marks a scenario with a shifted star point, which is then solved alone, so
    that it gets its warning.
    """
    status = where(valid, RUNNING, BAD_INPUT)
    last = before = iterations = spread(work, 0.0)
    for k in range(len(grid.demand.drives)):
        if grid.demand.drives[k].holds:
            return where(valid, BAD_PIVOT, status), iterations
    for k in range(min(stopping.max_iter, _MOST_STEPS)):
        active = status == RUNNING
        if not any_lane(active):
            break
        change = frozen_step(grid, work, active)
        iterations = iterations + where(active, 1.0, 0.0)
        if k >= 3:
            status = where(active & is_slow(change, before), BAD_PIVOT, status)
        done = (linear_error(change, last, before) <= stopping.tol) | is_noise(change, before)
        status, last, before = where(active & done, CONVERGED, status), change, last
    if work.ndim == 2:
        status = where((status == CONVERGED) & _has_shifted_star(grid, work), BAD_PIVOT, status)
    ending = ITERATION_LIMIT if stopping.max_iter <= _MOST_STEPS else BAD_PIVOT
    return where(status == RUNNING, ending, status), iterations
