"""What the `timeseries` command keeps of all steps, and how it words that."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastrlf.cli.common import (
    duration,
    place,
    power,
)
from fastrlf.cli.violations import MARGIN, element_text, violation_rows, violations
from fastrlf.compiled.types import Array
from fastrlf.errors import listing
from fastrlf.network import CapacitorControl, Inverter, TapRegulator
from fastrlf.network.internal import AnyNetwork, voltage_ids, voltage_table
from fastrlf.result.batch import BatchResult


def _when(moment: Any, zoned: bool) -> str:
    if isinstance(moment, np.datetime64):
        return str(moment.astype("M8[s]")).replace("T", " ").removesuffix(":00") + " UTC" * zoned
    return str(moment.item()) if isinstance(moment, np.timedelta64) else f"step {moment:.15g}"


class Totals:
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
