"""Loads that follow the voltage: in part as a constant impedance or a constant current.

A network has one set of shares for all that a bus draws. pandapower's solver takes the mean of
the loads' shares for that. `exact_bus_loads` finds the shares that give each load its own.
"""

from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Floats, Integers
from fastrlf.io.pandapower.injections import Power
from fastrlf.io.pandapower.tables import Tables
from fastrlf.io.pandapower.wiring import Wiring

_ROUNDING = 1e-12  # by which shares that make up 100% may exceed it
_LARGEST_SHARE = 9  # a network takes none above 10, as that would look like a percentage


class ZipShares(NamedTuple):
    """The parts of P and Q that follow the voltage and its square, under a network's names."""

    const_i_p: Floats
    const_i_q: Floats
    const_z_p: Floats
    const_z_q: Floats

    def at_voltage(self, rated: Power, vm_pu: Floats) -> Power:
        """The power that loads with these shares draw at a voltage."""
        return Power(
            rated.p_mw * (1 + _change(self.const_i_p, self.const_z_p, vm_pu)),
            rated.q_mvar * (1 + _change(self.const_i_q, self.const_z_q, vm_pu)),
        )

    def columns(self) -> dict[str, Floats]:
        return self._asdict()


def _change(current_part: Floats, impedance_part: Floats, vm_pu: Floats) -> Floats:
    """By how much two parts of a load together differ from their value at 1 p.u."""
    return current_part * (vm_pu - 1) + impedance_part * (vm_pu * vm_pu - 1)


def zip_shares_of(tables: Tables) -> ZipShares | None:
    """The shares of each load. None if all loads have a constant power."""
    table = tables["load"]
    percent = []
    for share in ZipShares._fields:
        column = f"{share}_percent"
        if column not in table:  # before 3.1, one share served both P and Q
            law, _, _ = share.rpartition("_")
            column = f"{law}_percent"
        percent.append(table.number(column, 0))
    fractions = np.array(percent) / 100
    if not (tables.settings.voltage_depend_loads and fractions.any()):
        return None
    shares = ZipShares(*fractions)
    most = np.maximum(shares.const_i_p + shares.const_z_p, shares.const_i_q + shares.const_z_q)
    table.require(most <= 1 + _ROUNDING, "its const_z and const_i shares exceed 100%")
    return shares


def mean_shares(wiring: Wiring, shares: ZipShares) -> ZipShares:
    """The shares that pandapower's solver gives each bus: the mean over its running loads.

    Buses that closed switches join all get those of the one that pandapower visits last.
    """
    bus_count = wiring.bus_count
    nodes = wiring.nodes("load")
    is_on = wiring.is_on("load")
    load_counts = np.bincount(nodes, is_on, bus_count)
    sums = np.array([np.bincount(nodes, share * is_on, bus_count) for share in shares])

    bus_ids = wiring.bus_ids[nodes].tolist()
    node_of_bus = dict(zip(bus_ids, nodes.tolist(), strict=True))
    visited = [node_of_bus[bus] for bus in set(bus_ids)]  # pandapower walks a set too
    last_of_group = {wiring.leader[node]: node for node in visited if load_counts[node]}
    lasts = list(last_of_group.values())
    means = np.zeros_like(sums)
    means[:, list(last_of_group)] = sums[:, lasts] / load_counts[lasts]
    return ZipShares(*means[:, wiring.leader[:bus_count]])


def _for_each_share(power: Power | Floats) -> Floats:
    """P, Q, P and Q as rows, to go with those of `ZipShares`."""
    return np.tile(power, (2, 1))


def _varying_parts(wiring: Wiring, shares: ZipShares, loads: Power) -> Floats:
    """The (4, buses) MW or Mvar of each bus's loads that fall under each share."""
    nodes = wiring.nodes("load")
    parts = np.array(shares) * _for_each_share(loads)
    return np.array([np.bincount(nodes, part, wiring.bus_count) for part in parts], float)


def error_of_mean_shares(
    wiring: Wiring, shares: ZipShares, loads: Power, bus_totals: Power
) -> Floats:
    """For each group of joined buses, the most MW or Mvar that the mean gives a wrong law."""
    assumed = np.array(mean_shares(wiring, shares)) * _for_each_share(bus_totals)
    errors = _varying_parts(wiring, shares, loads) - assumed
    leader = wiring.leader[: wiring.bus_count]
    return np.abs([np.bincount(leader, error) for error in errors]).max(axis=0)


class BusLoads(NamedTuple):
    """What each bus draws, as a load with shares, less the constant power of a generator."""

    load: Power
    shares: ZipShares
    generated: Power


def exact_bus_loads(
    wiring: Wiring,
    shares: ZipShares,
    loads: Power,
    bus_totals: Power,
    source_nodes: Integers,
    source_vm_pu: Floats,
) -> BusLoads:
    """Loads and shares of the buses that give each load element its own law.

    `loads` is the power of the table of loads, and `bus_totals` that of all elements at each bus.
    Where those nearly cancel, no share of their sum will do. The bus then gets a larger load, and
    a generator gives the excess back.
    """
    totals = np.array(bus_totals)
    parts = _varying_parts(wiring, shares, loads)
    current_parts = parts[:2]
    impedance_parts = parts[2:]
    varying = np.abs(current_parts) + np.abs(impedance_parts)
    bus_loads = np.where(varying > _LARGEST_SHARE * np.abs(totals), varying, totals)
    generated = bus_loads - totals

    # A source's voltage is known, so there a constant load does in place of a generator.
    for node, vm_pu in zip(source_nodes, source_vm_pu, strict=True):
        if generated[:, node].any():
            change = _change(current_parts[:, node], impedance_parts[:, node], vm_pu)
            bus_loads[:, node] = totals[:, node] + change
            generated[:, node] = 0
            parts[:, node] = 0

    # A bus without load keeps the mean shares, for any load that it is given later.
    bus_shares = np.array(mean_shares(wiring, shares))
    divisors = _for_each_share(bus_loads)
    np.divide(parts, divisors, out=bus_shares, where=divisors != 0)
    return BusLoads(Power(*bus_loads), ZipShares(*bus_shares), Power(*generated))
