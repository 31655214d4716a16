"""A balanced network as a nodal model: one node for each bus, and one leg for each load."""

from typing import Any

import numpy as np

from fastrlf.compiled.types import Array, Floats, Generation, Inputs
from fastrlf.network import CapacitorControl, Network
from fastrlf.network.generators import divide_generation
from fastrlf.network.internal import places
from fastrlf.network.matrices import two_port
from fastrlf.network.states import closed_steps
from fastrlf.network.units import bus_kv, mva_per_ka, ratings_mva
from fastrlf.nodal.model import Holders, Model, Part, inverse_square, joined, make_part, make_units

# Of a typical impedance. A branch with less gets this, which moves voltages by about 1e-10 p.u.
_LEAST_IMPEDANCE = 5e-8


def branch_matrices(net: Network, least: float = 0.0) -> Array:
    """The (branches, 2, 2) admittances per unit, with the phase shift but without the tap."""
    z, turn = net.r_pu + 1j * net.x_pu, np.exp(1j * np.radians(net.shift_degree))
    back = z + net.r_back_pu + 1j * net.x_back_pu
    there, back = (1 / np.where(np.abs(each) < least, 1j * least, each) for each in (z, back))
    at_from = net.g_from_pu + 1j * (net.b_pu / 2 + net.b_from_pu)
    at_to = net.g_to_pu + 1j * (net.b_pu / 2 + net.b_to_pu)
    return two_port(there, back, at_from, at_to, turn)


def _branches(net: Network) -> Part:
    at, z = places(net), np.hypot(net.r_pu, net.x_pu)
    least = _LEAST_IMPEDANCE * (np.median(z[z > 0]) if z.any() else 1e-3)
    ends = np.array([at.start, at.end]).T.ravel()
    part = make_part(np.full(len(z), 2), ends, branch_matrices(net, least) * net.base_mva)
    part.branches["scale"], part.branches["lossy"] = net.in_service, 1
    conductors, (power, *currents) = part.conductors, ratings_mva(net)
    conductors["ratio"][::2], conductors["terminal"][1::2] = net.tap, 1
    conductors["per_power"] = np.repeat(inverse_square(power), 2)
    conductors["per_current"] = inverse_square(np.transpose(currents).ravel())
    base = np.transpose(mva_per_ka(net)).ravel()
    conductors["ka"] = 1 / np.where(base > 0, base, np.nan)
    return part


def _shunts(net: Network) -> Part:
    """The steps of each switched capacitor in turn, and then the buses' fixed shunts."""
    fixed, nodes, y, closed = net.g_shunt_mw + 1j * net.b_shunt_mvar, [], [], []
    for control in net.controls:
        if isinstance(control, CapacitorControl):
            bus, steps = closed_steps(net, control)
            fixed[bus] -= 1j * steps * control.step_mvar
            nodes += [bus] * control.steps
            y += [1j * control.step_mvar] * control.steps
            closed += [k < steps for k in range(control.steps)]
    buses = np.flatnonzero(fixed)
    part = make_part(
        np.ones(len(nodes) + len(buses), int), np.append(nodes, buses), np.append(y, fixed[buses])
    )
    part.branches["scale"][: len(closed)] = closed
    return part


def _holders(net: Network, running: Array) -> Holders:
    """The first generator that holds a bus's voltage stands for all that do."""
    rows = np.flatnonzero(running & (net.gen_vm_pu > 0))
    _, first, group = np.unique(places(net).gen[rows], return_index=True, return_inverse=True)
    limits: Any = (
        np.bincount(group, limit[rows], len(first))
        for limit in (net.gen_q_min_mvar, net.gen_q_max_mvar)
    )
    return Holders(rows[first], net.gen_vm_pu[rows[first]], *limits)


def balanced_model(net: Network, start: Array | None) -> Model:
    at, buses, passive = places(net), len(net.bus_ids), joined([_branches(net), _shunts(net)])
    count, kv = len(at.lookup.ids), bus_kv(net)
    # A source is so stiff that its voltage is exact to rounding.
    stiff = 1e14 * max(np.abs(passive.y).max(initial=0), 1.0)
    sources = make_part(np.ones(len(at.source), int), at.source, np.full(len(at.source), stiff))
    sources.conductors["emf"] = np.exp(1j * np.radians(net.source_va_degree))
    running = net.gen_in_service & ~np.isin(at.gen, at.source)
    units = make_units(np.ones(buses + len(at.gen), int), np.append(np.ones(buses), -1.0 * running))
    loads = units[:buses]
    for part in "pq":
        z, i = getattr(net, f"const_z_{part}"), getattr(net, f"const_i_{part}")
        loads[f"z{part}"], loads[f"i{part}"], loads[f"p{part}"] = z, i, 1 - z - i
        loads["model"][(z != 0) | (i != 0)] = 8
    nodes = np.append(np.arange(buses), at.gen)
    return Model(
        node_bus=np.arange(count),
        ohms=np.where(kv > 0, kv * kv, np.nan),
        shown=buses,
        passive=passive,
        branches=len(net.from_bus),
        sources=sources,
        units=units,
        legs=np.array([nodes, np.full(len(nodes), -1)]).T,
        holders=_holders(net, running),
        own=Inputs(*map(np.array, (net.p_load_mw, net.q_load_mvar, net.source_vm_pu))),
        generation=stated_generation(net, Generation(net.gen_p_mw, net.gen_q_mvar)),
        start=start,
    )


def stated_generation(net: Network, given: Generation) -> Generation:
    """The stated Q of a generator that holds a voltage does not count."""
    return Generation(np.array(given.p), given.q * np.isnan(net.gen_vm_pu))


def generator_power(
    net: Network, live: Array, stated: Floats, found: Generation, supply: Floats
) -> dict[str, Any]:
    """`live` tells the generators that a source reaches, and `stated` is their P as given."""
    at, running = places(net), net.gen_in_service & live
    at_source = np.isin(at.gen, at.source)
    p, q = found.p + stated * (running & at_source), found.q.copy()
    holders = _holders(net, running & ~at_source).generators.tolist()
    held = {int(at.gen[row]): found.q[..., row] for row in holders}
    return divide_generation(net, running, Generation(p, q), supply, held)
