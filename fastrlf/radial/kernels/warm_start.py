"""The warm start. LinDistFlow's factors do not depend on the loads, so they are
worked out once, and the first pass does half the arithmetic on half the memory.
"""

import numpy as np

from fastrlf.compiled.jit import kernel, routine
from fastrlf.compiled.lanes import Real, get, put, smaller, spread
from fastrlf.compiled.rules import TINY_PIVOT
from fastrlf.compiled.types import Array, Floats
from fastrlf.radial.kernels.equations import (
    eliminate_branch,
    far_voltage,
    gap_cost,
    tangent_gap,
    transfer,
)
from fastrlf.radial.kernels.layout import GAP, P0, POINT, Q0, A, B, Plan, V


@kernel("preparing networks")
def factorize(nodes: Array, roots: int, factors: Array) -> bool:
    """Fill zeroed layout.WARM records. Returns whether all pivots are safely positive."""
    sound = True
    for j in range(len(nodes) - 1, roots - 1, -1):
        node, own = nodes[j], factors[j]
        p1, q1 = own.p1 + node.g, own.q1 - node.b
        own.pp, own.qp, own.pq, own.qq = transfer(node, 0.0, 0.0, p1, q1)
        _, _, own.p1, own.q1, pivot = eliminate_branch(node, 0.0, 0.0, 0.0, 0.0, p1, q1)
        factors[node.parent].p1 += own.p1
        factors[node.parent].q1 += own.q1
        sound &= pivot > TINY_PIVOT
    return sound


@routine
def warm_start(plan: Plan, work: Floats, point: int) -> tuple[Real, Real]:
    """Put the warm start at `point`. Returns its cost and its lowest v."""
    for slot in range(plan.ring, plan.ring + 2 * (plan.ring_mask + 1)):
        put(work, slot, 0.0)
    for j in range(len(plan.nodes) - 1, plan.roots - 1, -1):
        own, sums = plan.factors[np.uint64(j)], plan.ring + 2 * (j & plan.ring_mask)
        p = get(work, plan.loads + 2 * j) + get(work, sums)
        q = get(work, plan.loads + 2 * j + 1) + get(work, sums + 1)
        put(work, sums, 0.0)
        put(work, sums + 1, 0.0)
        flow = own.pp * p + own.pq * q, own.qp * p + own.qq * q
        sums = plan.ring + 2 * (plan.nodes[np.uint64(j)].parent & plan.ring_mask)
        for part in range(2):
            put(work, point + POINT * j + P0 + part, flow[part])
            put(work, sums + part, get(work, sums + part) + flow[part])
    cost, lowest = spread(work, 0.0), spread(work, 1.0)
    for j in range(plan.roots, len(plan.nodes)):
        node, own, slot = plan.nodes[np.uint64(j)], plan.factors[np.uint64(j)], point + POINT * j
        v_parent = get(work, point + POINT * node.parent + V)
        p, q = get(work, slot + P0) + own.p1 * v_parent, get(work, slot + Q0) + own.q1 * v_parent
        w = node.k * v_parent
        v, inverse = far_voltage(node, w, p, q, 0.0), 1.0 / w
        gap = tangent_gap(p * inverse, q * inverse, w)
        put(work, slot + A, p * inverse)
        put(work, slot + B, q * inverse)
        put(work, slot + V, v)
        put(work, slot + GAP, gap)
        cost, lowest = cost + gap_cost(node, gap), smaller(v, lowest)
    return cost, lowest
