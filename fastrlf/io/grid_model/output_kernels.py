"""Write results into power-grid-model's records, whose three phases make NumPy's loops too short.

A target is (scenarios, elements, phases) with any strides, and empty if it is not wanted. A source
has a row for each scenario, in which an element's phases lie side by side. Positions are unsigned,
which spares Numba its test for negative ones.
"""

import math
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.jit import kernel
from fastrlf.compiled.types import Array, InputFloats, StridedInput, StridedOutput, record

_TOPIC = "power-grid-model's outputs"
# to_watts: Turns its powers into W and var. It is 0 if the terminal is off.
# va_per_ampere: The apparent power of one ampere at 1 p.u.
# power_column, voltage_column: Where its first phase lies in the tables of those.
TERMINAL = record("to_watts va_per_ampere", "power_column voltage_column")
NOT_WANTED = np.zeros((0, 0, 0))
TINY = 1e-300  # added to a divisor, so that a dead element gets 0 and not NaN


class Targets(NamedTuple):
    p: StridedOutput
    q: StridedOutput
    s: StridedOutput
    i: StridedOutput
    total_s: StridedOutput  # over the phases, with a last axis of 1
    highest_i: StridedOutput  # likewise


@kernel(_TOPIC)
def write_terminals(
    p: StridedInput,
    q: StridedInput,
    vm: StridedInput,
    terminals: Array,
    phase_count: int,
    out: Targets,
) -> None:
    """Write the powers and currents of terminals, in W, var, VA and A."""
    for scenario in range(len(vm)):
        for element in range(len(terminals)):
            terminal = terminals[element]
            total_s = 0.0
            highest_i = 0.0
            for phase in range(phase_count):
                column = np.uint64(terminal.power_column + phase)
                watts = terminal.to_watts * p[scenario, column] if terminal.to_watts else 0.0
                var = terminal.to_watts * q[scenario, column] if terminal.to_watts else 0.0
                s = math.sqrt(watts * watts + var * var)
                voltage = vm[scenario, np.uint64(terminal.voltage_column + phase)]
                i = s / (terminal.va_per_ampere * voltage + TINY)
                total_s += s
                highest_i = max(i, highest_i)
                if len(out.p):
                    out.p[scenario, element, phase] = watts
                if len(out.q):
                    out.q[scenario, element, phase] = var
                if len(out.s):
                    out.s[scenario, element, phase] = s
                if len(out.i):
                    out.i[scenario, element, phase] = i
            out.total_s[scenario, element, 0] = total_s
            out.highest_i[scenario, element, 0] = highest_i


@kernel(_TOPIC)
def write_scaled(source: StridedInput, scales: InputFloats, target: StridedOutput) -> None:
    """Write a source's values, each times the scale of its element."""
    scenario_count, element_count, phase_count = target.shape
    for scenario in range(scenario_count):
        for element in range(element_count):
            for phase in range(phase_count):
                value = source[scenario, np.uint64(phase_count * element + phase)]
                target[scenario, element, phase] = scales[element] * value
