"""Pin generators at the reactive limits that they break, and release them, between solves."""

from collections.abc import Callable

import numpy as np

from fastrlf.compiled.rules import can_regulate
from fastrlf.compiled.types import Floats
from fastrlf.errors import warn


class ReactiveLimitSwitch:
    """Decides which voltage-holding generators stand at a limit in the next solve.

    The choice can cycle. The first time that a set of pins comes back, only one pin changes at a
    time from then on. If one comes back again, no pin is released any more.

    Args:
        pinned: The Q that each generator is held to draw, or NaN. It is changed in place.
        limits: The lowest and the highest Q that each may draw.
        rule: "release" if a generator may leave its limit again, and otherwise "hold".
        label: Gives a generator's name, for a warning.
    """

    def __init__(
        self, pinned: Floats, limits: tuple[Floats, Floats], rule: str, label: Callable[[int], str]
    ) -> None:
        self._pinned = pinned
        self._limits = limits
        self._label = label
        self._may_release = rule == "release"
        self._is_one_at_a_time = False
        self._states_seen: set[bytes] = set()

    def change(self, drawn: Floats, excess: Floats, tol: float) -> bool:
        """Update the pins after a solve, and return whether any changed.

        Args:
            drawn: The Q that each generator draws.
            excess: How far its squared voltage lies above that of its set point.
            tol: The solve's tolerance.
        """
        self._watch_for_cycle()
        allowed = np.clip(drawn, *self._limits)
        breaks_limit = np.isnan(self._pinned) & (allowed != drawn)
        could_regulate = can_regulate(self._pinned, *self._limits, excess, tol)

        changing = np.flatnonzero(breaks_limit | (could_regulate & self._may_release))
        if self._is_one_at_a_time:
            changing = changing[:1]
            if could_regulate.any() and not len(changing):
                self._warn_of_stuck(int(could_regulate.argmax()))
        self._pinned[changing] = np.where(breaks_limit, allowed, np.nan)[changing]
        return len(changing) > 0

    def _watch_for_cycle(self) -> None:
        # NaN has many bit patterns, so infinity stands for it. No limit that binds is infinite.
        state = np.where(np.isnan(self._pinned), np.inf, self._pinned).tobytes()
        if state in self._states_seen:
            if self._is_one_at_a_time:
                self._may_release = False
            self._is_one_at_a_time = True
            self._states_seen.clear()
        self._states_seen.add(state)

    def _warn_of_stuck(self, generator: int) -> None:
        warn(
            f"{self._label(generator)} stays at a reactive limit though its voltage has crossed "
            "its set point, as it breaks the limit again whenever it is released"
        )
