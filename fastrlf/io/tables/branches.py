"""The columns of a network's branches, from the table of lines."""

import math

import numpy as np

from fastrlf.compiled.types import Array, Booleans, Floats
from fastrlf.errors import InputError
from fastrlf.io.tables.buses import Buses
from fastrlf.io.tables.cells import as_ids
from fastrlf.io.tables.power_base import PowerBase
from fastrlf.io.tables.table import Table
from fastrlf.io.tables.vocabulary import BaseUnit
from fastrlf.network.schema import BACK_FIELDS, END_SHUNTS, SHUNT_ADMITTANCES
from fastrlf.network.units import base_ohm


def branch_columns(
    lines: Table, buses: Buses, bus_kv: Floats, base: PowerBase, frequency_hz: float | None
) -> dict[str, Array]:
    """The arguments of `Network` that describe the branches."""
    if "b" in lines and "c" in lines:
        raise InputError(f"{lines.place}both b and c give the line charging; keep one")
    per_unit = _PerUnit(lines, bus_kv[buses.start], bus_kv[buses.end], base, frequency_hz)
    tap = lines.values("tap", 1.0)
    columns: dict[str, Array] = {
        "from_bus": buses.ids[buses.start],
        "to_bus": buses.ids[buses.end],
        "r_pu": per_unit.values("r", default=None),
        "x_pu": per_unit.values("x", default=None),
        "b_pu": per_unit.values("b") + per_unit.values("c"),
        "tap": np.where(tap == 0, 1.0, tap),  # as in MATPOWER, 0 marks a line
        "shift_degree": lines.values("shift", 0.0),
        "angle_min_degree": lines.values("angle_min", -np.inf),
        "angle_max_degree": lines.values("angle_max", np.inf),
        **{name: per_unit.values(name) for name in (*END_SHUNTS, *BACK_FIELDS)},
        **_ratings(lines, bus_kv),
    }
    has_shunt = np.logical_or.reduce([columns[name] != 0 for name in SHUNT_ADMITTANCES])
    columns["in_service"] = _states(lines, has_shunt)
    if "id" in lines and len(lines):
        columns["branch_ids"] = as_ids(lines.texts("id"))
    return columns


def _states(lines: Table, has_shunt: Booleans) -> Booleans:
    """A line is in service if it is so itself, and the switches at both its ends are closed."""
    in_service = lines.flags("status", True)
    from_closed = lines.flags("from_status", True)
    to_closed = lines.flags("to_status", True)
    still_draws = in_service & has_shunt & (from_closed | to_closed)
    complaint = (
        "opens one end of a line whose charging still draws current from the other; let the line "
        "end at a bus of its own, and close it there"
    )
    lines.require(from_closed | ~still_draws, "from_status", complaint)
    lines.require(to_closed | ~still_draws, "to_status", complaint)
    return in_service & from_closed & to_closed


def _ratings(lines: Table, bus_kv: Floats) -> dict[str, Floats]:
    """A rating is a power or a current. A current holds for each end that has none of its own."""
    rating = lines.values("rating", 0.0)
    is_current = lines.is_in("rating", BaseUnit.KA)
    if is_current and rating.any() and not bus_kv.all():
        raise InputError(
            "the ratings are currents; give the voltage level with base_kv= (--base-kv)"
        )
    columns = {
        "rate_mva": np.zeros(len(lines)) if is_current else rating,
        "max_loading_percent": lines.values("max_loading", 100.0),
    }
    for quantity in ("rate_from", "rate_to"):
        end_ka = lines.values(quantity, 0.0)
        columns[f"{quantity}_ka"] = np.where(is_current & (end_ka == 0), rating, end_ka)
    return columns


class _PerUnit:
    """Converts the impedances and admittances of the lines, given the kV at their two ends."""

    def __init__(
        self,
        lines: Table,
        from_kv: Floats,
        to_kv: Floats,
        base: PowerBase,
        frequency_hz: float | None,
    ) -> None:
        self._lines = lines
        self._from_kv = from_kv
        self._to_kv = to_kv
        self._base = base
        self._frequency_hz = frequency_hz

    def values(self, quantity: str, default: float | None = 0.0) -> Floats:
        """A column per unit, for the whole length of each line."""
        lines = self._lines
        values = lines.values(quantity, default)
        if quantity not in lines or not len(lines):
            return values
        unit = lines.columns.units[quantity]
        if unit.base is BaseUnit.PER_UNIT:
            self._base.require_stated(lines, quantity)
            return values

        if unit.is_per_km:
            values = values * self._lengths_km(quantity)
        base_impedance = self._base_impedance_ohm(quantity, is_used=values != 0)
        if unit.base is BaseUnit.OHM:
            return values / base_impedance
        if unit.base is BaseUnit.FARAD and values.any():
            values = self._susceptance_siemens(values)
        return values * base_impedance

    def _lengths_km(self, quantity: str) -> Floats:
        lines = self._lines
        if "length" not in lines:
            raise InputError(
                f"{lines.place}{quantity} is per length; add a column such as length_km"
            )
        lengths = lines.values("length", None)
        lines.require(lengths >= 0, "length", "is negative; correct it")
        return lengths

    def _base_impedance_ohm(self, quantity: str, is_used: Booleans) -> Floats:
        if not (self._from_kv.all() and self._to_kv.all()):
            raise InputError(
                "the impedances are in ohms, so the voltage level is needed; give it in kV, line "
                "to line, with base_kv= (--base-kv)"
            )
        complaint = "is in ohms between two voltage levels; give a transformer per unit"
        self._lines.require((self._from_kv == self._to_kv) | ~is_used, quantity, complaint)
        return base_ohm(self._to_kv, self._base.mva)

    def _susceptance_siemens(self, farads: Floats) -> Floats:
        if self._frequency_hz is None:
            raise InputError("the lines have a capacitance; give frequency_hz= (--frequency-hz)")
        return farads * 2 * math.pi * self._frequency_hz
