"""The most load that a network can carry."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrlf.errors import ConvergenceError
from fastrlf.kernels.layout import Floats
from fastrlf.loads import checked_loads
from fastrlf.methods.dispatch import run, run_again, start_from
from fastrlf.methods.options import Options
from fastrlf.network import Network
from fastrlf.result import Result

_PRECISION = 2e-6
_LARGEST_FACTOR = 1e12
_CURVE_POINTS = 14


@dataclass(frozen=True, eq=False)
class Loadability:
    """The limit of a network, and the upper branch of its PV curve."""

    factor: float  # the largest factor on all loads that has a solution; inf if none was met
    weakest_bus: Any  # the id of the bus with the lowest voltage at that factor
    load_factors: Floats  # rising to `factor`
    vm_pu: Floats  # a row of bus voltages for each of them


class LimitSearch:
    """Solves a network at multiples of its loads, and keeps the voltages that it finds."""

    def __init__(self, net: Network, p: Floats, q: Floats, q_limits: str) -> None:
        self._net, self._p, self._q = net, p, q
        self._options = Options(q_limits=q_limits)
        self.found: dict[float, Floats] = {}
        self._highest: Result | None = None

    def solves(self, factor: float) -> bool:
        """Far from a tree the warm start can miss a solution, so the last one gets a try too."""
        net, highest = self._net, self._highest
        inputs = (net, factor * self._p, factor * self._q, net._tree.source_vm, self._options)
        result = run(*inputs)
        if not result.converged and highest is not None and net._tree.extras is not None:
            result = run(*inputs, start_from(net, highest.vm_pu, highest.va_degree))
        elif not result.converged:
            result = run_again(*inputs) or result
        if result.converged:
            self.found[factor] = result.vm_pu
            self._highest = result if factor == max(self.found) else highest
        return result.converged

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

    def weakest_bus(self) -> Any:
        return self._net.bus_ids[np.nanargmin(self.found[max(self.found)])].item()


def loadability(
    net: Network,
    p_load_mw: ArrayLike | None = None,
    q_load_mvar: ArrayLike | None = None,
    *,
    enforce_q_limits: bool = False,
) -> Loadability:
    """Find the largest factor on all loads that has a solution, to 1e-5 relative.

    Generators and shunts stay as they are. The arguments are those of `solve`.

    Raises:
        ConvergenceError: No load factor that was tried has a solution.
    """
    search = LimitSearch(
        net, *checked_loads(net, p_load_mw, q_load_mvar), "release" if enforce_q_limits else ""
    )
    factor = search.limit(_PRECISION)
    if factor == 0:
        raise ConvergenceError(
            "no solution was found at the given load or any smaller one; check the generators, "
            "the shunts and the units of the impedances"
        )
    # The curve is a parabola near its nose, so these points are about evenly spaced along it.
    for distance in np.linspace(1, 0, _CURVE_POINTS, endpoint=False).tolist():
        search.solves((factor if factor < math.inf else 1.0) * (1 - distance**2))
    factors = sorted(search.found)
    voltages = np.array([search.found[each] for each in factors])
    return Loadability(factor, search.weakest_bus(), np.array(factors), voltages)
