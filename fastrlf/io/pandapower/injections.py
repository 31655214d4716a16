"""What the elements at the buses draw and supply."""

from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Booleans, Complexes, Floats, Integers
from fastrlf.io.pandapower.capability import reactive_limits
from fastrlf.io.pandapower.tables import Table, Tables, characteristic_at
from fastrlf.io.pandapower.transformers import core_mva
from fastrlf.io.pandapower.wiring import Wiring

# The tables of elements with a stated power: 1 if they draw it, and -1 if they supply it.
SIGNS = {
    "load": 1.0,
    "motor": 1.0,
    "storage": 1.0,
    "ward": 1.0,
    "xward": 1.0,
    "asymmetric_load": 1.0,
    "sgen": -1.0,
    "asymmetric_sgen": -1.0,
}
WARDS = ("ward", "xward")
ASYMMETRIC = ("asymmetric_load", "asymmetric_sgen")


class Power(NamedTuple):
    """The P and Q of some elements. Either may have a leading axis of steps."""

    p_mw: Floats
    q_mvar: Floats


class Shunts(NamedTuple):
    """The constant impedances of one table's elements."""

    nodes: Integers
    s_mva: Complexes  # drawn at 1 p.u.


def rated_power(tables: Tables, name: str, is_on: Booleans) -> Power:
    """The power of a table's elements at rated voltage, drawn or supplied as `SIGNS` says."""
    table = tables[name]
    if name in WARDS:
        return Power(
            table.required("ps_mw", is_on) * is_on, table.required("qs_mvar", is_on) * is_on
        )
    if name in ASYMMETRIC:
        total_mva = phase_powers(table, is_on).sum(axis=0)
        return Power(total_mva.real, total_mva.imag)
    scaling = table.required("scaling", is_on) * is_on
    if name == "motor":
        return _motor_power(table, is_on, scaling)
    p_mw = active_power(tables, table, is_on) if name == "sgen" else table.required("p_mw", is_on)
    q_mvar = table.required("q_mvar", is_on)
    if name == "sgen" and tables.settings.enforce_q_lims:
        q_mvar = np.clip(q_mvar, *reactive_limits(tables, table, follow_curves=True))
    return Power(p_mw * scaling, q_mvar * scaling)


def active_power(tables: Tables, table: Table, is_on: Booleans) -> Floats:
    """The MW of sgens or gens before their scaling, within their limits if those are enforced."""
    p_mw = table.required("p_mw", is_on)
    if not tables.settings.enforce_p_lims:
        return p_mw
    return np.clip(p_mw, table.number("min_p_mw", -np.inf), table.number("max_p_mw", np.inf))


def phase_powers(table: Table, is_on: Booleans) -> Complexes:
    """The (3, elements) MVA of an asymmetric table."""
    stated_mva = [
        table.required(f"p_{phase}_mw", is_on) + 1j * table.required(f"q_{phase}_mvar", is_on)
        for phase in "abc"
    ]
    return np.array(stated_mva) * (table.required("scaling", is_on) * is_on)


def _motor_power(table: Table, is_on: Booleans, scaling: Floats) -> Power:
    efficiency_percent = table.required("efficiency_percent", is_on, positive=True)
    cos_phi = table.required("cos_phi", is_on, positive=True)
    table.require((cos_phi <= 1) | ~is_on, "cos_phi must be at most 1")
    rated_mw = table.required("pn_mech_mw", is_on)
    p_mw = rated_mw * table.required("loading_percent", is_on) / efficiency_percent * scaling
    tan_phi = np.sqrt(np.maximum(cos_phi**-2 - 1, 0))
    return Power(p_mw, np.abs(p_mw) * tan_phi)


def shunts_of(wiring: Wiring) -> dict[str, Shunts]:
    """The constant impedances of a net, by the tables that have any."""
    tables = wiring.tables
    shunts = {}
    if tables["shunt"].size:
        shunts["shunt"] = _shunt_elements(wiring)
    for name in WARDS:
        if tables[name].size:
            shunts[name] = _ward_shunts(wiring, tables[name])
    if tables["trafo3w"].size and tables.settings.trafo3w_losses.lower() == "star":
        shunts["trafo3w"] = _cores_at_star_points(wiring)
    return shunts


def _shunt_elements(wiring: Wiring) -> Shunts:
    table = wiring.tables["shunt"]
    nodes = wiring.nodes("shunt")
    is_on = wiring.is_on("shunt")
    step = table.required("step", is_on)
    is_tabled = table.flag("step_dependency_table") & is_on
    is_linear = is_on & ~is_tabled
    s_mva = (table.required("p_mw", is_linear) + 1j * table.required("q_mvar", is_linear)) * step
    if is_tabled.any():
        steps = wiring.tables["shunt_characteristic_table"]
        p_mw = characteristic_at(step, table, is_tabled, steps, "p_mw")
        q_mvar = characteristic_at(step, table, is_tabled, steps, "q_mvar")
        s_mva = np.where(is_tabled, p_mw + 1j * q_mvar, s_mva)
    bus_kv = wiring.kv[nodes]
    at_bus_voltage: Array = s_mva * (bus_kv / table.number("vn_kv", bus_kv)) ** 2
    return Shunts(nodes, at_bus_voltage * is_on)


def _ward_shunts(wiring: Wiring, table: Table) -> Shunts:
    is_on = wiring.is_on(table.name)
    s_mva = table.required("pz_mw", is_on) + 1j * table.required("qz_mvar", is_on)
    return Shunts(wiring.nodes(table.name), s_mva * is_on)


def _cores_at_star_points(wiring: Wiring) -> Shunts:
    table = wiring.tables["trafo3w"]
    star_points = wiring.inner_nodes["trafo3w"]
    ratio = wiring.kv[star_points] / table.number("vn_hv_kv", 1)
    return Shunts(star_points, core_mva(table, table.number("sn_hv_mva", 1)).conj() * ratio**2)
