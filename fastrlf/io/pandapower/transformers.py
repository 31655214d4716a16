"""Transformers as pairs of windings, with their taps applied."""

from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Complexes, Floats
from fastrlf.io.pandapower.tables import Table, Tables
from fastrlf.io.pandapower.taps import follows_table, tabled_values, taps_of
from fastrlf.network.matrices import ROOT_3
from fastrlf.network.transformers import star_arms, with_real_part

TWO_SIDES = ("hv", "lv")
THREE_SIDES = ("hv", "mv", "lv")
# The windings of a pair.
_FIRST = 0
_SECOND = 1
_HALF = 0.5  # of the leakage lies on each side of the core, unless the table says otherwise


class WindingPairs(NamedTuple):
    """Two-winding transformers. One of three windings is three of them, around its star point."""

    kv: Floats  # (2, pairs): the voltages of the two windings at their taps
    shift_degree: Floats
    z_per_mva: Complexes  # the leakage impedance, in ohms for each kV² of the second winding
    core_mva: Complexes  # the admittance of the core, times the square of that winding's kV
    first_r_share: Floats  # of the leakage, on the first winding's side of the core
    first_x_share: Floats
    rate_ka: Floats  # (2, pairs)


def core_mva(table: Table, rating_mva: Floats) -> Complexes:
    """The admittance of each core from its no-load test, times the square of the rated kV."""
    no_load_mva = np.abs(table.number("i0_percent", 0)) / 100 * rating_mva
    return with_real_part(no_load_mva, table.number("pfe_kw", 0) / 1e3).conj()


def _short_circuit_pu(tables: Tables, table: Table, infix: str) -> Complexes:
    """The leakage impedance per unit of the rating, from vk{infix}_percent and its real part."""
    size = _percent_at_tap(tables, table, f"vk{infix}_percent")
    real = _percent_at_tap(tables, table, f"vkr{infix}_percent")
    is_faulty = (np.abs(real) > np.abs(size)) & table.state("in_service")
    table.require(~is_faulty, f"vk{infix}_percent is less than its real part")
    return with_real_part(size, real) / 100


def _percent_at_tap(tables: Tables, table: Table, column: str) -> Floats:
    """A short-circuit voltage, which may depend on the tap position."""
    stated = table.required(column, table.state("in_service"))
    is_tabled = follows_table(table)
    if is_tabled.any() and not column.startswith(("vk0", "vkr0")):  # the table has no such columns
        return np.where(is_tabled, tabled_values(tables, table, column), stated)
    if "tap_dependency_table" not in table and f"{column}_characteristic" in table:
        return _percent_on_old_curve(tables, table, column, stated)
    return stated


def _percent_on_old_curve(tables: Tables, table: Table, column: str, stated: Floats) -> Floats:
    """Before 3.0, a transformer named a curve in the table `characteristic`."""
    curve_table = tables["characteristic"]
    curves = dict(zip(curve_table.ids.tolist(), curve_table.cells("object"), strict=True))
    curve_ids = table.number(f"{column}_characteristic")
    has_curve = table.flag("tap_dependent_impedance") & ~np.isnan(curve_ids)
    is_known = np.array([callable(curves.get(curve_id)) for curve_id in curve_ids])
    table.require(is_known | ~has_curve, f"its {column}_characteristic is unknown; correct it")
    positions = table.number("tap_pos")
    values = stated.copy()
    for row in np.flatnonzero(has_curve):
        values[row] = curves[curve_ids[row]](positions[row])
    return values


def _apply_tap(kv: Floats, shift_degree: Floats, winding: int, factor: Complexes) -> None:
    """Scale and turn one winding of some pairs, in place."""
    kv[winding] *= np.abs(factor)
    angle_degree = np.degrees(np.angle(factor))
    shift_degree += angle_degree if winding == _FIRST else -angle_degree


def _by_side(table: Table, pattern: str, sides: tuple[str, ...]) -> Floats:
    """The (sides, transformers) values of a rating that each winding has."""
    in_service = table.state("in_service")
    return np.array(
        [table.required(pattern.format(side), in_service, positive=True) for side in sides]
    )


def two_winding_pairs(tables: Tables, has_angles: bool) -> WindingPairs:
    """The table trafo. Without `has_angles`, only a tap can shift the phase."""
    table = tables["trafo"]
    in_service = table.state("in_service")
    kv = _by_side(table, "vn_{}_kv", TWO_SIDES)
    rating_mva = table.required("sn_mva", in_service, positive=True)
    parallel = table.required("parallel", in_service, positive=True)
    derating = table.required("df", in_service, positive=True)
    rate_ka = rating_mva * parallel * derating / ROOT_3 / kv

    shift_degree = table.number("shift_degree", 0) * has_angles
    for changer in ("tap", "tap2"):
        if f"{changer}_pos" in table:
            taps = taps_of(tables, table, changer, TWO_SIDES)
            _apply_tap(kv, shift_degree, _FIRST, taps.factor_on("hv"))
            _apply_tap(kv, shift_degree, _SECOND, taps.factor_on("lv"))
    return WindingPairs(
        kv,
        shift_degree,
        z_per_mva=_short_circuit_pu(tables, table, "") / rating_mva / parallel,
        core_mva=core_mva(table, rating_mva) * parallel,
        first_r_share=table.number("leakage_resistance_ratio_hv", _HALF),
        first_x_share=table.number("leakage_reactance_ratio_hv", _HALF),
        rate_ka=rate_ka,
    )


def arm_impedances(tables: Tables, zero_sequence: bool = False) -> Complexes:
    """The (3, transformers) arms of the table trafo3w, in ohms for each kV²."""
    table = tables["trafo3w"]
    hv_mva, mv_mva, lv_mva = _by_side(table, "sn_{}_mva", THREE_SIDES)
    sequence = "0" if zero_sequence else ""
    # Each test runs from the side that names it to the next, at the smaller rating of the two.
    hv_to_mv = _short_circuit_pu(tables, table, f"{sequence}_hv") / np.minimum(hv_mva, mv_mva)
    mv_to_lv = _short_circuit_pu(tables, table, f"{sequence}_mv") / np.minimum(mv_mva, lv_mva)
    lv_to_hv = _short_circuit_pu(tables, table, f"{sequence}_lv") / np.minimum(lv_mva, hv_mva)
    return star_arms(hv_to_mv, lv_to_hv, mv_to_lv)


def three_winding_pairs(tables: Tables, has_angles: bool) -> WindingPairs:
    """The table trafo3w: all hv arms, then the mv arms, then the lv arms.

    The hv arm leads to the star point, and the others away from it. It is rated as the hv winding.
    """
    table = tables["trafo3w"]
    rated_kv = _by_side(table, "vn_{}_kv", THREE_SIDES)
    rating_mva = _by_side(table, "sn_{}_mva", THREE_SIDES)
    taps = taps_of(tables, table, "tap", THREE_SIDES)
    is_at_star = table.flag("tap_at_star_point")
    loss_side = tables.settings.trafo3w_losses.lower()
    loss_sides = table.text("loss_side") if "loss_side" in table else loss_side

    kv = np.array([rated_kv[[0, 0, 0]], rated_kv])  # by winding of the pair, arm and transformer
    rate_ka = np.zeros_like(kv)
    shift_degree = np.zeros_like(rated_kv)
    cores = np.zeros(rated_kv.shape, complex)
    for arm, side in enumerate(THREE_SIDES):
        outer, inner = (_FIRST, _SECOND) if side == "hv" else (_SECOND, _FIRST)
        if side != "hv":
            shift_degree[arm] = table.number(f"shift_{side}_degree", 0) * has_angles
        factor = taps.factor_on(side)
        _apply_tap(kv[:, arm], shift_degree[arm], outer, np.where(is_at_star, 1, factor))
        _apply_tap(kv[:, arm], shift_degree[arm], inner, np.where(is_at_star, 1 / factor, 1))
        rate_ka[outer, arm] = rating_mva[arm] / ROOT_3 / rated_kv[arm]
        cores[arm] = core_mva(table, rating_mva[arm]) * (loss_sides == side)
    halves = np.full(cores.size, _HALF)
    return WindingPairs(
        kv.reshape(2, -1),
        shift_degree.ravel(),
        z_per_mva=arm_impedances(tables).ravel(),
        core_mva=cores.ravel(),
        first_r_share=halves,
        first_x_share=halves,
        rate_ka=rate_ka.reshape(2, -1),
    )
