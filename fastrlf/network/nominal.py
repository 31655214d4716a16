"""The nominal voltage between two nodes of a bus."""

import numpy as np

from fastrlf.compiled.types import Booleans, Complexes, Floats, Integers
from fastrlf.network.matrices import ROOT_3

_LIVE_PU = 0.5  # a node above this is a phase
_BETWEEN_PHASES_PU = (1 + ROOT_3) / 2
# The halves of a centre tap are 180 degrees apart, and phases 120.
_OPPOSED_RADIANS = np.radians(150)
# The tapped winding of a high-leg delta is opposed too, but has only sqrt(3) across it.
_CENTRE_TAP_PU = 1.8
# From the tap of such a delta to the ends of its winding, and to the third phase.
_HALF_WINDING_PU = ROOT_3 / 2
_HIGH_LEG_PU = 1.5


def nominal_across(no_load: Complexes, node_bus: Integers, pairs: Integers) -> Floats:
    """For each pair of nodes: 1 to a neutral or earth, sqrt(3) between phases, 2 on a centre tap.

    On a high-leg delta, the phases have sqrt(3) / 2 and 1.5 to the tap.

    Args:
        no_load: The phasor of each node without load, per unit. NaN counts as 0.
        node_bus: The position of each node's bus.
        pairs: (pairs, 2) positions of nodes, with -1 for earth.
    """
    phasors = np.append(np.nan_to_num(no_load), 0)
    first = phasors[pairs[:, 0]]
    second = phasors[pairs[:, 1]]
    across = np.abs(first - second)
    both_live = np.minimum(np.abs(first), np.abs(second)) > _LIVE_PU

    has_centre_tap, has_high_leg = _tapped_buses(phasors[:-1], node_bus)
    bus = node_bus[pairs.max(axis=1)]
    is_to_tap_of_delta = has_high_leg[bus] & ~both_live
    nominal = np.where(across > _BETWEEN_PHASES_PU, ROOT_3, 1.0)
    nominal[has_centre_tap[bus] & both_live] = 2.0
    nominal[is_to_tap_of_delta] = _HALF_WINDING_PU
    nominal[is_to_tap_of_delta & (across > (_HALF_WINDING_PU + _HIGH_LEG_PU) / 2)] = _HIGH_LEG_PU
    return nominal


def _tapped_buses(no_load: Complexes, node_bus: Integers) -> tuple[Booleans, Booleans]:
    """For each bus, whether it is fed by a centre tap, and whether by a high-leg delta."""
    live = np.flatnonzero(np.abs(no_load) > _LIVE_PU)
    live = live[node_bus[live].argsort(kind="stable")]
    phase_count = np.bincount(node_bus[live], minlength=node_bus.max() + 1)
    across_opposed = np.zeros(len(phase_count))
    for distance in (1, 2):  # which meets every two of a bus's three phases
        first, second = live[:-distance], live[distance:]
        is_opposed = np.abs(np.angle(no_load[first] * no_load[second].conj())) > _OPPOSED_RADIANS
        is_opposed &= node_bus[first] == node_bus[second]
        across = np.abs(no_load[first] - no_load[second])
        across_opposed[node_bus[first[is_opposed]]] = across[is_opposed]
    has_centre_tap = (phase_count == 2) & (across_opposed > _CENTRE_TAP_PU)
    has_high_leg = (phase_count <= 3) & (across_opposed > _BETWEEN_PHASES_PU) & ~has_centre_tap
    return has_centre_tap, has_high_leg
