"""The passes over the tree for one case, with WIDTH neighbouring nodes in the lanes.

A block is WIDTH nodes in a row of which none hangs on another. Each pass here does for a span of
whole blocks what its namesake in `elimination` or `outputs` does node by node. The work array
keeps its layout, so the two can take turns, as `Blocks.runs` says.
"""

from typing import NamedTuple

import numpy as np

from fastrlf.compiled.jit import formula, routine
from fastrlf.compiled.lanes import (
    Real,
    add_four,
    get_wide,
    larger,
    magnitude,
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
)
from fastrlf.radial.kernels.layout import ANGLE, NODE, POINT, Blocks, Extras, Plan, V
from fastrlf.radial.kernels.slots import Pivots, Points, Span, Trial, get_four, ring_slot

_FLOATS_A_NODE = NODE.itemsize // 8


class _Nodes(NamedTuple):
    """The fields of NODE for a block, which the equations take in place of one record."""

    r: Real
    x: Real
    z2: Real
    k: Real
    g: Real
    b: Real
    turn: Real


@formula
def run_count(blocks: Blocks | None) -> int:
    """Without blocks, one run takes all nodes one by one."""
    if blocks is not None:
        return len(blocks.runs)
    return 1


@formula
def run_at(plan: Plan, blocks: Blocks | None, run: int) -> tuple[Span, Span]:
    """The nodes of a run that go one by one, and those after them that go in blocks."""
    if blocks is not None:
        middle = blocks.runs[run, 1]
        return (blocks.runs[run, 0], middle), (middle, blocks.runs[run, 2])
    count = len(plan.nodes)
    return (plan.roots, count), (count, count)


@formula
def _nodes_from(blocks: Blocks, j: int) -> _Nodes:
    """The fields of the block that starts at node j. They lie in the order of layout.NODE's."""
    start = _FLOATS_A_NODE * j
    return _Nodes(
        r=get_wide(blocks.nodes, start),
        x=get_wide(blocks.nodes, start + WIDTH),
        z2=get_wide(blocks.nodes, start + 2 * WIDTH),
        k=get_wide(blocks.nodes, start + 3 * WIDTH),
        g=get_wide(blocks.nodes, start + 4 * WIDTH),
        b=get_wide(blocks.nodes, start + 5 * WIDTH),
        turn=get_wide(blocks.nodes, start + 6 * WIDTH),
    )


@formula
def _in_all_lanes(blocks: Blocks, value: float) -> Real:
    """A vector with this value in every lane. For one case, `spread` would give a float."""
    any_vector = get_wide(blocks.nodes, 0)
    return where(any_vector == any_vector, value, value)


@formula
def _load_pairs(work: Floats, slot: int) -> tuple[Real, Real]:
    """Load two slots for each node of a block, as a vector of the first and one of the second."""
    return unzip(get_wide(work, slot), get_wide(work, slot + WIDTH))


@formula
def _store_pairs(work: Floats, slot: int, first: Real, second: Real) -> None:
    lower, upper = interleave(first, second)
    put_wide(work, slot, lower)
    put_wide(work, slot + WIDTH, upper)


@formula
def _load_fours(work: Floats, slot: int) -> tuple[Real, Real, Real, Real]:
    """Load four slots for each node of a block, as four vectors."""
    lower_even, lower_odd = _load_pairs(work, slot)
    upper_even, upper_odd = _load_pairs(work, slot + 2 * WIDTH)
    first, third = unzip(lower_even, upper_even)
    second, fourth = unzip(lower_odd, upper_odd)
    return first, second, third, fourth


@formula
def _store_fours(work: Floats, slot: int, values: tuple[Real, Real, Real, Real]) -> None:
    first, second, third, fourth = values
    lower_even, upper_even = interleave(first, third)
    lower_odd, upper_odd = interleave(second, fourth)
    _store_pairs(work, slot, lower_even, lower_odd)
    _store_pairs(work, slot + 2 * WIDTH, upper_even, upper_odd)


@formula
def _add_to_parents(plan: Plan, blocks: Blocks, work: Floats, point: int, first: int) -> None:
    """Add a block's eliminated flows to the ring, one by one, as its nodes may be siblings."""
    for lane in range(WIDTH - 1, -1, -1):
        j = first + lane
        # This is the parent's `ring_slot`, as a node has four slots in a point and in the ring.
        sums = plan.ring + (blocks.parent_slots[np.uint64(j)] & (POINT * plan.ring_mask))
        add_four(work, sums, get_four(work, point + POINT * j))


@routine
def eliminate_blocks(
    plan: Plan,
    extras: Extras | None,
    blocks: Blocks,
    work: Floats,
    points: Points,
    span: Span,
    so_far: Pivots,
) -> Pivots:
    """The pass up, for a span of blocks."""
    old, new = points
    first, end = span
    nearest_zero = lowest = sign = _in_all_lanes(blocks, 1.0)
    for j in range(end - WIDTH, first - 1, -WIDTH):
        nodes = _nodes_from(blocks, j)
        sums = ring_slot(plan, j, 4)
        p0, q0, p1, q1 = _load_fours(work, sums)
        for vector in range(4):
            put_wide(work, sums + WIDTH * vector, _in_all_lanes(blocks, 0.0))
        p_load, q_load = _load_pairs(work, plan.loads + 2 * j)
        p0, q0 = p0 + p_load, q0 + q_load
        p1, q1 = p1 + nodes.g, q1 - nodes.b
        if extras is not None:
            _store_pairs(work, extras.slopes + 2 * j, p1, q1)

        a, b, _, _ = _load_fours(work, old + POINT * j)
        p0, q0, p1, q1, pivot = eliminate_branch(nodes, a, b, p0, q0, p1, q1)
        _store_fours(work, new + POINT * j, (p0, q0, p1, q1))
        _add_to_parents(plan, blocks, work, new, j)

        nearest_zero = smaller(magnitude(pivot), nearest_zero)
        lowest = smaller(pivot, lowest)
        if extras is not None:
            sign = where(pivot < 0.0, -sign, sign)
    for lane in range(WIDTH):
        so_far = Pivots(
            smaller(lane_of(nearest_zero, lane), so_far.nearest_zero),
            smaller(lane_of(lowest, lane), so_far.lowest),
            lane_of(sign, lane) * so_far.sign,
        )
    return so_far


@routine
def step_blocks(
    blocks: Blocks, work: Floats, points: Points, span: Span, tol: float, so_far: Trial
) -> Trial:
    """The pass down, for a span of blocks."""
    old, new = points
    first, end = span
    cost = _in_all_lanes(blocks, 0.0)
    lowest_v = _in_all_lanes(blocks, 1.0)
    excess = _in_all_lanes(blocks, -1.0)
    for j in range(first, end, WIDTH):
        nodes = _nodes_from(blocks, j)
        p0, q0, p1, q1 = _load_fours(work, new + POINT * j)
        a_old, b_old, v_old, _ = _load_fours(work, old + POINT * j)
        v_parent = pick(work, new + V, blocks.parent_slots, j)
        p, q = p0 + p1 * v_parent, q0 + q1 * v_parent
        a, b, v, gap = retracted(nodes, a_old, b_old, nodes.k * v_parent, p, q)
        _store_fours(work, new + POINT * j, (a, b, v, gap))

        cost = cost + gap_cost(nodes, gap)
        lowest_v = smaller(v, lowest_v)
        excess = larger(voltage_excess(v_old, v, tol), excess)
    for lane in range(WIDTH):
        so_far = Trial(
            so_far.cost + lane_of(cost, lane),
            smaller(lane_of(lowest_v, lane), so_far.lowest_v),
            larger(lane_of(excess, lane), so_far.excess),
        )
    return so_far


@routine
def angle_blocks(blocks: Blocks, work: Floats, point: int, span: Span) -> None:
    """The pass down that finds the angles, for a span of blocks."""
    first, end = span
    for j in range(first, end, WIDTH):
        nodes = _nodes_from(blocks, j)
        a, b, v, _ = _load_fours(work, point + POINT * j)
        parent_angle = pick(work, point + ANGLE, blocks.parent_slots, j)
        angle = turned(parent_angle, nodes.turn, angle_step(nodes, a, b, 1.0))
        _store_fours(work, point + POINT * j, (a, b, v, angle))
