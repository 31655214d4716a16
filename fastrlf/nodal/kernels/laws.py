"""What loads and inverters draw at a voltage, for floats or lanes. The laws are OpenDSS's.

A law gives the factors on P and Q, divided by u². A leg's current is then U times an admittance.
`region` is the voltage that picks the piece of the law, so that a derivative stays on one piece.
"""

from typing import Any

from fastrlf.compiled.jit import formula, routine
from fastrlf.compiled.lanes import Real, any_lane, exp, larger, log, magnitude, smaller, sqrt, where
from fastrlf.compiled.types import Floats
from fastrlf.nodal.kernels.layout import CURRENT_LIMITED_FLIP, SAME_RATIO, VAR_FIRST

Record = Any


@formula
def _in_bands(unit: Record, region: Real, below: Real, within: Real, above: Real) -> Real:
    value = where(region > unit.vmax, above, where(region > unit.vmin, within, below))
    return where(region > unit.vlow, value, 1.0)


@formula
def _fading(unit: Record, u: Real, at_vmin: float) -> Real:
    """Below vmin the current falls on a line, to that of the rated impedance at vlow."""
    return (unit.vlow + (at_vmin - unit.vlow) / (unit.vmin - unit.vlow) * (u - unit.vlow)) / u


@formula
def _raised(u: Real, exponent: float) -> Real:
    """u to a power. The C library takes lanes one by one, so near 1 two series do it instead."""
    t = (u - 1.0) / (u + 1.0)
    s = t * t
    tail = 1 / 7 + s * (1 / 9 + s * (1 / 11 + s * (1 / 13 + s * (1 / 15))))
    x = (0.5 * exponent) * t * (1.0 + s * (1 / 3 + s * (1 / 5 + s * tail)))  # log of its 4th root
    tail = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320 + x * (1 / 362880))))
    root = 1.0 + x * (1.0 + x * (0.5 + x * (1 / 6 + x * (1 / 24 + x * tail))))
    value, far = (root * root) * (root * root), (s > 0.0125) | (x * x > 0.015)
    return where(far, exp(exponent * log(u)), value) if any_lane(far) else value


@formula
def law(unit: Record, region: Real, u: Real) -> tuple[Real, Real]:
    model, by_u = unit.model, 1.0 / u
    constant, one, top = by_u * by_u, 0.0 * u + 1.0, 1.0 / (unit.vmax * unit.vmax)
    if model == 2:
        return unit.outside * one, unit.outside * one
    below, above = unit.outside * _fading(unit, u, 1.0 / unit.vmin), unit.outside * top * one
    power = _in_bands(unit, region, below, constant, above)
    if model == 1:
        return power, power
    if model == 3:
        return power, _in_bands(unit, region, below, one, above)
    if model == 4:
        p = by_u if unit.ep == 1.0 else _raised(u, unit.ep - 2.0)
        q = one if unit.eq == 2.0 else u if unit.eq == 3.0 else _raised(u, unit.eq - 2.0)
        return _in_bands(unit, region, below, p, above), _in_bands(unit, region, below, q, above)
    if model == 6 or model == 7:
        p = _in_bands(unit, region, unit.outside / (unit.vmin * unit.vmin) * one, constant, above)
        outside = unit.outside * one
        return p, _in_bands(unit, region, outside, constant if model == 6 else outside, outside)
    if model >= CURRENT_LIMITED_FLIP:
        p = where(region > unit.vmin, constant, by_u / unit.vmin)
        if model == CURRENT_LIMITED_FLIP:
            return p, where(region > unit.vmin, p, -p)
        p = where(region > unit.vmax, above, p)
        return p, p
    current = _in_bands(unit, region, _fading(unit, u, 1.0), by_u, one / unit.vmax)
    if model == 5:
        return current, current
    share = 1.0 / (1.0 + exp(1000.0 * (unit.cutoff - u))) if unit.cutoff > 0.0 else one
    p = (unit.zp + unit.ip * current + unit.pp * power) * share
    q = (unit.zq + unit.iq * current + unit.pq * power) * share
    return where(region > unit.vlow, p, 1.0), where(region > unit.vlow, q, 1.0)


@formula
def _clip(value: Real, low: Real, high: Real) -> Real:
    return where(value < low, low, where(value > high, high, value))


@formula
def _on_curve(points: Floats, first: int, end: int, x: Real) -> Real:
    y = points[first, 1] + 0.0 * x
    for k in range(first + 1, end):
        width = points[k, 0] - points[k - 1, 0]
        y = y + _clip(x - points[k - 1, 0], 0.0, width) * (
            (points[k, 1] - points[k - 1, 1]) / width
        )
    return y


@formula
def _rest(rating: float, used: Real) -> Real:
    """What a rating leaves for Q beside P, or for P beside Q."""
    left = rating * rating - used * used
    return sqrt(where(left > 0.0, left, 0.0))


@routine
def respond(drive: Record, points: Floats, p: Real, q: Real, vm: Real) -> tuple[Real, Real]:
    """What an inverter supplies at the mean voltage vm, if p and q are stated."""
    rated = magnitude(p) if drive.p_rated < 0.0 else drive.p_rated + 0.0 * p
    if drive.watt < drive.pf:
        p = smaller(p, rated * _on_curve(points, drive.watt, drive.pf, vm))
    if drive.var < drive.watt:
        share = _on_curve(points, drive.var, drive.watt, vm)
        room = _rest(drive.rating, p)
        limit = where(share > 0.0, drive.q_max, -drive.q_min)
        q = share * (limit if drive.by_limits else where(room > 0.0, room, limit))
    if drive.pf < drive.end:  # the curve holds how far the power factor lies from 1
        off = _on_curve(points, drive.pf, drive.end, p / (rated + 1e-300))
        factor = 1.0 - magnitude(off)
        q = p * _rest(1.0, factor) / where(off < 0.0, -factor, factor)
    q = _clip(q, drive.q_min, drive.q_max)
    if drive.priority == SAME_RATIO:
        scale = drive.rating / larger(sqrt(p * p + q * q), drive.rating + 0.0 * p)
        return p * scale, q * scale
    if drive.priority == VAR_FIRST:
        return _clip(p, -_rest(drive.rating, q), _rest(drive.rating, q)), q
    p = _clip(p, -drive.rating, drive.rating)
    return p, _clip(q, -_rest(drive.rating, p), _rest(drive.rating, p))
