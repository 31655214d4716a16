"""Hand chunks of scenarios to a solver's lanes, in threads."""

import os
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from fastrlf.compiled.types import CONVERGED, RUNNING, WIDTH, Array, Inputs
from fastrlf.options import Options
from fastrlf.result import Result
from fastrlf.result.batch import OVER_SCENARIOS
from fastrlf.solving.dispatch import can_mislead, lanes_for, run, run_again
from fastrlf.solving.scenarios import Scenarios

_NODE_SOLVES_A_CHUNK = 250_000  # about 10 ms, so that Ctrl-C is prompt and threads share evenly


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
    return {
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
    net, inputs = scenarios.net, Inputs(*(each[0].copy() for each in scenarios.rows(row, row + 1)))
    solution = run_again(net, inputs, options, run(net, inputs, options))
    result = Result(net, solution)
    summary = _summary_of(result) if result.converged and "vm_min_pu" in found else {}
    for name, values in (summary | {"code": solution.code}).items():
        if name in OVER_SCENARIOS:
            with lock:
                found[name] = OVER_SCENARIOS[name](found[name], values)
        else:
            found[name][row] = values
    for name in found:
        if hasattr(result, name):
            found[name][row] = getattr(result, name)


def solve_scenarios(
    scenarios: Scenarios, wanted: Collection[str], options: Options, threads: int | None
) -> dict[str, Array]:
    """The results by the names that BatchResult gives them."""
    lanes = lanes_for(scenarios.net, scenarios.count, wanted, options)
    threads = threads or usable_cores()
    # Chunks never depend on the number of threads, and neither do the results.
    chunk = WIDTH * max(_NODE_SOLVES_A_CHUNK // (WIDTH * lanes.effort), 1)
    final, left = CONVERGED if can_mislead(scenarios.net) else RUNNING, list[int]()

    def in_lanes(starts: Iterator[int]) -> None:
        solve = lanes.worker()
        for start in starts:
            stop = min(start + chunk, scenarios.count)
            codes = solve(slice(start, stop), scenarios.rows(start, stop))
            for row in (start + np.flatnonzero(codes > final)).tolist():
                for which in range(2):
                    scenarios.require_valid(which, row, row + 1)
                left.append(row)

    def alone(rows: Iterator[int]) -> None:
        for row in rows:
            _solve_alone(scenarios, options, found, lock, row)

    share_out(range(0, scenarios.count, chunk), in_lanes, threads)
    found, lock = lanes.results(), threading.Lock()
    share_out(left, alone, threads)
    return found
