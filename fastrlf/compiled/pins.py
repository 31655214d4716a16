"""Hold generators at the reactive limits that they break, and release them, between solves."""

from collections.abc import Callable

import numpy as np

from fastrlf.compiled.rules import can_regulate
from fastrlf.compiled.types import Floats
from fastrlf.errors import warn


class Pins:
    """`pinned` has the Q that each generator is held to draw, or NaN. It is changed in place."""

    def __init__(
        self, pinned: Floats, limits: tuple[Floats, Floats], rule: str, label: Callable[[int], str]
    ) -> None:
        self._pinned, self._limits, self._label = pinned, limits, label
        self._releasing, self._singly = rule == "release", False
        self._seen: set[bytes] = set()

    def change(self, drawn: Floats, excess: Floats, tol: float) -> bool:
        """Returns whether any pin changed. A cycle first leads to one change at a time.

        `excess` is how far each voltage lies above its set point.
        """
        pinned, allowed = self._pinned, np.clip(drawn, *self._limits)
        broken = np.isnan(pinned) & (allowed != drawn)
        freed = can_regulate(pinned, *self._limits, excess, tol)
        state = np.nan_to_num(pinned, nan=np.pi).tobytes()
        if state in self._seen:
            self._releasing &= not self._singly
            self._singly, self._seen = True, set()
        self._seen.add(state)
        rows = np.flatnonzero(broken | (freed & self._releasing))[: 1 if self._singly else None]
        if self._singly and freed.any() and not len(rows):
            warn(
                f"{self._label(int(freed.argmax()))} stays at a reactive limit though its voltage "
                "has crossed its set point, as it breaks the limit again whenever it is released"
            )
        pinned[rows] = np.where(broken, allowed, np.nan)[rows]
        return len(rows) > 0
