"""What the elements at the buses draw and supply."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError
from fastrlf.io.pandapower.tables import Table, Tables
from fastrlf.io.pandapower.transformers import core
from fastrlf.io.pandapower.wiring import Wiring
from fastrlf.network.fields import ZIP_FIELDS

SIGNS = dict.fromkeys(("load", "motor", "storage", "ward", "xward", "asymmetric_load"), 1.0)
SIGNS |= {"sgen": -1.0, "asymmetric_sgen": -1.0}


def active_power(tables: Tables, table: Table, on: Array) -> Floats:
    """Of an sgen or a gen, before its scaling."""
    p = table.need("p_mw", on)
    if not tables.settings.enforce_p_lims:
        return p
    return np.clip(p, table.number("min_p_mw", -np.inf), table.number("max_p_mw", np.inf))


def reactive_limits(tables: Tables, table: Table) -> tuple[Floats, Floats]:
    low, high = table.number("min_q_mvar", -np.inf), table.number("max_q_mvar", np.inf)
    curved = table.flag("reactive_capability_curve") & table.flag("in_service")
    if not (tables.settings.enforce_q_lims and curved.any()):
        return low, high
    points = tables["q_capability_curve_table"]
    p = table.number("p_mw")
    (low, high) = (low.copy(), high.copy())
    ids = table.number("id_q_capability_characteristic")
    owners = points.number("id_q_capability_curve")
    table.require(
        ~curved | np.isin(ids, owners), "its curve is not in q_capability_curve_table; add it"
    )
    for row in np.flatnonzero(curved).tolist():
        own = owners == ids[row]
        for limits, key in ((low, "q_min_mvar"), (high, "q_max_mvar")):
            limits[row] = np.interp(p[row], points.need("p_mw")[own], points.need(key)[own])
    return low, high


def phase_powers(table: Table, on: Array) -> Array:
    """(3, elements) of an asymmetric table."""
    stated = [table.need(f"p_{k}_mw", on) + 1j * table.need(f"q_{k}_mvar", on) for k in "abc"]
    return np.array(stated) * (table.need("scaling", on) * on)


def powers(tables: Tables, name: str, on: Array) -> tuple[Floats, Floats]:
    """At rated voltage, in the sense of the element's own table."""
    table = tables[name]
    if name.endswith("ward"):
        return table.need("ps_mw", on) * on, table.need("qs_mvar", on) * on
    if name.startswith("asymmetric"):
        total = phase_powers(table, on).sum(axis=0)
        return total.real, total.imag
    scale = table.need("scaling", on) * on
    if name == "motor":
        efficiency, cos_phi = (
            table.need(key, on, positive=True) for key in ("efficiency_percent", "cos_phi")
        )
        table.require((cos_phi <= 1) | ~on, "cos_phi must be at most 1")
        p = table.need("pn_mech_mw", on) * table.need("loading_percent", on) / efficiency * scale
        return p, np.abs(p) * np.sqrt(np.maximum(cos_phi**-2 - 1, 0))
    p = active_power(tables, table, on) if name == "sgen" else table.need("p_mw", on)
    q = table.need("q_mvar", on)
    if name == "sgen" and tables.settings.enforce_q_lims:
        q = np.clip(q, *reactive_limits(tables, table))
    return p * scale, q * scale


def zip_shares(tables: Tables) -> Floats | None:
    """Of each load, in the order of ZIP_FIELDS. Before 3.1 one share served both P and Q."""
    table = tables["load"]
    keys = (
        f"{key}_percent" if f"{key}_percent" in table else f"{key[:-2]}_percent"
        for key in ZIP_FIELDS
    )
    shares = np.array([table.number(key, 0) for key in keys]) / 100
    if not (tables.settings.voltage_depend_loads and shares.any()):
        return None
    table.require(
        (shares[:2] + shares[2:] <= 1 + 1e-12).all(axis=0),
        "its const_z and const_i shares exceed 100%",
    )
    return shares


def zip_factor(current: Floats, impedance: Floats, vm: Floats) -> Floats:
    return 1 + current * (vm - 1) + impedance * (vm * vm - 1)


def shunts(wiring: Wiring) -> Iterator[tuple[str, Array, Array]]:
    """Tables, with the node of each element and the MVA that it draws at 1 p.u."""
    tables = wiring.tables
    if (table := tables["shunt"]).size:
        at, on = wiring.at("shunt"), wiring.is_on("shunt")
        step, tabled = table.need("step", on), table.flag("step_dependency_table") & on
        s = (table.need("p_mw", on & ~tabled) + 1j * table.need("q_mvar", on & ~tabled)) * step
        if tabled.any():
            p, q = (
                tables.by_step(table, tabled, step, "shunt_characteristic_table", key)
                for key in ("p_mw", "q_mvar")
            )
            s = np.where(tabled, p + 1j * q, s)
        yield "shunt", at, s * on * (wiring.kv[at] / table.number("vn_kv", wiring.kv[at])) ** 2
    for name in ("ward", "xward"):
        if (table := tables[name]).size:
            on = wiring.is_on(name)
            yield (
                name,
                wiring.at(name),
                (table.need("pz_mw", on) + 1j * table.need("qz_mvar", on)) * on,
            )
    if (table := tables["trafo3w"]).size and tables.settings.trafo3w_losses.lower() == "star":
        star = wiring.inner["trafo3w"]
        ratio = wiring.kv[star] / table.number("vn_hv_kv", 1)
        yield "trafo3w", star, core(table, table.number("sn_hv_mva", 1)).conj() * ratio**2


class Units(NamedTuple):
    """All that hold a voltage: external grids, generators, the ends of DC lines, extended wards.

    Those whose buses are joined by closed switches stand at one of those.
    """

    rows: dict[str, slice]
    at: Array
    on: Array
    p: Floats
    vm: Floats
    va: Floats
    q_min: Floats
    q_max: Floats
    is_slack: Array
    weight: Floats

    def label(self, tables: Tables, row: int) -> str:
        name, rows = next(item for item in self.rows.items() if row < item[1].stop)
        return tables[name].label((row - rows.start) // (2 if name == "dcline" else 1))


def _unit_columns(wiring: Wiring, name: str) -> tuple[object, ...]:
    tables, table = wiring.tables, wiring.tables[name]
    if name == "dcline":  # the to end of each, and then its from end

        def both(key: str, default: float) -> Floats:
            return np.column_stack(
                [table.number(key.format(end), default) for end in ("to", "from")]
            ).ravel()

        at = np.column_stack([wiring.at(name, f"{end}_bus") for end in ("to", "from")]).ravel()
        on = table.flag("in_service")
        sent = table.need("p_mw", on)
        arrives = np.abs(sent) * (1 - table.need("loss_percent", on) / 100) - table.need(
            "loss_mw", on
        )
        p = np.where(sent > 0, [arrives, -sent], [sent, arrives]).T.ravel()
        limits = both("min_q_{}_mvar", -np.inf), both("max_q_{}_mvar", np.inf)
        return (
            at,
            on.repeat(2) & wiring.bus_on[at],
            p,
            both("vm_{}_pu", np.nan),
            0,
            *limits,
            False,
            0,
        )
    on = wiring.is_on(name)
    vm = table.need("vm_pu", on, positive=True)
    weight = table.number("slack_weight", name == "ext_grid")
    if name == "ext_grid":
        return (
            wiring.at(name),
            on,
            0,
            vm,
            table.need("va_degree", on) * wiring.angles,
            0,
            0,
            True,
            weight,
        )
    if name == "xward":
        return wiring.inner[name], on, 0, vm, 0, -np.inf, np.inf, False, weight
    (low, high), margin = reactive_limits(tables, table), tables.settings.delta_q
    p = active_power(tables, table, on) * table.need("scaling", on)
    return wiring.at(name), on, p, vm, 0, low - margin, high + margin, table.flag("slack"), weight


def units_of(wiring: Wiring) -> Units:
    tables, rows, count = wiring.tables, dict[str, slice](), 0
    for name in ("ext_grid", "gen", "dcline", "xward"):
        if size := tables[name].size * (2 if name == "dcline" else 1):
            rows[name] = slice(count, count := count + size)
    columns = [
        np.zeros(count, kind)
        for kind in (int, bool, float, float, float, float, float, bool, float)
    ]
    for name, own in rows.items():
        for column, values in zip(columns, _unit_columns(wiring, name), strict=True):
            column[own] = values
    units, firsts = Units._make([rows, *columns]), dict[int, int]()
    if not (units.on & units.is_slack).any():
        raise InputError(
            "the net has no source in service; add an ext_grid, or a gen with slack=True"
        )
    for row in np.flatnonzero(units.on).tolist():
        first = firsts.setdefault(int(wiring.leader[units.at[row]]), row)
        is_grid = row < tables["ext_grid"].size
        if abs(units.vm[row] - units.vm[first]) > 1e-8 or (
            is_grid and abs(units.va[row] - units.va[first]) > 1e-8
        ):
            raise InputError(
                f"{units.label(tables, first)} and {units.label(tables, row)} hold one bus at "
                "different voltages; make them equal"
            )
        units.at[row], units.va[row] = units.at[first], units.va[first]
    return units
