"""Solve a net by pandapower's rules for slacks, ZIP loads and reactive limits."""

from typing import NamedTuple

import numpy as np

from fastrlf.adapters.pandapower.distributed_slack import DistributedSlack
from fastrlf.adapters.pandapower.generator_shares import generated_at_buses, unit_powers
from fastrlf.adapters.pandapower.solver_calls import options_of, solve_quietly
from fastrlf.compiled.types import Booleans, Floats
from fastrlf.io.pandapower.balanced import host_network
from fastrlf.io.pandapower.grid import Grid
from fastrlf.io.pandapower.injections import Power
from fastrlf.network import Network
from fastrlf.result import Result

_ROUNDING_MVAR = 1e-9  # a unit that passes its limit by less is within it


class Solved(NamedTuple):
    result: Result  # of the host network
    unit_powers: Power
    iterations: int  # of all load flows that it took


def solve_as_host(grid: Grid) -> Solved:
    """Solve the load flow. If reactive limits are enforced, repeat it until none is broken.

    A generator that breaks a limit stays at that limit for good, as in pandapower.
    """
    units = grid.units
    options = options_of(grid.settings)
    unlimited = host_network(grid)
    slack = DistributedSlack(grid, unlimited) if grid.settings.distributed_slack else None
    if slack:
        unlimited = slack.network

    network = unlimited
    is_at_limit = np.zeros(len(units), bool)
    limit_mvar = np.zeros(len(units))  # of the units that are at one
    iterations = 0
    while True:
        result = slack.solve(network, options) if slack else solve_quietly(network, options)
        iterations += result.iterations
        stated_mw = units.p_mw + slack.shares_mw if slack else units.p_mw
        p_mw, q_mvar = _powers_of_units(grid, network, result, stated_mw, is_at_limit)
        allowed_mvar = np.clip(q_mvar, units.q_min_mvar, units.q_max_mvar)
        is_subject = units.is_on & ~units.is_slack & ~is_at_limit
        breaks_limit = is_subject & (np.abs(allowed_mvar - q_mvar) > _ROUNDING_MVAR)
        q_mvar = np.where(is_at_limit, limit_mvar, q_mvar)
        if not (grid.settings.enforce_q_lims and result.converged and breaks_limit.any()):
            return Solved(result, Power(p_mw, q_mvar), iterations)

        is_at_limit |= breaks_limit
        limit_mvar[breaks_limit] = allowed_mvar[breaks_limit]
        q_mvar[breaks_limit] = allowed_mvar[breaks_limit]
        network = _with_limited_units(grid, unlimited, is_at_limit, q_mvar)


def _powers_of_units(
    grid: Grid, network: Network, result: Result, stated_mw: Floats, is_at_limit: Booleans
) -> Power:
    """The power of each unit. The Q of those at a limit is left at 0."""
    units = grid.units
    loads = Power(network.p_load_mw, network.q_load_mvar)
    p_mw, q_mvar = generated_at_buses(grid, network, result, loads)
    moved_to_loads_mw = np.bincount(units.node, units.p_mw * is_at_limit)[units.node]
    at_buses = Power(p_mw + moved_to_loads_mw, q_mvar)
    return unit_powers(units, stated_mw, at_buses, holds_voltage=units.is_on & ~is_at_limit)


def _with_limited_units(
    grid: Grid, unlimited: Network, is_at_limit: Booleans, q_mvar: Floats
) -> Network:
    """The network in which the units at a limit are taken off the loads of their buses.

    Such a bus gives up its voltage, and any other unit there keeps its present `q_mvar`.
    """
    units = grid.units
    generators = grid.generator_units
    node_count = len(unlimited.bus_ids)
    is_free = units.is_on & ~is_at_limit
    # Under a distributed slack, a unit at its limit still supplies its share of the balance.
    in_service = units.is_on if grid.settings.distributed_slack else is_free
    gives_up_voltage = np.isin(units.node, units.node[is_at_limit])
    limited_mw = np.bincount(units.node, units.p_mw * is_at_limit, node_count)
    limited_mvar = np.bincount(units.node, q_mvar * is_at_limit, node_count)
    return unlimited.replace(
        p_load_mw=unlimited.p_load_mw - limited_mw,
        q_load_mvar=unlimited.q_load_mvar - limited_mvar,
        gen_in_service=in_service[generators],
        gen_p_mw=(units.p_mw * is_free)[generators],
        gen_q_mvar=(q_mvar * is_free)[generators],
        gen_vm_pu=np.where(gives_up_voltage[generators], np.nan, unlimited.gen_vm_pu),
    )
