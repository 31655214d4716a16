"""Settle when each step of a file is: apply the time zone, and require even steps."""

from collections.abc import Sequence
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from fastrlf.compiled.types import Array, Floats, Integers
from fastrlf.errors import InputError
from fastrlf.io.profiles.columns import Columns
from fastrlf.io.profiles.options import ProfileOptions
from fastrlf.io.profiles.times import Texts, TimeColumns, Times
from fastrlf.io.tables.cells import is_number

_STEP_TOLERANCE = 0.02  # of the first step; a logger's clock jitters, and spreadsheets round
_MINUTES_A_DAY = 24 * 60


class Reading(NamedTuple):
    """One way to read the rows' times. The two differ in the hour that the clocks repeat."""

    earlier: Times
    later: Times


class Timeline(NamedTuple):
    """The steps that follow from one reading, in the order in which they are solved."""

    times: Times
    row_numbers: Integers  # where each step first stands in the file


class RowTimes:
    """The possible `readings` of some rows' times. `texts` has the cells of each time column.

    A layout makes a timeline from each reading, and `choose` says which of them holds.
    """

    def __init__(
        self,
        row_numbers: Integers,
        texts: Sequence[Texts],
        columns: Columns,
        options: ProfileOptions,
    ) -> None:
        if not len(row_numbers):
            raise InputError("there are no rows below the header")
        self._row_numbers = row_numbers
        self._texts = texts
        self._columns = columns
        self._options = options
        self._as_written = self._read()
        self.readings = self._in_zone()

    def _read(self) -> list[Times]:
        if not self._texts:
            return [Times(np.arange(1.0, len(self._row_numbers) + 1))]
        texts_by_role = dict(zip(self._columns.times, self._texts, strict=True))
        return TimeColumns(self._row_numbers, texts_by_role, self._options.date_order).readings()

    def _in_zone(self) -> list[Reading]:
        """The readings that the user's time zone allows, in UTC. Without a zone, all of them."""
        zone = _zone_named(self._options.timezone) if self._options.timezone else None
        if zone is None or self._as_written[0].zoned:
            return [Reading(times, times) for times in self._as_written]
        readings = []
        errors = []
        for local_times in self._as_written:
            try:
                readings.append(self._in_utc(local_times, zone))
            except InputError as error:
                errors.append(error)
        if not readings:
            raise errors[0]
        return readings

    def _in_utc(self, local: Times, zone: ZoneInfo) -> Reading:
        if not local.have_dates:
            raise InputError("--timezone needs times with a date; leave it out")
        earlier = local.values - _utc_offsets(local.values, zone, fold=0)
        later = local.values - _utc_offsets(local.values, zone, fold=1)
        is_skipped = earlier > later
        if is_skipped.any():
            row = is_skipped.argmax()
            raise InputError(
                f"row {self._row_numbers[row]}: {local.values[row].item()} does not exist in "
                f"{zone.key}, where the clocks go forward; if the file ignores summer time, leave "
                "--timezone out"
            )
        return Reading(Times(earlier, zoned=True), Times(later, zoned=True))

    def choose(self, timelines: Sequence[Timeline]) -> int:
        """Which timeline holds. If day and month could be swapped, just one may have even steps."""
        self._check_guessed_column(timelines[0])
        gaps = [None if self._options.allow_gaps else _first_gap(line) for line in timelines]
        if len(timelines) > 1 and gaps.count(None) != 1:
            self._refuse_if_ambiguous()
        if None not in gaps:
            raise InputError(gaps[0])
        return gaps.index(None)

    def _check_guessed_column(self, timeline: Timeline) -> None:
        """Numbers under an unknown header may be a load, unless they run as a time does."""
        if not (self._columns.time_is_guessed and is_number(self._texts[0][0])):
            return
        if self._options.allow_gaps:
            runs_as_time = bool((_step_lengths(timeline.times) > 0).all())
        else:
            runs_as_time = _first_gap(timeline) is None
        if not runs_as_time:
            raise self._columns.not_understood(0)

    def _refuse_if_ambiguous(self) -> None:
        differs = self._as_written[0].values != self._as_written[-1].values
        if differs.any():
            row = differs.argmax()
            raise InputError(
                f"row {self._row_numbers[row]}: {self._texts[0][row]!r} may have the day or the "
                "month first; give --date-order dmy or mdy"
            )


def _zone_named(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"the time zone {name!r} is unknown; name one such as Europe/Berlin"
        ) from None


def _utc_offsets(local_times: Array, zone: ZoneInfo, fold: int) -> Array:
    """How far each local time is ahead of UTC. `fold` 1 means its second occurrence."""
    offsets = [time.replace(tzinfo=zone, fold=fold).utcoffset() for time in local_times.tolist()]
    return np.array(offsets, "timedelta64[us]")


def _step_lengths(times: Times) -> Floats:
    """The differences of step numbers, or those of times in minutes."""
    if times.are_numbers:
        return np.diff(times.values)
    minutes = np.diff(times.values) / np.timedelta64(1, "m")
    if not times.are_times_of_day:
        return minutes
    # From 23:45 to 00:00 is a step past midnight, but from 00:30 to 00:15 is a step back.
    past_midnight = minutes % _MINUTES_A_DAY
    passes_midnight = (minutes < 0) & (past_midnight <= _MINUTES_A_DAY / 2)
    return np.where(passes_midnight, past_midnight, minutes)


def usual_step_hours(times: Times) -> float | None:
    """The median length of a step, or None if the times do not give one."""
    if times.are_numbers or len(times.values) < 2:
        return None
    hours = float(np.median(_step_lengths(times))) / 60
    return hours if hours > 0 else None


def _first_gap(timeline: Timeline) -> str | None:
    """A message about the first step whose length differs from the first, if there is one."""
    times = timeline.times
    lengths = _step_lengths(times)
    if not len(lengths) or (times.have_dates and _are_calendar_months(times.values)):
        return None
    is_even = (lengths > 0) & (np.abs(lengths - lengths[0]) <= _STEP_TOLERANCE * lengths[0])
    if is_even.all():
        return None

    step = int(is_even.argmin())
    unit = "" if times.are_numbers else " min"
    advice = "mend the gap, or pass --allow-gaps"
    if times.have_dates and abs(lengths[step] - lengths[0]) == 60:
        advice += ". If the clocks change here, name the zone, as in --timezone Europe/Berlin"
    return (
        f"row {timeline.row_numbers[step + 1]}: the time moves by {lengths[step]:g}{unit}, and "
        f"its first step was {lengths[0]:g}{unit}; {advice}"
    )


def _are_calendar_months(dates: Array) -> bool:
    """Whether dates are evenly many months apart, each as far from its month's start or end."""
    months = dates.astype("datetime64[M]")
    months_apart = np.diff(months).astype(int)
    if months_apart[0] <= 0 or (months_apart != months_apart[0]).any():
        return False
    since_start = dates - months
    until_end = (months + 1) - dates
    return bool((since_start == since_start[0]).all() or (until_end == until_end[0]).all())
