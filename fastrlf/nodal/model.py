"""A network of either kind as matrices between nodes, per unit, in the caller's order."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.load_models import LoadModel
from fastrlf.compiled.types import Array, Complexes, Floats, Generation, Inputs, Integers
from fastrlf.network import UnbalancedNetwork
from fastrlf.network.internal import AnyNetwork
from fastrlf.network.matrices import ROOT_3
from fastrlf.nodal.kernels.layout import BRANCH, CONDUCTOR, UNIT

LOAD_SIGN = 1.0
GENERATOR_SIGN = -1.0
_ZIPV_FIELDS = ("zp", "ip", "pp", "zq", "iq", "pq", "cutoff")
_EXPONENT_FIELDS = ("ep", "eq")


class Branches(NamedTuple):
    """Some branches, with their conductors and their matrices in turn."""

    branches: Array
    conductors: Array
    y: Complexes


class Holders(NamedTuple):
    """The generators that hold a voltage, and the range of the Q that each supplies."""

    generators: Integers
    vm: Floats
    q_min: Floats
    q_max: Floats


class Model(NamedTuple):
    """What the nodal solver needs of a network. `kernels.layout` explains units and legs."""

    node_bus: Integers
    ohms: Floats  # the base impedance of each node
    shown: int  # how many of the nodes have results
    passive: Branches  # the caller's branches, and then hidden ones
    branches: int  # how many the caller has
    sources: Branches
    units: Array  # the loads, and then the generators
    legs: Integers  # the two nodes of each
    holders: Holders
    stored_inputs: Inputs  # the network's own loads and source voltages
    generation: Generation
    start: Complexes | None = None  # the no-load voltages, if it is balanced and has holders

    @property
    def load_count(self) -> int:
        return len(self.stored_inputs.p)

    def branch_conductors(self, branch: int) -> Integers:
        """The conductors of a passive branch."""
        sizes = self.passive.branches["size"]
        return int(sizes[:branch].sum()) + np.arange(sizes[branch])

    def terminal_conductors(self, branch: int, terminal: int) -> list[int]:
        """Those among them that are at one terminal."""
        conductors = self.branch_conductors(branch)
        return conductors[self.passive.conductors["terminal"][conductors] == terminal].tolist()


def new_branches(sizes: Array, nodes: Array, y: Array) -> Branches:
    """Closed branches without taps, of `sizes` conductors each."""
    branches = np.zeros(len(sizes), BRANCH)
    branches["size"] = sizes
    branches["scale"] = 1.0
    conductors = np.zeros(len(nodes), CONDUCTOR)
    conductors["node"] = nodes
    conductors["ratio"] = 1.0
    conductors["closed"] = 1
    return Branches(branches, conductors, np.array(y, complex).ravel())


def starts_of(sizes: Array) -> Integers:
    """Where each of some runs starts, if they follow each other."""
    return np.cumsum(sizes, dtype=np.int64) - sizes


def joined(parts: Sequence[Branches]) -> Branches:
    """All of them as one, with each branch's first conductor and entry filled in."""
    # Without the types NumPy would pack the records, and the kernels would compile again.
    whole = Branches(
        np.concatenate([part.branches for part in parts], dtype=BRANCH),
        np.concatenate([part.conductors for part in parts], dtype=CONDUCTOR),
        np.concatenate([part.y for part in parts], dtype=complex),
    )
    sizes = whole.branches["size"].astype(np.int64)
    whole.branches["first"] = starts_of(sizes)
    whole.branches["entry"] = starts_of(sizes**2)
    return whole


def entry_conductors(sizes: Array) -> tuple[Integers, Integers]:
    """For each entry of the matrices in turn, the conductor of its row and of its column."""
    row_lengths = np.repeat(sizes, sizes)
    rows = np.repeat(np.arange(len(row_lengths)), row_lengths)
    first_conductors = np.repeat(starts_of(sizes), sizes)
    offsets = starts_of(row_lengths) - first_conductors
    return rows, np.arange(len(rows)) - offsets[rows]


def new_units(leg_counts: Array, signs: Floats) -> Array:
    """Units of constant power at every voltage."""
    units = np.zeros(len(leg_counts), UNIT)
    units["legs"] = leg_counts
    units["first"] = starts_of(leg_counts)
    units["sign"] = signs
    units["model"] = LoadModel.CONSTANT_POWER
    units["per_u2"] = 1.0
    units["outside"] = 1.0
    units["vmax"] = np.inf
    return units


def inverse_square(rating: Floats) -> Floats:
    """One over the square of each rating, and 0 for no rating."""
    return np.divide(1, rating**2, out=np.zeros(len(rating)), where=rating > 0)


def stored_inputs_of(net: AnyNetwork) -> Inputs:
    """Copies of a network's loads and source voltages."""
    return Inputs(np.array(net.p_load_mw), np.array(net.q_load_mvar), np.array(net.source_vm_pu))


def unbalanced_model(net: UnbalancedNetwork) -> Model:
    """The model on a base of 1 MVA and each node's voltage to neutral."""
    node_kv = net.base_kv[net.node_bus] / ROOT_3
    legs = np.concatenate([net.load_legs, net.gen_legs])
    held = np.flatnonzero(net.gen_vm_pu > 0)
    holders = Holders(held, net.gen_vm_pu[held], net.gen_q_min_mvar[held], net.gen_q_max_mvar[held])
    return Model(
        node_bus=net.node_bus,
        ohms=node_kv**2,
        shown=len(node_kv),
        passive=_passive_branches(net, node_kv),
        branches=len(net.branch_ids),
        sources=_sources(net, node_kv),
        units=_units(net, node_kv[legs.max(axis=1)]),
        legs=legs,
        holders=holders,
        stored_inputs=stored_inputs_of(net),
        generation=Generation(np.array(net.gen_p_mw), np.array(net.gen_q_mvar)),
    )


def _per_unit(
    sizes: Array, nodes: Array, y_siemens: Array, node_kv: Floats
) -> tuple[Branches, Floats]:
    """Branches from matrices in siemens, and the base voltage of each conductor."""
    kv = np.append(node_kv, 1.0)[nodes]  # any base will do for earth
    rows, columns = entry_conductors(sizes)
    return new_branches(sizes, nodes, y_siemens * (kv[rows] * kv[columns])), kv


def _passive_branches(net: UnbalancedNetwork, node_kv: Floats) -> Branches:
    passive, kv = _per_unit(net.branch_size, net.conductor_node, net.y_siemens, node_kv)
    passive.branches["scale"] = net.in_service
    passive.branches["lossy"] = ~net.is_shunt
    is_tapped = net.conductor_terminal == net.tap_terminal[net.conductor_branch]
    conductors = passive.conductors
    conductors["terminal"] = net.conductor_terminal
    conductors["closed"] = net.conductor_closed
    conductors["ratio"] = np.where(is_tapped, net.tap[net.conductor_branch], 1.0)
    conductors["shunt"] = net.conductor_shunt_siemens * kv**2
    conductors["ka"] = 1 / kv
    conductors["per_current"] = inverse_square(net.conductor_rate_ka * kv)
    return passive


def _sources(net: UnbalancedNetwork, node_kv: Floats) -> Branches:
    sources, kv = _per_unit(net.source_size, net.source_node, net.source_y_siemens, node_kv)
    turn = np.repeat(np.exp(1j * np.radians(net.source_va_degree)), net.source_size)
    sources.conductors["emf"] = net.source_emf_kv * turn / kv
    return sources


def _units(net: UnbalancedNetwork, leg_kv: Floats) -> Array:
    def of_both(column: str) -> Array:
        return np.concatenate([getattr(net, f"load_{column}"), getattr(net, f"gen_{column}")])

    signs = np.repeat([LOAD_SIGN, GENERATOR_SIGN], [len(net.load_ids), len(net.gen_ids)])
    units = new_units(of_both("size"), signs)
    units["per_u2"] = (leg_kv[units["first"]] / of_both("kv")) ** 2
    units["model"] = of_both("model")
    units["outside"] = of_both("outside")
    for field in ("vmin", "vmax", "vlow"):
        units[field] = of_both(f"{field}_pu")
    for fields, column in ((_ZIPV_FIELDS, "zipv"), (_EXPONENT_FIELDS, "cvr")):
        for field, values in zip(fields, of_both(column).T, strict=True):
            units[field] = values
    return units
