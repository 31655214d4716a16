"""Search for the largest factor on the loads that has a solution."""

import math

import numpy as np

from fastrlf.compiled.types import CONVERGED, Floats, Inputs
from fastrlf.network.internal import AnyNetwork, voltage_ids
from fastrlf.options import Options
from fastrlf.result.solution import Solution
from fastrlf.solving.dispatch import can_mislead, run, run_again

_LARGEST_FACTOR = 1e12


class LimitSearch:
    """Solves a network at multiples of its loads, and keeps the voltages that it finds."""

    def __init__(self, net: AnyNetwork, inputs: Inputs, q_limits: str) -> None:
        self._net = net
        self._inputs = inputs
        self._options = Options(q_limits=q_limits, controls=False)
        self.found: dict[float, Floats] = {}
        self._highest: Solution | None = None

    def solves(self, factor: float) -> bool:
        """Far from a tree the warm start can miss a solution, so the last one gets a try too."""
        net, inputs, options = self._net, self._inputs.scaled(factor), self._options
        found = run(net, inputs, options)
        if found.code != CONVERGED and self._highest is not None and can_mislead(net):
            found = run(net, inputs, options, self._highest)
        else:
            found = run_again(net, inputs, options, found)
        if found.code == CONVERGED:
            self.found[factor] = found.vm_pu
            self._highest = found if factor == max(self.found) else self._highest
        return found.code == CONVERGED

    def limit(self, precision: float) -> float:
        """Bracket the limit and bisect. Returns 0 if no factor has a solution."""
        low, high, stride, factor = 0.0, math.inf, 4.0, 1.0
        while True:
            if not 1 / _LARGEST_FACTOR**2 <= factor <= _LARGEST_FACTOR:
                return math.inf if low else 0.0
            was_refused = factor == high
            if self.solves(factor):
                low, high = factor, math.inf if was_refused else high
            elif was_refused:
                return low
            else:
                high = factor
            if low == 0 or high == math.inf:
                factor, stride = factor * stride if low else factor / stride, min(2 * stride, 1e3)
            elif high > low * (1 + precision):
                factor = math.sqrt(low * high)
            else:  # from this close, a factor that failed from afar gets a second chance
                factor = high

    def weakest_bus(self) -> int | str:
        assert self._highest is not None
        vm = self._highest.iterate_vm_pu()
        return voltage_ids(self._net)[np.nanargmin(vm)].item()
