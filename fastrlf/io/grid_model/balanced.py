"""A grid as a balanced network.

Its buses are the nodes, and then further buses for loads. Its junctions are the star points, the
open ends of branches, and the points behind the sources' impedances. Its branches are those of the
grid, then the sources' impedances, and then ties of no impedance.
"""

from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Complexes, Floats, Integers
from fastrlf.io.grid_model.fields import DEMAND_SIGNS
from fastrlf.io.grid_model.grid import (
    LEAST_SOURCE_IMPEDANCE_PU,
    Grid,
    LoadType,
    powers_per_element,
)
from fastrlf.network import Network


class LoadBuses(NamedTuple):
    """The buses of the loads and generators.

    A bus has one load type. So each further type at a node gets a bus that is tied to it.
    """

    nodes: Integers  # of each bus
    types: Integers  # of each bus
    power_buses: dict[str, Integers]  # by component, the bus of each power that it states


def load_buses(grid: Grid) -> LoadBuses:
    """Give each load and generator its bus."""
    type_count = len(LoadType)
    pair_codes = {
        name: type_count * grid.nodes_of[name] + grid.load_types[name] for name in DEMAND_SIGNS
    }
    pairs = np.unique(np.concatenate(list(pair_codes.values())))  # of a node and a type
    pair_nodes, pair_types = np.divmod(pairs, type_count)
    is_further = np.diff(pair_nodes, prepend=-1) == 0  # not the first type at its node
    pair_buses = np.where(is_further, grid.node_count + np.cumsum(is_further) - 1, pair_nodes)

    nodes = np.append(np.arange(grid.node_count), pair_nodes[is_further])
    types = np.full(len(nodes), LoadType.CONSTANT_POWER)
    types[pair_buses] = pair_types
    power_buses = {
        name: pair_buses[pairs.searchsorted(codes)].repeat(powers_per_element(name))
        for name, codes in pair_codes.items()
    }
    return LoadBuses(nodes, types, power_buses)


class _Wiring:
    """The positions of all buses and junctions, and of the ends of all branches."""

    def __init__(self, grid: Grid, buses: LoadBuses) -> None:
        further_buses = np.arange(grid.node_count, len(buses.nodes))
        self.kv = np.append(grid.kv[buses.nodes], grid.kv[grid.node_count :])
        ends = np.where(grid.ends < grid.node_count, grid.ends, grid.ends + len(further_buses))

        # A branch that is open at one end stays energised, so that end gets a junction. So does
        # the to end of a branch from a node to itself, and a tie leads back from there.
        is_in_service = grid.closed[0] | grid.closed[1]
        is_loop = (ends[0] == ends[1]) & grid.closed.all(axis=0)
        needs_junction = ~grid.closed & is_in_service
        needs_junction[1] |= is_loop
        ends[needs_junction] = self._add_junctions(ends[needs_junction])

        self.behind_sources = self._add_junctions(grid.sources.nodes)
        source_ends = np.array([self.behind_sources, grid.sources.nodes])
        ties = np.hstack([[buses.nodes[further_buses], further_buses], ends[:, is_loop]])
        self.tie_count = ties.shape[1]
        self.ends = np.hstack([ends, source_ends, ties])
        self.in_service = self.padded(is_in_service, True)

    def _add_junctions(self, beside: Integers) -> Integers:
        """Add a junction at the voltage level of each of some buses, and return their positions."""
        positions = len(self.kv) + np.arange(len(beside))
        self.kv = np.append(self.kv, self.kv[beside])
        return positions

    def padded(self, values: Array, filling: complex) -> Array:
        """A value for every branch, from those of the first ones."""
        return np.append(values, np.full(self.ends.shape[1] - len(values), filling))


def balanced_network(grid: Grid, as_in_host: bool = False) -> Network:
    """The positive sequence of a grid.

    `as_in_host` keeps power-grid-model's own values for an asym_line, which are not exact.
    """
    sources = grid.sources
    buses = load_buses(grid)
    wiring = _Wiring(grid, buses)
    bus_count = len(buses.nodes)
    node_ids = grid.dataset["node"].ids
    ids = np.append(node_ids, node_ids.max() + 1 + np.arange(len(wiring.kv) - len(node_ids)))

    z, y, ratio = _branch_values(grid, as_in_host)
    source_z = sources.z * np.maximum(LEAST_SOURCE_IMPEDANCE_PU / np.abs(sources.z), 1)
    z = wiring.padded(np.append(z, source_z), 0)
    y = wiring.padded(y, 0)
    ratio = wiring.padded(ratio, 1)
    tie_names = [f"tie {number}" for number in range(wiring.tie_count)]

    shunts = grid.shunt_admittances(1)
    impedance_share = (buses.types == LoadType.CONSTANT_IMPEDANCE).astype(float)
    current_share = (buses.types == LoadType.CONSTANT_CURRENT).astype(float)
    return Network(
        base_mva=1.0,
        bus_ids=ids[:bus_count],
        base_kv=wiring.kv[:bus_count],
        junction_ids=ids[bus_count:],
        junction_base_kv=wiring.kv[bus_count:],
        branch_ids=grid.branch_names() + sources.names + tie_names,
        from_bus=ids[wiring.ends[0]],
        to_bus=ids[wiring.ends[1]],
        in_service=wiring.in_service,
        r_pu=z.real,
        x_pu=z.imag,
        b_pu=y.imag,
        g_from_pu=y.real / 2,
        g_to_pu=y.real / 2,
        tap=np.abs(ratio),
        shift_degree=np.degrees(np.angle(ratio)),
        rate_mva=wiring.padded(grid.rate_mva, 0),
        rate_from_ka=wiring.padded(grid.rate_ka, 0),
        rate_to_ka=wiring.padded(grid.rate_ka, 0),
        source_bus=ids[wiring.behind_sources],
        source_vm_pu=sources.vm_pu,
        source_va_degree=sources.va_degree,
        g_shunt_mw=np.bincount(grid.nodes_of["shunt"], shunts.real, bus_count),
        b_shunt_mvar=np.bincount(grid.nodes_of["shunt"], shunts.imag, bus_count),
        p_load_mw=_bus_demands(grid, buses, "p_specified"),
        q_load_mvar=_bus_demands(grid, buses, "q_specified"),
        const_z_p=impedance_share,
        const_z_q=impedance_share,
        const_i_p=current_share,
        const_i_q=current_share,
    )


def _branch_values(grid: Grid, as_in_host: bool) -> Complexes:
    """(3, branches): the series impedances, the shunt admittances and the ratios."""
    values = [np.zeros((3, 0), complex)]
    for sections in grid.sections:
        if as_in_host and sections.as_in_host:
            sections = sections.as_in_host()
        values.append(np.array([sections.z, sections.y, sections.ratio]))
    return np.hstack(values)


def _bus_demands(grid: Grid, buses: LoadBuses, power: str) -> Floats:
    positions = np.concatenate([buses.power_buses[name] for name in DEMAND_SIGNS])
    demands = np.concatenate([grid.demands(name, power) for name in DEMAND_SIGNS])
    return np.bincount(positions, demands, len(buses.nodes)).astype(float)
