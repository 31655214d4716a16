"""Find what borders a forest: loops, further sources in an island, and PV buses."""

from typing import NamedTuple

import numpy as np

from fastrlf.checks import has_any
from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError
from fastrlf.network import Network
from fastrlf.network.internal import label_of, places
from fastrlf.radial.kernels.layout import BORDER, LOOP_P, LOOP_Q, PV, SPINE
from fastrlf.radial.kernels.topology import sum_from_roots, wrap_degrees


class Forest(NamedTuple):
    """A spanning forest whose nodes and shunts are in place."""

    nodes: Array
    roots: int
    node_of: Array  # for each bus
    bus_of: Array  # for each node
    branch_node: Array


class Borders(NamedTuple):
    records: Array  # two for each loop, then one for each PV bus
    unlimited: Array  # the same without reactive limits
    spine: Array
    pv_nodes: Array
    first: str  # one of them by name, for methods that refuse them
    fault: str  # why the limits cannot be enforced

    def limited(self) -> Array:
        if self.fault:
            raise InputError(self.fault)
        return self.records


_NONE = Borders(
    np.zeros(0, BORDER), np.zeros(0, BORDER), np.zeros(0, SPINE), np.zeros(0, int), "", ""
)


def find_borders(net: Network, tree: Forest) -> Borders:
    count = len(tree.nodes)
    original = tree.node_of[tree.bus_of]
    copies = (original != np.arange(count)).nonzero()[0]
    at, holding = tree.node_of[places(net).gen], net.gen_vm_pu > 0
    if has_any(holding):
        holding &= net.gen_in_service & (at >= tree.roots) & (at < count)
    if not (len(copies) or has_any(holding)):
        return _NONE
    pv_nodes, first_gen, group = np.unique(at[holding], return_index=True, return_inverse=True)
    rows = np.flatnonzero(holding)
    set_points = net.gen_vm_pu[rows[first_gen]]
    differs = net.gen_vm_pu[rows] != set_points[group]
    if differs.any():
        bus = net.gen_bus[rows[differs.argmax()]]
        raise InputError(f"the generators at bus {bus} hold different voltages; give them one")
    _refuse_short_circuits(net, tree, original, pv_nodes)

    spine, position = _spine(tree, np.concatenate([copies, original[copies], pv_nodes]))
    loops = 2 * len(copies)
    records = np.zeros(loops + len(pv_nodes), BORDER)
    records["low"], records["high"] = -np.inf, np.inf
    for part in (LOOP_P, LOOP_Q):
        loop = records[part:loops:2]
        loop["kind"] = part
        loop["plus"] = position[copies]
        loop["minus"] = position[original[copies]]
    unloaded = tree.nodes["turn"].copy()
    sum_from_roots(tree.nodes, unloaded)
    mismatch = wrap_degrees(unloaded[original[copies]] - unloaded[copies])
    records["target"][LOOP_Q:loops:2] = np.radians(mismatch)
    held = records[loops:]
    held["kind"], held["plus"], held["minus"] = PV, position[pv_nodes], -1
    held["target"] = set_points**2
    unlimited = records.copy()
    low, high, fault = net.gen_q_min_mvar[rows], net.gen_q_max_mvar[rows], ""
    crossed = (low > high) | (low == np.inf) | (high == -np.inf)
    if crossed.any():
        culprit = label_of(net, "generator", rows[crossed.argmax()])
        fault = f"the reactive limits of {culprit} leave no range; correct them"
    else:  # a border's power is drawn, so the limits change sides
        held["low"] = -np.bincount(group, high, len(held)) / net.base_mva
        held["high"] = -np.bincount(group, low, len(held)) / net.base_mva
    if len(copies):
        first = f"{_branch_label(net, tree, copies[0])} closes a loop or joins two sources"
    else:
        first = f"bus {net.gen_bus[rows[0]]} is a PV bus"
    return Borders(records, unlimited, spine, pv_nodes, first, fault)


def flat_response(borders: Borders, nodes: Array, v: Floats) -> Floats | None:
    """The powers that cancel a unit of each mismatch at no load, where the nodes have these v."""
    records, spine, ups = borders.records, borders.spine, borders.spine["up"].tolist()
    # Which branches each border's power passes, and how their drops reach its condition.
    through, reach = np.zeros((2, len(spine), len(records)))
    v, own, kind = v[spine["node"]], nodes[spine["node"]], records["kind"]
    for key, sign in (("plus", 1), ("minus", -1)):
        for k, end in enumerate(records[key].tolist()):
            path = [end] * (end >= 0)
            while path and ups[path[-1]] >= 0:
                path.append(ups[path[-1]])
            through[path[:-1], k] += sign
            reach[path[:-1], k] += sign * (1 if kind[k] == LOOP_Q else 2 * v[end]) / v[path[:-1]]
    drop = through * (own["r"] + 1j * own["x"])[:, None] * np.where(kind == LOOP_P, 1, -1j)
    slopes = np.where((kind == LOOP_Q)[:, None], reach.T @ drop.imag, reach.T @ drop.real)
    try:
        return np.linalg.inv(slopes)
    except np.linalg.LinAlgError:
        return None


def _branch_label(net: Network, tree: Forest, node: int) -> str:
    return label_of(net, "branch", int(np.argmax(tree.branch_node == node)))


def _spine(tree: Forest, ends: Array) -> tuple[Array, Array]:
    """The sources and the nodes on the way to `ends`, and the position of each among them."""
    parent, marked = tree.nodes["parent"].tolist(), set(range(tree.roots))
    for node in ends.tolist():
        while node not in marked:
            marked.add(node)
            node = parent[node]
    spine, position = np.zeros(len(marked), SPINE), np.full(len(parent) + 1, -1)
    spine["node"] = sorted(marked)
    position[spine["node"]] = np.arange(len(spine))
    spine["up"] = position[tree.nodes["parent"][spine["node"]]]
    return spine, position


def _refuse_short_circuits(net: Network, tree: Forest, original: Array, pv_nodes: Array) -> None:
    """A loop or two held voltages with no impedance between them leave the flow undetermined."""
    leader = dict.fromkeys([*range(tree.roots), *pv_nodes.tolist()], -1)

    def find(node: int) -> int:
        path = []
        while node in leader:
            path.append(node)
            node = leader[node]
        leader.update(dict.fromkeys(path, node))
        return node

    for node in (np.flatnonzero(tree.nodes["z2"][tree.roots :] == 0) + tree.roots).tolist():
        ends = find(int(tree.nodes["parent"][node])), find(int(original[node]))
        if ends[0] == ends[1]:
            raise InputError(
                f"{_branch_label(net, tree, node)} completes a path of zero impedance around a "
                "loop or between two held voltages, so its flow is undetermined; open it or "
                "give it an impedance"
            )
        leader[max(ends)] = min(ends)
