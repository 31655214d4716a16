"""The order in which buses are eliminated."""

import heapq
from itertools import count

import numpy as np

from fastrlf.compiled.types import Booleans, Integers
from fastrlf.nodal.kernels.ordering import GONE, BusGraph, eliminate_leaves_and_links


def elimination_order(edges: Integers, needed: Booleans, last: Booleans) -> tuple[Integers, int]:
    """The rank of each bus, and how many come first because they can be removed for good.

    Those are not `needed` and have at most two neighbours. The rest follow by minimum degree, which
    leaves a tree without fill, and the `last` ones at the end. `edges` is (edges, 2).
    """
    size = len(needed)
    graph = _graph(edges, size)
    order, leaves, links = np.empty((3, size), np.int64)
    removed = eliminate_leaves_and_links(graph, ~needed & ~last, order, leaves, links)
    done = removed + eliminate_leaves_and_links(graph, ~last, order[removed:], leaves, links)
    order[done:] = _minimum_degree(graph, set(np.flatnonzero(last).tolist()))
    rank = np.empty(size, np.int64)
    rank[order] = np.arange(size)
    return rank, removed


def _graph(edges: Integers, size: int) -> BusGraph:
    """The graph in which parallel edges are one."""
    keys = np.unique(edges.min(axis=1) * size + edges.max(axis=1))
    ends = np.column_stack(np.divmod(keys, size)).ravel()  # an edge's two ends are neighbours here
    by_bus = ends.argsort(kind="stable")
    twins = by_bus.argsort()[by_bus ^ 1]  # flipping the last bit gives the edge's other end
    degree = np.bincount(ends, minlength=size)
    start = np.append(0, np.cumsum(degree))
    return BusGraph(start, ends[by_bus].astype(np.int64), twins, degree)


def _minimum_degree(graph: BusGraph, last: set[int]) -> list[int]:
    """The order of the buses that are left, which lie on loops or are among the `last`."""
    neighbours = {bus: set[int]() for bus in np.flatnonzero(graph.degree != GONE).tolist()}
    halves = np.flatnonzero(graph.twin != GONE)
    far_buses = graph.bus[graph.twin[halves]]
    for bus, other in zip(graph.bus[halves].tolist(), far_buses.tolist(), strict=True):
        neighbours[bus].add(other)

    tickets = count()  # equal degrees go in the order of their arrival

    def entry(bus: int) -> tuple[bool, int, int, int]:
        return bus in last, len(neighbours[bus]), next(tickets), bus

    heap = [entry(bus) for bus in neighbours]
    heapq.heapify(heap)
    order = []
    while heap:
        _, degree, _, bus = heapq.heappop(heap)
        is_current = bus in neighbours and degree == len(neighbours[bus])
        if is_current:
            order.append(bus)
            clique = neighbours.pop(bus)
            for other in clique:
                neighbours[other] |= clique
                neighbours[other] -= {bus, other}
                heapq.heappush(heap, entry(other))
    return order
