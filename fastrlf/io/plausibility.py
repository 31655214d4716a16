"""Warn of a network that solves, but is unlikely to be the one that its file meant."""

from typing import NamedTuple

import numpy as np

from fastrlf.checks import has_any
from fastrlf.compiled.types import Array
from fastrlf.errors import warn
from fastrlf.network import Network
from fastrlf.network.internal import places

_NO_DROP_PU = 2e-5  # the summary would show 1.0000
_HIGHEST_KV = 1200  # of any line that has been built


class Walk(NamedTuple):
    order: list[int]  # the buses that are reached, nearest first
    parent: list[int]
    branch: list[int]  # by which each bus is entered
    depth: list[int]  # -1 where no source reaches


def walk_from(roots: Array, start: Array, end: Array, buses: int) -> Walk:
    """Breadth first. Plain Python, as reading must not wait for a compiler."""
    ends = np.concatenate([start, end])
    by_bus = ends.argsort(kind="stable")
    first = ends[by_bus].searchsorted(np.arange(buses + 1)).tolist()
    far, via = np.concatenate([end, start])[by_bus].tolist(), (by_bus % max(len(start), 1)).tolist()
    walk = Walk(roots.tolist(), [-1] * buses, [-1] * buses, [-1] * buses)
    for root in walk.order:
        walk.depth[root] = 0
    for bus in walk.order:
        for k in range(first[bus], first[bus + 1]):
            if walk.depth[other := far[k]] < 0:
                walk.depth[other], walk.parent[other] = walk.depth[bus] + 1, bus
                walk.branch[other] = via[k]
                walk.order.append(other)
    return walk


def _largest_drop(net: Network) -> float:
    """A generous estimate, per unit: impedances and powers count with their magnitudes."""
    used, count = net.in_service, len(places(net).lookup.ids)
    walk = walk_from(places(net).source, places(net).start[used], places(net).end[used], count)
    power = np.bincount(places(net).gen, np.hypot(net.gen_p_mw, net.gen_q_mvar), count).astype(
        float
    )
    power[: len(net.bus_ids)] += np.hypot(net.p_load_mw, net.q_load_mvar)
    power[: len(net.bus_ids)] += np.hypot(net.g_shunt_mw, net.b_shunt_mvar)
    carried, z = power.tolist(), np.hypot(net.r_pu, net.x_pu)[used].tolist()
    below = [0.0] * count
    for bus in reversed(walk.order[len(places(net).source) :]):
        parent = walk.parent[bus]
        carried[parent] += carried[bus]
        below[parent] = max(below[parent], below[bus] + z[walk.branch[bus]] * carried[bus])
    return max(below) / net.base_mva


def check_plausible(net: Network, file: str, is_tables: bool) -> None:
    buses, kv = len(net.bus_ids), float(net.base_kv.max())
    sources = int(np.count_nonzero(places(net).source < buses))
    powers = (net.p_load_mw, net.q_load_mvar, net.gen_p_mw, net.g_shunt_mw, net.b_shunt_mvar)
    volts = f"base_kv is {kv:g}, which looks like volts; give it in kV, as {kv / 1e3:g}"
    if sources > max(buses / 2, 2) or sources == buses > 1:
        warn(
            f"{file}: {sources:,} of the {buses:,} buses are sources; check the types of the buses"
        )
    elif not any(map(has_any, powers)):
        advice = "check the file"
        if is_tables:
            advice = (
                "if the loads are in a table of their own, read the folder or workbook that holds "
                "both"
            )
        warn(f"{file}: no load was read, so all voltages will be flat; {advice}")
    elif kv > _HIGHEST_KV:
        warn(f"{file}: {volts}")
    elif has_any(net.in_service) and (drop := _largest_drop(net)) < _NO_DROP_PU:
        advice = "check the units of the loads and impedances, the base voltage and the sources"
        warn(
            f"{file}: the loads cause next to no voltage drop (at most {drop:.0e} p.u.); "
            + (f"{volts}. If that is right, {advice}" if kv >= 100 else advice)
        )
