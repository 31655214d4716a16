"""Grow a forest from the sources, in time and memory linear in the size of the network."""

from typing import NamedTuple

import numpy as np

from fastrlf.compiled.jit import formula, kernel, routine
from fastrlf.compiled.types import Array, Floats
from fastrlf.radial.kernels.layout import Numbering, Wiring
from fastrlf.radial.kernels.slots import Record

_SAME_RATIO = 1e-14  # taps and shifts that differ by rounding alone drive no current around a loop
# Two parallel impedances resonate if the squared size of their sum is below this share of one's.
_RESONANCE = 1e-6


class _Crossing(NamedTuple):
    """A branch as it is seen from the parent's side, in the terms of a NODE."""

    far_bus: int
    r: float
    x: float
    k: float
    turn: float


@formula
def wrap_degrees(angle: float) -> float:
    """The same angle, between -180 and 180."""
    return angle - 360.0 * np.rint(angle / 360.0)


@formula
def _list_ends(wiring: Wiring, numbering: Numbering) -> None:
    """Link the ends of the closed branches at each bus, in the order of the branches."""
    for branch in range(len(wiring.from_bus) - 1, -1, -1):
        if wiring.is_closed[branch]:
            for side, bus in enumerate((wiring.from_bus[branch], wiring.to_bus[branch])):
                end = 2 * branch + side
                numbering.next_end[end] = numbering.first_end[bus]
                numbering.first_end[bus] = end


@formula
def _crossing(wiring: Wiring, branch: int, is_from_below: int) -> _Crossing:
    """From below, a transformer has the inverse tap, tap² times its z, and the opposite shift."""
    r, x = wiring.r[branch], wiring.x[branch]
    tap2 = wiring.tap[branch] * wiring.tap[branch]
    shift = wiring.shift[branch]
    if abs(shift) > 180.0:
        shift = wrap_degrees(shift)
    if is_from_below:
        return _Crossing(wiring.from_bus[branch], tap2 * r, tap2 * x, tap2, shift)
    return _Crossing(wiring.to_bus[branch], r, x, 1.0 / tap2, -shift)


@formula
def _set_impedance(node: Record, r: float, x: float) -> None:
    node.r = r
    node.x = x
    node.z2 = r * r + x * x


@routine
def _join_in_parallel(node: Record, parent: int, crossing: _Crossing) -> bool:
    """Put a branch in parallel with a node's, if it can be. Returns whether it was."""
    ratio_difference = abs(node.k - crossing.k) + abs(node.turn - crossing.turn)
    if not (node.parent == parent and ratio_difference < _SAME_RATIO):
        return False
    r, x = crossing.r, crossing.x
    sum_r, sum_x = node.r + r, node.x + x
    sum_z2 = sum_r * sum_r + sum_x * sum_x
    if sum_z2 < _RESONANCE * (r * r + x * x):
        return False
    if sum_z2 > 0.0:  # the product over the sum
        real = node.r * r - node.x * x
        imaginary = node.r * x + node.x * r
        joint_r = (real * sum_r + imaginary * sum_x) / sum_z2
        joint_x = (imaginary * sum_r - real * sum_x) / sum_z2
        _set_impedance(node, joint_r, joint_x)
    return True


@formula
def _add_children(wiring: Wiring, nodes: Array, numbering: Numbering, i: int, count: int) -> int:
    """Cross each branch at node i that has no node yet. Returns the new count of nodes."""
    end = numbering.first_end[numbering.bus_of_node[i]]
    while end >= 0:
        branch = end // 2
        is_from_below = end % 2
        end = numbering.next_end[end]
        if numbering.node_of_branch[branch] >= 0:
            continue
        crossing = _crossing(wiring, branch, is_from_below)
        j = numbering.node_of_bus[crossing.far_bus]
        if j < 0:
            numbering.node_of_bus[crossing.far_bus] = count
        if j < 0 or not _join_in_parallel(nodes[j], i, crossing):
            j = count
            count += 1
            numbering.bus_of_node[j] = crossing.far_bus
            nodes[j].parent = i
            nodes[j].k = crossing.k
            nodes[j].turn = crossing.turn
            _set_impedance(nodes[j], crossing.r, crossing.x)
        numbering.node_of_branch[branch] = j
        numbering.entered_from_below[branch] = is_from_below
    return count


@kernel("preparing networks")
def grow_forest(wiring: Wiring, nodes: Array, numbering: Numbering) -> int:
    """Number the nodes breadth first, fill their branch data, and return how many there are.

    Parallel branches with one ratio share a node. A branch that closes a loop ends at a node of
    its own, a copy of its far bus, from which nothing grows.
    """
    _list_ends(wiring, numbering)
    count = len(wiring.source_bus)
    for j in range(count):
        numbering.node_of_bus[wiring.source_bus[j]] = j
        numbering.bus_of_node[j] = wiring.source_bus[j]
        nodes[j].parent = -1
        nodes[j].k = 1.0
        nodes[j].turn = wrap_degrees(wiring.source_angle[j])
    i = 0
    while i < count:
        is_copy = numbering.node_of_bus[numbering.bus_of_node[i]] != i
        if not is_copy:
            count = _add_children(wiring, nodes, numbering, i, count)
        i += 1
    return count


@kernel("preparing networks")
def sum_from_roots(nodes: Array, values: Floats) -> None:
    """Add to each node's value those of all its ancestors."""
    for j in range(len(nodes)):
        if nodes[j].parent >= 0:
            values[j] += values[nodes[j].parent]
