"""Steps on a frozen tangent, for floats or lanes.

With each leg's y0 in the matrix, a step is V+ = Y⁻¹ (the sources' currents less what the legs draw
beyond y0 U). It visits the kept nodes alone. V - V+ is the residual that the cost squares.
"""

import numpy as np

from fastrlf.compiled.jit import formula, routine
from fastrlf.compiled.lanes import Mask, Real, any_lane, larger, put, spread, sqrt, update, where
from fastrlf.compiled.pairs import add_pair, get_pair, put_pair
from fastrlf.compiled.rules import is_noise, is_slow, linear_error
from fastrlf.compiled.transfers import gather
from fastrlf.compiled.types import (
    BAD_INPUT,
    CONVERGED,
    HANDED_OVER,
    ITERATION_LIMIT,
    RUNNING,
    Floats,
    Stopping,
)
from fastrlf.nodal.kernels.inverter_curves import follow_curves
from fastrlf.nodal.kernels.layout import MOST_STAR_SHIFT, Factors, Grid, Record, Scenario
from fastrlf.nodal.kernels.load_laws import law
from fastrlf.nodal.kernels.phasors import Pair, current_of, less_product, voltage, voltage_between

TINY_SQUARE = 1e-40  # added to a squared voltage, so that a dead leg divides by no zero
_MOST_STEPS = 60  # after these the true tangent takes over
_STEPS_BEFORE_JUDGING = 3  # the rate of the first ones tells little


@formula
def admittance(grid: Grid, work: Floats, leg: Record, squared: Real) -> Pair:
    """The g and b of a leg, as `current_of` takes them, at the squared voltage across it."""
    p, q = get_pair(work, grid.slots.powers + 2 * leg.unit)
    if any_lane((squared < leg.low) | (squared > leg.high)):
        unit = grid.demand.units[np.uint64(leg.unit)]
        u = sqrt(squared * unit.per_u2 + TINY_SQUARE)
        by_p, by_q = law(unit, u, u)
        by_p = by_p * unit.per_u2
        by_q = by_q * unit.per_u2
        if leg.low < leg.high:  # a lane within the band gets the same digits beside any other
            is_within = (squared >= leg.low) & (squared <= leg.high)
            by_p = where(is_within, 1.0 / squared, by_p)
            by_q = where(is_within, 1.0 / squared, by_q)
        return p * by_p, q * by_q
    return p * (1.0 / squared), q * (1.0 / squared)


@routine
def read_scenario(grid: Grid, work: Floats, scenario: Scenario, row: int, start: Floats) -> Mask:
    """Fill in the powers, the sources' currents and the start. Returns the finite lanes."""
    demand = grid.demand
    slots = grid.slots
    total = spread(work, 0.0)
    for k in range(len(demand.units)):
        if k < demand.loads:
            p = gather(scenario.p, row, k)
            q = gather(scenario.q, row, k)
        else:
            p = gather(scenario.gen_p, row, k - demand.loads)
            q = gather(scenario.gen_q, row, k - demand.loads)
        total = total + (p + q)
        share = demand.units[k].sign / demand.units[k].legs
        put_pair(work, slots.powers + 2 * k, share * p, share * q)
    for k in range(len(demand.drives)):
        generator = demand.drives[k].unit - demand.loads
        p = gather(scenario.gen_p, row, generator)
        q = gather(scenario.gen_q, row, generator)
        put_pair(work, slots.available + 2 * k, p, q)
    for k in range(len(demand.feeds)):
        feed = demand.feeds[k]
        vm = gather(scenario.source_vm, row, feed.source)
        put_pair(work, slots.feeds + 2 * k, vm * feed.current.real, vm * feed.current.imag)
    first = 2 * grid.factors.kept
    for k in range(len(start)):
        put(work, first + k, start[k])
        put(work, slots.currents + first + k, 0.0)
    return total - total == 0.0  # false for NaN and for infinity


@formula
def _entries(factors: Factors, j: int) -> tuple[np.uint64, np.uint64]:
    """The range of column j. It is unsigned, which spares each index a test for wrapping."""
    return np.uint64(factors.start[np.uint64(j)]), np.uint64(factors.start[np.uint64(j + 1)])


@formula
def less_later_voltages(factors: Factors, work: Floats, j: int, re: Real, im: Real) -> Pair:
    """One row of the substitution from the sources down: subtract row j of U times V."""
    first, end = _entries(factors, j)
    for e in range(first, end):
        re, im = less_product(re, im, factors.upper[e], voltage(work, factors.rows[e]))
    return re, im


@routine
def inject(grid: Grid, work: Floats) -> None:
    """Add up the currents that drive Y: the sources', less what the legs draw beyond y0 U."""
    demand = grid.demand
    currents = grid.slots.currents
    earth = len(grid.factors.inverse)
    follow_curves(grid, work)
    for k in range(len(demand.feeds)):
        re, im = get_pair(work, grid.slots.feeds + 2 * k)
        add_pair(work, currents + 2 * demand.feeds[k].place, re, im)
    for k in range(len(demand.legs)):
        leg = demand.legs[np.uint64(k)]
        re, im = voltage_between(work, leg.a, leg.b)
        g, b = admittance(grid, work, leg, re * re + im * im)
        re, im = current_of(g - leg.y0.real, b + leg.y0.imag, (re, im))
        add_pair(work, currents + 2 * leg.a, -re, -im)
        if leg.b != earth:
            add_pair(work, currents + 2 * leg.b, re, im)


@routine
def frozen_step(grid: Grid, work: Floats, active: Mask) -> Real:
    """Move the active lanes' voltages. Returns the largest change, or NaN if any is."""
    factors = grid.factors
    currents = grid.slots.currents
    earth = len(factors.inverse)
    inject(grid, work)

    # Towards the sources: apply the inverse of 1 + L to the currents.
    for j in range(factors.kept, earth):
        current = get_pair(work, currents + 2 * j)
        first, end = _entries(factors, j)
        for e in range(first, end):
            slot = currents + 2 * factors.rows[e]
            re, im = get_pair(work, slot)
            re, im = less_product(re, im, factors.lower[e], current)
            put_pair(work, slot, re, im)

    # And back: apply those of D and 1 + U. The currents are cleared for the next step.
    largest = total = zero = spread(work, 0.0)
    for j in range(earth - 1, factors.kept - 1, -1):
        current = get_pair(work, currents + 2 * j)
        put_pair(work, currents + 2 * j, 0.0, 0.0)
        re, im = less_product(zero, zero, -factors.inverse[np.uint64(j)], current)
        re, im = less_later_voltages(factors, work, j, re, im)
        old_re, old_im = voltage(work, j)
        put_pair(work, 2 * j, update(active, re, old_re), update(active, im, old_im))
        change = (re - old_re) * (re - old_re) + (im - old_im) * (im - old_im)
        largest = larger(change, largest)
        total = total + change
    return sqrt(largest) + 0.0 * total  # `larger` drops a NaN, and the sum does not


@formula
def _has_shifted_star(grid: Grid, work: Floats) -> Mask:
    """Whether an unearthed star point has left the centre of its phases."""
    largest = spread(work, 0.0)
    for k in range(len(grid.demand.stars)):
        star = grid.demand.stars[k]
        a = voltage(work, star.a)
        b = voltage(work, star.b)
        c = voltage(work, star.c)
        point = voltage(work, star.point)
        re = (a[0] + b[0] + c[0]) * (1 / 3) - point[0]
        im = (a[1] + b[1] + c[1]) * (1 / 3) - point[1]
        largest = larger(re * re + im * im, largest)
    return largest > MOST_STAR_SHIFT * MOST_STAR_SHIFT


@routine
def iterate(grid: Grid, work: Floats, valid: Mask, stopping: Stopping) -> tuple[Real, Real]:
    """Take steps until every lane has ended. Returns the status and the number of steps.

    HANDED_OVER asks for the true tangent. Among lanes it also marks a scenario with a shifted star
    point, which is then solved alone, so that it gets its warning.
    """
    status = where(valid, RUNNING, BAD_INPUT)
    iterations = spread(work, 0.0)
    for k in range(len(grid.demand.drives)):
        if grid.demand.drives[k].holds:  # which frozen steps cannot do
            return where(valid, HANDED_OVER, status), iterations

    last = before_last = spread(work, 0.0)  # the changes of the last two steps
    for step in range(min(stopping.max_iter, _MOST_STEPS)):
        active = status == RUNNING
        if not any_lane(active):
            break
        change = frozen_step(grid, work, active)
        iterations = iterations + where(active, 1.0, 0.0)
        if step >= _STEPS_BEFORE_JUDGING:
            status = where(active & is_slow(change, before_last), HANDED_OVER, status)
        is_close = linear_error(change, last, before_last) <= stopping.tol
        status = where(active & (is_close | is_noise(change, before_last)), CONVERGED, status)
        before_last = last
        last = change

    if work.ndim == 2:
        status = where((status == CONVERGED) & _has_shifted_star(grid, work), HANDED_OVER, status)
    unfinished = ITERATION_LIMIT if stopping.max_iter <= _MOST_STEPS else HANDED_OVER
    return where(status == RUNNING, unfinished, status), iterations
