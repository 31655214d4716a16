"""The Lagrangian and the limits at a point, with their first and second derivatives."""

import math

import numpy as np

from fastrlf.compiled.jit import formula, kernel, routine
from fastrlf.compiled.types import Floats
from fastrlf.optimal.kernels.layout import FAR, PLAIN, Problem, State

TOPIC = "optimal power flow"
Triple = tuple[float, float, float]


@formula
def add_outer(hessian: Floats, row: int, weight: float, first: Triple, second: Triple) -> None:
    for i in range(3):
        for j in range(3):
            hessian[np.uint64(row), i, j] += weight * first[i] * second[j]


@formula
def mix(a: float, first: Triple, b: float, second: Triple) -> Triple:
    return a * first[0] + b * second[0], a * first[1] + b * second[1], a * first[2] + b * second[2]


@formula
def _current(problem: Problem, point: Floats, j: int) -> tuple[float, Triple, float, Triple]:
    """The squared current and the child's voltage, each with its gradient."""
    node, row = problem.nodes[j], len(problem.nodes) + j
    p, q, v = point[row, 0], point[row, 1], point[row, 2]
    by_w, z2 = 1.0 / (node.near * v), node.r * node.r + node.x * node.x
    current = (p * p + q * q) * by_w
    slope = 2.0 * p * by_w, 2.0 * q * by_w, -current * by_w * node.near
    far = (node.near * v - 2.0 * (node.r * p + node.x * q) + z2 * current) / node.far
    linear = -2.0 * node.r, -2.0 * node.x, node.near
    return current, slope, far, mix(1.0 / node.far, linear, z2 / node.far, slope)


@formula
def _add_curvature(problem: Problem, state: State, j: int, weight: float) -> None:
    """The manifold's: that of the squared current."""
    row = len(problem.nodes) + j
    v = state.point[row, 2]
    first, second = (1.0, 0.0, -state.point[row, 0] / v), (0.0, 1.0, -state.point[row, 1] / v)
    add_outer(state.hessian, row, 2.0 * weight / (problem.nodes[j].near * v), first, first)
    add_outer(state.hessian, row, 2.0 * weight / (problem.nodes[j].near * v), second, second)


@routine
def _angle(problem: Problem, state: State, j: int) -> None:
    node, row, price = problem.nodes[j], len(problem.nodes) + j, state.angles[j, 1]
    p, q, v = state.point[row, 0], state.point[row, 1], state.point[row, 2]
    re, im = node.near * v - node.r * p - node.x * q, node.r * q - node.x * p
    by_re = (-node.r, -node.x, node.near)
    by_im = (-node.x, node.r, 0.0)
    scale = 1.0 / (re * re + im * im)
    turn = mix(re * scale, by_im, -im * scale, by_re)
    growth = mix(re * scale, by_re, im * scale, by_im)
    state.angles[j, 0] = math.atan2(im, re)
    add_outer(state.hessian, row, -price, turn, growth)
    add_outer(state.hessian, row, -price, growth, turn)
    for k in range(3):
        state.jacobian[j, 3, k] = turn[k]


@formula
def _branch(problem: Problem, state: State, j: int) -> None:
    n, node, point, gradient = len(problem.nodes), problem.nodes[j], state.point, state.gradient
    current, slope, far, far_slope = _current(problem, point, j)
    price_p, price_q, drop = point[2 * n + j, 0], point[2 * n + j, 1], point[2 * n + j, 2]
    for k in range(3):
        state.jacobian[j, 0, k] = by_p = node.r * slope[k] - (k == 0)
        state.jacobian[j, 1, k] = by_q = node.x * slope[k] - (k == 1)
        state.jacobian[j, 2, k] = far_slope[k]
        gradient[n + j, k] = price_p * by_p + price_q * by_q - drop * far_slope[k]
    for k in range(2):
        gradient[n + j, k] += point[2 * n + node.parent, k]
        gradient[2 * n + node.parent, k] += point[n + j, k]
        gradient[2 * n + j, k] += (node.x if k else node.r) * current - point[n + j, k]
    gradient[j, 0] += drop
    gradient[2 * n + j, 2] = point[j, 0] - far
    z2 = node.r * node.r + node.x * node.x
    _add_curvature(problem, state, j, node.r * price_p + node.x * price_q - z2 * drop / node.far)


@routine
def _rating(problem: Problem, state: State, k: int) -> tuple[float, Triple]:
    limit, z = problem.limits[k], state.barrier[k].z
    j = limit.row - len(problem.nodes)
    node, p, q = problem.nodes[j], state.point[limit.row, 0], state.point[limit.row, 1]
    v, by_v = state.point[limit.row, 2], (0.0, 0.0, 1.0)
    by_p, by_q = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0)
    g, b = node.g_near * node.near, node.b_near * node.near
    if limit.kind == FAR:
        current, slope, v, by_v = _current(problem, state.point, j)
        p = p - node.r * current
        q = q - node.x * current
        g = -node.g_far * node.far
        b = -node.b_far * node.far
        by_p, by_q = mix(1.0, by_p, -node.r, slope), mix(1.0, by_q, -node.x, slope)
    p, q, by_p, by_q = p + g * v, q - b * v, mix(1.0, by_p, g, by_v), mix(1.0, by_q, -b, by_v)
    twice = 2.0 * limit.curve
    if limit.kind == FAR:
        z2 = (node.r * node.r + node.x * node.x) / node.far
        bend = twice * (p * (g * z2 - node.r) - q * (b * z2 + node.x)) + limit.c * z2
        _add_curvature(problem, state, j, z * bend)
    add_outer(state.hessian, limit.row, z * twice, by_p, by_p)
    add_outer(state.hessian, limit.row, z * twice, by_q, by_q)
    value = limit.curve * (p * p + q * q) + limit.c * v + limit.d
    return value, mix(1.0, mix(twice * p, by_p, twice * q, by_q), limit.c, by_v)


@kernel(TOPIC)
def evaluate(problem: Problem, state: State, with_angles: bool) -> None:
    n, point, gradient, hessian = len(problem.nodes), state.point, state.gradient, state.hessian
    gradient.fill(0.0)
    hessian.fill(0.0)
    for j in range(n):
        node, v = problem.nodes[j], point[j, 0]
        vm, price_p, price_q = math.sqrt(v), point[2 * n + j, 0], point[2 * n + j, 1]
        by_p, by_q = 0.5 * node.pi / vm + node.pv, 0.5 * node.qi / vm + node.qv - node.b
        gradient[2 * n + j, 0] += node.p + node.pi * vm + (node.pv + node.g) * v
        gradient[2 * n + j, 1] += node.q + node.qi * vm + (node.qv - node.b) * v
        gradient[j, 0] = (price_p - problem.refund) * by_p + price_p * node.g + price_q * by_q
        bend = (price_p - problem.refund) * node.pi + price_q * node.qi
        hessian[j, 0, 0] = -0.25 * bend / (v * vm)
        hessian[2 * n + j, 0, 0], hessian[2 * n + j, 0, 1] = by_p + node.g, by_q  # the form's c
        if node.parent >= 0:
            _branch(problem, state, j)
            if with_angles:
                _angle(problem, state, j)
    for k in range(len(problem.units)):
        unit, row = problem.units[k], 3 * n + k
        gradient[row, 0] = unit.c1 + 2.0 * unit.c2 * point[row, 0] - point[2 * n + unit.node, 0]
        gradient[row, 1] = unit.d1 + 2.0 * unit.d2 * point[row, 1] - point[2 * n + unit.node, 1]
        gradient[row, 2] = unit.piecewise
        hessian[row, 0, 0] = 2.0 * unit.c2
        hessian[row, 1, 1] = 2.0 * unit.d2
        gradient[2 * n + unit.node, 0] -= point[row, 0]
        gradient[2 * n + unit.node, 1] -= point[row, 1]
    for k in range(len(problem.limits)):
        limit, own = problem.limits[k], state.barrier[k]
        if limit.kind == PLAIN:
            at = np.uint64(limit.row)
            p, q, twice = point[at, 0], point[at, 1], 2.0 * limit.curve
            curved = (limit.a + limit.curve * p) * p + (limit.b + limit.curve * q) * q
            own.h = curved + limit.c * point[at, 2] + limit.d
            slope = limit.a + twice * p, limit.b + twice * q, limit.c
            hessian[at, 0, 0] += own.z * twice
            hessian[at, 1, 1] += own.z * twice
        else:
            own.h, slope = _rating(problem, state, k)
        own.g0, own.g1, own.g2 = slope
        give = own.s / own.z + (own.e / (limit.penalty - own.z) if limit.penalty > 0.0 else 0.0)
        own.weight = 1.0 / give
        if limit.row < n:  # a voltage, as most limits are
            hessian[np.uint64(limit.row), 0, 0] += own.weight * slope[0] * slope[0]
        else:
            add_outer(hessian, limit.row, own.weight, slope, slope)


@kernel(TOPIC)
def sweep(problem: Problem, state: State) -> None:
    """Flows and voltages for the generators' present powers. Each source takes its balance."""
    n, point, total = len(problem.nodes), state.point, state.side
    for j in range(n):
        node = problem.nodes[j]
        if node.parent >= 0:
            point[j, 0] = point[node.parent, 0] * node.near / node.far
            point[n + j, 0], point[n + j, 1], point[n + j, 2] = 0.0, 0.0, point[node.parent, 0]
    for _ in range(3):
        for j in range(n):
            node = problem.nodes[j]
            total[j, 0] = node.p + node.pi + (node.pv + node.g) * point[j, 0]
            total[j, 1] = node.q + node.qi + (node.qv - node.b) * point[j, 0]
        for k in range(len(problem.units)):
            for i in range(2):
                total[problem.units[k].node, i] -= point[3 * n + k, i]
        for j in range(n - 1, -1, -1):
            node = problem.nodes[j]
            if node.parent >= 0:
                current = (total[j, 0] ** 2 + total[j, 1] ** 2) / (node.far * point[j, 0])
                for i in range(2):
                    point[n + j, i] = total[j, i] + (node.x if i else node.r) * current
                    total[node.parent, i] += point[n + j, i]
        for k in range(len(problem.units)):
            for i in range(2 * problem.units[k].balances):
                point[3 * n + k, i] += total[problem.units[k].node, i]
        for j in range(n):
            if problem.nodes[j].parent >= 0:
                point[n + j, 2] = point[problem.nodes[j].parent, 0]
                point[j, 0] = min(max(_current(problem, point, j)[2], 0.5), 1.7)
