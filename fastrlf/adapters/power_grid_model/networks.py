"""A network for each setting of the taps and switches that the scenarios have."""

from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from fastrlf.adapters.power_grid_model.updates import Changes, Key, in_scenario
from fastrlf.compiled.types import Booleans, Complexes, Integers
from fastrlf.io.grid_model.balanced import balanced_network, load_buses
from fastrlf.io.grid_model.components import Dataset
from fastrlf.io.grid_model.fields import DEMAND_SIGNS, TAP_REGULATOR, THREE_WINDING
from fastrlf.io.grid_model.grid import Grid
from fastrlf.io.grid_model.unbalanced import load_rows, unbalanced_network
from fastrlf.network import UnbalancedNetwork
from fastrlf.network.internal import AnyNetwork
from fastrlf.radial.tree import tree_of
from fastrlf.solving.dispatch import nodal_of

# The cache is emptied when it passes either limit.
_MOST_NETWORKS = 64
_MOST_NODES = 100_000  # in all of them


def _reshapes_network(key: Key) -> bool:
    """Whether a change needs another network. A batch can vary the powers and source voltages."""
    name, _ = key
    return not (name in DEMAND_SIGNS or name == TAP_REGULATOR or key == ("source", "u_ref"))


class GridNetwork:
    """A grid with its network, for a symmetric or an asymmetric calculation.

    Attributes:
        network: None if no source is on.
        is_live: For each node and star point, whether a source reaches it.
        load_rows: By component, where each of its powers goes in the network's `p_load_mw`.
    """

    def __init__(self, grid: Grid, symmetric: bool) -> None:
        self.grid = grid
        self.symmetric = symmetric
        self.network: AnyNetwork | None = None
        self.is_live: Booleans = np.zeros(len(grid.kv), bool)
        self.load_rows = load_buses(grid).power_buses if symmetric else load_rows(grid)
        if not len(grid.source_rows):
            return
        if symmetric:
            self.network = balanced_network(grid, as_in_host=True)
            star_points = len(self.network.bus_ids) + np.arange(len(grid.kv) - grid.node_count)
            tree = tree_of(self.network)
            places = tree.node_of[np.append(np.arange(grid.node_count), star_points)]
            self.is_live = places < len(tree.nodes)
        else:
            self.network = unbalanced_network(grid)
            self.is_live = nodal_of(self.network).circuit.live[::3]

    def energized(self, name: str) -> Booleans:
        """Whether a source reaches each element of a component, whatever an appliance's status."""
        grid = self.grid
        if name == "node":
            return self.is_live[: grid.node_count]
        if name in grid.nodes_of:
            return self.is_live[grid.nodes_of[name]]
        is_end_live = (self.is_live[grid.ends] & grid.closed)[:, grid.branch_rows[name]]
        if name == THREE_WINDING:
            is_end_live = is_end_live[0].reshape(3, -1)  # those at its three nodes
        return np.any(is_end_live, axis=0)

    def branch_matrices(self, branches: Integers) -> Complexes:
        """The (branches, 6, 6) matrices of an asymmetric network, with any open end eliminated.

        They are per unit on a third of 1 MVA, as are the grid's.
        """
        assert isinstance(self.network, UnbalancedNetwork)
        entries = nodal_of(self.network).circuit.wiring.actual
        of_branches = entries[: 6 * 6 * self.grid.branch_count]  # those of the shunts follow
        return 3 * of_branches.reshape(-1, 6, 6)[branches]


class Networks:
    """The networks of one dataset, which are kept from one calculation to the next."""

    def __init__(self, dataset: Dataset, frequency_hz: float) -> None:
        self.dataset = dataset
        self.frequency_hz = frequency_hz
        self._unchanged_grid = Grid(dataset, frequency_hz)
        self._cache: dict[Hashable, GridNetwork] = {}

    def groups(self, changes: Changes, scenarios: Integers) -> list[Integers]:
        """Part some scenarios into those that share a network."""
        reshaping = [change for key, change in changes.items() if _reshapes_network(key)]
        if not reshaping:
            return [scenarios] if len(scenarios) else []
        groups = defaultdict[bytes, list[int]](list)
        for scenario in scenarios.tolist():
            setting = b"".join(change.values[scenario].tobytes() for change in reshaping)
            groups[setting].append(scenario)
        return [np.array(group) for group in groups.values()]

    def network_for(self, changes: Changes, scenario: int, symmetric: bool) -> GridNetwork:
        """The network with the taps and switches of one scenario."""
        reshaping = {key: change for key, change in changes.items() if _reshapes_network(key)}
        setting = frozenset(
            (key, change.rows.tobytes(), change.values[scenario].tobytes())
            for key, change in reshaping.items()
        )
        network = self._cache.get((symmetric, setting))
        if network is None:
            grid = self._unchanged_grid
            if reshaping:
                grid = Grid(in_scenario(self.dataset, reshaping, scenario), self.frequency_hz)
            kept = len(self._cache)
            if kept >= _MOST_NETWORKS or kept * grid.node_count > _MOST_NODES:
                self._cache = {}
            network = GridNetwork(grid, symmetric)
            self._cache[symmetric, setting] = network
        return network
