"""The order in which buses are eliminated."""

import heapq
from itertools import count

import numpy as np

from fastrlf.compiled.types import Array
from fastrlf.nodal.kernels.peeling import peel


def _minimum_degree(pairs: Array, buses: list[int], last: set[int]) -> list[int]:
    around = {bus: set[int]() for bus in buses}
    for first, second in pairs.tolist():
        around[first].add(second)
    # Tickets take equal degrees in the order of their arrival.
    ticket, order = count(), []
    heap = [(bus in last, len(around[bus]), next(ticket), bus) for bus in buses]
    heapq.heapify(heap)
    while heap:
        _, degree, _, bus = heapq.heappop(heap)
        if bus in around and degree == len(around[bus]):
            order.append(bus)
            for other in (neighbours := around.pop(bus)):
                own = around[other]
                own |= neighbours
                own -= {bus, other}
                heapq.heappush(heap, (other in last, len(own), next(ticket), other))
    return order


def elimination_order(pairs: Array, needed: Array, last: Array) -> tuple[Array, int]:
    """The rank of each bus, and how many come first because they can be removed for good.

    Those are not `needed` and have at most two neighbours. The rest follow by minimum degree, which
    leaves a tree without fill, and the `last` ones at the end.
    """
    size = len(needed)
    keys = np.unique(pairs.min(axis=1) * size + pairs.max(axis=1))
    ends = np.column_stack(np.divmod(keys, size)).ravel()
    by_bus = ends.argsort(kind="stable")
    edges = np.array([ends[by_bus], by_bus.argsort()[by_bus ^ 1]], np.int64)
    degree = np.bincount(ends, minlength=size)
    start, (order, rank) = np.append(0, np.cumsum(degree)), np.empty((2, size), np.int64)
    queues = np.empty((2, size), np.int64)
    removed = peel(start, edges, degree, ~needed & ~last, order, queues)
    done = removed + peel(start, edges, degree, ~last, order[removed:], queues)
    owner, twin = edges[:, edges[1] >= 0]
    left = np.flatnonzero(degree >= 0).tolist()
    order[done:] = _minimum_degree(
        np.c_[owner, edges[0, twin]], left, set(np.flatnonzero(last).tolist())
    )
    rank[order] = np.arange(size)
    return rank, removed
