"""The order in which buses are eliminated."""

import heapq
from itertools import count

import numpy as np

from fastrlf.compiled.types import Array


def elimination_order(edges: Array, needed: Array, last: Array) -> tuple[Array, int]:
    """The rank of each bus, and how many come first because they can be removed for good.

    Those are not `needed` and have at most two neighbours. The rest follow by minimum degree, which
    leaves a tree without fill, and the `last` ones at the end.
    """
    around: list[set[int]] = [set() for _ in range(len(needed))]
    for first, second in edges.tolist():
        around[first].add(second)
        around[second].add(first)
    order: list[int] = []
    ticket, done, sizes = count(), [False] * len(needed), []
    for allowed, most in ((~needed & ~last, 2), (~last, len(needed)), (last, len(needed))):
        may = allowed.tolist()
        # Tickets take equal degrees in the order of their arrival, so one level follows another.
        heap = [
            (len(around[bus]), next(ticket), bus)
            for bus in np.flatnonzero(allowed).tolist()
            if not done[bus]
        ]
        heapq.heapify(heap)
        while heap and heap[0][0] <= most:
            degree, _, bus = heapq.heappop(heap)
            neighbours = around[bus]
            if done[bus] or degree != len(neighbours):
                continue
            done[bus] = True
            order.append(bus)
            for other in neighbours:
                own = around[other]
                own |= neighbours
                own.discard(bus)
                own.discard(other)
                if may[other]:
                    heapq.heappush(heap, (len(own), next(ticket), other))
        sizes.append(len(order))
    rank = np.empty(len(needed), np.int64)
    rank[order] = np.arange(len(order))
    return rank, sizes[0]
