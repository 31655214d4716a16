"""Number the buses of a network as a spanning forest, with parents before children."""

from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Booleans
from fastrlf.network import Network
from fastrlf.network.internal import places
from fastrlf.radial.kernels.layout import NODE, Numbering, Wiring
from fastrlf.radial.kernels.topology import grow_forest


class Forest(NamedTuple):
    """A tree from each source. A branch that closes a loop ends at a copy of its far bus.

    Buses go by their position, and the junctions follow them.
    """

    nodes: Array  # NODE records
    roots: int  # how many of the nodes are sources
    node_of: Array  # for each bus; those without supply share a spare node after the last
    bus_of: Array  # for each node
    branch_node: Array  # for each branch, the node that it feeds, or -1 if it carries nothing
    entered_from_below: Booleans  # for each branch, whether its to bus is the parent


def spanning_forest(net: Network) -> Forest:
    """The forest of the closed branches. Its nodes have no shunts yet."""
    at = places(net)
    roots = len(at.source)
    branch_count = len(net.from_bus)
    # Copies, as read-only columns would each compile another kernel.
    wiring = Wiring(
        source_bus=at.source,
        source_angle=np.array(net.source_va_degree),
        from_bus=at.start,
        to_bus=at.end,
        is_closed=np.array(net.in_service),
        r=np.array(net.r_pu),
        x=np.array(net.x_pu),
        tap=np.array(net.tap),
        shift=np.array(net.shift_degree),
    )
    # Two allocations serve all six tables. The last four are as long as the longest needs.
    by_bus = np.full((2, len(at.lookup.ids)), -1, np.int32)
    by_end = np.full((4, roots + 2 * branch_count), -1, np.int32)
    numbering = Numbering(*by_bus, *by_end)
    nodes = np.zeros(roots + branch_count, NODE)

    count = grow_forest(wiring, nodes, numbering)
    return Forest(
        nodes=nodes[:count],
        roots=roots,
        node_of=np.where(numbering.node_of_bus < 0, np.int32(count), numbering.node_of_bus),
        bus_of=numbering.bus_of_node[:count].copy(),
        branch_node=numbering.node_of_branch[:branch_count].copy(),
        entered_from_below=numbering.entered_from_below[:branch_count] == 1,
    )
