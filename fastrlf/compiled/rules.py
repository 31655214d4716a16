"""Armijo's rule and the stopping rule, for every method. NaN fails each test."""

from fastrlf.compiled.jit import formula
from fastrlf.compiled.lanes import Mask, Real, larger, where

BETA = 0.3
SIGMA = 0.05
SHORTEST_STEP = 1e-6  # a Newton-like direction that needs less has met a singular Jacobian
TINY_PIVOT = 1e-8
ROUNDING = 1e-14  # residuals of this relative size are noise
NOISE = 1e-8  # and in a badly conditioned network, so are changes of voltage up to this


@formula
def armijo(cost: Real, trial: Real, slope: Real, step: float, floor: float) -> Mask:
    """Whether a trial cost is low enough. At the rounding floor it cannot fall further."""
    return (trial <= cost + SIGMA * step * slope) | (trial <= floor)


@formula
def voltage_excess(old: Real, new: Real, tol: float) -> Real:
    """Positive if a magnitude moved by more than tol, given its old and new square."""
    change = new - old
    return change * change - 4.0 * tol * tol * new


@formula
def settled(excess: Real, gradient_norm: Real, cost: Real, tol: float, floor: float) -> Mask:
    """The paper's two tests, and a third: a critical point is a solution only if f is zero."""
    return (excess <= 0.0) & (((gradient_norm <= tol) & (cost <= tol * tol)) | (cost <= floor))


@formula
def can_regulate(held: Real, low: Real, high: Real, excess: Real, tol: float) -> Mask:
    """Whether a generator that is `held` at a limit of the Q that it draws should let go.

    It should if its voltage has crossed its set point, by `excess`.
    """
    return ((held < high) & (excess > 2.0 * tol)) | ((held > low) & (excess < -2.0 * tol))


@formula
def linear_error(change: Real, last: Real, before: Real) -> Real:
    """A bound on the error of steps that converge linearly, from their last three changes.

    At the rate r it is the change times r / (1 - r). The rate is the worse of the last two, and
    0 for a change that was not made yet makes it the worst.
    """
    rate = larger(change / last, last / before)
    rate = where(rate < 0.9, rate, 0.9)
    return 1.5 * change * where(rate < 0.4, 2 / 3, rate / (1.0 - rate))


@formula
def is_noise(change: Real, before: Real) -> Mask:
    """Whether a change is tiny, and no smaller than two steps earlier."""
    return (change < NOISE) & (change >= before) & (before > 0.0)


@formula
def is_slow(change: Real, before: Real) -> Mask:
    """Whether steps on a frozen tangent should give way to the true one."""
    return ~(change <= 0.64 * before)
