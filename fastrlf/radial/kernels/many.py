"""The scenarios of a batch, WIDTH at a time."""

import numpy as np

from fastrlf.compiled.jit import kernel, routine
from fastrlf.compiled.lanes import Mask, any_lane, magnitude, put, spread
from fastrlf.compiled.transfers import gather, scatter
from fastrlf.compiled.types import CONVERGED, WIDTH, Floats, Stopping
from fastrlf.radial.kernels.fast_path import descend, set_source
from fastrlf.radial.kernels.layout import Batch, Extras, Outputs, Plan, Rows
from fastrlf.radial.kernels.outputs import (
    watch_loadings,
    watch_voltages,
    write_powers,
    write_voltages,
)
from fastrlf.radial.kernels.sweeps import divide_flows, sweep


@routine
def _read_constants(plan: Plan, work: Floats, rows: Rows, constant: Floats) -> bool:
    """Fill in the net loads that all scenarios share. Returns whether the plan can hold them."""
    fits = True
    for slot in range(len(constant)):
        constant[slot] = 0.0
    for bus in range(len(plan.node_of)):
        node, p, q = plan.node_of[bus], rows.p.constant[bus], rows.q.constant[bus]
        constant[2 * node], constant[2 * node + 1] = p * plan.per_mva, q * plan.per_mva
        fits &= node < len(plan.nodes) or not len(plan.recovery) or (p == 0.0 and q == 0.0)
    for injection in plan.injections:
        constant[2 * injection.node] -= injection.p
        constant[2 * injection.node + 1] -= injection.q
    for slot in range(2 * len(plan.nodes)):
        put(work, plan.loads + slot, constant[slot])
    return fits


@routine
def _read_rows(plan: Plan, work: Floats, rows: Rows, constant: Floats, row: int) -> Mask:
    """Add what varies. Returns the lanes whose loads are finite, and at buses that the plan has."""
    total = stray = spread(work, 0.0)
    for part, (values, columns, weights, places, _) in enumerate((rows.p, rows.q)):
        for k in range(len(places)):
            node = plan.node_of[np.uint64(places[k])]
            load = gather(values, row, columns[k]) * (weights[k] * plan.per_mva)
            if node == len(plan.nodes):
                stray = stray + magnitude(load)
            else:
                slot, total = 2 * node + part, total + load
                put(work, plan.loads + slot, load + constant[np.uint64(slot)])
    for root in range(plan.roots):
        set_source(plan, work, root, gather(rows.source_vm, row, root))
    return 0.0 * total + min(len(plan.recovery), 1) * stray == 0.0


@kernel("batches")
def solve_many(
    plan: Plan,
    extras: Extras | None,
    work: Floats,
    rows: Rows,
    batch: Batch,
    out: Outputs,
    stopping: Stopping,
    is_frozen: bool,
) -> None:
    """Solve each scenario into the same row of `out`, by frozen steps or on the true tangent.

    A scenario that loads a bus which a reduced plan has removed ends as BAD_INPUT. Only the true
    tangent on the whole forest writes every row; the others may leave failed ones as they are.
    """
    if not _read_constants(plan, work, rows, batch.constant):
        return
    for row in range(0, len(out.outcome), WIDTH):
        valid, point = _read_rows(plan, work, rows, batch.constant, row), 0
        if len(plan.recovery) and not any_lane(valid):
            continue
        if is_frozen:
            status, iterations = sweep(plan, extras, work, valid, batch.response, stopping)
        else:
            point, status, iterations, _ = descend(plan, extras, None, work, valid, 0.0, stopping)
        solved = status == CONVERGED
        scatter(out.outcome, row, 0, status)
        scatter(out.outcome, row, 1, iterations)
        if is_frozen and not any_lane(solved):
            continue
        has_flows = is_frozen and not (len(plan.recovery) or out.supply.size)
        if is_frozen and not has_flows:
            divide_flows(plan, work)
        if out.vm.size:
            write_voltages(plan, None, work, (point, has_flows), solved, (out.vm, out.va), row)
        if batch.extremes.limits.size:
            watch_voltages(plan, work, point, solved, out.summary, batch.extremes, row)
            watch_loadings(batch.flows, work, point, solved, out.summary, batch.extremes, row)
        if out.supply.size:
            write_powers(plan, extras, batch.flows, work, point, solved, out, row)
