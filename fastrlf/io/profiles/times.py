"""Put together the times of a file's rows from its time columns.

A column keeps to one format, but 01/02/2025 fits two. So the functions here give a list of all
the readings that are possible, and `timeline` chooses among them.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Integers
from fastrlf.errors import InputError
from fastrlf.io.profiles.headers import TimeRole
from fastrlf.io.profiles.time_formats import SPREADSHEET_DAYS, TIME_OF_DAY, TimeFormat, parse_time
from fastrlf.io.tables.cells import is_number

Texts = Sequence[str]  # the cells of one column
TextsByRole = Mapping[TimeRole, Texts]

_MICROSECONDS = {
    TimeRole.DAY: 86_400e6,
    TimeRole.HOUR: 3_600e6,
    TimeRole.MINUTE: 60e6,
    TimeRole.SECOND: 1e6,
}
_MIDNIGHT = re.compile(r"[ T]00:00(?::00[.0]*)?$")  # a spreadsheet appends it to a date


class Times(NamedTuple):
    """Step numbers (float), times of day (timedelta64), or dates with times (datetime64)."""

    values: Array
    zoned: bool = False  # whether they are in UTC

    @property
    def have_dates(self) -> bool:
        return np.issubdtype(self.values.dtype, np.datetime64)

    @property
    def are_times_of_day(self) -> bool:
        return np.issubdtype(self.values.dtype, np.timedelta64)

    @property
    def are_numbers(self) -> bool:
        return not (self.have_dates or self.are_times_of_day)


class _UnreadableTimeError(InputError):
    def __init__(self, row_number: int, text: str) -> None:
        fault = f"{text!r:.40} cannot be read as the others" if text else "is empty"
        super().__init__(f"row {row_number}: the time {fault}; write it as 2025-01-31 18:00")
        self.row_number = row_number


class TimeColumns:
    """The cells of a file's time columns. `date_order` is "dmy", "mdy", or None if not known."""

    def __init__(self, row_numbers: Integers, texts: TextsByRole, date_order: str | None) -> None:
        self._row_numbers = row_numbers
        self._texts = texts
        self._date_order = date_order

    def readings(self) -> list[Times]:
        """Every way to read the times. No part of a time is dropped."""
        dates = self._dates()
        clock_parts = self._present(TimeRole.HOUR, TimeRole.MINUTE, TimeRole.SECOND)
        if TimeRole.STAMP in self._texts:
            return self._read_with_stamps(self._texts[TimeRole.STAMP], dates, clock_parts)
        if dates is not None:
            return self._read_dates_plus(dates, clock_parts)
        return self._read_without_dates(clock_parts)

    def _present(self, *roles: TimeRole) -> dict[TimeRole, Texts]:
        return {role: self._texts[role] for role in roles if role in self._texts}

    def _dates(self) -> Texts | None:
        """The column of dates, or one that is joined from the year, the month and the day."""
        if TimeRole.DATE in self._texts:
            return self._texts[TimeRole.DATE]
        fields = self._present(TimeRole.YEAR, TimeRole.MONTH, TimeRole.DAY)
        if len(fields) < 3:
            return None
        return ["-".join(cells) for cells in zip(*fields.values(), strict=True)]

    def _read_with_stamps(
        self, stamps: Texts, dates: Texts | None, clock_parts: TextsByRole
    ) -> list[Times]:
        """A column "time" may hold the hour, the time of day, the date, or the whole time."""
        are_numbers = is_number(stamps[0])
        are_times_of_day = TIME_OF_DAY.match(stamps[0]) is not None
        are_dates_alone = not are_numbers and TIME_OF_DAY.search(stamps[0]) is None

        if are_numbers and dates is not None:
            self._require_hours(stamps)
            return self._read_dates_plus(dates, {**clock_parts, TimeRole.HOUR: stamps})
        if are_times_of_day and dates is not None:
            pairs = zip(dates, stamps, strict=True)
            return self._read([f"{_MIDNIGHT.sub('', date)} {stamp}" for date, stamp in pairs])
        if are_times_of_day and TimeRole.DAY in self._texts:
            return self._read_without_dates({TimeRole.HOUR: stamps})
        if are_dates_alone and clock_parts:
            return self._read_dates_plus(stamps, clock_parts)
        return self._read(stamps)

    def _require_hours(self, stamps: Texts) -> None:
        hours = self._read_as(stamps, TimeFormat.NUMBER).values
        if hours.max() > 24:
            raise InputError(
                f"row {self._row_numbers[hours.argmax()]}: beside a date, the time "
                f"{hours.max():g} is no hour; write it as 18:00"
            )

    def _read_dates_plus(self, dates: Texts, clock_parts: TextsByRole) -> list[Times]:
        """Dates, or numbers of days, with the hours, minutes and seconds of other columns."""
        readings = self._read(dates, are_dates=True)
        if not clock_parts:
            return readings
        if not readings[0].have_dates:
            return [Times(self._sum({TimeRole.DAY: dates, **clock_parts}))]
        moments = readings[0].values
        if (moments != moments.astype("datetime64[D]")).any():
            return readings  # the dates bring their own time of day
        since_midnight = self._sum(clock_parts)
        return [Times(days.values + since_midnight, days.zoned) for days in readings]

    def _read_without_dates(self, clock_parts: TextsByRole) -> list[Times]:
        """The sum of days, hours and so on. A single such column only numbers the steps."""
        parts = {**self._present(TimeRole.DAY), **clock_parts}
        if len(parts) > 1:
            return [Times(self._sum(parts))]
        counters = parts or self._present(TimeRole.COUNTER, TimeRole.MONTH, TimeRole.YEAR)
        return self._read(next(iter(counters.values())))

    def _sum(self, parts: TextsByRole) -> Array:
        """The sum of columns such as hour and minute, which hold numbers or times of day."""
        total = np.zeros(len(self._row_numbers), "timedelta64[us]")
        for role, texts in parts.items():
            if is_number(texts[0]):
                counts = self._read_as(texts, TimeFormat.NUMBER).values
                total += np.rint(counts * _MICROSECONDS[role]).astype(np.int64)
            else:
                total += self._read_as(texts, TimeFormat.CLOCK).values
        return total

    def _read(self, texts: Texts, are_dates: bool = False) -> list[Times]:
        """One column, in each format that fits all its cells."""
        readings = []
        errors = []
        for time_format in _formats_to_try(texts, self._date_order, are_dates):
            try:
                readings.append(self._read_as(texts, time_format))
            except _UnreadableTimeError as error:
                errors.append(error)
        if not readings:  # the format that got furthest names the true fault
            raise InputError(str(max(errors, key=lambda error: error.row_number)))
        return readings

    def _read_as(self, texts: Texts, time_format: TimeFormat) -> Times:
        """One column in one format. Either all its cells state a time zone, or none does."""
        values: list[float] = []
        zoned = False
        for row_number, text in zip(self._row_numbers.tolist(), texts, strict=True):
            try:
                time = parse_time(text, time_format)
            except (ValueError, OverflowError):
                raise _UnreadableTimeError(row_number, text) from None
            if values and time.zoned != zoned:
                raise _UnreadableTimeError(row_number, text)
            zoned = time.zoned
            values.append(time.value)
        return Times(np.array(values, time_format.dtype), zoned)


def _formats_to_try(texts: Texts, date_order: str | None, are_dates: bool) -> list[TimeFormat]:
    """The formats that a column may have. `are_dates` says that its header promises dates."""
    if is_number(texts[0]):
        return [_format_of_numbers(texts, are_dates)]
    formats = [TimeFormat.CLOCK, TimeFormat.YEAR_FIRST]
    if date_order:
        return [*formats, TimeFormat(date_order)]
    if re.match(r"\d+\.\d+\.", texts[0]):  # nobody puts the month first between points
        return [*formats, TimeFormat.DAY_FIRST]
    return [*formats, TimeFormat.DAY_FIRST, TimeFormat.MONTH_FIRST]


def _format_of_numbers(texts: Texts, are_dates: bool) -> TimeFormat:
    """Whole numbers count steps, unless the header says that they are dates."""
    if all(map(SPREADSHEET_DAYS.fullmatch, texts)):
        has_fractions = not all(map(str.isdecimal, texts))
        if are_dates or has_fractions:
            return TimeFormat.SPREADSHEET
    if are_dates and re.fullmatch(r"\d{8}", texts[0]):  # such as 20250131
        return TimeFormat.YEAR_FIRST
    return TimeFormat.NUMBER
