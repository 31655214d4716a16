"""What the user says about a profile file."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class ProfileOptions:
    """The flags of `fastrlf timeseries` that explain the file. None is a flag left out."""

    ignore: Sequence[str] = ()  # the headers of columns, or the titles of sheets
    decimal: str | None = None
    encoding: str | None = None
    date_order: str | None = None  # "dmy" or "mdy"
    allow_gaps: bool = False
    unit: str | None = None  # of P; Q has the one that goes with it
    power_factor: float | str | None = None  # a lagging one, or "keep"
    timezone: str | None = None
