"""The `timeseries` command: read a chunk, solve it, write it, and keep only running totals."""

import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from fastrlf.cli.common import (
    duration,
    open_network,
    place,
    plot_target,
    power,
    report,
)
from fastrlf.cli.plots import plot_series
from fastrlf.cli.violations import MARGIN, element_text, violation_rows, violations
from fastrlf.compiled.types import Array
from fastrlf.errors import ConvergenceError, InputError, listing
from fastrlf.io import takes_tables
from fastrlf.io.profiles.columns import Reading
from fastrlf.io.profiles.readers import Profiles
from fastrlf.io.profiles.writers import table_writer
from fastrlf.network import CapacitorControl, Inverter, Network, Storage, TapRegulator
from fastrlf.network.internal import AnyNetwork, id_lookup, voltage_ids, voltage_table
from fastrlf.result.batch import BatchResult
from fastrlf.result.solution import FLOWS
from fastrlf.solving.batch import solve_batch, solve_series

if TYPE_CHECKING:
    from fastrlf.io.opendss.shapes import Shapes

_BUS_STEPS_A_CHUNK = 2_000_000
_TABLES = (".parquet", ".csv")


def _when(moment: Any, zoned: bool) -> str:
    if isinstance(moment, np.datetime64):
        return str(moment.astype("M8[s]")).replace("T", " ").removesuffix(":00") + " UTC" * zoned
    return str(moment.item()) if isinstance(moment, np.timedelta64) else f"step {moment:.15g}"


class _Totals:
    def __init__(self, net: AnyNetwork, zoned: bool, hours: float | None) -> None:
        self.net, self.zoned, self.hours = net, zoned, hours
        self.steps = self.failures = 0
        self.loss_mw = self.source_mw = self.curtailed_mw = 0.0  # summed over the steps
        self.operations = np.zeros(len(net.controls), int)
        self.failed: list[str] = []
        self.records: dict[str, tuple[float, str]] = {}
        self.breaking = Counter[str]()  # steps, by the kind of limit
        self.worst: dict[str, tuple[float, str]] = {}
        self.low, self.high = np.full((2, len(net.vm_min_pu)), np.nan)
        self.loading = np.full(len(net.from_bus), np.nan)

    def add(self, times: Array, result: BatchResult) -> None:
        self.steps, self.failures = self.steps + len(times), self.failures + len(result.failed)
        self.failed += (_when(t, self.zoned) for t in times[result.failed[: 5 - len(self.failed)]])
        self.loss_mw += float(np.nansum(result.loss_mw))
        self.source_mw += float(np.nansum(result.p_source_mw))
        self.curtailed_mw += float(np.nansum(result.curtailed_mw))
        self.operations += result.operations.sum(axis=0)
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
                        bus = np.argmax(voltage_ids(self.net) == buses[row])
                        text += f" at {place(self.net, bus)}"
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
            value = f"{vm[row]:.5f} p.u. (limit {limit[row]:g}) at {voltage_table(net)}"
        steps = f"in {self.breaking[kind]:,} of {self.steps:,} steps"
        return f"{steps}; worst {value} {element_text(net, kind, row)}, {self.worst[kind][1]}"

    def _energy(self) -> Iterator[tuple[str, str]]:
        if self.hours:
            supplied, lost = (power(mw * self.hours, "Wh") for mw in (self.source_mw, self.loss_mw))
            yield "Energy", f"{supplied} from the sources, {lost} lost"
        if any(isinstance(each, Inverter) for each in self.net.controls):
            mean = f"{power(self.curtailed_mw / (self.steps - self.failures), 'W')} on average"
            yield "Curtailment", power(self.curtailed_mw * self.hours, "Wh") if self.hours else mean
        if any(isinstance(each, TapRegulator | CapacitorControl) for each in self.net.controls):
            rows = np.argsort(-self.operations, kind="stable")[: np.count_nonzero(self.operations)]
            texts = (f"{self.net.controls[row].name} {self.operations[row]:,}" for row in rows)
            each = f": {listing(texts, len(rows), 5)}" if len(rows) else ""
            yield "Operations", f"{self.operations.sum():,}{each}"

    def rows(self, seconds: float) -> Iterator[tuple[str, str]]:
        solved = self.steps - self.failures
        yield "Steps", f"{solved:,} of {self.steps:,} converged, in {duration(seconds)}"
        yield from ((label, text) for label, (_, text) in self.records.items())
        if solved:
            yield "Mean losses", power(self.loss_mw / solved, "W")
            yield from self._energy()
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
            rows = id_lookup(net, voltage_table(net), voltage_ids(net)).find(columns[key])
            columns[key] = voltage_ids(net), np.where(result.converged, rows, -1)
    columns |= {key: getattr(result, key).sum(axis=1) for key in ("p_source_mw", "q_source_mvar")}
    columns["max_loading_percent"] = result.max_loading_percent
    if net.controls:
        columns["curtailed_mw"] = result.curtailed_mw
    for control, states in zip(net.controls, result.control_state.T, strict=True):
        if not isinstance(control, Inverter):
            columns[f"state {control.name}"] = np.ascontiguousarray(states)
    return columns


def _long(times: Array, result: BatchResult, group: str) -> dict[str, Any]:
    """A row for each step and element. Thousands of columns would bloat a Parquet footer."""
    net = result.network
    label, ids, keys = (
        (voltage_table(net), voltage_ids(net), ("vm_pu", "va_degree"))
        if group == "voltages"
        else ("branch", net.branch_ids, FLOWS)
    )
    step, element = np.divmod(np.arange(len(times) * len(ids)), max(len(ids), 1))
    labels: dict[str, Any] = {"time": (times, step), label: (ids, element)}
    return labels | {key: getattr(result, key).ravel() for key in keys}


def _shapes(network: str, net: AnyNetwork, kind: str, encoding: str | None) -> "Shapes":
    from fastrlf.io.opendss.shapes import Shapes

    if isinstance(net, Network) or not network.lower().endswith(".dss"):
        raise InputError("--shapes needs an OpenDSS script, read with --unbalanced")
    return Shapes(Path(network), net, kind, encoding)


def run_timeseries(
    network: str, profiles: Path | None, shapes: str | None, plot: Path | None, **options: Any
) -> None:
    if (profiles is None) == (shapes is None):
        raise InputError("give either a file of PROFILES, or --shapes for an OpenDSS circuit's own")
    targets = {"summary": options.pop("out"), **{k: options.pop(k) for k in ("voltages", "flows")}}
    keys = ("threads", "tol", "max_iter", "enforce_q_limits", "controls")
    solving, minutes = {key: options.pop(key) for key in keys}, options.pop("step_minutes")
    reading = Reading(
        (options["ignore"] or "").split(","),
        options["decimal"],
        options["encoding"],
        **{key: options.pop(key) for key in Reading._fields[3:]},
    )
    if profiles and not takes_tables(network):  # then these three are meant for the profiles alone
        options |= dict.fromkeys(("ignore", "decimal", "encoding"))
    tables = [(target, _TABLES) for target in targets.values()]
    net = open_network(
        network, options, plot_target(plot), *tables, also=[profiles] if profiles else []
    )
    source = (
        Profiles(profiles, net, reading)
        if profiles
        else _shapes(network, net, shapes or "", reading.encoding)
    )
    if minutes and source.step_hours:
        raise InputError("the times already give the length of a step; leave --step-minutes out")
    hours = minutes / 60 if minutes else source.step_hours
    if not hours and solving["controls"] and any(isinstance(c, Storage) for c in net.controls):
        raise InputError("storage needs the length of a step; give times, or --step-minutes")
    outputs = [group for group, target in targets.items() if target or group == "summary"]
    solve_batch(net, net.p_load_mw[None], max_iter=0, check=False)  # loads the kernel
    totals, curve, started = _Totals(net, source.times.zoned, hours), [], time.perf_counter()
    height = min(max(_BUS_STEPS_A_CHUNK // len(net.vm_min_pu), 8), 8192)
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
        state = net
        for times, inputs in source.steps(height):
            result = solve_series(
                state, **inputs, step_hours=hours, outputs=outputs, check=False, **solving
            )
            state = result.final_network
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
