"""The true tangent of a balanced network whose generators hold voltages, for one case.

Far from a source, as in a transmission grid, Y⁻¹ makes a poor measure of the residual, and a step
along a straight line bends the held magnitudes. So here the cost is the squared mismatch of the
powers, conj(V) G, where G is that of the currents. The retraction turns and scales each voltage,
and gives each holding generator the Q that its bus asks for. Its row then holds P and |V|.
"""

import math

import numpy as np

from fastrlf.compiled.jit import formula, kernel, routine
from fastrlf.compiled.rules import BETA, ROUNDING, SHORTEST_STEP, armijo
from fastrlf.compiled.types import CONVERGED, ITERATION_LIMIT, STALLED, Floats, Stopping
from fastrlf.nodal.kernels.blocks import (
    add_block,
    as_block,
    combine_row,
    factorize_blocks,
    push,
    substitute_blocks,
)
from fastrlf.nodal.kernels.frozen import add_pair, inject, pair, put_pair
from fastrlf.nodal.kernels.layout import Grid, Incidence, Reduced, Tangent
from fastrlf.nodal.kernels.tangent import copy_admittances, is_free, linearize

_OFF_TARGET = 1e-9  # a held voltage further off than this is first put right by a full step


@formula
def _at(vector: Floats, k: int) -> complex:
    re, im = pair(vector, 2 * k)
    return complex(re, im)


@formula
def _squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@formula
def _over(value: complex, v: complex) -> complex:
    return value * v.conjugate() * (1.0 / _squared(v))


@formula
def _place_of(grid: Grid, k: int) -> int:
    return grid.demand.legs[grid.demand.units[grid.demand.drives[k].unit].first].a


@routine
def _retract(grid: Grid, work: Floats, space: Tangent, step: float) -> bool:
    """Put the point `step` along the direction into `work`. False if a voltage passes zero."""
    is_positive = True
    for k in range(len(space.diagonal)):
        v = _at(space.point, k)
        change = step * _over(_at(space.direction, k), v)
        v *= (1.0 + change.real) * complex(math.cos(change.imag), math.sin(change.imag))
        put_pair(work, 2 * (grid.factors.kept + k), v.real, v.imag)
        is_positive &= change.real > -1.0
    return is_positive


@routine
def _cost(grid: Grid, reduced: Reduced, work: Floats, space: Tangent, inner: int) -> float:
    """Of the first `inner` kept places, as the rest have sources. Leaves -G as the residual."""
    factors, kept, rest = grid.factors, grid.factors.kept, space.residual
    inject(grid, work)
    for k in range(len(rest)):
        rest[k] = work[grid.slots.currents + 2 * kept + k]
        work[grid.slots.currents + 2 * kept + k] = 0.0
    for j in range(kept, len(factors.inverse)):
        own = pair(work, 2 * j)
        push(rest, j - kept, as_block(reduced.diagonal[j - kept]), own, -1.0)
        for e in range(factors.start[j], factors.start[j + 1]):
            other, at = factors.rows[np.uint64(e)], np.uint64(e - factors.start[kept])
            push(rest, other - kept, as_block(reduced.lower[at]), own, -1.0)
            push(rest, j - kept, as_block(reduced.upper[at]), pair(work, 2 * other), -1.0)
    for k in range(len(grid.demand.drives)):
        if is_free(grid, space, k):
            place = _place_of(grid, k)
            spare = (_at(work, place) * _at(rest, place - kept).conjugate()).imag
            work[grid.slots.powers + 2 * grid.demand.drives[k].unit + 1] += spare
            drawn = _over(complex(0.0, spare), _at(work, place))
            add_pair(rest, 2 * (place - kept), -drawn.real, drawn.imag)
    cost = 0.0
    for k in range(inner):
        cost += _squared(_at(work, kept + k)) * _squared(_at(rest, k))
    return cost


@routine
def _fill_system(
    grid: Grid, matrix: tuple[Reduced, Incidence], work: Floats, space: Tangent, inner: int
) -> float:
    """Returns how far any held voltage, or any source's, lies from its target."""
    (reduced, incidence), kept, off = matrix, grid.factors.kept, 0.0
    linearize(grid, reduced, work, space, False)
    for k in range(len(space.diagonal)):
        rest = _at(space.residual, k)
        put_pair(space.direction, 2 * k, rest.real, rest.imag)
        if k < inner:  # the derivative of conj(V) G has conj(dV) G beside conj(V) dG
            m = _over(rest, _at(work, kept + k).conjugate())
            add_block(space.diagonal, k, (m.real, m.imag, m.imag, -m.real), -1.0)
        else:
            off = max(off, abs(rest) / abs(reduced.diagonal[k]))
    for k in range(len(grid.demand.drives)):
        if is_free(grid, space, k):
            place = _place_of(grid, k)
            vm = math.sqrt(_squared(_at(work, place)))
            x, y = work[2 * place] / vm, work[2 * place + 1] / vm
            combine_row(grid.factors, incidence, space, place, (x, y, 0.0, 0.0))
            add_block(space.diagonal, place - kept, (0.0, 0.0, x, y), 1.0)
            space.direction[2 * (place - kept) + 1] = error = grid.demand.drives[k].target - vm
            off = max(off, abs(error))
    return off


@kernel("the nodal solver")
def hold_unloaded(
    grid: Grid, matrix: tuple[Reduced, Incidence], work: Floats, space: Tangent
) -> None:
    """The start: each held voltage at its target and its present angle, and no load on the rest."""
    (reduced, incidence), kept = matrix, grid.factors.kept
    copy_admittances(reduced, space)
    for k in range(len(grid.demand.feeds)):
        re, im = pair(work, grid.slots.feeds + 2 * k)
        add_pair(space.direction, 2 * (grid.demand.feeds[k].place - kept), re, im)
    for k in range(len(grid.demand.drives)):
        if grid.demand.drives[k].holds:
            place = _place_of(grid, k)
            v = _at(work, place) * (grid.demand.drives[k].target / abs(_at(work, place)))
            combine_row(grid.factors, incidence, space, place, (0.0, 0.0, 0.0, 0.0))
            add_block(space.diagonal, place - kept, (1.0, 0.0, 0.0, 1.0), 1.0)
            put_pair(space.direction, 2 * (place - kept), v.real, v.imag)
    factorize_blocks(grid.factors, incidence, space)
    substitute_blocks(grid.factors, space)
    for k in range(2 * len(space.diagonal)):
        work[2 * kept + k] = space.direction[k]


@kernel("the nodal solver")
def descend_on_powers(
    grid: Grid, matrix: tuple[Reduced, Incidence], work: Floats, space: Tangent, stopping: Stopping
) -> tuple[int, int, int, int]:
    """Takes and returns what `tangent.descend` does."""
    (reduced, incidence), first, negative, floor = matrix, 0, 0, 0.0
    inner = len(space.diagonal) - len(grid.demand.feeds)
    for k in range(inner):
        floor += 0.01 * ROUNDING * ROUNDING * _squared(reduced.diagonal[k])
    for k in range(len(grid.demand.drives)):
        if grid.demand.drives[k].holds and not is_free(grid, space, k):
            work[grid.slots.powers + 2 * grid.demand.drives[k].unit + 1] = space.pinned[k]
    cost = _cost(grid, reduced, work, space, inner)
    for count in range(stopping.max_iter):
        is_start = _fill_system(grid, matrix, work, space, inner) > _OFF_TARGET
        negative = factorize_blocks(grid.factors, incidence, space)
        first = first if count else negative
        substitute_blocks(grid.factors, space)
        change, step = 0.0, 1.0
        for k in range(len(space.diagonal)):
            re, im = pair(work, 2 * (grid.factors.kept + k))
            put_pair(space.point, 2 * k, re, im)
            change = max(change, _squared(_at(space.direction, k)))
        while True:
            if _retract(grid, work, space, step):
                trial = _cost(grid, reduced, work, space, inner)
                is_noise = cost <= floor and not is_start
                if (change <= stopping.tol**2 or is_noise) and trial < np.inf:
                    return CONVERGED, count + 1, first, negative
                if armijo(np.inf if is_start else cost, trial, -2.0 * cost, step, floor):
                    break
            step *= BETA
            if step < SHORTEST_STEP:
                _retract(grid, work, space, 0.0)
                return STALLED, count, first, negative
        cost = trial
    return ITERATION_LIMIT, stopping.max_iter, first, negative
