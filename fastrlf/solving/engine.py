"""Hand chunks of scenarios to a solver's lanes, in threads."""

import os
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import numpy as np

from fastrlf.compiled.types import CONVERGED, RUNNING, WIDTH, Array, Inputs
from fastrlf.compiled.watch import WORST
from fastrlf.network import Inverter
from fastrlf.network.internal import AnyNetwork
from fastrlf.network.loads import warn_unsupplied
from fastrlf.network.states import control_states
from fastrlf.options import Options
from fastrlf.result import Result
from fastrlf.result.batch import OVER_SCENARIOS
from fastrlf.solving.dispatch import lanes_for, reach_of, run, run_again
from fastrlf.solving.scenarios import Scenarios

_NODE_SOLVES_A_CHUNK = 250_000  # about 10 ms, so that Ctrl-C is prompt and threads share evenly


class Request(NamedTuple):
    wanted: Collection[str]
    options: Options
    threads: int | None
    hours: float | None = None  # of a step, if it is a series; 0 if that is unknown


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def share_out(tasks: Sequence[int], work: Callable[[Iterator[int]], None], threads: int) -> None:
    """Each thread runs `work` on an iterator, and all of those draw from the same tasks."""
    if min(threads, len(tasks)) <= 1:
        return work(iter(tasks))
    pending, lock = iter(tasks), threading.Lock()
    go, stop = threading.Event(), threading.Event()

    def draw() -> int | None:
        with lock:
            return None if stop.is_set() else next(pending, None)

    def guarded() -> None:
        go.wait()  # until the pool knows all its threads, and can join them after Ctrl-C
        try:
            work(iter(draw, None))
        except BaseException:
            stop.set()
            raise

    # A pool lives for one call, so nothing is left over to break in a forked process.
    with ThreadPoolExecutor(threads - 1, "fastrlf") as pool:
        try:
            others = [pool.submit(guarded) for _ in range(min(threads, len(tasks)) - 1)]
            go.set()
            guarded()
            wait(others)
        finally:
            stop.set()
            go.set()
    for other in others:
        other.result()


def _summary_of(result: Result) -> dict[str, Any]:
    net, vm, loading = result.network, result.vm_pu, result.loading_percent
    excesses = net.vm_min_pu - vm, vm - net.vm_max_pu, loading
    return {
        WORST: [np.nan_to_num(each).argmax() if len(each) else 0 for each in excesses],
        "vm_min_pu": np.nanmin(vm),
        "vm_max_pu": np.nanmax(vm),
        "vm_min_bus": net.bus_ids[np.nanargmin(vm)],
        "vm_max_bus": net.bus_ids[np.nanargmax(vm)],
        "max_loading_percent": np.fmax.reduce(loading, initial=np.nan),
        "undervoltage_pu": np.nanmax(net.vm_min_pu - vm, initial=0),
        "overvoltage_pu": np.nanmax(vm - net.vm_max_pu, initial=0),
        "bus_vm_min_pu": vm,
        "bus_vm_max_pu": vm,
        "branch_max_loading_percent": loading,
    }


def _solve_alone(
    scenarios: Scenarios, options: Options, found: dict[str, Array], lock: threading.Lock, row: int
) -> None:
    """A scenario that needs the sparse solver, or another start."""
    net = scenarios.net
    inputs = Inputs(*(each[0].copy() for each in scenarios.inputs(slice(row, row + 1))))
    solution = run_again(net, inputs, options, run(net, inputs, options))
    result = Result(net, solution)
    summary = _summary_of(result) if result.converged and "vm_min_pu" in found else {}
    for name, values in (summary | {"code": solution.code}).items():
        if name in OVER_SCENARIOS:
            with lock:
                found[name] = OVER_SCENARIOS[name](found[name], values)
        else:
            found[name][row] = values
    for name in found.keys() - {"control_state", "operations"}:
        if hasattr(result, name):
            found[name][row] = getattr(result, name)


def _solve_network(scenarios: Scenarios, request: Request, threads: int) -> dict[str, Any]:
    """Scenarios that share their network."""
    net, count, options = scenarios.net, scenarios.count, request.options
    has_memory = options.controls and any(not isinstance(each, Inverter) for each in net.controls)
    hours = request.hours if has_memory else None
    lanes = lanes_for(net, count, request.wanted, options, scenarios.varies_generation, hours)
    # Chunks never depend on the number of threads, and neither do the results.
    chunk = WIDTH * max(_NODE_SOLVES_A_CHUNK // (WIDTH * lanes.effort), 1 if hours is None else 16)
    final, left = CONVERGED if lanes.doubts_failures else RUNNING, list[int]()

    def in_lanes(starts: Iterator[int]) -> None:
        solve = lanes.worker()
        for start in starts:
            codes = solve(slice(start, min(start + chunk, count)), scenarios)
            for row in (codes > final).nonzero()[0].tolist():
                scenarios.require_valid(start + row)
                left.append(start + row)

    def alone(rows: Iterator[int]) -> None:
        for row in rows:
            _solve_alone(scenarios, options, found, lock, row)

    share_out(range(0, count, chunk), in_lanes, threads if hours is None else 1)
    found, lock = lanes.results(), threading.Lock()
    if left:
        share_out(left, alone, threads)
    if "control_state" not in found:
        found["control_state"] = np.empty((count, len(net.controls)))
        if net.controls:
            found["control_state"][:] = control_states(net)
        found["operations"] = np.zeros((count, len(net.controls)), int)
    if "summary" in request.wanted and "curtailed_mw" not in found:
        found["curtailed_mw"] = 0.0 * found["loss_mw"]
    return found


def _note_lost(scenarios: Scenarios, lost: list[tuple[Array, float]]) -> None:
    reach = reach_of(scenarios.net)
    if len(reach.unsupplied):
        lost.append((reach.unsupplied, scenarios.most_load(reach.lost_loads)))


def merge_rows(whole: dict[str, Any], count: int, rows: Array, part: dict[str, Any]) -> None:
    for name, values in part.items():
        if name in OVER_SCENARIOS:
            whole[name] = OVER_SCENARIOS[name](whole.get(name, values), values)
        elif name != "final_network":
            if name not in whole:
                whole[name] = np.empty((count, *values.shape[1:]), values.dtype)
            whole[name][rows] = values


def solve_scenarios(scenarios: Scenarios, request: Request, warns: bool = True) -> dict[str, Any]:
    """The results by the names that BatchResult gives them."""
    net, threads, lock = scenarios.net, request.threads or usable_cores(), threading.Lock()
    groups = list(scenarios.shapes(in_order=request.hours is not None))
    lost = list[tuple[Array, float]]()
    found: dict[str, Any] = {}

    def solve_group(
        number: int, base: AnyNetwork, columns: dict[str, Any], threads: int
    ) -> AnyNetwork:
        rows = groups[number][0]
        part = scenarios.subset(base.replace(**columns), rows)
        _note_lost(part, lost)
        results = _solve_network(part, request, threads)
        with lock:
            merge_rows(found, scenarios.count, rows, results)
        return results.get("final_network", part.net)

    def apart(numbers: Iterator[int]) -> None:
        for number in numbers:
            solve_group(number, net, groups[number][1], max(threads // len(groups), 1))

    if not groups:
        _note_lost(scenarios, lost)
        found = _solve_network(scenarios, request, threads)
    elif request.hours is None:
        share_out(range(len(groups)), apart, threads)
    else:  # only what changes is set, so that the controls keep the rest
        state, before = net, {name: getattr(net, name) for name in groups[0][1]}
        for number, (_, now) in enumerate(groups):
            columns = {k: np.where(now[k] != before[k], now[k], getattr(state, k)) for k in now}
            state, before = solve_group(number, state, columns, threads), now
        found["final_network"] = state
    if lost and warns:
        rows = np.unique(np.concatenate([rows for rows, _ in lost]))
        some = " in some scenarios" * bool(groups)
        warn_unsupplied(net, rows, f"up to {max(most for _, most in lost):.6g} MW", some)
    return found
