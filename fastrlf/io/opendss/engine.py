"""Small readings of an OpenDSS engine.

The engine answers for its active element. Selecting another one, by name or by iterating over a
family such as `engine.Loads`, changes what every later call reads.
"""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np

from fastrlf.compiled.types import Complexes

Engine = Any  # a context of OpenDSSDirect.py, or one of its interfaces such as `CktElement`

_CONTROLS_OFF = -1  # among the control modes


class LoadStatus(IntEnum):
    VARIABLE = 0
    FIXED = 1  # it ignores the load multiplier and its shapes
    EXEMPT = 2  # it ignores the load multiplier, except in a yearly series


class Properties:
    """Makes an element the active one, and reads its properties for as long as it stays that."""

    def __init__(self, engine: Engine, name: str) -> None:
        engine.Circuit.SetActiveElement(name)
        self._value = engine.Properties.Value

    def __getitem__(self, key: str) -> float:
        return float(self._value(key))

    def text(self, key: str) -> str:
        """A property as text, in lower case."""
        return self._value(key).lower()

    def flag(self, key: str) -> bool:
        return self.text(key).startswith(("y", "t"))

    def words(self, key: str) -> list[str]:
        """The entries of an array."""
        return self._value(key).strip("[]() ").replace(",", " ").split()

    def is_delta(self) -> bool:
        """Whether a load, a generator or a capacitor lies between phases."""
        return self.text("conn").startswith(("d", "ll"))

    def low_side_leads(self) -> bool:
        """Whether a delta-wye transformer turns its low side forward, and not back."""
        return self.text("leadlag") in ("lead", "euro")


def class_of(name: str) -> str:
    """The class of an element in lower case: "line" for "Line.a"."""
    return name.partition(".")[0].lower()


def short_name(name: str) -> str:
    """The name of an element without its class: "a" for "Line.a"."""
    return name.partition(".")[2]


def bus_of(terminal: str) -> str:
    """The bus of a terminal: "mill" for "Mill.1.3"."""
    return terminal.partition(".")[0].lower()


def as_complex(parts: Sequence[float]) -> Complexes:
    """The engine lists the real and imaginary parts in turn."""
    return np.array(parts, float).view(complex)


def admittances(element: Engine) -> Complexes:
    """The siemens between the conductors of all the active element's terminals."""
    entries = as_complex(element.YPrim())
    return entries.reshape(math.isqrt(len(entries)), -1).T  # it comes column by column


def rebuild_matrices(engine: Engine, with_vectors: bool = True) -> None:
    """Bring every element's matrix up to date. `with_vectors` also makes room for new nodes."""
    whole_matrix = 2
    engine.Solution.BuildYMatrix(whole_matrix, with_vectors)


def enabled_names(engine: Engine, class_name: str) -> list[str]:
    """The full names of the enabled elements of a class."""
    engine.Circuit.SetActiveClass(class_name)
    if not engine.ActiveClass.Count():
        return []
    names = []
    for name in engine.ActiveClass.AllNames():
        engine.Circuit.SetActiveElement(f"{class_name}.{name}")
        if engine.CktElement.Enabled():
            names.append(engine.CktElement.Name())
    return names


def acting_names(engine: Engine, class_name: str) -> list[str]:
    """The enabled controls of a class, or none if the script has set `controlmode=off`."""
    if engine.Solution.ControlMode() == _CONTROLS_OFF:
        return []
    return enabled_names(engine, class_name)


def source_phase_kv(source: Engine) -> float:
    """The rated voltage from each phase of the active Vsource to earth."""
    phases = source.Phases()
    return source.BasekV() / (2 * math.sin(math.pi / phases) if phases > 1 else 1)
