"""What the nodal solver works out once for a network: its circuit, its controls and its start."""

from functools import cached_property

import numpy as np

from fastrlf.compiled.types import CONVERGED, Array, Booleans, Complexes, Floats, Stopping
from fastrlf.errors import listing, warn
from fastrlf.network import UnbalancedNetwork
from fastrlf.network.internal import AnyNetwork, bus_text
from fastrlf.network.limits import DEAD_PU, cut_off_shares, dead_legs
from fastrlf.network.nominal import nominal_across
from fastrlf.nodal.circuit import Circuit
from fastrlf.nodal.controls.control_set import ControlSet
from fastrlf.nodal.controls.inverters import drives_of
from fastrlf.nodal.earthing import LooseStars, scales_to_light_load
from fastrlf.nodal.kernels.layout import DRIVE, NodeKind, Scenario
from fastrlf.nodal.kernels.power_tangent import hold_unloaded
from fastrlf.nodal.load_flow import LoadFlow, Settings
from fastrlf.nodal.model import Model

_ONE_STEP = Settings(Stopping(np.inf, 1), "", controls=False)
# A node is a neutral if its voltage is below the first share of the highest at its bus, or below
# the second share of the highest anywhere.
_NEUTRAL_SHARE_OF_BUS = 0.25
_NEUTRAL_SHARE_OF_ALL = 0.1


class Prepared:
    """All that the nodal solver keeps of a network. It holds no reference to it.

    Attributes:
        scenario: The network's own powers and source voltages.
        start: The voltages of the kept places at which a solve starts, as pairs of floats.
        unsupplied: The nodes that no source reaches.
        lost_loads: The loads that are cut off, at least on one phase.
        lost_shares: How much of each of those is.
    """

    def __init__(self, net: AnyNetwork, model: Model) -> None:
        self.model = model
        self.controls = ControlSet(net, model)
        self.scenario = Scenario(*model.stored_inputs, *model.generation)
        self.stars = LooseStars()
        self._build_circuit(net)
        if model.start is not None:
            self.start = self._start_with_held_voltages(model.start)
            return
        linear = self._linear_solution(self.circuit)
        has_several_nodes_a_bus = len(model.node_bus) > model.node_bus.max() + 1
        if has_several_nodes_a_bus and isinstance(net, UnbalancedNetwork):
            if self._has_collapsed(net, _phasors_of(linear)):  # a bad start for any other load
                self._build_circuit(net, self._scales_down())
                linear = self._linear_solution(self.circuit)
            self._survey_conductors(net, _phasors_of(linear))
        self.start = linear.voltages()

    @property
    def is_phase(self) -> Booleans:
        """For each node, whether it is a live phase, and not a neutral or cut off."""
        return self.circuit.view.nodes["kind"] == NodeKind.PHASE

    @cached_property
    def weak_pivots(self) -> int:
        """How many pivots may turn at a sound solution. See `Circuit.weak_pivots`."""
        return self.circuit.weak_pivots()

    def no_load_phasors(self) -> Complexes:
        """The voltage of each node without loads and generators. NaN where no source reaches."""
        return _phasors_of(self._linear_solution(self.circuit.without_loads()))

    def start_at(self, phasors: Array) -> Floats:
        """A start with these voltages of the nodes, as far as they are given."""
        start = self.start.view(complex).copy()
        kept = self.circuit.grid.factors.kept
        places = self.circuit.place[: len(phasors)]
        is_usable = (places >= kept) & (places < self.circuit.count) & np.isfinite(phasors)
        start[places[is_usable] - kept] = phasors[is_usable]
        return start.view(float)

    def warn_of_floating(self) -> None:
        """Warn of the parts whose voltages to earth mean nothing."""
        if self._floating:
            warn(
                f"the part of the network at {self._floating} has no path to earth, so its "
                "voltages to earth are centred by convention; those between its conductors are "
                "exact, as long as no load or generator there is connected to earth"
            )

    def _build_circuit(self, net: AnyNetwork, unit_scales: Floats | float = 1.0) -> None:
        """Factorise the network, connect the controls and note what no source reaches."""
        model = self.model
        controls = self.controls

        def label(node: int) -> str:
            return bus_text(net, node) if node < model.shown else "a junction"

        self.circuit = circuit = Circuit(
            model, drives_of(net, model), controls.switched, controls.watched, label, unit_scales
        )
        controls.connect(circuit)
        self._floating = listing(map(label, circuit.floating), len(circuit.floating))
        self.unsupplied = np.flatnonzero(~circuit.live[: model.shown])
        self._cut_off(np.where(circuit.is_supplied[: model.load_count], 0.0, 1.0))
        self.start = np.zeros(2 * (circuit.count - circuit.grid.factors.kept + 1))

    def _scales_down(self) -> Floats:
        """For each unit, the factor on its admittance that leaves at most a light load."""
        return np.minimum(scales_to_light_load(self.circuit), 1)

    def _has_collapsed(self, net: UnbalancedNetwork, phasors: Complexes) -> bool:
        """Whether the stored loads leave a leg without the voltage that it has at light load."""
        is_dead_leg = dead_legs(net, self.model.legs, phasors)
        if not is_dead_leg.any():
            return False
        light = self._linear_solution(self.circuit.with_unit_scales(self._scales_down()))
        return bool((is_dead_leg & ~dead_legs(net, self.model.legs, _phasors_of(light))).any())

    def _survey_conductors(self, net: UnbalancedNetwork, phasors: Complexes) -> None:
        """Find the neutrals, the dead legs and the loose star points from these voltages."""
        circuit = self.circuit
        legs = self.model.legs
        self._find_neutrals(np.abs(phasors))
        self._cut_off(cut_off_shares(net, phasors))
        is_dead_leg = dead_legs(net, legs, phasors)
        circuit.let_go_below(DEAD_PU, is_dead_leg)
        self._set_nominal_voltages()
        self.stars = LooseStars.find(net, circuit, legs[is_dead_leg])
        demand = circuit.grid.demand._replace(stars=self.stars.records)
        circuit.grid = circuit.grid._replace(demand=demand)

    def _cut_off(self, shares: Floats) -> None:
        self.lost_loads = np.flatnonzero(shares)
        self.lost_shares = shares[self.lost_loads]

    def _start_with_held_voltages(self, phasors: Complexes) -> Floats:
        """No load, with each held voltage at its target and at the angle of these phasors."""
        flow = LoadFlow(self, _ONE_STEP)
        flow.frozen_steps(self.scenario, self.start_at(phasors), most=0)
        hold_unloaded(flow.grid, flow.matrix, flow.work, flow.tangent)
        return flow.voltages()

    def _linear_solution(self, circuit: Circuit) -> LoadFlow:
        """A load flow at the voltages that a circuit has with each load as its y0."""
        flow = LoadFlow(self, _ONE_STEP)
        flow.circuit = circuit
        no_drives = circuit.grid.demand._replace(drives=np.zeros(0, DRIVE))
        flow.grid = circuit.grid._replace(demand=no_drives)
        flow.frozen_steps(self.scenario, np.zeros_like(self.start))
        return flow

    def _find_neutrals(self, vm: Floats) -> None:
        """Mark as neutrals the nodes whose voltage `vm` is low."""
        bus = self.model.node_bus
        highest_of_bus = np.zeros(len(vm))
        np.fmax.at(highest_of_bus, bus, vm)
        floor = _NEUTRAL_SHARE_OF_ALL * min(highest_of_bus.max(), 1)
        is_low = vm < np.maximum(_NEUTRAL_SHARE_OF_BUS * highest_of_bus[bus], floor)
        self.circuit.view.nodes["kind"][is_low] = NodeKind.NEUTRAL

    def _set_nominal_voltages(self) -> None:
        """Put each drive that senses across its legs on the nominal voltage between their nodes."""
        model = self.model
        drives = self.circuit.grid.demand.drives
        senses_across = drives["to_earth"] == 0
        if not senses_across.any():
            return
        phasors = self.no_load_phasors() / model.stored_inputs.source_vm.max()
        nominal = nominal_across(phasors, model.node_bus, model.legs)
        mean_nominal = np.add.reduceat(nominal, model.units["first"]) / model.units["legs"]
        drives["per_vm"] /= np.where(senses_across, mean_nominal[drives["unit"]], 1.0)


def _phasors_of(flow: LoadFlow) -> Complexes:
    """The voltage of each node, and NaN where no source reaches."""
    out = flow.write(CONVERGED, voltages=True)
    return np.asarray(out.vm * np.exp(1j * np.radians(out.va)))
