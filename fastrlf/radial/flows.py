"""The caller's branches and ratings, as the kernels need them to write powers."""

import numpy as np

from fastrlf.compiled.types import Array
from fastrlf.network import Network
from fastrlf.network.internal import prepared
from fastrlf.network.limits import is_rated
from fastrlf.network.units import ratings_mva
from fastrlf.radial.kernels import layout
from fastrlf.radial.kernels.layout import Flows
from fastrlf.radial.tree import Tree, end_shunts, on_working_base, tree_of

_KINDS = (layout.NODE, layout.BRANCH, layout.RATED, layout.DRAIN, layout.RECOVERY, layout.PART)
NO_FLOWS = Flows(*(np.zeros(0, kind) for kind in _KINDS))


def _branches(net: Network, tree: Tree) -> Array:
    records = np.zeros(len(net.from_bus), layout.BRANCH)
    node = records["node"] = tree.branch_node
    records["reversed"] = tree.entered_from_below
    for key, values in zip(("g_from", "b_from", "g_to", "b_to"), end_shunts(net), strict=True):
        records[key] = values
    records["share_re"], alone = 1.0, np.bincount(node + 1)[node + 1] == 1
    if alone[node >= 0].all():
        return records
    # Parallel branches divide the flow by admittance, and those of no impedance equally.
    z = (net.r_pu + 1j * net.x_pu) * np.where(tree.entered_from_below, net.tap**2, 1.0)
    joint = (tree.nodes["r"] + 1j * tree.nodes["x"])[node]
    shorts = np.bincount(node + 1, z == 0)[node + 1]
    with np.errstate(all="ignore"):
        share = np.where(alone, 1.0, np.where(z == 0, 1 / shorts, np.conj(joint / z)))
    records["share_re"], records["share_im"] = share.real, share.imag
    return records


def _rated(net: Network, tree: Tree, branches: Array) -> Array:
    """The near end takes s S + conj(y) v, and the far one s (z L - S) + conj(y) v."""
    rows = np.flatnonzero(is_rated(net) & (tree.branch_node >= 0))
    own, records = branches[rows], np.zeros(len(rows), layout.RATED)
    records["branch"], records["node"], nodes = rows, own["node"], tree.nodes[own["node"]]
    ratings = np.array(ratings_mva(net))[:, rows]
    inverse = (net.base_mva / np.where(ratings > 0, ratings, np.inf)) ** 2
    shunts = np.array([own[f"g_{end}"] + 1j * own[f"b_{end}"] for end in ("from", "to")])
    near, far = np.where(own["reversed"], shunts[::-1], shunts)
    records["per_power"] = inverse[0]
    records["per_near"], records["per_far"] = np.where(own["reversed"], inverse[:0:-1], inverse[1:])
    share = own["share_re"] + 1j * own["share_im"]
    for end, y, cross in (("near", near, 2 * share * near), ("far", far, -2 * share * far)):
        records[f"{end}_p"], records[f"{end}_q"] = cross.real, -cross.imag
        records[f"{end}_v"] = np.abs(y) ** 2
    records["near_l"] = np.abs(share) ** 2 * nodes["k"]
    records["far_l"] = np.abs(share) ** 2 + 2 * (share * far * (nodes["r"] + 1j * nodes["x"])).real
    return records


def _prepare(net: Network) -> Flows:
    tree, net = tree_of(net), on_working_base(net)
    buses = np.flatnonzero((net.g_shunt_mw != 0) & (tree.plan.node_of < len(tree.nodes)))
    branches, drains = _branches(net, tree), np.zeros(len(buses), layout.DRAIN)
    drains["bus"], drains["g"] = buses, net.g_shunt_mw[buses] / net.base_mva
    return NO_FLOWS._replace(nodes=tree.nodes, branches=branches, drains=drains)


def _prepare_rated(net: Network) -> Flows:
    flows = flows_for(net)
    return flows._replace(rated=_rated(on_working_base(net), tree_of(net), flows.branches))


def flows_for(net: Network, with_ratings: bool = False) -> Flows:
    """For a point of the whole forest."""
    return prepared(net, _prepare_rated if with_ratings else _prepare)
