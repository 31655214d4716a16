"""Armijo's rule and the stopping rules, for every method. NaN fails each test."""

from fastrlf.compiled.jit import formula
from fastrlf.compiled.lanes import Mask, Real, larger, where

BETA = 0.3  # the paper's factor by which a rejected step shrinks
SIGMA = 0.05  # the paper's share of the predicted decrease that a step must reach
SHORTEST_STEP = 1e-6  # a Newton-like direction that needs less has met a singular Jacobian
TINY_PIVOT = 1e-8  # dividing by less would lose half of the digits
ROUNDING = 1e-14  # residuals of this relative size are noise
NOISE = 1e-8  # and in a badly conditioned network, so are changes of voltage up to this

# The rate of linear convergence is estimated from few steps, so it is kept between these.
_FASTEST_RATE = 0.4
_SLOWEST_RATE = 0.9
ERROR_MARGIN = 1.5  # and the error that follows from it is multiplied by this
_SLOW_OVER_TWO_STEPS = 0.64  # a rate of 0.8, at which steps on the true tangent are quicker


@formula
def armijo(cost: Real, trial: Real, slope: Real, step: float, floor: float) -> Mask:
    """Whether the cost at a trial point is low enough. At the rounding floor it cannot fall."""
    return (trial <= cost + SIGMA * step * slope) | (trial <= floor)


@formula
def voltage_excess(old: Real, new: Real, tol: float) -> Real:
    """Positive if a voltage magnitude moved by more than `tol`, given its old and new square."""
    change = new - old  # about 2 vm times the change of vm
    return change * change - 4.0 * tol * tol * new


@formula
def settled(excess: Real, gradient_norm: Real, cost: Real, tol: float, floor: float) -> Mask:
    """Whether the iteration may stop. `excess` is the largest `voltage_excess`.

    The paper tests the voltages and the gradient. The cost is tested too, because a critical
    point is a solution only if the cost is zero there.
    """
    is_solution = (gradient_norm <= tol) & (cost <= tol * tol)
    return (excess <= 0.0) & (is_solution | (cost <= floor))


@formula
def can_regulate(held: Real, low: Real, high: Real, excess: Real, tol: float) -> Mask:
    """Whether a generator that is held at a limit could reach its set point again.

    `held` is the Q that it draws, which may lie between `low` and `high`. `excess` is how far its
    squared voltage lies above that of its set point.
    """
    should_draw_more = (held < high) & (excess > 2.0 * tol)
    should_draw_less = (held > low) & (excess < -2.0 * tol)
    return should_draw_more | should_draw_less


@formula
def linear_error(change: Real, last: Real, before: Real) -> Real:
    """A bound on the error of steps that converge linearly, from their last three changes.

    At the rate r the error is the change times r / (1 - r). The rate is the worse of the last
    two. Pass 0 for a change that was not made yet, which gives the worst rate.
    """
    rate = larger(change / last, last / before)
    rate = where(rate < _SLOWEST_RATE, rate, _SLOWEST_RATE)
    rate = where(rate < _FASTEST_RATE, _FASTEST_RATE, rate)
    return ERROR_MARGIN * change * (rate / (1.0 - rate))


@formula
def is_noise(change: Real, before: Real) -> Mask:
    """Whether a change is tiny, and no smaller than that of two steps before."""
    return (change < NOISE) & (change >= before) & (before > 0.0)


@formula
def is_slow(change: Real, before: Real) -> Mask:
    """Whether a change has shrunk so little in two steps that the true tangent should take over."""
    return ~(change <= _SLOW_OVER_TWO_STEPS * before)
