"""Search for the largest factor on the loads that has a solution."""

import math

import numpy as np

from fastrlf.compiled.types import CONVERGED, Floats, Inputs
from fastrlf.network.internal import AnyNetwork, voltage_ids
from fastrlf.options import Options
from fastrlf.result.solution import Solution
from fastrlf.solving.dispatch import can_mislead, run, run_again

# The search gives up beyond these factors.
_SMALLEST_FACTOR = 1e-24
_LARGEST_FACTOR = 1e12
# Until it has a bracket, it multiplies or divides by a stride that doubles between these.
_FIRST_STRIDE = 4.0
_LONGEST_STRIDE = 1e3


class LimitSearch:
    """Solves a network at multiples of its loads, with the controls frozen."""

    def __init__(self, net: AnyNetwork, inputs: Inputs, q_limits: str) -> None:
        self._net = net
        self._inputs = inputs
        self._options = Options(q_limits=q_limits, controls=False)
        self.vm_pu_by_factor: dict[float, Floats] = {}  # of all that have a solution
        self._heaviest: Solution | None = None

    def solves(self, factor: float) -> bool:
        """Whether this multiple of the loads has a solution."""
        net = self._net
        inputs = self._inputs.scaled(factor)
        solution = run(net, inputs, self._options)
        if solution.code != CONVERGED and self._heaviest is not None and can_mislead(net):
            # Far from a tree the warm start can miss a solution that a near one leads to.
            solution = run(net, inputs, self._options, self._heaviest)
        else:
            solution = run_again(net, inputs, self._options, solution)
        if solution.code != CONVERGED:
            return False
        self.vm_pu_by_factor[factor] = solution.vm_pu
        if factor == max(self.vm_pu_by_factor):
            self._heaviest = solution
        return True

    def limit(self, precision: float) -> float:
        """Bracket the limit and bisect. It is 0 if no factor has a solution, and inf if all do."""
        solved = 0.0
        failed = math.inf
        stride = _FIRST_STRIDE
        factor = 1.0
        while _SMALLEST_FACTOR <= factor <= _LARGEST_FACTOR:
            is_second_chance = factor == failed
            if self.solves(factor):
                solved = factor
                failed = math.inf if is_second_chance else failed
            elif is_second_chance:
                return solved
            else:
                failed = factor

            if solved == 0 or failed == math.inf:
                factor = factor * stride if solved else factor / stride
                stride = min(2 * stride, _LONGEST_STRIDE)
            elif failed > solved * (1 + precision):
                factor = math.sqrt(solved * failed)
            else:  # from this close, a factor that failed from afar gets a second chance
                factor = failed
        return math.inf if solved else 0.0

    def weakest_bus(self) -> int | str:
        """The id of the bus or node with the lowest voltage at the heaviest load that solved."""
        assert self._heaviest is not None
        return voltage_ids(self._net)[np.nanargmin(self._heaviest.iterate_vm_pu())].item()
