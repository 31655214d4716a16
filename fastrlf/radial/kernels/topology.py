"""Grow a forest from the sources, in time and memory linear in the size of the network."""

import numpy as np

from fastrlf.compiled.jit import formula, kernel, routine
from fastrlf.compiled.types import Array, Floats
from fastrlf.radial.kernels.layout import Wiring


@formula
def wrap_degrees(angle: float) -> float:
    """The same angle, between -180 and 180."""
    return angle - 360.0 * np.rint(angle / 360.0)


@routine
def _add_parallel(node: Array, r: float, x: float) -> bool:
    """Put r + jx in parallel with a node's impedance, unless the two resonate."""
    sum_r, sum_x = node["r"] + r, node["x"] + x
    size = sum_r * sum_r + sum_x * sum_x
    if size < 1e-6 * (r * r + x * x):
        return False
    if size > 0.0:
        re, im = node["r"] * r - node["x"] * x, node["r"] * x + node["x"] * r
        node["r"], node["x"] = (re * sum_r + im * sum_x) / size, (im * sum_r - re * sum_x) / size
    return True


@kernel("preparing networks")
def grow_forest(wiring: Wiring, nodes: Array, buses: Array, links: Array) -> int:
    """Number the nodes breadth first, fill their branch data, and return how many there are.

    Parallel branches with one ratio share a node. A branch that closes a loop ends at a node of
    its own, a copy of its far bus. The integer tables come filled with -1 and leave as:
        buses[0]: the node of each bus        links[0]: the bus of each node
        links[1]: the node of each branch     links[2]: 1 for a branch entered from below
    buses[1] and links[3] hold the lists of the branch ends at each bus.
    """
    sources, source_angle, from_bus, to_bus, closed, r, x, tap, shift = wiring
    for k in range(len(from_bus) - 1, -1, -1):
        if closed[k]:
            links[3, 2 * k], buses[1, from_bus[k]] = buses[1, from_bus[k]], 2 * k
            links[3, 2 * k + 1], buses[1, to_bus[k]] = buses[1, to_bus[k]], 2 * k + 1
    count = len(sources)
    for j in range(count):
        buses[0, sources[j]], links[0, j], nodes[j].parent = j, sources[j], -1
        nodes[j].k, nodes[j].turn = 1.0, wrap_degrees(source_angle[j])
    i = 0
    while i < count:
        end = buses[1, links[0, i]] if buses[0, links[0, i]] == i else -1
        while end >= 0:
            k, from_below, end = end >> 1, end & 1, links[3, end]
            if links[1, k] >= 0:
                continue
            far, squared = to_bus[k], tap[k] * tap[k]
            ratio, scale, turn = 1.0 / squared, 1.0, -shift[k]
            if from_below:
                far, ratio, scale, turn = from_bus[k], squared, squared, shift[k]
            if abs(turn) > 180.0:
                turn = wrap_degrees(turn)
            j = buses[0, far]
            twin = j >= 0 and nodes[j].parent == i
            twin = twin and abs(nodes[j].k - ratio) + abs(nodes[j].turn - turn) < 1e-14
            if not (twin and _add_parallel(nodes[j], scale * r[k], scale * x[k])):
                if j < 0:
                    buses[0, far] = count
                j, node = count, nodes[count]
                node.parent, node.k, node.turn = i, ratio, turn
                node.r, node.x, links[0, j] = scale * r[k], scale * x[k], far
                count += 1
            nodes[j].z2 = nodes[j].r * nodes[j].r + nodes[j].x * nodes[j].x
            links[1, k], links[2, k] = j, from_below
        i += 1
    return count


@kernel("preparing networks")
def sum_from_roots(nodes: Array, values: Floats) -> None:
    """Add to each node's value those of all its ancestors."""
    for j in range(len(nodes)):
        if nodes[j].parent >= 0:
            values[j] += values[nodes[j].parent]
