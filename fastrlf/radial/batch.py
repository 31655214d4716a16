"""Scenarios on the fast path, eight at a time."""

from collections.abc import Callable, Collection
from functools import partial

import numpy as np

from fastrlf.checks import frozen
from fastrlf.compiled.types import (
    BAD_PIVOT,
    CONVERGED,
    WIDTH,
    Array,
    Floats,
    Generation,
    Inputs,
    Stopping,
    aligned,
)
from fastrlf.compiled.watch import LOSS, SUMMARY, Watch, new_watch, summarize
from fastrlf.network import Network
from fastrlf.radial.kernels import layout
from fastrlf.radial.kernels.fast_path import solve_many
from fastrlf.radial.kernels.layout import Batch, Outputs
from fastrlf.radial.solution import flows_of, generator_power, is_rated, source_power
from fastrlf.radial.tree import tree_of

_NOTHING_REMOVED = np.zeros(0, bool)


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
        widths = [buses] * 2 + [branches] * 4 + [supplies, SUMMARY * powers, 2]
        self._out = Outputs(*(aligned(count, width) for width in widths))
        self._branches = tree.branches(net) if powers else np.zeros(0, layout.BRANCH)
        self._extras = tree.extras_for(q_limits)
        self._reduction = None if powers else tree.reduction  # it recovers voltages alone
        self._watches: list[Watch] = []
        self.doubts_failures = tree.can_mislead
        self.effort = len(tree.nodes) + 8 * len(tree.borders.records) ** 2

    def worker(self) -> Callable[[slice, Inputs, Generation | None], Floats]:
        net, watching = self._net, "summary" in self._wanted
        buses, branches = len(net.bus_ids) * watching, len(net.from_bus) * watching
        self._watches.append(
            watch := new_watch(net.vm_min_pu[:buses], net.vm_max_pu[:buses], branches)
        )
        return partial(
            self._solve,
            aligned(self._tree.work_size, WIDTH),
            Batch(self._branches, _NOTHING_REMOVED, watch),
        )

    def _solve(
        self, work: Floats, batch: Batch, rows: slice, inputs: Inputs, _: Generation | None
    ) -> Floats:
        """Try the reduced forest, and take what that leaves unsolved to the whole one."""
        out = Outputs(*(array[rows] for array in self._out))
        plan = self._tree.plan
        extras = self._extras
        out.outcome[:] = BAD_PIVOT
        if self._reduction is not None:
            reduced = batch._replace(removed=self._reduction.removed)
            solve_many(self._reduction.plan, extras, work, inputs, reduced, out, self._stopping)
        left = np.flatnonzero(out.outcome[:, 0] != CONVERGED)
        if len(left) == len(out.outcome):
            solve_many(plan, extras, work, inputs, batch, out, self._stopping)
        elif len(left):
            part = Outputs(*(np.empty((len(left), array.shape[1])) for array in out))
            solve_many(
                plan,
                extras,
                work,
                Inputs(*(frozen(each[left]) for each in inputs)),
                batch,
                part,
                self._stopping,
            )
            for array, values in zip(out, part, strict=True):
                array[left] = values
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
        if "summary" in wanted:
            found |= summarize(net.bus_ids, out.summary, self._watches, is_rated(self._branches))
        return found
