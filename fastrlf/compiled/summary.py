"""The arrays in which the kernels of every solver keep a batch's summary. Needs no Numba."""

from typing import NamedTuple

import numpy as np

from fastrlf.compiled.memory import aligned
from fastrlf.compiled.types import WIDTH, Array, Floats, record

# The columns of the summary table, which has a row for each scenario.
VM_MIN = 0
VM_MAX = 1
UNDER = 2  # how far a voltage lies below its limit, or 0
OVER = 3
LOADING = 4  # in percent of a rating
LIMIT_USE = 5  # a loading as a share of what its branch allows
LOSS = 6
CURTAILED = 7
# Column WHERE + c holds the position of the voltage or branch that has column c's value.
WHERE = 8
SUMMARY_WIDTH = 14

# A voltage between two nodes, of which the second is -1 for earth.
NODE_PAIR = record("per_nominal_squared", "first second")


class RunningExtremes(NamedTuple):
    """What one thread keeps over its scenarios. The arrays are empty if no summary is wanted.

    The voltages are those of the buses or nodes, and then those of the `pairs`.
    """

    limits: Floats  # (voltages, 2): the lowest and the highest that each may be
    voltages: Floats  # two slots for each: its lowest and highest square so far
    loadings: Floats  # a slot for each branch: its highest squared use of a rating so far
    per_allowed: Floats  # for each branch, one over the square of the use that it allows
    pairs: Array


def new_extremes(
    limits: Floats, allowed_percent: Floats, pairs: Array, in_lanes: bool
) -> RunningExtremes:
    """Extremes that have seen nothing yet, for a kernel that works in lanes or on one case."""
    width = WIDTH if in_lanes else 1
    voltages = aligned(2 * len(limits), width)
    voltages[::2] = np.inf
    voltages[1::2] = 0.0
    loadings: Floats = np.zeros((len(allowed_percent), width))
    if not in_lanes:
        voltages = voltages.ravel()
        loadings = loadings.ravel()
    return RunningExtremes(limits, voltages, loadings, (100 / allowed_percent) ** 2, pairs)


NO_PAIRS = np.zeros(0, NODE_PAIR)
NO_EXTREMES = new_extremes(np.zeros((0, 2)), np.zeros(0), NO_PAIRS, in_lanes=False)
NO_EXTREMES_IN_LANES = new_extremes(np.zeros((0, 2)), np.zeros(0), NO_PAIRS, in_lanes=True)
