"""The warm start. LinDistFlow's factors do not depend on the loads, so they are
worked out once, and the first pass does half the arithmetic on half the memory.
"""

import numpy as np

from fastrlf.compiled.jit import kernel, routine
from fastrlf.compiled.lanes import Real, get, put, smaller, spread
from fastrlf.compiled.rules import TINY_PIVOT
from fastrlf.compiled.types import Array, Floats
from fastrlf.radial.kernels.blocks import run_at, run_count, warm_down_blocks, warm_up_blocks
from fastrlf.radial.kernels.equations import (
    eliminate_branch,
    gap_cost,
    transfer,
    warm_flow,
    warm_point,
)
from fastrlf.radial.kernels.layout import GAP, P0, POINT, Q0, A, B, Blocks, Plan, V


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
def warm_start(plan: Plan, blocks: Blocks | None, work: Floats) -> tuple[Real, Real]:
    """Make it the first point. Returns its cost and its lowest v."""
    for slot in range(plan.ring, plan.ring + 2 * (plan.ring_mask + 1)):
        put(work, slot, 0.0)
    for run in range(run_count(blocks) - 1, -1, -1):
        first, middle, end = run_at(plan, blocks, run)
        if blocks is not None:
            warm_up_blocks(plan, blocks, work, middle, end)
        for j in range(middle - 1, first - 1, -1):
            sums = plan.ring + 2 * (j & plan.ring_mask)
            p = get(work, plan.loads + 2 * j) + get(work, sums)
            q = get(work, plan.loads + 2 * j + 1) + get(work, sums + 1)
            put(work, sums, 0.0)
            put(work, sums + 1, 0.0)
            p, q = warm_flow(plan.factors[np.uint64(j)], p, q)
            put(work, POINT * j + P0, p)
            put(work, POINT * j + Q0, q)
            sums = plan.ring + 2 * (plan.nodes[np.uint64(j)].parent & plan.ring_mask)
            put(work, sums, get(work, sums) + p)
            put(work, sums + 1, get(work, sums + 1) + q)
    cost, lowest = spread(work, 0.0), spread(work, 1.0)
    for run in range(run_count(blocks)):
        first, middle, end = run_at(plan, blocks, run)
        for j in range(first, middle):
            node, factors = plan.nodes[np.uint64(j)], plan.factors[np.uint64(j)]
            p, q = get(work, POINT * j + P0), get(work, POINT * j + Q0)
            a, b, v, gap = warm_point(node, factors, p, q, get(work, POINT * node.parent + V))
            put(work, POINT * j + A, a)
            put(work, POINT * j + B, b)
            put(work, POINT * j + V, v)
            put(work, POINT * j + GAP, gap)
            cost, lowest = cost + gap_cost(node, gap), smaller(v, lowest)
        if blocks is not None:
            cost, lowest, _ = warm_down_blocks(blocks, work, middle, end, (cost, lowest, cost))
    return cost, lowest
