"""A primal-dual interior-point method: Mehrotra's predictor and corrector."""

from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.optimal.feeder import Loops
from fastrlf.optimal.kernels import barrier
from fastrlf.optimal.kernels.layout import BARRIER, Problem
from fastrlf.optimal.newton import MeshedSystem, RadialSystem

_MOST_ITERATIONS = 150
# The error is the largest of the residuals and the complementarity gap.
_TARGET_ERROR = 1e-9
_ACCEPTABLE_ERROR = 1e-7  # rounding may keep it from the target
_DIVERGED_ERROR = 1e12
_PATIENCE = 2  # iterations without progress, once a point is acceptable
_SMALLEST_GAP = 0.1 * _TARGET_ERROR  # aiming lower only spoils the conditioning

# The shift that makes the Hessian positive where the problem is not convex.
_FIRST_SHIFT = 1e-3
_SHIFT_GROWTH = 8  # within an iteration
_SHIFT_DECAY = 3  # from one iteration to the next
_LARGEST_SHIFT = 1e10
_CENTRING_WHEN_SHIFTED = 0.3  # the predictor is then no Newton step, and promises too much
_FRACTION_TO_BOUNDARY = 0.99


class Optimum(NamedTuple):
    """A point that meets the optimality conditions, with the BARRIER record of each limit."""

    point: Floats
    barrier: Array
    iterations: int


def minimize(problem: Problem, loops: Loops, start: Floats, slack: float) -> Optimum | None:
    """A local optimum, or None if this start leads to none.

    Every limit starts with at least this `slack`. More is slower, but copes with a worse start.
    """
    if len(loops.copies):
        system: RadialSystem = MeshedSystem(problem, start, loops)
    else:
        system = RadialSystem(problem, start)
    method = _Method(system, slack)

    best = None
    least_error = _ACCEPTABLE_ERROR
    for iteration in range(_MOST_ITERATIONS):
        error, gap = method.measure()
        if error < least_error:
            best = method.snapshot(iteration)
            least_error = error
        has_stalled = best is not None and iteration > best.iterations + _PATIENCE
        if has_stalled or not _TARGET_ERROR <= error < _DIVERGED_ERROR:
            break
        try:
            method.step(gap)
        except (np.linalg.LinAlgError, ZeroDivisionError):
            break
    return best


class _Method:
    """The parts of one iteration."""

    def __init__(self, system: RadialSystem, slack: float) -> None:
        self._system = system
        self._problem = system.problem
        self._state = system.state
        self._last_shift = 0.0
        # Each limit has the pair s z in the gap, and a soft one has a second pair.
        self._pairs = len(self._problem.limits) + np.count_nonzero(self._problem.limits["penalty"])
        self._start_inside(slack)

    def measure(self) -> tuple[float, float]:
        """Evaluate the point. Returns its error, and the complementarity gap."""
        around_loops = self._system.evaluate()
        primal, dual, gap = barrier.residuals(self._problem, self._state)
        return max(gap, primal, dual, around_loops), gap  # a NaN in the first place is kept

    def snapshot(self, iteration: int) -> Optimum:
        """A copy of the present point."""
        records = self._state.barrier.view(float).copy()  # NumPy is slow to copy field by field
        return Optimum(self._state.point.copy(), records.view(BARRIER), iteration)

    def step(self, gap: float) -> None:
        """Predict how far the gap could fall, aim the corrector by that, and move along it."""
        is_shifted = self._factorize()
        _, _, predicted_gap = self._find_direction(mu=0.0, correction=0.0)
        centring = min(predicted_gap / gap, 1.0) ** 3
        if is_shifted:
            centring = max(centring, _CENTRING_WHEN_SHIFTED)
        mu = max(centring * gap, _SMALLEST_GAP) / self._pairs
        primal_length, dual_length, _ = self._find_direction(mu, correction=1.0)
        fraction = max(_FRACTION_TO_BOUNDARY, 1 - gap)
        self._system.advance(min(1.0, fraction * primal_length), min(1.0, fraction * dual_length))

    def _start_inside(self, slack: float) -> None:
        """Give every limit a positive slack and multiplier, and a soft one an excess."""
        limits = self._state.barrier
        penalty = self._problem.limits["penalty"]
        is_soft = penalty > 0
        limits["s"] = limits["z"] = 0.5  # any will do for evaluating h
        self._system.evaluate()
        limits["e"] = np.where(is_soft, np.maximum(limits["h"], 0) + slack, 0.0)
        limits["s"] = np.maximum(limits["e"] - limits["h"], slack)
        limits["z"] = np.minimum(slack / limits["s"], np.where(is_soft, penalty / 2, np.inf))

    def _factorize(self) -> bool:
        """Shift the Hessian until the system has the inertia of a minimum. Says if it had to."""
        if not self._system.factorize(0.0):
            return False
        shift = self._last_shift / _SHIFT_DECAY or _FIRST_SHIFT
        while self._system.factorize(shift) and shift < _LARGEST_SHIFT:
            shift *= _SHIFT_GROWTH
        self._last_shift = shift
        return True

    def _find_direction(self, mu: float, correction: float) -> tuple[float, float, float]:
        """Solve for a step. Returns its primal and dual length to the boundary, and the gap."""
        barrier.condense(self._problem, self._state, mu, correction)
        self._system.solve()
        return barrier.expand(self._problem, self._state)
