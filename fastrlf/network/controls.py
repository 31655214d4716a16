"""The built-in controls: their settings, and how their states show in a network's columns.

The same controls serve balanced and unbalanced networks. A branch goes by its id, and a generator
by its name or, in a balanced network, by its position. `nodal.controls` has their decisions.
"""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import TYPE_CHECKING, Literal

import numpy as np

from fastrlf.errors import InputError
from fastrlf.network.control_base import BuiltInControl, Control, EditableColumn, Target
from fastrlf.network.control_settings import Curve, Phases
from fastrlf.network.elements import Id
from fastrlf.network.schema import SERIES_IMPEDANCES, SHUNT_ADMITTANCES

if TYPE_CHECKING:
    from fastrlf.network.base import BaseNetwork

__all__ = [
    "CapacitorControl",
    "Control",
    "Curve",
    "Id",
    "Inverter",
    "Phases",
    "Storage",
    "TapRegulator",
]

_WHOLE_POSITION = 1e-7  # a tap this close to a whole position is on it
_WHOLE_STEPS = 1e-6  # likewise for the steps of a capacitor


@dataclass(frozen=True)
class TapRegulator(BuiltInControl):
    """Moves a branch's tap to keep a voltage within `vm_pu` ± `band_pu` / 2.

    Args:
        terminal: Where it measures: 0 is the from end, and 1 the to end.
        bus: A remote bus, or terminal such as "mill.2", to measure at in place of that.
        phase: Which of the terminal's phases it measures, counted from 1, or how it joins them.
        against: What a phase is measured against. In a delta it is the "next" or "previous" one.
        r_ohm: With `x_ohm`, the line whose voltage drop it makes up for.
        z_ohm: Or a drop by the magnitude of the current alone.
        step: The change of ratio from one position to the next. Position 0 has the ratio 1.
        max_steps: The most that it moves at once. It moves 70% of the steps that it lacks.
        single_steps: Move one step whenever the voltage is out of band, however little.
        rated_pu: The measured winding's rated voltage, by which it reckons those steps.
        vm_limit_pu: The highest voltage that it allows at its own terminal.
        delay_s: Of the controls that want to act, those with the shortest delay go first.
        inverse_time: The delay shrinks with the distance from the set point.
        reverse: What it does once more than `reverse_mw` flows backwards: "regulate" the other
            side, go to "neutral", or keep to its side with the reverse settings ("cogen").
        is_reversed: Whether it is in that mode now.
        tap_terminal: In a balanced network, the end that has the tap changer.
        neutral_tap: In a balanced network, the branch's `tap` at position 0.
    """

    branch: Id
    vm_pu: float
    band_pu: float
    _: KW_ONLY
    terminal: int = 1
    bus: Id | None = None
    phase: Phases = 1
    against: Literal["earth", "neutral", "next", "previous"] = "earth"
    r_ohm: float = 0.0
    x_ohm: float = 0.0
    z_ohm: float = 0.0
    step: float = 0.00625
    min_position: float = -16
    max_position: float = 16
    max_steps: int = 16
    single_steps: bool = False
    rated_pu: float = 1.0
    vm_limit_pu: float = math.inf
    delay_s: float = 15.0
    inverse_time: bool = False
    reverse: Literal["", "regulate", "neutral", "cogen"] = ""
    reverse_mw: float = 0.1
    reverse_vm_pu: float = 1.0
    reverse_band_pu: float = 0.025
    reverse_r_ohm: float = 0.0
    reverse_x_ohm: float = 0.0
    reverse_z_ohm: float = 0.0
    reverse_delay_s: float = 60.0
    neutral_delay_s: float = 2.0
    is_reversed: bool = False
    tap_terminal: Literal[0, 1] = 0
    neutral_tap: float = 1.0

    def _targets(self) -> list[Target]:
        return [Target("branch", "branch", [self.branch], is_acted_on=True)]

    def _position(self, net: "BaseNetwork") -> float:
        (branch,) = self._rows(net, "branch", [self.branch])
        ratio = net.tap[branch]
        if net._is_balanced:
            ratio = (ratio / self.neutral_tap) ** (-1 if self.tap_terminal else 1)
        position = (ratio - 1) / self.step
        return round(position) if abs(position - round(position)) < _WHOLE_POSITION else position

    def _move(self, net: "BaseNetwork", column: EditableColumn, old: float, new: float) -> None:
        (branch,) = self._rows(net, "branch", [self.branch])
        ratio = 1 + new * self.step
        if not net._is_balanced:
            column("tap")[branch] = ratio
            return
        column("tap")[branch] = self.neutral_tap * ratio ** (-1 if self.tap_terminal else 1)
        if self.tap_terminal:  # the impedance is on the to side, and so follows a winding there
            scale = (ratio / (1 + old * self.step)) ** 2
            for key in SERIES_IMPEDANCES:
                column(key)[branch] *= scale
            for key in SHUNT_ADMITTANCES:
                column(key)[branch] /= scale

    def _check(self) -> None:
        self._require(
            min(self.vm_pu, self.band_pu, self.step, self.rated_pu) > 0,
            "vm_pu, band_pu and step must be positive",
        )
        is_range = -1 / self.step < self.min_position <= self.max_position
        self._require(is_range, "its positions must rise, and keep the ratio positive")


@dataclass(frozen=True)
class CapacitorControl(BuiltInControl):
    """Switches a capacitor by what it measures at one terminal of a branch.

    Args:
        capacitor: Its branch id, or those of its steps in the order in which they close. In a
            balanced network, the bus whose `b_shunt_mvar` it changes by `step_mvar`.
        branch: Where it measures, with `terminal`, `phase` and `against` as for a regulator.
        by: "voltage" (p.u.) closes below `on` and opens above `off`. "mvar" (into the branch) and
            "current" (kA) close above `on` and open below `off`.
        vm_min_pu: The voltage override of a control by "mvar" or "current", as in OpenDSS. Below
            this an open bank closes its first step, whatever else it measures.
        vm_max_pu: Above this a closed bank opens, step by step. An override does not block `on`
            and `off`: if they would undo its move, the control hunts.
        bus: Where the override measures, if not at the terminal.
        dead_time_s: For this long after opening, closing waits for the other controls.
        open_for_s: How long ago it last opened.
        steps: In a balanced network, how many it has.
        fixed_mvar: In a balanced network, the part of the bus's shunt that it does not switch.
    """

    capacitor: Id | Sequence[str]
    branch: Id
    by: Literal["voltage", "mvar", "current"]
    on: float
    off: float
    _: KW_ONLY
    terminal: int = 0
    phase: Phases = 1
    current_phase: Phases = 1
    against: Literal["earth", "neutral", "next", "previous"] = "earth"
    vm_min_pu: float = 0.0
    vm_max_pu: float = math.inf
    bus: Id | None = None
    delay_s: float = 15.0
    off_delay_s: float = 15.0
    dead_time_s: float = 300.0
    open_for_s: float = math.inf
    step_mvar: float = 0.0
    steps: int = 1
    fixed_mvar: float = 0.0

    @property
    def _capacitor_ids(self) -> Sequence[Id]:
        return [self.capacitor] if isinstance(self.capacitor, str | int) else self.capacitor

    def _targets(self) -> list[Target]:
        table = "bus" if self.step_mvar else "branch"
        return [
            Target("capacitor", table, self._capacitor_ids, is_acted_on=True),
            Target("branch", "branch", [self.branch], is_acted_on=False),
        ]

    def _switched_rows(self, net: "BaseNetwork") -> list[int]:
        """The branches of its steps, or in a balanced network its bus."""
        return self._rows(net, "bus" if net._is_balanced else "branch", self._capacitor_ids)

    def _position(self, net: "BaseNetwork") -> float:
        rows = self._switched_rows(net)
        if not net._is_balanced:
            return net.in_service[rows].sum()
        switched_mvar = net._columns()["b_shunt_mvar"][rows[0]] - self.fixed_mvar
        steps = switched_mvar / self.step_mvar if self.step_mvar else -1
        self._require(
            abs(steps - round(steps)) < _WHOLE_STEPS and 0 <= round(steps) <= self.steps,
            f"b_shunt_mvar of bus {net.bus_ids[rows[0]]} must be fixed_mvar and up to "
            f"{self.steps} times step_mvar, which it needs",
        )
        return round(steps)

    def _move(self, net: "BaseNetwork", column: EditableColumn, old: float, new: float) -> None:
        rows = self._switched_rows(net)
        if net._is_balanced:
            column("b_shunt_mvar")[rows[0]] += (new - old) * self.step_mvar
        else:
            column("in_service")[rows] = np.arange(len(rows)) < new


@dataclass(frozen=True)
class Inverter(BuiltInControl):
    """Makes a generator follow curves within `rating_mva`. Its stated P is what is available.

    A curve is a list of points, and is flat beyond them. Its voltage is the mean over its
    phases, per unit of the bus's nominal voltage between the nodes that it measures.

    Args:
        volt_var: By voltage, the Q that it supplies, as a share of `q_reference`.
        volt_watt: By voltage, the most P that it supplies, as a share of `p_rated_mw`.
        watt_pf: By P as a share of `p_rated_mw`, its power factor; negative absorbs Q.
        q_reference: What its rating leaves "available" beside P, or its "limits".
        p_rated_mw: By default its rating. Infinite stands for the available P.
        priority: Which of P and Q it keeps at its rating, or whether it keeps their ratio.
        rated_pu: The voltage that is 1 on its curves.
        senses: Across its own "terminals": to its neutral, between phases or across a centre tap.
            Or the first node of each phase to "earth", as in OpenDSS.
    """

    generator: Id
    rating_mva: float
    _: KW_ONLY
    volt_var: Curve = ()
    volt_watt: Curve = ()
    watt_pf: Curve = ()
    q_reference: Literal["available", "limits"] = "available"
    q_min_mvar: float = -math.inf
    q_max_mvar: float = math.inf
    p_rated_mw: float = 0.0
    priority: Literal["var", "watt", "power factor"] = "var"
    rated_pu: float = 1.0
    senses: Literal["terminals", "earth"] = "terminals"

    def __setstate__(self, state: Mapping[str, object]) -> None:
        vars(self).update(_with_senses(state))

    def _targets(self) -> list[Target]:
        return [Target("generator", "generator", [self.generator], is_acted_on=True)]

    def _check(self) -> None:
        self._require(
            0 < self.rating_mva < math.inf and self.rated_pu > 0, "rating_mva must be positive"
        )
        self._require(self.q_min_mvar <= 0 <= self.q_max_mvar, "its reactive limits must enclose 0")
        self._require(not (self.volt_var and self.watt_pf), "give volt_var or watt_pf, not both")
        self._require(
            all(0 < abs(pf) <= 1 for _, pf in self.watt_pf), "a power factor lies in (0, 1]"
        )


def _with_senses(fields: Mapping[str, object]) -> dict[str, object]:
    """The stored fields of an inverter, with `senses` filled in if they are older than it.

    An inverter that was read from OpenDSS senses to earth. Its name gives it away, as that is
    "InvControl.<name> <generator>".
    """
    name = str(fields["name"]).lower()
    generator = str(fields["generator"]).lower()
    is_from_circuit = name.startswith("invcontrol.") and name.endswith(f" {generator}")
    return {"senses": "earth" if is_from_circuit else "terminals", **fields}


@dataclass(frozen=True)
class Storage(BuiltInControl):
    """Keeps a generator within the energy that it has stored. Positive P discharges it.

    Args:
        stored_mwh: What it holds now. It stays between `reserve_mwh` and `capacity_mwh`.
        schedule_mw: The P that it is asked for in each step of a series, repeated if need be.
        idle_mw: What it draws when it neither charges nor discharges, and loses when it does.
    """

    generator: Id
    capacity_mwh: float
    stored_mwh: float
    _: KW_ONLY
    schedule_mw: Sequence[float] = ()
    reserve_mwh: float = 0.0
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    idle_mw: float = 0.0

    def _targets(self) -> list[Target]:
        return [Target("generator", "generator", [self.generator], is_acted_on=True)]

    def _position(self, net: "BaseNetwork") -> float:
        return self.stored_mwh

    def _check(self) -> None:
        self._require(
            0 <= self.reserve_mwh <= self.capacity_mwh, "reserve_mwh must lie within its capacity"
        )
        self._require(
            0 <= self.stored_mwh <= self.capacity_mwh, "stored_mwh must lie within its capacity"
        )
        for efficiency in (self.charge_efficiency, self.discharge_efficiency):
            self._require(0 < efficiency <= 1, "an efficiency lies in (0, 1]")
        self._require(
            all(isinstance(p, Real) and math.isfinite(p) for p in self.schedule_mw),
            "its schedule must be numbers",
        )


_BUILT_IN = {kind.__name__: kind for kind in BuiltInControl.__subclasses__()}


def is_custom(control: Control) -> bool:
    """Whether a control has an `act` of the user's own."""
    return type(control).act is not Control.act


def custom_controls(controls: Iterable[Control]) -> list[Control]:
    """Those that have an `act` of the user's own."""
    return list(filter(is_custom, controls))


def built_in_controls(controls: Iterable[Control]) -> list[BuiltInControl]:
    """Those that the solver itself runs."""
    return [control for control in controls if isinstance(control, BuiltInControl)]


def checked_controls(controls: Iterable[Control]) -> tuple[Control, ...]:
    """The controls as a tuple, if each is one and has a name of its own."""
    checked = tuple(controls) if isinstance(controls, Iterable) else (controls,)
    names = set()
    for control in checked:
        if not isinstance(control, Control):
            raise InputError(
                f"{control!r:.60} is no control; choose among {', '.join(_BUILT_IN)}, or pass an "
                "instance of your own subclass of Control"
            )
        if not (isinstance(control, BuiltInControl) or is_custom(control)):
            raise InputError(f"the control {control.name} does nothing; give it act(self, result)")
        if control.name in names:
            raise InputError(f"two controls have the name {control.name!r}; rename one")
        names.add(control.name)
    return checked


def as_record(control: Control) -> dict[str, object]:
    """The kind and the settings of a built-in control, as an archive holds them."""
    assert isinstance(control, BuiltInControl)
    return {"kind": type(control).__name__, **dataclasses.asdict(control)}


def from_record(record: Mapping[str, object]) -> Control:
    """The control that `as_record` stored, also in an earlier release."""
    kind = _BUILT_IN[str(record["kind"])]
    settings = {key: value for key, value in record.items() if key != "kind"}
    if kind is Inverter:
        settings = _with_senses(settings)
    return kind(**settings)  # type: ignore[arg-type]
