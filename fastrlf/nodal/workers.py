"""One thread's part in a batch or a series.

A worker solves a block of scenarios in lanes, with the controls as they stand. A scenario that
fails there, or in which a control wants to act, is then settled alone.
"""

from typing import NamedTuple

import numpy as np

from fastrlf.compiled.memory import aligned
from fastrlf.compiled.summary import NO_EXTREMES, NO_EXTREMES_IN_LANES
from fastrlf.compiled.types import (
    BAD_INPUT,
    CONVERGED,
    HANDED_OVER,
    RUNNING,
    WIDTH,
    Booleans,
    Floats,
    Generation,
    Integers,
    ScenarioSource,
)
from fastrlf.network import Network
from fastrlf.network.internal import AnyNetwork
from fastrlf.nodal import balanced
from fastrlf.nodal.kernels.layout import SOLVE, WRITE, Outputs, Scenario
from fastrlf.nodal.kernels.outputs import run_rows
from fastrlf.nodal.load_flow import Settings
from fastrlf.nodal.prepared import Prepared
from fastrlf.nodal.runner import Runner
from fastrlf.result.summary import Summary


class Job(NamedTuple):
    """What the workers of one call share. Each array has a row for each scenario."""

    net: AnyNetwork
    prepared: Prepared
    settings: Settings
    out: Outputs
    positions: Floats  # of the controls
    operations: Integers
    stated_p: Floats  # of the generators; it has no columns unless flows are wanted
    summary: Summary | None


class _Block(NamedTuple):
    """Some scenarios that follow each other, with their rows of the outputs."""

    first: int  # its first row in the job
    scenario: Scenario
    out: Outputs
    stored_mwh: Floats  # (scenarios, batteries), after each

    @property
    def codes(self) -> Floats:
        return self.out.outcome[:, 0]


class _Worker:
    """What batches and series have in common."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._controls = job.prepared.controls
        self._may_move = job.settings.controls and self._controls.can_move
        self._batteries = self._controls.batteries if job.settings.controls else None
        self.runner = Runner(job.prepared, job.settings)
        self._start = job.prepared.start
        self._work = aligned(self.runner.grid.slots.size, WIDTH)
        self._extremes = NO_EXTREMES_IN_LANES
        self._extremes_of_one = NO_EXTREMES
        if job.summary is not None:
            self._extremes = job.summary.new_extremes(in_lanes=True)
            self._extremes_of_one = job.summary.new_extremes(in_lanes=False)

    def solve(self, rows: slice, source: ScenarioSource) -> Floats:
        """Solve some rows of the job, and return their codes."""
        generation = source.generation(rows)
        chunk = Scenario(*source.inputs(rows), *self._generation(generation))
        has_state = self._may_move or self._batteries is not None
        height = WIDTH if has_state else rows.stop - rows.start
        first = rows.start
        while first < rows.stop:
            within = slice(first - rows.start, first - rows.start + height)
            scenario = Scenario(*(table if len(table) == 1 else table[within] for table in chunk))
            block_rows = slice(first, min(first + height, rows.stop))
            first += self._solve_block(self._block(block_rows, scenario, generation is None))
        return self._job.out.outcome[rows, 0]

    def _solve_block(self, block: _Block) -> int:
        """Solve the scenarios of a block from its first on. Returns how many are done."""
        raise NotImplementedError

    def _generation(self, generation: Generation | None) -> Generation:
        """The generators' powers for the kernels. None gives the network's own, as one row."""
        if generation is None:
            stated = self._job.prepared.model.generation
            return Generation(stated.p[None], stated.q[None])
        if isinstance(self._job.net, Network):
            return balanced.stated_generation(self._job.net, generation)
        return generation

    def _block(self, rows: slice, scenario: Scenario, follows_schedules: bool) -> _Block:
        """The scenarios of some rows, with the batteries' powers cut to what they can do."""
        job = self._job
        count = rows.stop - rows.start
        stored_mwh = np.zeros((count, len(self._controls.battery_rows)))
        if self._batteries is not None:
            gen_p = np.array(np.broadcast_to(scenario.gen_p, (count, scenario.gen_p.shape[1])))
            generators = self._batteries.generators
            hours = job.settings.step_hours
            stored = self.runner.state.positions[self._controls.battery_rows]
            for lane in range(count):
                asked_mw = gen_p[lane, generators]
                if follows_schedules and hours is not None:
                    asked_mw = self._batteries.scheduled(asked_mw, rows.start + lane)
                gen_p[lane, generators], stored = self._batteries.run(asked_mw, stored, hours or 0)
                stored_mwh[lane] = stored
            scenario = scenario._replace(gen_p=gen_p)
        if job.stated_p.shape[1]:
            job.stated_p[rows] = scenario.gen_p
        return _Block(
            rows.start, scenario, Outputs(*(table[rows] for table in job.out)), stored_mwh
        )

    def _run_lanes(self, block: _Block, task: int) -> None:
        runner = self.runner
        inputs = block.scenario, self._start
        results = block.out, self._extremes
        stopping = runner.settings.stopping
        run_rows(runner.grid, runner.circuit.view, self._work, inputs, results, stopping, task)

    def _needs_settling(self, block: _Block) -> Booleans:
        """For each lane that has been solved: whether it failed, or a control wants to act."""
        is_unsettled = block.codes != CONVERGED
        if self._may_move:
            runner = self.runner
            is_restless = self._controls.restless_lanes(runner.circuit, self._work, runner.state)
            is_unsettled |= is_restless[: len(is_unsettled)]
        return is_unsettled

    def _write_lanes(self, block: _Block, is_left_out: Booleans) -> None:
        """Write the results of the lanes that are not left out. Only those count in the summary."""
        block.codes[is_left_out & (block.codes != BAD_INPUT)] = RUNNING
        if not is_left_out.all():
            self._run_lanes(block, WRITE)

    def _start_from_lane(self, lane: int, has_converged: bool) -> Floats:
        """Where a scenario starts when it is settled alone: at its lane's solution, if any."""
        if has_converged:
            return self.runner.voltages(self._work[:, lane])
        return self._job.prepared.start

    def _settle_alone(self, block: _Block, lane: int, start: Floats) -> bool:
        """Solve one scenario with its controls, and write its row. Returns whether it converged."""
        job = self._job
        row = block.first + lane
        scenario = Scenario(*(table[min(lane, len(table) - 1)].copy() for table in block.scenario))
        code, iterations, job.operations[row] = self.runner.settle(job.net, scenario, start)
        with_voltages = bool(job.out.vm.size)
        with_powers = bool(job.out.supply.size)
        out = self.runner.write(code, with_voltages, with_powers, self._extremes_of_one)
        for table, values in zip(job.out, out, strict=True):
            if table.size:
                table[row] = values
        job.out.outcome[row] = code, iterations
        job.positions[row] = self.runner.state.positions
        return code == CONVERGED


class BatchWorker(_Worker):
    """Solves each scenario from the network's own state."""

    def _solve_block(self, block: _Block) -> int:
        if not self._may_move:
            self._run_lanes(block, SOLVE | WRITE)
            for lane in np.flatnonzero(block.codes == HANDED_OVER).tolist():
                self._settle_alone(block, lane, self._start)
            return len(block.codes)

        self._run_lanes(block, SOLVE)
        has_converged = block.codes == CONVERGED
        is_unsettled = self._needs_settling(block)
        self._write_lanes(block, is_unsettled)
        for lane in np.flatnonzero(is_unsettled & (block.codes != BAD_INPUT)).tolist():
            self._settle_alone(block, lane, self._start_from_lane(lane, has_converged[lane]))
            self.runner.go_to(self._controls.initial)
        return len(block.codes)


class SeriesWorker(_Worker):
    """Solves each step from the state that the last one left.

    The lanes assume that no control acts, so they hold only up to the first step in which one does.
    """

    def _solve_block(self, block: _Block) -> int:
        self._run_lanes(block, SOLVE)
        has_converged = block.codes == CONVERGED
        is_unsettled = self._needs_settling(block)
        count = len(is_unsettled)
        quiet = int(is_unsettled.argmax()) if is_unsettled.any() else count
        self._write_lanes(block, np.arange(count) >= quiet)
        if quiet:
            self._start = self._start_from_lane(quiet - 1, has_converged=True)
            self._pass_time(block, slice(0, quiet))
        if quiet == count:
            return count

        if block.codes[quiet] != BAD_INPUT:
            start = self._start_from_lane(quiet, has_converged[quiet])
            if self._settle_alone(block, quiet, start):
                self._start = self.runner.voltages()
                self._pass_time(block, slice(quiet, quiet + 1))
        return quiet + 1

    def _pass_time(self, block: _Block, lanes: slice) -> None:
        """Note the state after each of these steps, and let their time go by."""
        job = self._job
        rows = slice(block.first + lanes.start, block.first + lanes.stop)
        stored_mwh = block.stored_mwh[lanes]
        job.positions[rows] = self.runner.state.positions
        job.positions[rows, self._controls.battery_rows] = stored_mwh
        hours = len(stored_mwh) * (job.settings.step_hours or 0)
        self.runner.state = self._controls.after(self.runner.state, hours, stored_mwh[-1])
