"""Walk a network outwards from its sources. It is plain Python, so reading awaits no compiler."""

from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Integers

UNREACHED = -1


class Walk(NamedTuple):
    """A breadth-first tree. All but `order` have an entry for each bus, or UNREACHED."""

    order: list[int]  # the buses that are reached: the roots, and then the nearest first
    parent: list[int]
    branch: list[int]  # by which the bus is entered
    depth: list[int]  # in branches from its root


def walk_from(roots: Integers, start: Integers, end: Integers, bus_count: int) -> Walk:
    """Follow the branches that join the buses `start` and `end`, in either direction."""
    # Each branch gives two links, one from each end. They are sorted by the bus that they leave.
    near_ends = np.concatenate([start, end])
    by_bus = near_ends.argsort(kind="stable")
    first_link = near_ends[by_bus].searchsorted(np.arange(bus_count + 1)).tolist()
    far_end = np.concatenate([end, start])[by_bus].tolist()
    branch_of_link = np.tile(np.arange(len(start)), 2)[by_bus].tolist()

    order = roots.tolist()
    parent = [UNREACHED] * bus_count
    branch = [UNREACHED] * bus_count
    depth = [UNREACHED] * bus_count
    for root in order:
        depth[root] = 0
    for bus in order:  # it grows on the way
        for link in range(first_link[bus], first_link[bus + 1]):
            neighbour = far_end[link]
            if depth[neighbour] == UNREACHED:
                parent[neighbour] = bus
                branch[neighbour] = branch_of_link[link]
                depth[neighbour] = depth[bus] + 1
                order.append(neighbour)
    return Walk(order, parent, branch, depth)
