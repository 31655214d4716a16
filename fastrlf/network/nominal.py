"""The nominal voltage between two nodes of a bus."""

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.network.matrices import ROOT_3

_LIVE_PU = 0.5  # a node above this is a phase
_BETWEEN_PHASES_PU = (1 + ROOT_3) / 2
# The halves of a centre tap are 180 degrees apart, and phases 120.
_OPPOSED_RADIANS = np.radians(150)
# The tapped winding of a high-leg delta is opposed too, but has only sqrt(3) across it.
_CENTRE_TAP_PU = 1.8


def nominal_across(no_load: Array, node_bus: Array, pairs: Array) -> Floats:
    """For each pair of nodes: 1 to a neutral or earth, sqrt(3) between phases, 2 on a centre tap.

    Args:
        no_load: The phasor of each node without load, per unit. NaN counts as 0.
        node_bus: The position of each node's bus.
        pairs: (pairs, 2) positions of nodes, with -1 for earth.
    """
    phasors = np.append(np.nan_to_num(no_load), 0)
    first = phasors[pairs[:, 0]]
    second = phasors[pairs[:, 1]]
    across = np.abs(first - second)

    phases_by_bus = np.bincount(node_bus, np.abs(no_load) > _LIVE_PU)
    has_two_phases = phases_by_bus[node_bus[pairs.max(axis=1)]] == 2
    is_opposed = np.abs(np.angle(first * second.conj())) > _OPPOSED_RADIANS
    both_live = np.minimum(np.abs(first), np.abs(second)) > _LIVE_PU
    is_centre_tap = has_two_phases & both_live & is_opposed & (across > _CENTRE_TAP_PU)
    return np.select([is_centre_tap, across > _BETWEEN_PHASES_PU], [2.0, ROOT_3], 1.0)
