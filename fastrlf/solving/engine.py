"""Solve the scenarios of a batch: group them by network, and hand chunks to a solver's lanes."""

import threading
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import CONVERGED, RUNNING, WIDTH, Inputs, Integers
from fastrlf.network import Inverter, Network
from fastrlf.network.controls import built_in_controls, custom_controls
from fastrlf.network.internal import AnyNetwork
from fastrlf.network.loads import warn_unsupplied
from fastrlf.network.states import control_states
from fastrlf.options import Options
from fastrlf.result import Result
from fastrlf.result.batch import BatchArrays, as_batch_row, merge_rows
from fastrlf.result.limits import load_voltages, voltage_checks
from fastrlf.result.summary import LOST_LOADS
from fastrlf.solving.custom_controls import settle_scenarios
from fastrlf.solving.dispatch import Lanes, lanes_for, reach_of, run, run_again
from fastrlf.solving.scenarios import Group, Scenarios
from fastrlf.solving.threads import share_out, usable_cores

_NODE_SOLVES_A_CHUNK = 250_000  # about 10 ms, so that Ctrl-C is prompt and threads share evenly
_FEWEST_STEPS_A_CHUNK = 16 * WIDTH  # of a series, whose lanes start afresh in each chunk
_ROWS_AT_ONCE = 64  # in a pass over the loads


class Request(NamedTuple):
    """What the caller asks of a batch."""

    wanted: Collection[str]  # the groups of outputs
    options: Options
    threads: int | None


def solve_scenarios(scenarios: Scenarios, request: Request, warns: bool = True) -> BatchArrays:
    """Solve a batch, and return its arrays by the names that BatchResult gives them.

    If `warns` is false, unsupplied buses cause no warning.
    """
    net = scenarios.net
    if scenarios.count and request.options.controls and custom_controls(net.controls):
        return settle_scenarios(scenarios, request.wanted, request.options)

    batch = _Batch(scenarios, request)
    threads = request.threads or usable_cores()
    is_series = request.options.step_hours is not None
    groups = scenarios.groups(in_order=is_series)
    if not groups:
        arrays = batch.solve_on_one_network(scenarios, threads)
    elif is_series:
        arrays = batch.solve_groups_in_order(groups, threads)
    else:
        arrays = batch.solve_groups(groups, threads)
    if warns and batch.unsupplied:
        rows = np.unique(np.concatenate(batch.unsupplied))
        when = " in some scenarios" if groups else ""
        warn_unsupplied(net, rows, f"up to {max(batch.most_lost_mw):.6g} MW", when)
    return arrays


class _Batch:
    """The solves of one call. It collects the unsupplied buses of all of them for one warning."""

    def __init__(self, scenarios: Scenarios, request: Request) -> None:
        self._scenarios = scenarios
        self._wanted = request.wanted
        self._options = request.options
        self._lock = threading.Lock()
        self.unsupplied: list[Integers] = []
        self.most_lost_mw: list[float] = []

    def solve_groups(self, groups: list[Group], threads: int) -> BatchArrays:
        """Solve each group on the network with its own taps and switches."""
        scenarios = self._scenarios
        arrays: BatchArrays = {}
        threads_a_group = max(threads // len(groups), 1)

        def solve_some(numbers: Iterator[int]) -> None:
            for number in numbers:
                rows, columns = groups[number]
                subset = scenarios.subset(scenarios.net.replace(**columns), rows)
                part = self.solve_on_one_network(subset, threads_a_group)
                with self._lock:
                    merge_rows(arrays, scenarios.count, rows, part)

        share_out(range(len(groups)), solve_some, threads)
        return arrays

    def solve_groups_in_order(self, groups: list[Group], threads: int) -> BatchArrays:
        """Solve the groups of a series one after another, each from the last one's final network.

        A tap or a switch is set only where its input changes, so elsewhere the controls' moves
        stay.
        """
        scenarios = self._scenarios
        arrays: BatchArrays = {}
        net = scenarios.net
        before = {name: getattr(net, name) for name in groups[0].columns}
        for rows, columns in groups:
            changes = {
                name: np.where(values != before[name], values, getattr(net, name))
                for name, values in columns.items()
            }
            net = net.replace(**changes)
            part = self.solve_on_one_network(scenarios.subset(net, rows), threads)
            merge_rows(arrays, scenarios.count, rows, part)
            net = part.get("final_network", net)
            before = columns
        arrays["final_network"] = net
        return arrays

    def solve_on_one_network(self, scenarios: Scenarios, threads: int) -> BatchArrays:
        """Solve scenarios that share their taps and switches."""
        net = scenarios.net
        options = self._options
        if not (options.controls and _has_memory(net)):
            options = options._replace(step_hours=None)  # its steps are then a plain batch
        lanes = lanes_for(net, scenarios.count, self._wanted, options, scenarios.varies_generation)
        is_in_order = options.step_hours is not None
        left_over = _run_lanes(lanes, scenarios, is_in_order, 1 if is_in_order else threads)

        arrays = lanes.results()
        if "control_state" not in arrays:
            arrays |= _controls_at_rest(net, scenarios.count)
        self._add_lost_load(scenarios, arrays)
        if left_over:
            self._solve_one_by_one(scenarios, left_over, arrays, threads)
        if "voltages" in self._wanted and scenarios.varies("in_service"):
            _add_load_voltages(net, arrays)
        return arrays

    def _solve_one_by_one(
        self, scenarios: Scenarios, rows: list[int], arrays: BatchArrays, threads: int
    ) -> None:
        """Solve singly the `rows` that the lanes gave up on, and put them into `arrays`."""
        net = scenarios.net
        options = self._options._replace(step_hours=None)

        def solve_some(some_rows: Iterator[int]) -> None:
            for row in some_rows:
                tables = scenarios.inputs(slice(row, row + 1))
                inputs = Inputs(*(table[0].copy() for table in tables))
                solution = run_again(net, inputs, options, run(net, inputs, options))
                part = as_batch_row(Result(net, solution, call=(inputs, options)), self._wanted)
                with self._lock:
                    merge_rows(arrays, scenarios.count, np.array([row]), part)

        share_out(rows, solve_some, threads)

    def _add_lost_load(self, scenarios: Scenarios, arrays: BatchArrays) -> None:
        """Note the buses that no source reaches, and put their load into the summary."""
        reach = reach_of(scenarios.net)
        total_mw = np.zeros(scenarios.count)
        most_mw = np.full(len(reach.stored_inputs.p), np.nan)
        if len(reach.lost_loads):
            for start in range(0, scenarios.count, _ROWS_AT_ONCE):
                rows = slice(start, min(start + _ROWS_AT_ONCE, scenarios.count))
                lost_mw = reach.lost_mw(scenarios.values("p_load_mw", rows))
                total_mw[rows] = np.nansum(lost_mw, axis=1)
                so_far = most_mw[reach.lost_loads]
                most_mw[reach.lost_loads] = np.fmax(so_far, np.fmax.reduce(lost_mw))
        if len(reach.unsupplied):
            self.unsupplied.append(reach.unsupplied)
            self.most_lost_mw.append(total_mw.max(initial=0.0))
        if "summary" in self._wanted:
            arrays["unsupplied_mw"] = np.where(arrays["code"] == CONVERGED, total_mw, np.nan)
            arrays[LOST_LOADS] = most_mw


def _has_memory(net: AnyNetwork) -> bool:
    """Whether some control carries a state from one step to the next."""
    return any(not isinstance(control, Inverter) for control in built_in_controls(net.controls))


def _run_lanes(lanes: Lanes, scenarios: Scenarios, is_in_order: bool, threads: int) -> list[int]:
    """Solve all scenarios in chunks. Returns those that must be solved again, one by one."""
    # Chunks never depend on the number of threads, and so neither do the results.
    chunk = WIDTH * (_NODE_SOLVES_A_CHUNK // (WIDTH * lanes.effort))
    chunk = max(chunk, _FEWEST_STEPS_A_CHUNK if is_in_order else WIDTH)
    # Codes above RUNNING say that the lanes gave up. If failures are in doubt, they count too.
    last_final_code = CONVERGED if lanes.doubts_failures else RUNNING
    left_over: list[int] = []

    def solve_some(starts: Iterator[int]) -> None:
        solve = lanes.worker()
        for start in starts:
            codes = solve(slice(start, min(start + chunk, scenarios.count)), scenarios)
            for row in (codes > last_final_code).nonzero()[0].tolist():
                scenarios.require_finite_powers(start + row)
                left_over.append(start + row)

    share_out(range(0, scenarios.count, chunk), solve_some, threads)
    return left_over


def _controls_at_rest(net: AnyNetwork, count: int) -> BatchArrays:
    states = np.empty((count, len(net.controls)))
    if net.controls:
        states[:] = control_states(net)
    return {"control_state": states, "operations": np.zeros(states.shape, int)}


def _add_load_voltages(net: AnyNetwork, arrays: BatchArrays) -> None:
    """Add the voltages across the loads, for a group that has its own switches.

    A result would work them out later from the caller's network, which may supply other loads.
    """
    if not isinstance(net, Network):
        checks = voltage_checks(net)
        arrays["load_vm_pu"] = load_voltages(net, checks, arrays["vm_pu"], arrays["va_degree"])
