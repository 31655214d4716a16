"""The controls of an OpenDSS circuit, in the network's units."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from fastrlf.errors import UnsupportedError
from fastrlf.io.opendss.bases import bus_of
from fastrlf.io.opendss.engine import Properties, enabled_names
from fastrlf.network import CapacitorControl, Inverter, Storage, TapRegulator
from fastrlf.network.controls import Control, Curve, Phases
from fastrlf.network.matrices import ROOT_3

_OFF = -1  # the control mode
_UNMODELLED = ("ExpControl", "StorageController", "GenDispatcher", "ESPVLControl", "UPFCControl")
_FREEZE = "disable it, or end the script with 'set controlmode=off'"


def _acting(engine: Any, kind: str) -> list[str]:
    return [] if engine.Solution.ControlMode() == _OFF else enabled_names(engine, kind)


def _refuse(name: str, what: str) -> UnsupportedError:
    return UnsupportedError(f"{name} {what}, which fastrlf does not model; {_FREEZE}")


def tapped_windings(engine: Any) -> dict[str, int]:
    """The terminal that a regulator taps, by its transformer."""
    found = {}
    for name in enabled_names(engine, "RegControl"):
        own = Properties(engine, name)
        found[f"Transformer.{own.text('transformer')}"] = int(own["tapwinding"]) - 1
    return found


def step_names(engine: Any) -> dict[str, list[str]]:
    """The branches for the steps of each controlled capacitor that has several."""
    found = {}
    for name in _acting(engine, "CapControl"):
        bank = f"Capacitor.{Properties(engine, name).text('capacitor')}"
        if (count := int(Properties(engine, bank)["numsteps"])) > 1:
            found[bank] = [f"{bank}.{step + 1}" for step in range(count)]
    return found


def _phases(text: str) -> Phases:
    return int(text) if text.isdecimal() else {"max": "max", "min": "min"}.get(text[:3], "mean")  # type: ignore[return-value]


def _against(engine: Any, winding: int) -> str:
    """What the active transformer's winding is measured against."""
    unit, found = engine.Transformers, []
    for each in (1, 2, winding):
        unit.Wdg(each)
        found.append((unit.kV(), unit.IsDelta()))
    if not found[2][1]:
        return "neutral"
    leads = engine.Properties.Value("leadlag").lower() in ("lead", "euro")
    is_high_delta = found[found[0][0] < found[1][0]][1]
    return "previous" if found[0][1] != found[1][1] and is_high_delta != leads else "next"


def _regulator(engine: Any, name: str, base_kv: Mapping[str, float]) -> TapRegulator | None:
    own = Properties(engine, name)
    keys = (
        "winding tapwinding vreg band ptratio ctprim r x delay revvreg revband revr revx tapdelay "
        "maxtapchange vlimit revthreshold revdelay remoteptratio ldc_z rev_z"
    )
    value = {key: own[key] for key in keys.split()}
    branch, bus, phase = own.text("transformer"), own.text("bus"), _phases(own.text("ptphase"))
    reverse = (
        "cogen"
        if own.flag("cogen")
        else ""
        if not own.flag("reversible")
        else "neutral"
        if own.flag("revneutral")
        else "regulate"
    )
    inverse, unit, winding = own.flag("inversetime"), engine.Transformers, int(value["winding"])
    if engine.Circuit.SetActiveElement(f"Transformer.{branch}") < 0:
        raise _refuse(name, "regulates an autotransformer")
    if not engine.CktElement.Enabled():
        return None
    unit.Name(branch)
    unit.Wdg(int(value["tapwinding"]))
    step = (unit.MaxTap() - unit.MinTap()) / unit.NumTaps()
    low, high = (round((tap - 1) / step, 9) for tap in (unit.MinTap(), unit.MaxTap()))
    against = _against(engine, winding)
    rated = unit.kV() / (
        ROOT_3 if against == "neutral" and engine.CktElement.NumPhases() > 1 else 1
    )
    local = bus_of(engine.CktElement.BusNames()[winding - 1])
    volts = {
        each: 1e3 * base_kv.get(each, 1.0) / (ROOT_3 if against == "neutral" else 1)
        for each in (local, bus_of(bus))
    }
    per_volt = (
        value["remoteptratio"] / volts[bus_of(bus)] if bus else value["ptratio"] / volts[local]
    )
    ohms = value["ptratio"] / value["ctprim"]
    if bus:  # OpenDSS then reads one phase, whatever ptphase says
        remote, *nodes = bus.split(".")
        nodes = [*nodes, *["1", "0"][len(nodes) :]][: 1 if against == "neutral" else 2]
        bus, phase = ".".join([remote, *nodes]), 1
    return TapRegulator(
        name,
        f"Transformer.{branch}",
        value["vreg"] * per_volt,
        value["band"] * per_volt,
        terminal=winding - 1,
        bus=bus or None,
        phase=phase,
        against=against,  # type: ignore[arg-type]
        r_ohm=value["r"] * ohms,
        x_ohm=value["x"] * ohms,
        z_ohm=value["ldc_z"] * ohms,
        step=step,
        min_position=low,
        max_position=high,
        max_steps=int(value["maxtapchange"]),
        rated_pu=1e3 * rated / value["ptratio"] * per_volt,
        vm_limit_pu=value["vlimit"] * value["ptratio"] / volts[local] or math.inf,
        delay_s=value["delay"],
        inverse_time=inverse,
        reverse=reverse,  # type: ignore[arg-type]
        reverse_mw=value["revthreshold"] / 1e3,
        reverse_vm_pu=value["revvreg"] * per_volt,
        reverse_band_pu=value["revband"] * per_volt,
        reverse_r_ohm=value["revr"] * ohms,
        reverse_x_ohm=value["revx"] * ohms,
        reverse_z_ohm=value["rev_z"] * ohms,
        reverse_delay_s=value["revdelay"],
        neutral_delay_s=value["tapdelay"],
    )


def _capacitor(engine: Any, name: str, base_kv: Mapping[str, float]) -> CapacitorControl | None:
    own = Properties(engine, name)
    keys = "terminal ptratio ctratio onsetting offsetting delay delayoff deadtime vmin vmax"
    value = {key: own[key] for key in keys.split()}
    kind, element, bank, bus = (own.text(key) for key in ("type", "element", "capacitor", "vbus"))
    overrides = own.flag("voltoverride") and kind != "voltage"  # OpenDSS ignores it there
    phase = _phases(own.text("ptphase"))
    current_phase = _phases(own.text("ctphase"))
    if kind not in ("voltage", "kvar", "current"):
        raise _refuse(name, f"switches by {kind}")
    is_delta = Properties(engine, f"Capacitor.{bank}").text("conn").startswith("d") and isinstance(
        phase, int
    )
    if not engine.CktElement.Enabled():
        return None
    engine.Circuit.SetActiveElement(element)
    local = bus_of(engine.CktElement.BusNames()[int(value["terminal"]) - 1])
    is_delta &= engine.CktElement.NumPhases() > 1
    per_volt = {
        each: value["ptratio"] / 1e3 / base_kv.get(each, 1.0) * (1 if is_delta else ROOT_3)
        for each in (local, bus_of(bus))
    }
    scale = {"voltage": per_volt[local], "kvar": 1e-3, "current": value["ctratio"] / 1e3}[kind]
    branch, guarded = engine.CktElement.Name(), per_volt[bus_of(bus) or local]
    return CapacitorControl(
        name,
        step_names(engine).get(f"Capacitor.{bank}", f"Capacitor.{bank}"),
        branch,
        kind.replace("kvar", "mvar"),  # type: ignore[arg-type]
        value["onsetting"] * scale,
        value["offsetting"] * scale,
        terminal=int(value["terminal"]) - 1,
        phase=phase,
        current_phase=current_phase,
        against="next" if is_delta else "earth",
        vm_min_pu=value["vmin"] * guarded if overrides else 0.0,
        vm_max_pu=value["vmax"] * guarded if overrides else math.inf,
        bus=bus or None,
        delay_s=value["delay"],
        off_delay_s=value["delayoff"],
        dead_time_s=value["deadtime"],
    )


def curve_points(engine: Any, name: str, reach: tuple[float, float]) -> Curve:
    """OpenDSS carries a curve's end segments on, so they are drawn out to `reach`."""
    curve = engine.XYCurves
    curve.Name(name)
    pairs = zip(curve.XArray(), curve.YArray(), strict=True)
    points: list[tuple[float, float]] = []
    for x, y in pairs:
        points.append((max(x, points[-1][0] + 1e-6) if points else x, y))
    for end, (near, far) in ((reach[0], (0, 1)), (reach[1], (-1, -2))) if len(points) > 1 else ():
        (x0, y0), (x1, y1) = points[near], points[far]
        if y0 != y1 and (end - x0) * (x0 - x1) > 0:
            points.insert(
                len(points) if near else 0, (end, y0 + (y1 - y0) / (x1 - x0) * (end - x0))
            )
    return points


def _inverters(engine: Any, name: str, base_kv: Mapping[str, float]) -> Iterator[Inverter]:
    own = Properties(engine, name)
    mode = own.text("combimode") or own.text("mode")
    keys = {
        "voltvar": ["volt_var"],
        "voltwatt": ["volt_watt"],
        "vv_vw": ["volt_var", "volt_watt"],
        "wattpf": ["watt_pf"],
    }
    if mode not in keys:
        raise _refuse(name, f"has the mode {mode}")
    usual = {
        "voltage_curvex_ref": "rated",
        "monvoltagecalc": "avg",
        "monbus": "",
        "hysteresis_offset": "0",
        "rateofchangemode": "inactive",
    }
    for key, text in usual.items():
        if own.text(key).strip("[] ") != text:
            raise _refuse(name, f"sets {key}")
    names = {
        "volt_var": own.text("vvc_curve1"),
        "volt_watt": own.text("voltwatt_curve"),
        "watt_pf": own.text("wattpf_curve"),
    }
    axis = own.text("voltwattyaxis")
    by_limits = own.text("refreactivepower") == "varmax"
    members = own.words("derlist")
    curves = {
        key: curve_points(
            engine, names[key], (math.inf, -math.inf) if key == "watt_pf" else (0.5, 1.5)
        )
        for key in keys[mode]
    }
    for member in members or enabled_names(engine, "PVSystem") + enabled_names(engine, "Storage"):
        unit, element = Properties(engine, member), engine.CktElement
        if not element.Enabled():
            continue
        if unit["%pminnovars"] > 0 or unit["%pminkvarmax"] > 0:
            raise _refuse(member, "limits its Q by its P")
        is_pv = element.Name().startswith("PVSystem.")
        peak, share = (
            (unit["pmpp"], unit["%pmpp"]) if is_pv else (unit["kwrated"], unit["%kwrated"])
        )
        rated = {
            "pmpppu": peak,
            "pavailablepu": math.inf,
            "pctpmpppu": peak * share / 100,
            "kvaratingpu": unit["kva"],
        }[axis]
        # OpenDSS takes the kv of a single phase as one to earth, also if it is in delta.
        kv = unit["kv"] * (ROOT_3 if element.NumPhases() == 1 else 1)
        yield Inverter(
            f"{name} {element.Name()}",
            element.Name(),
            unit["kva"] / 1e3,
            q_reference="limits" if by_limits else "available",
            q_min_mvar=-abs(unit["kvarmaxabs"]) / 1e3,
            q_max_mvar=abs(unit["kvarmax"]) / 1e3,
            p_rated_mw=rated / 1e3,
            priority="power factor"
            if unit.flag("pfpriority")
            else "watt"
            if unit.flag("wattpriority")
            else "var",
            rated_pu=kv / base_kv[bus_of(element.BusNames()[0])],
            senses="earth",
            **curves,
        )


def _storage(engine: Any, name: str) -> Storage:
    own = Properties(engine, name)
    return Storage(
        name,
        name,
        own["kwhrated"] / 1e3,
        min(own["kwhstored"], own["kwhrated"]) / 1e3,
        reserve_mwh=own["kwhrated"] * own["%reserve"] / 1e5,
        charge_efficiency=own["%effcharge"] / 100,
        discharge_efficiency=own["%effdischarge"] / 100,
        idle_mw=own["kwrated"] * own["%idlingkw"] / 1e5,
    )


def read_controls(engine: Any, base_kv: Mapping[str, float]) -> list[Control]:
    for kind in _UNMODELLED:
        for name in _acting(engine, kind):
            raise _refuse(name, "is a kind of control")
    found: list[Control | None] = [
        _regulator(engine, name, base_kv) for name in _acting(engine, "RegControl")
    ]
    found += [_capacitor(engine, name, base_kv) for name in _acting(engine, "CapControl")]
    for name in _acting(engine, "InvControl"):
        found += _inverters(engine, name, base_kv)
    found += [_storage(engine, name) for name in enabled_names(engine, "Storage")]
    return [control for control in found if control is not None]
