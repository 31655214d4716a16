"""One load flow with the taps where they are: frozen steps, the true tangent, reactive limits."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fastrlf.compiled.load_models import LoadModel
from fastrlf.compiled.reactive_limits import ReactiveLimitSwitch
from fastrlf.compiled.summary import NO_EXTREMES, SUMMARY_WIDTH, RunningExtremes
from fastrlf.compiled.types import (
    CONVERGED,
    HANDED_OVER,
    ITERATION_LIMIT,
    LOW_VOLTAGE,
    STALLED,
    WIDTH,
    Complexes,
    Floats,
    Stopping,
)
from fastrlf.network.internal import AnyNetwork, bus_text, label_of, load_table
from fastrlf.nodal.circuit import Circuit
from fastrlf.nodal.kernels.layout import (
    SOLVE,
    WRITE,
    Grid,
    Incidence,
    Outputs,
    Reduced,
    Scenario,
    Tangent,
)
from fastrlf.nodal.kernels.outputs import run_rows
from fastrlf.nodal.kernels.power_tangent import descend_on_powers
from fastrlf.nodal.kernels.true_tangent import descend

if TYPE_CHECKING:
    from fastrlf.nodal.prepared import Prepared

_MOST_HOPS = 3  # full steps out of a pit; more only go round in circles
_AT_JUMP = 2e-5  # a stalled voltage this close to the jump of its law is stuck there
_ABSURD_PU = 1e3  # only a current that has no path drives a voltage this high
_JUMPING_MODELS = (
    LoadModel.CONSTANT_P_QUADRATIC_Q,
    LoadModel.EXPONENTIAL,
    LoadModel.CONSTANT_P_FIXED_Q,
    LoadModel.CONSTANT_P_FIXED_REACTANCE,
    LoadModel.CURRENT_LIMITED_FLIPPING_Q,
)
_EMPTY = np.empty(0)
_NO_OUTPUTS = Outputs._make([_EMPTY] * len(Outputs._fields))


class Settings(NamedTuple):
    """The options of a call, as this solver takes them."""

    stopping: Stopping
    q_limits: str
    controls: bool
    max_iter_is_stated: bool = False  # then all that one load flow tries must fit into it
    step_hours: float | None = None  # as in `Options`


class Outcome(NamedTuple):
    """How an iteration ended."""

    code: int
    iterations: int


class LoadFlow:
    """Solves one case after another, for one thread. It leaves the last point in `work`."""

    reason = ""  # why the last one failed, if that is known
    # Frozen steps leave a low-voltage solution, unless they start right on it. With this set, the
    # true tangent checks the next solution.
    doubts_start = False

    def __init__(self, prepared: Prepared, settings: Settings) -> None:
        self.prepared = prepared
        self.settings = settings
        self.use_circuit(prepared.circuit)
        self.work = np.empty(self.grid.slots.size)
        self._outcome = np.empty(2)
        self._outcome_only = _NO_OUTPUTS._replace(outcome=self._outcome)

    def use_circuit(self, circuit: Circuit) -> None:
        """Solve on this circuit from now on. Without controls, inverters follow no curve."""
        self.circuit = circuit
        self.grid: Grid = circuit.grid
        drives = circuit.grid.demand.drives
        if len(drives) and not self.settings.controls:
            holders = circuit.grid.demand._replace(drives=drives[drives["holds"] > 0])
            self.grid = circuit.grid._replace(demand=holders)

    @property
    def matrix(self) -> tuple[Reduced, Incidence]:
        return self.circuit.reduced, self.circuit.incidence

    @cached_property
    def tangent(self) -> Tangent:
        """The work arrays of the true tangent, which most cases never need."""
        places = len(self.circuit.reduced.diagonal)
        entries = len(self.circuit.reduced.lower)
        voltages = 2 * places + 2
        drives = len(self.grid.demand.drives)
        return Tangent(
            diagonal=np.empty((places, 4)),
            lower=np.empty((entries, 4)),
            upper=np.empty((entries, 4)),
            entry_at=np.empty(places, np.int64),
            point=np.zeros(voltages + drives),
            residual=np.zeros(voltages),
            direction=np.zeros(voltages + drives),
            pinned=np.zeros(drives),
        )

    def voltages(self, work: Floats | None = None) -> Floats:
        """A copy of the kept places' voltages, to start from. `work` defaults to its own array."""
        work = self.work if work is None else work
        return work[2 * self.grid.factors.kept : 2 * self.circuit.count + 2].copy()

    def phasors(self) -> Complexes:
        """A view of the voltage of each place."""
        return self.work[: 2 * self.circuit.count + 2].view(complex)

    def write(
        self,
        code: int,
        voltages: bool = False,
        powers: bool = False,
        extremes: RunningExtremes = NO_EXTREMES,
    ) -> Outputs:
        """The results at the present point, in new arrays. NaN unless `code` is CONVERGED."""
        view = self.circuit.view
        out = self._power_outputs() if powers else self._outcome_only
        if voltages:
            # The kernel writes WIDTH nodes at a time, so the arrays are padded.
            vm, va = np.zeros((2, len(view.nodes) + WIDTH))
            out = out._replace(vm=vm, va=va)
        self._outcome[0] = code
        unused = self.prepared.scenario, _EMPTY
        run_rows(self.grid, view, self.work, unused, (out, extremes), self.settings.stopping, WRITE)
        return out._replace(vm=out.vm[:-WIDTH], va=out.va[:-WIDTH])

    def _power_outputs(self) -> Outputs:
        model = self.prepared.model
        conductors = int(self.circuit.wiring.branches["first"][model.branches])
        by_branch = np.zeros((4, model.branches))
        by_unit = np.zeros((2, len(model.units)))
        by_conductor = np.zeros((4, conductors))
        supply = np.zeros(2 * len(model.stored_inputs.source_vm))
        summary = np.zeros(SUMMARY_WIDTH)
        return Outputs._make(
            [_EMPTY, _EMPTY, *by_branch, *by_unit, *by_conductor, supply, summary, self._outcome]
        )

    def solve(self, net: AnyNetwork, scenario: Scenario, start: Floats) -> Outcome:
        """Take frozen steps, and go on along the true tangent if they do not converge."""
        code, iterations = self.frozen_steps(scenario, start)
        if code == HANDED_OVER:  # they may have run away, so the true tangent starts where they did
            self.frozen_steps(scenario, start, most=0)
        elif not (code == CONVERGED and self.doubts_start):
            self.reason = ""
            return Outcome(code, iterations)

        self.doubts_start = False
        outcome = self._on_true_tangent(net, iterations)
        units = self.grid.demand.units
        if outcome.code == STALLED and ((units["vmin"] > 0) | (units["vmax"] < np.inf)).any():
            outcome = self._past_jumps(net, scenario, outcome.iterations)
        self.reason = "" if outcome.code == CONVERGED else self._blame_jump(net)
        kept_voltages = np.abs(self.voltages().view(complex))
        if outcome.code == CONVERGED and kept_voltages.max() > _ABSURD_PU:
            self.reason = self._blame_missing_path(net, int(kept_voltages.argmax()))
            return Outcome(STALLED, outcome.iterations)
        return outcome

    def frozen_steps(self, scenario: Scenario, start: Floats, most: int | None = None) -> Outcome:
        """Read a scenario and take frozen steps. With `most` 0 it only fills the work array."""
        stopping = self.settings.stopping
        if most is not None:
            stopping = stopping._replace(max_iter=most)
        results = self._outcome_only, NO_EXTREMES
        view = self.circuit.view
        run_rows(self.grid, view, self.work, (scenario, start), results, stopping, SOLVE)
        code, iterations = self._outcome.tolist()
        return Outcome(int(code), int(iterations))

    def descend(self, most: int) -> Outcome:
        """Iterate on the true tangent from the point in `work`. `most` 0 only linearises."""
        kernel = descend_on_powers if most and self.prepared.model.start is not None else descend
        stopping = self.settings.stopping._replace(max_iter=most)
        code, iterations, first_negatives, negatives = kernel(
            self.grid, self.matrix, self.work, self.tangent, stopping
        )
        if code != CONVERGED or not negatives:
            return Outcome(code, iterations)
        # Negative pivots mark a low-voltage solution, but a held voltage can cause some too. Then
        # the solution is sound if the determinant has the same sign as at the start.
        has_holders = self.grid.demand.drives["holds"].any()
        kept_its_sign = has_holders and (first_negatives - negatives) % 2 == 0
        is_sound = kept_its_sign or negatives <= self.prepared.weak_pivots
        return Outcome(CONVERGED if is_sound else LOW_VOLTAGE, iterations)

    def _iterations_left(self, spent: int) -> int:
        """The iteration limit of the next part of a load flow.

        All parts share a limit that the caller stated. Otherwise each has the whole default.
        """
        most = self.settings.stopping.max_iter
        return max(most - spent, 0) if self.settings.max_iter_is_stated else most

    def _on_true_tangent(self, net: AnyNetwork, spent: int) -> Outcome:
        """Go on from the point in `work`, until the holders are within their reactive limits.

        The outcome counts the iterations that were `spent` before.
        """
        most = self._iterations_left(spent)
        if most == 0:
            return Outcome(ITERATION_LIMIT, spent)
        self.tangent.pinned[:] = np.nan
        pins = self._pins(net)
        while True:
            code, iterations = self.descend(most)
            spent += iterations
            if code != CONVERGED or pins is None or not self._change_pins(pins):
                return Outcome(code, spent)

    def _pins(self, net: AnyNetwork) -> ReactiveLimitSwitch | None:
        """What decides which holders stand at a limit, or None if there is nothing to decide."""
        demand = self.grid.demand
        holders = demand.drives[demand.drives["holds"] > 0]
        if not (len(holders) and self.settings.q_limits):
            return None
        leg_counts = demand.units["legs"][holders["unit"]]
        drawn_limits = -holders["q_max"] / leg_counts, -holders["q_min"] / leg_counts

        def label(k: int) -> str:
            return label_of(net, "generator", holders["unit"][k] - demand.loads)

        return ReactiveLimitSwitch(
            self.tangent.pinned[: len(holders)], drawn_limits, self.settings.q_limits, label
        )

    def _change_pins(self, pins: ReactiveLimitSwitch) -> bool:
        """Pin or release the holders by their Q and voltage. Returns whether any changed."""
        demand = self.grid.demand
        holders = demand.drives[demand.drives["holds"] > 0]
        sums = np.add.reduceat(self._leg_voltages(), demand.units["first"])
        mean_vm = sums[holders["unit"]] * holders["per_vm"]
        drawn = self.work[self.grid.slots.powers + 2 * holders["unit"] + 1]
        return pins.change(drawn, mean_vm**2 - holders["target"] ** 2, self.settings.stopping.tol)

    def _leg_voltages(self) -> Floats:
        legs = self.grid.demand.legs
        return np.abs(self.phasors()[legs["a"]] - self.phasors()[legs["b"]])

    def _past_jumps(self, net: AnyNetwork, scenario: Scenario, spent: int) -> Outcome:
        """Go on after a stall at a voltage where a load's law jumps or bends.

        The cost has a local minimum there, which a line search cannot leave. So take full steps on
        the true tangent, and then frozen ones, which carry one load after another across its jump.
        """
        size = len(self.tangent.residual)
        for _ in range(_MOST_HOPS):
            full_step = self.tangent.point + self.tangent.direction
            self.work[2 * self.grid.factors.kept :][:size] = full_step[:size]
            code, spent = self._on_true_tangent(net, spent)
            if code != STALLED:
                return Outcome(code, spent)
        if self.grid.demand.drives["holds"].any():  # frozen steps hold no voltage
            return Outcome(STALLED, spent)

        stalled_at = self.work.copy()
        end = spent + self._iterations_left(spent)
        while spent < end:
            code, steps = self.frozen_steps(scenario, self.voltages(), most=end - spent)
            spent += steps
            if code == CONVERGED:
                return Outcome(code, spent)
        self.work[:] = stalled_at
        return Outcome(STALLED, spent)

    def _blame_missing_path(self, net: AnyNetwork, kept_place: int) -> str:
        shown = self.circuit.place[: self.prepared.model.shown]
        node = bus_text(net, np.argmax(shown == self.grid.factors.kept + kept_place))
        return (
            f"no solution was found: the current of the loads or generators at {node} has no way "
            "back; close the open conductor or the neutral there, or earth the winding"
        )

    def _blame_jump(self, net: AnyNetwork) -> str:
        """Name a load or generator that is stuck where its law jumps, if there is one."""
        demand = self.grid.demand
        units = demand.units[demand.legs["unit"]]  # of each leg
        u = self._leg_voltages() * np.sqrt(units["per_u2"])
        can_jump = np.isin(units["model"], _JUMPING_MODELS)
        for bound in ("vmin", "vmax", "vlow"):
            is_stuck = can_jump & (np.abs(u - units[bound]) < _AT_JUMP)
            if not is_stuck.any():
                continue
            leg = is_stuck.argmax()
            unit = demand.legs["unit"][leg]
            if unit < demand.loads:
                name = label_of(net, load_table(net)[0], unit)
            else:
                name = label_of(net, "generator", unit - demand.loads)
            return (
                f"no solution was found: {name} has model {units['model'][leg]}, whose power jumps "
                f"at its {bound}_pu of {units[bound][leg]:g}, and its voltage falls into that "
                "jump; move that limit"
            )
        return ""
