"""Read one cell as a time, in a given format."""

import re
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from typing import NamedTuple

from fastrlf.io.tables.cells import is_number

# A time of day at the end of a text, such as "18:00", "T18:00:00.5Z" or " 6:00 pm +01:00".
TIME_OF_DAY = re.compile(
    r"(?:^|[\sT,_]+)(?P<hours>\d{1,4}):(?P<minutes>\d\d)(?::(?P<seconds>\d\d(?:[.,]\d{1,9})?))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?"
    r"\s*(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE | re.ASCII,
)
# A spreadsheet's days since 1899-12-30, for the years 1982 to 2091.
SPREADSHEET_DAYS = re.compile(r"[3-6]\d{4}(?:[.,]\d+)?")

_EPOCH = datetime(1970, 1, 1)
_EPOCH_IN_SPREADSHEET_DAYS = 25569
_MICROSECOND = timedelta(microseconds=1)
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\W*")
_LONGEST_TIME = 80  # characters; it bounds the search in a cell that holds something else


class TimeFormat(StrEnum):
    """How a column spells its times. The value of a date format is the order of its fields."""

    NUMBER = "number"  # of the step
    SPREADSHEET = "spreadsheet"
    CLOCK = "clock"  # a time of day, without a date
    YEAR_FIRST = "ymd"
    DAY_FIRST = "dmy"
    MONTH_FIRST = "mdy"

    @property
    def dtype(self) -> str:
        """The NumPy type of the times."""
        if self is TimeFormat.NUMBER:
            return "float64"
        return "timedelta64[us]" if self is TimeFormat.CLOCK else "datetime64[us]"


class Time(NamedTuple):
    """What one cell says."""

    value: float  # a step's number, or microseconds since midnight or since 1970
    zoned: bool = False  # whether the cell states a time zone; then the value is in UTC


def parse_time(text: str, time_format: TimeFormat) -> Time:
    """The time in a cell. Raises ValueError or OverflowError if it is not in this format."""
    if time_format is TimeFormat.NUMBER:
        return Time(_number(text))
    if time_format is TimeFormat.SPREADSHEET:
        return _spreadsheet_time(text)
    if time_format is TimeFormat.YEAR_FIRST:
        try:
            return _iso_time(text)  # the usual case, and far quicker
        except ValueError:
            pass
    return _written_time(text, time_format)


def _number(text: str) -> float:
    if not is_number(text) or "inf" in text.lower():
        raise ValueError("no finite number")
    return float(text.replace(",", "."))


def _spreadsheet_time(text: str) -> Time:
    """To the nearest second, as a fraction of a day is seldom exact."""
    if not SPREADSHEET_DAYS.fullmatch(text):
        raise ValueError("no date of a spreadsheet")
    since_epoch = timedelta(days=_number(text) - _EPOCH_IN_SPREADSHEET_DAYS)
    whole_seconds = timedelta(seconds=round(since_epoch.total_seconds()))
    return Time(whole_seconds // _MICROSECOND)


def _iso_time(text: str) -> Time:
    moment = datetime.fromisoformat(text)
    zoned = moment.tzinfo is not None
    epoch = _EPOCH.replace(tzinfo=UTC) if zoned else _EPOCH
    return Time((moment - epoch) // _MICROSECOND, zoned)


def _written_time(text: str, time_format: TimeFormat) -> Time:
    """A date, a time of day, or both, as people and programs write them."""
    text = " ".join(text[:_LONGEST_TIME].split())
    clock = TIME_OF_DAY.search(text)
    date_text = text[: clock.start()] if clock else text

    if time_format is not TimeFormat.CLOCK:
        elapsed = _date(date_text, time_format) - _EPOCH
    elif clock and not date_text:
        elapsed = timedelta()
    else:
        raise ValueError("no time of day alone")

    if clock is None:
        return Time(elapsed // _MICROSECOND)
    elapsed += _since_midnight(clock, has_date=bool(date_text)) - _utc_offset(clock["zone"])
    return Time(elapsed // _MICROSECOND, zoned=clock["zone"] is not None)


def _date(text: str, time_format: TimeFormat) -> datetime:
    """A date such as "31.01.25" or "Fri, January 31, 2025"."""
    numbers_and_names = re.findall(r"\d+|[a-z]{3,}", _WEEKDAY.sub("", text.lower()))
    fields = dict(zip(time_format.value, numbers_and_names, strict=True))

    year = int(fields["y"])
    if len(fields["y"]) == 2 and time_format is not TimeFormat.YEAR_FIRST:
        year += 2000 if year < 70 else 1900
    elif len(fields["y"]) != 4:
        raise ValueError("no year")

    month = int(fields["m"]) if fields["m"].isdigit() else _MONTHS.index(fields["m"][:3]) + 1
    return datetime(year, month, int(fields["d"]))


def _since_midnight(clock: re.Match[str], has_date: bool) -> timedelta:
    """Beside a date, 24:00 is the next midnight. Without one, the hours may run on and on."""
    hours = int(clock["hours"])
    minutes = int(clock["minutes"])
    seconds = float((clock["seconds"] or "0").replace(",", "."))
    most_hours = 12 if clock["half"] else 24
    if minutes > 59 or seconds >= 61 or (has_date and hours > most_hours):
        raise ValueError("no time of day")
    if clock["half"]:
        hours %= 12
        if clock["half"].lower() == "p":
            hours += 12
    return timedelta(hours=hours, minutes=minutes, seconds=seconds)


def _utc_offset(zone: str | None) -> timedelta:
    """How far a zone such as "+01:00", "-05" or "Z" is ahead of UTC."""
    if zone is None or zone[0] not in "+-":
        return timedelta()
    digits = zone[1:].replace(":", "")
    offset = timedelta(hours=int(digits[:2]), minutes=int(digits[2:] or 0))
    return -offset if zone[0] == "-" else offset
