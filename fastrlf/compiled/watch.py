"""What a batch's summary holds, for every solver. Needs no Numba."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import WIDTH, Array, Floats, aligned

# Columns of the summary of one scenario.
VM_MIN, VM_MIN_BUS, VM_MAX, VM_MAX_BUS, UNDER, OVER, LOSS, LOADING, CURTAILED, SUMMARY = range(10)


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


def summarize(
    ids: Array, summary: Floats, watches: Sequence[Watch], rated: Array
) -> dict[str, Array]:
    """The summary by the names of a BatchResult."""
    ids = np.append(ids, "" if ids.dtype.kind == "U" else -1)
    extremes = np.column_stack([watch.voltages for watch in watches])
    loadings = np.column_stack([watch.loadings for watch in watches]).max(axis=1)
    low, high = extremes[::2].min(axis=1), extremes[1::2].max(axis=1)
    return {
        "vm_min_pu": summary[:, VM_MIN],
        "vm_max_pu": summary[:, VM_MAX],
        "vm_min_bus": ids[np.nan_to_num(summary[:, VM_MIN_BUS], nan=-1).astype(int)],
        "vm_max_bus": ids[np.nan_to_num(summary[:, VM_MAX_BUS], nan=-1).astype(int)],
        "max_loading_percent": summary[:, LOADING] * (1.0 if rated.any() else np.nan),
        "undervoltage_pu": summary[:, UNDER],
        "overvoltage_pu": summary[:, OVER],
        "branch_max_loading_percent": np.where(rated & high.any(), 100 * np.sqrt(loadings), np.nan),
        "bus_vm_min_pu": np.sqrt(np.where(high > 0, low, np.nan)),
        "bus_vm_max_pu": np.sqrt(np.where(high > 0, high, np.nan)),
    }
