"""The `timeseries` command: read a chunk, solve it, write it, and keep only running totals."""

import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click
import numpy as np

from fastrlf.cli.common import (
    duration,
    open_network,
    plot_target,
    power,
    report,
)
from fastrlf.cli.plots import plot_series
from fastrlf.cli.violations import MARGIN, element_text, violation_rows, violations
from fastrlf.compiled.types import Array
from fastrlf.errors import ConvergenceError, listing
from fastrlf.io import takes_tables
from fastrlf.io.profiles.columns import Reading
from fastrlf.io.profiles.readers import Profiles
from fastrlf.io.profiles.writers import table_writer
from fastrlf.network import Network
from fastrlf.network.internal import bus_text, places
from fastrlf.result.batch import BatchResult
from fastrlf.result.solution import FLOWS
from fastrlf.solving.batch import solve_batch

_BUS_STEPS_A_CHUNK = 2_000_000
_TABLES = (".parquet", ".csv")


def _when(moment: Any, zoned: bool) -> str:
    if isinstance(moment, np.datetime64):
        return str(moment.astype("M8[s]")).replace("T", " ").removesuffix(":00") + " UTC" * zoned
    return str(moment.item()) if isinstance(moment, np.timedelta64) else f"step {moment:.15g}"


class _Totals:
    def __init__(self, net: Network, zoned: bool) -> None:
        self.net, self.zoned = net, zoned
        self.steps = self.failures = 0
        self.loss_mw = 0.0
        self.failed: list[str] = []
        self.records: dict[str, tuple[float, str]] = {}
        self.breaking = Counter[str]()  # steps, by the kind of limit
        self.worst: dict[str, tuple[float, str]] = {}
        self.low, self.high = np.full((2, len(net.bus_ids)), np.nan)
        self.loading = np.full(len(net.from_bus), np.nan)

    def add(self, times: Array, result: BatchResult) -> None:
        self.steps, self.failures = self.steps + len(times), self.failures + len(result.failed)
        self.failed += (_when(t, self.zoned) for t in times[result.failed[: 5 - len(self.failed)]])
        self.loss_mw += float(np.nansum(result.loss_mw))
        for label, values, sign, wording, buses in (
            ("Lowest voltage", result.vm_min_pu, -1, "{:.5f} p.u.", result.vm_min_bus),
            ("Highest voltage", result.vm_max_pu, 1, "{:.5f} p.u.", result.vm_max_bus),
            ("Peak source power", result.p_source_mw.sum(axis=1), 1, "{:,.4g} MW", None),
            ("Highest loading", result.max_loading_percent, 1, "{:.1f}%", None),
        ):
            if not np.isnan(values).all():
                row = np.nanargmax(sign * values)
                if sign * values[row] > self.records.get(label, (-np.inf,))[0]:
                    text = wording.format(values[row])
                    if buses is not None:
                        bus = np.argmax(self.net.bus_ids == buses[row])
                        text += f" at bus {bus_text(self.net, bus)}"
                    self.records[label] = (
                        sign * values[row],
                        f"{text}, {_when(times[row], self.zoned)}",
                    )
        self._add_violations(times, result)

    def _add_violations(self, times: Array, result: BatchResult) -> None:
        self.low = np.fmin(self.low, result.bus_vm_min_pu)
        self.high = np.fmax(self.high, result.bus_vm_max_pu)
        self.loading = np.fmax(self.loading, result.branch_max_loading_percent)
        for kind, excess in (
            ("undervoltage", result.undervoltage_pu),
            ("overvoltage", result.overvoltage_pu),
            ("overload", result.max_loading_percent - 100),
        ):
            self.breaking[kind] += int(np.sum(excess > MARGIN))
            if (excess > self.worst.get(kind, (0.0,))[0]).any():
                row = np.nanargmax(excess)
                self.worst[kind] = excess[row], _when(times[row], self.zoned)

    def _note(self, kind: str, row: int) -> str:
        net = self.net
        if kind == "overload":
            value = f"{self.loading[row]:.1f}% on branch"
        else:
            vm, limit = (
                (self.low, net.vm_min_pu) if kind == "undervoltage" else (self.high, net.vm_max_pu)
            )
            value = f"{vm[row]:.5f} p.u. (limit {limit[row]:g}) at bus"
        steps = f"in {self.breaking[kind]:,} of {self.steps:,} steps"
        return f"{steps}; worst {value} {element_text(net, kind, row)}, {self.worst[kind][1]}"

    def rows(self, seconds: float) -> Iterator[tuple[str, str]]:
        solved = self.steps - self.failures
        yield "Steps", f"{solved:,} of {self.steps:,} converged, in {duration(seconds)}"
        yield from ((label, text) for label, (_, text) in self.records.items())
        if solved:
            yield "Mean losses", power(self.loss_mw / solved, "W")
            found = violations(self.net, self.low, self.high, self.loading)
            notes = {kind: self._note(kind, rows[0]) for kind, rows in found.items() if len(rows)}
            yield from violation_rows(self.net, found, not np.isnan(self.loading).all(), notes)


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
                np.where(result.converged, places(net).lookup.find(columns[key]), -1),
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


def run_timeseries(network: str, profiles: Path, plot: Path | None, **options: Any) -> None:
    targets = {"summary": options.pop("out"), **{k: options.pop(k) for k in ("voltages", "flows")}}
    solving = {key: options.pop(key) for key in ("threads", "tol", "max_iter", "enforce_q_limits")}
    reading = Reading(
        (options["ignore"] or "").split(","),
        options["decimal"],
        options["encoding"],
        **{key: options.pop(key) for key in Reading._fields[3:]},
    )
    if not takes_tables(network):  # then these three are meant for the profiles alone
        options |= dict.fromkeys(("ignore", "decimal", "encoding"))
    tables = [(target, _TABLES) for target in targets.values()]
    net = open_network(network, options, plot_target(plot), *tables, also=[profiles])
    source = Profiles(profiles, net, reading)
    outputs = [group for group, target in targets.items() if target or group == "summary"]
    solve_batch(net, net.p_load_mw[None], max_iter=0, check=False)  # loads the kernel
    totals, curve, started = _Totals(net, source.times.zoned), [], time.perf_counter()
    height = min(max(_BUS_STEPS_A_CHUNK // len(net.bus_ids), 8), 8192)
    with ExitStack() as stack:
        writers = {
            group: stack.enter_context(table_writer(target, source.times.zoned))
            for group, target in targets.items()
            if target is not None
        }
        hidden = not sys.stderr.isatty()
        bar = click.progressbar(
            length=len(source.times.values), label="Solving", file=sys.stderr, hidden=hidden
        )
        stack.enter_context(bar)
        for all_times, values in source.chunks():
            for start in range(0, len(values), height):
                times = all_times[start : start + height]
                p, q, vm = source.loads(values[start : start + height])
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
        plot_series(net, times, low, high, plot)
    if totals.failures:
        raise ConvergenceError(
            f"{totals.failures:,} of {totals.steps:,} steps did not converge, so the outputs "
            f"are empty at: {listing(totals.failed, totals.failures, 5)}"
        )
