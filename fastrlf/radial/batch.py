"""Scenarios on the fast path, eight at a time."""

from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.memory import aligned, result_array
from fastrlf.compiled.summary import LOSS, NO_EXTREMES_IN_LANES, SUMMARY_WIDTH
from fastrlf.compiled.types import (
    BAD_PIVOT,
    CONVERGED,
    WIDTH,
    Array,
    Floats,
    Source,
    Sparse,
    Stopping,
)
from fastrlf.network import Network
from fastrlf.network.internal import prepared
from fastrlf.options import DEFAULT
from fastrlf.radial.borders import flat_response
from fastrlf.radial.flows import NO_FLOWS, flows_for
from fastrlf.radial.kernels.layout import Batch, Flows, Outputs, Plan, Rows
from fastrlf.radial.kernels.many import solve_many
from fastrlf.radial.solution import flows_of, generator_power, source_power
from fastrlf.radial.tree import tree_of
from fastrlf.result.summary import Summary

_NO_RESPONSE = np.zeros((0, 0))
_NO_PLACES = np.zeros(0, np.int64)
_MOST_STEPS = 6  # frozen ones that cost as much as a solve of a plain tree on the true tangent


def _response(net: Network) -> Floats | None:
    """The borders' matrix for frozen steps, or None if those do not pay at the network's loads."""
    tree = tree_of(net)
    response: Floats | None = _NO_RESPONSE
    if len(tree.borders.records):
        response = flat_response(tree.borders, tree.nodes, tree.no_load_vm() ** 2)
    if response is None:
        return None
    p, q = (
        Sparse(np.empty((1, 0)), _NO_PLACES, each[:0], _NO_PLACES, each) for each in tree.own[:2]
    )
    out = Outputs._make([np.empty((1, 0))] * len(Outputs._fields))._replace(
        outcome=np.empty((1, 2))
    )
    batch = Batch(NO_FLOWS, NO_EXTREMES_IN_LANES, np.empty(2 * len(tree.nodes) + 2), response)
    steps = _MOST_STEPS if tree.extras is None else DEFAULT.max_iter
    rows, work = Rows(p, q, tree.own.source_vm[None]), aligned(tree.work_size, WIDTH)
    solve_many(tree.plan, tree.extras, work, rows, batch, out, Stopping(DEFAULT.tol, steps), True)
    return response if out.outcome[0, 0] == CONVERGED else None


class _Stage(NamedTuple):
    """One way to solve. What it leaves unsolved goes on to the next."""

    plan: Plan
    flows: Flows
    is_frozen: bool


class TreeLanes:
    """The outputs of one batch, and a worker for each thread that fills them."""

    def __init__(
        self, net: Network, count: int, wanted: Collection[str], stopping: Stopping, q_limits: str
    ) -> None:
        self._net, self._wanted, self._stopping = net, wanted, stopping
        self._tree = tree = tree_of(net)
        powers = "flows" in wanted or "summary" in wanted
        buses = len(net.bus_ids) * ("voltages" in wanted)
        branches = len(net.from_bus) * ("flows" in wanted)
        supplies = (2 * tree.roots + len(tree.borders.records)) * powers
        widths = [buses] * 2 + [branches] * 4 + [supplies, SUMMARY_WIDTH * powers, 2]
        self._out = Outputs._make([result_array((count, width)) for width in widths])
        self._extras = tree.extras_for(q_limits)
        self._response = response = prepared(net, _response)
        forests = [(tree.plan, flows_for(net, "summary" in wanted) if powers else NO_FLOWS)]
        if (reduced := tree.reduction) is not None:
            recovering = forests[0][1]._replace(recovery=reduced.recovery, parts=reduced.parts)
            forests.insert(0, (reduced.plan, recovering))
        ways = (False,) if response is None else (True, False)
        self._stages = [_Stage(*forest, is_frozen) for forest in forests for is_frozen in ways]
        self._summary = Summary(net) if "summary" in wanted else None
        self.doubts_failures = tree.can_mislead
        self.effort = len(tree.nodes) + len(tree.borders.records) ** 2

    def worker(self) -> Callable[[slice, Source], Floats]:
        tree = self._tree
        extremes = NO_EXTREMES_IN_LANES
        if self._summary is not None:
            extremes = self._summary.new_extremes(in_lanes=True)
        response = _NO_RESPONSE if self._response is None else self._response
        batch = Batch(NO_FLOWS, extremes, np.empty(2 * len(tree.nodes) + 2), response)
        return partial(self._solve, aligned(tree.work_size, WIDTH), batch)

    def _solve(self, work: Floats, batch: Batch, chosen: slice, source: Source) -> Floats:
        out, rows = self._out, Rows(*source.sparse(chosen))
        if chosen.stop - chosen.start < len(out.outcome):
            out = Outputs._make([array[chosen] for array in out])
        left = None
        out.outcome.fill(BAD_PIVOT)
        for plan, flows, is_frozen in self._stages:
            given, part = rows, out
            if left is not None and len(left) < len(out.outcome):
                p, q = (each._replace(values=each.values[left]) for each in rows[:2])
                given = Rows(p, q, rows.source_vm[left])
                part = Outputs(*(array[left] for array in out))
            own = Batch(flows, *batch[1:])
            solve_many(plan, self._extras, work, given, own, part, self._stopping, is_frozen)
            for array, values in zip(out, part, strict=True) if part is not out else ():
                array[left] = values
            if not len(left := (out.outcome[:, 0] != CONVERGED).nonzero()[0]):
                break
        return out.outcome[:, 0]

    def results(self) -> dict[str, Array]:
        net, out, wanted = self._net, self._out, self._wanted
        found = {
            "code": out.outcome[:, 0].astype(np.int8),
            "iterations": out.outcome[:, 1].astype(int),
        }
        if "voltages" in wanted:
            found |= {"vm_pu": out.vm, "va_degree": out.va}
        if "flows" in wanted:
            found |= flows_of(out) | generator_power(net, out.supply)
        if out.summary.shape[1]:
            found |= source_power(net, out.supply) | {"loss_mw": out.summary[:, LOSS]}
        if self._summary is not None:
            found |= self._summary.results(out.summary)
        return found
