"""A network's controls as they are wired to its circuit, and as they stand during a run."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError
from fastrlf.network import CapacitorControl, Inverter, Network, Storage, TapRegulator
from fastrlf.network.internal import AnyNetwork
from fastrlf.network.states import control_states, row_for, step_branches, with_states
from fastrlf.nodal.circuit import TRACE, Circuit
from fastrlf.nodal.decisions import Batteries, Capacitors, Regulators, Wish
from fastrlf.nodal.kernels.layout import DRIVE
from fastrlf.nodal.meters import Meters, site_of, terminal_conductors
from fastrlf.nodal.model import Model

C = TypeVar("C")


def _of_kind(net: AnyNetwork, kind: type[C]) -> tuple[list[C], Array]:
    found = {row: each for row, each in enumerate(net.controls) if isinstance(each, kind)}
    return list(found.values()), np.array(list(found), int)


def _require_own(rows: Sequence[int], names: Sequence[str], what: str) -> None:
    seen: dict[int, str] = {}
    for row, name in zip(rows, names, strict=True):
        if seen.setdefault(row, name) != name:
            raise InputError(
                f"the controls {seen[row]} and {name} act on the same {what}; keep one"
            )


def _set_inverter(drive: np.void, control: Inverter, points: list[tuple[float, float]]) -> None:
    """Fill in an inverter's record, and append its curves to `points`."""
    rating = control.rating_mva
    drive["per_vm"] /= control.rated_pu
    drive["to_earth"] = control.senses == "earth"
    drive["rating"] = rating
    drive["q_min"] = max(control.q_min_mvar, -rating)
    drive["q_max"] = min(control.q_max_mvar, rating)
    drive["p_rated"] = -1 if control.p_rated_mw == math.inf else control.p_rated_mw or rating
    drive["by_limits"] = control.q_reference == "limits"
    drive["priority"] = ("var", "watt", "power factor").index(control.priority)
    off_unity = [(p, math.copysign(1 - abs(pf), pf)) for p, pf in control.watt_pf]
    for key, curve in (("var", control.volt_var), ("watt", control.volt_watt), ("pf", off_unity)):
        drive[key] = len(points)
        points += curve
    drive["end"] = len(points)


def drives_of(net: AnyNetwork, model: Model) -> tuple[Array, Floats]:
    """The generators that hold a voltage and then the inverters, with their curves' points.

    Each leg counts as having 1 p.u. across it, until `Prepared` knows better.
    """
    holders = model.holders
    inverters, _ = _of_kind(net, Inverter)
    rows = holders.generators.tolist()
    names = [f"gen_vm_pu {row}" for row in rows]
    for inverter in inverters:
        rows.append(row_for(net, inverter, "generator", inverter.generator))
        names.append(inverter.name)
    _require_own(rows, names, "generator")

    drives = np.zeros(len(rows), DRIVE)
    drives["unit"] = len(model.own.p) + np.array(rows, int)
    drives["per_vm"] = 1 / model.units["legs"][drives["unit"]]
    held = drives[: len(holders.vm)]
    held["holds"] = 1
    held["target"] = holders.vm
    held["q_min"] = holders.q_min
    held["q_max"] = holders.q_max
    points: list[tuple[float, float]] = []
    for drive, inverter in zip(drives[len(held) :], inverters, strict=True):
        _set_inverter(drive, inverter, points)
    return drives, np.array(points, float).reshape(-1, 2)


class State(NamedTuple):
    """Arrays with an entry for each control. They are never changed."""

    values: Floats  # as `control_states` gives them
    is_reversed: Array
    open_for: Floats

    def key(self) -> bytes:
        return b"".join(each.tobytes() for each in self)


class Panel:
    """What never changes. `connect` completes it once the circuit is built."""

    def __init__(self, net: AnyNetwork, model: Model) -> None:
        taps, self._taps = _of_kind(net, TapRegulator)
        banks, self._banks = _of_kind(net, CapacitorControl)
        stores, self.stores = _of_kind(net, Storage)
        self.names, self.moves = [each.name for each in net.controls], bool(taps or banks)
        self.initial = State(
            control_states(net),
            np.array([getattr(each, "is_reversed", False) for each in net.controls], bool),
            np.array([getattr(each, "open_for_s", np.inf) for each in net.controls], float),
        )
        self._sites = (
            [site_of(net, model, each) for each in taps],
            [site_of(net, model, each) for each in banks],
        )
        self._branches: dict[int, list[int]] = {}  # that each control changes
        self._windings: dict[int, tuple[list[int], float]] = {}  # a tap's conductors, and its step
        signs, hidden = [], model.branches
        for row, control, site in zip(self._taps.tolist(), taps, self._sites[0], strict=True):
            terminal = (
                control.tap_terminal if isinstance(net, Network) else net.tap_terminal[site.branch]
            )
            self._branches[row] = [site.branch]
            self._windings[row] = terminal_conductors(model, site.branch, terminal), control.step
            signs.append(1 if terminal == control.terminal else -1)
        for row, bank in zip(self._banks.tolist(), banks, strict=True):
            if isinstance(net, Network):
                self._branches[row] = list(range(hidden, hidden := hidden + bank.steps))
            else:
                self._branches[row] = step_branches(net, bank)
        pairs = [(branch, self.names[row]) for row, own in self._branches.items() for branch in own]
        _require_own([branch for branch, _ in pairs], [name for _, name in pairs], "branch")
        self.switched = np.array(
            [b for row in self._banks.tolist() for b in self._branches[row]], int
        )
        self.watched = np.array(
            [n for sites in self._sites for site in sites for n in site.nodes], int
        )
        self._regulators = Regulators(taps, self._sites[0], signs) if taps else None
        ka = model.passive.conductors["ka"][[site.currents[0] for site in self._sites[1]]]
        steps = [len(self._branches[row]) for row in self._banks.tolist()]
        self._capacitors = Capacitors(banks, steps, ka) if banks else None
        self.batteries = Batteries(stores)
        self.store_generators = np.array(
            [row_for(net, c, "generator", c.generator) for c in stores], int
        )
        _require_own(self.store_generators.tolist(), [each.name for each in stores], "generator")

    def connect(self, circuit: Circuit) -> None:
        self._base = circuit
        self._meters = [Meters(sites, circuit) for sites in self._sites if sites]
        self._columns = {
            row: np.concatenate(list(map(circuit.ancestors, own)))
            for row, own in self._branches.items()
        }

    def wishes(
        self, circuit: Circuit, work: Floats, state: State
    ) -> list[tuple[Array, bool, Wish]]:
        """The rows of some controls, whether the wish is to reverse, and the wish."""
        found = []
        if self._regulators is not None:
            rows, reading = self._taps, self._meters[0].read(circuit, work)
            position, is_reversed = state.values[rows, None], state.is_reversed[rows, None]
            found.append((rows, False, self._regulators.tap(reading, position, is_reversed)))
            found.append((rows, True, self._regulators.turn(reading, is_reversed)))
        if self._capacitors is not None:
            rows, reading = self._banks, self._meters[-1].read(circuit, work)
            wish = self._capacitors.switch(
                reading, state.values[rows, None], state.open_for[rows, None]
            )
            found.append((rows, False, wish))
        return found

    def restless(self, circuit: Circuit, work: Floats, state: State) -> Array:
        """The lanes in which a control wants to act."""
        with np.errstate(invalid="ignore"):  # lanes that failed
            delays = [wish.delay for _, _, wish in self.wishes(circuit, work, state)]
        return np.concatenate(delays).min(axis=0) < np.inf

    def next_state(self, circuit: Circuit, work: Floats, state: State) -> State | None:
        """After the actions with the shortest delay, if there are any."""
        wishes = self.wishes(circuit, work, state)
        soonest = min((wish.delay.min() for _, _, wish in wishes), default=np.inf)
        if not soonest < np.inf:
            return None
        values, is_reversed, open_for = map(np.copy, state)
        for rows, reverses, wish in wishes:
            now = wish.delay[:, 0] <= soonest
            if reverses:
                is_reversed[rows[now]] ^= True
            else:
                values[rows[now]] += wish.move[now, 0]
        open_for[self._banks[values[self._banks] < state.values[self._banks]]] = 0.0
        return State(values, is_reversed, open_for)

    def move(self, circuit: Circuit, old: State, new: State) -> Circuit:
        """The circuit in the new state: the same one if it is private, and else a copy."""
        rows = [
            row
            for row in np.flatnonzero(old.values != new.values).tolist()
            if row in self._branches
        ]
        if not rows:
            return circuit
        circuit, base = circuit.private() if circuit is self._base else circuit, self._base.wiring
        for row in rows:
            branches, value, stated = self._branches[row], new.values[row], self.initial.values[row]
            if row in self._windings:
                conductors, step = self._windings[row]
                change = (1 + value * step) / (1 + stated * step)
                circuit.wiring.conductors["ratio"][conductors] = (
                    base.conductors["ratio"][conductors] * change
                )
            else:
                scales = np.where(np.arange(len(branches)) < value, 1.0, TRACE)
                circuit.wiring.branches["scale"][branches] = (
                    base.branches["scale"][branches] if value == stated else scales
                )
        columns = np.unique(np.concatenate([self._columns[row] for row in rows]))
        circuit.refresh(
            np.array([b for row in rows for b in self._branches[row]], np.int64), columns
        )
        return circuit

    def network_in(self, net: AnyNetwork, state: State, steps: int = 0) -> AnyNetwork:
        """The network in a state, with its schedules `steps` further on."""
        controls = list(net.controls)
        for row, control in enumerate(controls):
            if isinstance(control, TapRegulator):
                controls[row] = dataclasses.replace(control, is_reversed=state.is_reversed[row])
            elif isinstance(control, CapacitorControl):
                controls[row] = dataclasses.replace(control, open_for_s=state.open_for[row])
            elif isinstance(control, Storage):
                schedule = np.roll(control.schedule_mw, -steps).tolist()
                controls[row] = dataclasses.replace(
                    control, stored_mwh=state.values[row], schedule_mw=schedule
                )
        return with_states(net, state.values, controls)
