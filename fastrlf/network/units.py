"""Conversions between a network's physical units and per unit."""

import math

import numpy as np

from fastrlf.compiled.types import Floats
from fastrlf.network.balanced import Network
from fastrlf.network.internal import places


def bus_kv(net: Network) -> Floats:
    """The base voltage of each bus, and then of each junction."""
    return np.concatenate([net.base_kv, net.junction_base_kv])


def base_ohm(base_kv: Floats, base_mva: float) -> Floats:
    """The impedance that is 1 per unit."""
    return base_kv * base_kv / base_mva


def mva_per_ka(net: Network) -> tuple[Floats, Floats]:
    """The MVA of 1 kA at nominal voltage, at each branch's two ends. 0 without a base_kv."""
    factor = math.sqrt(3) * bus_kv(net)
    return factor[places(net).start], factor[places(net).end]


def ratings_mva(net: Network) -> tuple[Floats, Floats, Floats]:
    """The power rating, and the two current ratings as powers at nominal voltage. 0 for none."""
    at_from, at_to = mva_per_ka(net)
    power, i_from, i_to = (
        np.where(rating < np.inf, rating, 0.0)
        for rating in (net.rate_mva, net.rate_from_ka, net.rate_to_ka)
    )
    return power, i_from * at_from, i_to * at_to
