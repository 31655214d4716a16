"""The equations of one branch, for floats or lanes.

With w = k v_i behind the tap and the squared series current L = l / k:

    P = (power that leaves node j) + r L,  and Q likewise with x
    v_j = w - 2 (r P + x Q) + z² L
    L = (P² + Q²) / w                      the cone
"""

import math
from typing import NamedTuple

from fastrlf.compiled.jit import formula
from fastrlf.compiled.lanes import Real, any_lane, atan2, magnitude, where
from fastrlf.radial.kernels.slots import Record

Node = Record  # of layout.NODE

# While the tangent is below 1 / this, five terms of the arctangent's series are exact to rounding.
# Few branches turn the voltage further.
_SERIES_REACH = 32.0


@formula
def cone(p: Real, q: Real, v: Real) -> Real:
    """The squared current that carries p + jq at the squared voltage v."""
    return (p * p + q * q) / v


@formula
def far_voltage(node: Node, w: Real, p: Real, q: Real, current: Real) -> Real:
    """v_j from the voltage drop."""
    return w - 2.0 * (node.r * p + node.x * q) + node.z2 * current


@formula
def tangent_current(a: Real, b: Real, w: Real, p: Real, q: Real) -> Real:
    """L on the plane that touches the cone where P / w = a and Q / w = b."""
    return 2.0 * (a * p + b * q) - (a * a + b * b) * w


@formula
def tangent_gap(da: Real, db: Real, w: Real) -> Real:
    """How far the cone lies above that plane at (a + da, b + db). Free of cancellation."""
    return (da * da + db * db) * w


@formula
def gap_cost(node: Node, gap: Real) -> Real:
    """The squared residual of a branch whose current is off by `gap`: that is gap (r, x, -z²)."""
    return (node.z2 + node.z2 * node.z2) * gap * gap


@formula
def retracted(
    node: Node, a: Real, b: Real, w: Real, p: Real, q: Real
) -> tuple[Real, Real, Real, Real]:
    """The next a, b, v and gap of a branch whose flow has moved to p + jq on that plane."""
    v = far_voltage(node, w, p, q, tangent_current(a, b, w, p, q))
    inverse = 1.0 / w
    a_next, b_next = p * inverse, q * inverse
    return a_next, b_next, v, tangent_gap(a_next - a, b_next - b, w)


@formula
def voltage_slopes(node: Node, a: Real, b: Real) -> tuple[Real, Real, Real]:
    """The derivatives of v_j by P, Q and v_i along that plane."""
    by_p = 2.0 * (node.z2 * a - node.r)
    by_q = 2.0 * (node.z2 * b - node.x)
    by_v = node.k * (1.0 - node.z2 * (a * a + b * b))
    return by_p, by_q, by_v


class _System(NamedTuple):
    """A branch's two equations in L and v_j on the tangent plane.

    With the power (p0 + p1 v_j, q0 + q1 v_j) leaving node j, they are

        d L - c v_j = g - m w        the plane
        z² L + e v_j = w - h         the voltage drop

    where m = a² + b², g = 2 (a p0 + b q0) and h = 2 (r p0 + x q0).
    """

    d: Real
    c: Real
    e: Real
    pivot: Real  # the determinant


@formula
def _system(node: Node, a: Real, b: Real, p1: Real, q1: Real) -> _System:
    d = 1.0 - 2.0 * (a * node.r + b * node.x)
    c = 2.0 * (a * p1 + b * q1)
    e = 1.0 + 2.0 * (node.r * p1 + node.x * q1)
    return _System(d, c, e, d * e + node.z2 * c)


@formula
def _added_flow(
    node: Node, system: _System, p1: Real, q1: Real, half_g: Real, half_h: Real
) -> tuple[Real, Real]:
    """What the losses and the fall of v_j add to P and Q, in the part that is free of w."""
    d, c, e, pivot = system
    inverse = 2.0 * (1.0 / pivot)
    current = (e * half_g - c * half_h) * inverse
    drop = (d * half_h + node.z2 * half_g) * inverse
    return node.r * current - p1 * drop, node.x * current - q1 * drop


@formula
def eliminate_branch(
    node: Node, a: Real, b: Real, p0: Real, q0: Real, p1: Real, q1: Real
) -> tuple[Real, Real, Real, Real, Real]:
    """Solve one branch for its flow as a function of v_i. Returns P0, Q0, P1, Q1 and the pivot."""
    system = _system(node, a, b, p1, q1)
    p_added, q_added = _added_flow(node, system, p1, q1, a * p0 + b * q0, node.r * p0 + node.x * q0)
    # The part that grows with v_i, from the derivatives of L and v_j by it.
    d, c, e, pivot = system
    m = a * a + b * b
    inverse = node.k * (1.0 / pivot)
    current_slope = (c - e * m) * inverse
    v_slope = (d + node.z2 * m) * inverse
    p_slope = p1 * v_slope + node.r * current_slope
    q_slope = q1 * v_slope + node.x * current_slope
    return p0 + p_added, q0 + q_added, p_slope, q_slope, pivot


@formula
def transfer(node: Node, a: Real, b: Real, p1: Real, q1: Real) -> tuple[Real, Real, Real, Real]:
    """The derivatives of P0 and Q0 by p0, and then by q0."""
    system = _system(node, a, b, p1, q1)
    p_by_p, q_by_p = _added_flow(node, system, p1, q1, a, node.r)
    p_by_q, q_by_q = _added_flow(node, system, p1, q1, b, node.x)
    return 1.0 + p_by_p, q_by_p, p_by_q, 1.0 + q_by_q


@formula
def voltage_ratio(node: Node, p: Real, q: Real, w: Real) -> tuple[Real, Real]:
    """The parts of w - z conj(S): w times the phasor ratio across the impedance."""
    return w - node.r * p - node.x * q, node.r * q - node.x * p


@formula
def argument(real: Real, imaginary: Real) -> Real:
    """The angle of a complex number that is mostly close to 1, in radians."""
    t = imaginary / real
    t2 = t * t
    angle = t + t * t2 * (-1 / 3 + t2 * (1 / 5 + t2 * (-1 / 7 + t2 * (1 / 9))))
    is_wide = magnitude(imaginary) * _SERIES_REACH > real
    if any_lane(is_wide):
        angle = where(is_wide, atan2(imaginary, real), angle)
    return angle


@formula
def angle_step(node: Node, p: Real, q: Real, w: Real) -> Real:
    """The angle gained across the impedance, in radians. (a, b, 1) gives the same."""
    real, imaginary = voltage_ratio(node, p, q, w)
    return argument(real, imaginary)


@formula
def turned(degrees: Real, turn_degrees: Real, radians: Real) -> Real:
    """The sum of three angles, in degrees between -180 and 180."""
    angle = degrees + (turn_degrees + radians * (180 / math.pi))
    is_beyond = magnitude(angle) > 180.0
    if any_lane(is_beyond):
        angle = where(is_beyond, angle - where(angle > 0.0, 360.0, -360.0), angle)
    return angle


@formula
def angle_slopes(node: Node, a: Real, b: Real, w: Real) -> tuple[Real, Real, Real]:
    """The derivatives of `angle_step` by P, Q and v_i."""
    real, imaginary = voltage_ratio(node, a, b, 1.0)
    scale = 1.0 / ((real * real + imaginary * imaginary) * w)
    by_p = (node.r * imaginary - node.x * real) * scale
    by_q = (node.r * real + node.x * imaginary) * scale
    return by_p, by_q, -(a * by_p + b * by_q) * node.k


@formula
def dependent_load(
    load: Real, current_share: Real, impedance_share: Real, vm: Real
) -> tuple[Real, Real]:
    """What a ZIP load draws beyond its nominal value at vm, and the derivative by v = vm²."""
    beyond = load * (current_share * (vm - 1.0) + impedance_share * (vm * vm - 1.0))
    slope = load * (0.5 * current_share / vm + impedance_share)
    return beyond, slope
