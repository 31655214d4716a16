"""Divide reactive power among the generators of one bus, as MATPOWER does."""

import numpy as np

from fastrlf.compiled.types import Floats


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
