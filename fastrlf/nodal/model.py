"""A network of either kind as matrices between nodes, per unit, in the caller's order."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Floats, Generation, Inputs
from fastrlf.network import UnbalancedNetwork
from fastrlf.nodal.kernels.layout import BRANCH, CONDUCTOR, UNIT


class Part(NamedTuple):
    """Some branches, with their conductors and their matrices in turn."""

    branches: Array
    conductors: Array
    y: Array


def make_part(sizes: Array, nodes: Array, y: Array) -> Part:
    branches, conductors = np.zeros(len(sizes), BRANCH), np.zeros(len(nodes), CONDUCTOR)
    branches["size"], branches["scale"] = sizes, 1.0
    conductors["node"], conductors["ratio"], conductors["closed"] = nodes, 1.0, 1
    return Part(branches, conductors, np.array(y, complex).ravel())


def starts_of(sizes: Array) -> Array:
    return np.cumsum(sizes, dtype=np.int64) - sizes


def joined(parts: Sequence[Part]) -> Part:
    # NumPy would pack the records as it joins them, and the kernels would compile again.
    kinds = zip(zip(*parts, strict=True), (BRANCH, CONDUCTOR, np.dtype(complex)), strict=True)
    whole = Part(*(np.concatenate(arrays, dtype=kind) for arrays, kind in kinds))
    sizes = whole.branches["size"].astype(np.int64)
    whole.branches["first"], whole.branches["entry"] = starts_of(sizes), starts_of(sizes**2)
    return whole


def entry_conductors(sizes: Array) -> tuple[Array, Array]:
    """For each entry of the matrices in turn, the conductor of its row and of its column."""
    width = np.repeat(sizes, sizes)
    rows = np.repeat(np.arange(len(width)), width)
    offsets = starts_of(width) - np.repeat(starts_of(sizes), sizes)
    return rows, np.arange(len(rows)) - offsets[rows]


class Holders(NamedTuple):
    """The generators that hold a voltage, and the range of the Q that each supplies."""

    generators: Array
    vm: Floats
    q_min: Floats
    q_max: Floats


class Model(NamedTuple):
    node_bus: Array
    ohms: Floats  # the base impedance of each node
    shown: int  # how many of the nodes have results
    passive: Part  # the caller's branches, and then hidden ones
    branches: int  # how many the caller has
    sources: Part
    units: Array  # the loads, and then the generators
    legs: Array  # the two nodes of each
    holders: Holders
    own: Inputs
    generation: Generation
    start: Array | None = None  # the no-load voltages, if it is balanced and has holders


def make_units(legs: Array, signs: Floats) -> Array:
    """Of constant power at every voltage."""
    units = np.zeros(len(legs), UNIT)
    units["legs"], units["first"], units["sign"] = legs, starts_of(legs), signs
    units["model"], units["per_u2"], units["outside"], units["vmax"] = 1, 1.0, 1.0, np.inf
    return units


def inverse_square(rating: Floats) -> Floats:
    """0 for no rating."""
    return np.divide(1, rating**2, out=np.zeros(len(rating)), where=rating > 0)


def _per_unit(sizes: Array, nodes: Array, y_siemens: Array, node_kv: Floats) -> tuple[Part, Floats]:
    """And the base voltage of each conductor. One at earth needs none."""
    kv, (rows, columns) = np.append(node_kv, 1.0)[nodes], entry_conductors(sizes)
    return make_part(sizes, nodes, y_siemens * (kv[rows] * kv[columns])), kv


def unbalanced_model(net: UnbalancedNetwork) -> Model:
    node_kv = net.base_kv[net.node_bus] / np.sqrt(3)
    passive, kv = _per_unit(net.branch_size, net.conductor_node, net.y_siemens, node_kv)
    passive.branches["scale"], passive.branches["lossy"] = net.in_service, ~net.is_shunt
    conductors, branch = passive.conductors, net.conductor_branch
    conductors["terminal"], conductors["closed"] = net.conductor_terminal, net.conductor_closed
    conductors["ratio"] = np.where(
        net.conductor_terminal == net.tap_terminal[branch], net.tap[branch], 1.0
    )
    conductors["shunt"], conductors["ka"] = net.conductor_shunt_siemens * kv**2, 1 / kv
    conductors["per_current"] = inverse_square(net.conductor_rate_ka * kv)
    sources, kv = _per_unit(net.source_size, net.source_node, net.source_y_siemens, node_kv)
    turn = np.repeat(np.exp(1j * np.radians(net.source_va_degree)), net.source_size)
    sources.conductors["emf"] = net.source_emf_kv * turn / kv

    def both(key: str) -> Array:
        return np.concatenate([getattr(net, f"load_{key}"), getattr(net, f"gen_{key}")])

    legs = both("legs")
    units = make_units(both("size"), np.repeat([1.0, -1.0], [len(net.load_ids), len(net.gen_ids)]))
    units["per_u2"] = (node_kv[legs.max(axis=1)[units["first"]]] / both("kv")) ** 2
    units["model"], units["outside"] = both("model"), both("outside")
    for key in ("vmin", "vmax", "vlow"):
        units[key] = both(f"{key}_pu")
    for key, values in zip(
        "zp ip pp zq iq pq cutoff ep eq".split(), [*both("zipv").T, *both("cvr").T], strict=True
    ):
        units[key] = values
    held = np.flatnonzero(net.gen_vm_pu > 0)
    return Model(
        node_bus=net.node_bus,
        ohms=node_kv**2,
        shown=len(node_kv),
        passive=passive,
        branches=len(net.branch_ids),
        sources=sources,
        units=units,
        legs=legs,
        holders=Holders(
            held, net.gen_vm_pu[held], net.gen_q_min_mvar[held], net.gen_q_max_mvar[held]
        ),
        own=Inputs(*map(np.array, (net.p_load_mw, net.q_load_mvar, net.source_vm_pu))),
        generation=Generation(np.array(net.gen_p_mw), np.array(net.gen_q_mvar)),
    )
