"""Divide what is generated at a bus among its units, by pandapower's rules.

Powers may have a leading axis of steps.
"""

from typing import Protocol

import numpy as np

from fastrlf.compiled.types import Booleans, Floats, Integers
from fastrlf.io.pandapower.dispatch import NO_LIMIT
from fastrlf.io.pandapower.grid import Grid
from fastrlf.io.pandapower.injections import Power
from fastrlf.io.pandapower.units import Units
from fastrlf.io.pandapower.zip_loads import ZipShares
from fastrlf.network import Network


class Solution(Protocol):
    """One load flow of a host network, or a batch of them. It has the flows of a result too."""

    @property
    def vm_pu(self) -> Floats: ...
    @property
    def va_degree(self) -> Floats: ...
    @property
    def p_gen_mw(self) -> Floats: ...
    @property
    def q_gen_mvar(self) -> Floats: ...


def sum_by(groups: Integers, values: Floats, group_count: int) -> Floats:
    """Sum the last axis of `values` by the group of each entry."""
    if values.ndim == 1:
        return np.bincount(groups, values, group_count).astype(float)
    totals = np.zeros((group_count, len(values)))
    np.add.at(totals, groups, values.T)
    return totals.T


def generated_at_buses(grid: Grid, network: Network, solution: Solution, loads: Power) -> Power:
    """For each unit, the power of all units at its bus. `loads` has the rated one of each node."""
    nodes = grid.units.node
    leader = grid.wiring.leader
    node_count = len(leader)

    def of_generators(values: Floats) -> Floats:
        return sum_by(nodes[grid.generator_units], np.nan_to_num(values), node_count)[..., nodes]

    def of_joined_buses(values: Floats) -> Floats:
        return sum_by(leader, values, node_count)[..., leader[nodes]]

    p_mw = of_generators(solution.p_gen_mw)
    q_mvar = of_generators(solution.q_gen_mvar)
    if grid.zip_shares is not None:  # pandapower reckons the loads beside a unit at rated voltage
        shares = ZipShares._make(getattr(network, name) for name in ZipShares._fields)
        drawn = shares.at_voltage(loads, np.nan_to_num(solution.vm_pu))
        p_mw = p_mw - of_joined_buses(drawn.p_mw - loads.p_mw)
        q_mvar = q_mvar - of_joined_buses(drawn.q_mvar - loads.q_mvar)
    return Power(p_mw, q_mvar)


def unit_powers(units: Units, stated_mw: Floats, at_buses: Power, holds_voltage: Booleans) -> Power:
    """The power of each unit, from that of all units at its bus.

    The slacks take the rest of P by their weights. The units that hold the voltage all stand at
    the same point of their ranges of Q.
    """
    nodes = units.node
    stated_mw = stated_mw * units.is_on
    rest_mw = at_buses.p_mw - sum_by(nodes, stated_mw, nodes.max() + 1)[..., nodes]
    p_shares = _shares(nodes, units.slack_weight, units.is_on & units.is_slack)

    low = np.maximum(units.q_min_mvar, -NO_LIMIT)
    high = np.minimum(units.q_max_mvar, NO_LIMIT)
    middle_mvar = (low + high) / 2 * holds_voltage
    rest_mvar = at_buses.q_mvar - np.bincount(nodes, middle_mvar)[nodes]
    q_shares = _shares(nodes, high - low, holds_voltage)
    return Power(stated_mw + rest_mw * p_shares, middle_mvar + rest_mvar * q_shares)


def _shares(nodes: Integers, weights: Floats, is_member: Booleans) -> Floats:
    """Each member's share among those at its node: by weight, or equal if they have none."""
    total_weight = np.bincount(nodes, weights * is_member)[nodes]
    member_count = np.bincount(nodes, is_member)[nodes]
    shares = 1 / np.maximum(member_count, 1)
    np.divide(weights, total_weight, out=shares, where=total_weight > 0)
    return shares * is_member
