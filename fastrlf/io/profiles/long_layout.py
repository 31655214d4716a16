"""The long layout: a row for each step and bus, in any order.

A stamp is one distinct spelling of a time in the file. It usually means one step, but in the hour
that the clocks repeat it means two. The rows are sorted into steps through a temporary file, so
that a file of any length needs little memory.
"""

import tempfile
from collections.abc import Iterator, Sequence
from typing import IO, NamedTuple

import numpy as np

from fastrlf.compiled.types import Booleans, Floats, Integers
from fastrlf.errors import InputError
from fastrlf.io.profiles.cells import CellSource, NumberBatch, TextColumn
from fastrlf.io.profiles.columns import Columns
from fastrlf.io.profiles.headers import BusFinder
from fastrlf.io.profiles.options import ProfileOptions
from fastrlf.io.profiles.timeline import Reading, RowTimes, Timeline
from fastrlf.io.profiles.times import Times

_CELLS_A_BLOCK = 2_000_000  # 16 MB of the sorted table are read back at a time
_NEAR_CLOCK_CHANGE = np.timedelta64(1, "D")

Stamp = tuple[str, ...]  # a cell of each time column


class StampedRows(NamedTuple):
    """For each row of a batch: its number in the file, its stamp's number, and its bus's row."""

    row_numbers: Integers
    stamps: Integers
    buses: Integers


class PlacedRows(NamedTuple):
    """The same, with each row's step in place of its stamp."""

    row_numbers: Integers
    steps: Integers
    buses: Integers


class LongLayout:
    """The `times` of a long file, and the `powers` that the columns of `by_step` give."""

    def __init__(
        self, source: CellSource, columns: Columns, buses: BusFinder, options: ProfileOptions
    ) -> None:
        self._source = source
        self._columns = columns
        self._bus_finder = buses
        self._stamp_numbers: dict[Stamp, int] = {}
        self._first_rows: list[int] = []  # where each stamp first stands in the file

        is_listed = np.zeros(len(buses.ids), bool)
        for rows in self._stamped_rows():
            is_listed[rows.buses] = True
        self._listed_buses = np.flatnonzero(is_listed)

        first_rows = np.array(self._first_rows, np.int64)
        time_cells = list(zip(*self._stamp_numbers, strict=True))
        row_times = RowTimes(first_rows, time_cells, columns, options)
        timelines = [_sorted_steps(reading, first_rows) for reading in row_times.readings]
        choice = row_times.choose(timelines)
        self.times = timelines[choice].times

        # For each stamp, the step of its earlier and of its later meaning.
        reading = row_times.readings[choice]
        self._earlier_step = self.times.values.searchsorted(reading.earlier.values)
        self._later_step = self.times.values.searchsorted(reading.later.values)

        # The sorted table has the source voltage, if there is one, and then each power of each bus.
        self._first_power_column = 0 if columns.source_voltage is None else 1
        self.powers = [
            power._replace(bus=bus)
            for power in columns.powers.values()
            for bus in self._listed_buses.tolist()
        ]

    def _stamped_rows(self) -> Iterator[StampedRows]:
        """Pass over the file's buses and times."""
        assert self._columns.bus is not None
        positions = [self._columns.bus, *self._columns.times.values()]
        for row_numbers, texts in self._source.texts(positions, self._columns.numbers):
            buses = self._find_buses(row_numbers, texts[0])
            yield StampedRows(row_numbers, self._number_stamps(row_numbers, texts[1:]), buses)

    def _find_buses(self, row_numbers: Integers, names: TextColumn) -> Integers:
        distinct_buses = [self._bus_finder.find(name) for name in names.distinct]
        is_unknown = np.array([bus is None for bus in distinct_buses])[names.codes]
        if is_unknown.any():
            row = is_unknown.argmax()
            raise InputError(
                f"row {row_numbers[row]}: the {self._bus_finder.noun} "
                f"{names.distinct[names.codes[row]]!r:.60} is unknown; correct it"
            )
        return np.array(distinct_buses)[names.codes]

    def _number_stamps(self, row_numbers: Integers, columns: Sequence[TextColumn]) -> Integers:
        """The number of each row's stamp. New stamps are numbered in the order of the file."""
        # Rows with equal cells in all columns form a group, so only one of each is looked up.
        group_of_row = np.zeros(len(row_numbers), np.int64)
        for column in columns:
            combined = group_of_row * len(column.distinct) + column.codes
            _, group_starts, group_of_row = np.unique(
                combined, return_index=True, return_inverse=True
            )

        stamp_of_group = np.empty(len(group_starts), np.int64)
        for row in np.sort(group_starts).tolist():
            stamp = tuple(column.distinct[column.codes[row]] for column in columns)
            if stamp not in self._stamp_numbers:
                self._stamp_numbers[stamp] = len(self._stamp_numbers)
                self._first_rows.append(row_numbers[row])
            stamp_of_group[group_of_row[row]] = self._stamp_numbers[stamp]
        return stamp_of_group[group_of_row]

    def _placed_rows(self) -> Iterator[PlacedRows]:
        """Pass over the file, and give each row its step.

        Around a clock change the order of a bus's rows decides: a stamp takes its later meaning
        if the bus has already passed the earlier one.
        """
        is_near_change = self._stamps_near_clock_change()
        last_step_of_bus: dict[int, int] = {}
        for row_numbers, stamps, buses in self._stamped_rows():
            steps = self._earlier_step[stamps]
            for row in np.flatnonzero(is_near_change[stamps]).tolist():
                last_step = last_step_of_bus.get(buses[row], -1)
                if steps[row] <= last_step:
                    steps[row] = self._later_step[stamps[row]]
                if steps[row] <= last_step:
                    raise InputError(
                        f"row {row_numbers[row]}: an hour comes twice when the clocks go back, so "
                        "the rows of each bus must be in time order there; sort them"
                    )
                last_step_of_bus[buses[row]] = steps[row]
            yield PlacedRows(row_numbers, steps, buses)

    def _stamps_near_clock_change(self) -> Booleans:
        stamp_times = self.times.values[self._earlier_step]
        is_near = np.zeros(len(stamp_times), bool)
        for repeated_time in stamp_times[self._earlier_step != self._later_step]:
            is_near |= np.abs(stamp_times - repeated_time) < _NEAR_CLOCK_CHANGE
        return is_near

    def by_step(self, batches: Iterator[NumberBatch]) -> Iterator[Floats]:
        """The file's numbers, sorted into blocks with a row for each step."""
        step_count = len(self.times.values)
        width = self._first_power_column + len(self.powers)
        with tempfile.TemporaryFile() as file:
            _fill_with_nan(file, step_count, width)
            numbers = _RowQueue(batches, len(self._columns.numbers))
            for rows in self._placed_rows():
                # Mapped anew for each batch, which frees its pages.
                table = np.memmap(file, float, "r+", shape=(step_count, width))
                self._enter(table, rows, numbers.take(len(rows.steps)))
                del table

            file.seek(0)
            block_height = max(_CELLS_A_BLOCK // width, 1)
            for first_step in range(0, step_count, block_height):
                block = np.fromfile(file, float, block_height * width).reshape(-1, width)
                self._require_every_bus(block, first_step)
                yield block

    def _enter(self, table: Floats, rows: PlacedRows, numbers: Floats) -> None:
        """Put the numbers of some rows in their places in the table of steps."""
        first_columns = self._first_power_column + self._listed_buses.searchsorted(rows.buses)
        self._refuse_repeats(table, rows, first_columns)
        for index, powers in enumerate(numbers[:, self._first_power_column :].T):
            table[rows.steps, first_columns + index * len(self._listed_buses)] = powers
        if self._columns.source_voltage is not None:
            _enter_source_voltages(table[:, 0], rows, numbers[:, 0])

    def _refuse_repeats(self, table: Floats, rows: PlacedRows, columns: Integers) -> None:
        """Refuse a row whose step and bus came before, in this batch or in an earlier one."""
        _, first_in_batch = np.unique(rows.steps * table.shape[1] + columns, return_index=True)
        is_repeat = np.ones(len(columns), bool)
        is_repeat[first_in_batch] = False
        is_repeat |= ~np.isnan(table[rows.steps, columns])
        if is_repeat.any():
            row = is_repeat.argmax()
            raise InputError(
                f"row {rows.row_numbers[row]}: {self._label(rows.buses[row])} has this time "
                "twice; add the two up, or give --timezone if the clocks go back"
            )

    def _require_every_bus(self, block: Floats, first_step: int) -> None:
        is_missing = np.isnan(block[:, self._first_power_column :])
        if is_missing.any():
            step, column = np.argwhere(is_missing)[0]
            bus = self._listed_buses[column % len(self._listed_buses)]
            time = self.times.values[first_step + step].item()
            raise InputError(f"{self._label(bus)} has no row for the time {time}; add it")

    def _label(self, bus: int) -> str:
        return f"{self._bus_finder.noun} {self._bus_finder.ids[bus]}"


def _sorted_steps(reading: Reading, first_rows: Integers) -> Timeline:
    """A step for each distinct meaning of the stamps, in the order of time."""
    meanings = np.concatenate([reading.earlier.values, reading.later.values])
    times, first_meaning = np.unique(meanings, return_index=True)
    return Timeline(Times(times, reading.earlier.zoned), np.tile(first_rows, 2)[first_meaning])


def _fill_with_nan(file: IO[bytes], height: int, width: int) -> None:
    """Write every row now. A full disk is an error here, but would crash a memory map later."""
    empty_row = np.full(width, np.nan).tobytes()
    file.writelines(empty_row for _ in range(height))
    file.flush()


def _enter_source_voltages(vm_by_step: Floats, rows: PlacedRows, vm_by_row: Floats) -> None:
    """Every row of a step repeats its source voltage, and they must agree."""
    is_new = np.isnan(vm_by_step[rows.steps])
    vm_by_step[rows.steps[is_new]] = vm_by_row[is_new]
    differs = vm_by_step[rows.steps] != vm_by_row
    if differs.any():
        raise InputError(
            f"row {rows.row_numbers[differs.argmax()]}: this time has two source voltages; give one"
        )


class _RowQueue:
    """Hands out rows of numbers by count, as a source may batch its texts and numbers unalike."""

    def __init__(self, batches: Iterator[NumberBatch], width: int) -> None:
        self._batches = batches
        self._waiting = np.zeros((0, width))

    def take(self, count: int) -> Floats:
        while len(self._waiting) < count:
            self._waiting = np.concatenate([self._waiting, next(self._batches).values])
        rows = self._waiting[:count]
        self._waiting = self._waiting[count:]
        return rows
