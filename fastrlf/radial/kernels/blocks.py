"""The passes over the tree for one case, with WIDTH neighbouring nodes in the lanes.

Each takes the nodes from `first` to `end`, which are whole blocks, and does for them what its
namesake does node by node. The work array keeps its layout, so the two can take turns.
"""

from typing import NamedTuple

import numpy as np

from fastrlf.compiled.jit import formula, routine
from fastrlf.compiled.lanes import (
    Real,
    add_four,
    get,
    get_wide,
    larger,
    magnitude,
    put,
    put_wide,
    smaller,
    where,
)
from fastrlf.compiled.rules import voltage_excess
from fastrlf.compiled.transfers import interleave, lane_of, pick, unzip
from fastrlf.compiled.types import WIDTH, Floats
from fastrlf.radial.kernels.equations import (
    angle_step,
    eliminate_branch,
    gap_cost,
    retracted,
    turned,
    warm_flow,
    warm_point,
)
from fastrlf.radial.kernels.layout import ANGLE, NODE, POINT, WARM, Blocks, Extras, Plan, V

Pair = tuple[int, int]
Three = tuple[Real, Real, Real]


class _Nodes(NamedTuple):
    r: Real
    x: Real
    z2: Real
    k: Real
    g: Real
    b: Real


class _Factors(NamedTuple):
    pp: Real
    pq: Real
    qp: Real
    qq: Real
    p1: Real
    q1: Real


_NODE_FIELDS, _WARM_FIELDS, _TURN = NODE.itemsize // 8, WARM.itemsize // 8, 6


@formula
def run_count(blocks: Blocks | None) -> int:
    if blocks is not None:
        return len(blocks.runs)
    return 1


@formula
def run_at(plan: Plan, blocks: Blocks | None, run: int) -> tuple[int, int, int]:
    """Without blocks, one run takes all nodes one by one."""
    if blocks is not None:
        return blocks.runs[run, 0], blocks.runs[run, 1], blocks.runs[run, 2]
    return plan.roots, len(plan.nodes), len(plan.nodes)


@formula
def _six(table: Floats, at: int) -> tuple[Real, ...]:
    first = get_wide(table, at), get_wide(table, at + WIDTH), get_wide(table, at + 2 * WIDTH)
    at += 3 * WIDTH
    rest = get_wide(table, at), get_wide(table, at + WIDTH), get_wide(table, at + 2 * WIDTH)
    return first + rest


@formula
def _two(work: Floats, slot: int) -> tuple[Real, Real]:
    """Of records with two slots, the first of each and the second."""
    return unzip(get_wide(work, slot), get_wide(work, slot + WIDTH))


@formula
def _put_two(work: Floats, slot: int, first: Real, second: Real) -> None:
    low, high = interleave(first, second)
    put_wide(work, slot, low)
    put_wide(work, slot + WIDTH, high)


@formula
def _four(work: Floats, slot: int) -> tuple[Real, Real, Real, Real]:
    low, high = _two(work, slot), _two(work, slot + 2 * WIDTH)
    even, odd = unzip(low[0], high[0]), unzip(low[1], high[1])
    return even[0], odd[0], even[1], odd[1]


@formula
def _put_four(work: Floats, slot: int, values: tuple[Real, ...]) -> None:
    even, odd = interleave(values[0], values[2]), interleave(values[1], values[3])
    _put_two(work, slot, even[0], odd[0])
    _put_two(work, slot + 2 * WIDTH, even[1], odd[1])


@formula
def _ones(blocks: Blocks) -> Real:
    any_value = get_wide(blocks.nodes, 0)
    return where(any_value == any_value, 1.0, 1.0)


@formula
def _joined(so_far: Three, cost: Real, lowest: Real, excess: Real) -> Three:
    total, low, high = so_far
    for k in range(WIDTH):
        total, low = total + lane_of(cost, k), smaller(lane_of(lowest, k), low)
        high = larger(lane_of(excess, k), high)
    return total, low, high


@routine
def eliminate_blocks(
    plan: Plan,
    extras: Extras | None,
    blocks: Blocks,
    work: Floats,
    points: Pair,
    span: Pair,
    so_far: Three,
) -> Three:
    (old, new), (first, end) = points, span
    nearest = lowest = sign = _ones(blocks)
    for j in range(end - WIDTH, first - 1, -WIDTH):
        node = _Nodes(*_six(blocks.nodes, _NODE_FIELDS * j))
        sums = plan.ring + 4 * (j & plan.ring_mask)
        (p, q), (p0, q0, p1, q1) = _two(work, plan.loads + 2 * j), _four(work, sums)
        for k in range(4):
            put_wide(work, sums + WIDTH * k, 0.0 * _ones(blocks))
        p1, q1 = node.g + p1, q1 - node.b
        if extras is not None:
            _put_two(work, extras.slopes + 2 * j, p1, q1)
        a, b, _, _ = _four(work, old + POINT * j)
        p0, q0, p1, q1, pivot = eliminate_branch(node, a, b, p + p0, q + q0, p1, q1)
        _put_four(work, new + POINT * j, (p0, q0, p1, q1))
        for k in range(WIDTH - 1, -1, -1):
            own, parent = new + POINT * (j + k), blocks.parents[np.uint64(j + k)]
            flow = get(work, own), get(work, own + 1), get(work, own + 2), get(work, own + 3)
            add_four(work, plan.ring + (parent & (4 * plan.ring_mask)), flow)
        nearest, lowest = smaller(magnitude(pivot), nearest), smaller(pivot, lowest)
        if extras is not None:
            sign = where(pivot < 0.0, -sign, sign)
    near, low, product = so_far
    for k in range(WIDTH):
        near, low = smaller(lane_of(nearest, k), near), smaller(lane_of(lowest, k), low)
        product *= lane_of(sign, k)
    return near, low, product


@routine
def step_blocks(
    blocks: Blocks,
    work: Floats,
    points: Pair,
    span: Pair,
    tol: float,
    so_far: Three,
) -> Three:
    (old, new), lowest = points, _ones(blocks)
    cost, excess = 0.0 * lowest, -lowest
    for j in range(span[0], span[1], WIDTH):
        node = _Nodes(*_six(blocks.nodes, _NODE_FIELDS * j))
        (p0, q0, p1, q1), (a, b, v, _) = _four(work, new + POINT * j), _four(work, old + POINT * j)
        above = pick(work, new + V, blocks.parents, j)
        found = retracted(node, a, b, node.k * above, p0 + p1 * above, q0 + q1 * above)
        _put_four(work, new + POINT * j, found)
        cost, lowest = cost + gap_cost(node, found[3]), smaller(found[2], lowest)
        excess = larger(voltage_excess(v, found[2], tol), excess)
    return _joined(so_far, cost, lowest, excess)


@routine
def warm_up_blocks(plan: Plan, blocks: Blocks, work: Floats, first: int, end: int) -> None:
    zero = 0.0 * _ones(blocks)
    for j in range(end - WIDTH, first - 1, -WIDTH):
        sums = plan.ring + 2 * (j & plan.ring_mask)
        (p, q), (p0, q0) = _two(work, plan.loads + 2 * j), _two(work, sums)
        _put_two(work, sums, zero, zero)
        p, q = warm_flow(_Factors(*_six(blocks.factors, _WARM_FIELDS * j)), p + p0, q + q0)
        _put_four(work, POINT * j, (p, q, zero, zero))
        for k in range(WIDTH - 1, -1, -1):
            own, parent = POINT * (j + k), blocks.parents[np.uint64(j + k)]
            sums = plan.ring + (parent & (4 * plan.ring_mask)) // 2
            p_sum = get(work, sums) + get(work, own)
            q_sum = get(work, sums + 1) + get(work, own + 1)
            put(work, sums, p_sum)
            put(work, sums + 1, q_sum)


@routine
def warm_down_blocks(blocks: Blocks, work: Floats, first: int, end: int, so_far: Three) -> Three:
    lowest = _ones(blocks)
    cost = 0.0 * lowest
    for j in range(first, end, WIDTH):
        node = _Nodes(*_six(blocks.nodes, _NODE_FIELDS * j))
        factors = _Factors(*_six(blocks.factors, _WARM_FIELDS * j))
        p0, q0, _, _ = _four(work, POINT * j)
        found = warm_point(node, factors, p0, q0, pick(work, V, blocks.parents, j))
        _put_four(work, POINT * j, found)
        cost, lowest = cost + gap_cost(node, found[3]), smaller(found[2], lowest)
    return _joined(so_far, cost, lowest, cost)


@routine
def angle_blocks(blocks: Blocks, work: Floats, point: int, first: int, end: int) -> None:
    for j in range(first, end, WIDTH):
        node = _Nodes(*_six(blocks.nodes, _NODE_FIELDS * j))
        a, b, v, _ = _four(work, point + POINT * j)
        turn = get_wide(blocks.nodes, _NODE_FIELDS * j + _TURN * WIDTH)
        above = pick(work, point + ANGLE, blocks.parents, j)
        angle = turned(above, turn, angle_step(node, a, b, 1.0))
        _put_four(work, point + POINT * j, (a, b, v, angle))
