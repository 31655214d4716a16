"""What the `timeseries` command remembers of the chunks that it has solved, and its summary."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fastrlf.cli.common import ReportLine, counted, duration, power
from fastrlf.cli.plots import VoltageBand, plot_series
from fastrlf.cli.violations import Steps, violation_lines
from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import listing
from fastrlf.network import CapacitorControl, Inverter, TapRegulator
from fastrlf.network.internal import AnyNetwork, bus_text, voltage_ids, voltage_table
from fastrlf.network.limits import (
    LimitKind,
    WorstValues,
    branch_text,
    find_violations,
    unstated_limits,
)
from fastrlf.result.batch import BatchResult, excesses, worst_values

Moment = np.datetime64 | np.timedelta64 | float  # a date, a time of day, or a step's number

_MOST_LISTED = 5  # failed steps, or controls


@dataclass
class Extreme:
    """The highest or lowest value that a quantity has had so far, with when and where."""

    is_minimum: bool = False
    value: float = np.nan
    moment: Moment | None = None  # None until a step has had a value
    place: str = ""

    def update(self, times: Array, values: Floats) -> int | None:
        """Take in a value for each step. Returns the step that set a new extreme, if one did."""
        if np.isnan(values).all():
            return None
        sign = -1 if self.is_minimum else 1
        step = int(np.nanargmax(sign * values))
        if self.moment is not None and sign * values[step] <= sign * self.value:
            return None
        self.value = float(values[step])
        self.moment = times[step]
        return step


class Totals:
    """The sums, extremes and broken limits of a series. `add` takes its chunks in order.

    With `keeps_band` it also keeps the lowest and highest voltage of every step, for `plot`.
    """

    def __init__(
        self, net: AnyNetwork, times_are_utc: bool, step_hours: float | None, keeps_band: bool
    ) -> None:
        self._net = net
        self._times_are_utc = times_are_utc
        self._step_hours = step_hours
        self._keeps_band = keeps_band
        self._band_chunks: list[VoltageBand] = []

        self.step_count = 0
        self.failed_count = 0
        self._first_failures: list[Moment] = []

        # Sums over the steps that converged.
        self._loss_mw = 0.0
        self._source_mw = 0.0
        self._curtailed_mw = 0.0
        self._operations = np.zeros(len(net.controls), int)

        self._lowest_voltage = Extreme(is_minimum=True)
        self._highest_voltage = Extreme()
        self._peak_source_power = Extreme()
        self._highest_loading = Extreme()

        self._worst_values: WorstValues | None = None
        self._steps_breaking = Counter[LimitKind]()
        self._worst_steps = {kind: Extreme() for kind in LimitKind}

    def add(self, times: Array, result: BatchResult) -> None:
        """Take in the next chunk. Its result must have the summary."""
        self.step_count += len(times)
        self.failed_count += len(result.failed)
        room = _MOST_LISTED - len(self._first_failures)
        self._first_failures.extend(times[result.failed[:room]])

        self._loss_mw += float(np.nansum(result.loss_mw))
        self._source_mw += float(np.nansum(result.p_source_mw))
        self._curtailed_mw += float(np.nansum(result.curtailed_mw))
        self._operations += result.operations.sum(axis=0)

        self._update_extremes(times, result)
        self._add_violations(times, result)
        if self._keeps_band:
            # Copies, as views would keep all of the chunk's results in memory.
            band = VoltageBand(times, result.vm_min_pu.copy(), result.vm_max_pu.copy())
            self._band_chunks.append(band)

    def _update_extremes(self, times: Array, result: BatchResult) -> None:
        net = self._net
        for extreme, vm_pu, bus_of_step in (
            (self._lowest_voltage, result.vm_min_pu, result.vm_min_bus),
            (self._highest_voltage, result.vm_max_pu, result.vm_max_bus),
        ):
            step = extreme.update(times, vm_pu)
            if step is not None:
                row = np.argmax(voltage_ids(net) == bus_of_step[step])
                extreme.place = f"{voltage_table(net)} {bus_text(net, row)}"

        self._peak_source_power.update(times, result.p_source_mw.sum(axis=1))

        if self._highest_loading.update(times, result.max_loading_percent) is not None:
            branch = int(np.nanargmax(result.branch_max_loading_percent))
            self._highest_loading.place = branch_text(net, branch)

    def _add_violations(self, times: Array, result: BatchResult) -> None:
        values = worst_values(result)
        so_far = self._worst_values
        self._worst_values = values if so_far is None else so_far.joined(values)
        for kind, excess in excesses(result).items():
            self._steps_breaking[kind] += int(np.count_nonzero(excess > 0))
            self._worst_steps[kind].update(times, excess)

    def _violation_lines(self) -> Iterator[ReportLine]:
        assert self._worst_values is not None
        steps = {}
        for kind, worst in self._worst_steps.items():
            if worst.moment is not None:
                share = f"in {self._steps_breaking[kind]:,} of {self.step_count:,} steps"
                steps[kind] = Steps(share, self._when(worst.moment))
        violations = find_violations(self._net, self._worst_values)
        yield from violation_lines(violations, unstated_limits(self._net), steps)
        if self.failed_count:
            label = "" if unstated_limits(self._net) else "Not checked"
            yield label, f"any limit in the {counted(self.failed_count, 'step')} that failed"

    @property
    def _converged_count(self) -> int:
        return self.step_count - self.failed_count

    def lines(self, seconds: float) -> Iterator[ReportLine]:
        """The summary of a series that took `seconds`."""
        converged = f"{self._converged_count:,} of {self.step_count:,} converged"
        yield "Steps", f"{converged}, in {duration(seconds)}"
        if self._converged_count:
            yield from self._extreme_lines()
            yield from self._energy_lines()
            yield from self._operation_lines()
            yield from self._violation_lines()

    def _extreme_lines(self) -> Iterator[ReportLine]:
        for label, extreme, wording in (
            ("Lowest voltage", self._lowest_voltage, "{value:.5f} p.u. at {place}"),
            ("Highest voltage", self._highest_voltage, "{value:.5f} p.u. at {place}"),
            ("Peak source power", self._peak_source_power, "{value:,.4g} MW"),
            ("Highest loading", self._highest_loading, "{value:.1f}% on {place}"),
        ):
            if extreme.moment is not None:
                text = wording.format(value=extreme.value, place=extreme.place)
                yield label, f"{text}, {self._when(extreme.moment)}"

    def _energy_lines(self) -> Iterator[ReportLine]:
        """Losses, supply and curtailment: as energies if the length of a step is known."""
        hours = self._step_hours
        yield "Mean losses", power(self._loss_mw / self._converged_count, "W")
        if hours:
            supplied = power(self._source_mw * hours, "Wh")
            lost = power(self._loss_mw * hours, "Wh")
            yield "Energy", f"{supplied} from the sources, {lost} lost"
        if any(isinstance(control, Inverter) for control in self._net.controls):
            if hours:
                yield "Curtailment", power(self._curtailed_mw * hours, "Wh")
            else:
                mean_mw = self._curtailed_mw / self._converged_count
                yield "Curtailment", f"{power(mean_mw, 'W')} on average"

    def _operation_lines(self) -> Iterator[ReportLine]:
        """How often the regulators and capacitors moved, the busiest first."""
        controls = self._net.controls
        if not any(isinstance(control, TapRegulator | CapacitorControl) for control in controls):
            return
        busiest_first = np.argsort(-self._operations, kind="stable")
        counts = [
            f"{controls[row].name} {self._operations[row]:,}"
            for row in busiest_first
            if self._operations[row]
        ]
        text = f"{self._operations.sum():,}"
        if counts:
            text += f": {listing(counts, len(counts), _MOST_LISTED)}"
        yield "Operations", text

    def failure_message(self) -> str:
        """How many steps did not converge, and the first of them."""
        moments = map(self._when, self._first_failures)
        return (
            f"{self.failed_count:,} of {self.step_count:,} steps did not converge, so the outputs "
            f"are empty at: {listing(moments, self.failed_count, _MOST_LISTED)}"
        )

    def plot(self, path: Path) -> None:
        """Plot the lowest and the highest voltage of each step."""
        band = VoltageBand(
            times=np.concatenate([chunk.times for chunk in self._band_chunks]),
            lowest_pu=np.concatenate([chunk.lowest_pu for chunk in self._band_chunks]),
            highest_pu=np.concatenate([chunk.highest_pu for chunk in self._band_chunks]),
        )
        plot_series(self._net, band, self._lowest_voltage.place, self._highest_voltage.place, path)

    def _when(self, moment: Moment) -> str:
        """A step's time as text, such as "2025-06-02 19:00", "19:00:00" or "step 7"."""
        if isinstance(moment, np.datetime64):
            text = str(moment.astype("datetime64[s]")).replace("T", " ").removesuffix(":00")
            return f"{text} UTC" if self._times_are_utc else text
        if isinstance(moment, np.timedelta64):
            return str(moment.item())
        return f"step {moment:.15g}"
