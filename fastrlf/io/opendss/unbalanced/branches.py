"""Lines, transformers, capacitors, reactors and faults, from the engine's matrices.

The network keeps each branch's matrix as it is when closed, and its state apart. So the states are
noted first. Then everything is closed in the engine, and the matrices are read.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Complexes
from fastrlf.errors import UnsupportedError
from fastrlf.io.opendss.engine import (
    Engine,
    Properties,
    admittances,
    bus_of,
    class_of,
    rebuild_matrices,
    short_name,
)
from fastrlf.io.opendss.unbalanced.capacitor_controls import step_branches
from fastrlf.io.opendss.unbalanced.nodes import ABSENT, Nodes, closed_conductors
from fastrlf.io.opendss.unbalanced.regulators import tapped_terminals
from fastrlf.network.builder import UnbalancedBuilder
from fastrlf.network.matrices import ROOT_3

_USUAL_TAPPED_TERMINAL = 1  # the second winding


class _State(NamedTuple):
    """How the script leaves a branch."""

    name: str
    in_service: bool
    closed: list[bool]  # each conductor
    steps: list[bool]  # of a capacitor, whether each is on


class BranchReader:
    """Call `note_state` for each branch, and then `add_all`."""

    def __init__(self, engine: Engine, builder: UnbalancedBuilder, nodes: Nodes) -> None:
        self._engine = engine
        self._element = engine.CktElement
        self._builder = builder
        self._nodes = nodes
        self._tapped_terminals = tapped_terminals(engine)
        self._step_branches = step_branches(engine)
        self._states: list[_State] = []

    def note_state(self, name: str) -> None:
        """Note the active branch. A disabled one is kept if it can be switched in later."""
        is_enabled = self._element.Enabled()
        if not is_enabled and (class_of(name) == "fault" or self._needs_absent_node()):
            return
        steps = []
        if class_of(name) == "capacitor":
            steps = [state == "1" for state in Properties(self._engine, name).words("states")]
        self._states.append(_State(name, is_enabled, closed_conductors(self._element), steps))

    def _needs_absent_node(self) -> bool:
        return any(ABSENT in terminal for terminal in self._nodes.of_terminals())

    def add_all(self) -> None:
        """Add the noted branches to the builder. This changes the engine's circuit."""
        incomplete = [state for state in self._states if not _has_whole_matrix(state)]
        for state in incomplete:
            self._close(state)
        if incomplete:
            rebuild_matrices(self._engine)

        adders = {
            "line": self._add_line,
            "transformer": self._add_transformer,
            "autotrans": self._add_autotransformer,
            "capacitor": self._add_capacitor,
            "reactor": self._add_impedance,
            "fault": self._add_impedance,
        }
        for state in self._states:
            self._engine.Circuit.SetActiveElement(state.name)
            adders[class_of(state.name)](state)

    def _close(self, state: _State) -> None:
        self._engine.Circuit.SetActiveElement(state.name)
        if not state.in_service:
            self._element.Enabled(True)
        for position, is_closed in enumerate(state.closed):
            if not is_closed:
                terminal, conductor = divmod(position, self._element.NumConductors())
                self._element.Close(terminal + 1, conductor + 1)
        if state.steps and not any(state.steps):
            self._set_steps(state.name, [True] * len(state.steps))

    def _set_steps(self, capacitor: str, steps: Sequence[bool]) -> None:
        self._engine.Capacitors.Name(short_name(capacitor))
        self._engine.Capacitors.States([int(is_on) for is_on in steps])

    def _add(self, state: _State, y: Complexes, **columns: object) -> None:
        self._builder.add_branches(
            [state.name],
            [self._nodes.of_terminals()],
            y,
            in_service=state.in_service,
            conductor_closed=state.closed,
            **columns,
        )

    def _as_switch(self, state: _State) -> _State:
        """A branch with a whole terminal open counts as out of service, so one flag closes it."""
        if all(state.closed):
            return state
        phases = self._element.NumPhases()
        starts = range(0, len(state.closed), self._element.NumConductors())
        if all(any(state.closed[start : start + phases]) for start in starts):
            return state
        return state._replace(in_service=False, closed=[True] * len(state.closed))

    def _add_line(self, state: _State) -> None:
        # Any other line that is open at one end stays charged from the other.
        if not all(state.closed) and Properties(self._engine, state.name).flag("switch"):
            state = self._as_switch(state)
        rate_ka = max(self._element.NormalAmps(), 0) / 1e3
        self._add(state, admittances(self._element), conductor_rate_ka=rate_ka)

    def _add_impedance(self, state: _State) -> None:
        """A reactor, a fault or a capacitor, in series or as a shunt."""
        is_shunt = len(set(map(bus_of, self._element.BusNames()))) == 1
        self._add(self._as_switch(state), admittances(self._element), is_shunt=is_shunt)

    def _add_capacitor(self, state: _State) -> None:
        """A bank that a control switches in steps is a branch for each step."""
        if state.name not in self._step_branches:
            self._add_impedance(state._replace(in_service=state.in_service and any(state.steps)))
            return
        for step, branch_name in enumerate(self._step_branches[state.name]):
            self._set_steps(state.name, [other == step for other in range(len(state.steps))])
            rebuild_matrices(self._engine)
            self._engine.Circuit.SetActiveElement(state.name)
            in_service = state.in_service and state.steps[step]
            self._add_impedance(state._replace(name=branch_name, in_service=in_service))

    def _add_transformer(self, state: _State) -> None:
        """The network holds one winding's tap, and the ties to earth, apart from the matrix."""
        y = admittances(self._element)
        phases = self._element.NumPhases()
        width = phases + 1  # each winding has a neutral conductor
        winding_count = len(y) // width
        transformer = self._engine.Transformers
        transformer.Name(short_name(state.name))

        rated_ka = []
        for winding in range(1, winding_count + 1):
            transformer.Wdg(winding)
            phase_kv = transformer.kV() / (ROOT_3 if phases > 1 else 1)
            rated_ka += [transformer.kVA() / 1e3 / phases / phase_kv] * phases + [0.0]

        tapped = self._tapped_terminals.get(state.name, _USUAL_TAPPED_TERMINAL)
        transformer.Wdg(tapped + 1)
        tap = transformer.Tap()
        ratios = np.ones(len(y))
        ratios[tapped * width : (tapped + 1) * width] = tap
        earth_ties = _earth_ties(y, winding_count)
        self._add(
            state,
            (y - np.diag(earth_ties)) * np.outer(ratios, ratios),
            tap=tap,
            tap_terminal=tapped,
            conductor_is_phase=_phase_flags(phases, width, winding_count),
            conductor_rate_ka=rated_ka,
            conductor_shunt_siemens=earth_ties,
        )

    def _add_autotransformer(self, state: _State) -> None:
        phases = self._element.NumPhases()
        if not all(state.closed[phases:]):
            raise UnsupportedError(
                f"{state.name} is open on its low side, where OpenDSS leaves the series winding "
                "connected; open a switch beside it in its place"
            )
        y = _with_series_winding_joined(admittances(self._element), phases)
        is_phase = _phase_flags(phases, self._element.NumConductors(), self._element.NumTerminals())
        self._add(state, y, conductor_is_phase=is_phase)


def _has_whole_matrix(state: _State) -> bool:
    """The engine leaves out of a matrix what is disabled, open or off."""
    return state.in_service and all(state.closed) and (not state.steps or any(state.steps))


def _phase_flags(phases: int, width: int, terminal_count: int) -> list[bool]:
    """For each conductor, whether it is among the first `phases` of its terminal's `width`."""
    return [position < phases for position in range(width)] * terminal_count


def _earth_ties(y: Complexes, winding_count: int) -> Complexes:
    """The siemens from each conductor of a transformer to earth.

    A winding carries no current when all its conductors are at one voltage. What flows then, which
    is the sum of a row within the winding's own block, flows to earth.
    """
    blocks = y.reshape(winding_count, -1, winding_count, len(y) // winding_count)
    return np.einsum("wcwd->wc", blocks).ravel()


def _with_series_winding_joined(y: Complexes, phases: int) -> Complexes:
    """An autotransformer's matrix, with the far ends of its series winding on the low side.

    OpenDSS lists those ends under the first terminal, but wires them to the second's phases.
    """
    far_ends = np.arange(phases, 2 * phases)
    wiring = np.eye(len(y), dtype=complex)
    wiring[far_ends] = wiring[far_ends + phases]
    return wiring.T @ y @ wiring
