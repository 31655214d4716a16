"""`CapControl`s as capacitor controls."""

import math
from collections.abc import Iterator, Mapping
from typing import Literal

from fastrlf.io.opendss.classes import unmodelled_control
from fastrlf.io.opendss.engine import Engine, Properties, acting_names, bus_of
from fastrlf.io.opendss.unbalanced.regulators import measured_phases
from fastrlf.network import CapacitorControl
from fastrlf.network.matrices import ROOT_3

# What a control measures, by its type in OpenDSS.
_QUANTITIES: dict[str, Literal["voltage", "mvar", "current"]] = {
    "voltage": "voltage",
    "kvar": "mvar",
    "current": "current",
}


def step_branches(engine: Engine) -> dict[str, list[str]]:
    """For each controlled capacitor of several steps, the names of the branches for those."""
    branches = {}
    for name in acting_names(engine, "CapControl"):
        bank = _bank_of(Properties(engine, name))
        step_count = int(Properties(engine, bank)["numsteps"])
        if step_count > 1:
            branches[bank] = [f"{bank}.{step}" for step in range(1, step_count + 1)]
    return branches


def capacitor_controls(engine: Engine, base_kv: Mapping[str, float]) -> Iterator[CapacitorControl]:
    """The controls that act, on capacitors that are enabled."""
    steps = step_branches(engine)
    for name in acting_names(engine, "CapControl"):
        control = Properties(engine, name)
        if control.text("type") not in _QUANTITIES:
            raise unmodelled_control(name, f"switches by {control.text('type')}")
        bank = _bank_of(control)
        is_bank_delta = Properties(engine, bank).is_delta()
        if engine.CktElement.Enabled():
            yield _control(engine, name, steps.get(bank, bank), is_bank_delta, base_kv)


def _bank_of(control: Properties) -> str:
    return f"Capacitor.{control.text('capacitor')}"


def _control(
    engine: Engine,
    name: str,
    switched: str | list[str],
    is_bank_delta: bool,
    base_kv: Mapping[str, float],
) -> CapacitorControl:
    control = Properties(engine, name)
    terminal = int(control["terminal"]) - 1
    phase = measured_phases(control.text("ptphase"))

    engine.Circuit.SetActiveElement(control.text("element"))
    measured_branch = engine.CktElement.Name()
    local_bus = bus_of(engine.CktElement.BusNames()[terminal])
    has_phases = engine.CktElement.NumPhases() > 1
    is_between_phases = is_bank_delta and has_phases and isinstance(phase, int)

    control = Properties(engine, name)

    def pu_per_volt(bus: str) -> float:
        base_volts = 1e3 * base_kv.get(bus, 1.0) / (1 if is_between_phases else ROOT_3)
        return control["ptratio"] / base_volts

    quantity = _QUANTITIES[control.text("type")]
    scales = {"voltage": pu_per_volt(local_bus), "mvar": 1e-3, "current": control["ctratio"] / 1e3}
    # OpenDSS ignores the override of a control by voltage.
    has_override = control.flag("voltoverride") and quantity != "voltage"
    override_bus = control.text("vbus")
    override_scale = pu_per_volt(bus_of(override_bus) or local_bus)
    return CapacitorControl(
        name,
        switched,
        measured_branch,
        by=quantity,
        on=control["onsetting"] * scales[quantity],
        off=control["offsetting"] * scales[quantity],
        terminal=terminal,
        phase=phase,
        current_phase=measured_phases(control.text("ctphase")),
        against="next" if is_between_phases else "earth",
        vm_min_pu=control["vmin"] * override_scale if has_override else 0.0,
        vm_max_pu=control["vmax"] * override_scale if has_override else math.inf,
        bus=override_bus or None,
        delay_s=control["delay"],
        off_delay_s=control["delayoff"],
        dead_time_s=control["deadtime"],
    )
