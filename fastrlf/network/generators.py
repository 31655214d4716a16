"""Divide the power of each source and PV bus among its generators, as MATPOWER does."""

from collections.abc import Mapping

import numpy as np

from fastrlf.compiled.types import Array, Floats, Generation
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
    low, high = np.where(np.isinf(low), -wide, low), np.where(np.isinf(high), wide, high)
    span, rest = (high - low).sum(-1, keepdims=True), total - low.sum(-1, keepdims=True)
    weight = np.where(span != 0, (high - low) / np.where(span != 0, span, 1), 1 / low.shape[-1])
    return low + rest * weight


def divide_generation(
    net: Network, running: Array, stated: Generation, supply: Floats, held: Mapping[int, Floats]
) -> dict[str, Floats]:
    """Complete the generators' P and Q, which may have leading axes, in place.

    `supply` has P and Q of each source in turn, and `held` the Q of each PV bus by its position.
    """
    (p, q), at = stated, places(net)
    totals = {bus: supply[..., 2 * k + 1] for k, bus in enumerate(at.source.tolist())}
    for k, bus in enumerate(at.source.tolist()):
        if len(rows := np.flatnonzero(running & (at.gen == bus))):
            p[..., rows[0]] = supply[..., 2 * k] - p[..., rows[1:]].sum(axis=-1)
    for bus, total in (totals | dict(held)).items():
        rows = np.flatnonzero(running & (at.gen == bus) & ((net.gen_vm_pu > 0) | (bus in totals)))
        if len(rows):
            limits = net.gen_q_min_mvar[rows], net.gen_q_max_mvar[rows]
            q[..., rows] = share_reactive(total[..., None], *limits)
    return {"p_gen_mw": p, "q_gen_mvar": q}
