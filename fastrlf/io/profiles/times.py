"""The spellings of times. A file keeps to one, which is settled before any step is solved."""

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from fastrlf.compiled.types import Array
from fastrlf.errors import InputError
from fastrlf.io.profiles.columns import Reading
from fastrlf.io.tables.cells import is_number

_CLOCK = re.compile(
    r"(?:^|[\sT,_]+)(\d{1,4}):(\d\d)(?::(\d\d(?:[.,]\d{1,9})?))?\s*(?:([ap])\.?m\.?)?"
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
        hours = int(clock[1])
        minutes = int(clock[2])
        seconds = float((clock[3] or "0").replace(",", "."))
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


class Times(NamedTuple):
    """Step numbers, clock times or moments. If `zoned`, the moments are in UTC."""

    values: Array
    zoned: bool = False


def _one(text: str, spelling: str) -> tuple[float, bool]:
    if spelling in ("number", "serial"):
        if not is_number(text) or "inf" in text.lower():
            raise ValueError
        value = float(text.replace(",", "."))
        if spelling == "number":
            return value, False
        if not _SERIAL.fullmatch(text):
            raise ValueError
        return round((value - _SERIAL_OF_EPOCH) * 86400) * 10**6, False
    try:
        if spelling != "ymd":
            raise ValueError
        found = datetime.fromisoformat(text)
    except ValueError:
        return _moment(text, spelling)
    zoned = found.tzinfo is not None
    return (found - _EPOCH.replace(tzinfo=UTC if zoned else None)) // _MICROSECOND, zoned


class _UnreadableError(InputError):
    def __init__(self, row: int, text: str) -> None:
        fault = f"{text!r:.40} cannot be read as the others" if text else "is empty"
        super().__init__(f"row {row}: the time {fault}; write it as 2025-01-31 18:00")
        self.row = row


def _read(rows: Array, texts: Sequence[str], spelling: str) -> Times:
    values, zones = [], set()
    for row, text in zip(rows.tolist(), texts, strict=True):
        try:
            value, zoned = _one(text, spelling)
        except (ValueError, OverflowError):
            raise _UnreadableError(row, text) from None
        values.append(value)
        zones.add(zoned)
        if len(zones) > 1:
            raise _UnreadableError(row, text)
    return Times(
        np.array(values, {"number": "f8", "clock": "m8[us]"}.get(spelling, "M8[us]")), any(zones)
    )


def _spellings(texts: Sequence[str], order: str | None, is_date: bool) -> Sequence[str]:
    """Those worth trying, by the first times of a file."""
    if is_number(texts[0]):
        if all(map(_SERIAL.fullmatch, texts)) and (is_date or not all(map(str.isdecimal, texts))):
            return ["serial"]
        return ["ymd" if is_date and re.fullmatch(r"\d{8}", texts[0]) else "number"]
    if order:
        return ["clock", "ymd", order]
    dotted = re.match(r"\d+\.\d+\.", texts[0])  # nobody puts the month first between points
    return ["clock", "ymd", "dmy"] + ["mdy"] * (not dotted)


def _readings(
    rows: Array, texts: Sequence[str], order: str | None, is_date: bool = False
) -> list[Times]:
    """Every way to read one column."""
    found, errors = [], []
    for spelling in _spellings(texts, order, is_date):
        try:
            found.append(_read(rows, texts, spelling))
        except _UnreadableError as error:
            errors.append(error)
    if not found:  # the reading that got furthest names the true fault
        raise InputError(str(max(errors, key=lambda error: error.row)))
    return found


_PART_MICROSECONDS = {"day": 86_400e6, "hour": 3_600e6, "minute": 60e6, "second": 1e6}


def _offsets(rows: Array, parts: Mapping[str, Sequence[str]]) -> Array:
    """The sum of columns such as hour and minute, which hold numbers or clock times."""
    total = np.zeros(len(rows), "m8[us]")
    for role, texts in parts.items():
        values = _read(rows, texts, "number" if is_number(texts[0]) else "clock").values
        if values.dtype.kind == "f":
            values = np.rint(values * _PART_MICROSECONDS[role]).astype(np.int64).astype("m8[us]")
        total += values
    return total


def readings_of(
    rows: Array, columns: Mapping[str, Sequence[str]], order: str | None
) -> list[Times]:
    """Every way to read the time columns, given by their role. No part of a time is dropped."""
    parts = {role: columns[role] for role in ("hour", "minute", "second") if role in columns}
    dates, stamps = columns.get("date"), columns.get("time")
    if dates is None and {"year", "month", "day"} <= columns.keys():
        dates = list(
            map("-".join, zip(columns["year"], columns["month"], columns["day"], strict=True))
        )
    if stamps is not None:
        if is_number(stamps[0]) and dates is not None:
            hours = _read(rows, stamps, "number").values
            if hours.max() > 24:
                raise InputError(
                    f"row {rows[hours.argmax()]}: beside a date, the time {hours.max():g} is no "
                    "hour; write it as 18:00"
                )
            parts = {"hour": stamps}
        elif dates is not None and _CLOCK.match(stamps[0]):
            days = (re.sub(r"[ T]00:00(?::00[.0]*)?$", "", date) for date in dates)
            return _readings(rows, list(map(" ".join, zip(days, stamps, strict=True))), order)
        elif _CLOCK.match(stamps[0]) and "day" in columns:
            parts = {"hour": stamps}
        elif parts and not is_number(stamps[0]) and not _CLOCK.search(stamps[0]):
            dates = stamps
        else:
            return _readings(rows, stamps, order)
    if dates is not None:
        found = _readings(rows, dates, order, is_date=True)
        if not parts or (
            found[0].values.dtype.kind == "M"
            and (found[0].values != found[0].values.astype("M8[D]")).any()
        ):
            return found  # a date with its own clock time needs no hour
        if found[0].values.dtype.kind == "M":
            return [Times(each.values + _offsets(rows, parts), each.zoned) for each in found]
        parts = {"day": dates} | parts
    elif "day" in columns:
        parts = {"day": columns["day"]} | parts
    if len(parts) > 1:
        return [Times(_offsets(rows, parts))]
    only = parts or {"": columns.get("counter") or columns.get("month") or columns["year"]}
    return _readings(rows, next(iter(only.values())), order)


def zone_of(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"the time zone {name!r} is unknown; name one such as Europe/Berlin"
        ) from None


def in_utc(rows: Array, local: Array, zone: ZoneInfo) -> tuple[Array, Array]:
    """The earlier and the later meaning of local times. They differ when the clocks go back."""
    if local.dtype.kind != "M":
        raise InputError("--timezone needs times with a date; leave it out")
    early, late = (
        local
        - np.array(
            [moment.replace(tzinfo=zone, fold=fold).utcoffset() for moment in local.tolist()],
            "m8[us]",
        )
        for fold in (0, 1)
    )
    if (early > late).any():
        at = (early > late).argmax()
        raise InputError(
            f"row {rows[at]}: {local[at].item()} does not exist in {zone.key}, where the clocks go "
            "forward; if the file ignores summer time, leave --timezone out"
        )
    return early, late


def _in_months(times: Array) -> bool:
    """Whether the steps are calendar months, from the same day or the same days before the end."""
    months = times.astype("M8[M]")
    steps = np.diff(months).astype(int)
    is_aligned = any(len(np.unique(times - (months + k).astype(times.dtype))) == 1 for k in (0, 1))
    return bool(steps[0] > 0 and (steps == steps[0]).all() and is_aligned)


def first_gap(rows: Array, times: Array) -> str:
    """Names the first row whose step differs from the first step, if there is one."""
    steps = np.diff(times).astype(float)
    if times.dtype.kind == "m":
        steps %= 86_400e6
    if not len(steps) or (times.dtype.kind == "M" and _in_months(times)):
        return ""
    wrong = (np.abs(steps - steps[0]) > 0.02 * abs(steps[0])) | ~(steps > 0)
    if not wrong.any():
        return ""
    at = int(wrong.argmax())
    own, usual = (
        f"{s:g}" if times.dtype.kind == "f" else f"{s / 60e6:g} min" for s in (steps[at], steps[0])
    )
    advice = "mend the gap, or pass --allow-gaps"
    if times.dtype.kind == "M" and abs(steps[at] - steps[0]) == 3_600e6:
        advice += ". If the clocks change here, name the zone, as in --timezone Europe/Berlin"
    return f"row {rows[at + 1]}: the time moves by {own}, and its first step was {usual}; {advice}"


def settle(candidates: Sequence[tuple[Array, Times]], reading: Reading, example: str) -> int:
    """Which reading holds. Each has its row numbers, and its times in the order of the steps.

    Where day and month could be swapped, only one reading may have the required even steps.
    """
    gaps = [
        "" if reading.allow_gaps else first_gap(rows, times.values) for rows, times in candidates
    ]
    if len(candidates) > 1 and example and gaps.count("") != 1:
        raise InputError(
            f"{example} may have the day or the month first; give --date-order dmy or mdy"
        )
    if "" not in gaps:
        raise InputError(gaps[0])
    return gaps.index("")
