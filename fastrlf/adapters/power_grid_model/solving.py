"""Solve scenarios that share a network as one batch."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastrlf.adapters.power_grid_model.networks import GridNetwork
from fastrlf.adapters.power_grid_model.updates import Changes, Key, as_selection
from fastrlf.compiled.types import CONVERGED, Array, Booleans, Complexes, Floats, Integers
from fastrlf.io.grid_model.fields import DEMAND_SIGNS
from fastrlf.io.grid_model.grid import powers_per_element, stated_column
from fastrlf.network.internal import AnyNetwork
from fastrlf.solving.batch import solve_to_arrays
from fastrlf.solving.input_tables import Weighted


class SolverOptions(NamedTuple):
    tol: float
    threads: int


class TerminalFlows(NamedTuple):
    """What flows into one end of some branches. The tables have a row for each scenario."""

    p_mw: Floats
    q_mvar: Floats
    columns: Integers  # where each branch's first phase lies in the tables
    is_on: Booleans  # the tables hold nothing of use for the others


class SolvedBatch:
    """The solution of some scenarios on one network.

    Arrays are (scenarios, elements), and then the phases if the calculation is asymmetric.
    """

    def __init__(
        self,
        grid_network: GridNetwork,
        changes: Changes,
        scenarios: Integers,
        options: SolverOptions,
        with_flows: bool,
    ) -> None:
        self.grid_network = grid_network
        self.grid = grid_network.grid
        self.symmetric = grid_network.symmetric
        self.phase_count = 1 if self.symmetric else 3
        self.scenarios = scenarios
        self.scenario_count = len(scenarios)
        self._changes = changes
        self._selection = as_selection(scenarios)
        self._results: dict[str, Array] = {}  # empty if no source is on
        self.has_failed: Booleans = np.zeros(len(scenarios), bool)
        if grid_network.network is not None:
            self._results = self._solve(grid_network.network, options, with_flows)
            self.has_failed = self._results["code"] != CONVERGED

    def _solve(
        self, network: AnyNetwork, options: SolverOptions, with_flows: bool
    ) -> dict[str, Array]:
        outputs = ["voltages"]
        if with_flows:
            outputs.append("flows" if self.symmetric else "conductors")
        source_vm = self.column(("source", "u_ref"))[..., self.grid.source_rows]
        arguments = {
            "p_load_mw": self._demands(network.p_load_mw, "p_specified"),
            "q_load_mvar": self._demands(network.q_load_mvar, "q_specified"),
            "source_vm_pu": source_vm if source_vm.ndim == 2 else None,
            "outputs": outputs,
            "tol": options.tol,
            "threads": options.threads,
        }
        return solve_to_arrays(network, arguments, warns=False)

    def _demands(self, stored_demands: Floats, power: str) -> Weighted:
        """The network's loads in each scenario: a constant, and a term for each change."""
        constant = np.array(stored_demands)
        terms = []
        for name, sign in DEMAND_SIGNS.items():
            if (name, "status") in self._changes:
                is_on = self.column((name, "status")) != 0
                watts = self.column((name, power))
                watts = watts * (is_on[..., None] if name.startswith("asym") else is_on)
                changed = np.arange(watts[0].size)
                weights = np.full(len(changed), sign * 1e-6)
            elif (name, power) in self._changes:
                change = self._changes[name, power]
                watts = change.values[self._selection]
                changed = phase_columns(change.rows, powers_per_element(name))
                weights = self.grid.demand_weights(name)[changed]
            else:
                continue
            loads = self.grid_network.load_rows[name][changed]
            constant -= np.bincount(loads, self.grid.demands(name, power)[changed], len(constant))
            terms.append((watts.reshape(self.scenario_count, -1), loads, weights))
        return Weighted(constant, terms, self.scenario_count)

    @property
    def has_source(self) -> bool:
        return self.grid_network.network is not None

    def column(self, key: Key) -> Floats:
        """An attribute of a component. It has a first axis of scenarios only if it changes."""
        stored = stated_column(self.grid.dataset, *key)
        if key in self._changes:
            return self._changes[key].applied_to(stored, self._selection)
        return stored

    def shape_for(self, element_count: int) -> tuple[int, ...]:
        """The shape of a result for some elements."""
        shape = self.scenario_count, element_count
        return shape if self.symmetric else (*shape, 3)

    def for_each_phase(self, values: Array) -> Array:
        """Values by element, so shaped that they broadcast over any phases."""
        return values if self.symmetric else values[..., None]

    @cached_property
    def vm_pu(self) -> Floats:
        """The voltage of each node, and 0 where no source reaches."""
        return self._at_nodes("vm_pu")

    @cached_property
    def va_degree(self) -> Floats:
        return self._at_nodes("va_degree")

    def _at_nodes(self, result: str) -> Floats:
        node_count = self.grid.node_count
        if not self.has_source:
            return np.zeros(self.shape_for(node_count))
        values = self._results[result].reshape(self.shape_for(-1))[:, :node_count]
        is_live = self.grid_network.is_live[:node_count]
        return values if is_live.all() else np.where(self.for_each_phase(is_live), values, 0.0)

    def phasors(self, nodes: Integers) -> Complexes:
        """The voltages of some nodes per unit. An asymmetric calculation has star points too."""
        vm_pu, va_degree = (
            np.nan_to_num(self._results[result].reshape(self.shape_for(-1))[:, nodes])
            for result in ("vm_pu", "va_degree")
        )
        return vm_pu * np.exp(1j * np.radians(va_degree))

    def terminal_flows(self, branches: Integers, end: int) -> TerminalFlows:
        """The flows into some branches at their from end, 0, or at their to end, 1."""
        is_live = self.grid_network.is_live[self.grid.ends[end, branches]]
        is_on = is_live & self.grid.closed[end, branches]
        if not self.has_source:
            nothing = np.zeros((self.scenario_count, self.phase_count))
            return TerminalFlows(nothing, nothing, np.zeros_like(branches), is_on)
        if self.symmetric:
            side = ("from", "to")[end]
            p_mw = self._results[f"p_{side}_mw"]
            return TerminalFlows(p_mw, self._results[f"q_{side}_mvar"], branches, is_on)
        conductors = 6 * branches + 3 * end  # a branch has three at each end
        return TerminalFlows(self._results["p_mw"], self._results["q_mvar"], conductors, is_on)

    def supplied_mva(self, sources: Integers) -> Complexes:
        """In a symmetric calculation, what some of the sources that are on give to their nodes."""
        branches = self.grid.branch_count + sources  # their impedances
        p_mw = self._results["p_to_mw"][:, branches]
        return -(p_mw + 1j * self._results["q_to_mvar"][:, branches])


def phase_columns(elements: Integers, phase_count: int) -> Integers:
    """The columns of some elements, in a table that has each element's phases side by side."""
    return (phase_count * elements[:, None] + np.arange(phase_count)).ravel()
