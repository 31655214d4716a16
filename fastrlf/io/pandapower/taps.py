"""Tap changers: the factor that each puts on the voltage of its winding."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Booleans, Complexes, Floats
from fastrlf.errors import warn
from fastrlf.io.pandapower.tables import Table, Tables, characteristic_at

RATIO_TYPES = ("Ratio", "Symmetrical")  # pandapower treats the two alike


class Taps(NamedTuple):
    """One tap changer of each transformer of a table, at its present position."""

    side: Array  # "hv", "mv" or "lv", and empty where there is none
    factor: Complexes  # on the rated voltage of that winding

    def factor_on(self, side: str) -> Complexes:
        """The factor on one winding. It is 1 where the tap changer sits on another."""
        return np.where(self.side == side, self.factor, 1)


def follows_table(table: Table) -> Booleans:
    """Which running transformers take their values from trafo_characteristic_table."""
    return table.flag("tap_dependency_table") & table.state("in_service")


def tabled_values(tables: Tables, table: Table, column: str) -> Floats:
    """A column of trafo_characteristic_table at each tap position. NaN where that is not used."""
    characteristics = tables["trafo_characteristic_table"]
    positions = table.number("tap_pos")
    return characteristic_at(positions, table, follows_table(table), characteristics, column)


def changer_types(table: Table, changer: str = "tap") -> Array:
    """The type of each tap changer. Before 3.0, a flag told an ideal one from the others."""
    if f"{changer}_changer_type" in table or f"{changer}_phase_shifter" not in table:
        return table.text(f"{changer}_changer_type")
    return np.where(table.flag(f"{changer}_phase_shifter"), "Ideal", "Ratio")


def taps_of(tables: Tables, table: Table, changer: str, sides: Sequence[str]) -> Taps:
    """Read the first tap changers, "tap", or the second ones, "tap2"."""
    position = table.number(f"{changer}_pos")
    neutral = table.number(f"{changer}_neutral")
    steps = np.nan_to_num(position - neutral)
    is_tabled = follows_table(table) & (changer == "tap")
    factor = np.ones(table.size, complex)
    if steps.any():
        factor = _stepped_factor(table, changer, steps * ~is_tabled)
    if is_tabled.any():
        angle = np.radians(tabled_values(tables, table, "angle_deg"))
        tabled = tabled_values(tables, table, "voltage_ratio") * np.exp(1j * angle)
        factor = np.where(is_tabled, tabled, factor)
    taps = Taps(table.text(f"{changer}_side"), factor)

    # Without a neutral position, any position but 0 is taken to be meant as a move.
    is_moved = (position != np.nan_to_num(neutral)) & ~np.isnan(position)
    if is_moved.any() or is_tabled.any():
        has_side = np.logical_or.reduce([taps.side == side for side in sides])
        is_idle = np.where(factor != 1, ~has_side, is_moved & ~is_tabled)
        _warn_of_idle_taps(table, changer, is_idle & table.state("in_service"))
    return taps


def _stepped_factor(table: Table, changer: str, steps: Floats) -> Complexes:
    """Each step adds a voltage at an angle, but that of an ideal phase shifter only turns."""
    types = changer_types(table, changer)
    added_pu = steps * table.number(f"{changer}_step_percent", 0) / 100
    step_angle = np.radians(table.number(f"{changer}_step_degree", 0))
    is_ideal = types == "Ideal"
    table.require(
        ~is_ideal | (added_pu * step_angle == 0),
        "an ideal phase shifter steps in percent or in degrees; clear one",
    )
    ideal_angle = steps * step_angle + 2 * np.arcsin(added_pu * is_ideal / 2)
    is_ratio = np.logical_or.reduce([types == name for name in RATIO_TYPES])
    by_ratio = 1 + is_ratio * added_pu * np.exp(1j * step_angle)
    return np.where(is_ideal, np.exp(1j * ideal_angle), by_ratio)


def _warn_of_idle_taps(table: Table, changer: str, is_idle: Booleans) -> None:
    if is_idle.any():
        warn(
            f"the {changer}_pos of {table.listing(is_idle)} has no effect; set "
            f"{changer}_changer_type, {changer}_side, {changer}_neutral and {changer}_step_percent"
        )
