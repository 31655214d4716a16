"""The places at which a study injects power: buses, or some nodes of a bus."""

from collections.abc import Iterable, Set
from typing import NamedTuple

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array, Booleans, Integers
from fastrlf.errors import InputError
from fastrlf.network import Network
from fastrlf.network.controls import Id
from fastrlf.network.earthed import earthed_buses
from fastrlf.network.internal import rows_of
from fastrlf.network.schema import EARTH
from fastrlf.network.terminals import legs_of, terminal_of
from fastrlf.nodal.linear import Linear, Matrix
from fastrlf.result import Result
from fastrlf.result.unbalanced import UnbalancedResult

_CONNECTIONS = ("wye", "delta")


class InjectionSites(NamedTuple):
    """Each site has legs between two nodes, which share its power equally."""

    ids: Array  # as the user named them
    legs: Integers  # (legs, 2) positions of buses or nodes, with -1 for earth
    site_of_leg: Integers

    def unit_currents(self, linear: Linear) -> tuple[Matrix, Booleans]:
        """The (places, sites) currents that 1 MW at each site drives, and which are supplied."""
        first, second = linear.circuit.place[self.legs].T
        share = 1 / np.bincount(self.site_of_leg)[self.site_of_leg]
        count = len(self.ids)
        is_supplied = np.bincount(self.site_of_leg, first < linear.circuit.count, count) > 0
        return linear.injections(first, second, self.site_of_leg, share, count), is_supplied


def injection_sites(
    result: Result, buses: Iterable[Id] | None, connection: str, needs_earth: bool = False
) -> InjectionSites:
    """The sites that `buses` names, or all buses. The result tells phases from neutrals.

    With `needs_earth`, a site in wye goes in delta if its bus has neither earth nor a neutral.
    """
    net = result.network
    is_delta = checks.choice("connection", connection, _CONNECTIONS) == "delta"
    names = net.bus_ids.tolist() if buses is None else _as_list(buses)
    if isinstance(result, UnbalancedResult):
        return _on_phases(result, list(map(str, names)), is_delta, needs_earth)
    assert isinstance(net, Network)
    rows = np.arange(len(names)) if buses is None else rows_of(net, "buses", "bus", names)
    legs = np.column_stack([rows, np.full(len(rows), EARTH)])
    return InjectionSites(net.bus_ids[rows], legs, np.arange(len(rows)))


def _as_list(buses: Iterable[Id] | Id) -> list[Id]:
    if isinstance(buses, Set) and not hasattr(buses, "mapping"):  # a dict's keys have an order
        return sorted(buses, key=str)
    return list(buses) if isinstance(buses, Iterable) and not isinstance(buses, str) else [buses]


def _on_phases(
    result: UnbalancedResult, names: list[str], is_delta: bool, needs_earth: bool
) -> InjectionSites:
    """The sites of an unbalanced network, with a leg for each live phase that a name covers."""
    net = result.network
    nodes_of_bus: dict[str, dict[int, int]] = {bus: {} for bus in net.bus_ids.tolist()}
    numbered = zip(net.bus_ids[net.node_bus].tolist(), net.node_number.tolist(), strict=True)
    for node, (bus, number) in enumerate(numbered):
        nodes_of_bus[bus][number] = node
    is_phase = result.is_phase.tolist()
    is_live = np.isfinite(result.vm_pu).tolist()

    unearthed = set(net.bus_ids[~earthed_buses(net)].tolist()) if needs_earth else set()

    legs: list[tuple[int, int]] = []
    site_of_leg: list[int] = []
    for site, name in enumerate(names):
        bus, numbers = (name, []) if name in nodes_of_bus else terminal_of(name, 0)
        nodes = nodes_of_bus.get(bus)
        if nodes is None or not set(numbers) <= {0, *nodes}:
            raise InputError(
                f"buses names {name!r}, which is unknown; give a bus, or its nodes as in 'mill.1'"
            )
        chosen = [nodes[number] for number in numbers or sorted(nodes) if number]
        phases = [node for node in chosen if is_phase[node]]
        neutrals = [node for node in nodes.values() if is_live[node] and not is_phase[node]]
        neutral = neutrals[0] if len(neutrals) == 1 and 0 not in numbers else EARTH
        lacks_return = neutral == EARTH and bus in unearthed
        if lacks_return and numbers and len(phases) == 1:
            raise InputError(
                f"buses names {name!r}, but that bus has neither earth nor a neutral; name two of "
                "its phases"
            )
        site_legs = legs_of(phases, (is_delta or lacks_return) and len(phases) > 1, neutral)
        legs += site_legs
        site_of_leg += [site] * len(site_legs)
    return InjectionSites(
        np.array(names, str), np.array(legs, int).reshape(-1, 2), np.array(site_of_leg, int)
    )
