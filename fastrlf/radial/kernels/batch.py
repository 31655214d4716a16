"""Solve the scenarios of a batch, WIDTH at a time. `row` is the first of those in the lanes."""

import numpy as np

from fastrlf.compiled.jit import kernel, routine
from fastrlf.compiled.lanes import Mask, any_lane, magnitude, put, spread
from fastrlf.compiled.transfers import gather, scatter
from fastrlf.compiled.types import CONVERGED, WIDTH, Floats, Stopping
from fastrlf.radial.kernels.fast_path import FROM_FLAT, descend, set_source
from fastrlf.radial.kernels.layout import (
    ITERATIONS,
    STATUS,
    Batch,
    Extras,
    Outputs,
    Plan,
    Scenarios,
)
from fastrlf.radial.kernels.outputs import (
    summarize_loadings,
    summarize_voltages,
    write_powers,
    write_voltages,
)
from fastrlf.radial.kernels.sweeps import divide_flows, sweep


@routine
def _read_constant_loads(plan: Plan, work: Floats, scenarios: Scenarios, constant: Floats) -> bool:
    """Put the net loads that all scenarios share into `constant` and the work array.

    Returns False if the plan is reduced and lacks a bus that they load.
    """
    is_reduced = len(plan.recovery) > 0
    for slot in range(len(constant)):
        constant[slot] = 0.0
    for bus in range(len(plan.node_of)):
        j = plan.node_of[bus]
        p, q = scenarios.p.constant[bus], scenarios.q.constant[bus]
        if is_reduced and j == len(plan.nodes) and not (p == 0.0 and q == 0.0):
            return False
        constant[2 * j] = p * plan.per_mva
        constant[2 * j + 1] = q * plan.per_mva
    for injection in plan.injections:
        constant[2 * injection.node] -= injection.p
        constant[2 * injection.node + 1] -= injection.q
    for slot in range(2 * len(plan.nodes)):
        put(work, plan.loads + slot, constant[slot])
    return True


@routine
def _read_scenarios(
    plan: Plan, work: Floats, scenarios: Scenarios, constant: Floats, row: int
) -> Mask:
    """Fill in what varies. Returns the lanes whose loads are finite, and fit the plan."""
    total = left_out = spread(work, 0.0)
    for part, loads in enumerate((scenarios.p, scenarios.q)):
        for k in range(len(loads.places)):
            j = plan.node_of[np.uint64(loads.places[k])]
            load = gather(loads.values, row, loads.columns[k]) * (loads.weights[k] * plan.per_mva)
            if j == len(plan.nodes):
                left_out = left_out + magnitude(load)
            else:
                slot = 2 * j + part
                put(work, plan.loads + slot, load + constant[np.uint64(slot)])
                total = total + load
    for root in range(plan.roots):
        set_source(plan, work, root, gather(scenarios.source_vm, row, root))

    is_finite = 0.0 * (total + left_out) == 0.0
    if len(plan.recovery):
        return is_finite & (left_out == 0.0)
    return is_finite  # the whole forest lacks only buses without supply, which may have loads


@kernel("batches")
def solve_many(
    plan: Plan,
    extras: Extras | None,
    work: Floats,
    scenarios: Scenarios,
    batch: Batch,
    out: Outputs,
    stopping: Stopping,
    is_frozen: bool,
) -> None:
    """Solve each scenario into the same row of `out`, by frozen steps or on the true tangent.

    A scenario that loads a bus which a reduced plan has removed ends as BAD_INPUT. Only the true
    tangent on the whole forest writes every row; the others may leave failed ones as they are.
    """
    if not _read_constant_loads(plan, work, scenarios, batch.constant_loads):
        return
    for row in range(0, len(out.outcome), WIDTH):
        valid = _read_scenarios(plan, work, scenarios, batch.constant_loads, row)
        if len(plan.recovery) and not any_lane(valid):
            continue

        if is_frozen:
            point = 0
            status, iterations = sweep(plan, extras, work, valid, batch.response, stopping)
        else:
            ending = descend(plan, extras, None, work, valid, FROM_FLAT, stopping)
            point, status, iterations, _ = ending
        scatter(out.outcome, row, STATUS, status)
        scatter(out.outcome, row, ITERATIONS, iterations)
        solved = status == CONVERGED
        if is_frozen:
            if not any_lane(solved):
                continue
            divide_flows(plan, work)

        if out.vm.size:
            write_voltages(plan, None, work, point, solved, out.vm, out.va, row)
        if batch.extremes.limits.size:
            summarize_voltages(plan, work, point, solved, out.summary, batch.extremes, row)
            summarize_loadings(batch.flows, work, point, solved, out.summary, batch.extremes, row)
        if out.supply.size:
            write_powers(plan, extras, batch.flows, work, point, solved, out, row)
