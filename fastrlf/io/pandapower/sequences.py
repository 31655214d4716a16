"""The branches of a net in symmetrical components, per unit on its base.

Each sequence has a matrix of admittances between the two ends of each branch: (branches, 2, 2).
"""

import re
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Complexes, Floats
from fastrlf.io.pandapower.branches import PiCircuit, impedance_circuits, line_circuits
from fastrlf.io.pandapower.tables import Table
from fastrlf.io.pandapower.transformers import arm_impedances
from fastrlf.io.pandapower.wiring import Wiring
from fastrlf.network.matrices import SWITCH_PU, two_port
from fastrlf.network.transformers import DEGREES_PER_CLOCK, with_real_part, zero_sequence_sign

_WINDING_IN_GROUP = re.compile(r"(yn|zn|y|z|d)\d*")
_SWITCH_KV = 10  # a switch above this carries more power, and so gets less impedance
_LEAST_ARM_PU = 1e-12  # stands in for no impedance between a winding and its core
_TRACE_OF_CORE = 1e-7  # of an arm's admittance; it gives a star point a zero-sequence voltage
_ZIGZAG_FACTOR = 1.1547  # on the admittance to earth of a zigzag, as in pandapower


class Connection(StrEnum):
    """How a winding is connected, as a vector group writes it."""

    WYE = "y"
    EARTHED_WYE = "yn"
    ZIGZAG = "z"
    EARTHED_ZIGZAG = "zn"
    DELTA = "d"


class Sequences(NamedTuple):
    zero: Complexes
    positive: Complexes
    negative: Complexes


def sequence_matrices(wiring: Wiring) -> Sequences:
    """The matrices of all branches. They hold the phase shifts, but not the taps."""
    branches = wiring.branches
    voltage_factor = np.minimum(1, _SWITCH_KV / wiring.kv[branches.from_node])
    least_z = 1j * SWITCH_PU * wiring.base_mva * voltage_factor
    turn = np.exp(1j * np.radians(branches.shift_degree))

    zero = _matrices(branches.circuit, least_z)
    for name, rows in wiring.rows.items():
        table = wiring.tables[name]
        if name == "line":
            base_ohm = wiring.base_ohm(wiring.nodes("line", "from_bus"))
            circuit = line_circuits(wiring.tables, base_ohm, zero_sequence=True)
            zero[rows] = _matrices(circuit, least_z[rows])
        elif name == "impedance" and "rft0_pu" in table:
            circuit = impedance_circuits(table, wiring.base_mva, zero_sequence=True)
            zero[rows] = _matrices(circuit, least_z[rows])
        elif name == "trafo":
            zero[rows] = _with_polarity(_two_winding_zero(wiring), branches.shift_degree[rows])
        elif name == "trafo3w":
            zero[rows] = _with_polarity(_three_winding_zero(wiring), branches.shift_degree[rows])
    return Sequences(
        zero,
        positive=_matrices(branches.circuit, least_z, turn),
        negative=_matrices(branches.circuit, least_z, turn.conj()),
    )


def _matrices(circuit: PiCircuit, least_z: Complexes, turn: Complexes | float = 1.0) -> Complexes:
    """The matrices of pi circuits, whose series impedance is raised to `least_z` if it is less."""

    def admittance(z: Complexes) -> Complexes:
        return np.reciprocal(np.where(np.abs(z) < np.abs(least_z), least_z, z))

    charging = 0.5j * circuit.b
    return two_port(
        admittance(circuit.z),
        admittance(circuit.z + circuit.z_back),
        np.add(circuit.y_from, charging),
        np.add(circuit.y_to, charging),
        turn,
    )


def _with_polarity(zero: Complexes, shift_degree: Floats) -> Complexes:
    """Reverse the coupling of the two ends where the clock number reverses a winding."""
    sign = zero_sequence_sign(np.rint(shift_degree / DEGREES_PER_CLOCK))
    return zero * np.where(np.eye(2), 1, sign[:, None, None])


def _connections(table: Table, winding_count: int) -> Array:
    """The (windings, transformers) connections that the vector groups name."""
    connections = np.full((winding_count, table.size), Connection.WYE, "U2")
    is_readable = np.zeros(table.size, bool)
    for row, text in enumerate(table.text("vector_group")):
        group = re.sub(r"[\s,]", "", text.lower())
        windings = _WINDING_IN_GROUP.findall(group)
        if len(windings) == winding_count and not _WINDING_IN_GROUP.sub("", group):
            connections[:, row] = windings
            is_readable[row] = True
    table.require(is_readable | ~table.state("in_service"), "it needs a vector_group, such as Dyn")
    return connections


def _arm_admittances(z_arms: Complexes) -> Complexes:
    """1 / z of each arm. One of no impedance gets a very large admittance."""
    return np.reciprocal(np.where(z_arms == 0, _LEAST_ARM_PU, z_arms))


def _t_circuit(connections: Array, z_arms: Complexes, y_core: Complexes) -> Complexes:
    """The zero sequence of two windings on a core. The first two arguments are (2, branches).

    An earthed wye joins its arm to its terminal, a delta shorts it to earth, and any other
    connection leaves it open. The node between the arms is eliminated.
    """
    reaches_terminal = connections == Connection.EARTHED_WYE
    is_closed = reaches_terminal | (connections == Connection.DELTA)
    y_arms = is_closed * _arm_admittances(z_arms)
    y_middle = y_arms.sum(axis=0) + y_core
    y_middle = np.where(y_middle == 0, 1, y_middle)[:, None, None]
    y_terminals = (y_arms * reaches_terminal).T[:, :, None]
    return y_terminals * np.eye(2) - y_terminals * y_terminals.swapaxes(1, 2) / y_middle


def _two_winding_zero(wiring: Wiring) -> Complexes:
    """The zero sequence of the table trafo."""
    table = wiring.tables["trafo"]
    connections = _connections(table, 2)
    is_zigzag = connections == Connection.EARTHED_ZIGZAG
    has_neutral = is_zigzag | (connections == Connection.EARTHED_WYE)
    is_earthed = has_neutral.any(axis=0) & table.state("in_service")

    z = _zero_sequence_leakage(wiring, is_earthed)
    hv_share = table.required("si0_hv_partial", is_earthed)
    z_arms = np.array([hv_share * z, (1 - hv_share) * z])
    z_arms += _earthing_impedances(wiring, is_on_hv=has_neutral[0])
    r_over_x = table.required("mag0_rx", is_earthed)
    core_ratio = table.required("mag0_percent", is_earthed, positive=True) * wiring.tables.mag0_unit
    z_core = np.abs(z) * core_ratio * (r_over_x + 1j) / np.hypot(r_over_x, 1)

    # pandapower's pi model leaves the core out beside a delta.
    has_delta = (connections == Connection.DELTA).any(axis=0)
    has_core = ~(has_delta & (wiring.tables.settings.trafo_model == "pi"))
    zero = _t_circuit(connections, z_arms, has_core / z_core)
    # An earthed zigzag is a path to earth on its own side only.
    zero[:, 0, 0] += is_zigzag[0] * _arm_admittances(z_arms[0])
    zero[:, 1, 1] += is_zigzag[1] * _ZIGZAG_FACTOR / (z_arms[1] + z_core)
    return zero


def _zero_sequence_leakage(wiring: Wiring, is_earthed: Array) -> Complexes:
    """The whole leakage of each transformer. A value that is 0 or missing is the positive one's."""
    table = wiring.tables["trafo"]

    def percent(name: str) -> Floats:
        stated = table.number(f"{name}0_percent", 0)
        return np.where(stated != 0, stated, table.number(f"{name}_percent", 1))

    size = percent("vk")
    real = percent("vkr")
    table.require(~is_earthed | (size >= real), "vk0_percent is less than its real part")
    rating_mva = table.number("sn_mva", 1) * table.number("parallel", 1)
    return with_real_part(size, real) / 100 / rating_mva * _to_per_unit(wiring, "trafo")


def _earthing_impedances(wiring: Wiring, is_on_hv: Array) -> Complexes:
    """What the impedance of the neutral adds to the (2, transformers) arms.

    It sits on the first winding that has a neutral, and carries the current of three phases.
    """
    table = wiring.tables["trafo"]
    branches = wiring.branches
    rows = wiring.rows["trafo"]
    z_ohm = 3 * (table.number("rn_ohm", 0) + 1j * table.number("xn_ohm", 0))
    on_hv = z_ohm / wiring.base_ohm(branches.from_node[rows]) / branches.tap[rows] ** 2
    on_lv = z_ohm / wiring.base_ohm(branches.to_node[rows])
    return np.array([on_hv * is_on_hv, on_lv * ~is_on_hv])


def _three_winding_zero(wiring: Wiring) -> Complexes:
    """The zero sequence of the arms of the table trafo3w. Each passes it on at the star point."""
    table = wiring.tables["trafo3w"]
    outer = _connections(table, 3)
    hv, mv, lv = outer
    table.require(
        (outer != Connection.EARTHED_ZIGZAG).all(axis=0),
        "an earthed zigzag is modelled with two windings only",
    )
    star = np.full(table.size, Connection.EARTHED_WYE.value)
    connections = np.array([np.concatenate([hv, star, star]), np.concatenate([star, mv, lv])])
    is_stated = not np.isnan(table.number("vk0_hv_percent")).all()
    z_per_mva = arm_impedances(wiring.tables, zero_sequence=is_stated).ravel()
    z = z_per_mva * _to_per_unit(wiring, "trafo3w")
    return _t_circuit(connections, np.array([z, z]) / 2, _TRACE_OF_CORE / z)


def _to_per_unit(wiring: Wiring, name: str) -> Floats:
    """The factor that turns the ohms for each kV² of a table's windings into per unit."""
    to_nodes = wiring.branches.to_node[wiring.rows[name]]
    return wiring.winding_pairs[name].kv[1] ** 2 / wiring.base_ohm(to_nodes)
