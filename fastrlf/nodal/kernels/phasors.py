"""Complex numbers as pairs of floats or lanes, in two adjacent slots of a work array."""

from fastrlf.compiled.jit import formula
from fastrlf.compiled.lanes import Real
from fastrlf.compiled.pairs import get_pair
from fastrlf.compiled.types import Floats

Pair = tuple[Real, Real]


@formula
def voltage(work: Floats, place: int) -> Pair:
    """The voltage of a place to earth."""
    return get_pair(work, 2 * place)


@formula
def voltage_between(work: Floats, first: int, second: int) -> Pair:
    """The voltage of one place against another."""
    re, im = voltage(work, first)
    other_re, other_im = voltage(work, second)
    return re - other_re, im - other_im


@formula
def less_product(re: Real, im: Real, factor: complex, by: Pair) -> Pair:
    """(re + j im) - factor * by"""
    a = factor.real
    b = factor.imag
    return re - a * by[0] + b * by[1], im - a * by[1] - b * by[0]


@formula
def power_of(v: Pair, current: Pair) -> Pair:
    """The P and Q of V conj(I)."""
    return v[0] * current[0] + v[1] * current[1], v[1] * current[0] - v[0] * current[1]


@formula
def current_of(g: Real, b: Real, v: Pair) -> Pair:
    """The current (g - j b) V, at which the voltage draws (g + j b) |V|²."""
    return g * v[0] + b * v[1], g * v[1] - b * v[0]
