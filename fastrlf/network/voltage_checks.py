"""Which voltages are held against the limits, and on what base.

A *site* is whatever can break a voltage limit. In a balanced network the sites are the buses. In an
unbalanced one they are the nodes, then the loads, then the generators:

- A load is judged across each of its own legs.
- A phase node without a load is judged to the neutral of its bus. Without a neutral it is judged
  to earth, or to the next phase if the system is unearthed.
- A generator is judged across those of its legs that are not judged already.
"""

from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Booleans, Complexes, Floats, Integers
from fastrlf.network.balanced import Network
from fastrlf.network.earthed import earthed_buses
from fastrlf.network.internal import AnyNetwork, bus_text
from fastrlf.network.nominal import nominal_across
from fastrlf.network.schema import EARTH
from fastrlf.network.terminals import LAST_PHASE_NUMBER
from fastrlf.network.unbalanced import UnbalancedNetwork


class VoltageChecks(NamedTuple):
    """The voltages that are judged, in the order of their sites, and the limits of every site."""

    site: Integers  # for each check
    nodes: Integers  # (checks, 2): what the voltage lies between, with -1 for earth
    nominal_pu: Floats  # for each check: that voltage at the nominal voltage of its bus
    vm_min_pu: Floats  # for each site
    vm_max_pu: Floats

    def magnitudes(self, vm_pu: Floats, va_degree: Floats) -> Floats:
        """The voltage of each check, per unit of its nominal one. Leading axes are kept."""
        first, second = self.nodes.T
        across = vm_pu[..., first]
        is_between_nodes = second != EARTH
        if is_between_nodes.any():
            first, second = self.nodes[is_between_nodes].T
            turn = np.exp(1j * np.radians(va_degree[..., second] - va_degree[..., first]))
            across[..., is_between_nodes] = np.abs(vm_pu[..., first] - vm_pu[..., second] * turn)
        return across / self.nominal_pu

    def by_site(self, magnitudes: Floats, join: np.ufunc) -> Floats:
        """Join the values of each site's checks. NaN for a site that has no check."""
        joined = np.full((*magnitudes.shape[:-1], len(self.vm_min_pu)), np.nan)
        if len(self.site):
            starts = np.flatnonzero(np.diff(self.site, prepend=-1))
            joined[..., self.site[starts]] = join.reduceat(magnitudes, starts, axis=-1)
        return joined

    def site_range(self, vm_pu: Floats, va_degree: Floats) -> tuple[Floats, Floats]:
        """The lowest and the highest voltage of each site. NaN for one that has no check."""
        magnitudes = self.magnitudes(vm_pu, va_degree)
        return self.by_site(magnitudes, np.fmin), self.by_site(magnitudes, np.fmax)

    def only(self, chosen: Booleans) -> "VoltageChecks":
        """The chosen checks, with the limits of all sites."""
        return self._replace(
            site=self.site[chosen], nodes=self.nodes[chosen], nominal_pu=self.nominal_pu[chosen]
        )


def load_sites(net: AnyNetwork) -> slice:
    """The sites of the entries of `p_load_mw`."""
    first = 0 if isinstance(net, Network) else len(net.node_bus)
    return slice(first, first + len(net.p_load_mw))


def site_element(net: AnyNetwork, site: int) -> tuple[str, int]:
    """The table of a site ("bus", "node", "load" or "generator"), and its row there."""
    if isinstance(net, Network):
        return "bus", site
    loads = load_sites(net)
    if site < loads.start:
        return "node", site
    if site < loads.stop:
        return "load", site - loads.start
    return "generator", site - loads.stop


def site_text(net: AnyNetwork, site: int) -> str:
    """A site in words, such as "bus 18", "node 675.1" or "load house at bus 34"."""
    table, row = site_element(net, site)
    if isinstance(net, Network) or table == "node":
        return f"{table} {bus_text(net, row)}"
    if table == "load":
        return f"load {net.load_ids[row]} at bus {net.load_bus[row]}"
    return f"generator {net.gen_ids[row]} at bus {net.gen_bus[row]}"


def site_limits(net: AnyNetwork) -> tuple[Floats, Floats]:
    """The lowest and the highest voltage that each site allows.

    A load or a generator has the strictest limits of the phase nodes at which its legs start.
    """
    if isinstance(net, Network):
        return net.vm_min_pu, net.vm_max_pu
    legs, leg_sites = _legs(net)
    numbers = np.append(net.node_number, np.iinfo(np.int64).max)[legs]
    phase = np.where(numbers[:, 0] < numbers[:, 1], legs[:, 0], legs[:, 1])
    device_count = len(net.load_ids) + len(net.gen_ids)
    lowest = np.append(net.vm_min_pu, np.full(device_count, -np.inf))
    highest = np.append(net.vm_max_pu, np.full(device_count, np.inf))
    np.maximum.at(lowest, leg_sites, net.vm_min_pu[phase])
    np.minimum.at(highest, leg_sites, net.vm_max_pu[phase])
    return lowest, highest


def balanced_checks(net: Network) -> VoltageChecks:
    """One check for each bus."""
    buses = np.arange(len(net.bus_ids))
    to_earth = np.column_stack([buses, np.full(len(buses), EARTH)])
    return VoltageChecks(buses, to_earth, np.ones(len(buses)), *site_limits(net))


def unbalanced_checks(
    net: UnbalancedNetwork, no_load: Complexes, is_phase: Booleans
) -> VoltageChecks:
    """The checks of everything that a source reaches.

    Args:
        net: The network.
        no_load: The phasor of each node without load, with the sources at 1 p.u. NaN if cut off.
        is_phase: For each node, whether it is a live phase.
    """
    is_neutral = _is_neutral(net, no_load, is_phase)
    legs, leg_sites = _legs(net)
    is_live_conductor = np.append(np.isfinite(no_load) & ~is_neutral, False)
    is_judged = is_live_conductor[legs].any(axis=1)
    is_of_load = leg_sites < load_sites(net).stop
    load_legs = legs[is_judged & is_of_load]

    node_pairs = _pairs_of_bare_nodes(net, is_phase, is_neutral, load_legs)
    judged_so_far = _keys(np.concatenate([node_pairs, load_legs]))
    is_judged &= is_of_load | ~np.isin(_keys(legs), judged_so_far)

    pairs = np.concatenate([node_pairs, legs[is_judged]])
    return VoltageChecks(
        np.concatenate([node_pairs[:, 0], leg_sites[is_judged]]),
        pairs,
        nominal_across(no_load, net.node_bus, pairs),
        *site_limits(net),
    )


def _legs(net: UnbalancedNetwork) -> tuple[Integers, Integers]:
    """The two nodes of every leg of the loads and generators, with earth second, and its site."""
    legs = np.concatenate([net.load_legs, net.gen_legs])
    sizes = np.concatenate([net.load_size, net.gen_size])
    sites = len(net.node_bus) + np.repeat(np.arange(len(sizes)), sizes)
    return np.where(legs[:, :1] == EARTH, legs[:, ::-1], legs), sites


def _keys(pairs: Integers) -> Integers:
    """One number for each pair of nodes, whichever comes first."""
    return (pairs.max(axis=1) << 32) + pairs.min(axis=1)


def _is_neutral(net: UnbalancedNetwork, no_load: Complexes, is_phase: Booleans) -> Booleans:
    """For each node, whether it is a neutral. A phase behind an open conductor is none."""
    is_wired_as_neutral = net.node_number > LAST_PHASE_NUMBER
    neutral_ends = net.conductor_node[~net.conductor_is_phase]
    is_wired_as_neutral[neutral_ends[neutral_ends != EARTH]] = True
    return np.isfinite(no_load) & ~is_phase & is_wired_as_neutral


def _pairs_of_bare_nodes(
    net: UnbalancedNetwork, is_phase: Booleans, is_neutral: Booleans, load_legs: Integers
) -> Integers:
    """Each phase node that no load's check covers, with the node that it is judged to."""
    phases = np.flatnonzero(is_phase)
    buses = net.node_bus[phases]
    neutral = _neutral_of_buses(net, is_neutral)[buses]
    is_unearthed = (neutral == EARTH) & ~earthed_buses(net)[buses]
    pairs = np.column_stack([phases, np.where(is_unearthed, _next_phase(net, phases), neutral)])

    is_repeat = np.ones(len(pairs), bool)  # as is the second of two phases, between themselves
    is_repeat[np.unique(_keys(pairs), return_index=True)[1]] = False
    is_covered = np.where(
        is_unearthed, np.isin(_keys(pairs), _keys(load_legs)), np.isin(phases, load_legs)
    )
    is_lone_phase = pairs[:, 0] == pairs[:, 1]
    return pairs[~(is_repeat | is_covered | is_lone_phase)]


def _neutral_of_buses(net: UnbalancedNetwork, is_neutral: Booleans) -> Integers:
    """For each bus, its neutral node with the lowest number, or -1."""
    neutrals = np.flatnonzero(is_neutral)
    neutrals = neutrals[net.node_number[neutrals].argsort()]
    buses, first = np.unique(net.node_bus[neutrals], return_index=True)
    neutral_of = np.full(len(net.bus_ids), EARTH)
    neutral_of[buses] = neutrals[first]
    return neutral_of


def _next_phase(net: UnbalancedNetwork, phases: Integers) -> Integers:
    """For each of the phase nodes, the next one at its bus. After the last comes the first."""
    order = np.lexsort((net.node_number[phases], net.node_bus[phases]))
    buses = net.node_bus[phases[order]]
    following = np.arange(1, len(order) + 1)
    is_last_of_bus = following == buses.searchsorted(buses, "right")
    following[is_last_of_bus] = buses.searchsorted(buses[is_last_of_bus])
    next_phase = np.empty_like(phases)
    next_phase[order] = phases[order[following]]
    return next_phase
