"""The load flow's forest, with the loads and on the power base that the optimizer works with."""

from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Floats, Integers
from fastrlf.network import Network
from fastrlf.network.internal import places
from fastrlf.optimal.kernels.layout import NODE, rows_of_point
from fastrlf.radial.tree import Tree, end_shunts, tree_of


class Loops(NamedTuple):
    """A branch that closes a loop, or joins two sources, ends at a copy of its far bus."""

    copies: Integers
    originals: Integers
    paths: Floats  # (loops, nodes): 1 on the way to the copy, and -1 on the way to the original
    turns: Floats  # by which phase shifts and sources turn the copy against the original, radians


class Feeder:
    """The nodes of a balanced network, per unit on `base_mva`.

    They are those of `tree`: sources first, parents before children, and one node for branches
    that lie in parallel.
    """

    def __init__(self, net: Network) -> None:
        self.tree = tree = tree_of(net)
        self.base_mva = _power_base(net)
        self.rows = rows_of_point(len(tree.nodes))
        self.loops = _find_loops(tree)
        self.closed_branches = np.flatnonzero(tree.branch_node >= 0)

        # The power that a branch's own shunts draw at the end nearer the source, and at the other.
        g_from, b_from, g_to, b_to = end_shunts(net)
        scale = net.base_mva / self.base_mva
        at_from = scale * (g_from - 1j * b_from)
        at_to = scale * (g_to - 1j * b_to)
        self.near_shunts, self.far_shunts = self.near_and_far(at_from, at_to)
        self.nodes = self._branches()
        self._add_loads(net)
        self._add_branch_shunts(net, at_from, at_to)

    def near_and_far(self, at_from: Array, at_to: Array) -> tuple[Array, Array]:
        """Turn values at the branches' from and to ends into those at their near and far ends.

        The near end is the one towards the source.
        """
        is_reversed = self.tree.entered_from_below
        return np.where(is_reversed, at_to, at_from), np.where(is_reversed, at_from, at_to)

    def by_bus(self, values: Floats) -> Floats:
        """A value for each bus and then each junction, from those of the nodes. NaN if cut off."""
        return np.append(values, np.nan)[self.tree.node_of]

    def _branches(self) -> Array:
        source = self.tree.nodes
        nodes = np.zeros(len(source), NODE)
        nodes["parent"] = source["parent"]
        nodes["k"] = source["k"]
        for key in ("r", "x"):
            nodes[key] = source[key] * (self.base_mva / self.tree.base_mva)
        return nodes

    def _add_loads(self, net: Network) -> None:
        p, q = net.p_load_mw, net.q_load_mvar
        parts = {
            "p_power": p * (1 - net.const_i_p - net.const_z_p),
            "p_current": p * net.const_i_p,
            "p_impedance": p * net.const_z_p + net.g_shunt_mw,
            "q_power": q * (1 - net.const_i_q - net.const_z_q),
            "q_current": q * net.const_i_q,
            "q_impedance": q * net.const_z_q - net.b_shunt_mvar,
        }
        buses = np.arange(len(net.bus_ids))
        for key, power in parts.items():
            self.nodes[key] = self.tree.on_nodes(buses, power / self.base_mva)

    def _add_branch_shunts(self, net: Network, at_from: Array, at_to: Array) -> None:
        closed = self.closed_branches
        for buses, shunts in ((places(net).start, at_from), (places(net).end, at_to)):
            self.nodes["g_branches"] += self.tree.on_nodes(buses[closed], shunts.real[closed])
            self.nodes["q_impedance"] += self.tree.on_nodes(buses[closed], shunts.imag[closed])


def _power_base(net: Network) -> float:
    """The whole load or the whole generation away from the sources, so that flows are about 1."""
    is_embedded = net.gen_in_service & ~np.isin(places(net).gen, places(net).source)
    bounds = np.abs([net.gen_p_min_mw, net.gen_p_max_mw])
    sizes = np.where(np.isinf(bounds), np.abs(net.gen_p_mw), bounds).max(axis=0)
    load_mva = np.hypot(net.p_load_mw, net.q_load_mvar).sum()
    return float(max(load_mva, sizes[is_embedded].sum())) or 1.0


def _find_loops(tree: Tree) -> Loops:
    count = len(tree.nodes)
    original_of = tree.node_of[tree.bus_of].astype(np.int64)
    copies = np.flatnonzero(original_of != np.arange(count))
    originals = original_of[copies]
    paths = np.zeros((len(copies), count))
    parent_of = tree.nodes["parent"].tolist()
    for ends, sign in ((copies, 1), (originals, -1)):
        for loop, node in enumerate(ends.tolist()):
            while node >= 0:
                paths[loop, node] += sign
                node = parent_of[node]
    return Loops(copies, originals, paths, paths @ np.radians(tree.nodes["turn"]))
