"""All of a network's built-in controls, and their states during a run."""

import importlib
import pkgutil
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from fastrlf.compiled.types import Booleans, Floats, Integers
from fastrlf.network.internal import AnyNetwork
from fastrlf.network.states import control_states, with_states
from fastrlf.nodal import controls as package
from fastrlf.nodal.circuit import Circuit
from fastrlf.nodal.controls.group import ControlGroup, Wish, require_one_control_each
from fastrlf.nodal.controls.storage import Batteries
from fastrlf.nodal.model import Model

AnyGroup = ControlGroup[Any]
_SECONDS_AN_HOUR = 3600


class State(NamedTuple):
    """The position and the memory of each control. The arrays are never changed."""

    positions: Floats  # as `control_states` gives them
    memory: Floats

    def key(self) -> bytes:
        """Equal for equal states."""
        return self.positions.tobytes() + self.memory.tobytes()


@cache
def _group_classes() -> list[type[AnyGroup]]:
    """Those that the modules of this package define, so that a new one needs no list to be in."""
    for module in pkgutil.iter_modules(package.__path__):
        importlib.import_module(f"{package.__name__}.{module.name}")
    return ControlGroup.__subclasses__()


def _grouped(net: AnyNetwork, model: Model) -> list[tuple[AnyGroup, Integers]]:
    """A group for each kind of control that the network has, with the rows of its members."""
    groups = []
    for group_class in _group_classes() if net.controls else ():
        kind = group_class.kind
        rows = [row for row, control in enumerate(net.controls) if isinstance(control, kind)]
        if rows:
            group = group_class(net, model, [net.controls[row] for row in rows])
            groups.append((group, np.array(rows)))
    return groups


class ControlSet:
    """What never changes about the controls. `connect` completes it once the circuit is built.

    Rows are positions in the network's `controls`.
    """

    def __init__(self, net: AnyNetwork, model: Model) -> None:
        self.names = [control.name for control in net.controls]
        self._groups = _grouped(net, model)

        memory = np.zeros(len(net.controls))
        self._counts_time = np.zeros(len(net.controls), bool)
        self._members: dict[int, tuple[AnyGroup, int]] = {}  # a row's group, and its place there
        self.batteries: Batteries | None = None
        self.battery_rows = np.zeros(0, np.int64)
        for group, rows_of_group in self._groups:
            memory[rows_of_group] = [group.memory_of(control) for control in group.controls]
            self._counts_time[rows_of_group] = group.memory_is_time
            self._members |= {row: (group, k) for k, row in enumerate(rows_of_group.tolist())}
            if isinstance(group, Batteries):
                self.batteries = group
                self.battery_rows = rows_of_group
        self.initial = State(control_states(net), memory)
        self._note_what_they_touch()

    def _note_what_they_touch(self) -> None:
        """List the branches that controls change and the nodes that they read."""
        self._branches = {
            row: group.branches[k] for row, (group, k) in self._members.items() if group.branches[k]
        }
        self.can_move = bool(self._branches)  # whether any control changes the circuit
        self.switched = np.array([b for group, _ in self._groups for b in group.switched], int)
        self.watched = np.array([node for group, _ in self._groups for node in group.watched], int)
        changed = [branch for branches in self._branches.values() for branch in branches]
        changers = [self.names[row] for row, branches in self._branches.items() for _ in branches]
        require_one_control_each(changed, changers, "branch")

    def connect(self, circuit: Circuit) -> None:
        """Set up the meters, and find which columns of the factors each control's moves outdate."""
        self._as_stated = circuit
        for group, _ in self._groups:
            group.connect(circuit)
        self._outdated_columns = {
            row: np.concatenate([circuit.ancestors(branch) for branch in branches])
            for row, branches in self._branches.items()
        }

    def _wishes(
        self, circuit: Circuit, work: Floats, state: State
    ) -> Iterator[tuple[Integers, Wish]]:
        for group, rows in self._groups:
            positions = state.positions[rows, None]
            for wish in group.wishes(circuit, work, positions, state.memory[rows, None]):
                yield rows, wish

    def restless_lanes(self, circuit: Circuit, work: Floats, state: State) -> Booleans:
        """For each lane, whether a control wants to act."""
        with np.errstate(invalid="ignore"):  # lanes that failed
            delays = [wish.delay_s for _, wish in self._wishes(circuit, work, state)]
        return np.concatenate(delays).min(axis=0) < np.inf

    def next_state(self, circuit: Circuit, work: Floats, state: State) -> State | None:
        """For one case: the state after the actions with the shortest delay, if there are any."""
        wishes = list(self._wishes(circuit, work, state))
        soonest = min((wish.delay_s.min() for _, wish in wishes), default=np.inf)
        if not soonest < np.inf:
            return None
        following = State(state.positions.copy(), state.memory.copy())
        for rows, wish in wishes:
            acts = wish.delay_s[:, 0] <= soonest
            if wish.position is not None:
                following.positions[rows[acts]] = wish.position[acts, 0]
            if wish.memory is not None:
                following.memory[rows[acts]] = wish.memory[acts, 0]
        return following

    def after(self, state: State, hours: float | None, stored_mwh: Floats | None) -> State:
        """The state some time later, when the batteries hold this much.

        A time of 0 or None is unknown, and counts as longer than any dead time.
        """
        positions = state.positions.copy()
        if stored_mwh is not None:
            positions[self.battery_rows] = stored_mwh
        later = state.memory + _SECONDS_AN_HOUR * (hours or np.inf)
        return State(positions, np.where(self._counts_time, later, state.memory))

    def move(self, circuit: Circuit, old: State, new: State) -> Circuit:
        """The circuit in the new state: the same one if it is private, and else a copy."""
        moved = np.flatnonzero(old.positions != new.positions).tolist()
        rows = [row for row in moved if row in self._branches]
        if not rows:
            return circuit
        if circuit is self._as_stated:
            circuit = circuit.private()
        for row in rows:
            group, k = self._members[row]
            stated = self.initial.positions[row]
            group.set_position(
                k, new.positions[row], stated, circuit.wiring, self._as_stated.wiring
            )
        branches = np.array([branch for row in rows for branch in self._branches[row]], np.int64)
        columns = np.unique(np.concatenate([self._outdated_columns[row] for row in rows]))
        circuit.refresh(branches, columns)
        return circuit

    def network_in(self, net: AnyNetwork, state: State, steps: int = 0) -> AnyNetwork:
        """The network in a state, with its schedules `steps` further on."""
        controls = list(net.controls)
        for row, (group, _) in self._members.items():
            position = float(state.positions[row])
            controls[row] = group.in_state(controls[row], position, float(state.memory[row]), steps)
        return with_states(net, state.positions, controls)
