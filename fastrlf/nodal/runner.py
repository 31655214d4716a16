"""Load flows in which the controls act until they rest, with further starts if one fails."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import CONVERGED, HUNTING, Floats, Integers
from fastrlf.errors import listing, warn
from fastrlf.network.internal import AnyNetwork
from fastrlf.nodal.controls.control_set import State
from fastrlf.nodal.kernels.layout import Scenario
from fastrlf.nodal.load_flow import LoadFlow, Settings
from fastrlf.nodal.prepared import Prepared
from fastrlf.options import deserves_retry

_MOST_ROUNDS = 1000  # of the controls, far more than any that settle need
_LAST_ROUNDS = 10  # after those, the controls that moved in this many are blamed
_LOAD_STAGES = (0.1, 0.4, 0.7, 0.9)  # shares of the load, closer together towards the nose
_POSITION_ROUNDING = 1e-9  # a move by part of a step counts as one, but not one this small


class Settled(NamedTuple):
    """How one scenario ended."""

    code: int
    iterations: int  # of all its load flows
    operations: Integers  # of each control


class Runner(LoadFlow):
    """A `LoadFlow` with controls, which it leaves in `state`."""

    def __init__(self, prepared: Prepared, settings: Settings) -> None:
        super().__init__(prepared, settings)
        self.state = prepared.controls.initial
        self._warnings: set[str] = set()

    def go_to(self, state: State) -> None:
        """Put the controls into a state, and the circuit with them."""
        self.use_circuit(self.prepared.controls.move(self.circuit, self.state, state))
        self.state = state

    def settle(self, net: AnyNetwork, scenario: Scenario, start: Floats) -> Settled:
        """Solve one scenario with its controls. Warns of shifted star points, once for each."""
        settled = self._attempt(net, scenario, start)
        warning = self.star_warning()
        stated_limit = self.settings.stopping.max_iter if self.settings.max_iter_is_stated else None
        if deserves_retry(settled.code, stated_limit):
            for further in self._further_starts(net, scenario, start):
                retried = self._attempt(net, scenario, further)
                if retried.code == CONVERGED:
                    settled = retried
                    warning = self.star_warning()
                    break
        if warning and warning not in self._warnings:
            self._warnings.add(warning)
            warn(warning)
        return settled

    def star_warning(self) -> str:
        """Names the unearthed star points that have shifted at the present point, if any."""
        return self.prepared.stars.warning(self.phasors())

    def _attempt(self, net: AnyNetwork, scenario: Scenario, start: Floats) -> Settled:
        """Solve, let the controls act, and again. After a failure they are back where they were."""
        controls = self.prepared.controls
        may_move = self.settings.controls and controls.can_move
        before = self.state
        visited = {before.key(): before}
        operations = np.zeros(len(controls.names), int)
        total = 0
        while True:
            code, iterations = self.solve(net, scenario, start)
            total += iterations
            if code != CONVERGED:
                break
            state = controls.next_state(self.circuit, self.work, self.state) if may_move else None
            if state is None:
                return Settled(code, total, operations)
            if state.key() in visited or len(visited) > _MOST_ROUNDS:
                code = HUNTING
                self.reason = self._blame_hunting(visited, state)
                break
            moves = np.nan_to_num(np.abs(state.positions - self.state.positions))
            operations += np.ceil(moves - _POSITION_ROUNDING).astype(int)
            visited[state.key()] = state
            start = self.voltages()
            self.go_to(state)
        self.go_to(before)
        return Settled(code, total, 0 * operations)

    def _blame_hunting(self, visited: dict[bytes, State], state: State) -> str:
        """Name the controls that have changed since this state was last visited."""
        first = list(visited).index(state.key()) if state.key() in visited else -_LAST_ROUNDS
        cycle = np.array(list(visited.values())[first:])  # (states, 2, controls)
        has_changed = (cycle.max(axis=0) > cycle.min(axis=0)).any(axis=0)
        names = [self.prepared.controls.names[row] for row in np.flatnonzero(has_changed)]
        return (
            f"the controls hunt, and never settle: {listing(names, len(names))}. Widen their "
            "bands, or freeze them with controls=False"
        )

    def _further_starts(
        self, net: AnyNetwork, scenario: Scenario, failed_start: Floats
    ) -> Iterator[Floats]:
        """The usual start, unless that is the one that failed, and then the load in stages."""
        if failed_start is not self.prepared.start:
            yield self.prepared.start
        staged = self._staged_start(net, scenario)
        if staged is not None:
            self.doubts_start = True
            yield staged

    def _staged_start(self, net: AnyNetwork, scenario: Scenario) -> Floats | None:
        """The voltages near full load, reached in stages with the controls frozen, or None."""
        flow = LoadFlow(self.prepared, self.settings._replace(controls=False))
        flow.use_circuit(self.circuit)
        start = self.prepared.start
        for share in _LOAD_STAGES:
            stage = scenario._replace(p=share * scenario.p, q=share * scenario.q)
            if flow.solve(net, stage, start).code != CONVERGED:
                return None
            start = flow.voltages()
            flow.doubts_start = True
        return start
