"""Storage. It limits its generator's power before a load flow, and its position is the MWh."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from fastrlf.compiled.types import Floats
from fastrlf.network import Network, Storage
from fastrlf.network.internal import AnyNetwork
from fastrlf.network.states import row_for
from fastrlf.nodal.circuit import Circuit
from fastrlf.nodal.controls.group import ControlGroup, require_one_control_each
from fastrlf.nodal.model import Model

_INSTANT_HOURS = 1e-12  # so short that only being full or empty limits the power


class Batteries(ControlGroup[Storage]):
    kind = Storage

    def __init__(self, net: AnyNetwork, model: Model, controls: Sequence[Storage]) -> None:
        super().__init__(net, model, controls)
        generators = [row_for(net, control, "generator", control.generator) for control in controls]
        require_one_control_each(generators, [control.name for control in controls], "generator")
        self.generators = np.array(generators, int)
        self._is_running = np.ones(len(controls), bool)
        if isinstance(net, Network):
            self._is_running &= net.gen_in_service[self.generators]

    def connect(self, circuit: Circuit) -> None:
        self._is_running &= circuit.is_supplied[circuit.model.load_count + self.generators]

    def scheduled(self, stated_mw: Floats, step: int) -> Floats:
        """The P that each is asked for in a step: by its schedule, or else as stated."""
        asked_mw = stated_mw.copy()
        for k, control in enumerate(self.controls):
            if control.schedule_mw:
                asked_mw[k] = control.schedule_mw[step % len(control.schedule_mw)]
        return asked_mw

    def run(self, asked_mw: Floats, stored_mwh: Floats, hours: float) -> tuple[Floats, Floats]:
        """The P that each can supply for that long, and what it then holds. 0 is an instant."""
        idle_mw = self.settings.idle_mw[:, 0]
        reserve_mwh = self.settings.reserve_mwh[:, 0]
        capacity_mwh = self.settings.capacity_mwh[:, 0]
        charging = self.settings.charge_efficiency[:, 0]
        discharging = self.settings.discharge_efficiency[:, 0]

        # The converter gives what is asked for, and the idling losses on top.
        duration = max(hours, _INSTANT_HOURS)
        most_mw = np.maximum(stored_mwh - reserve_mwh, 0) * discharging / duration
        least_mw = (stored_mwh - capacity_mwh) / charging / duration
        wanted_mw = asked_mw + idle_mw
        converter_mw = np.where(
            asked_mw > 0, np.minimum(wanted_mw, most_mw), np.clip(wanted_mw, least_mw, 0)
        )
        converter_mw[(converter_mw > 0) & (converter_mw <= idle_mw)] = 0  # too empty to discharge
        converter_mw *= self._is_running

        cells_mw = np.where(converter_mw > 0, converter_mw / discharging, converter_mw * charging)
        floor_mwh = np.minimum(stored_mwh, reserve_mwh)
        left_mwh = np.clip(stored_mwh - hours * cells_mw, floor_mwh, capacity_mwh)
        return converter_mw - idle_mw, left_mwh

    def in_state(self, control: Storage, position: float, memory: float, steps: int) -> Storage:
        schedule_mw = np.roll(control.schedule_mw, -steps).tolist()
        return dataclasses.replace(control, stored_mwh=position, schedule_mw=schedule_mw)
