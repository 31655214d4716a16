"""Transformers as pairs of windings, with their taps applied."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import listing, warn
from fastrlf.io.pandapower.tables import Table, Tables

SIDES = ("hv", "mv", "lv")


class Pairs(NamedTuple):
    """A three-winding transformer is three of them, around its star point."""

    kv: Floats  # (2, pairs): of the two windings at their taps
    shift: Floats
    z: Array  # in ohms for each kV² of the second winding
    y: Array  # of the core, in MVA
    share: Array  # of R, and j times that of X, on the first winding's side
    rate_ka: Floats  # (2, pairs)


def _complex(size: Floats, real: Floats, table: Table, key: str) -> Array:
    table.require(
        ~(np.abs(real) > np.abs(size)) | ~table.flag("in_service"),
        f"{key} is less than its real part",
    )
    return real + 1j * np.sign(size) * np.sqrt(np.maximum(size**2 - real**2, 0))


def _tabled(table: Table) -> Array:
    return table.flag("tap_dependency_table") & table.flag("in_service")


def _percent(tables: Tables, table: Table, key: str) -> Floats:
    """A short-circuit voltage, at the present tap."""
    values, position = table.need(key, table.flag("in_service")), table.number("tap_pos")
    if (tabled := _tabled(table)).any():
        own = tables.by_step(table, tabled, position, "trafo_characteristic_table", key)
        return np.where(tabled, own, values)
    if "tap_dependency_table" not in table and f"{key}_characteristic" in table:  # before 3.0
        curves = tables["characteristic"]
        ids = table.number(f"{key}_characteristic")
        values = values.copy()
        used = table.flag("tap_dependent_impedance") & ~np.isnan(ids)
        by_id = dict(zip(curves.ids.tolist(), curves.cells("object"), strict=True))
        known = np.array([callable(by_id.get(each)) for each in ids])
        table.require(known | ~used, f"its {key}_characteristic is unknown; correct it")
        values[used] = [by_id[i](x) for i, x in zip(ids[used], position[used], strict=True)]
    return values


def short_circuit(tables: Tables, table: Table, middle: str) -> Array:
    """Per unit of the rating. `middle` is as in vk{middle}_percent."""
    size, real = (_percent(tables, table, f"{key}{middle}_percent") for key in ("vk", "vkr"))
    return _complex(size, real, table, f"vk{middle}_percent") / 100


def core(table: Table, rating: Floats) -> Array:
    loss, whole = table.number("pfe_kw", 0) / 1e3, table.number("i0_percent", 0) / 100 * rating
    return loss - 1j * np.sqrt(np.maximum(whole**2 - loss**2, 0))


def tap_kinds(table: Table, prefix: str = "tap") -> Array:
    if f"{prefix}_changer_type" in table or f"{prefix}_phase_shifter" not in table:
        return table.text(f"{prefix}_changer_type")
    return np.where(table.flag(f"{prefix}_phase_shifter"), "Ideal", "Ratio")


def _tap(tables: Tables, table: Table, prefix: str, sides: Sequence[str]) -> tuple[Array, Array]:
    """The side of each tap changer, and the complex factor on that winding's voltage."""
    side, position = table.text(f"{prefix}_side"), table.number(f"{prefix}_pos")
    steps = np.nan_to_num(position - table.number(f"{prefix}_neutral"))
    tabled, factor = _tabled(table) & (prefix == "tap"), np.ones(table.size, complex)
    if steps.any():
        kind = tap_kinds(table, prefix)
        size = steps * table.number(f"{prefix}_step_percent", 0) / 100
        angle = np.radians(table.number(f"{prefix}_step_degree", 0))
        ideal = (kind == "Ideal") & ~tabled
        table.require(
            ~ideal | (size * angle == 0),
            "an ideal phase shifter steps in percent or in degrees; clear one",
        )
        factor += ((kind == "Ratio") | (kind == "Symmetrical")) * size * np.exp(1j * angle)
        factor[ideal] = np.exp(1j * (steps * angle + 2 * np.arcsin(size * ideal / 2)))[ideal]
    if tabled.any():
        ratio, degrees = (
            tables.by_step(table, tabled, position, "trafo_characteristic_table", key)
            for key in ("voltage_ratio", "angle_deg")
        )
        factor[tabled] = (ratio * np.exp(1j * np.radians(degrees)))[tabled]
    has_side = np.logical_or.reduce([side == each for each in sides])
    idle = (steps != 0) & ~(has_side & (tabled | (factor != 1))) & table.flag("in_service")
    if idle.any():
        names = listing(map(table.label, np.flatnonzero(idle)), int(idle.sum()))
        warn(
            f"the {prefix}_pos of {names} has no effect; set {prefix}_changer_type, "
            f"{prefix}_side and {prefix}_step_percent"
        )
    return side, factor


def _apply(kv: Floats, shift: Floats, end: int, factor: Array) -> None:
    kv[end] *= np.abs(factor)
    shift += (-1) ** end * np.degrees(np.angle(factor))


def two_winding(tables: Tables, angles: bool) -> Pairs:
    table = tables["trafo"]
    on = table.flag("in_service")
    kv = np.array([table.need(f"vn_{side}_kv", on, positive=True) for side in ("hv", "lv")])
    rating, parallel, df = (
        table.need(key, on, positive=True) for key in ("sn_mva", "parallel", "df")
    )
    rate_ka, shift = rating * parallel * df / 3**0.5 / kv, table.number("shift_degree", 0) * angles
    for prefix in ("tap", "tap2"):
        if f"{prefix}_pos" in table:
            side, factor = _tap(tables, table, prefix, ("hv", "lv"))
            for end, name in enumerate(("hv", "lv")):
                _apply(kv, shift, end, np.where(side == name, factor, 1))
    r, x = (table.number(f"leakage_{key}_ratio_hv", 0.5) for key in ("resistance", "reactance"))
    z = short_circuit(tables, table, "") / rating / parallel
    return Pairs(kv, shift, z, core(table, rating) * parallel, r + 1j * x, rate_ka)


def star_arms(tables: Tables, middle: str) -> Array:
    """(3, transformers), in ohms for each kV². `middle` is "0" for the zero sequence."""
    table = tables["trafo3w"]
    rating = [table.need(f"sn_{s}_mva", table.flag("in_service"), positive=True) for s in SIDES]
    between = np.array(
        [
            short_circuit(tables, table, f"{middle}_{side}")
            / np.minimum(rating[k], rating[(k + 1) % 3])
            for k, side in enumerate(SIDES)
        ]
    )
    return between.sum(axis=0) / 2 - between[[1, 2, 0]]


def three_winding(tables: Tables, angles: bool) -> Pairs:
    """All the hv arms, then the mv ones, then the lv ones."""
    table, arms = tables["trafo3w"], star_arms(tables, "")
    rated = np.array(
        [table.need(f"vn_{s}_kv", table.flag("in_service"), positive=True) for s in SIDES]
    )
    rating = np.array([table.number(f"sn_{s}_mva", 1) for s in SIDES])
    names = np.array(SIDES)[:, None]
    kv, rate_ka = np.array([rated[[0, 0, 0]], rated]), np.zeros((2, *rated.shape))
    shift = np.array([table.number(f"shift_{s}_degree", 0) * (s != "hv") * angles for s in SIDES])
    side, factor = _tap(tables, table, "tap", SIDES)
    at_star = table.flag("tap_at_star_point")
    for k, name in enumerate(SIDES):
        outer, own = int(k > 0), side == name
        rate_ka[outer, k] = rating[k] / 3**0.5 / rated[k]
        _apply(kv[:, k], shift[k], outer, np.where(own & ~at_star, factor, 1))
        _apply(kv[:, k], shift[k], 1 - outer, np.where(own & at_star, 1 / factor, 1))
    where = (
        table.text("loss_side") if "loss_side" in table else tables.settings.trafo3w_losses.lower()
    )
    y = np.array([core(table, each) for each in rating]) * (names == where)
    halves = np.full(arms.size, 0.5 + 0.5j)
    return Pairs(
        kv.reshape(2, -1), shift.ravel(), arms.ravel(), y.ravel(), halves, rate_ka.reshape(2, -1)
    )
