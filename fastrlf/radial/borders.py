"""Find what borders a forest: loops, further sources in an island, and PV buses."""

from typing import NamedTuple

import numpy as np

from fastrlf.checks import has_any
from fastrlf.compiled.types import Array, Floats, Integers
from fastrlf.errors import InputError
from fastrlf.network import Network
from fastrlf.network.internal import label_of, places
from fastrlf.radial.forest import Forest
from fastrlf.radial.kernels.layout import BORDER, SPINE, BorderKind
from fastrlf.radial.kernels.topology import sum_from_roots, wrap_degrees


class Borders(NamedTuple):
    """The borders of a forest, as the kernels' records."""

    records: Array  # two for each loop, then one for each PV bus with its reactive limits
    unlimited: Array  # the same without reactive limits
    spine: Array
    pv_nodes: Array
    example: str  # a sentence that names one of them, for methods that refuse them
    limits_error: str  # why the reactive limits cannot be enforced, if they cannot

    def checked_records(self) -> Array:
        """The records, for a solve that enforces the reactive limits."""
        if self.limits_error:
            raise InputError(self.limits_error)
        return self.records


_NO_BORDERS = Borders(
    records=np.zeros(0, BORDER),
    unlimited=np.zeros(0, BORDER),
    spine=np.zeros(0, SPINE),
    pv_nodes=np.zeros(0, int),
    example="",
    limits_error="",
)


class _PVBuses(NamedTuple):
    """The nodes at which generators hold the voltage."""

    nodes: Array
    vm_pu: Floats  # for each of those
    generators: Integers  # the rows of those generators
    bus_of_generator: Integers  # for each of those, a position in `nodes`


def find_borders(net: Network, forest: Forest) -> Borders:
    """The borders of a network's forest. Raises InputError if they leave a flow undetermined."""
    count = len(forest.nodes)
    original_of = forest.node_of[forest.bus_of]
    copies = (original_of != np.arange(count)).nonzero()[0]
    generator_nodes = forest.node_of[places(net).gen]
    is_holding = net.gen_vm_pu > 0
    if has_any(is_holding):
        is_on_a_branch = (generator_nodes >= forest.roots) & (generator_nodes < count)
        is_holding &= net.gen_in_service & is_on_a_branch
    if not (len(copies) or has_any(is_holding)):
        return _NO_BORDERS

    pv = _pv_buses(net, generator_nodes, np.flatnonzero(is_holding))
    _refuse_short_circuits(net, forest, original_of, pv.nodes)
    originals = original_of[copies]
    spine, position_of = _spine(forest, np.concatenate([copies, originals, pv.nodes]))

    unlimited = np.zeros(2 * len(copies) + len(pv.nodes), BORDER)
    unlimited["low"], unlimited["high"] = -np.inf, np.inf
    first_pv = 2 * len(copies)
    _describe_loops(unlimited[:first_pv], forest, copies, originals, position_of)
    _describe_pv_buses(unlimited[first_pv:], pv, position_of)
    records = unlimited.copy()
    limits_error = _set_reactive_limits(records[first_pv:], net, pv)

    if len(copies):
        example = f"{_branch_label(net, forest, copies[0])} closes a loop or joins two sources"
    else:
        example = f"bus {net.gen_bus[pv.generators[0]]} is a PV bus"
    return Borders(records, unlimited, spine, pv.nodes, example, limits_error)


def _pv_buses(net: Network, generator_nodes: Array, generators: Integers) -> _PVBuses:
    """Group the generators that hold a voltage by their node, and check that they agree."""
    nodes, first_at_bus, bus_of_generator = np.unique(
        generator_nodes[generators], return_index=True, return_inverse=True
    )
    vm_pu = net.gen_vm_pu[generators[first_at_bus]]
    differs = net.gen_vm_pu[generators] != vm_pu[bus_of_generator]
    if differs.any():
        bus = net.gen_bus[generators[differs.argmax()]]
        raise InputError(f"the generators at bus {bus} hold different voltages; give them one")
    return _PVBuses(nodes, vm_pu, generators, bus_of_generator)


def _describe_loops(
    records: Array, forest: Forest, copies: Array, originals: Array, position_of: Array
) -> None:
    """Fill two records for each loop, whose powers pass from the copy to the original."""
    active, reactive = records[0::2], records[1::2]
    active["kind"] = BorderKind.LOOP_P
    reactive["kind"] = BorderKind.LOOP_Q
    active["plus"] = reactive["plus"] = position_of[copies]
    active["minus"] = reactive["minus"] = position_of[originals]
    # The kernels sum the angles across impedances only. The target makes up for the phase shifts
    # and the sources' angles.
    no_load_angles = forest.nodes["turn"].copy()
    sum_from_roots(forest.nodes, no_load_angles)
    difference = wrap_degrees(no_load_angles[originals] - no_load_angles[copies])
    reactive["target"] = np.radians(difference)


def _describe_pv_buses(records: Array, pv: _PVBuses, position_of: Array) -> None:
    records["kind"] = BorderKind.PV
    records["plus"] = position_of[pv.nodes]
    records["minus"] = -1
    records["target"] = pv.vm_pu**2


def _set_reactive_limits(records: Array, net: Network, pv: _PVBuses) -> str:
    """Give each PV border the sum of its generators' limits. Returns why not, if it cannot."""
    q_min = net.gen_q_min_mvar[pv.generators]
    q_max = net.gen_q_max_mvar[pv.generators]
    has_no_range = (q_min > q_max) | (q_min == np.inf) | (q_max == -np.inf)
    if has_no_range.any():
        generator = label_of(net, "generator", pv.generators[has_no_range.argmax()])
        return f"the reactive limits of {generator} leave no range; correct them"
    # A border's power is drawn, so the limits change sides.
    records["low"] = -np.bincount(pv.bus_of_generator, q_max, len(records)) / net.base_mva
    records["high"] = -np.bincount(pv.bus_of_generator, q_min, len(records)) / net.base_mva
    return ""


def _branch_label(net: Network, forest: Forest, node: int) -> str:
    return label_of(net, "branch", int(np.argmax(forest.branch_node == node)))


def _spine(forest: Forest, ends: Array) -> tuple[Array, Array]:
    """The sources and the nodes on the way to `ends`, and the position of each node among them."""
    parent_of = forest.nodes["parent"].tolist()
    members = set(range(forest.roots))
    for node in ends.tolist():
        while node not in members:
            members.add(node)
            node = parent_of[node]
    spine = np.zeros(len(members), SPINE)
    spine["node"] = sorted(members)
    position_of = np.full(len(parent_of) + 1, -1)  # the last entry serves a source's parent, -1
    position_of[spine["node"]] = np.arange(len(spine))
    spine["parent"] = position_of[forest.nodes["parent"][spine["node"]]]
    return spine, position_of


def _refuse_short_circuits(
    net: Network, forest: Forest, original_of: Array, pv_nodes: Array
) -> None:
    """A loop or two held voltages with no impedance between them leave the flow undetermined.

    This is a union-find over the branches of no impedance. All held voltages start in one group.
    """
    held = -1
    merged_into = dict.fromkeys([*range(forest.roots), *pv_nodes.tolist()], held)

    def group_of(node: int) -> int:
        path = []
        while node in merged_into:
            path.append(node)
            node = merged_into[node]
        merged_into.update(dict.fromkeys(path, node))
        return node

    shorts = forest.roots + np.flatnonzero(forest.nodes["z2"][forest.roots :] == 0)
    for node in shorts.tolist():
        near = group_of(int(forest.nodes["parent"][node]))
        far = group_of(int(original_of[node]))
        if near == far:
            raise InputError(
                f"{_branch_label(net, forest, node)} completes a path of zero impedance around a "
                "loop or between two held voltages, so its flow is undetermined; open it or "
                "give it an impedance"
            )
        merged_into[max(near, far)] = min(near, far)


def no_load_response(borders: Borders, nodes: Array, v: Floats) -> Floats | None:
    """The (borders, borders) powers that cancel a unit of each mismatch in the unloaded network.

    `v` has the squared voltage of each node there. Returns None if no powers can.
    """
    records = borders.records
    branches = nodes[borders.spine["node"]]
    v = v[borders.spine["node"]]
    parent_of = borders.spine["parent"].tolist()
    is_on_angles = records["kind"] == BorderKind.LOOP_Q

    # Which branches of the spine each border's power passes, and how their drops reach its ends.
    passes = np.zeros((len(branches), len(records)))
    reach = np.zeros((len(branches), len(records)))
    for end_name, sign in (("plus", 1), ("minus", -1)):
        for k, end in enumerate(records[end_name].tolist()):
            path = _branches_above(end, parent_of)
            passes[path, k] += sign
            reach[path, k] += sign * (1 if is_on_angles[k] else 2 * v[end]) / v[path]

    # z conj(S) has the drop of the magnitude as its real part, and that of the angle as the other.
    conjugate_power = np.where(records["kind"] == BorderKind.LOOP_P, 1, -1j)
    drops = passes * (branches["r"] + 1j * branches["x"])[:, None] * conjugate_power
    slopes = np.where(is_on_angles[:, None], reach.T @ drops.imag, reach.T @ drops.real)
    try:
        return np.linalg.inv(slopes)
    except np.linalg.LinAlgError:
        return None


def _branches_above(end: int, parent_of: list[int]) -> list[int]:
    """The spine's positions from `end` up to just below its source. The end -1 has none."""
    path = []
    while end >= 0 and parent_of[end] >= 0:
        path.append(end)
        end = parent_of[end]
    return path
