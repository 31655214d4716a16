"""Lay a forest out for the kernels: whole, or reduced to the nodes that matter."""

import math
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import WIDTH, Array, Floats
from fastrlf.radial.kernels import layout
from fastrlf.radial.kernels.contraction import contract
from fastrlf.radial.kernels.layout import POINT, Blocks, Plan
from fastrlf.radial.kernels.warm_start import factorize

# A reduction must pay for its preparation and for the recovery of the voltages it removed.
_FEWEST_NODES = 200
_MOST_KEPT = 0.8
_FEWEST_BLOCKS = 32

_NO_RECOVERY = np.zeros(0, layout.RECOVERY)


def _gradient_bound(nodes: Array, roots: int) -> float:
    """|grad f| <= 2 |A| sqrt(f), and no row or column of A sums to more than this."""
    children = int(np.bincount(nodes["parent"] + 1)[roots + 1 :].max(initial=0))
    values = np.abs(nodes.view(float).reshape(len(nodes), -1)[:, 2:6].T, order="C")
    z2, k, g, b = values.max(axis=1).tolist()
    return 2 * ((children + 2) * k + (3 * math.sqrt(z2) + z2) / float(values[1].min()) + g + b)


def make_plan(
    nodes: Array, roots: int, node_of: Array, generation: Floats, base_mva: float, extra_slots: int
) -> Plan:
    """`generation` has rows of p and q by node. A point gets `extra_slots` for Extras."""
    count = len(nodes)
    loaded = np.zeros(count + 1, bool)
    loaded[node_of] = True
    special = (~loaded[:count] | generation.any(axis=0)).nonzero()[0]
    injections = np.zeros(len(special), layout.INJECTION)
    if len(special):
        injections["p"], injections["q"] = generation[:, special]
        injections["node"], injections["loaded"] = special, loaded[special]
    point = POINT * (count + 1) + extra_slots
    ring = 2 * point + 2 * (count + 1)
    ring_size = 1 << int((np.arange(count) - nodes["parent"]).max()).bit_length()
    factors = np.zeros(0 if extra_slots else count, layout.WARM)
    if len(factors) and not factorize(nodes, roots, factors):
        factors = factors[:0]
    return Plan(
        nodes=nodes,
        node_of=node_of,
        inputs=np.arange(len(node_of), dtype=np.int32),
        injections=injections,
        factors=factors,
        recovery=_NO_RECOVERY,
        roots=roots,
        per_mva=1.0 / base_mva,
        gradient_bound=_gradient_bound(nodes, roots),
        point_size=point,
        loads=2 * point,
        ring=ring,
        ring_mask=ring_size - 1,
        size=ring + max(4 * ring_size, 4 * WIDTH),
    )


def blocks_of(plan: Plan) -> Blocks | None:
    """None if too few of its nodes lie side by side."""
    count, parents = len(plan.nodes) // WIDTH, plan.nodes["parent"]
    if count < _FEWEST_BLOCKS:
        return None
    firsts, is_block = WIDTH * np.arange(count), np.zeros(count + 2, bool)
    is_block[1:-1] = np.maximum.reduceat(parents[: WIDTH * count], firsts) < firsts
    is_block[: 1 + math.ceil(plan.roots / WIDTH)] = False
    if 2 * np.count_nonzero(is_block) < count:
        return None
    edges = WIDTH * (is_block[1:] != is_block[:-1]).nonzero()[0]
    edges = np.concatenate([[plan.roots], edges, [len(parents)] * 2])
    nodes, factors = (
        each[: WIDTH * count].view(float).reshape(-1, WIDTH, each.itemsize // 8).swapaxes(1, 2)
        for each in (plan.nodes, plan.factors)
    )
    runs = np.column_stack([edges[:-1:2], edges[1::2], edges[2::2]])
    return Blocks(runs, nodes.ravel(), factors.ravel(), POINT * parents)


class Reduction(NamedTuple):
    """A plan without the unloaded nodes. It holds for loads that leave them empty."""

    plan: Plan
    removed: Array  # for each bus, whether it is left out
    recovery: Array  # for each node of the whole forest
    parts: Array
    blocks: Blocks | None = None

    def holds_for(self, p: Floats, q: Floats) -> bool:
        return not (np.logical_or(p, q) & self.removed).any()

    def expand(self, whole: Plan, work: Floats, point: int) -> Floats:
        """A work array of the whole forest, whose first point is this solution."""
        found, count, sources = self.recovery, len(whole.nodes), 2 * whole.roots
        own = point + POINT * found["node"]
        t = work[own + layout.A] - 1j * work[own + layout.B]
        voltage, current = found["c"] - found["d"] * t, self.parts["e"] + self.parts["f"] * t
        ratio = current / (voltage + (whole.nodes["r"] + 1j * whole.nodes["x"]) * current)
        state = np.zeros(whole.size)
        rows = state[: POINT * count].reshape(count, POINT)
        rows[:, layout.A], rows[:, layout.B] = ratio.real, -ratio.imag
        v_parent = work[point + POINT * found["parent"] + layout.V]
        rows[:, layout.V] = v_parent * (voltage.real**2 + voltage.imag**2)
        state[whole.loads :][:sources] = work[self.plan.loads :][:sources]
        return state


def reduce_plan(whole: Plan, p: Floats, q: Floats, generation: Floats) -> Reduction | None:
    """The reduction of a radial network for the buses that these loads leave empty, if it pays."""
    count = len(whole.nodes)
    if count < _FEWEST_NODES:
        return None
    kept = np.append(generation.any(axis=0), False)
    kept[whole.node_of[np.logical_or(p, q)]] = kept[: whole.roots] = True
    if np.count_nonzero(kept) > _MOST_KEPT * count:
        return None
    parts, nodes = np.zeros(count, layout.PART), np.zeros(count, layout.NODE)
    parts["kept"], recovery = kept[:count], np.zeros(count + 1, layout.RECOVERY)
    size = contract(whole.nodes, whole.roots, parts, nodes, recovery)
    if size > _MOST_KEPT * count:
        return None
    recovery["node"][count] = recovery["parent"][count] = size
    kept[:count], kept[count] = parts["kept"], False
    place = np.where(kept, recovery["node"], np.int32(size))
    moved = np.zeros((2, size + 1))
    moved[:, place[:count]] = generation
    node_of = place[whole.node_of]
    plan = make_plan(
        nodes[:size].copy(), whole.roots, node_of, moved[:, :size], 1 / whole.per_mva, 0
    )
    plan = plan._replace(
        inputs=plan.inputs[node_of < size],
        recovery=recovery.take(whole.node_of),
        per_mva=whole.per_mva,
    )
    return Reduction(plan, node_of == size, recovery[:count], parts, blocks_of(plan))
