"""A net as a balanced network: true to its elements, or as pandapower's solver would see it."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from fastrlf.compiled.types import Array, Booleans, Floats, Integers
from fastrlf.errors import InputError, warn
from fastrlf.io.pandapower.dispatch import Dispatch, keeps_voltage, voltage_limits
from fastrlf.io.pandapower.grid import Grid
from fastrlf.io.pandapower.injections import SIGNS, Power
from fastrlf.io.pandapower.wiring import Wiring
from fastrlf.io.pandapower.zip_loads import exact_bus_loads, mean_shares
from fastrlf.network import Network
from fastrlf.network.builder import Builder
from fastrlf.network.controls import Control
from fastrlf.network.matrices import ROOT_3
from fastrlf.network.schema import BALANCED

Columns = dict[str, Array]


def balanced_network(
    grid: Grid, controls: Iterable[Control] = (), dispatches_elements: bool = True
) -> Network:
    """The network of a net, with its names, limits and costs.

    Its first generators stand for `grid.generator_units`. With `dispatches_elements`, each
    controllable sgen, load and storage becomes a generator too.
    """
    wiring = grid.wiring
    node_ids = _node_ids(wiring)
    dispatch = Dispatch(grid)
    generators = Builder(BALANCED)
    load = grid.bus_loads
    shares: Columns = {}
    if dispatches_elements:
        load = _add_flexible_elements(generators, grid, dispatch)
    if grid.zip_shares is not None:
        sources = grid.units.sources
        load, bus_shares, generated = exact_bus_loads(
            wiring,
            grid.zip_shares,
            grid.powers["load"],
            load,
            grid.units.node[sources],
            grid.units.vm_pu[sources],
        )
        shares = bus_shares.columns()
        _add_fixed_generators(generators, wiring, generated)

    columns = {
        "bus_ids": wiring.bus_ids,
        "bus_name": grid.tables["bus"].text("name").astype(str),
        "base_kv": wiring.kv[: wiring.bus_count],
        "junction_ids": node_ids[wiring.bus_count :],
        "junction_base_kv": wiring.kv[wiring.bus_count :],
        "p_load_mw": load.p_mw,
        "q_load_mvar": load.q_mvar,
        **shares,
        **_shunt_columns(grid),
        **_voltage_limit_columns(grid),
        **_source_columns(grid, node_ids),
        **_branch_columns(grid, node_ids),
        **_branch_limit_columns(grid),
        **_all_generator_columns(grid, node_ids, dispatch, generators),
    }
    return _network(grid, columns, grid.name, controls, dispatch.unmodelled_limits)


def host_network(grid: Grid) -> Network:
    """The network that pandapower's solver would solve.

    Its buses are all nodes, junctions too. They have the mean ZIP shares, and no names or limits.
    """
    wiring = grid.wiring
    node_ids = _node_ids(wiring)
    bus_columns = {
        "p_load_mw": grid.bus_loads.p_mw,
        "q_load_mvar": grid.bus_loads.q_mvar,
        **_shunt_columns(grid),
    }
    if grid.zip_shares is not None:
        bus_columns |= mean_shares(wiring, grid.zip_shares).columns()
    at_junctions = np.zeros(len(node_ids) - wiring.bus_count)
    columns = {
        "bus_ids": node_ids,
        "base_kv": wiring.kv,
        **{name: np.append(values, at_junctions) for name, values in bus_columns.items()},
        **_source_columns(grid, node_ids),
        **_branch_columns(grid, node_ids),
        **_rows(_unit_set_points(grid, node_ids), grid.generator_units),
    }
    try:
        return _network(grid, columns)
    except InputError:
        balanced_network(grid)  # finds the same fault, and names its element
        raise


def warn_of_enforced_limits(grid: Grid) -> None:
    """Say that a balanced network does not carry the option `enforce_q_lims`, if that matters."""
    units = grid.units
    has_limit = np.isfinite(units.q_min_mvar) | np.isfinite(units.q_max_mvar)
    if grid.settings.enforce_q_lims and (has_limit & units.is_on & ~units.is_slack).any():
        warn(
            "enforce_q_lims is set, but a network holds no such option; solve it with "
            "enforce_q_limits=True (--enforce-q-limits)"
        )


def _network(
    grid: Grid,
    columns: Mapping[str, ArrayLike],
    name: str = "",
    controls: Iterable[Control] = (),
    unmodelled_limits: Iterable[str] = (),
) -> Network:
    return Network(
        name=name,
        base_mva=grid.wiring.base_mva,
        controls=controls,
        unmodelled_limits=unmodelled_limits,
        **columns,
    )


def _rows(columns: Columns, rows: Integers | Booleans | slice) -> Columns:
    return {name: values[rows] for name, values in columns.items()}


def _node_ids(wiring: Wiring) -> Integers:
    """The ids of the buses, and then the next free numbers for the junctions."""
    junction_count = len(wiring.kv) - wiring.bus_count
    return np.append(wiring.bus_ids, wiring.bus_ids.max() + 1 + np.arange(junction_count))


def _shunt_columns(grid: Grid) -> Columns:
    """The shunts at buses. Those at star points are in `_branch_columns`."""
    at_buses = [shunts for name, shunts in grid.shunts.items() if name != "trafo3w"]
    if not at_buses:
        return {}
    nodes = np.concatenate([shunts.nodes for shunts in at_buses])
    s_mva = np.concatenate([shunts.s_mva for shunts in at_buses])
    return {
        "g_shunt_mw": np.bincount(nodes, s_mva.real, grid.wiring.bus_count),
        "b_shunt_mvar": -np.bincount(nodes, s_mva.imag, grid.wiring.bus_count),
    }


def _voltage_limit_columns(grid: Grid) -> Columns:
    limits = voltage_limits(grid)
    # A source without an upper limit stays fixed in any case.
    is_limited = np.isfinite(limits.high[grid.units.node[grid.units.sources]])
    return {
        "vm_min_pu": limits.low,
        "vm_max_pu": limits.high,
        "source_vm_fixed": keeps_voltage(grid) & is_limited,
    }


def _source_columns(grid: Grid, node_ids: Integers) -> Columns:
    units = grid.units
    return {
        "source_bus": node_ids[units.node[units.sources]],
        "source_vm_pu": units.vm_pu[units.sources],
        "source_va_degree": units.va_degree[units.sources],
    }


def _branch_columns(grid: Grid, node_ids: Integers) -> Columns:
    """The branches as a load flow needs them."""
    branches = grid.wiring.branches
    y_to = branches.y_to
    if "trafo3w" in grid.shunts:  # a junction has no shunt, so the end of the hv arm takes it
        hv_arms = grid.wiring.arm_rows("hv")
        y_to = y_to.copy()
        y_to[hv_arms] += grid.shunts["trafo3w"].s_mva.conj() / grid.wiring.base_mva
    usually_zero = {
        "b_pu": branches.b,
        "shift_degree": branches.shift_degree,
        "r_back_pu": branches.z_back.real,
        "x_back_pu": branches.z_back.imag,
        "g_from_pu": branches.y_from.real,
        "b_from_pu": branches.y_from.imag,
        "g_to_pu": y_to.real,
        "b_to_pu": y_to.imag,
    }
    return {
        "from_bus": node_ids[branches.from_node],
        "to_bus": node_ids[branches.to_node],
        "r_pu": branches.z.real,
        "x_pu": branches.z.imag,
        "in_service": branches.is_on,
        "tap": branches.tap,
        # A column that is left out costs the network no checks.
        **{name: values for name, values in usually_zero.items() if values.any()},
    }


def _branch_limit_columns(grid: Grid) -> Columns:
    """The names and ratings of the branches."""
    wiring = grid.wiring
    return {
        "branch_ids": np.array(wiring.branch_names(), str),
        "max_loading_percent": wiring.max_loading_percent(),
        "rate_from_ka": _ratings_ka(grid, wiring.branches.rate_from_ka, wiring.branches.from_node),
        "rate_to_ka": _ratings_ka(grid, wiring.branches.rate_to_ka, wiring.branches.to_node),
    }


def _ratings_ka(grid: Grid, stated_ka: Floats, nodes: Integers) -> Floats:
    """The ratings at one end of the branches, with 0 for none.

    An impedance's `sn_mva` is only its base in a load flow, but pandapower's optimal power flow
    takes it for a rating. So it is one here in a net that has costs.
    """
    tables = grid.tables
    ratings_ka = np.nan_to_num(stated_ka)
    if tables["impedance"].size and (tables["poly_cost"].size or tables["pwl_cost"].size):
        rows = grid.wiring.rows["impedance"]
        rating_mva = np.maximum(tables["impedance"].number("sn_mva", 0), 0)
        ratings_ka[rows] = rating_mva / ROOT_3 / grid.wiring.kv[nodes[rows]]
    return ratings_ka


def _unit_set_points(grid: Grid, node_ids: Integers) -> Columns:
    """The generator columns of a load flow, for all units. A source holds its bus's voltage."""
    units = grid.units
    return {
        "gen_bus": node_ids[units.node],
        "gen_p_mw": units.p_mw,
        "gen_vm_pu": np.where(units.is_at_source, np.nan, units.vm_pu),
        "gen_in_service": units.is_on,
    }


def _add_flexible_elements(generators: Builder, grid: Grid, dispatch: Dispatch) -> Power:
    """Add the controllable elements as generators. Returns the load that stays at the buses."""
    wiring = grid.wiring
    load = grid.bus_loads
    for name, is_flexible in dispatch.flexible_elements().items():
        nodes = wiring.nodes(name)[is_flexible]
        p_mw = -SIGNS[name] * grid.powers[name].p_mw[is_flexible]
        q_mvar = -SIGNS[name] * grid.powers[name].q_mvar[is_flexible]
        generators.add_rows(
            "generator",
            len(nodes),
            gen_bus=wiring.bus_ids[nodes],
            gen_name=np.array(grid.tables[name].labels())[is_flexible],
            gen_p_mw=p_mw,
            gen_q_mvar=q_mvar,
            **_rows(dispatch.flexible_columns(name, is_flexible), is_flexible),
        )
        load = Power(
            load.p_mw + np.bincount(nodes, p_mw, wiring.bus_count),
            load.q_mvar + np.bincount(nodes, q_mvar, wiring.bus_count),
        )
    return load


def _add_fixed_generators(generators: Builder, wiring: Wiring, generated: Power) -> None:
    """Add a generator at each bus where `generated` has any power."""
    nodes = np.flatnonzero(np.any(generated, axis=0))
    generators.add_rows(
        "generator",
        len(nodes),
        gen_bus=wiring.bus_ids[nodes],
        gen_p_mw=generated.p_mw[nodes],
        gen_q_mvar=generated.q_mvar[nodes],
    )


def _all_generator_columns(
    grid: Grid, node_ids: Integers, dispatch: Dispatch, generators: Builder
) -> Columns:
    """Add the units to the other generators, and give the columns with the units in front."""
    units = grid.units
    other_count = generators.row_count("generator")
    unit_columns = _unit_set_points(grid, node_ids)
    if other_count or len(units) > grid.tables["ext_grid"].size:  # a bus is enough to name a grid
        unit_columns["gen_name"] = np.array(units.labels())
    for name, rows in units.rows.items():
        columns = _rows(unit_columns, rows) | dispatch.unit_columns(name)
        generators.add_rows("generator", rows.stop - rows.start, **columns)
    order = np.append(other_count + grid.generator_units, np.arange(other_count))
    built = generators.columns()
    return {name: built[name][order] for name in BALANCED.columns_of("generator")}
