"""Tell which buses of an unbalanced network belong to an earthed system.

Raise all conductors at one end of a branch by the same voltage. A line then carries a current to
its other end, an earthed wye winding one to earth, and a delta winding none. A bus is earthed if
branches of the first kind lead from it to one of the second, or to an earthed source.
"""

import numpy as np

from fastrlf.compiled.types import Booleans, Complexes, Integers
from fastrlf.network.unbalanced import UnbalancedNetwork

# Of a branch's own admittance. Line charging and magnetising branches stay far below this share,
# and a star point behind a higher impedance shifts about as freely as an unearthed one.
_LEAST_SHARE = 0.02


def earthed_buses(net: UnbalancedNetwork) -> Booleans:
    """For each bus, whether a winding, source or neutral of its system is tied to earth."""
    is_closed = net.conductor_closed & net.in_service[net.conductor_branch]
    closed_nodes = np.where(is_closed, net.conductor_node, -1)
    branch_links = _links(net, net.branch_size, closed_nodes, net.y_siemens)
    source_links = _links(net, net.source_size, net.source_node, net.source_y_siemens)
    earth = len(net.bus_ids)
    system = _components(earth + 1, np.concatenate([branch_links, source_links]))
    return system[:earth] == system[earth]


def _links(net: UnbalancedNetwork, sizes: Integers, nodes: Integers, y: Complexes) -> Integers:
    """The pairs of buses that some elements join in the zero sequence. Earth follows the buses.

    The elements have `sizes` conductors each. `nodes` and the matrices `y` list them in turn.
    """
    earth = len(net.bus_ids)
    buses = np.append(net.node_bus, earth)[nodes]
    first_conductor = np.cumsum(sizes) - sizes
    first_entry = np.cumsum(sizes**2) - sizes**2
    links = [np.zeros((0, 2), np.int64)]
    for size in np.unique(sizes).tolist():
        is_of_size = sizes == size
        conductor_buses = buses[first_conductor[is_of_size, None] + np.arange(size)]
        matrices = y[first_entry[is_of_size, None] + np.arange(size**2)].reshape(-1, size, size)
        links.append(_links_of_equal_size(conductor_buses, matrices, earth))
    return np.concatenate(links)


def _links_of_equal_size(buses: Integers, matrices: Complexes, earth: int) -> Integers:
    """`_links` for (elements, conductors) buses and (elements, conductors, conductors) matrices."""
    is_at_bus = buses != earth
    same_bus = (buses[:, :, None] == buses[:, None, :]) & is_at_bus[:, :, None]
    # Entry (i, j): the current into all conductors at the bus of i, for 1 V on all at that of j.
    common = same_bus @ matrices @ same_bus
    y_zero = np.diagonal(common, axis1=1, axis2=2)
    scale = (same_bus @ np.abs(np.diagonal(matrices, axis1=1, axis2=2))[:, :, None])[:, :, 0]
    conducts = np.abs(y_zero) > _LEAST_SHARE * scale

    # What the other end would have to take if nothing went to earth, as a share of what enters.
    both_conduct = conducts[:, :, None] & conducts[:, None, :] & ~same_bus
    product = np.where(both_conduct, y_zero[:, :, None] * y_zero[:, None, :], np.inf)
    passing = np.abs(common * common.transpose(0, 2, 1)) / np.abs(product)
    element, start, end = np.nonzero(np.triu(passing > _LEAST_SHARE))
    through = np.column_stack([buses[element, start], buses[element, end]])

    # An end is earthed if some of its current reaches no other end. Capacitor banks do not count.
    is_shunt = same_bus.sum(axis=2) == is_at_bus.sum(axis=1)[:, None]
    is_capacitor = is_shunt & (y_zero.imag > np.abs(y_zero.real))
    leaks = passing.max(axis=2) < 1 - _LEAST_SHARE
    earthed = buses[conducts & leaks & ~is_capacitor]
    return np.concatenate([through, np.column_stack([earthed, np.full(len(earthed), earth)])])


def _components(count: int, links: Integers) -> Integers:
    """For each of `count` vertices, the lowest one that the links join it to."""
    leader = np.arange(count)
    while len(links):
        np.minimum.at(leader, links.max(axis=1), links.min(axis=1))
        while not np.array_equal(next_leader := leader[leader], leader):
            leader = next_leader
        links = leader[links]
        links = links[links[:, 0] != links[:, 1]]
    return leader
