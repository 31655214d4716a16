"""The most load that a network can carry."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastrlf.compiled.types import Floats
from fastrlf.errors import ConvergenceError
from fastrlf.network.internal import AnyNetwork
from fastrlf.solving.dispatch import inputs_of
from fastrlf.solving.loading_limit import LimitSearch

_PRECISION = 2e-6  # of the bracket, which leaves room within the 1e-5 that is promised
_CURVE_POINTS = 14


@dataclass(frozen=True, eq=False)
class Loadability:
    """The limit of a network, and the upper branch of its PV curve."""

    factor: float
    """The largest factor on all loads that has a solution, or inf if no limit was met."""
    weakest_bus: int | str
    """The id of the bus, or the node, with the lowest voltage at that factor."""
    load_factors: Floats
    """The factors of the curve, rising to `factor`."""
    vm_pu: Floats
    """A row of voltages for each of them."""


def loadability(
    net: AnyNetwork,
    p_load_mw: ArrayLike | None = None,
    q_load_mvar: ArrayLike | None = None,
    *,
    enforce_q_limits: bool = False,
) -> Loadability:
    """Find the largest factor on all loads that has a solution, to 1e-5 relative.

    Generators, shunts and controls stay as they are. The arguments are those of `solve`.

    Raises:
        ConvergenceError: No load factor that was tried has a solution.
    """
    inputs = inputs_of(net, p_load_mw, q_load_mvar)
    search = LimitSearch(net, inputs, "release" if enforce_q_limits else "")
    factor = search.limit(_PRECISION)
    if factor == 0:
        raise ConvergenceError(
            "no solution was found at the given load or any smaller one; check the generators, "
            "the shunts and the units of the impedances"
        )
    # The curve is a parabola near its nose, so these points are about evenly spaced along it.
    top = factor if factor < math.inf else 1.0
    for distance in np.linspace(1, 0, _CURVE_POINTS, endpoint=False).tolist():
        search.solves(top * (1 - distance**2))
    factors = sorted(search.vm_pu_by_factor)
    vm_pu = np.array([search.vm_pu_by_factor[point] for point in factors])
    return Loadability(factor, search.weakest_bus(), np.array(factors), vm_pu)
