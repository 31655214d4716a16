"""A batch on the fast path: the cheapest way first, and the next for what that leaves unsolved."""

from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.memory import aligned, result_array
from fastrlf.compiled.summary import LOSS, NO_EXTREMES_IN_LANES, SUMMARY_WIDTH, RunningExtremes
from fastrlf.compiled.types import (
    CONVERGED,
    HANDED_OVER,
    WIDTH,
    Array,
    Floats,
    Integers,
    ScenarioSource,
    Sparse,
    Stopping,
)
from fastrlf.network import Network
from fastrlf.network.internal import prepared
from fastrlf.options import DEFAULT
from fastrlf.radial.borders import no_load_response
from fastrlf.radial.flows import NO_FLOWS, flows_for
from fastrlf.radial.kernels.batch import solve_many
from fastrlf.radial.kernels.layout import (
    ITERATIONS,
    OUTCOME_WIDTH,
    STATUS,
    Batch,
    Flows,
    Outputs,
    Plan,
    Scenarios,
)
from fastrlf.radial.solution import branch_powers, generator_powers, source_powers
from fastrlf.radial.tree import Tree, tree_of
from fastrlf.result.summary import Summary

_NO_RESPONSE = np.zeros((0, 0))
_MOST_FROZEN_STEPS = 6  # so many cost as much as a solve of a plain tree on the true tangent


class _Stage(NamedTuple):
    """One way to solve: on the reduced or the whole forest, by frozen steps or the true tangent."""

    plan: Plan
    flows: Flows
    is_frozen: bool


class _Scratch(NamedTuple):
    """The arrays that one thread writes to while it works."""

    work: Floats
    constant_loads: Floats
    extremes: RunningExtremes


class TreeLanes:
    """The outputs of one batch, and a worker for each thread that fills them.

    Args:
        count: How many scenarios there are.
        wanted: The groups of outputs: any of "voltages", "flows" and "summary".
        q_limits: The rule for reactive limits, as in `Options`.
    """

    def __init__(
        self, net: Network, count: int, wanted: Collection[str], stopping: Stopping, q_limits: str
    ) -> None:
        tree = tree_of(net)
        self._net = net
        self._tree = tree
        self._wanted = wanted
        self._stopping = stopping
        self._extras = tree.extras_for(q_limits)
        self._out = _new_outputs(net, count, wanted)
        self._summary = Summary(net) if "summary" in wanted else None

        response = prepared(net, _frozen_response)
        self._response = _NO_RESPONSE if response is None else response
        flows = flows_for(net, "summary" in wanted) if _needs_powers(wanted) else NO_FLOWS
        self._stages = _stages(tree, flows, tries_frozen_steps=response is not None)

        self.doubts_failures = tree.can_mislead
        self.effort = len(tree.nodes) + len(tree.borders.records) ** 2

    def worker(self) -> Callable[[slice, ScenarioSource], Floats]:
        """For one thread: a function that solves some rows of the batch and returns their codes."""
        extremes = NO_EXTREMES_IN_LANES
        if self._summary is not None:
            extremes = self._summary.new_extremes(in_lanes=True)
        return partial(self._solve_rows, _new_scratch(self._tree, extremes))

    def results(self) -> dict[str, Array]:
        """The arrays, by the names that BatchResult gives them."""
        out = self._out
        arrays: dict[str, Array] = {
            "code": out.outcome[:, STATUS].astype(np.int8),
            "iterations": out.outcome[:, ITERATIONS].astype(int),
        }
        if "voltages" in self._wanted:
            arrays |= {"vm_pu": out.vm, "va_degree": out.va}
        if "flows" in self._wanted:
            arrays |= branch_powers(out) | generator_powers(self._net, out.supply)
        if _needs_powers(self._wanted):
            arrays |= source_powers(self._net, out.supply) | {"loss_mw": out.summary[:, LOSS]}
        if self._summary is not None:
            arrays |= self._summary.results(out.summary)
        return arrays

    def _solve_rows(self, scratch: _Scratch, rows: slice, source: ScenarioSource) -> Floats:
        scenarios = Scenarios(*source.sparse(rows))
        out = self._out
        if rows.stop - rows.start < len(out.outcome):
            out = _rows_of(out, rows)
        out.outcome.fill(HANDED_OVER)  # rows that a stage skips go on to the next
        status = out.outcome[:, STATUS]

        first_stage, *later_stages = self._stages
        self._run(first_stage, scratch, scenarios, out)
        for stage in later_stages:
            unsolved = (status != CONVERGED).nonzero()[0]
            if not len(unsolved):
                break
            if len(unsolved) == len(status):
                self._run(stage, scratch, scenarios, out)
                continue
            # Copy the unsolved scenarios together, so that they fill the lanes.
            retried = _rows_of(out, unsolved)
            self._run(stage, scratch, _scenarios_at(scenarios, unsolved), retried)
            for array, values in zip(out, retried, strict=True):
                array[unsolved] = values
        return status

    def _run(self, stage: _Stage, scratch: _Scratch, scenarios: Scenarios, out: Outputs) -> None:
        batch = Batch(stage.flows, scratch.extremes, scratch.constant_loads, self._response)
        solve_many(
            stage.plan,
            self._extras,
            scratch.work,
            scenarios,
            batch,
            out,
            self._stopping,
            stage.is_frozen,
        )


def _needs_powers(wanted: Collection[str]) -> bool:
    return "flows" in wanted or "summary" in wanted


def _new_outputs(net: Network, count: int, wanted: Collection[str]) -> Outputs:
    """Arrays with a row for each scenario. Those that are not wanted have no columns."""
    tree = tree_of(net)
    by_bus = (count, len(net.bus_ids) if "voltages" in wanted else 0)
    by_branch = (count, len(net.from_bus) if "flows" in wanted else 0)
    supply_width = summary_width = 0
    if _needs_powers(wanted):
        supply_width = 2 * tree.roots + len(tree.borders.records)
        summary_width = SUMMARY_WIDTH
    return Outputs(
        vm=result_array(by_bus),
        va=result_array(by_bus),
        p_from=result_array(by_branch),
        q_from=result_array(by_branch),
        p_to=result_array(by_branch),
        q_to=result_array(by_branch),
        supply=result_array((count, supply_width)),
        summary=result_array((count, summary_width)),
        outcome=result_array((count, OUTCOME_WIDTH)),
    )


def _new_scratch(tree: Tree, extremes: RunningExtremes) -> _Scratch:
    constant_loads = np.empty(2 * (len(tree.nodes) + 1))
    return _Scratch(aligned(tree.work_size, WIDTH), constant_loads, extremes)


def _rows_of(out: Outputs, rows: slice | Integers) -> Outputs:
    """Views for a slice, and copies for a list of rows."""
    return Outputs._make([array[rows] for array in out])


def _scenarios_at(scenarios: Scenarios, rows: Integers) -> Scenarios:
    p, q, source_vm = scenarios
    return Scenarios(
        p._replace(values=p.values[rows]), q._replace(values=q.values[rows]), source_vm[rows]
    )


def _stages(tree: Tree, flows: Flows, tries_frozen_steps: bool) -> list[_Stage]:
    """The ways to solve, in turn. The last is the true tangent on the whole forest."""
    forests = [(tree.plan, flows)]
    reduction = tree.reduction
    if reduction is not None:
        recovered_flows = flows._replace(recovery=reduction.recovery, parts=reduction.parts)
        forests.insert(0, (reduction.plan, recovered_flows))
    frozen_or_not = (True, False) if tries_frozen_steps else (False,)
    return [_Stage(*forest, is_frozen) for forest in forests for is_frozen in frozen_or_not]


def _frozen_response(net: Network) -> Floats | None:
    """The borders' matrix for frozen steps, or None if those do not pay at the network's loads."""
    tree = tree_of(net)
    response: Floats | None = _NO_RESPONSE
    if len(tree.borders.records):
        response = no_load_response(tree.borders, tree.nodes, tree.no_load_vm() ** 2)
    if response is None:
        return None

    # Try them on one scenario.
    p, q, source_vm = tree.stored_inputs
    scenario = Scenarios(_unvarying(p), _unvarying(q), source_vm[None])
    scratch = _new_scratch(tree, NO_EXTREMES_IN_LANES)
    batch = Batch(NO_FLOWS, scratch.extremes, scratch.constant_loads, response)
    out = _new_outputs(net, count=1, wanted=())
    most_steps = _MOST_FROZEN_STEPS if tree.extras is None else DEFAULT.max_iter
    stopping = Stopping(DEFAULT.tol, most_steps)
    solve_many(tree.plan, tree.extras, scratch.work, scenario, batch, out, stopping, True)
    return response if out.outcome[0, STATUS] == CONVERGED else None


def _unvarying(loads: Floats) -> Sparse:
    """One scenario with these loads."""
    nowhere = np.zeros(0, np.int64)
    return Sparse(
        values=np.empty((1, 0)),
        columns=nowhere,
        weights=np.empty(0),
        places=nowhere,
        constant=loads,
    )
