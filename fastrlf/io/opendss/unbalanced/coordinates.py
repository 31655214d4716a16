"""The files that `BusCoords` and `LatLongCoords` name."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from fastrlf.compiled.types import Floats
from fastrlf.errors import InputError, warn
from fastrlf.io.files import read_text

_SEPARATOR = re.compile(r"[\s,]+")


def read_coordinates(files: Sequence[Path], buses: Iterable[str], encoding: str | None) -> Floats:
    """The x and y of some buses as (2, buses), with NaN for those that no file places."""
    points = dict.fromkeys(buses, (math.nan, math.nan))
    for file in files:
        try:
            lines = read_text(file, encoding, stray_nul=True).splitlines()
        except (OSError, InputError):
            warn(f"the coordinates in {file.name} cannot be read, and are left out")
            continue
        for line in lines:
            name, *numbers = _SEPARATOR.split(line.strip().lower())
            bus = name.strip("\"'")
            if bus in points:
                with suppress(ValueError, IndexError):  # a place changes no load flow
                    points[bus] = float(numbers[0]), float(numbers[1])
    return np.reshape(list(points.values()), (-1, 2)).T
