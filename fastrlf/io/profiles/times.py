"""The spellings of times. A file keeps to one, which is settled before any step is solved."""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from fastrlf.errors import InputError
from fastrlf.io.tables.cells import is_number
from fastrlf.kernels.layout import Array

_CLOCK = re.compile(
    r"(?:^|[\sT,_]+)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d{1,9})?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE | re.ASCII,
)
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\W*")
_EPOCH, _MICROSECOND = datetime(1970, 1, 1), timedelta(microseconds=1)
_SERIAL = re.compile(r"[3-6]\d{4}(?:[.,]\d+)?")  # a spreadsheet's days since 1899-12-30
_SERIAL_OF_EPOCH = 25569


def _date(text: str, order: str) -> datetime:
    parts = re.findall(r"\d+|[a-z]{3,}", _WEEKDAY.sub("", text.lower()))
    fields = dict(zip(order, parts, strict=True))
    year, month = int(fields["y"]), fields["m"]
    if len(fields["y"]) not in ((4,) if order == "ymd" else (2, 4)):
        raise ValueError
    year += 0 if len(fields["y"]) == 4 else 2000 if year < 70 else 1900
    return datetime(
        year, int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1, int(fields["d"])
    )


def _moment(text: str, order: str) -> tuple[int, bool]:
    """Microseconds since 1970, and whether the text has a time zone. Then they are in UTC."""
    clock = _CLOCK.search(text := " ".join(text[:80].split()))
    day = text[: clock.start()] if clock else text
    if (order == "clock") != (not day):
        raise ValueError
    moment = _date(day, order) if day else _EPOCH
    if clock:
        hours, minutes, seconds = (
            int(clock[1]),
            int(clock[2]),
            float((clock[3] or "0").replace(",", ".")),
        )
        if minutes > 59 or seconds >= 61 or (day and hours > (12 if clock[4] else 24)):
            raise ValueError
        hours = hours % 12 + 12 * (clock[4].lower() == "p") if clock[4] else hours
        moment += timedelta(hours=hours, minutes=minutes, seconds=seconds)
        if clock[5] and clock[5][0] in "+-":
            offset = clock[5].replace(":", "").ljust(5, "0")
            moment -= int(offset[0] + "1") * timedelta(
                hours=int(offset[1:3]), minutes=int(offset[3:])
            )
    return (moment - _EPOCH) // _MICROSECOND, bool(clock and clock[5])


class Clock:
    """Reads one spelling of times, and checks that the steps are even."""

    def __init__(self, spelling: str) -> None:
        self.spelling, self.zoned = spelling, False
        self.uneven = ""  # the first gap
        self._last: Any = None
        self._step: Any = None

    def read(self, rows: Sequence[int], texts: Sequence[str]) -> Array:
        values: list[float] = []
        for row, text in zip(rows, texts, strict=True):
            try:
                values.append(self._one(text, first=self._last is None and not values))
            except (ValueError, OverflowError):
                fault = f"{text!r:.40} cannot be read as the others" if text else "is empty"
                raise InputError(
                    f"row {row}: the time {fault}; write it as 2025-01-31 18:00"
                ) from None
        times = np.array(values, {"number": "f8", "clock": "m8[us]"}.get(self.spelling, "M8[us]"))
        self.watch(rows, times)
        return times

    def _one(self, text: str, first: bool) -> float:
        if self.spelling in ("number", "serial"):
            if not is_number(text) or "inf" in text.lower():
                raise ValueError
            value = float(text.replace(",", "."))
            if self.spelling == "serial" and not _SERIAL.fullmatch(text):
                raise ValueError
            return (
                value
                if self.spelling == "number"
                else round((value - _SERIAL_OF_EPOCH) * 86400) * 10**6
            )
        try:
            if self.spelling != "ymd":
                raise ValueError
            found = datetime.fromisoformat(text)
            zoned = found.tzinfo is not None
            moment = (found - _EPOCH.replace(tzinfo=UTC if zoned else None)) // _MICROSECOND
        except ValueError:
            moment, zoned = _moment(text, self.spelling)
        self.zoned = zoned if first else self.zoned
        if zoned != self.zoned:
            raise ValueError
        return moment

    def watch(self, rows: Sequence[int], times: Array) -> None:
        """Note the first row whose step differs from the first step."""
        known = times if self._last is None else np.concatenate([self._last, times])
        self._last, steps = known[-1:], np.diff(known).astype(float)
        if self.spelling == "clock":
            steps %= 86_400e6
        if len(steps) and not self.uneven:
            self._step = steps[0] if self._step is None else self._step
            wrong = (np.abs(steps - self._step) > 0.02 * abs(self._step)) | ~(steps > 0)
            if wrong.any():
                at = int(wrong.argmax())
                own, usual = (
                    f"{each:g}" if times.dtype.kind in "fiu" else f"{each / 60e6:g} min"
                    for each in (steps[at], self._step)
                )
                self.uneven = (
                    f"row {rows[at - len(steps)]}: the time moves by {own}, and its first step was "
                    f"{usual}; mend the gap, or pass --allow-gaps"
                )


def _spellings(texts: Sequence[str], order: str | None) -> Sequence[str]:
    """Those worth trying, by the first times of a file."""
    if is_number(texts[0]):
        days = all(map(_SERIAL.fullmatch, texts)) and not all(map(str.isdecimal, texts))
        return ["serial" if days else "number"]
    if order:
        return ["clock", "ymd", order]
    dotted = re.match(r"\d+\.\d+\.", texts[0])  # nobody puts the month first between points
    return ["clock", "ymd", "dmy"] + ["mdy"] * (not dotted)


def settle(
    chunks: Iterable[tuple[list[int], list[str]]], order: str | None, allow_gaps: bool
) -> tuple[Clock, int]:
    """The one reading that fits the whole time column, and the number of rows.

    Where day and month could be swapped, only one reading may have the required even steps.
    """
    clocks, count, differ = [Clock("number")], 0, ""
    for rows, texts in chunks:
        readings, errors = {}, []
        for clock in clocks if count else map(Clock, _spellings(texts, order)):
            try:
                readings[clock] = clock.read(rows, texts)
            except InputError as error:
                errors.append(error)
        if not readings:  # the reading that got furthest names the true fault
            raise max(errors, key=lambda error: int(str(error).split()[1].rstrip(":")))
        clocks, count = list(readings), count + len(rows)
        unequal = readings[clocks[0]] != readings[clocks[-1]]
        if unequal.any() and not differ:
            differ = f"row {rows[unequal.argmax()]}: {texts[unequal.argmax()]!r}"
    possible = [clock for clock in clocks if allow_gaps or not clock.uneven]
    if len(clocks) > 1 and differ and len(possible) != 1:
        raise InputError(f"{differ} may have the day or the month first; give --date-order")
    return (possible or clocks)[0], count
