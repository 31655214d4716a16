"""The graph work before a factorisation: islands, the order of a tree, and the pattern of L."""

from typing import NamedTuple

from fastrlf.compiled.jit import formula, kernel
from fastrlf.compiled.types import Array
from fastrlf.nodal.kernels.layout import TOPIC, Incidence, Wiring

GONE = -1  # the degree of an eliminated bus, and the twin of a half-edge that is no more


class BusGraph(NamedTuple):
    """Each edge is two half-edges, one at either bus. Elimination changes `twin` and `degree`."""

    start: Array  # of each bus's half-edges
    bus: Array  # of each half-edge
    twin: Array
    degree: Array


@formula
def _leader(leaders: Array, node: int) -> int:
    """The node that stands for an island. The path there is halved on the way."""
    while leaders[node] != node:
        leaders[node] = leaders[leaders[node]]
        node = leaders[node]
    return node


@kernel(TOPIC)
def find_islands(wiring: Wiring, leaders: Array) -> None:
    """Give all nodes that admittances couple one leader. Each starts as its own."""
    for branch in wiring.branches:
        for i in range(branch.size):
            for j in range(branch.size):
                first = wiring.conductors[branch.first + i].node
                second = wiring.conductors[branch.first + j].node
                y = wiring.actual[branch.entry + branch.size * i + j]
                if min(first, second) >= 0 and y != 0:
                    first = _leader(leaders, first)
                    second = _leader(leaders, second)
                    leaders[max(first, second)] = min(first, second)
    for node in range(len(leaders)):
        leaders[node] = _leader(leaders, node)


@formula
def _detach(graph: BusGraph, bus: int) -> tuple[int, int]:
    """Take a bus of at most two edges out. Returns its neighbours' half-edges to it, or GONE."""
    first = second = GONE
    for half in range(graph.start[bus], graph.start[bus + 1]):
        if graph.twin[half] != GONE:
            second = first
            first = graph.twin[half]
            graph.twin[half] = GONE
    graph.degree[bus] = GONE
    return first, second


@kernel(TOPIC)
def eliminate_leaves_and_links(
    graph: BusGraph, allowed: Array, order: Array, leaves: Array, links: Array
) -> int:
    """Eliminate allowed buses while they have at most two neighbours, which takes all of a tree.

    It fills `order` and returns its length. Leaves, which have one neighbour, go before links.
    `leaves` and `links` are room for the two queues.
    """
    count = 0
    leaves_queued = leaves_taken = 0
    links_queued = links_taken = 0
    for bus in range(len(graph.degree)):
        if allowed[bus] and 0 <= graph.degree[bus] < 2:
            leaves[leaves_queued] = bus
            leaves_queued += 1
        elif allowed[bus] and graph.degree[bus] == 2:
            links[links_queued] = bus
            links_queued += 1

    while leaves_taken < leaves_queued or links_taken < links_queued:
        if leaves_taken < leaves_queued:
            bus = leaves[leaves_taken]
            leaves_taken += 1
        else:
            bus = links[links_taken]
            links_taken += 1
        if graph.degree[bus] == GONE:
            continue
        order[count] = bus
        count += 1

        first, second = _detach(graph, bus)
        if second != GONE and graph.bus[first] != graph.bus[second]:  # its neighbours now meet
            graph.twin[first] = second
            graph.twin[second] = first
            continue
        for half in (first, second):
            if half != GONE:
                neighbour = graph.bus[half]
                graph.twin[half] = GONE
                graph.degree[neighbour] -= 1
                if allowed[neighbour] and graph.degree[neighbour] == 1:
                    leaves[leaves_queued] = neighbour
                    leaves_queued += 1
                elif allowed[neighbour] and graph.degree[neighbour] == 2:
                    links[links_queued] = neighbour
                    links_queued += 1
    return count


@kernel(TOPIC)
def find_pattern(
    wiring: Wiring, incidence: Incidence, parent: Array, seen_by: Array, ends: Array, rows: Array
) -> None:
    """Walk the elimination tree from each entry of Y to the diagonal, which gives a row of L.

    Args:
        wiring: The branches, with the places of their conductors.
        incidence: Its lists of conductors.
        parent: Comes as -1, and leaves with each place's parent in the elimination tree.
        seen_by: Room for the last row that has reached each place.
        ends: For each column, it goes up by one for each entry.
        rows: Unless it is empty, each entry's row goes where `ends` points.
    """
    for i in range(len(ends)):
        seen_by[i] = i
        for at in range(incidence.start[i], incidence.start[i + 1]):
            branch = wiring.branches[incidence.branch[at]]
            for conductor in range(branch.first, branch.first + branch.size):
                k = wiring.conductors[conductor].place
                while k < i and seen_by[k] != i:
                    if len(rows):
                        rows[ends[k]] = i
                    ends[k] += 1
                    seen_by[k] = i
                    if parent[k] < 0:
                        parent[k] = i
                    k = parent[k]


@kernel(TOPIC)
def find_heights(parent: Array, heights: Array) -> None:
    """For each place, how far it lies above its deepest leaf. `heights` comes as 0."""
    for j in range(len(parent)):
        if parent[j] >= 0:
            heights[parent[j]] = max(heights[parent[j]], heights[j] + 1)
