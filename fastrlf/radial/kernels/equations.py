"""The equations of one branch, for floats or lanes.

With w = k v_i behind the tap and the squared series current L = l / k:

    P = (power that leaves node j) + r L,  and Q likewise with x
    v_j = w - 2 (r P + x Q) + z² L
    L = (P² + Q²) / w                      the cone
"""

import math
from typing import Any

from fastrlf.compiled.jit import formula
from fastrlf.compiled.lanes import Real, any_lane, atan2, magnitude, where

Node = Any  # a record of layout.NODE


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
def retracted(node: Node, a: Real, b: Real, w: Real, p: Real, q: Real) -> tuple[Real, ...]:
    """The next a, b, v and gap of a branch whose flow has moved to p + jq on that plane."""
    v, inverse = far_voltage(node, w, p, q, tangent_current(a, b, w, p, q)), 1.0 / w
    return p * inverse, q * inverse, v, tangent_gap(p * inverse - a, q * inverse - b, w)


@formula
def warm_flow(factors: Node, p: Real, q: Real) -> tuple[Real, Real]:
    """P0 and Q0 at a = b = 0, from a branch's WARM factors and the power that leaves its node."""
    return factors.pp * p + factors.pq * q, factors.qp * p + factors.qq * q


@formula
def warm_point(node: Node, factors: Node, p0: Real, q0: Real, v_parent: Real) -> tuple[Real, ...]:
    """`retracted` from a = b = 0, where the plane has no current."""
    p, q, w = p0 + factors.p1 * v_parent, q0 + factors.q1 * v_parent, node.k * v_parent
    a, b = p * (1.0 / w), q * (1.0 / w)
    return a, b, far_voltage(node, w, p, q, 0.0), tangent_gap(a, b, w)


@formula
def voltage_slopes(node: Node, a: Real, b: Real) -> tuple[Real, Real, Real]:
    """The derivatives of v_j by P, Q and v_i along that plane."""
    by_v = node.k * (1.0 - node.z2 * (a * a + b * b))
    return 2.0 * (node.z2 * a - node.r), 2.0 * (node.z2 * b - node.x), by_v


# On the tangent plane, and with (p0 + p1 v_j, q0 + q1 v_j) leaving node j, a branch has two
# equations in L and v_j:   d L - c v_j = g - m w   and   z² L + e v_j = w - h,
# where m = a² + b², g = 2 (a p0 + b q0) and h = 2 (r p0 + x q0).
Block = tuple[Real, Real, Real, Real]  # d, c, e and the pivot


@formula
def _block(node: Node, a: Real, b: Real, p1: Real, q1: Real) -> Block:
    d = 1.0 - 2.0 * (a * node.r + b * node.x)
    c = 2.0 * (a * p1 + b * q1)
    e = 1.0 + 2.0 * (node.r * p1 + node.x * q1)
    return d, c, e, d * e + node.z2 * c


@formula
def _added_flow(
    node: Node, block: Block, p1: Real, q1: Real, g: Real, h: Real
) -> tuple[Real, Real]:
    """What the losses and the change of v_j add to the flow, for given g / 2 and h / 2."""
    d, c, e, pivot = block
    inverse = 2.0 * (1.0 / pivot)
    current, drop = (e * g - c * h) * inverse, (d * h + node.z2 * g) * inverse
    return node.r * current - p1 * drop, node.x * current - q1 * drop


@formula
def eliminate_branch(
    node: Node, a: Real, b: Real, p0: Real, q0: Real, p1: Real, q1: Real
) -> tuple[Real, Real, Real, Real, Real]:
    """Solve one branch for its flow as a function of v_i. Returns P0, Q0, P1, Q1 and the pivot."""
    d, c, e, pivot = block = _block(node, a, b, p1, q1)
    p, q = _added_flow(node, block, p1, q1, a * p0 + b * q0, node.r * p0 + node.x * q0)
    m, inverse = a * a + b * b, node.k * (1.0 / pivot)
    current, v = (c - e * m) * inverse, (d + node.z2 * m) * inverse
    return p0 + p, q0 + q, p1 * v + node.r * current, q1 * v + node.x * current, pivot


@formula
def transfer(node: Node, a: Real, b: Real, p1: Real, q1: Real) -> tuple[Real, Real, Real, Real]:
    """The derivatives of P0 and Q0 by p0, and then by q0."""
    block = _block(node, a, b, p1, q1)
    pp, qp = _added_flow(node, block, p1, q1, a, node.r)
    pq, qq = _added_flow(node, block, p1, q1, b, node.x)
    return 1.0 + pp, qp, pq, 1.0 + qq


@formula
def voltage_ratio(node: Node, p: Real, q: Real, w: Real) -> tuple[Real, Real]:
    """The parts of w - z conj(S): w times the phasor ratio across the impedance."""
    return w - node.r * p - node.x * q, node.r * q - node.x * p


@formula
def argument(real: Real, imaginary: Real) -> Real:
    """The angle of a complex number that is mostly close to 1, in radians."""
    t = imaginary / real
    s = t * t
    # Up to |t| = 1/32 this series is exact to rounding, and few branches turn further.
    angle = t + t * s * (-1 / 3 + s * (1 / 5 + s * (-1 / 7 + s * (1 / 9))))
    wide = magnitude(imaginary) * 32.0 > real
    if any_lane(wide):
        angle = where(wide, atan2(imaginary, real), angle)
    return angle


@formula
def angle_step(node: Node, p: Real, q: Real, w: Real) -> Real:
    """The angle gained across the impedance, in radians. (a, b, 1) gives the same."""
    real, imaginary = voltage_ratio(node, p, q, w)
    return argument(real, imaginary)


@formula
def turned(angle: Real, turn: Real, radians: Real) -> Real:
    """The sum, in degrees between -180 and 180."""
    angle = angle + (turn + radians * (180 / math.pi))
    beyond = magnitude(angle) > 180.0
    if any_lane(beyond):
        angle = where(beyond, angle - where(angle > 0.0, 360.0, -360.0), angle)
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
def dependent_load(load: Real, current: Real, impedance: Real, vm: Real) -> tuple[Real, Real]:
    """What a ZIP load draws beyond its nominal value at vm, and the derivative by v = vm²."""
    beyond = load * (current * (vm - 1.0) + impedance * (vm * vm - 1.0))
    return beyond, load * (0.5 * current / vm + impedance)
