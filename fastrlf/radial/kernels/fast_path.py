"""The proposed method on the QE manifold with R_QE2 and tree elimination, start to finish."""

import numpy as np

from fastrlf.compiled.jit import kernel, routine
from fastrlf.compiled.lanes import (
    Mask,
    Real,
    any_lane,
    gather,
    get,
    put,
    scatter,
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
    WIDTH,
    Floats,
    Inputs,
    Stopping,
)
from fastrlf.radial.kernels.borders import border_cost, close_borders, pin_limits
from fastrlf.radial.kernels.elimination import eliminate, full_step, shorten, shorter_step
from fastrlf.radial.kernels.layout import POINT, A, B, Batch, Extras, Outputs, Plan, V
from fastrlf.radial.kernels.outputs import watch_voltages, write_flows, write_supply, write_voltages
from fastrlf.radial.kernels.warm_start import warm_start


@routine
def read_inputs(plan: Plan, work: Floats, inputs: Inputs, row: int) -> Mask:
    """Fill in the net loads and the source voltages. Returns the lanes whose loads are finite."""
    (p, q, source_vm), check = inputs, spread(work, 0.0)
    for k in range(len(plan.inputs)):
        bus = plan.inputs[k]
        slot = plan.loads + 2 * plan.node_of[np.uint32(bus)]
        p_bus, q_bus = gather(p, row, bus) * plan.per_mva, gather(q, row, bus) * plan.per_mva
        put(work, slot, p_bus)
        put(work, slot + 1, q_bus)
        check = check + (p_bus + q_bus)
    for k in range(len(plan.injections)):
        injection = plan.injections[k]
        slot = plan.loads + 2 * injection.node
        p_bus = q_bus = spread(work, 0.0)
        if injection.loaded:
            p_bus, q_bus = get(work, slot), get(work, slot + 1)
        put(work, slot, p_bus - injection.p)
        put(work, slot + 1, q_bus - injection.q)
    for root in range(plan.roots):
        vm = gather(source_vm, row, root)
        put(work, POINT * root + V, vm * vm)
        put(work, plan.point_size + POINT * root + V, vm * vm)
    return check - check == 0.0


@routine
def _flatten(plan: Plan, work: Floats) -> None:
    for j in range(plan.roots, len(plan.nodes)):
        put(work, POINT * j + A, 0.0)
        put(work, POINT * j + B, 0.0)
        put(work, POINT * j + V, get(work, V))


@routine
def _iterate(
    plan: Plan,
    extras: Extras | None,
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
            first = int(len(plan.factors) > 0)
            if first:
                cost, lowest = warm_start(plan, work, old)
                usable = (lowest > 0.0) & (cost == cost)
                status = where((status == RUNNING) & ~usable, STALLED, status)
                upright = spread(work, 1.0)
        if not first:
            _flatten(plan, work)
    for k in range(first, max_iter + 1):
        active = status == RUNNING
        nearest, orientation = eliminate(plan, extras, work, old, new)
        if extras is not None:
            orientation = orientation * close_borders(plan, extras, work, old, new, active)
        trial, lowest, excess = full_step(plan, extras, work, old, new, active, tol)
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
def _solve(
    plan: Plan,
    extras: Extras | None,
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
            plan, extras, work, start, spread(work, upright), stopping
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
    work: Floats,
    inputs: Inputs,
    voltages: tuple[Floats, Floats],
    upright: float,
    stopping: Stopping,
) -> tuple[int, int, int, float]:
    """Solve one case into the magnitudes and angles. Returns what `_iterate` does."""
    valid, (vm, va) = read_inputs(plan, work, inputs, 0), voltages
    point, status, iterations, upright = _solve(plan, extras, work, valid, upright, stopping)
    write_voltages(plan, work, point, status == CONVERGED, vm, va, 0)
    return point, int(status), int(iterations), upright


@kernel("batches")
def solve_many(
    plan: Plan,
    extras: Extras | None,
    work: Floats,
    inputs: Inputs,
    batch: Batch,
    out: Outputs,
    stopping: Stopping,
) -> None:
    """Solve each row of the inputs into the same row of `out`, WIDTH rows at a time.

    A row that loads one of the `removed` buses of a reduced plan ends as BAD_INPUT.
    """
    p, q, (branches, removed, watch) = inputs.p, inputs.q, batch
    for row in range(0, len(p), WIDTH):
        for lane in range(row, min(row + WIDTH, len(p))):
            loaded = 0
            for bus in range(len(removed)):
                loaded += removed[bus] & ((p[lane, bus] != 0.0) | (q[lane, bus] != 0.0))
            out.outcome[lane, 0] = BAD_INPUT if loaded else RUNNING
        valid = gather(out.outcome, row, 0) == RUNNING
        if not any_lane(valid):
            continue
        valid = valid & read_inputs(plan, work, inputs, row)
        point, status, iterations, _ = _solve(plan, extras, work, valid, 0.0, stopping)
        solved = status == CONVERGED
        scatter(out.outcome, row, 0, status)
        scatter(out.outcome, row, 1, iterations)
        if out.vm.size:
            write_voltages(plan, work, point, solved, out.vm, out.va, row)
        if watch.limits.size:
            watch_voltages(plan, work, point, solved, out.summary, watch, row)
        if out.supply.size:
            write_flows(plan, branches, work, point, solved, out, watch.loadings, row)
            write_supply(plan, extras, work, point, solved, out.supply, row)


@kernel("the paper's methods")
def read_one(plan: Plan, work: Floats, inputs: Inputs) -> None:
    read_inputs(plan, work, inputs, 0)
