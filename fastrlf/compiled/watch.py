"""What a batch's summary holds, for every solver. Needs no Numba."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.memory import aligned
from fastrlf.compiled.types import WIDTH, Array, Floats

# Columns of the summary of one scenario.
VM_MIN, VM_MAX, UNDER, OVER, LOADING, LOSS, CURTAILED = range(7)
# The position of the bus or branch that has each of the first five lies this much further on.
WHERE, SUMMARY = 7, 12
WORST = "worst"  # no public result: the positions for UNDER, OVER and LOADING


class Watch(NamedTuple):
    """What a summary keeps over all scenarios. It is empty if no summary is wanted."""

    limits: Floats  # the lowest and highest voltage that each bus allows
    voltages: Floats  # two slots for each bus: its lowest and highest v so far
    loadings: Floats  # a slot for each branch: its highest squared loading so far


def new_watch(low: Floats, high: Floats, branches: int, in_lanes: bool = True) -> Watch:
    width = WIDTH if in_lanes else 1
    voltages, loadings = aligned(2 * len(low), width), np.zeros((branches, width))
    voltages[::2], voltages[1::2] = np.inf, 0.0
    limits = np.array([low, high]).T.copy()
    return Watch(
        limits, *((voltages, loadings) if in_lanes else (voltages.ravel(), loadings.ravel()))
    )


def _by_lane(parts: Sequence[Floats]) -> Floats:
    """A row for each lane, as NumPy is slow to reduce a short last axis."""
    return (parts[0] if len(parts) == 1 else np.column_stack(parts)).T.copy()


def summarize(
    ids: Array, summary: Floats, watches: Sequence[Watch], rated: Array
) -> dict[str, Array]:
    """The summary by the names of a BatchResult."""
    buses = np.fmax(summary.T[WHERE + VM_MIN : WHERE + VM_MAX + 1], -1, order="C").astype(int)
    named = ids.take(buses)
    named[buses < 0] = "" if ids.dtype.kind == "U" else -1
    extremes = _by_lane([watch.voltages for watch in watches])
    high = extremes.max(axis=0)[1::2]
    known = np.where(high > 0, 1.0, np.nan)
    loadings, has_ratings = np.full(len(rated), np.nan), rated.any()
    if has_ratings and high.any():
        squares = _by_lane([watch.loadings for watch in watches]).max(axis=0)
        loadings[rated] = 100 * np.sqrt(squares[rated])
    return {
        "vm_min_pu": summary[:, VM_MIN],
        "vm_max_pu": summary[:, VM_MAX],
        "vm_min_bus": named[0],
        "vm_max_bus": named[1],
        "max_loading_percent": summary[:, LOADING] * (1.0 if has_ratings else np.nan),
        "undervoltage_pu": summary[:, UNDER],
        "overvoltage_pu": summary[:, OVER],
        WORST: summary[:, WHERE + UNDER :],
        "branch_max_loading_percent": loadings,
        "bus_vm_min_pu": np.sqrt(extremes.min(axis=0)[::2] * known),
        "bus_vm_max_pu": np.sqrt(high * known),
    }
