"""The true tangent of a balanced network whose generators hold voltages, for one case.

Far from a source, as in a transmission grid, Y⁻¹ makes a poor measure of the residual, and a step
along a straight line bends the held magnitudes. So here the cost is the squared mismatch of the
powers, conj(V) G, where G is that of the currents. The retraction turns and scales each voltage,
and gives each holding generator the Q that its bus asks for. Its row then holds P and |V|.

The kept places without a source come first. `inner` is their number.
"""

import math

import numpy as np

from fastrlf.compiled.jit import formula, kernel, routine
from fastrlf.compiled.pairs import add_pair, get_pair, put_pair
from fastrlf.compiled.rules import BETA, ROUNDING, SHORTEST_STEP, armijo
from fastrlf.compiled.types import CONVERGED, ITERATION_LIMIT, STALLED, Floats, Stopping
from fastrlf.nodal.kernels.block_matrix import (
    add_block,
    add_product,
    as_block,
    copy_admittances,
    factorize_blocks,
    multiply_row,
    substitute_blocks,
)
from fastrlf.nodal.kernels.frozen_steps import inject
from fastrlf.nodal.kernels.layout import TOPIC, Grid, Incidence, Reduced, Tangent
from fastrlf.nodal.kernels.linearization import is_holding, linearize, q_slot
from fastrlf.nodal.kernels.phasors import voltage

_OFF_TARGET = 1e-9  # a held voltage further off than this is first put right by a full step
_MISMATCH_ROUNDING = 0.1 * ROUNDING  # of a node's own admittance


@formula
def _complex_at(vector: Floats, k: int) -> complex:
    re, im = get_pair(vector, 2 * k)
    return complex(re, im)


@formula
def _squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@formula
def _quotient(value: complex, divisor: complex) -> complex:
    """Numba's own complex division raises for zero."""
    return value * divisor.conjugate() * (1.0 / _squared(divisor))


@formula
def _place_of_drive(grid: Grid, k: int) -> int:
    return grid.demand.legs[grid.demand.units[grid.demand.drives[k].unit].first].a


@routine
def _retract(grid: Grid, work: Floats, tangent: Tangent, step: float) -> bool:
    """Put the point `step` along the direction into `work`. False if a voltage passes zero."""
    is_positive = True
    for row in range(len(tangent.diagonal)):
        v = _complex_at(tangent.point, row)
        change = step * _quotient(_complex_at(tangent.direction, row), v)
        v *= (1.0 + change.real) * complex(math.cos(change.imag), math.sin(change.imag))
        put_pair(work, 2 * (grid.factors.kept + row), v.real, v.imag)
        is_positive &= change.real > -1.0
    return is_positive


@routine
def _find_spare_currents(grid: Grid, reduced: Reduced, work: Floats, spare: Floats) -> None:
    """Set `spare` to -G: what is injected at each kept place, less what flows into Y there."""
    factors = grid.factors
    kept = factors.kept
    inject(grid, work)
    for k in range(len(spare)):
        spare[k] = work[grid.slots.currents + 2 * kept + k]
        work[grid.slots.currents + 2 * kept + k] = 0.0
    for j in range(kept, len(factors.inverse)):
        v = voltage(work, j)
        add_product(spare, j - kept, as_block(reduced.diagonal[j - kept]), v, -1.0)
        for e in range(factors.start[j], factors.start[j + 1]):
            later = factors.rows[np.uint64(e)]
            entry = np.uint64(e - factors.start[kept])
            add_product(spare, later - kept, as_block(reduced.lower[entry]), v, -1.0)
            add_product(spare, j - kept, as_block(reduced.upper[entry]), voltage(work, later), -1.0)


@routine
def _cost(grid: Grid, reduced: Reduced, work: Floats, tangent: Tangent, inner: int) -> float:
    """The cost at the voltages in `work`. Sets the holders' Q, and leaves -G as the residual."""
    kept = grid.factors.kept
    spare = tangent.residual
    _find_spare_currents(grid, reduced, work, spare)
    for k in range(len(grid.demand.drives)):
        if is_holding(grid, tangent, k):
            place = _place_of_drive(grid, k)
            v = _complex_at(work, place)
            spare_q = (v * _complex_at(spare, place - kept).conjugate()).imag
            work[q_slot(grid, k)] += spare_q
            drawn = _quotient(complex(0.0, spare_q), v)
            add_pair(spare, 2 * (place - kept), -drawn.real, drawn.imag)
    cost = 0.0
    for row in range(inner):
        cost += _squared(_complex_at(work, kept + row)) * _squared(_complex_at(spare, row))
    return cost


@routine
def _fill_system(
    grid: Grid, matrix: tuple[Reduced, Incidence], work: Floats, tangent: Tangent, inner: int
) -> float:
    """Linearise. Returns how far any held voltage, or any source's, lies from its target."""
    reduced, incidence = matrix
    kept = grid.factors.kept
    off_target = 0.0
    linearize(grid, reduced, work, tangent, False)
    for row in range(len(tangent.diagonal)):
        spare = _complex_at(tangent.residual, row)
        put_pair(tangent.direction, 2 * row, spare.real, spare.imag)
        if row < inner:  # the derivative of conj(V) G has conj(dV) G beside conj(V) dG
            m = _quotient(spare, _complex_at(work, kept + row).conjugate())
            add_block(tangent.diagonal, row, (m.real, m.imag, m.imag, -m.real), -1.0)
        else:
            off_target = max(off_target, abs(spare) / abs(reduced.diagonal[row]))

    # A holder's first equation becomes the part along its voltage, and its second the magnitude.
    for k in range(len(grid.demand.drives)):
        if is_holding(grid, tangent, k):
            place = _place_of_drive(grid, k)
            re, im = voltage(work, place)
            vm = math.sqrt(re * re + im * im)
            multiply_row(grid.factors, incidence, tangent, place, (re / vm, im / vm, 0.0, 0.0))
            add_block(tangent.diagonal, place - kept, (0.0, 0.0, re / vm, im / vm), 1.0)
            lacking = grid.demand.drives[k].target - vm
            tangent.direction[2 * (place - kept) + 1] = lacking
            off_target = max(off_target, abs(lacking))
    return off_target


@kernel(TOPIC)
def hold_unloaded(
    grid: Grid, matrix: tuple[Reduced, Incidence], work: Floats, tangent: Tangent
) -> None:
    """The start: each held voltage at its target and its present angle, and no load on the rest."""
    reduced, incidence = matrix
    kept = grid.factors.kept
    copy_admittances(reduced, tangent)
    for k in range(len(grid.demand.feeds)):
        re, im = get_pair(work, grid.slots.feeds + 2 * k)
        add_pair(tangent.direction, 2 * (grid.demand.feeds[k].place - kept), re, im)
    for k in range(len(grid.demand.drives)):
        if grid.demand.drives[k].holds:
            place = _place_of_drive(grid, k)
            v = _complex_at(work, place)
            v *= grid.demand.drives[k].target / abs(v)
            multiply_row(grid.factors, incidence, tangent, place, (0.0, 0.0, 0.0, 0.0))
            add_block(tangent.diagonal, place - kept, (1.0, 0.0, 0.0, 1.0), 1.0)
            put_pair(tangent.direction, 2 * (place - kept), v.real, v.imag)
    factorize_blocks(grid.factors, incidence, tangent)
    substitute_blocks(grid.factors, tangent)
    for k in range(2 * len(tangent.diagonal)):
        work[2 * kept + k] = tangent.direction[k]


@kernel(TOPIC)
def descend_on_powers(
    grid: Grid,
    matrix: tuple[Reduced, Incidence],
    work: Floats,
    tangent: Tangent,
    stopping: Stopping,
) -> tuple[int, int, int, int]:
    """Iterate from the point in `work`.

    Returns the status, the iterations, and the negative pivots at the first and the last point.
    """
    reduced, incidence = matrix
    inner = len(tangent.diagonal) - len(grid.demand.feeds)
    first_negatives = negatives = 0
    floor = 0.0
    for row in range(inner):
        floor += _MISMATCH_ROUNDING * _MISMATCH_ROUNDING * _squared(reduced.diagonal[row])
    for k in range(len(grid.demand.drives)):
        if grid.demand.drives[k].holds and not is_holding(grid, tangent, k):
            work[q_slot(grid, k)] = tangent.pinned[k]
    cost = _cost(grid, reduced, work, tangent, inner)

    for count in range(stopping.max_iter):
        is_off_target = _fill_system(grid, matrix, work, tangent, inner) > _OFF_TARGET
        negatives = factorize_blocks(grid.factors, incidence, tangent)
        if count == 0:
            first_negatives = negatives
        substitute_blocks(grid.factors, tangent)
        squared_change = 0.0
        for row in range(len(tangent.diagonal)):
            re, im = voltage(work, grid.factors.kept + row)
            put_pair(tangent.point, 2 * row, re, im)
            squared_change = max(squared_change, _squared(_complex_at(tangent.direction, row)))
        is_last = squared_change <= stopping.tol**2 or (cost <= floor and not is_off_target)

        step = 1.0
        while True:
            if _retract(grid, work, tangent, step):
                trial = _cost(grid, reduced, work, tangent, inner)
                if is_last and trial < np.inf:
                    return CONVERGED, count + 1, first_negatives, negatives
                if armijo(np.inf if is_off_target else cost, trial, -2.0 * cost, step, floor):
                    break
            step *= BETA
            if step < SHORTEST_STEP:
                _retract(grid, work, tangent, 0.0)
                return STALLED, count, first_negatives, negatives
        cost = trial
    return ITERATION_LIMIT, stopping.max_iter, first_negatives, negatives
