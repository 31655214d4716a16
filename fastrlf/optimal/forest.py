"""A balanced network as trees from its sources. A branch that closes a loop ends at a copy."""

from typing import Any

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.network import Network
from fastrlf.network.internal import places
from fastrlf.network.units import ratings_mva
from fastrlf.optimal.kernels.layout import NODE


def _walk(net: Network) -> tuple[list[int], list[int], list[int], int]:
    """Each node's bus, parent and branch, and how many nodes are no copies."""
    at, around = places(net), [list[tuple[int, int]]() for _ in places(net).lookup.ids]
    rows = np.flatnonzero(net.in_service)
    for row, start, end in zip(
        rows.tolist(), at.start[rows].tolist(), at.end[rows].tolist(), strict=True
    ):
        around[start].append((row, end))
        around[end].append((row, start))
    nodes = [(bus, -1, -1) for bus in at.source.tolist()]
    seen, used, copies = set(at.source.tolist()), set[int](), list[tuple[int, int, int]]()
    for node, (bus, _, _) in enumerate(nodes):  # which grows
        for row, other in around[bus]:
            if row not in used:
                used.add(row)
                (copies if other in seen else nodes).append((other, node, row))
                seen.add(other)
    buses, parents, branches = map(list, zip(*nodes, *copies, strict=True))
    return buses, parents, branches, len(nodes)


class Forest:
    """`base` is the power that is 1 in its nodes. Parents come first, and the copies last."""

    def __init__(self, net: Network, base: float) -> None:
        *lists, self.real = _walk(net)
        self.bus, parent, branch = map(np.array, lists)
        self.roots, self.base, count = len(net.source_bus), base, len(self.bus)
        self.node_of = np.full(len(places(net).lookup.ids), -1)
        self.node_of[self.bus[: self.real]] = np.arange(self.real)
        self.nodes = nodes = np.zeros(count, NODE)
        self.branch = rows = branch[self.roots :]
        nodes["parent"], own, scale = parent, nodes[self.roots :], base / net.base_mva
        self.forward = forward = places(net).end[rows] == self.bus[self.roots :]

        def oriented(at_from: Any, at_to: Any) -> tuple[Floats, Floats]:
            return np.where(forward, at_from, at_to), np.where(forward, at_to, at_from)

        own["r"], own["x"] = net.r_pu[rows] * scale, net.x_pu[rows] * scale
        own["near"], own["far"] = oriented(net.tap[rows] ** -2.0, 1.0)
        own["g_near"], own["g_far"] = oriented(
            net.g_from_pu[rows] / scale, net.g_to_pu[rows] / scale
        )
        own["b_near"], own["b_far"] = oriented(
            *((net.b_pu / 2 + b)[rows] / scale for b in (net.b_from_pu, net.b_to_pu))
        )
        for key in "gb":
            nodes[key] = np.bincount(own["parent"], own[f"{key}_near"] * own["near"], count)
            own[key] += own[f"{key}_far"] * own["far"]
        buses = np.flatnonzero(self.node_of[: len(net.bus_ids)] >= 0)
        for key, load, shunt in (
            ("p", net.p_load_mw, net.g_shunt_mw),
            ("q", net.q_load_mvar, -net.b_shunt_mvar),
        ):
            i, z = getattr(net, f"const_i_{key}"), getattr(net, f"const_z_{key}")
            for part, values in (
                ("", load * (1 - i - z)),
                ("i", load * i),
                ("v", load * z + shunt),
            ):
                nodes[key + part][self.node_of[buses]] = values[buses] / base
        power, *currents = (
            (each * np.minimum(net.max_loading_percent, 1e9))[rows] / 100 / base
            for each in ratings_mva(net)
        )
        self.ratings = power, *oriented(*currents)
        self.turns = np.radians(
            np.append(net.source_va_degree, np.where(forward, -1, 1) * net.shift_degree[rows])
        )
        self.copies = np.arange(self.real, count)
        self.originals = self.node_of[self.bus[self.real :]]
        self.paths = self._paths(parent.tolist())

    def _paths(self, parent: list[int]) -> Array:
        """(loops, nodes): 1 on the way to each copy, and -1 on that to its original."""
        found = np.zeros((len(self.copies), len(parent)))
        for row, ends in zip(
            found, zip(self.copies.tolist(), self.originals.tolist(), strict=True), strict=True
        ):
            for node, sign in zip(ends, (1, -1), strict=True):
                while node >= 0:
                    row[node], node = row[node] + sign, parent[node]
        return found
