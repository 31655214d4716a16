"""A grid as an unbalanced network.

Every node and star point is a bus of three phases. The branches are those of the grid, and then the
shunts. Each power that a load or a generator states is one load.
"""

import numpy as np

from fastrlf.compiled.load_models import LoadModel
from fastrlf.compiled.types import Integers
from fastrlf.io.grid_model.fields import DEMAND_SIGNS, THREE_WINDING
from fastrlf.io.grid_model.grid import (
    LEAST_SOURCE_IMPEDANCE_PU,
    Grid,
    LoadType,
    powers_per_element,
)
from fastrlf.network import UnbalancedNetwork
from fastrlf.network.builder import UnbalancedBuilder
from fastrlf.network.internal import from_columns
from fastrlf.network.matrices import POSITIVE_SEQUENCE, ROOT_3
from fastrlf.network.schema import EARTH

_LOAD_MODELS = np.array([LoadModel[load_type.name] for load_type in LoadType])


def unbalanced_network(grid: Grid) -> UnbalancedNetwork:
    builder = UnbalancedBuilder()
    bus_ids = [str(node_id) for node_id in grid.dataset["node"].ids.tolist()]
    bus_ids += [f"star {unit_id}" for unit_id in grid.dataset[THREE_WINDING].ids.tolist()]
    phases = builder.add_three_phase_buses(bus_ids, grid.kv)
    _add_sources(builder, grid, phases)
    if grid.branch_count:
        _add_branches(builder, grid, phases)
    if grid.dataset["shunt"].size:
        _add_shunts(builder, grid, phases)
    for name in DEMAND_SIGNS:
        if grid.dataset[name].size:
            _add_loads(builder, grid, phases, name)
    return from_columns(builder.columns())


def load_rows(grid: Grid) -> dict[str, Integers]:
    """By component, the row among the network's loads of each power that it states."""
    rows = {}
    first_row = 0
    for name in DEMAND_SIGNS:
        count = grid.dataset[name].size * powers_per_element(name)
        rows[name] = first_row + np.arange(count)
        first_row += count
    return rows


def _add_branches(builder: UnbalancedBuilder, grid: Grid, phases: Integers) -> None:
    y_pu = np.concatenate([sections.phase_matrices() for sections in grid.sections])
    conductor_kv = grid.kv[grid.ends.T].repeat(3, axis=1)  # (branches, 6)
    builder.add_branches(
        grid.branch_names(),
        phases[grid.ends.T],
        y_pu / conductor_kv[:, :, None] / conductor_kv[:, None, :],
        conductor_closed=grid.closed.T.repeat(3),
        conductor_rate_ka=grid.rate_mva[:, None] / ROOT_3 / conductor_kv + grid.rate_ka[:, None],
    )


def _add_shunts(builder: UnbalancedBuilder, grid: Grid, phases: Integers) -> None:
    nodes = grid.nodes_of["shunt"]
    builder.add_branches(
        [f"shunt {shunt_id}" for shunt_id in grid.dataset["shunt"].ids.tolist()],
        phases[nodes, None],
        grid.shunt_matrices / grid.kv[nodes, None, None] ** 2,
        is_shunt=True,
    )


def _add_sources(builder: UnbalancedBuilder, grid: Grid, phases: Integers) -> None:
    sources = grid.sources
    kv = grid.kv[sources.nodes]
    self_admittances = np.abs(grid.source_matrices[:, :1, :1])
    y_pu = grid.source_matrices * np.minimum(1 / LEAST_SOURCE_IMPEDANCE_PU / self_admittances, 1)
    builder.add_sources(
        sources.names,
        phases[sources.nodes],
        emf_kv=np.outer(kv / ROOT_3, POSITIVE_SEQUENCE),
        y_siemens=y_pu / kv[:, None, None] ** 2,
        source_vm_pu=sources.vm_pu,
        source_va_degree=sources.va_degree,
    )


def _add_loads(builder: UnbalancedBuilder, grid: Grid, phases: Integers, name: str) -> None:
    """A symmetric element is one load of three legs, and an asymmetric one is three of one leg."""
    loads_each = powers_per_element(name)
    suffixes = (" a", " b", " c") if loads_each == 3 else ("",)
    element_ids = grid.dataset[name].ids.tolist()
    nodes = grid.nodes_of[name]
    leg_starts = phases[nodes].reshape(-1, 3 // loads_each)
    builder.add_devices(
        "load",
        [f"{name} {element_id}{suffix}" for element_id in element_ids for suffix in suffixes],
        np.stack([leg_starts, np.full_like(leg_starts, EARTH)], axis=-1),
        kv=grid.kv[nodes].repeat(loads_each) / ROOT_3,
        model=_LOAD_MODELS[grid.load_types[name]].repeat(loads_each),
        p_load_mw=grid.demands(name, "p_specified"),
        q_load_mvar=grid.demands(name, "q_specified"),
    )
