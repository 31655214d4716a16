"""`RegControl`s as tap regulators.

OpenDSS states their settings in the volts of a relay behind a voltage transformer (`ptratio`) and a
current transformer (`ctprim`). The network has them per unit, and in the ohms of the line.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

from fastrlf.io.opendss.classes import unmodelled_control
from fastrlf.io.opendss.engine import (
    Engine,
    Properties,
    acting_names,
    bus_of,
    enabled_names,
    short_name,
)
from fastrlf.network import TapRegulator
from fastrlf.network.controls import Phases
from fastrlf.network.matrices import ROOT_3

Reference = Literal["neutral", "next", "previous"]

_POSITION_DIGITS = 9  # so that a position that is whole but for rounding is whole


class _Windings(NamedTuple):
    """What a regulator needs to know of its transformer."""

    bus: str  # of the measured winding
    against: Reference  # what its phases are measured against
    rated_kv: float  # across that
    step: float  # of the tapped winding's ratio
    min_position: float
    max_position: float


def tapped_terminals(engine: Engine) -> dict[str, int]:
    """For each regulated transformer, the terminal that has the tap changer."""
    terminals = {}
    for name in enabled_names(engine, "RegControl"):
        control = Properties(engine, name)
        terminals[f"Transformer.{control.text('transformer')}"] = int(control["tapwinding"]) - 1
    return terminals


def measured_phases(setting: str) -> Phases:
    """The meaning of a `ptphase` or a `ctphase`."""
    if setting.isdecimal():
        return int(setting)
    if setting.startswith("max"):
        return "max"
    return "min" if setting.startswith("min") else "mean"


def tap_regulators(engine: Engine, base_kv: Mapping[str, float]) -> Iterator[TapRegulator]:
    """The regulators that act, on transformers that are enabled."""
    for name in acting_names(engine, "RegControl"):
        control = Properties(engine, name)
        transformer = f"Transformer.{control.text('transformer')}"
        measured = int(control["winding"])
        tapped = int(control["tapwinding"])
        if engine.Circuit.SetActiveElement(transformer) < 0:
            raise unmodelled_control(name, "regulates an autotransformer")
        if engine.CktElement.Enabled():
            windings = _windings(engine, transformer, measured, tapped)
            yield _regulator(name, Properties(engine, name), transformer, windings, base_kv)


def _windings(engine: Engine, name: str, measured: int, tapped: int) -> _Windings:
    """Read a transformer's measured and tapped windings, which are counted from 1."""
    transformer = engine.Transformers
    transformer.Name(short_name(name))
    against = _reference(engine, name, measured)
    transformer.Wdg(measured)
    is_rated_between_phases = against == "neutral" and engine.CktElement.NumPhases() > 1
    rated_kv = transformer.kV() / (ROOT_3 if is_rated_between_phases else 1)

    transformer.Wdg(tapped)
    step = (transformer.MaxTap() - transformer.MinTap()) / transformer.NumTaps()
    return _Windings(
        bus=bus_of(engine.CktElement.BusNames()[measured - 1]),
        against=against,
        rated_kv=rated_kv,
        step=step,
        min_position=round((transformer.MinTap() - 1) / step, _POSITION_DIGITS),
        max_position=round((transformer.MaxTap() - 1) / step, _POSITION_DIGITS),
    )


def _reference(engine: Engine, name: str, measured: int) -> Reference:
    """Where the other end of a winding's first coil lies.

    In a delta beside a wye, OpenDSS runs the coils whichever way gives the wanted phase shift.
    """
    transformer = engine.Transformers
    kv = {}
    is_delta = {}
    for winding in (1, 2, measured):
        transformer.Wdg(winding)
        kv[winding] = transformer.kV()
        is_delta[winding] = transformer.IsDelta()
    if not is_delta[measured]:
        return "neutral"
    if is_delta[1] == is_delta[2]:
        return "next"
    is_high_side_delta = is_delta[2 if kv[1] < kv[2] else 1]
    low_side_leads = Properties(engine, name).low_side_leads()
    return "next" if is_high_side_delta == low_side_leads else "previous"


def _remote_terminal(written: str, against: Reference) -> str:
    """The node or the two nodes that OpenDSS reads at a remote bus, whatever `ptphase` says."""
    bus, *numbers = written.split(".")
    numbers += ["1", "0"][len(numbers) :]
    return ".".join([bus, *numbers[: 1 if against == "neutral" else 2]])


def _reverse_mode(control: Properties) -> Literal["", "regulate", "neutral", "cogen"]:
    if control.flag("cogen"):
        return "cogen"
    if not control.flag("reversible"):
        return ""
    return "neutral" if control.flag("revneutral") else "regulate"


def _regulator(
    name: str,
    control: Properties,
    transformer: str,
    windings: _Windings,
    base_kv: Mapping[str, float],
) -> TapRegulator:
    def base_volts(bus: str) -> float:
        return 1e3 * base_kv.get(bus, 1.0) / (ROOT_3 if windings.against == "neutral" else 1)

    remote = control.text("bus")
    local_pu_per_volt = control["ptratio"] / base_volts(windings.bus)
    if remote:
        pu_per_volt = control["remoteptratio"] / base_volts(bus_of(remote))
    else:
        pu_per_volt = local_pu_per_volt
    ohms_per_volt = control["ptratio"] / control["ctprim"]
    return TapRegulator(
        name,
        transformer,
        vm_pu=control["vreg"] * pu_per_volt,
        band_pu=control["band"] * pu_per_volt,
        terminal=int(control["winding"]) - 1,
        bus=_remote_terminal(remote, windings.against) if remote else None,
        phase=1 if remote else measured_phases(control.text("ptphase")),
        against=windings.against,
        r_ohm=control["r"] * ohms_per_volt,
        x_ohm=control["x"] * ohms_per_volt,
        z_ohm=control["ldc_z"] * ohms_per_volt,
        step=windings.step,
        min_position=windings.min_position,
        max_position=windings.max_position,
        max_steps=int(control["maxtapchange"]),
        rated_pu=1e3 * windings.rated_kv / control["ptratio"] * pu_per_volt,
        vm_limit_pu=control["vlimit"] * local_pu_per_volt or math.inf,
        delay_s=control["delay"],
        inverse_time=control.flag("inversetime"),
        reverse=_reverse_mode(control),
        reverse_mw=control["revthreshold"] / 1e3,
        reverse_vm_pu=control["revvreg"] * pu_per_volt,
        reverse_band_pu=control["revband"] * pu_per_volt,
        reverse_r_ohm=control["revr"] * ohms_per_volt,
        reverse_x_ohm=control["revx"] * ohms_per_volt,
        reverse_z_ohm=control["rev_z"] * ohms_per_volt,
        reverse_delay_s=control["revdelay"],
        neutral_delay_s=control["tapdelay"],
    )
