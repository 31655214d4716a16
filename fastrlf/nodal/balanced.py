"""A balanced network as a nodal model: one node for each bus, and one leg for each load."""

import numpy as np

from fastrlf.compiled.load_models import LoadModel
from fastrlf.compiled.types import Array, Booleans, Complexes, Floats, Generation
from fastrlf.network import CapacitorControl, Network
from fastrlf.network.generators import divide_generation
from fastrlf.network.internal import places
from fastrlf.network.matrices import two_port
from fastrlf.network.schema import EARTH
from fastrlf.network.states import closed_steps
from fastrlf.network.units import bus_kv, mva_per_ka, ratings_mva
from fastrlf.nodal.model import (
    GENERATOR_SIGN,
    LOAD_SIGN,
    Branches,
    Holders,
    Model,
    inverse_square,
    joined,
    new_branches,
    new_units,
    stored_inputs_of,
)

# Of a typical impedance. A branch with less gets this, which moves voltages by about 1e-10 p.u.
_LEAST_IMPEDANCE = 5e-8
_TYPICAL_IMPEDANCE_PU = 1e-3  # if no branch has any
_SOURCE_STIFFNESS = 1e14  # times the largest admittance, so that its voltage is exact to rounding


def balanced_model(net: Network, start: Complexes | None) -> Model:
    """The model on a base of 1 MVA. `start` is as in `Model`."""
    at = places(net)
    kv = bus_kv(net)
    passive = joined([_branches(net), _shunts(net)])
    is_running = net.gen_in_service & ~np.isin(at.gen, at.source)
    unit_nodes = np.append(np.arange(len(net.bus_ids)), at.gen)
    return Model(
        node_bus=np.arange(len(kv)),
        ohms=np.where(kv > 0, kv * kv, np.nan),
        shown=len(net.bus_ids),
        passive=passive,
        branches=len(net.from_bus),
        sources=_sources(net, passive),
        units=_units(net, is_running),
        legs=np.column_stack([unit_nodes, np.full(len(unit_nodes), EARTH)]),
        holders=_holders(net, is_running),
        stored_inputs=stored_inputs_of(net),
        generation=stated_generation(net, Generation(net.gen_p_mw, net.gen_q_mvar)),
        start=start,
    )


def stated_generation(net: Network, generation: Generation) -> Generation:
    """A copy without the stated Q of generators that hold a voltage, which does not count."""
    return Generation(np.array(generation.p), generation.q * np.isnan(net.gen_vm_pu))


def generator_power(
    net: Network, is_supplied: Booleans, stated_p: Floats, solved: Generation, supply: Floats
) -> dict[str, Floats]:
    """The results "p_gen_mw" and "q_gen_mvar", from the units' powers and the sources'.

    The model leaves out the generators at a source, and has one for all that hold a bus's voltage.
    """
    at = places(net)
    is_running = net.gen_in_service & is_supplied
    is_at_source = np.isin(at.gen, at.source)
    p = solved.p + stated_p * (is_running & is_at_source)
    holders = _holders(net, is_running & ~is_at_source).generators.tolist()
    held = {int(at.gen[generator]): solved.q[..., generator] for generator in holders}
    return divide_generation(net, is_running, Generation(p, solved.q.copy()), supply, held)


def _branch_matrices(net: Network) -> Complexes:
    """The (branches, 2, 2) admittances per unit, with the phase shift but without the tap."""
    forward = net.r_pu + 1j * net.x_pu
    backward = forward + net.r_back_pu + 1j * net.x_back_pu
    sizes = np.abs(forward)
    least = _LEAST_IMPEDANCE * (
        np.median(sizes[sizes > 0]) if sizes.any() else _TYPICAL_IMPEDANCE_PU
    )

    def admittance(z: Array) -> Array:
        return 1 / np.where(np.abs(z) < least, 1j * least, z)

    at_from = net.g_from_pu + 1j * (net.b_pu / 2 + net.b_from_pu)
    at_to = net.g_to_pu + 1j * (net.b_pu / 2 + net.b_to_pu)
    turn = np.exp(1j * np.radians(net.shift_degree))
    return two_port(admittance(forward), admittance(backward), at_from, at_to, turn)


def _by_conductor(at_from: Array, at_to: Array) -> Array:
    return np.column_stack([at_from, at_to]).ravel()


def _branches(net: Network) -> Branches:
    at = places(net)
    y = _branch_matrices(net) * net.base_mva
    part = new_branches(np.full(len(y), 2), _by_conductor(at.start, at.end), y)
    part.branches["scale"] = net.in_service
    part.branches["lossy"] = 1

    power, from_current, to_current = ratings_mva(net)
    base = _by_conductor(*mva_per_ka(net))
    conductors = part.conductors
    conductors["ratio"][::2] = net.tap
    conductors["terminal"][1::2] = 1
    conductors["per_power"] = inverse_square(_by_conductor(power, power))
    conductors["per_current"] = inverse_square(_by_conductor(from_current, to_current))
    conductors["ka"] = 1 / np.where(base > 0, base, np.nan)
    return part


def _shunts(net: Network) -> Branches:
    """The steps of each switched capacitor in turn, and then the buses' fixed shunts."""
    fixed = net.g_shunt_mw + 1j * net.b_shunt_mvar
    step_buses = []
    step_y = []
    is_closed = []
    for control in net.controls:
        if isinstance(control, CapacitorControl):
            bus, closed = closed_steps(net, control)
            fixed[bus] -= 1j * closed * control.step_mvar
            step_buses += [bus] * control.steps
            step_y += [1j * control.step_mvar] * control.steps
            is_closed += [step < closed for step in range(control.steps)]
    buses = np.flatnonzero(fixed)
    nodes = np.append(step_buses, buses)
    part = new_branches(np.ones(len(nodes), int), nodes, np.append(step_y, fixed[buses]))
    part.branches["scale"][: len(is_closed)] = is_closed
    return part


def _sources(net: Network, passive: Branches) -> Branches:
    buses = places(net).source
    y = _SOURCE_STIFFNESS * max(np.abs(passive.y).max(initial=0), 1.0)
    sources = new_branches(np.ones(len(buses), int), buses, np.full(len(buses), y))
    sources.conductors["emf"] = np.exp(1j * np.radians(net.source_va_degree))
    return sources


def _units(net: Network, is_running: Booleans) -> Array:
    signs = np.append(np.full(len(net.bus_ids), LOAD_SIGN), GENERATOR_SIGN * is_running)
    units = new_units(np.ones(len(signs), int), signs)
    loads = units[: len(net.bus_ids)]
    for power in "pq":
        impedance = getattr(net, f"const_z_{power}")
        current = getattr(net, f"const_i_{power}")
        loads[f"z{power}"] = impedance
        loads[f"i{power}"] = current
        loads[f"p{power}"] = 1 - impedance - current
        loads["model"][(impedance != 0) | (current != 0)] = LoadModel.ZIP
    return units


def _holders(net: Network, is_running: Booleans) -> Holders:
    """One holder for each PV bus: its first generator, with the Q limits of them all."""
    holding = np.flatnonzero(is_running & (net.gen_vm_pu > 0))
    _, first, bus = np.unique(places(net).gen[holding], return_index=True, return_inverse=True)

    def summed(limits: Floats) -> Array:
        return np.bincount(bus, limits[holding], len(first))

    leaders = holding[first]
    q_min = summed(net.gen_q_min_mvar)
    return Holders(leaders, net.gen_vm_pu[leaders], q_min, summed(net.gen_q_max_mvar))
