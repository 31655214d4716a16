"""Tap regulators. The position is that of the tap, and the memory is 1 in the reverse mode."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from fastrlf.compiled.types import Booleans, Complexes, Floats
from fastrlf.errors import InputError
from fastrlf.network import Network, TapRegulator
from fastrlf.network.internal import AnyNetwork
from fastrlf.nodal.circuit import Circuit
from fastrlf.nodal.controls.group import ControlGroup, Wish
from fastrlf.nodal.controls.meters import Meters, PhaseJoin, Reading, meter_site
from fastrlf.nodal.kernels.layout import Wiring
from fastrlf.nodal.model import Model

_SHARE_AT_ONCE = 0.7  # of the steps that it lacks, so that it does not overshoot
# With inverse time, the delay is divided by the error in half bands, within these bounds.
_LEAST_URGENCY = 1e-9
_MOST_URGENCY = 10
_NO_MOVE = 1e-9  # positions may be fractions, which round


class Regulators(ControlGroup[TapRegulator]):
    kind = TapRegulator

    def __init__(self, net: AnyNetwork, model: Model, controls: Sequence[TapRegulator]) -> None:
        super().__init__(net, model, controls)
        self._sites = [meter_site(net, model, control, control.phase) for control in controls]
        self.branches = [[site.branch] for site in self._sites]
        self.watched = [node for site in self._sites for node in site.nodes]
        self._is_in_service = net.in_service[[site.branch for site in self._sites], None]
        self._join = PhaseJoin([control.phase for control in controls])

        self._tapped_conductors = []
        raises_voltage = []
        for control, site in zip(controls, self._sites, strict=True):
            tapped = control.tap_terminal
            if not isinstance(net, Network):
                tapped = net.tap_terminal[site.branch]
            self._tapped_conductors.append(model.terminal_conductors(site.branch, tapped))
            raises_voltage.append(tapped == control.terminal)
        self._direction = np.where(raises_voltage, 1, -1)[:, None]

        settings = self.settings
        self._forward_drops = self._per_unit(settings.r_ohm + 1j * settings.x_ohm, settings.z_ohm)
        self._reverse_drops = self._per_unit(
            settings.reverse_r_ohm + 1j * settings.reverse_x_ohm, settings.reverse_z_ohm
        )
        is_local = np.array([control.bus is None for control in controls])[:, None]
        self._can_reverse = (settings.reverse != "") & is_local & (settings.max_steps > 0)

    def _per_unit(self, line_ohm: Complexes, plain_ohm: Floats) -> Complexes:
        """The two kinds of line-drop compensation, as (2, controls, 1). A remote bus needs none."""
        per_ohm = [
            site.scale / site.base_ohm * (control.bus is None)
            for control, site in zip(self.controls, self._sites, strict=True)
        ]
        ohms = np.array([line_ohm, plain_ohm])
        drops = np.where(ohms == 0, 0, ohms * np.array(per_ohm)[:, None])
        lacks_base = np.isnan(drops).any(axis=(0, 2))
        if lacks_base.any():
            name = self.controls[int(lacks_base.argmax())].name
            raise InputError(f"the control {name} has ohms, so its bus needs a base_kv")
        return drops

    def connect(self, circuit: Circuit) -> None:
        self._meters = Meters(self._sites, circuit)

    def wishes(
        self, circuit: Circuit, work: Floats, position: Floats, memory: Floats
    ) -> list[Wish]:
        reading = self._meters.read(circuit, work)
        is_reversed = memory > 0
        return [self._tap(reading, position, is_reversed), self._reverse(reading, is_reversed)]

    def _reverse(self, reading: Reading, is_reversed: Booleans) -> Wish:
        """The wish to change the mode, once enough power flows against the present one."""
        against_mode = np.where(is_reversed, -1, 1) * reading.power.real
        is_wanted = self._can_reverse & (against_mode > self.settings.reverse_mw)
        delay_s = np.where(is_wanted, self.settings.reverse_delay_s, np.inf)
        return Wish(delay_s, memory=np.where(is_reversed, 0.0, 1.0))

    def _compensated_vm(self, reading: Reading, is_reversed: Booleans) -> Floats:
        """The voltage at the far end of the line that each regulator makes up for."""
        line, plain = np.where(is_reversed, self._reverse_drops, self._forward_drops)[..., None]
        measured = np.abs(reading.remote)
        by_line = np.abs(reading.remote + line * reading.current)
        by_magnitude = measured - plain.real * np.abs(reading.current)
        return self._join(np.where(plain == 0, by_line, by_magnitude), by=measured)

    def _tap(self, reading: Reading, position: Floats, is_reversed: Booleans) -> Wish:
        """The wish to move the tap, if the voltage is out of its band or above its limit."""
        settings = self.settings
        regulates_other_side = is_reversed & (settings.reverse == "regulate")
        vm = self._compensated_vm(reading, is_reversed)
        vm = vm / np.where(regulates_other_side, 1 + position * settings.step, 1)
        error = np.where(is_reversed, settings.reverse_vm_pu, settings.vm_pu) - vm
        band = np.where(is_reversed, settings.reverse_band_pu, settings.band_pu)
        above_limit = self._join(np.abs(reading.local)) - settings.vm_limit_pu
        boost = np.where(above_limit > 0, -above_limit, error * (np.abs(error) > band / 2))
        boost *= (vm > 0) & self._is_in_service

        in_steps = np.rint(boost / settings.rated_pu / settings.step)
        lacking = np.where(settings.single_steps, np.sign(boost), in_steps)
        lacking *= np.where(regulates_other_side, -1, self._direction)
        urgency = np.clip(2 * np.abs(error) / band, _LEAST_URGENCY, _MOST_URGENCY)
        delay_s = np.where(settings.inverse_time, settings.delay_s / urgency, settings.delay_s)

        goes_to_neutral = is_reversed & (settings.reverse == "neutral")
        lacking = np.where(goes_to_neutral, np.rint(-position), lacking)
        delay_s = np.where(goes_to_neutral, settings.neutral_delay_s, delay_s)

        wanted = self._after_one_move(position, lacking)
        return Wish(np.where(np.abs(wanted - position) > _NO_MOVE, delay_s, np.inf), wanted)

    def _after_one_move(self, position: Floats, lacking: Floats) -> Floats:
        """The position after one move, for a regulator that is `lacking` these signed steps."""
        settings = self.settings
        # The product and the quotient round as OpenDSS's do, which decides 70% of ten steps.
        steps = np.trunc(_SHARE_AT_ONCE * np.abs(lacking * settings.step) / settings.step)
        steps = np.minimum(np.maximum(steps, 1), settings.max_steps)
        lowest = np.minimum(settings.min_position, position)
        highest = np.maximum(settings.max_position, position)
        return np.clip(position + np.sign(lacking) * steps, lowest, highest)

    def set_position(
        self, k: int, position: float, stated: float, wiring: Wiring, as_stated: Wiring
    ) -> None:
        conductors = self._tapped_conductors[k]
        step = self.controls[k].step
        change = (1 + position * step) / (1 + stated * step)
        wiring.conductors["ratio"][conductors] = as_stated.conductors["ratio"][conductors] * change

    def memory_of(self, control: TapRegulator) -> float:
        return float(control.is_reversed)

    def in_state(
        self, control: TapRegulator, position: float, memory: float, steps: int
    ) -> TapRegulator:
        if control.is_reversed == (memory > 0):
            return control
        return dataclasses.replace(control, is_reversed=memory > 0)
