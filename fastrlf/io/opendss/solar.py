"""What a `PVSystem` makes of its sunshine and temperature, by OpenDSS's rules. In kW and kvar."""

from typing import Literal, NamedTuple

import numpy as np

from fastrlf.compiled.types import Booleans, Floats
from fastrlf.io.opendss.curves import curve_points
from fastrlf.io.opendss.engine import Engine, Properties

_CURVE_REACH = (-1e3, 1e3)  # beyond any temperature in degrees, and any power per unit
_SAME_KVAR = 1e-9  # what rounding leaves of a difference


class SolarOutput(NamedTuple):
    """What a PV system gives in each step."""

    p_kw: Floats
    q_kvar: Floats
    is_on: Booleans  # its inverter


def priority_of(unit: Properties) -> Literal["var", "watt", "power factor"]:
    """What a PV system or storage keeps when it reaches its rating."""
    if unit.flag("pfpriority"):
        return "power factor"
    return "watt" if unit.flag("wattpriority") else "var"


def kvar_per_kw(power_factor: float) -> float:
    """OpenDSS gives a power factor the sign of Q / P."""
    return np.sign(power_factor) * np.tan(np.arccos(abs(power_factor)))


class PVSystem:
    """The settings of one PV system. Reading them changes its irradiance in the engine."""

    def __init__(self, engine: Engine, name: str) -> None:
        unit = Properties(engine, name)
        self.temperature = unit["temperature"]
        self._full_sun_kw = unit["pmpp"] * unit["irradiance"]
        self._most_kw = unit["pmpp"] * unit["%pmpp"] / 100
        self._kva = unit["kva"]
        self._cut_in_kw = unit["%cutin"] * self._kva / 100
        self._cut_out_kw = unit["%cutout"] * self._kva / 100
        self._power_factor = unit["pf"]
        self._kvar_limits = -unit["kvarmaxabs"], unit["kvarmax"]
        self._has_vars_while_off = not unit.flag("varfollowinverter")
        self._priority = priority_of(unit)
        temperature_curve = unit.text("p-tcurve")
        efficiency_curve = unit.text("effcurve")

        self._fixed_kvar = _fixed_kvar(engine, name)
        self._factor_by_temperature = _curve(engine, temperature_curve)
        self._efficiency_by_power = _curve(engine, efficiency_curve)

    def output(self, sun: Floats, temperature: Floats | float, was_on: bool) -> SolarOutput:
        """Its power in some steps. `sun` multiplies its irradiance, and `was_on` is from before."""
        panel_kw = self._full_sun_kw * sun * np.interp(temperature, *self._factor_by_temperature)
        is_on = self._inverter_states(panel_kw, was_on)
        efficiency = np.interp(panel_kw / self._kva, *self._efficiency_by_power)
        p = np.minimum(is_on * panel_kw * efficiency, self._most_kw)

        if self._fixed_kvar is None:
            q = p * kvar_per_kw(self._power_factor)
        else:
            q = np.full(len(p), self._fixed_kvar)
        q = np.clip(q, *self._kvar_limits) * (is_on | self._has_vars_while_off)
        return SolarOutput(*self._within_rating(p, q), is_on)

    def _inverter_states(self, panel_kw: Floats, was_on: bool) -> Booleans:
        """Between its cut-out and its cut-in, the inverter stays as it last was."""
        starts = panel_kw >= self._cut_in_kw
        stops = panel_kw < self._cut_out_kw
        deciding_steps = np.where(starts | stops, np.arange(len(panel_kw)), -1)
        last_deciding = np.maximum.accumulate(deciding_steps)
        return np.where(last_deciding < 0, was_on, ~stops[last_deciding])

    def _within_rating(self, p: Floats, q: Floats) -> tuple[Floats, Floats]:
        kva = self._kva
        q = np.clip(q, -kva, kva)
        if self._priority == "power factor":
            scale = kva / np.maximum(np.hypot(p, q), kva)
            return p * scale, q * scale
        if self._priority == "watt":
            spare_kvar = np.sqrt(np.maximum(kva**2 - p**2, 0))
            return np.minimum(p, kva), np.clip(q, -spare_kvar, spare_kvar)
        return np.minimum(p, np.sqrt(kva**2 - q**2)), q


def _fixed_kvar(engine: Engine, name: str) -> float | None:
    """Its Q if the script set `kvar`, and None if it set `pf`.

    The engine does not say which, but its Q at another irradiance does.
    """
    unit = Properties(engine, name)
    kvar = unit["kvar"]
    other_irradiance = unit["irradiance"] * 0.7 + 0.01  # any other value will do, also for 0
    engine.Text.Command(f"{name}.irradiance={other_irradiance}")
    has_stayed = abs(Properties(engine, name)["kvar"] - kvar) < _SAME_KVAR
    return kvar if has_stayed and abs(kvar) > _SAME_KVAR else None


def _curve(engine: Engine, name: str) -> Floats:
    """The x and y of a curve as (2, points). Without a name it is 1 everywhere."""
    return np.transpose(curve_points(engine, name, _CURVE_REACH) if name else [(0.0, 1.0)])
