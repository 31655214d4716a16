"""The proposed method on the QE manifold with R_QE2 and tree elimination, start to finish.

The equations also have low-voltage solutions. They differ from the operating point in the
orientation that `eliminate` returns. `upright` is the operating point's: 1 in a tree, and with
borders that of the flat point.
"""

from typing import NamedTuple

import numpy as np

from fastrlf.compiled.jit import formula, kernel, routine
from fastrlf.compiled.lanes import Mask, Real, any_lane, put, spread, sqrt, where
from fastrlf.compiled.pairs import get_pair, put_pair
from fastrlf.compiled.rules import BETA, ROUNDING, SHORTEST_STEP, TINY_PIVOT, armijo, settled
from fastrlf.compiled.types import (
    BAD_INPUT,
    CONVERGED,
    HANDED_OVER,
    ITERATION_LIMIT,
    LOW_VOLTAGE,
    RUNNING,
    STALLED,
    Floats,
    Inputs,
    Stopping,
)
from fastrlf.radial.kernels.borders import border_cost, close_borders, pin_limits, release_pins
from fastrlf.radial.kernels.elimination import eliminate, flatten, full_step, shorten, shorter_step
from fastrlf.radial.kernels.layout import POINT, Blocks, Extras, Plan, V
from fastrlf.radial.kernels.outputs import write_voltages
from fastrlf.radial.kernels.slots import Points, Trial

# Pass this as `upright` to start from the flat point, which then shows the true value. With any
# other value, the first point of the work array must hold an earlier solution to start from.
FROM_FLAT = 0.0

_COST_FLOOR = ROUNDING * ROUNDING


class Ending(NamedTuple):
    """How the iteration ended, in each lane."""

    point: int  # the slot at which the last iterate starts
    status: Real
    iterations: Real
    upright: Real


@formula
def set_source(plan: Plan, work: Floats, root: int, vm: Real) -> None:
    """Give a source its voltage in both points."""
    put(work, POINT * root + V, vm * vm)
    put(work, plan.point_size + POINT * root + V, vm * vm)


@routine
def _read_inputs(plan: Plan, work: Floats, inputs: Inputs) -> None:
    for k in range(len(plan.buses_read)):
        bus = np.uint32(plan.buses_read[k])
        slot = plan.loads + 2 * plan.node_of[bus]
        put_pair(work, slot, inputs.p[bus] * plan.per_mva, inputs.q[bus] * plan.per_mva)
    for k in range(len(plan.injections)):
        injection = plan.injections[k]
        slot = plan.loads + 2 * injection.node
        p, q = get_pair(work, slot) if injection.has_load else (0.0, 0.0)
        put_pair(work, slot, p - injection.p, q - injection.q)
    for root in range(plan.roots):
        set_source(plan, work, root, inputs.source_vm[root])


@formula
def _step_on_tangent(
    plan: Plan,
    extras: Extras | None,
    blocks: Blocks | None,
    work: Floats,
    points: Points,
    active: Mask,
    tol: float,
) -> tuple[Trial, Mask, Real]:
    """Take a full step. Returns its trial, the lanes with sound pivots, and the orientation."""
    nearest_zero, orientation = eliminate(plan, extras, blocks, work, points)
    if extras is not None:
        orientation = orientation * close_borders(plan, extras, work, points, active)
    cost, lowest_v, excess = full_step(plan, extras, blocks, work, points, active, tol)
    if extras is not None:
        _, new = points
        cost = cost + border_cost(plan, extras, work, new)
    is_sound = (nearest_zero > TINY_PIVOT) & (cost == cost)
    return Trial(cost, lowest_v, excess), is_sound, orientation


@formula
def _upright_at_flat_point(extras: Extras | None, work: Floats, orientation: Real) -> Real:
    if extras is not None:
        if len(extras.borders):
            return orientation
    return spread(work, 1.0)


@formula
def _line_search(
    plan: Plan,
    extras: Extras | None,
    work: Floats,
    points: Points,
    searching: Mask,
    old_cost: Real,
    trial: Trial,
) -> tuple[Real, Mask]:
    """Cut the step until Armijo's rule holds. Returns the cost, and the lanes that stalled."""
    old, new = points
    cost, lowest_v, _ = trial
    slope = -2.0 * old_cost  # as the direction cancels the residual to first order
    rejected = searching
    step = 1.0
    while True:
        accepted = (lowest_v > 0.0) & armijo(old_cost, cost, slope, step, _COST_FLOOR)
        rejected = rejected & ~accepted
        step *= BETA
        if not any_lane(rejected) or step < SHORTEST_STEP:
            return cost, rejected
        shorter_cost, lowest_v = shorter_step(plan, extras, work, points, rejected, step)
        if extras is not None:
            for slot in range(extras.powers, plan.point_size):
                shorten(work, old + slot, new + slot, rejected)
            shorter_cost = shorter_cost + border_cost(plan, extras, work, new)
        cost = where(rejected, shorter_cost, cost)


@routine
def _iterate(
    plan: Plan,
    extras: Extras | None,
    blocks: Blocks | None,
    work: Floats,
    valid: Mask,
    stated_upright: float,
    stopping: Stopping,
) -> Ending:
    """Iterate until every valid lane has ended.

    The first step is never cut or counted, as it makes the start point. From the flat point it
    solves LinDistFlow, which is the warm start. From an earlier solution it meets the new loads.
    """
    if stated_upright == FROM_FLAT:
        flatten(plan, work)
    old, new = 0, plan.point_size
    status = where(valid, RUNNING, BAD_INPUT)
    upright = spread(work, stated_upright)
    cost = spread(work, np.inf)
    iterations = spread(work, 0.0)
    for k in range(stopping.max_iter + 1):
        active = status == RUNNING
        trial, is_sound, orientation = _step_on_tangent(
            plan, extras, blocks, work, (old, new), active, stopping.tol
        )
        status = where(active & ~is_sound, HANDED_OVER, status)
        if k == 0 and stated_upright == FROM_FLAT:
            upright = _upright_at_flat_point(extras, work, orientation)
        is_upright = orientation * upright > 0.0

        if k == 0:
            # A start below zero volts means overload, unless shunts have turned a pivot.
            has_collapsed = active & is_sound & ~(trial.lowest_v > 0.0)
            status = where(has_collapsed, where(is_upright, STALLED, HANDED_OVER), status)
            cost = trial.cost
        else:
            iterations = iterations + where(active, 1.0, 0.0)
            gradient_bound = plan.gradient_bound * sqrt(trial.cost)
            is_done = settled(trial.excess, gradient_bound, trial.cost, stopping.tol, _COST_FLOOR)
            solution_kind = where(is_upright, CONVERGED, LOW_VOLTAGE)
            status = where(active & is_sound & is_done, solution_kind, status)
            cost, has_stalled = _line_search(
                plan, extras, work, (old, new), status == RUNNING, cost, trial
            )
            status = where(has_stalled, STALLED, status)

        old, new = new, old
        if not any_lane(status == RUNNING):
            break
    return Ending(old, where(status == RUNNING, ITERATION_LIMIT, status), iterations, upright)


@routine
def descend(
    plan: Plan,
    extras: Extras | None,
    blocks: Blocks | None,
    work: Floats,
    valid: Mask,
    upright: float,
    stopping: Stopping,
) -> Ending:
    """Iterate, and start again for as long as generators reach or leave their reactive limits."""
    if extras is not None:
        release_pins(extras, work)
    iterations = spread(work, 0.0)
    changed = valid  # the other lanes only repeat their last round, which is not counted
    rounds = 0
    while True:
        ending = _iterate(plan, extras, blocks, work, valid, upright, stopping)
        iterations = iterations + where(changed, ending.iterations, 0.0)
        status = ending.status
        if extras is not None:
            changed = pin_limits(extras, work, ending.point, status == CONVERGED, stopping.tol)
            rounds += 1
            if rounds == extras.release_rounds:
                # The pins may be cycling, which the general path sorts out.
                status = where(changed, HANDED_OVER, status)
            elif any_lane(changed):
                upright = FROM_FLAT
                continue
        return Ending(ending.point, status, iterations, ending.upright)


@kernel("single solves")
def solve_one(
    plan: Plan,
    extras: Extras | None,
    blocks: Blocks | None,
    work: Floats,
    inputs: Inputs,
    voltages: tuple[Floats, Floats],
    upright: float,
    stopping: Stopping,
) -> tuple[int, int, int, float]:
    """Solve one case into the buses' magnitudes and angles.

    Returns the fields of an Ending as a plain tuple, which reaches Python sooner.
    """
    _read_inputs(plan, work, inputs)
    ending = descend(plan, extras, blocks, work, True, upright, stopping)
    vm, va = voltages
    write_voltages(plan, blocks, work, ending.point, ending.status == CONVERGED, vm, va, 0)
    return ending.point, int(ending.status), int(ending.iterations), ending.upright


@kernel("the paper's methods")
def read_one(plan: Plan, work: Floats, inputs: Inputs) -> None:
    """Fill in the net loads and the source voltages of one case."""
    _read_inputs(plan, work, inputs)
