"""Eliminate the buses that have one or two neighbours, which is all of a tree."""

from fastrlf.compiled.jit import kernel
from fastrlf.compiled.types import Array


@kernel("the nodal solver")
def peel(
    start: Array, edges: Array, degree: Array, allowed: Array, order: Array, queues: Array
) -> int:
    """Fills `order`, leaves first, and returns its length. An eliminated bus has the degree -1.

    The half-edges of a bus lie at `start[bus]:start[bus + 1]`. The rows of `edges` hold their
    bus and their twin, which is -1 once they are gone. `queues` has a row for each degree.
    """
    count = leaves = links = next_leaf = next_link = 0
    for bus in range(len(degree)):
        if allowed[bus] and 0 <= degree[bus] < 2:
            queues[0, leaves], leaves = bus, leaves + 1
        elif allowed[bus] and degree[bus] == 2:
            queues[1, links], links = bus, links + 1
    while next_leaf < leaves or next_link < links:
        if next_leaf < leaves:
            bus, next_leaf = queues[0, next_leaf], next_leaf + 1
        else:
            bus, next_link = queues[1, next_link], next_link + 1
        if degree[bus] < 0:
            continue
        degree[bus], order[count], count, first, second = -1, bus, count + 1, -1, -1
        for half in range(start[bus], start[bus + 1]):
            if edges[1, half] >= 0:
                first, second, edges[1, half] = edges[1, half], first, -1
        if second >= 0 and edges[0, first] != edges[0, second]:  # its neighbours now meet
            edges[1, first], edges[1, second] = second, first
            continue
        for half in (first, second):
            if half >= 0:
                other, edges[1, half] = edges[0, half], -1
                degree[other] -= 1
                if allowed[other] and degree[other] == 1:
                    queues[0, leaves], leaves = other, leaves + 1
                elif allowed[other] and degree[other] == 2:
                    queues[1, links], links = other, links + 1
    return count
