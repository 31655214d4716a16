"""Divide the power of each source and PV bus among its generators, as MATPOWER does."""

import numpy as np

from fastrlf.kernels.layout import Floats
from fastrlf.network import Network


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


def generator_power(net: Network, supply: Floats) -> tuple[Floats, Floats]:
    """P and Q of each generator, from layout.Outputs.supply with any leading axes."""
    tree = net._tree
    at = tree.node_of[net._gen]
    running = net.gen_in_service & (at < len(tree.nodes))
    blank = 0.0 * supply[..., :1]  # NaN where the solve failed
    p, q = net.gen_p_mw * running + blank, net.gen_q_mvar * running + blank
    pv_nodes = tree.borders.pv_nodes
    for node in np.unique(at[running & ((at < tree.roots) | (net.gen_vm_pu > 0))]).tolist():
        rows = np.flatnonzero(running & (at == node))
        if node < tree.roots:
            p[..., rows[0]] = supply[..., 2 * node] - net.gen_p_mw[rows[1:]].sum()
            total = supply[..., 2 * node + 1]
        else:
            rows = rows[net.gen_vm_pu[rows] > 0]
            total = -supply[..., pv_nodes.searchsorted(node) - len(pv_nodes)]
        limits = net.gen_q_min_mvar[rows], net.gen_q_max_mvar[rows]
        q[..., rows] = share_reactive(total[..., None], *limits)
    return p, q
