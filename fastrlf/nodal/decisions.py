"""What regulators, capacitor controls and storage want to do. The rules are OpenDSS's.

Each works on all devices and all lanes at once. A wish is a move and a delay, which is infinite
where there is nothing to do.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError, warn
from fastrlf.network import CapacitorControl, Storage, TapRegulator
from fastrlf.nodal.meters import Reading, Site, join, join_codes


class Wish(NamedTuple):
    move: Floats
    delay: Floats


class _Settings(dict[str, Array]):
    """Each field of some controls as a column."""

    def __init__(self, controls: Sequence[object]) -> None:
        self._controls = controls

    def __missing__(self, key: str) -> Array:
        return self.setdefault(
            key, np.array([getattr(each, key) for each in self._controls])[:, None]
        )


class Regulators:
    def __init__(
        self, controls: Sequence[TapRegulator], sites: Sequence[Site], signs: Sequence[int]
    ) -> None:
        """A sign is 1 if the tap is on the winding that is measured."""
        self._own = own = _Settings(controls)
        self._signs = np.array(signs)[:, None]
        self._joins = join_codes([each.phase for each in controls])
        per_ohm = np.array(
            [
                site.scale / site.ohms * (c.bus is None)
                for c, site in zip(controls, sites, strict=True)
            ]
        )
        self._drops = []
        for way in ("", "reverse_"):
            ohms = np.array([own[f"{way}r_ohm"] + 1j * own[f"{way}x_ohm"], own[f"{way}z_ohm"]])
            drops = np.where(ohms == 0, 0, ohms * per_ohm[:, None])
            for row in np.flatnonzero(np.isnan(drops).any(axis=(0, 2))).tolist():
                raise InputError(
                    f"the control {controls[row].name} has ohms, so its bus needs a base_kv"
                )
            self._drops.append(drops)
        self._reversible = (own["reverse"] != "") & np.array(
            [each.bus is None for each in controls]
        )[:, None]
        self._reversible &= own["max_steps"] > 0

    def turn(self, reading: Reading, is_reversed: Array) -> Wish:
        """To change between the forward and the reverse mode."""
        backwards = np.where(is_reversed, -1, 1) * reading.power.real
        wanted = self._reversible & (backwards > self._own["reverse_mw"])
        return Wish(
            wanted * np.where(is_reversed, -1.0, 1.0),
            np.where(wanted, self._own["reverse_delay_s"], np.inf),
        )

    def tap(self, reading: Reading, position: Floats, is_reversed: Array) -> Wish:
        own, step, size = self._own, self._own["step"], np.abs(reading.remote)
        line, plain = np.where(is_reversed, self._drops[1], self._drops[0])[..., None]
        seen = np.where(
            plain == 0,
            np.abs(reading.remote + line * reading.current),
            size - plain.real * np.abs(reading.current),
        )
        backwards = is_reversed & (own["reverse"] == "regulate")
        vm = join(self._joins, seen, size) / np.where(backwards, 1 + position * step, 1)
        error = np.where(is_reversed, own["reverse_vm_pu"], own["vm_pu"]) - vm
        band = np.where(is_reversed, own["reverse_band_pu"], own["band_pu"])
        excess = join(self._joins, np.abs(reading.local)) - own["vm_limit_pu"]
        boost = np.where(excess > 0, -excess, error * (np.abs(error) > band / 2)) * (vm > 0)
        lacking = np.where(
            own["single_steps"], np.sign(boost), np.rint(boost / own["rated_pu"] / step)
        )
        lacking *= np.where(backwards, -1, self._signs)
        delay = np.where(
            own["inverse_time"],
            own["delay_s"] / np.clip(2 * np.abs(error) / band, 1e-9, 10),
            own["delay_s"],
        )
        resting = is_reversed & (own["reverse"] == "neutral")
        lacking = np.where(resting, np.rint(-position), lacking)
        delay = np.where(resting, own["neutral_delay_s"], delay)
        # The product and the quotient round as OpenDSS's do, which decides 70% of ten steps.
        steps = np.minimum(
            np.maximum(np.trunc(0.7 * np.abs(lacking * step) / step), 1), own["max_steps"]
        )
        low = np.minimum(own["min_position"], position)
        high = np.maximum(own["max_position"], position)
        move = np.clip(position + np.sign(lacking) * steps, low, high) - position
        return Wish(move, np.where(np.abs(move) > 1e-9, delay, np.inf))


def _warn_of_idle_override(control: CapacitorControl) -> None:
    """A control by voltage has no override. Say so, unless `on` and `off` act first anyway."""
    has_override = control.vm_min_pu > 0 or control.vm_max_pu < np.inf
    is_inside_band = control.vm_min_pu > control.on or control.vm_max_pu < control.off
    if control.by == "voltage" and has_override and (is_inside_band or control.bus is not None):
        warn(
            f"the control {control.name} switches by voltage, so its vm_min_pu, vm_max_pu and bus "
            "have no effect, as in OpenDSS; put its limits in `on` and `off`"
        )


class Capacitors:
    def __init__(
        self, controls: Sequence[CapacitorControl], steps: Sequence[int], ka: Floats
    ) -> None:
        self._own = _Settings(controls)
        self._steps = np.array(steps)[:, None]
        self._ka = ka[:, None]
        self._joins = (
            join_codes([each.phase for each in controls]),
            join_codes([each.current_phase for each in controls]),
        )
        for control, base in zip(controls, ka, strict=True):
            _warn_of_idle_override(control)
            if control.by == "current" and np.isnan(base):
                raise InputError(
                    f"the control {control.name} measures a current, so its bus needs a base_kv"
                )

    def switch(self, reading: Reading, closed: Floats, open_for: Floats) -> Wish:
        """To close or open one step. `closed` counts the steps, and `open_for` is in seconds."""
        settings = self._own
        by_voltage = settings["by"] == "voltage"
        is_closed = closed > 0

        vm = join(self._joins[0], np.abs(reading.local))
        current = join(self._joins[1], np.abs(reading.current)) * self._ka
        flow = np.where(settings["by"] == "mvar", reading.power.imag, current)
        wants_more = np.where(by_voltage, vm < settings["on"], flow > settings["on"])
        wants_less = np.where(by_voltage, vm > settings["off"], flow < settings["off"])

        override_vm = join(self._joins[0], np.abs(reading.remote))
        is_too_low = ~by_voltage & (override_vm < settings["vm_min_pu"])
        is_too_high = ~by_voltage & (override_vm > settings["vm_max_pu"])

        opens = is_closed & (wants_less | is_too_high)
        can_close = ~opens & (closed < self._steps) & (vm > 0)
        closes = can_close & (wants_more | (is_too_low & ~is_closed))
        closing_delay = settings["delay_s"] + np.maximum(settings["dead_time_s"] - open_for, 0)
        delay = np.where(opens, settings["off_delay_s"], np.where(closes, closing_delay, np.inf))
        return Wish(1.0 * closes - opens, delay)


class Batteries:
    def __init__(self, controls: Sequence[Storage]) -> None:
        self._controls, self._own = controls, _Settings(controls)

    def asked(self, stated: Floats, step: int) -> Floats:
        return np.array(
            [
                c.schedule_mw[step % len(c.schedule_mw)] if c.schedule_mw else p
                for c, p in zip(self._controls, stated, strict=True)
            ]
        )

    def run(self, asked: Floats, stored: Floats, hours: float) -> tuple[Floats, Floats]:
        """The P that each supplies for that long, and what it then holds."""
        keys = "idle_mw reserve_mwh capacity_mwh charge_efficiency discharge_efficiency".split()
        idle, reserve, capacity, charging, discharging = (self._own[key][:, 0] for key in keys)
        hours = max(hours, 1e-12)  # an instant is limited only by being full or empty
        most = np.maximum(stored - reserve, 0) * discharging / hours
        inner = np.where(
            asked > 0,
            np.minimum(asked + idle, most),
            np.clip(asked + idle, (stored - capacity) / charging / hours, 0),
        )
        inner = np.where((inner > 0) & (inner <= idle), 0, inner)
        after = stored - hours * (hours > 1e-12) * np.where(
            inner > 0, inner / discharging, inner * charging
        )
        return inner - idle, np.clip(after, np.minimum(stored, reserve), capacity)
