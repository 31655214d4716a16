"""Solve one case after another on a circuit: frozen steps, the true tangent, limits, controls."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.reactive_limits import Pins
from fastrlf.compiled.summary import NO_EXTREMES, SUMMARY_WIDTH, RunningExtremes
from fastrlf.compiled.types import (
    BAD_PIVOT,
    CONVERGED,
    HUNTING,
    ITERATION_LIMIT,
    LOW_VOLTAGE,
    STALLED,
    WIDTH,
    Array,
    Floats,
    Stopping,
)
from fastrlf.errors import listing, warn
from fastrlf.network import UnbalancedNetwork
from fastrlf.network.internal import AnyNetwork, bus_text, label_of, load_table
from fastrlf.network.nominal import nominal_across
from fastrlf.nodal.circuit import Circuit
from fastrlf.nodal.earthing import LooseStars
from fastrlf.nodal.kernels import layout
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
from fastrlf.nodal.kernels.powers import descend_on_powers, hold_unloaded
from fastrlf.nodal.kernels.tangent import descend
from fastrlf.nodal.model import Model
from fastrlf.nodal.panel import Panel, State, drives_of
from fastrlf.options import deserves_retry

_MOST_ROUNDS = 1000  # of the controls, far more than any that settle need
_MOST_HOPS = 3  # full steps out of a pit; more only go round in circles
_LOAD_STAGES = (0.1, 0.4, 0.7, 0.9)  # shares of the load, closer together towards the nose
_JUMPING = (3, 4, 6, 7, layout.CURRENT_LIMITED_FLIP)  # load models that are not continuous
_NONE = np.empty(0)
NOTHING = Outputs(*[_NONE] * len(Outputs._fields))


class Settled(NamedTuple):
    code: int
    iterations: int  # of all its load flows
    operations: Array  # of each control


class Settings(NamedTuple):
    stopping: Stopping
    q_limits: str
    controls: bool
    max_iter_is_stated: bool = False  # then all that one load flow tries must fit into it
    step_hours: float | None = None  # as in `Options`


_ONE_STEP = Settings(Stopping(np.inf, 1), "", controls=False)


class Prepared:
    """All that the nodal solver keeps of a network. It holds no reference to it."""

    def __init__(self, net: AnyNetwork, model: Model) -> None:
        self.model, self.panel = model, Panel(net, model)

        def label(node: int) -> str:
            return bus_text(net, node) if node < model.shown else "a junction"

        self.circuit = circuit = Circuit(
            model, drives_of(net, model), self.panel.switched, self.panel.watched, label
        )
        self.panel.connect(circuit)
        self.floating = listing(map(label, circuit.floating), len(circuit.floating))
        self.scenario = Scenario(*model.own, *model.generation)
        self.unsupplied = np.flatnonzero(~circuit.live[: model.shown])
        self.lost_loads = np.flatnonzero(~circuit.is_supplied[: len(model.own.p)])
        self.weak_pivots: int | None = None
        self.stars = LooseStars()
        self.start = np.zeros(2 * (circuit.count - circuit.grid.factors.kept + 1))
        if model.start is not None:
            self.start = self._start_with_held_voltages(model.start)
            return
        runner = self._linear_solution(circuit)
        has_conductors = len(model.node_bus) > model.node_bus.max() + 1
        if has_conductors and isinstance(net, UnbalancedNetwork):
            self._find_neutrals(runner.write(CONVERGED, voltages=True).vm)
            self._set_nominal_voltages()
            self.stars = LooseStars.find(net, circuit)
            circuit.grid = circuit.grid._replace(
                demand=circuit.grid.demand._replace(stars=self.stars.records)
            )
        self.start = runner.voltages()

    def _start_with_held_voltages(self, phasors: Array) -> Floats:
        """No load, with each held voltage at its target and at the angle of these phasors."""
        runner = Runner(self, _ONE_STEP)
        runner.frozen_steps(self.scenario, self.start_at(phasors), most=0)
        hold_unloaded(runner.grid, runner.matrix, runner.work, runner.space())
        return runner.voltages()

    def _linear_solution(self, circuit: Circuit) -> "Runner":
        """A runner at the voltages that the circuit has with each load as its y0."""
        runner = Runner(self, _ONE_STEP)
        no_drives = circuit.grid.demand._replace(drives=np.zeros(0, layout.DRIVE))
        runner.circuit = circuit
        runner.grid = circuit.grid._replace(demand=no_drives)
        runner.frozen_steps(self.scenario, np.zeros_like(self.start))
        return runner

    @property
    def is_phase(self) -> Array:
        """For each node, whether it is a live phase, and not a neutral or cut off."""
        return self.circuit.view.nodes["kind"] == layout.PHASE

    def no_load_phasors(self) -> Array:
        """The voltage of each node without loads and generators. NaN where no source reaches."""
        runner = self._linear_solution(self.circuit.without_loads())
        out = runner.write(CONVERGED, voltages=True)
        return out.vm * np.exp(1j * np.radians(out.va))

    def _set_nominal_voltages(self) -> None:
        """Put each drive that senses across its legs on the nominal voltage between their nodes."""
        model = self.model
        drives = self.circuit.grid.demand.drives
        senses_across = drives["to_earth"] == 0
        if not senses_across.any():
            return
        phasors = self.no_load_phasors() / model.own.source_vm.max()
        nominal = nominal_across(phasors, model.node_bus, model.legs)
        mean_nominal = np.add.reduceat(nominal, model.units["first"]) / model.units["legs"]
        drives["per_vm"] /= np.where(senses_across, mean_nominal[drives["unit"]], 1.0)

    def _find_neutrals(self, vm: Floats) -> None:
        bus, highest = self.model.node_bus, np.zeros(len(vm))
        np.fmax.at(highest, bus, vm)
        is_low = vm < np.maximum(0.25 * highest[bus], 0.1 * min(highest.max(), 1))
        self.circuit.view.nodes["kind"][is_low] = layout.NEUTRAL

    def start_at(self, phasors: Array) -> Floats:
        """A start with these voltages of the nodes, as far as they are given."""
        start, kept = self.start.view(complex).copy(), self.circuit.grid.factors.kept
        places = self.circuit.place[: len(phasors)]
        usable = (places >= kept) & (places < self.circuit.count) & np.isfinite(phasors)
        start[places[usable] - kept] = phasors[usable]
        return start.view(float)

    def warn_of_floating(self) -> None:
        if not self.floating:
            return
        warn(
            f"the part of the network at {self.floating} has no path to earth, so its voltages to "
            "earth are centred by convention; those between its conductors are exact, as long as "
            "no load or generator there is connected to earth"
        )


class Runner:
    """For one thread. It leaves the last point in `work`, and its controls in `state`."""

    reason = ""
    doubts_start = False  # frozen steps leave a low-voltage solution, unless they start right on it

    def __init__(self, prepared: Prepared, settings: Settings) -> None:
        self.prepared, self.settings, self.state = prepared, settings, prepared.panel.initial
        self.circuit, self.grid = prepared.circuit, self._grid_of(prepared.circuit)
        self.work, self._outcome = np.empty(self.grid.slots.size), np.empty(2)
        self._space: Tangent | None = None
        self._warnings: set[str] = set()

    def _grid_of(self, circuit: Circuit) -> Grid:
        grid, drives = circuit.grid, circuit.grid.demand.drives
        if self.settings.controls or not len(drives):
            return grid
        return grid._replace(demand=grid.demand._replace(drives=drives[drives["holds"] > 0]))

    def go_to(self, state: State) -> None:
        circuit = self.prepared.panel.move(self.circuit, self.state, state)
        self.state, self.circuit, self.grid = state, circuit, self._grid_of(circuit)

    def voltages(self, work: Floats | None = None) -> Floats:
        """The kept ones, as a start."""
        work = self.work if work is None else work
        return work[2 * self.grid.factors.kept : 2 * self.circuit.count + 2].copy()

    def _phasors(self) -> Array:
        return self.work[: 2 * self.circuit.count + 2].view(complex)

    def frozen_steps(
        self, scenario: Scenario, start: Floats, most: int | None = None
    ) -> tuple[int, int]:
        stopping = self.settings.stopping
        if most is not None:
            stopping = stopping._replace(max_iter=most)
        given, results = (scenario, start), (Outputs(*NOTHING[:-1], self._outcome), NO_EXTREMES)
        run_rows(self.grid, self.circuit.view, self.work, given, results, stopping, SOLVE)
        code, iterations = self._outcome.tolist()
        return int(code), int(iterations)

    def write(
        self,
        code: int,
        voltages: bool = False,
        powers: bool = False,
        extremes: RunningExtremes = NO_EXTREMES,
    ) -> Outputs:
        """Results in new arrays."""
        view = self.circuit.view
        out = NOTHING._replace(outcome=self._outcome)
        self._outcome[0] = code
        if voltages:
            vm, va = np.zeros((2, len(view.nodes) + WIDTH))
            out = out._replace(vm=vm, va=va)
        if powers:
            model = self.prepared.model
            conductors = int(view.wiring.branches["first"][view.branches])
            sizes = [view.branches] * 4 + [len(model.units)] * 2 + [conductors] * 4
            sizes += [2 * len(model.own.source_vm), SUMMARY_WIDTH]
            out = Outputs._make([out.vm, out.va, *map(np.zeros, sizes), self._outcome])
        given = self.prepared.scenario, _NONE
        run_rows(self.grid, view, self.work, given, (out, extremes), self.settings.stopping, WRITE)
        return out._replace(vm=out.vm[:-WIDTH], va=out.va[:-WIDTH])

    def space(self) -> Tangent:
        if self._space is None:
            places, entries = len(self.circuit.reduced.diagonal), len(self.circuit.reduced.lower)
            size, drives = 2 * places + 2, len(self.grid.demand.drives)
            blocks = (np.empty((count, 4)) for count in (places, entries, entries))
            vectors = (np.zeros(count) for count in (size + drives, size, size + drives, drives))
            self._space = Tangent._make([*blocks, np.empty(places, np.int64), *vectors])
        return self._space

    @property
    def matrix(self) -> tuple[Reduced, Incidence]:
        return self.circuit.reduced, self.circuit.incidence

    def descend(self, most: int) -> tuple[int, int]:
        """On the true tangent, from the point in `work`. With `most` 0 it only linearises."""
        kernel = descend_on_powers if most and self.prepared.model.start is not None else descend
        stopping = self.settings.stopping._replace(max_iter=most)
        code, iterations, first, last = kernel(
            self.grid, self.matrix, self.work, self.space(), stopping
        )
        if code != CONVERGED or not last:
            return code, iterations
        if self.prepared.weak_pivots is None:
            self.prepared.weak_pivots = self.prepared.circuit.weak_pivots()
        # A held voltage can turn pivots, in pairs. The start shows which way up their product is.
        is_held = (self.grid.demand.drives["holds"] > 0).any() and (first - last) % 2 == 0
        return code if is_held or last <= self.prepared.weak_pivots else LOW_VOLTAGE, iterations

    def _within_limits(self, net: AnyNetwork, most: int) -> tuple[int, int]:
        drives, pinned, total = self.grid.demand.drives, self.space().pinned, 0
        held, pinned[:] = drives[drives["holds"] > 0], np.nan
        units, loads = self.grid.demand.units[held["unit"]], self.grid.demand.loads
        limits = -held["q_max"] / units["legs"], -held["q_min"] / units["legs"]
        pins = Pins(
            pinned[: len(held)],
            limits,
            self.settings.q_limits,
            lambda k: label_of(net, "generator", held["unit"][k] - loads),
        )
        while True:
            code, iterations = self.descend(most)
            total += iterations
            if code != CONVERGED or not (len(held) and self.settings.q_limits):
                return code, total
            phasors = self._phasors()
            legs = self.grid.demand.legs
            vm = np.abs(phasors[legs["a"]] - phasors[legs["b"]])
            sums = np.add.reduceat(vm, self.grid.demand.units["first"])
            mean = sums[held["unit"]] * held["per_vm"]
            drawn = self.work[self.grid.slots.powers + 2 * held["unit"] + 1]
            if not pins.change(drawn, mean**2 - held["target"] ** 2, self.settings.stopping.tol):
                return code, total

    def _iterations_left(self, spent: int) -> int:
        """For the next part of a load flow. Without a stated limit each part has its own."""
        most = self.settings.stopping.max_iter
        return max(most - spent, 0) if self.settings.max_iter_is_stated else most

    def _on_true_tangent(self, net: AnyNetwork, spent: int) -> tuple[int, int]:
        """Go on from the point in `work`. Returns the status, and the iterations with `spent`."""
        most = self._iterations_left(spent)
        if most == 0:
            return ITERATION_LIMIT, spent
        code, iterations = self._within_limits(net, most)
        return code, spent + iterations

    def solve(self, net: AnyNetwork, scenario: Scenario, start: Floats) -> tuple[int, int]:
        """One load flow, with the controls where they are. Returns the status and iterations."""
        code, iterations = self.frozen_steps(scenario, start)
        if code == BAD_PIVOT:  # they may have run away, so the true tangent starts where they did
            self.frozen_steps(scenario, start, most=0)
        elif not (code == CONVERGED and self.doubts_start):
            self.reason = ""
            return code, iterations
        self.doubts_start = False
        code, iterations = self._on_true_tangent(net, iterations)
        units = self.grid.demand.units
        if code == STALLED and ((units["vmin"] > 0) | (units["vmax"] < np.inf)).any():
            code, iterations = self._past_jumps(net, scenario, iterations)
        self.reason = "" if code == CONVERGED else self._jump(net)
        return code, iterations

    def _past_jumps(self, net: AnyNetwork, scenario: Scenario, spent: int) -> tuple[int, int]:
        """Go on from a pit of the cost, which it has where a law jumps or bends.

        A line search cannot leave it. So take full steps on the true tangent, and then frozen
        ones, which carry one load after another across its jump.
        """
        for _ in range(_MOST_HOPS):
            space = self.space()
            size = len(space.residual)
            self.work[2 * self.grid.factors.kept :][:size] = (space.point + space.direction)[:size]
            code, spent = self._on_true_tangent(net, spent)
            if code != STALLED:
                return code, spent
        if self.grid.demand.drives["holds"].any():  # frozen steps hold no voltage
            return STALLED, spent
        stalled_at = self.work.copy()
        end = spent + self._iterations_left(spent)
        while spent < end:
            code, steps = self.frozen_steps(scenario, self.voltages(), most=end - spent)
            spent += steps
            if code == CONVERGED:
                return code, spent
        self.work[:] = stalled_at
        return STALLED, spent

    def _jump(self, net: AnyNetwork) -> str:
        """Names a load that is stuck where its law jumps."""
        demand, v = self.grid.demand, self._phasors()
        legs = demand.legs[np.isin(demand.units["model"], _JUMPING)[demand.legs["unit"]]]
        units = demand.units[legs["unit"]]
        u = np.abs(v[legs["a"]] - v[legs["b"]]) * np.sqrt(units["per_u2"])
        for key in ("vmin", "vmax", "vlow"):
            for row in np.flatnonzero(np.abs(u - units[key]) < 2e-5).tolist():
                unit = int(legs["unit"][row])
                table, own = load_table(net)[0], unit
                if unit >= demand.loads:
                    table, own = "generator", unit - demand.loads
                return (
                    f"no solution was found: {label_of(net, table, own)} has model "
                    f"{units['model'][row]}, whose power jumps at its {key}_pu of "
                    f"{units[key][row]:g}, and its voltage falls into that jump; move that limit"
                )
        return ""

    def attempt(self, net: AnyNetwork, scenario: Scenario, start: Floats) -> Settled:
        """Solve, let the controls act, and again. After a failure they are back where they were."""
        panel = self.prepared.panel
        before = self.state
        seen = {before.key(): before}
        operations = np.zeros(len(panel.names), int)
        total = 0
        while True:
            code, iterations = self.solve(net, scenario, start)
            total += iterations
            if code != CONVERGED:
                break
            acts = self.settings.controls and panel.moves
            state = panel.next_state(self.circuit, self.work, self.state) if acts else None
            if state is None:
                return Settled(code, total, operations)
            if state.key() in seen or len(seen) > _MOST_ROUNDS:
                first = list(seen).index(state.key()) if state.key() in seen else -10
                code = HUNTING
                self.reason = _hunting(panel, list(seen.values())[first:])
                break
            moves = np.nan_to_num(np.abs(state.values - self.state.values))
            operations += np.ceil(moves - 1e-9).astype(int)
            seen[state.key()] = state
            start = self.voltages()
            self.go_to(state)
        self.go_to(before)
        return Settled(code, total, 0 * operations)

    def staged_start(self, net: AnyNetwork, scenario: Scenario) -> Floats | None:
        """The voltages near full load, reached in stages with the controls frozen, or None."""
        runner = Runner(self.prepared, self.settings._replace(controls=False))
        runner.circuit = self.circuit
        runner.grid = runner._grid_of(self.circuit)
        start = self.prepared.start
        for share in _LOAD_STAGES:
            stage = scenario._replace(p=share * scenario.p, q=share * scenario.q)
            code, _ = runner.solve(net, stage, start)
            if code != CONVERGED:
                return None
            start = runner.voltages()
            runner.doubts_start = True
        return start

    def _further_starts(
        self, net: AnyNetwork, scenario: Scenario, failed_start: Floats
    ) -> Iterator[Floats]:
        """What a single solve would try: the usual start, and then the load in stages."""
        if failed_start is not self.prepared.start:
            yield self.prepared.start
        staged = self.staged_start(net, scenario)
        if staged is not None:
            self.doubts_start = True
            yield staged

    def settle(self, net: AnyNetwork, scenario: Scenario, start: Floats) -> Settled:
        """One scenario of a batch or a series, with the retries and warnings of a single solve."""
        settled = self.attempt(net, scenario, start)
        warning = self.star_warning()
        stated_limit = self.settings.stopping.max_iter if self.settings.max_iter_is_stated else None
        if deserves_retry(settled.code, stated_limit):
            for further in self._further_starts(net, scenario, start):
                retried = self.attempt(net, scenario, further)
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
        return self.prepared.stars.warning(self._phasors())


def _hunting(panel: Panel, cycle: list[State]) -> str:
    values = np.array([state.values + 1e6 * state.is_reversed for state in cycle])
    names = [panel.names[row] for row in np.flatnonzero(np.ptp(values, axis=0) > 0)]
    return (
        f"the controls hunt, and never settle: {listing(names, len(names))}. Widen their bands, or "
        "freeze them with controls=False"
    )
