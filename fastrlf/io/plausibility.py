"""Warn of a network that solves, but is unlikely to be the one that its file meant."""

import numpy as np

from fastrlf.checks import has_any
from fastrlf.errors import warn
from fastrlf.io.walk import walk_from
from fastrlf.network import Network
from fastrlf.network.internal import places

_NO_DROP_PU = 2e-5  # the summary would show 1.0000
_HIGHEST_KV = 1200  # of any line that has been built
_LOWEST_MAINS_VOLTS = 100  # a base_kv from here up may be a low voltage that was typed in volts


def check_plausible(net: Network, file: str, is_tables: bool) -> None:
    """Warn of the first thing that looks wrong, if anything does."""
    doubt = _too_many_sources(net) or _no_load(net, is_tables) or _doubtful_units(net)
    if doubt:
        warn(f"{file}: {doubt}")


def _too_many_sources(net: Network) -> str | None:
    bus_count = len(net.bus_ids)
    source_count = np.count_nonzero(places(net).source < bus_count)  # the others are at junctions
    most_are_sources = source_count > max(bus_count / 2, 2)  # a small feeder may well have two
    all_are_sources = source_count == bus_count and bus_count > 1
    if most_are_sources or all_are_sources:
        return (
            f"{source_count:,} of the {bus_count:,} buses are sources; check the types of the buses"
        )
    return None


def _no_load(net: Network, is_tables: bool) -> str | None:
    powers = (net.p_load_mw, net.q_load_mvar, net.gen_p_mw, net.g_shunt_mw, net.b_shunt_mvar)
    if any(map(has_any, powers)):
        return None
    advice = "check the file"
    if is_tables:
        advice = (
            "if the loads are in a table of their own, read the folder or workbook that holds both"
        )
    return f"no load was read, so all voltages will be flat; {advice}"


def _doubtful_units(net: Network) -> str | None:
    kv = float(net.base_kv.max())
    in_volts = f"base_kv is {kv:g}, which looks like volts; give it in kV, as {kv / 1e3:g}"
    if kv > _HIGHEST_KV:
        return in_volts
    if not has_any(net.in_service):
        return None
    drop_pu = _largest_drop_pu(net)
    if not drop_pu < _NO_DROP_PU:
        return None
    advice = "check the units of the loads and impedances, the base voltage and the sources"
    if kv >= _LOWEST_MAINS_VOLTS:
        advice = f"{in_volts}. If that is right, {advice}"
    return f"the loads cause next to no voltage drop (at most {drop_pu:.0e} p.u.); {advice}"


def _largest_drop_pu(net: Network) -> float:
    """A generous estimate: along a tree, with the magnitudes of all impedances and powers."""
    positions = places(net)
    closed = net.in_service
    bus_count = len(positions.lookup.ids)  # with the junctions
    walk = walk_from(positions.source, positions.start[closed], positions.end[closed], bus_count)

    power_mva = np.zeros(bus_count)
    np.add.at(power_mva, positions.gen, np.hypot(net.gen_p_mw, net.gen_q_mvar))
    power_mva[: len(net.bus_ids)] += np.hypot(net.p_load_mw, net.q_load_mvar)
    power_mva[: len(net.bus_ids)] += np.hypot(net.g_shunt_mw, net.b_shunt_mvar)

    carried_pu = (power_mva / net.base_mva).tolist()
    impedance_pu = np.hypot(net.r_pu, net.x_pu)[closed].tolist()
    drop_below = [0.0] * bus_count
    for bus in reversed(walk.order[len(positions.source) :]):
        parent = walk.parent[bus]
        carried_pu[parent] += carried_pu[bus]
        drop = drop_below[bus] + impedance_pu[walk.branch[bus]] * carried_pu[bus]
        drop_below[parent] = max(drop_below[parent], drop)
    return max(drop_below)
