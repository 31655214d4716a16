"""The places at which a study injects power: buses, or some nodes of a bus."""

from collections.abc import Iterable, Sequence, Set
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
    conductors = _Conductors(result)
    unearthed = set(net.bus_ids[~earthed_buses(net)].tolist()) if needs_earth else set()

    legs: list[tuple[int, int]] = []
    site_of_leg: list[int] = []
    for site, name in enumerate(names):
        bus, numbers = conductors.terminal(name)
        phases = conductors.phases(bus, numbers)
        neutral = EARTH if 0 in numbers else conductors.neutral(bus)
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


class _Conductors:
    """Looks up the phases and the neutral of each bus of a solved network."""

    def __init__(self, result: UnbalancedResult) -> None:
        net = result.network
        self._nodes_of: dict[str, dict[int, int]] = {bus: {} for bus in net.bus_ids.tolist()}
        numbered = zip(net.bus_ids[net.node_bus].tolist(), net.node_number.tolist(), strict=True)
        for node, (bus, number) in enumerate(numbered):
            self._nodes_of[bus][number] = node
        self._is_phase = result.is_phase.tolist()
        self._is_neutral = (np.isfinite(result.vm_pu) & ~result.is_phase).tolist()

    def terminal(self, name: str) -> tuple[str, Sequence[int]]:
        """The bus and the node numbers in a name such as 'mill.1'. A bare bus has no numbers."""
        bus, numbers = (name, []) if name in self._nodes_of else terminal_of(name, 0)
        if bus not in self._nodes_of or not set(numbers) <= {0, *self._nodes_of[bus]}:
            raise InputError(
                f"buses names {name!r}, which is unknown; give a bus, or its nodes as in 'mill.1'"
            )
        return bus, numbers

    def phases(self, bus: str, numbers: Sequence[int]) -> list[int]:
        """The live phases among the nodes with these numbers, or among all if there are none."""
        nodes = self._nodes_of[bus]
        chosen = [nodes[number] for number in numbers or sorted(nodes) if number]
        return [node for node in chosen if self._is_phase[node]]

    def neutral(self, bus: str) -> int:
        """The node of the bus's neutral, or EARTH unless it has exactly one."""
        neutrals = [node for node in self._nodes_of[bus].values() if self._is_neutral[node]]
        return neutrals[0] if len(neutrals) == 1 else EARTH
