"""Hand chunks of scenarios to the lane kernel, in threads."""

import os
import threading
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np

from fastrlf.batch.scenarios import Scenarios
from fastrlf.checks import frozen
from fastrlf.generators import generator_power
from fastrlf.kernels import layout
from fastrlf.kernels.fast_path import solve_many
from fastrlf.kernels.layout import WIDTH, Array, Floats, Outputs, Plan, Watch
from fastrlf.methods.dispatch import run, run_again
from fastrlf.methods.options import Options
from fastrlf.network import Network
from fastrlf.result import FLOWS

OUTPUTS = ("voltages", "flows", "summary")
_NODE_SOLVES_A_CHUNK = 250_000  # about 10 ms, so that Ctrl-C is prompt and threads share evenly
_HUGE_PAGE = 2**18  # in floats


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _aligned(rows: int, columns: int) -> Floats:
    """An empty array that starts on a cache line, or on a huge page if it fills several."""
    size = rows * columns
    boundary = _HUGE_PAGE if size > 2 * _HUGE_PAGE else WIDTH
    raw = np.empty(size + boundary)
    skip = -raw.ctypes.data // 8 % boundary
    return raw[skip : skip + size].reshape(rows, columns)


class _Job:
    """One batch. Each thread runs `work`, which takes chunks until none is left."""

    def __init__(self, scenarios: Scenarios, wanted: Collection[str], options: Options) -> None:
        self.scenarios, self.options, self.net = scenarios, options, scenarios.net
        self.tree = tree = self.net._tree
        voltages, flows, summary = (group in wanted for group in OUTPUTS)
        buses, powers = len(self.net.bus_ids), flows or summary
        supplies = 2 * tree.roots + len(tree.borders.records)
        widths = [buses * voltages] * 2 + [len(self.net.from_bus) * flows] * 4
        widths += [supplies * powers, layout.SUMMARY * powers, 2]
        self.out = Outputs(*(_aligned(scenarios.count, width) for width in widths))
        self.summary = summary
        self.branches = tree.branches(self.net) if powers else np.zeros(0, layout.BRANCH)
        self.extras = tree.extras_for(options.q_limits)
        self.reduction = None if powers else tree.reduction  # it recovers voltages alone
        # Chunks never depend on the number of threads, and neither do the results.
        effort = len(tree.nodes) + 8 * len(tree.borders.records) ** 2
        blocks = max(_NODE_SOLVES_A_CHUNK // (WIDTH * effort), 1)
        self.chunk = WIDTH * blocks if tree.fits_dense else 1
        self.starts = range(0, scenarios.count, self.chunk)
        self._pending, self._lock, self.stop = iter(self.starts), threading.Lock(), False

    def _next(self) -> int | None:
        with self._lock:
            return None if self.stop else next(self._pending, None)

    def work(self) -> Watch:
        """Returns the extremes of each bus and branch, in each lane."""
        net, work = self.net, _aligned(self.tree.work_size, WIDTH)
        limits = (
            np.array([net.vm_min_pu, net.vm_max_pu]).T[: len(net.bus_ids) * self.summary].copy()
        )
        branches = len(net.from_bus) * self.summary
        watch = Watch(limits, _aligned(2 * len(limits), WIDTH), np.full((branches, WIDTH), -1.0))
        watch.voltages[::2], watch.voltages[1::2] = np.inf, 0.0
        doubted = layout.CONVERGED if self.tree.can_mislead else layout.RUNNING
        try:
            while (start := self._next()) is not None:
                stop = min(start + self.chunk, self.scenarios.count)
                inputs = self.scenarios.rows(start, stop)
                out = Outputs(*(array[start:stop] for array in self.out))
                out.outcome[:] = layout.BAD_PIVOT
                if self.tree.fits_dense:
                    self._solve_in_lanes(work, inputs, out, watch)
                for row in np.flatnonzero(out.outcome[:, 0] > doubted).tolist():
                    for which in range(2):
                        self.scenarios.require_valid(which, start + row, start + row + 1)
                    if not self.stop:
                        self._solve_alone(out, watch, row, *(each[row] for each in inputs))
        except BaseException:
            self.stop = True
            raise
        return watch

    def _solve_in_lanes(
        self, work: Floats, inputs: list[Floats], out: Outputs, watch: Watch
    ) -> None:
        """Try the reduced forest, and take what that leaves unsolved to the whole one."""

        def call(plan: Plan, removed: Array, inputs: list[Floats], out: Outputs) -> None:
            p, q, vm = inputs
            network = (plan, self.extras, self.branches, removed)
            solve_many(
                *network, work, p, q, vm, out, watch, self.options.tol, self.options.max_iter
            )

        if self.reduction is not None:
            call(self.reduction.plan, self.reduction.removed, inputs, out)
        left, none = np.flatnonzero(out.outcome[:, 0] != layout.CONVERGED), np.zeros(0, bool)
        if len(left) == len(out.outcome):
            call(self.tree.plan, none, inputs, out)
        elif len(left):
            part = Outputs(*(np.empty((len(left), array.shape[1])) for array in out))
            call(self.tree.plan, none, [frozen(each[left]) for each in inputs], part)
            for array, rows in zip(out, part, strict=True):
                array[left] = rows

    def _solve_alone(self, out: Outputs, watch: Watch, row: int, *inputs: Floats) -> None:
        """A scenario that needs the sparse solver, or another start."""
        p, q, source_vm = (values.copy() for values in inputs)
        result = run(self.net, p, q, source_vm, self.options)
        if not result.converged:
            result = run_again(self.net, p, q, source_vm, self.options) or result
        out.outcome[row] = result._code, result.iterations
        if out.vm.size:
            out.vm[row], out.va[row] = result.vm_pu, result.va_degree
        if out.supply.size:
            for target, values in zip(out[2:-1], result._flows[2:-1], strict=True):
                target[row] = values if target.size else 0.0
        if self.summary:
            vm, found, extremes = result.vm_pu, np.full(layout.LOSS, np.nan), watch.voltages
            if result.converged:
                found[:4] = [np.nanmin(vm), np.nanargmin(vm), np.nanmax(vm), np.nanargmax(vm)]
                found[4:] = np.nanmax((watch.limits - vm[:, None]) * [1, -1], axis=0, initial=0)
            out.summary[row, : layout.LOSS] = found
            extremes[::2, 0] = np.fmin(extremes[::2, 0], vm * vm)
            extremes[1::2, 0] = np.fmax(extremes[1::2, 0], vm * vm)
            watch.loadings[:, 0] = np.fmax(
                watch.loadings[:, 0], (result.loading_percent / 100) ** 2
            )


def _run(job: _Job, threads: int) -> list[Watch]:
    if threads <= 1:
        return [job.work()]
    # A pool lives for one call, so nothing is left over to break in a forked process.
    with ThreadPoolExecutor(threads - 1, "fastrlf") as pool:
        try:
            others = [pool.submit(job.work) for _ in range(threads - 1)]
            own = job.work()
            wait(others)
        finally:
            job.stop = True
    return [own, *(other.result() for other in others)]


def solve_scenarios(
    scenarios: Scenarios, wanted: Collection[str], options: Options, threads: int | None
) -> dict[str, Array]:
    """The results by the names that BatchResult gives them."""
    job = _Job(scenarios, wanted, options)
    watches = _run(job, min(threads or usable_cores(), len(job.starts)))
    net, out = job.net, job.out
    found = {"code": out.outcome[:, 0].astype(np.int8), "iterations": out.outcome[:, 1].astype(int)}
    if "voltages" in wanted:
        found |= {"vm_pu": out.vm, "va_degree": out.va}
    if "flows" in wanted:
        found |= dict(zip(FLOWS, out[2:6], strict=True))
        found["p_gen_mw"], found["q_gen_mvar"] = generator_power(net, out.supply)
    if "flows" in wanted or "summary" in wanted:
        sources = out.supply[:, : 2 * len(net.source_bus)]
        found |= {"p_source_mw": sources[:, ::2], "q_source_mvar": sources[:, 1::2]}
        found["loss_mw"] = out.summary[:, layout.LOSS]
    if "summary" in wanted:
        found |= _summary(net, job.branches, out.summary, watches)
    return found


def _summary(
    net: Network, branches: Array, summary: Floats, watches: list[Watch]
) -> dict[str, Array]:
    ids = np.append(net.bus_ids, "" if net.bus_ids.dtype.kind == "U" else -1)
    rated = any(branches[key].any() for key in ("per_power", "per_current_from", "per_current_to"))
    extremes = np.concatenate([watch.voltages for watch in watches], axis=1)
    loadings = np.concatenate([watch.loadings for watch in watches], axis=1).max(axis=1)
    low, high = extremes[::2].min(axis=1), extremes[1::2].max(axis=1)
    return {
        "vm_min_pu": summary[:, layout.VM_MIN],
        "vm_max_pu": summary[:, layout.VM_MAX],
        "vm_min_bus": ids[np.nan_to_num(summary[:, layout.VM_MIN_BUS], nan=-1).astype(int)],
        "vm_max_bus": ids[np.nan_to_num(summary[:, layout.VM_MAX_BUS], nan=-1).astype(int)],
        "max_loading_percent": summary[:, layout.LOADING] * (1.0 if rated else np.nan),
        "undervoltage_pu": summary[:, layout.UNDER],
        "overvoltage_pu": summary[:, layout.OVER],
        "branch_max_loading_percent": 100 * np.sqrt(np.where(loadings < 0, np.nan, loadings)),
        "bus_vm_min_pu": np.sqrt(np.where(high > 0, low, np.nan)),
        "bus_vm_max_pu": np.sqrt(np.where(high > 0, high, np.nan)),
    }
