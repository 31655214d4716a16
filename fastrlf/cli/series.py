"""The `timeseries` command: read a chunk, solve it, write it, and keep only running totals."""

import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click
import numpy as np

from fastrlf.batch import solve_batch
from fastrlf.batch.result import BatchResult
from fastrlf.cli.common import (
    check_targets,
    compile_notice,
    duration,
    open_network,
    plot_target,
    power,
    report,
)
from fastrlf.errors import ConvergenceError, listing
from fastrlf.io import takes_tables
from fastrlf.io.profiles.readers import Reading, open_profiles
from fastrlf.io.profiles.writers import table_writer
from fastrlf.kernels.layout import Array
from fastrlf.plots import plot_series
from fastrlf.result import FLOWS

_BUS_STEPS_A_CHUNK = 2_000_000
_TABLES = (".parquet", ".csv")


def _when(moment: Any) -> str:
    if isinstance(moment, np.datetime64):
        return str(moment.astype("M8[s]")).replace("T", " ").removesuffix(":00")
    return str(moment.item()) if isinstance(moment, np.timedelta64) else f"step {moment:.15g}"


class _Totals:
    def __init__(self) -> None:
        self.steps = self.failures = 0
        self.loss_mw = 0.0
        self.failed: list[str] = []
        self.records: dict[str, tuple[float, str]] = {}

    def add(self, times: Array, result: BatchResult) -> None:
        self.steps, self.failures = self.steps + len(times), self.failures + len(result.failed)
        self.failed += map(_when, times[result.failed[: 5 - len(self.failed)]])
        self.loss_mw += float(np.nansum(result.loss_mw))
        for label, values, sign, wording, buses in (
            ("Lowest voltage", result.vm_min_pu, -1, "{:.5f} p.u. at bus {}", result.vm_min_bus),
            ("Highest voltage", result.vm_max_pu, 1, "{:.5f} p.u. at bus {}", result.vm_max_bus),
            ("Peak source power", result.p_source_mw.sum(axis=1), 1, "{:,.4g} MW", times),
            ("Highest loading", result.max_loading_percent, 1, "{:.1f}%", times),
        ):
            if not np.isnan(values).all():
                row = np.nanargmax(sign * values)
                if sign * values[row] > self.records.get(label, (-np.inf,))[0]:
                    text = f"{wording.format(values[row], buses[row])}, {_when(times[row])}"
                    self.records[label] = sign * values[row], text

    def rows(self, seconds: float) -> Iterator[tuple[str, str]]:
        solved = self.steps - self.failures
        yield "Steps", f"{solved:,} of {self.steps:,} converged, in {duration(seconds)}"
        yield from ((label, text) for label, (_, text) in self.records.items())
        if solved:
            yield "Mean losses", power(self.loss_mw / solved, "W")


def _steps(times: Array, result: BatchResult) -> dict[str, Any]:
    net, columns = result.network, dict[str, Any](time=times)
    for key in (
        "status",
        "iterations",
        "vm_min_pu",
        "vm_min_bus",
        "vm_max_pu",
        "vm_max_bus",
        "loss_mw",
    ):
        columns[key] = getattr(result, key)
        if key.endswith("_bus"):
            columns[key] = (
                net.bus_ids,
                np.where(result.converged, net._lookup.find(columns[key]), -1),
            )
    columns |= {key: getattr(result, key).sum(axis=1) for key in ("p_source_mw", "q_source_mvar")}
    return columns | {"max_loading_percent": result.max_loading_percent}


def _long(times: Array, result: BatchResult, group: str) -> dict[str, Any]:
    """A row for each step and element. Thousands of columns would bloat a Parquet footer."""
    net = result.network
    label, ids, keys = (
        ("bus", net.bus_ids, ("vm_pu", "va_degree"))
        if group == "voltages"
        else ("branch", net.branch_ids, FLOWS)
    )
    step, element = np.divmod(np.arange(len(times) * len(ids)), max(len(ids), 1))
    labels: dict[str, Any] = {"time": (times, step), label: (ids, element)}
    return labels | {key: getattr(result, key).ravel() for key in keys}


@compile_notice()
def run_timeseries(network: str, profiles: Path, plot: Path | None, **options: Any) -> None:
    targets = {"summary": options.pop("out"), **{k: options.pop(k) for k in ("voltages", "flows")}}
    check_targets([network, profiles], plot_target(plot), *((t, _TABLES) for t in targets.values()))
    solving = {key: options.pop(key) for key in ("threads", "tol", "max_iter", "enforce_q_limits")}
    reading = Reading(
        (options["ignore"] or "").split(","),
        options["decimal"],
        options["encoding"],
        options.pop("date_order"),
        options.pop("allow_gaps"),
    )
    if not takes_tables(network):  # then these three are meant for the profiles alone
        options |= dict.fromkeys(("ignore", "decimal", "encoding"))
    net = open_network(network, options)
    source = open_profiles(profiles, net, reading)
    outputs = [group for group, target in targets.items() if target or group == "summary"]
    solve_batch(net, net.p_load_mw[None], max_iter=0, check=False)  # loads the kernel
    totals, curve, started = _Totals(), [], time.perf_counter()
    height = min(max(_BUS_STEPS_A_CHUNK // len(net.bus_ids), 8), 8192)
    with ExitStack() as stack:
        writers = {
            group: stack.enter_context(table_writer(target, source.clock.zoned))
            for group, target in targets.items()
            if target is not None
        }
        hidden = not sys.stderr.isatty()
        bar = click.progressbar(
            length=source.count, label="Solving", file=sys.stderr, hidden=hidden
        )
        stack.enter_context(bar)
        for all_times, values in source.chunks():
            for start in range(0, len(values), height):
                times = all_times[start : start + height]
                p, q, vm = source.columns.loads(values[start : start + height])
                result = solve_batch(
                    net, p, q, source_vm_pu=vm, outputs=outputs, check=False, **solving
                )
                for group, writer in writers.items():
                    writer.append(
                        _steps(times, result) if group == "summary" else _long(times, result, group)
                    )
                totals.add(times, result)
                if plot is not None:
                    curve.append((times, result.vm_min_pu.copy(), result.vm_max_pu.copy()))
                bar.update(len(times))
    report(net, totals.rows(time.perf_counter() - started))
    if plot is not None:
        times, low, high = map(np.concatenate, zip(*curve, strict=True))
        plot_series(
            net,
            np.datetime64(0, "us") + times if times.dtype.kind == "m" else times,
            low,
            high,
            plot,
        )
    if totals.failures:
        raise ConvergenceError(
            f"{totals.failures:,} of {totals.steps:,} steps did not converge, so the outputs "
            f"are empty at: {listing(totals.failed, totals.failures, 5)}"
        )
