"""The Lagrangian and the limits at a point, with their first and second derivatives.

On the QE manifold the squared current of a branch is L = (P² + Q²) / (k v_i). That leaves three
equations at each node j with the parent i:

    load + the children's P - generation + r L - P = 0      with the multiplier λp
    load + the children's Q - generation + x L - Q = 0      with λq
    v_j - (k v_i - 2 (r P + x Q) + z2 L) = 0                with λv

A `Triple` is a gradient by the three values of one row.
"""

import math

import numpy as np

from fastrlf.compiled.jit import formula, kernel, routine
from fastrlf.compiled.types import Floats
from fastrlf.optimal.kernels.layout import (
    ANGLE,
    P_BALANCE,
    Q_BALANCE,
    TOPIC,
    VOLTAGE,
    Problem,
    Shape,
    State,
)

Triple = tuple[float, float, float]


@formula
def _add_outer(hessian: Floats, row: int, weight: float, first: Triple, second: Triple) -> None:
    """Add a weighted outer product to the Hessian of one row."""
    for i in range(3):
        for j in range(3):
            hessian[np.uint64(row), i, j] += weight * first[i] * second[j]


@formula
def _combined(a: float, first: Triple, b: float, second: Triple) -> Triple:
    """a times the first gradient, plus b times the second."""
    return a * first[0] + b * second[0], a * first[1] + b * second[1], a * first[2] + b * second[2]


@formula
def branch_flow(problem: Problem, point: Floats, j: int) -> tuple[float, Triple, float, Triple]:
    """L of node j's branch and its gradient; then the v at its far end, and that one's gradient."""
    node = problem.nodes[j]
    row = len(problem.nodes) + j
    p, q, v = point[row, 0], point[row, 1], point[row, 2]
    z2 = node.r * node.r + node.x * node.x
    per_w = 1.0 / (node.k * v)

    current = (p * p + q * q) * per_w
    current_slope = 2.0 * p * per_w, 2.0 * q * per_w, -current * per_w * node.k
    far_v = node.k * v - 2.0 * (node.r * p + node.x * q) + z2 * current
    lossless_slope = -2.0 * node.r, -2.0 * node.x, node.k
    return current, current_slope, far_v, _combined(1.0, lossless_slope, z2, current_slope)


@formula
def _add_current_curvature(problem: Problem, state: State, j: int, weight: float) -> None:
    """Add the Hessian of L, times a weight. It is a sum of two outer products."""
    row = len(problem.nodes) + j
    v = state.point[row, 2]
    along_p = 1.0, 0.0, -state.point[row, 0] / v
    along_q = 0.0, 1.0, -state.point[row, 1] / v
    scale = 2.0 * weight / (problem.nodes[j].k * v)
    _add_outer(state.hessian, row, scale, along_p, along_p)
    _add_outer(state.hessian, row, scale, along_q, along_q)


@formula
def _add_load(problem: Problem, state: State, j: int) -> None:
    """The terms of what node j draws."""
    node = problem.nodes[j]
    prices = 2 * len(problem.nodes) + j
    v = state.point[j, 0]
    vm = math.sqrt(v)
    price_p, price_q = state.point[prices, 0], state.point[prices, 1]
    load_price = price_p - problem.load_refund

    conductance = node.p_impedance + node.g_branches
    state.gradient[prices, 0] += node.p_power + node.p_current * vm + conductance * v
    state.gradient[prices, 1] += node.q_power + node.q_current * vm + node.q_impedance * v

    p_by_v = 0.5 * node.p_current / vm + node.p_impedance
    q_by_v = 0.5 * node.q_current / vm + node.q_impedance
    state.load_slopes[j, 0] = p_by_v + node.g_branches
    state.load_slopes[j, 1] = q_by_v
    state.gradient[j, 0] = load_price * p_by_v + price_p * node.g_branches + price_q * q_by_v
    priced_current = load_price * node.p_current + price_q * node.q_current
    state.hessian[j, 0, 0] = -0.25 * priced_current / (v * vm)


@formula
def _add_branch(problem: Problem, state: State, j: int) -> None:
    """The terms of the branch into node j: its flow, its losses and its voltage drop."""
    n = len(problem.nodes)
    node = problem.nodes[j]
    point, gradient = state.point, state.gradient
    branch = n + j
    prices = 2 * n + j
    parent_prices = 2 * n + node.parent
    price_p, price_q, price_v = point[prices, 0], point[prices, 1], point[prices, 2]
    current, current_slope, far_v, far_slope = branch_flow(problem, point, j)

    p_slope = _combined(node.r, current_slope, -1.0, (1.0, 0.0, 0.0))
    q_slope = _combined(node.x, current_slope, -1.0, (0.0, 1.0, 0.0))
    for i in range(3):
        state.jacobian[j, P_BALANCE, i] = p_slope[i]
        state.jacobian[j, Q_BALANCE, i] = q_slope[i]
        state.jacobian[j, VOLTAGE, i] = far_slope[i]
        gradient[branch, i] = price_p * p_slope[i] + price_q * q_slope[i] - price_v * far_slope[i]
    for i in range(2):  # the parent supplies P and Q
        gradient[branch, i] += point[parent_prices, i]
        gradient[parent_prices, i] += point[branch, i]
    gradient[j, 0] += price_v
    gradient[prices, 0] += node.r * current - point[branch, 0]
    gradient[prices, 1] += node.x * current - point[branch, 1]
    gradient[prices, 2] = point[j, 0] - far_v

    z2 = node.r * node.r + node.x * node.x
    _add_current_curvature(problem, state, j, node.r * price_p + node.x * price_q - z2 * price_v)


@routine
def _add_angle(problem: Problem, state: State, j: int) -> None:
    """The angle across node j's branch, which is that of k v - z conj(S), and its derivatives."""
    node = problem.nodes[j]
    row = len(problem.nodes) + j
    p, q, v = state.point[row, 0], state.point[row, 1], state.point[row, 2]
    re = node.k * v - node.r * p - node.x * q
    im = node.r * q - node.x * p
    re_slope = -node.r, -node.x, node.k
    im_slope = -node.x, node.r, 0.0

    # These are the imaginary and the real part of the gradient of log(re + j im).
    per_square = 1.0 / (re * re + im * im)
    angle_slope = _combined(re * per_square, im_slope, -im * per_square, re_slope)
    size_slope = _combined(re * per_square, re_slope, im * per_square, im_slope)
    state.angles[j] = math.atan2(im, re)
    for i in range(3):
        state.jacobian[j, ANGLE, i] = angle_slope[i]
    _add_outer(state.hessian, row, -state.angle_prices[j], angle_slope, size_slope)
    _add_outer(state.hessian, row, -state.angle_prices[j], size_slope, angle_slope)


@formula
def _add_unit(problem: Problem, state: State, k: int) -> None:
    """The terms of unit k: its cost, and its part in the balances of its node."""
    unit = problem.units[k]
    point, gradient = state.point, state.gradient
    row = 3 * len(problem.nodes) + k
    prices = 2 * len(problem.nodes) + unit.node
    gradient[row, 0] = unit.p_linear + 2.0 * unit.p_square * point[row, 0] - point[prices, 0]
    gradient[row, 1] = unit.q_linear + 2.0 * unit.q_square * point[row, 1] - point[prices, 1]
    gradient[row, 2] = unit.piecewise
    state.hessian[row, 0, 0] = 2.0 * unit.p_square
    state.hessian[row, 1, 1] = 2.0 * unit.q_square
    gradient[prices, 0] -= point[row, 0]
    gradient[prices, 1] -= point[row, 1]


@formula
def _plain_limit(problem: Problem, state: State, k: int) -> tuple[float, Triple]:
    """h and its gradient. Its curvature, times its multiplier, goes into the Hessian."""
    limit = problem.limits[k]
    row = np.uint64(limit.row)
    y0, y1, y2 = state.point[row, 0], state.point[row, 1], state.point[row, 2]
    twice = 2.0 * limit.curvature
    state.hessian[row, 0, 0] += state.barrier[k].z * twice
    state.hessian[row, 1, 1] += state.barrier[k].z * twice
    h = (limit.slope0 + limit.curvature * y0) * y0 + (limit.slope1 + limit.curvature * y1) * y1
    h += limit.slope2 * y2 + limit.offset
    return h, (limit.slope0 + twice * y0, limit.slope1 + twice * y1, limit.slope2)


@routine
def _rating_limit(problem: Problem, state: State, k: int) -> tuple[float, Triple]:
    """As `_plain_limit`, for a rating at one end of a branch."""
    limit = problem.limits[k]
    j = limit.row - len(problem.nodes)
    node = problem.nodes[j]
    p, q, v = state.point[limit.row, 0], state.point[limit.row, 1], state.point[limit.row, 2]
    p_slope, q_slope, v_slope = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
    if limit.shape == Shape.FAR_END:
        current, current_slope, v, v_slope = branch_flow(problem, state.point, j)
        p -= node.r * current
        q -= node.x * current
        p_slope = _combined(1.0, p_slope, -node.r, current_slope)
        q_slope = _combined(1.0, q_slope, -node.x, current_slope)
    p += limit.shunt_p * v
    q += limit.shunt_q * v
    p_slope = _combined(1.0, p_slope, limit.shunt_p, v_slope)
    q_slope = _combined(1.0, q_slope, limit.shunt_q, v_slope)

    z = state.barrier[k].z
    twice = 2.0 * limit.curvature
    if limit.shape == Shape.FAR_END:  # there p, q and v all curve with L
        z2 = node.r * node.r + node.x * node.x
        by_current = twice * (p * (limit.shunt_p * z2 - node.r) + q * (limit.shunt_q * z2 - node.x))
        _add_current_curvature(problem, state, j, z * (by_current + limit.slope2 * z2))
    _add_outer(state.hessian, limit.row, z * twice, p_slope, p_slope)
    _add_outer(state.hessian, limit.row, z * twice, q_slope, q_slope)

    h = limit.curvature * (p * p + q * q) + limit.slope2 * v + limit.offset
    power_slope = _combined(twice * p, p_slope, twice * q, q_slope)
    return h, _combined(1.0, power_slope, limit.slope2, v_slope)


@formula
def _add_limit(problem: Problem, state: State, k: int) -> None:
    """Evaluate limit k, and put its barrier into the Hessian in place of its slack."""
    limit = problem.limits[k]
    barrier = state.barrier[k]
    if limit.shape == Shape.PLAIN:
        barrier.h, slope = _plain_limit(problem, state, k)
    else:
        barrier.h, slope = _rating_limit(problem, state, k)
    barrier.grad0, barrier.grad1, barrier.grad2 = slope

    compliance = barrier.s / barrier.z
    if limit.penalty > 0.0:
        compliance += barrier.e / (limit.penalty - barrier.z)
    barrier.weight = 1.0 / compliance
    if limit.row < len(problem.nodes):  # a voltage, as most limits are, has one entry
        state.hessian[np.uint64(limit.row), 0, 0] += barrier.weight * slope[0] * slope[0]
    else:
        _add_outer(state.hessian, limit.row, barrier.weight, slope, slope)


@kernel(TOPIC)
def evaluate(problem: Problem, state: State, with_angles: bool) -> None:
    """Fill the state's derivatives, and the limits' values, for its point."""
    state.gradient.fill(0.0)
    state.hessian.fill(0.0)
    for j in range(len(problem.nodes)):
        _add_load(problem, state, j)
        if problem.nodes[j].parent >= 0:
            _add_branch(problem, state, j)
            if with_angles:
                _add_angle(problem, state, j)
    for k in range(len(problem.units)):
        _add_unit(problem, state, k)
    for k in range(len(problem.limits)):
        _add_limit(problem, state, k)
