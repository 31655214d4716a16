"""Find the star points that only loads tie down, and tell when one has shifted.

Behind a delta or an unearthed wye, a load between a phase and earth has no way back for its
current but the other loads. So has a load on a neutral that leads nowhere. Equal loads leave the
star point in the centre of the phases. Any difference moves it far, and at constant power there may
be several solutions or none.

Such a part shows in the factors of the network without loads: the last of its nodes to be
eliminated has next to no pivot, and gets one only from the loads.
"""

from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import listing
from fastrlf.network import UnbalancedNetwork
from fastrlf.network.terminals import LAST_PHASE_NUMBER, PHASE_NUMBERS
from fastrlf.nodal.circuit import Circuit
from fastrlf.nodal.kernels.layout import MOST_STAR_SHIFT, STAR, NodeKind

# A pivot this many times weaker than its bus's phases has no earth. Solid earthing gives 1 to 5.
_WEAKER_THAN_SUPPLY = 30
# It must also have this many ohms, as a regulator beside a jumper is that much weaker too.
_NO_EARTH_OHM = 2
# A bus of one node has no other to compare with. No supply comes through this many ohms.
_NO_SUPPLY_OHM = 2000
# 10 kW a leg for each kV far outweighs a line's capacitance, and overloads no supply.
_LIGHT_MVA_PER_KV = 0.01
_HELD_BY_LOADS = 1.5  # the factor by which the legs must raise a pivot to matter
_FOLLOWS_SHIFT = 0.5  # a node floats with a loose one if it follows more than this share of a shift


def _weak_nodes(circuit: Circuit, pivots: Floats) -> Array:
    """Whether each node's pivot is far below a supply's. `pivots` is NaN where it is cut off."""
    model = circuit.model
    is_phase = circuit.view.nodes["kind"] == NodeKind.PHASE
    supply = np.zeros(model.node_bus.max() + 1)
    np.fmax.at(supply, model.node_bus[is_phase], pivots[is_phase])
    is_alone = np.bincount(model.node_bus)[model.node_bus] == 1
    is_weaker = pivots < supply[model.node_bus] / _WEAKER_THAN_SUPPLY
    least_ohm = np.where(is_alone, _NO_SUPPLY_OHM, _NO_EARTH_OHM)
    return (is_alone | is_weaker) & (pivots < model.ohms / least_ohm)


def scales_to_light_load(circuit: Circuit) -> Floats:
    """For each load and generator, the factor on its admittance that makes it a light load."""
    model = circuit.model
    first_legs = model.units["first"]
    admittance = np.abs(circuit.grid.demand.legs["y0"][first_legs])
    kv = np.sqrt(model.ohms[model.legs[first_legs].max(axis=1)])
    return np.asarray(_LIGHT_MVA_PER_KV * kv / admittance)


def _loose_nodes(circuit: Circuit) -> list[int]:
    """One node for each part of the network that only its loads and generators tie down."""

    def pivots_of(variant: Circuit) -> Floats:
        return np.append(variant.pivot_sizes(), np.nan)[circuit.place[:-1]]

    bare = pivots_of(circuit.without_loads())
    is_weak = _weak_nodes(circuit, bare)
    if not is_weak.any():
        return []
    # A load between phases adds nothing to such a pivot, so a sound delta system ends here.
    # Idle legs count as light loads, as a batch may load what the network leaves idle.
    loaded = pivots_of(circuit.with_unit_scales(np.maximum(scales_to_light_load(circuit), 1)))
    return np.flatnonzero(is_weak & (loaded > _HELD_BY_LOADS * bare)).tolist()


def _nodes_floating_with(circuit: Circuit, node: int) -> Array:
    """Whether each node's voltage to earth follows that of a loose node, without loads."""
    factors = circuit.without_loads().grid.factors
    shift = np.zeros(circuit.count + 1, complex)
    shift[circuit.place[node]] = 1
    for place in reversed(range(circuit.place[node])):
        column = slice(factors.start[place], factors.start[place + 1])
        shift[place] = -factors.upper[column] @ shift[factors.rows[column]]
    return np.abs(shift[circuit.place[:-1]]) > _FOLLOWS_SHIFT


def _is_open_phase(net: UnbalancedNetwork, circuit: Circuit, node: int) -> bool:
    """Whether a loose node floats with its own phase alone, and not with a whole system."""
    numbers = net.node_number[_nodes_floating_with(circuit, node)[: len(net.node_number)]]
    return net.node_number[node] in PHASE_NUMBERS and len(set(numbers)) == 1


def _phase_nodes(net: UnbalancedNetwork, circuit: Circuit, node: int) -> Array:
    """The phases around a loose node: those of its bus, or of a fuller bus in the same part."""
    is_phase = net.node_number <= LAST_PHASE_NUMBER
    phases = np.flatnonzero(is_phase & (net.node_bus == net.node_bus[node]))
    if len(phases) == 3 or not is_phase[node]:
        return phases
    is_candidate = is_phase & _nodes_floating_with(circuit, node)
    fullest_bus = np.bincount(net.node_bus[is_candidate]).argmax()
    return np.flatnonzero(is_candidate & (net.node_bus == fullest_bus))


class LooseStars(NamedTuple):
    """The star points of a circuit that nothing but loads and generators ties down."""

    records: Array = np.zeros(0, STAR)
    buses: tuple[str, ...] = ()  # the id of the bus of each

    @classmethod
    def find(cls, net: UnbalancedNetwork, circuit: Circuit, dead_legs: Array) -> "LooseStars":
        """Those of an unbalanced network and its circuit."""
        earth = circuit.count
        records = []
        buses = []
        dead_ends = set(dead_legs.ravel().tolist())
        for node in _loose_nodes(circuit):
            if node in dead_ends and _is_open_phase(net, circuit, node):
                continue  # it is unsupplied, and no star point
            bus = net.node_bus[node]
            phase_nodes = _phase_nodes(net, circuit, node)
            phases = [*circuit.place[phase_nodes].tolist(), earth, earth, earth][:3]
            # A loose neutral is a star point itself, unless its phases float along with it.
            is_phase = net.node_number[node] <= LAST_PHASE_NUMBER
            points = [earth] if is_phase else [earth, circuit.place[node]]
            for point in points:
                records.append((point, *phases))
                buses.append(str(net.bus_ids[bus]))
        return cls(np.array(records, STAR), tuple(buses))

    def warning(self, phasors: Array) -> str:
        """What to say of those that have shifted at these voltages of the places, or ""."""
        if not self.buses:
            return ""
        stars = self.records
        centre = (phasors[stars["a"]] + phasors[stars["b"]] + phasors[stars["c"]]) / 3
        shifted = np.flatnonzero(np.abs(centre - phasors[stars["point"]]) > MOST_STAR_SHIFT)
        if not len(shifted):
            return ""
        buses = dict.fromkeys(self.buses[row] for row in shifted)
        return (
            f"the part of the network around bus {listing(buses, len(buses))} has unequal loads or "
            "generators from a phase to earth or a neutral, but no earthed winding or neutral "
            "to carry their current back, so its star point shifts and the voltages across them "
            "cannot be relied on. Earth the winding (Dyn in place of Dy, say), close the "
            "neutral or the open phase, or connect them in delta"
        )
