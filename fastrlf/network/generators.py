"""Divide the power of each source and PV bus among its generators, as MATPOWER does."""

from collections.abc import Mapping

import numpy as np

from fastrlf.compiled.types import Booleans, Floats, Generation, Integers
from fastrlf.network.balanced import Network
from fastrlf.network.internal import places


def share_reactive(total: Floats, low: Floats, high: Floats) -> Floats:
    """Split each total so that all generators stand at the same point of their ranges.

    `total` has the shape (..., 1), and the result (..., generators).
    """
    if len(low) == 1:
        return total
    # An infinite limit becomes one that is wide enough not to bind.
    wide = np.abs(total) + np.abs(np.nan_to_num([low, high], posinf=0, neginf=0)).sum()
    low = np.where(np.isinf(low), -wide, low)
    high = np.where(np.isinf(high), wide, high)
    span = (high - low).sum(-1, keepdims=True)
    equal_shares = np.full(low.shape, 1 / low.shape[-1])
    shares = np.divide(high - low, span, out=equal_shares, where=span != 0)
    return low + (total - low.sum(-1, keepdims=True)) * shares


def divide_generation(
    net: Network, running: Booleans, stated: Generation, supply: Floats, held: Mapping[int, Floats]
) -> dict[str, Floats]:
    """The results "p_gen_mw" and "q_gen_mvar". They are `stated`, completed in place.

    Args:
        net: The network.
        running: For each generator, whether it is in service and supplied.
        stated: The generators' own P and Q. They may have leading axes.
        supply: The P and Q of each source in turn: all that is generated at its bus.
        held: The Q that holds the voltage of each PV bus, by the position of that bus.
    """
    p, q = stated
    at = places(net)
    has_set_point = net.gen_vm_pu > 0

    def share(total: Floats, generators: Integers) -> None:
        low = net.gen_q_min_mvar[generators]
        q[..., generators] = share_reactive(total[..., None], low, net.gen_q_max_mvar[generators])

    for source, bus in enumerate(at.source.tolist()):
        generators = np.flatnonzero(running & (at.gen == bus))
        if len(generators):  # the first takes the balance, and those with a set point share its Q
            first, others = generators[0], generators[1:]
            p[..., first] = supply[..., 2 * source] - p[..., others].sum(axis=-1)
            fixed_q = q[..., others[~has_set_point[others]]].sum(axis=-1)
            sharing = np.append(first, others[has_set_point[others]])
            share(supply[..., 2 * source + 1] - fixed_q, sharing)
    for bus, total in held.items():
        holders = np.flatnonzero(running & (at.gen == bus) & has_set_point)
        if len(holders):
            share(total, holders)
    return {"p_gen_mw": p, "q_gen_mvar": q}
