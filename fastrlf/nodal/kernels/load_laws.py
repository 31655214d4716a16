"""How the power of a load or generator follows its voltage, for floats or lanes, as in OpenDSS.

u is the voltage across a leg over its rated one. A law gives the factors on the rated P and Q,
divided by u², so that constant impedance is 1 and constant power is 1 / u². The leg's current is
then its voltage times an admittance. `region` is the value of u that picks the piece of a law. It
differs from u only where a derivative must stay on one piece.
"""

from fastrlf.compiled.jit import formula
from fastrlf.compiled.lanes import Real, any_lane, exp, log, where
from fastrlf.compiled.load_models import LoadModel
from fastrlf.nodal.kernels.layout import Record

_CUT_OFF_STEEPNESS = 1000.0  # of the smooth step by which a ZIP load drops out
# Up to these squares of their arguments, the two series in `_raised` are exact to rounding.
_LOG_SERIES_RANGE = 0.0125
_EXP_SERIES_RANGE = 0.015


@formula
def _in_bands(unit: Record, region: Real, below: Real, within: Real, above: Real) -> Real:
    """One of three values, by vmin and vmax. Under vlow a unit is its rated impedance."""
    value = where(region > unit.vmax, above, where(region > unit.vmin, within, below))
    return where(region > unit.vlow, value, 1.0)


@formula
def _fading(unit: Record, u: Real, at_vmin: float) -> Real:
    """Below vmin the current falls on a line, to that of the rated impedance at vlow."""
    slope = (at_vmin - unit.vlow) / (unit.vmin - unit.vlow)
    return (unit.vlow + slope * (u - unit.vlow)) / u


@formula
def _raised(u: Real, exponent: float) -> Real:
    """u to a power. The C library takes lanes one by one, so near 1 two series do it instead."""
    # log u = 2 atanh t, which gives the logarithm x of the result's fourth root.
    t = (u - 1.0) / (u + 1.0)
    t2 = t * t
    tail = 1 / 7 + t2 * (1 / 9 + t2 * (1 / 11 + t2 * (1 / 13 + t2 * (1 / 15))))
    x = (0.5 * exponent) * t * (1.0 + t2 * (1 / 3 + t2 * (1 / 5 + t2 * tail)))
    tail = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320 + x * (1 / 362880))))
    root = 1.0 + x * (1.0 + x * (0.5 + x * (1 / 6 + x * (1 / 24 + x * tail))))
    value = (root * root) * (root * root)
    is_far = (t2 > _LOG_SERIES_RANGE) | (x * x > _EXP_SERIES_RANGE)
    return where(is_far, exp(exponent * log(u)), value) if any_lane(is_far) else value


@formula
def _exponential(unit: Record, u: Real, by_u: Real, one: Real) -> tuple[Real, Real]:
    """P and Q follow powers of u. The usual exponents need no series."""
    p = by_u if unit.ep == 1.0 else _raised(u, unit.ep - 2.0)
    if unit.eq == 2.0:
        return p, one
    return p, u if unit.eq == 3.0 else _raised(u, unit.eq - 2.0)


@formula
def _zip(unit: Record, region: Real, u: Real, current: Real, power: Real) -> tuple[Real, Real]:
    """A mix of constant impedance with these laws of constant current and constant power."""
    running = 0.0 * u + 1.0
    if unit.cutoff > 0.0:
        running = 1.0 / (1.0 + exp(_CUT_OFF_STEEPNESS * (unit.cutoff - u)))
    p = (unit.zp + unit.ip * current + unit.pp * power) * running
    q = (unit.zq + unit.iq * current + unit.pq * power) * running
    return where(region > unit.vlow, p, 1.0), where(region > unit.vlow, q, 1.0)


@formula
def law(unit: Record, region: Real, u: Real) -> tuple[Real, Real]:
    """The factors on a unit's P and Q, over u²."""
    model = unit.model
    one = 0.0 * u + 1.0  # as a float or in lanes, like u
    outside = unit.outside * one
    if model == LoadModel.CONSTANT_IMPEDANCE:
        return outside, outside

    by_u = 1.0 / u
    constant = by_u * by_u
    below = unit.outside * _fading(unit, u, 1.0 / unit.vmin)
    above = unit.outside * (1.0 / (unit.vmax * unit.vmax)) * one
    power = _in_bands(unit, region, below, constant, above)
    if model == LoadModel.CONSTANT_POWER:
        return power, power
    if model == LoadModel.CONSTANT_P_QUADRATIC_Q:
        return power, _in_bands(unit, region, below, one, above)
    if model == LoadModel.EXPONENTIAL:
        p, q = _exponential(unit, u, by_u, one)
        return _in_bands(unit, region, below, p, above), _in_bands(unit, region, below, q, above)

    has_fixed_q = model == LoadModel.CONSTANT_P_FIXED_Q
    if has_fixed_q or model == LoadModel.CONSTANT_P_FIXED_REACTANCE:
        p = _in_bands(unit, region, unit.outside / (unit.vmin * unit.vmin) * one, constant, above)
        return p, _in_bands(unit, region, outside, constant if has_fixed_q else outside, outside)

    flips_q = model == LoadModel.CURRENT_LIMITED_FLIPPING_Q
    if flips_q or model == LoadModel.CURRENT_LIMITED:
        p = where(region > unit.vmin, constant, by_u / unit.vmin)
        if flips_q:
            return p, where(region > unit.vmin, p, -p)
        p = where(region > unit.vmax, above, p)
        return p, p

    current = _in_bands(unit, region, _fading(unit, u, 1.0), by_u, one / unit.vmax)
    if model == LoadModel.CONSTANT_CURRENT:
        return current, current
    return _zip(unit, region, u, current, power)
