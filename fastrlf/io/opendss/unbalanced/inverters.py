"""`InvControl`s as an inverter for each unit that they govern, and the energy of `Storage`."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from fastrlf.io.opendss.classes import unmodelled_control
from fastrlf.io.opendss.curves import Point, curve_points
from fastrlf.io.opendss.engine import (
    Engine,
    Properties,
    acting_names,
    bus_of,
    class_of,
    enabled_names,
)
from fastrlf.io.opendss.solar import priority_of
from fastrlf.network import Inverter, Storage
from fastrlf.network.matrices import ROOT_3

# The properties that name the curves of each modelled mode.
_CURVES_OF_MODE = {
    "voltvar": ["vvc_curve1"],
    "voltwatt": ["voltwatt_curve"],
    "vv_vw": ["vvc_curve1", "voltwatt_curve"],
    "wattpf": ["wattpf_curve"],
}
# A control with any other value in one of these is refused.
_MODELLED_VALUES = {
    "voltage_curvex_ref": "rated",
    "monvoltagecalc": "avg",
    "monbus": "",
    "hysteresis_offset": "0",
    "rateofchangemode": "inactive",
}
_VOLTAGE_REACH_PU = (0.5, 1.5)  # no inverter runs beyond these


class _InvControl(NamedTuple):
    name: str
    units: list[str]
    curves: dict[str, list[Point]]  # by the property that names each
    p_reference: str  # OpenDSS's `voltwattyaxis`
    is_q_of_limits: bool  # whether its Q is a share of the limits, and not of what is available


def inverters(engine: Engine, base_kv: Mapping[str, float]) -> Iterator[Inverter]:
    """An inverter for each enabled unit of each control that acts."""
    for name in acting_names(engine, "InvControl"):
        control = _inv_control(engine, name)
        for unit_name in control.units:
            unit = Properties(engine, unit_name)
            if engine.CktElement.Enabled():
                yield _inverter(control, unit, engine.CktElement, base_kv)


def _inv_control(engine: Engine, name: str) -> _InvControl:
    control = Properties(engine, name)
    mode = control.text("combimode") or control.text("mode")
    if mode not in _CURVES_OF_MODE:
        raise unmodelled_control(name, f"has the mode {mode}")
    for key, modelled_value in _MODELLED_VALUES.items():
        if control.text(key).strip("[] ") != modelled_value:
            raise unmodelled_control(name, f"sets {key}")
    curve_names = {key: control.text(key) for key in _CURVES_OF_MODE[mode]}
    p_reference = control.text("voltwattyaxis")
    is_q_of_limits = control.text("refreactivepower") == "varmax"
    units = control.words("derlist")

    # From here on the control is no longer the active element.
    if not units:
        units = enabled_names(engine, "PVSystem") + enabled_names(engine, "Storage")
    reach = None if mode == "wattpf" else _VOLTAGE_REACH_PU
    curves = {key: curve_points(engine, curve, reach) for key, curve in curve_names.items()}
    return _InvControl(name, units, curves, p_reference, is_q_of_limits)


def _reference_kw(unit_name: str, unit: Properties, p_reference: str) -> float:
    """The power that is 1 on a unit's curves. Infinite stands for what is available."""
    rating = "pmpp" if class_of(unit_name) == "pvsystem" else "kwrated"
    return {
        "pmpppu": unit[rating],
        "pavailablepu": math.inf,
        "pctpmpppu": unit[rating] * unit[f"%{rating}"] / 100,
        "kvaratingpu": unit["kva"],
    }[p_reference]


def _inverter(
    control: _InvControl, unit: Properties, element: Engine, base_kv: Mapping[str, float]
) -> Inverter:
    unit_name = element.Name()
    if unit["%pminnovars"] > 0 or unit["%pminkvarmax"] > 0:
        raise unmodelled_control(unit_name, "limits its Q by its P")
    # OpenDSS takes the kv of a single phase as one to earth, also if it is in delta.
    line_kv = unit["kv"] * (ROOT_3 if element.NumPhases() == 1 else 1)
    return Inverter(
        f"{control.name} {unit_name}",
        unit_name,
        rating_mva=unit["kva"] / 1e3,
        volt_var=control.curves.get("vvc_curve1", ()),
        volt_watt=control.curves.get("voltwatt_curve", ()),
        watt_pf=control.curves.get("wattpf_curve", ()),
        q_reference="limits" if control.is_q_of_limits else "available",
        q_min_mvar=-abs(unit["kvarmaxabs"]) / 1e3,
        q_max_mvar=abs(unit["kvarmax"]) / 1e3,
        p_rated_mw=_reference_kw(unit_name, unit, control.p_reference) / 1e3,
        priority=priority_of(unit),
        rated_pu=line_kv / base_kv[bus_of(element.BusNames()[0])],
        senses="earth",
    )


def storage_control(engine: Engine, name: str) -> Storage:
    """What keeps a `Storage` element within its energy."""
    unit = Properties(engine, name)
    capacity_mwh = unit["kwhrated"] / 1e3
    return Storage(
        name,
        generator=name,
        capacity_mwh=capacity_mwh,
        stored_mwh=min(unit["kwhstored"] / 1e3, capacity_mwh),
        reserve_mwh=capacity_mwh * unit["%reserve"] / 100,
        charge_efficiency=unit["%effcharge"] / 100,
        discharge_efficiency=unit["%effdischarge"] / 100,
        idle_mw=unit["kwrated"] / 1e3 * unit["%idlingkw"] / 100,
    )
