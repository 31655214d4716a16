"""The caller's branches and ratings, as the kernels need them to write powers."""

import numpy as np

from fastrlf.compiled.types import Array, Complexes
from fastrlf.network import Network
from fastrlf.network.internal import prepared
from fastrlf.network.limits import is_rated
from fastrlf.network.units import ratings_mva
from fastrlf.radial.kernels.layout import BRANCH, BUS_SHUNT, NODE, PART, RATED, RECOVERY, Flows
from fastrlf.radial.tree import Tree, end_shunts, on_working_base, tree_of

NO_FLOWS = Flows(
    nodes=np.zeros(0, NODE),
    branches=np.zeros(0, BRANCH),
    rated=np.zeros(0, RATED),
    bus_shunts=np.zeros(0, BUS_SHUNT),
    recovery=np.zeros(0, RECOVERY),
    parts=np.zeros(0, PART),
)


def flows_for(net: Network, with_ratings: bool = False) -> Flows:
    """The records for a point of the whole forest. They are made once for each network."""
    return prepared(net, _flows_with_ratings if with_ratings else _flows)


def _flows(net: Network) -> Flows:
    tree = tree_of(net)
    net = on_working_base(net)
    is_supplied = tree.plan.node_of < len(tree.nodes)
    buses = np.flatnonzero((net.g_shunt_mw != 0) & is_supplied)
    bus_shunts = np.zeros(len(buses), BUS_SHUNT)
    bus_shunts["bus"] = buses
    bus_shunts["g"] = net.g_shunt_mw[buses] / net.base_mva
    return NO_FLOWS._replace(nodes=tree.nodes, branches=_branches(net, tree), bus_shunts=bus_shunts)


def _flows_with_ratings(net: Network) -> Flows:
    flows = flows_for(net)
    return flows._replace(rated=_rated(on_working_base(net), tree_of(net), flows.branches))


def _branches(net: Network, tree: Tree) -> Array:
    records = np.zeros(len(net.from_bus), BRANCH)
    records["node"] = tree.branch_node
    records["reversed"] = tree.entered_from_below
    records["g_from"], records["b_from"], records["g_to"], records["b_to"] = end_shunts(net)
    shares = _parallel_shares(net, tree)
    records["share_re"] = shares.real
    records["share_im"] = shares.imag
    return records


def _parallel_shares(net: Network, tree: Tree) -> Complexes:
    """The share of its node's series flow that each branch carries.

    Parallel branches divide the flow by admittance, and those of no impedance equally.
    """
    node = tree.branch_node
    group = node + 1  # the branches that carry nothing are group 0
    is_alone = np.bincount(group)[group] == 1
    if is_alone[node >= 0].all():
        return np.ones(len(node), complex)
    z = (net.r_pu + 1j * net.x_pu) * np.where(tree.entered_from_below, net.tap**2, 1.0)
    joint_z = (tree.nodes["r"] + 1j * tree.nodes["x"])[node]
    shorts_in_group = np.bincount(group, z == 0)[group]
    with np.errstate(all="ignore"):
        in_parallel = np.where(z == 0, 1 / shorts_in_group, np.conj(joint_z / z))
    return np.where(is_alone, 1.0, in_parallel)


def _rated(net: Network, tree: Tree, all_branches: Array) -> Array:
    """The RATED records of the branches that have a rating and carry a flow.

    With its share s and an end's shunt y, a branch takes the power s S + conj(y) v at the near end,
    and s (z L - S) + conj(y) v at the far one. The squared current is |that|² / v.
    """
    rows = np.flatnonzero(is_rated(net) & (tree.branch_node >= 0))
    branches = all_branches[rows]
    nodes = tree.nodes[branches["node"]]
    records = np.zeros(len(rows), RATED)
    records["branch"] = rows
    records["node"] = branches["node"]

    def near_and_far(at_from: Array, at_to: Array) -> Array:
        return np.where(branches["reversed"], [at_to, at_from], [at_from, at_to])

    ratings = np.array(ratings_mva(net))[:, rows]
    per_power, per_from, per_to = (net.base_mva / np.where(ratings > 0, ratings, np.inf)) ** 2
    records["per_power"] = per_power
    records["per_near"], records["per_far"] = near_and_far(per_from, per_to)

    share = branches["share_re"] + 1j * branches["share_im"]
    y_from = branches["g_from"] + 1j * branches["b_from"]
    y_to = branches["g_to"] + 1j * branches["b_to"]
    y_near, y_far = near_and_far(y_from, y_to)
    near_cross = 2 * share * y_near
    records["near_l"] = np.abs(share) ** 2 * nodes["k"]
    records["near_p"] = near_cross.real
    records["near_q"] = -near_cross.imag
    records["near_v"] = np.abs(y_near) ** 2

    far_cross = 2 * share * y_far
    records["far_l"] = np.abs(share) ** 2 + (far_cross * (nodes["r"] + 1j * nodes["x"])).real
    records["far_p"] = -far_cross.real
    records["far_q"] = far_cross.imag
    records["far_v"] = np.abs(y_far) ** 2
    return records
