"""Scenarios in the nodal solver's lanes: each from the network's own state, or in order."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from fastrlf.compiled.memory import aligned, result_array
from fastrlf.compiled.summary import NO_EXTREMES, NO_EXTREMES_IN_LANES, SUMMARY_WIDTH
from fastrlf.compiled.types import (
    BAD_INPUT,
    BAD_PIVOT,
    CONVERGED,
    RUNNING,
    WIDTH,
    Floats,
    Generation,
    Source,
)
from fastrlf.network import Network
from fastrlf.network.internal import AnyNetwork
from fastrlf.nodal import balanced
from fastrlf.nodal.kernels.layout import SOLVE, WRITE, Outputs, Scenario
from fastrlf.nodal.kernels.outputs import run_rows
from fastrlf.nodal.runner import Prepared, Runner, Settings
from fastrlf.nodal.solution import conductors_of, flows_of, supply_of
from fastrlf.result.summary import Summary


class NodalLanes:
    """The outputs of one batch, and a worker for each thread that fills them.

    With `hours`, the length of a step, it is a series: one worker takes all rows in order.
    """

    doubts_failures = False

    def __init__(
        self,
        net: AnyNetwork,
        prepared: Prepared,
        count: int,
        wanted: Collection[str],
        settings: Settings,
    ) -> None:
        self.net = net
        self.prepared = prepared
        self.wanted = wanted
        self.settings = settings
        self.hours = settings.step_hours
        model, flows = prepared.model, "flows" in wanted
        powers = bool({"flows", "summary", "conductors"} & set(wanted))
        conductors = int(model.passive.branches["size"][: model.branches].sum())
        widths = [model.shown * ("voltages" in wanted)] * 2 + [model.branches * flows] * 4
        widths += [len(model.units) * flows] * 2 + [conductors * ("conductors" in wanted)] * 4
        widths += [2 * len(model.own.source_vm) * powers, SUMMARY_WIDTH * powers, 2]
        self.out = Outputs._make([result_array((count, width)) for width in widths])
        self.states = np.tile(prepared.panel.initial.values, (count, 1))
        self.operations = np.zeros(self.states.shape, int)
        self.stated = np.empty((count, len(model.generation.p) * flows))
        nodes, removed = prepared.circuit.count, prepared.circuit.grid.factors.kept
        self.effort = nodes + 2 * (nodes - removed)
        # No worker is kept: that cycle would hold each batch's memory until a full collection.
        self.summary = Summary(net) if "summary" in wanted else None

    def worker(self) -> Callable[[slice, Source], Floats]:
        worker = _Worker(self)
        self._runner = worker.runner
        return worker.solve

    def results(self) -> dict[str, Any]:
        net, out, wanted = self.net, self.out, self.wanted
        found: dict[str, Any] = {
            "code": out.outcome[:, 0].astype(np.int8),
            "iterations": out.outcome[:, 1].astype(int),
        }
        found |= {"control_state": self.states, "operations": self.operations}
        if "voltages" in wanted:
            found |= {"vm_pu": out.vm, "va_degree": out.va}
        if "flows" in wanted:
            found |= flows_of(net, self.prepared, out, self.stated)
        if "conductors" in wanted:
            found |= conductors_of(out)
        if "flows" in wanted or "summary" in wanted:
            found |= supply_of(out)
        if self.summary is not None:
            found |= self.summary.results(out.summary)
        if self.hours is not None:
            found["final_network"] = self.prepared.panel.network_in(
                net, self._runner.state, len(out.outcome)
            )
        return found


class _Worker:
    def __init__(self, lanes: NodalLanes) -> None:
        self._lanes, self._panel = lanes, lanes.prepared.panel
        self.runner, self._start = Runner(lanes.prepared, lanes.settings), lanes.prepared.start
        self._work = aligned(self.runner.grid.slots.size, WIDTH)
        self._extremes = NO_EXTREMES_IN_LANES
        self._extremes_of_one = NO_EXTREMES
        if lanes.summary is not None:
            self._extremes = lanes.summary.new_extremes(in_lanes=True)
            self._extremes_of_one = lanes.summary.new_extremes(in_lanes=False)
        self._acts = lanes.settings.controls and self._panel.moves
        self._stores = self._panel.stores[: len(self._panel.stores) * lanes.settings.controls]

    def solve(self, rows: slice, source: Source) -> Floats:
        inputs, given = source.inputs(rows), source.generation(rows)
        lanes, own = self._lanes, self._lanes.prepared.model.generation
        generation = given or Generation(own.p[None], own.q[None])
        if given is not None and isinstance(lanes.net, Network):
            generation = balanced.stated_generation(lanes.net, given)
        scenario = Scenario(*inputs, *generation)
        at = rows.start
        height = WIDTH if self._acts or len(self._stores) else rows.stop - rows.start
        while at < rows.stop:
            part = slice(at - rows.start, at - rows.start + height)
            block = Scenario(*(table if len(table) == 1 else table[part] for table in scenario))
            at += self._block(slice(at, min(at + height, rows.stop)), block, given is None)
        return lanes.out.outcome[rows, 0]

    def _run(self, block: Scenario, out: Outputs, task: int) -> None:
        runner, results = self.runner, (out, self._extremes)
        circuit, given = (runner.grid, runner.circuit.view), (block, self._start)
        run_rows(*circuit, self._work, given, results, runner.settings.stopping, task)

    def _with_storage(self, rows: slice, block: Scenario, follows: bool) -> tuple[Scenario, Floats]:
        """The scenarios with what the storage can do, and what it holds after each."""
        batteries = self._panel.batteries
        columns = self._panel.store_generators
        hours = self._lanes.hours
        stored = self.runner.state.values[self._stores]
        p = np.empty((rows.stop - rows.start, block.gen_p.shape[1]))
        p[:] = block.gen_p
        after = []
        for step, row in enumerate(p, rows.start):
            asked = row[columns]
            if follows and hours is not None:
                asked = batteries.asked(asked, step)
            row[columns], stored = batteries.run(asked, stored, hours or 0.0)
            after.append(stored)
        return block._replace(gen_p=p), np.array(after)

    def _block(self, rows: slice, block: Scenario, follows: bool) -> int:
        """Solve some rows; in a series, up to the first that needs care. Returns how many."""
        lanes, runner, count = self._lanes, self.runner, rows.stop - rows.start
        out, in_order = Outputs(*(array[rows] for array in lanes.out)), lanes.hours is not None
        stored, codes = np.zeros((count, 0)), out.outcome[:, 0]
        if len(self._stores):
            block, stored = self._with_storage(rows, block, follows)
        if lanes.stated.shape[1]:
            lanes.stated[rows] = block.gen_p
        if not (self._acts or in_order):
            self._run(block, out, SOLVE | WRITE)
            for row in np.flatnonzero(codes == BAD_PIVOT).tolist():
                self._alone(rows.start + row, block, row, self._start)
            return count
        self._run(block, out, SOLVE)
        solved = codes == CONVERGED
        left = ~solved
        if self._acts:
            left |= self._panel.restless(runner.circuit, self._work, runner.state)[:count]
        done = int(left.argmax()) if in_order and left.any() else count
        left[done:] = True
        codes[left & (codes != BAD_INPUT)] = RUNNING
        if not left.all():
            self._run(block, out, WRITE)
        if in_order and done:
            self._start = runner.voltages(self._work[:, done - 1])
            self._pass(slice(rows.start, rows.start + done), stored[:done])
        for row in np.flatnonzero(left[: done + 1] & (codes[: done + 1] != BAD_INPUT)).tolist():
            start = runner.voltages(self._work[:, row]) if solved[row] else lanes.prepared.start
            is_solved = self._alone(rows.start + row, block, row, start)
            lanes.states[rows.start + row] = runner.state.values
            if not in_order:
                runner.go_to(self._panel.initial)
            elif is_solved:
                self._start = runner.voltages()
                self._pass(slice(rows.start + row, rows.start + row + 1), stored[row : row + 1])
        return min(done + 1, count)

    def _pass(self, rows: slice, stored: Floats) -> None:
        """Let the time of these steps go by."""
        state, states = self.runner.state, self._lanes.states
        states[rows], states[rows, self._stores] = state.values, stored
        seconds = 3600 * len(stored) * (self._lanes.hours or np.inf)
        self.runner.state = state._replace(
            values=states[rows.stop - 1].copy(), open_for=state.open_for + seconds
        )

    def _alone(self, row: int, block: Scenario, lane: int, start: Floats) -> bool:
        lanes, runner = self._lanes, self.runner
        scenario = Scenario(*(table[min(lane, len(table) - 1)].copy() for table in block))
        code, iterations, lanes.operations[row] = runner.settle(lanes.net, scenario, start)
        found = runner.write(
            code, bool(lanes.out.vm.size), bool(lanes.out.supply.size), self._extremes_of_one
        )
        for array, values in zip(lanes.out, found, strict=True):
            if array.size:
                array[row] = values
        lanes.out.outcome[row] = code, iterations
        return code == CONVERGED
