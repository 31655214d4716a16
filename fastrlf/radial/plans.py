"""Lay a forest out for the kernels: the parts of its work array, and its blocks of nodes."""

import math

import numpy as np

from fastrlf.compiled.types import WIDTH, Array, Floats
from fastrlf.radial.borders import Borders
from fastrlf.radial.kernels.layout import (
    INJECTION,
    POINT,
    RECOVERY,
    SPINE_SLOTS,
    Blocks,
    Extras,
    Plan,
)

# Blocks pay for their preparation only in a large tree, and if they hold enough of its nodes.
_FEWEST_BLOCKS = 32
_LEAST_SHARE_IN_BLOCKS = 0.5

_NO_RECOVERY = np.zeros(0, RECOVERY)


def make_plan(
    nodes: Array,
    roots: int,
    node_of: Array,
    generation: Floats,
    per_mva: float,
    extra_slots: int = 0,
) -> Plan:
    """The plan of a forest.

    Args:
        nodes: Its NODE records, of which the first `roots` are sources.
        node_of: The node of each bus.
        generation: (2, nodes) of constant p and q, per unit.
        per_mva: One over the base.
        extra_slots: How many slots `Extras` needs in each point.
    """
    count = len(nodes)
    with_spare = count + 1
    point_size = POINT * with_spare + extra_slots
    loads = 2 * point_size
    ring = loads + 2 * with_spare
    # No two nodes that wait for their turn at once lie further apart than a child and its parent.
    furthest_parent = int((np.arange(count) - nodes["parent"]).max())
    ring_places = 1 << furthest_parent.bit_length()
    return Plan(
        nodes=nodes,
        node_of=node_of,
        buses_read=np.arange(len(node_of), dtype=np.int32),
        injections=_injections(node_of, generation),
        recovery=_NO_RECOVERY,
        roots=roots,
        per_mva=per_mva,
        gradient_bound=_gradient_bound(nodes, roots),
        point_size=point_size,
        loads=loads,
        ring=ring,
        ring_mask=ring_places - 1,
        size=ring + 4 * max(ring_places, WIDTH),  # the outputs stage four tiles in the ring
    )


def _injections(node_of: Array, generation: Floats) -> Array:
    """A record for each node whose net load is not simply the load of a bus."""
    count = generation.shape[1]
    has_load = np.zeros(count + 1, bool)
    has_load[node_of] = True
    nodes = (~has_load[:count] | generation.any(axis=0)).nonzero()[0]
    injections = np.zeros(len(nodes), INJECTION)
    if len(nodes):
        injections["p"], injections["q"] = generation[:, nodes]
        injections["node"] = nodes
        injections["has_load"] = has_load[nodes]
    return injections


def _gradient_bound(nodes: Array, roots: int) -> float:
    """A factor that bounds |grad f| by sqrt(f).

    For the linear equations A u = b, |grad f| <= 2 |A| sqrt(f). And |A| is at most the largest
    sum of a row or column, for which the largest value of each coefficient will do.
    """
    most_children = int(np.bincount(nodes["parent"] + 1)[roots + 1 :].max(initial=0))
    sizes = np.abs([nodes["z2"], nodes["k"], nodes["g"], nodes["b"]])
    z2, k, g, b = sizes.max(axis=1).tolist()
    least_k = float(nodes["k"].min())
    of_flows = (most_children + 2) * k  # a node's own flow or voltage, its parent's, its children's
    of_impedances = (3 * math.sqrt(z2) + z2) / least_k  # r and x, which are at most |z|, and z²
    of_shunts = g + b
    return 2 * (of_flows + of_impedances + of_shunts)


def make_extras(plan: Plan, shares: Array, borders: Borders) -> Extras:
    """Lay out what borders and voltage-dependent loads need. No reactive limit is enforced."""
    border_count = len(borders.records)
    row_width = WIDTH * (border_count // WIDTH + 1)
    pinned = plan.size
    slopes = pinned + border_count
    spine_slots = slopes + 2 * len(plan.nodes)
    traces = spine_slots + SPINE_SLOTS * len(borders.spine)
    return Extras(
        shares=shares,
        borders=borders.unlimited,
        spine=borders.spine,
        vm_gaps=POINT * (len(plan.nodes) + 1),
        powers=plan.point_size - border_count,
        pinned=pinned,
        slopes=slopes,
        spine_slots=spine_slots,
        traces=traces,
        matrix=traces + 2 * row_width * len(borders.spine),
        row_width=row_width,
        release_rounds=0,
    )


def work_size_with(extras: Extras) -> int:
    """The slots of a work array that has room for these extras, whose matrix comes last."""
    return extras.matrix + extras.row_width * (len(extras.borders) + 1)


def blocks_of(plan: Plan) -> Blocks | None:
    """The blocks of a forest, or None if they would not pay."""
    parents = plan.nodes["parent"]
    group_count = len(parents) // WIDTH
    if group_count < _FEWEST_BLOCKS:
        return None
    # A group of WIDTH nodes is a block if it has no source, and all its parents come before it.
    grouped = WIDTH * group_count
    firsts = np.arange(0, grouped, WIDTH)
    is_block = (np.maximum.reduceat(parents[:grouped], firsts) < firsts) & (firsts >= plan.roots)
    if np.count_nonzero(is_block) < _LEAST_SHARE_IN_BLOCKS * group_count:
        return None

    # Single nodes and blocks take turns at these edges. The last run has no blocks.
    padded = np.concatenate([[False], is_block, [False]])
    turns = WIDTH * (padded[1:] != padded[:-1]).nonzero()[0]
    edges = np.concatenate([[plan.roots], turns, [len(parents), len(parents)]])
    runs = np.column_stack([edges[:-1:2], edges[1::2], edges[2::2]])
    by_field = plan.nodes[:grouped].view(float).reshape(group_count, WIDTH, -1).swapaxes(1, 2)
    return Blocks(runs, by_field.ravel(), parent_slots=POINT * parents)
