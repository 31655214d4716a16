"""Write results into power-grid-model's records, whose three phases make NumPy's loops too short.

A target is (scenarios, elements, phases) with any strides, and empty if it is not wanted. A source
has a row for each scenario, in which an element's phases lie side by side.
"""

import math
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.jit import kernel
from fastrlf.compiled.types import Array, InputFloats, StridedInput, StridedOutput, record

_TOPIC = "power-grid-model's outputs"
# Its powers start at the column `at`, and its voltages at `node`. `scale` turns the powers into W,
# and is 0 if it is off. `volts` times the voltage is the power of one ampere.
TERMINAL = record("scale volts", "at node")
NOWHERE = np.zeros((0, 0, 0))


class Targets(NamedTuple):
    p: StridedOutput
    q: StridedOutput
    s: StridedOutput
    i: StridedOutput
    total: StridedOutput  # of the phases' S, with a last axis of 1
    highest: StridedOutput  # likewise of their currents


@kernel(_TOPIC)
def write_terminals(
    p: StridedInput, q: StridedInput, vm: StridedInput, terminals: Array, width: int, out: Targets
) -> None:
    for row in range(len(vm)):
        for e in range(len(terminals)):
            own, total, highest = terminals[e], 0.0, 0.0
            for k in range(width):
                watts = own.scale * p[row, np.uint64(own.at + k)] if own.scale else 0.0
                var = own.scale * q[row, np.uint64(own.at + k)] if own.scale else 0.0
                s = math.sqrt(watts * watts + var * var)
                i = s / (own.volts * vm[row, np.uint64(own.node + k)] + 1e-300)
                total, highest = total + s, max(i, highest)
                if len(out.p):
                    out.p[row, e, k] = watts
                if len(out.q):
                    out.q[row, e, k] = var
                if len(out.s):
                    out.s[row, e, k] = s
                if len(out.i):
                    out.i[row, e, k] = i
            out.total[row, e, 0], out.highest[row, e, 0] = total, highest


@kernel(_TOPIC)
def write_scaled(source: StridedInput, scales: InputFloats, target: StridedOutput) -> None:
    rows, elements, width = target.shape
    for row in range(rows):
        for e in range(elements):
            for k in range(width):
                target[row, e, k] = scales[e] * source[row, np.uint64(width * e + k)]
