"""Switched capacitors. The position counts the closed steps, and the memory the seconds open."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from fastrlf.compiled.types import Floats
from fastrlf.errors import InputError, warn
from fastrlf.network import CapacitorControl, Network
from fastrlf.network.internal import AnyNetwork
from fastrlf.network.states import step_branches
from fastrlf.nodal.circuit import TRACE, Circuit
from fastrlf.nodal.controls.group import ControlGroup, Wish
from fastrlf.nodal.controls.meters import Meters, PhaseJoin, meter_site
from fastrlf.nodal.kernels.layout import Wiring
from fastrlf.nodal.model import Model


class Capacitors(ControlGroup[CapacitorControl]):
    kind = CapacitorControl
    memory_is_time = True

    def __init__(self, net: AnyNetwork, model: Model, controls: Sequence[CapacitorControl]) -> None:
        super().__init__(net, model, controls)
        self._sites = [
            meter_site(net, model, control, control.current_phase) for control in controls
        ]
        self.branches = _branches_of_steps(net, model, controls)
        self.switched = [branch for steps in self.branches for branch in steps]
        self.watched = [node for site in self._sites for node in site.nodes]
        self._step_count = np.array([len(steps) for steps in self.branches])[:, None]
        self._join_voltages = PhaseJoin([control.phase for control in controls])
        self._join_currents = PhaseJoin([control.current_phase for control in controls])

        base_ka = model.passive.conductors["ka"][[site.currents[0] for site in self._sites]]
        self._base_ka = base_ka[:, None]
        for control, base in zip(controls, base_ka, strict=True):
            _warn_of_idle_override(control)
            if control.by == "current" and np.isnan(base):
                raise InputError(
                    f"the control {control.name} measures a current, so its bus needs a base_kv"
                )

    def connect(self, circuit: Circuit) -> None:
        self._meters = Meters(self._sites, circuit)

    def wishes(
        self, circuit: Circuit, work: Floats, position: Floats, memory: Floats
    ) -> list[Wish]:
        """Each control wishes to close one step, to open one, or to stay."""
        reading = self._meters.read(circuit, work)
        settings = self.settings
        by_voltage = settings.by == "voltage"
        is_closed = position > 0

        vm = self._join_voltages(np.abs(reading.local))
        current = self._join_currents(np.abs(reading.current)) * self._base_ka
        flow = np.where(settings.by == "mvar", reading.power.imag, current)
        wants_more = np.where(by_voltage, vm < settings.on, flow > settings.on)
        wants_less = np.where(by_voltage, vm > settings.off, flow < settings.off)

        override_vm = self._join_voltages(np.abs(reading.remote))
        is_too_low = ~by_voltage & (override_vm < settings.vm_min_pu)
        is_too_high = ~by_voltage & (override_vm > settings.vm_max_pu)

        opens = is_closed & (wants_less | is_too_high)
        can_close = ~opens & (position < self._step_count) & (vm > 0)
        closes = can_close & (wants_more | (is_too_low & ~is_closed))
        closing_delay_s = settings.delay_s + np.maximum(settings.dead_time_s - memory, 0)
        delay_s = np.where(opens, settings.off_delay_s, np.where(closes, closing_delay_s, np.inf))
        return [Wish(delay_s, position + closes - opens, np.where(opens, 0.0, memory))]

    def set_position(
        self, k: int, position: float, stated: float, wiring: Wiring, as_stated: Wiring
    ) -> None:
        steps = self.branches[k]
        if position == stated:
            wiring.branches["scale"][steps] = as_stated.branches["scale"][steps]
        else:
            wiring.branches["scale"][steps] = np.where(np.arange(len(steps)) < position, 1.0, TRACE)

    def memory_of(self, control: CapacitorControl) -> float:
        return control.open_for_s

    def in_state(
        self, control: CapacitorControl, position: float, memory: float, steps: int
    ) -> CapacitorControl:
        if control.open_for_s == memory:
            return control
        return dataclasses.replace(control, open_for_s=memory)


def _branches_of_steps(
    net: AnyNetwork, model: Model, controls: Sequence[CapacitorControl]
) -> list[list[int]]:
    """In the model of a balanced network, the steps are the first of its hidden branches."""
    if not isinstance(net, Network):
        return [step_branches(net, control) for control in controls]
    branches = []
    first = model.branches
    for control in controls:
        branches.append(list(range(first, first + control.steps)))
        first += control.steps
    return branches


def _warn_of_idle_override(control: CapacitorControl) -> None:
    """A control by voltage has no override. Say so, unless `on` and `off` act first anyway."""
    has_override = control.vm_min_pu > 0 or control.vm_max_pu < np.inf
    is_inside_band = control.vm_min_pu > control.on or control.vm_max_pu < control.off
    if control.by == "voltage" and has_override and (is_inside_band or control.bus is not None):
        warn(
            f"the control {control.name} switches by voltage, so its vm_min_pu, vm_max_pu and bus "
            "have no effect, as in OpenDSS; put its limits in `on` and `off`"
        )
