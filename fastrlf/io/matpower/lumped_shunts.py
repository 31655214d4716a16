"""Move the shunts at the ends of branches onto the buses, as MATPOWER needs them, and back."""

import numpy as np
from numpy.typing import ArrayLike

from fastrlf import checks
from fastrlf.compiled.types import Floats
from fastrlf.errors import InputError
from fastrlf.network import Network
from fastrlf.network.internal import places
from fastrlf.network.ppc.fields import LUMPED_SHUNTS
from fastrlf.network.schema import END_SHUNTS


def end_shunts_at_buses(net: Network) -> tuple[Floats, Floats]:
    """The MW and Mvar that the branches' end shunts put on each bus, and then on each junction."""
    positions = places(net)
    count = len(positions.lookup.ids)
    mva_per_pu = net.in_service * net.base_mva

    def summed(at_from_pu: Floats, at_to_pu: Floats) -> Floats:
        from_ends = np.bincount(positions.start, at_from_pu * mva_per_pu / net.tap**2, count)
        to_ends = np.bincount(positions.end, at_to_pu * mva_per_pu, count)
        return (from_ends + to_ends).astype(float)

    return summed(net.g_from_pu, net.g_to_pu), summed(net.b_from_pu, net.b_to_pu)


def with_shunts_on_branches(net: Network, lumped: ArrayLike) -> Network:
    """Take the end shunts that a case records, (branches, 4), off the buses again."""
    shunts = np.atleast_2d(checks.real_array(LUMPED_SHUNTS, lumped))
    if shunts.shape != (len(net.from_bus), len(END_SHUNTS)):
        raise InputError(
            f"{LUMPED_SHUNTS} needs four values for each branch; add zeros for a new branch"
        )
    restored = net.replace(**dict(zip(END_SHUNTS, shunts.T, strict=True)))
    g_mw, b_mvar = end_shunts_at_buses(restored)
    return restored.replace(
        g_shunt_mw=net.g_shunt_mw - g_mw, b_shunt_mvar=net.b_shunt_mvar - b_mvar
    )
