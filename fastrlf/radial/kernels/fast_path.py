"""The proposed method on the QE manifold with R_QE2 and tree elimination, start to finish."""

import numpy as np

from fastrlf.compiled.jit import formula, kernel, routine
from fastrlf.compiled.lanes import (
    Mask,
    Real,
    any_lane,
    get,
    put,
    spread,
    sqrt,
    where,
)
from fastrlf.compiled.rules import BETA, ROUNDING, SHORTEST_STEP, TINY_PIVOT, armijo, settled
from fastrlf.compiled.types import (
    BAD_INPUT,
    BAD_PIVOT,
    CONVERGED,
    ITERATION_LIMIT,
    LOW_VOLTAGE,
    RUNNING,
    STALLED,
    Floats,
    Inputs,
    Stopping,
)
from fastrlf.radial.kernels.borders import border_cost, close_borders, pin_limits
from fastrlf.radial.kernels.elimination import eliminate, flatten, full_step, shorten, shorter_step
from fastrlf.radial.kernels.layout import POINT, Blocks, Extras, Plan, V
from fastrlf.radial.kernels.outputs import write_voltages
from fastrlf.radial.kernels.warm_start import warm_start


@formula
def set_source(plan: Plan, work: Floats, root: int, vm: Real) -> None:
    put(work, POINT * root + V, vm * vm)
    put(work, plan.point_size + POINT * root + V, vm * vm)


@routine
def _read_inputs(plan: Plan, work: Floats, inputs: Inputs) -> None:
    """Fill in the net loads and the source voltages of one case."""
    for k in range(len(plan.inputs)):
        bus = np.uint32(plan.inputs[k])
        slot = plan.loads + 2 * plan.node_of[bus]
        put(work, slot, inputs.p[bus] * plan.per_mva)
        put(work, slot + 1, inputs.q[bus] * plan.per_mva)
    for k in range(len(plan.injections)):
        injection = plan.injections[k]
        slot = plan.loads + 2 * injection.node
        p, q = (get(work, slot), get(work, slot + 1)) if injection.loaded else (0.0, 0.0)
        put(work, slot, p - injection.p)
        put(work, slot + 1, q - injection.q)
    for root in range(plan.roots):
        set_source(plan, work, root, inputs.source_vm[root])


@routine
def _iterate(
    plan: Plan,
    extras: Extras | None,
    blocks: Blocks | None,
    work: Floats,
    status: Real,
    upright: Real,
    stopping: Stopping,
) -> tuple[int, Real, Real, Real]:
    """Iterate in the RUNNING lanes. Returns the last point, the status, the count and `upright`.

    `upright` is the orientation of the operating point. If it is 0, the start is the warm one
    and sets it. Otherwise the first point holds an earlier solution. Either way a full step on
    the tangent plane makes the start point, and is not counted.
    """
    (tol, max_iter), old, new = stopping, 0, plan.point_size
    cost, iterations = spread(work, np.inf), spread(work, 0.0)
    floor = ROUNDING * ROUNDING
    first = 0
    if any_lane(upright == 0.0):
        if extras is None:
            first = 1 if len(plan.factors) else 0
            if first:
                cost, lowest = warm_start(plan, blocks, work)
                usable = (lowest > 0.0) & (cost == cost)
                status = where((status == RUNNING) & ~usable, STALLED, status)
                upright = spread(work, 1.0)
        if not first:
            flatten(plan, work)
    for k in range(first, max_iter + 1):
        active = status == RUNNING
        nearest, orientation = eliminate(plan, extras, blocks, work, old, new)
        if extras is not None:
            orientation = orientation * close_borders(plan, extras, work, old, new, active)
        trial, lowest, excess = full_step(plan, extras, blocks, work, (old, new), active, tol)
        if extras is not None:
            trial = trial + border_cost(plan, extras, work, new)
        sound = (nearest > TINY_PIVOT) & (trial == trial)
        status = where(active & ~sound, BAD_PIVOT, status)
        if k == 0:
            if extras is not None:
                if len(extras.borders):
                    upright = where(upright == 0.0, orientation, upright)
            upright = where(upright == 0.0, 1.0, upright)
            # A start below zero volts means overload, unless shunts have turned a pivot.
            ending = where(orientation * upright > 0.0, STALLED, BAD_PIVOT)
            status = where(active & sound & ~(lowest > 0.0), ending, status)
        else:
            iterations = iterations + where(active, 1.0, 0.0)
            done = settled(excess, plan.gradient_bound * sqrt(trial), trial, tol, floor)
            ending = where(orientation * upright > 0.0, CONVERGED, LOW_VOLTAGE)
            status = where(active & sound & done, ending, status)
            step, rejected = 1.0, status == RUNNING
            while True:
                accepted = (lowest > 0.0) & armijo(cost, trial, -2.0 * cost, step, floor)
                rejected = rejected & ~accepted
                step *= BETA
                if not any_lane(rejected) or step < SHORTEST_STEP:
                    break
                shorter, lowest = shorter_step(plan, extras, work, old, new, rejected, step)
                if extras is not None:
                    for slot in range(extras.powers, plan.point_size):
                        shorten(work, old + slot, new + slot, rejected)
                    shorter = shorter + border_cost(plan, extras, work, new)
                trial = where(rejected, shorter, trial)
            status = where(rejected, STALLED, status)
        old, new, cost = new, old, trial
        if not any_lane(status == RUNNING):
            break
    return old, where(status == RUNNING, ITERATION_LIMIT, status), iterations, upright


@routine
def descend(
    plan: Plan,
    extras: Extras | None,
    blocks: Blocks | None,
    work: Floats,
    valid: Mask,
    upright: float,
    stopping: Stopping,
) -> tuple[int, Real, Real, Real]:
    """Iterate, and start again for as long as generators run into reactive limits.

    If `upright` is not 0, the first point holds an earlier solution to start from.
    """
    if extras is not None:
        for k in range(len(extras.borders)):
            put(work, extras.pinned + k, np.nan)
    total, changed, rounds = spread(work, 0.0), valid, 0
    while True:
        start = where(valid, RUNNING, BAD_INPUT)
        point, status, iterations, found = _iterate(
            plan, extras, blocks, work, start, spread(work, upright), stopping
        )
        total = total + where(changed, iterations, 0.0)
        if extras is not None:
            changed = pin_limits(extras, work, point, status == CONVERGED, stopping.tol)
            rounds += 1
            if rounds == extras.rounds:  # the pins may be cycling, which the general path sorts out
                status = where(changed, BAD_PIVOT, status)
            elif any_lane(changed):
                upright = 0.0
                continue
        return point, status, total, found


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
    """Solve one case into the magnitudes and angles. Returns what `_iterate` does."""
    _read_inputs(plan, work, inputs)
    point, status, iterations, upright = descend(
        plan, extras, blocks, work, True, upright, stopping
    )
    write_voltages(plan, blocks, work, (point, False), status == CONVERGED, voltages, 0)
    return point, np.int64(status), np.int64(iterations), upright  # type: ignore[return-value]


@kernel("the paper's methods")
def read_one(plan: Plan, work: Floats, inputs: Inputs) -> None:
    _read_inputs(plan, work, inputs)
