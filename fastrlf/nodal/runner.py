"""Solve one case after another on a circuit: frozen steps, the true tangent, limits, controls."""

from typing import NamedTuple

import numpy as np

from fastrlf.compiled.pins import Pins
from fastrlf.compiled.types import (
    BAD_PIVOT,
    CONVERGED,
    HUNTING,
    LOW_VOLTAGE,
    STALLED,
    WIDTH,
    Array,
    Floats,
    Stopping,
)
from fastrlf.compiled.watch import SUMMARY, Watch
from fastrlf.errors import listing, warn
from fastrlf.network.internal import AnyNetwork, bus_text, label_of, load_table
from fastrlf.nodal.circuit import Circuit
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

_MOST_ROUNDS, _MOST_HOPS = 1000, 3
_JUMPING = (3, 4, 6, 7, layout.CURRENT_LIMITED_FLIP)  # load models that are not continuous
_NONE = np.empty(0)
NO_WATCH = Watch(np.empty((0, 2)), _NONE, _NONE)
NOTHING = Outputs(*[_NONE] * len(Outputs._fields))


class Settings(NamedTuple):
    stopping: Stopping
    q_limits: str
    controls: bool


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
        self.start = np.zeros(2 * (circuit.count - circuit.grid.factors.kept + 1))
        runner = Runner(self, Settings(Stopping(np.inf, 1), "", controls=False))
        if model.start is not None:
            runner.frozen_steps(self.scenario, self.start_at(model.start), most=0)
            hold_unloaded(runner.grid, runner.matrix, runner.work, runner.space())
            self.start = runner.voltages()
            return
        # One step from zero finds the voltages with each load as its y0.
        runner.grid = circuit.grid._replace(
            demand=circuit.grid.demand._replace(drives=np.zeros(0, layout.DRIVE))
        )
        runner.frozen_steps(self.scenario, self.start)
        self.start = runner.voltages()
        if len(model.node_bus) > model.node_bus.max() + 1:
            self._find_neutrals(runner.write(CONVERGED, voltages=True).vm)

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
        if self.floating:
            warn(
                f"the part of the network at {self.floating} has no path to earth, so its voltages "
                "to earth are centred by convention; those between its conductors are exact"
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
        given, results = (scenario, start), (Outputs(*NOTHING[:-1], self._outcome), NO_WATCH)
        run_rows(self.grid, self.circuit.view, self.work, given, results, stopping, SOLVE)
        code, iterations = self._outcome.tolist()
        return int(code), int(iterations)

    def write(
        self, code: int, voltages: bool = False, powers: bool = False, watch: Watch = NO_WATCH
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
            sizes += [2 * len(model.own.source_vm), SUMMARY]
            out = Outputs._make([out.vm, out.va, *map(np.zeros, sizes), self._outcome])
        given = self.prepared.scenario, _NONE
        run_rows(self.grid, view, self.work, given, (out, watch), self.settings.stopping, WRITE)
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
            vm = np.abs(self._phasors()[self.grid.demand.legs["a"]])
            sums = np.add.reduceat(vm, self.grid.demand.units["first"])
            mean = sums[held["unit"]] * held["per_vm"]
            drawn = self.work[self.grid.slots.powers + 2 * held["unit"] + 1]
            if not pins.change(drawn, mean**2 - held["target"] ** 2, self.settings.stopping.tol):
                return code, total

    def solve(self, net: AnyNetwork, scenario: Scenario, start: Floats) -> tuple[int, int]:
        """With the controls where they are."""
        code, first = self.frozen_steps(scenario, start)
        if code == BAD_PIVOT:  # they may have run away, so the true tangent starts where they did
            self.frozen_steps(scenario, start, most=0)
        elif not (code == CONVERGED and self.doubts_start):
            return code, first
        self.doubts_start = False
        code, iterations = self._within_limits(net, max(self.settings.stopping.max_iter - first, 1))
        for _ in range(_MOST_HOPS if code == STALLED else 0):
            # Where a law jumps or bends, the cost can have a pit that only a full step gets past.
            space, units = self.space(), self.grid.demand.units
            if code != STALLED or not ((units["vmin"] > 0) | (units["vmax"] < np.inf)).any():
                break
            size = len(space.residual)
            self.work[2 * self.grid.factors.kept :][:size] = (space.point + space.direction)[:size]
            code, more = self._within_limits(net, self.settings.stopping.max_iter)
            iterations += more
        self.reason = "" if code == CONVERGED else self._jump(net)
        return code, first + iterations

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

    def settle(self, net: AnyNetwork, scenario: Scenario, start: Floats) -> tuple[int, int, Array]:
        """Solve, let the controls act, and again. Returns each control's operations too.

        After a failure the controls are back where they were.
        """
        panel, before, total = self.prepared.panel, self.state, 0
        operations, seen = np.zeros(len(panel.names), int), {before.key(): before}
        while True:
            code, iterations = self.solve(net, scenario, start)
            total += iterations
            if code != CONVERGED:
                break
            acts = self.settings.controls and panel.moves
            state = panel.next_state(self.circuit, self.work, self.state) if acts else None
            if state is None:
                return code, total, operations
            if state.key() in seen or len(seen) > _MOST_ROUNDS:
                first = list(seen).index(state.key()) if state.key() in seen else -10
                code, self.reason = HUNTING, _hunting(panel, list(seen.values())[first:])
                break
            moves = np.nan_to_num(np.abs(state.values - self.state.values))
            operations += np.ceil(moves - 1e-9).astype(int)
            seen[state.key()], start = state, self.voltages()
            self.go_to(state)
        self.go_to(before)
        return code, total, 0 * operations


def _hunting(panel: Panel, cycle: list[State]) -> str:
    values = np.array([state.values + 1e6 * state.is_reversed for state in cycle])
    names = [panel.names[row] for row in np.flatnonzero(np.ptp(values, axis=0) > 0)]
    return (
        f"the controls hunt, and never settle: {listing(names, len(names))}. Widen their bands, or "
        "freeze them with controls=False"
    )
