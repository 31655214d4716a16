"""Small readings of an OpenDSS engine's active element."""

from typing import Any

import numpy as np

from fastrlf.compiled.types import Array


class Properties:
    """Those of an element, which must stay the active one while they are read."""

    def __init__(self, engine: Any, name: str) -> None:
        engine.Circuit.SetActiveElement(name)
        self._value = engine.Properties.Value

    def __getitem__(self, key: str) -> float:
        return float(self._value(key))

    def text(self, key: str) -> str:
        return self._value(key).lower()

    def flag(self, key: str) -> bool:
        return self.text(key).startswith(("y", "t"))

    def words(self, key: str) -> list[str]:
        return self._value(key).strip("[]() ").replace(",", " ").split()


def admittances(element: Any) -> Array:
    values = np.array(element.YPrim(), float).view(complex)
    return values.reshape(round(len(values) ** 0.5), -1).T  # it comes column by column


def enabled_names(engine: Any, kind: str) -> list[str]:
    engine.Circuit.SetActiveClass(kind)
    found = []
    for name in engine.ActiveClass.AllNames() if engine.ActiveClass.Count() else ():
        engine.Circuit.SetActiveElement(f"{kind}.{name}")
        if engine.CktElement.Enabled():
            found.append(engine.CktElement.Name())
    return found
