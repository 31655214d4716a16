"""Backward and forward sweeps, which give the interior-point method a start."""

from fastrlf.compiled.jit import formula, kernel
from fastrlf.compiled.types import Floats
from fastrlf.optimal.kernels.lagrangian import branch_flow
from fastrlf.optimal.kernels.layout import TOPIC, Problem

# A dispatch that the network cannot carry must still leave usable squared voltages.
_LOWEST_V = 0.5
_HIGHEST_V = 1.7


@formula
def _set_net_loads(problem: Problem, point: Floats, drawn: Floats) -> None:
    """What each node draws at its present voltage, less its generation."""
    n = len(problem.nodes)
    for j in range(n):
        node = problem.nodes[j]
        v = point[j, 0]
        drawn[j, 0] = node.p_power + node.p_current + (node.p_impedance + node.g_branches) * v
        drawn[j, 1] = node.q_power + node.q_current + node.q_impedance * v
    for k in range(len(problem.units)):
        for i in range(2):
            drawn[problem.units[k].node, i] -= point[3 * n + k, i]


@formula
def _sum_flows(problem: Problem, point: Floats, drawn: Floats) -> None:
    """From the leaves up, add the losses and the flows. Each source's unit takes the balance."""
    n = len(problem.nodes)
    for j in range(n - 1, -1, -1):
        node = problem.nodes[j]
        if node.parent >= 0:
            current = (drawn[j, 0] ** 2 + drawn[j, 1] ** 2) / point[j, 0]
            point[n + j, 0] = drawn[j, 0] + node.r * current
            point[n + j, 1] = drawn[j, 1] + node.x * current
            for i in range(2):
                drawn[node.parent, i] += point[n + j, i]
    for k in range(len(problem.units)):
        if problem.units[k].balances:
            for i in range(2):
                point[3 * n + k, i] += drawn[problem.units[k].node, i]


@formula
def _drop_voltages(problem: Problem, point: Floats) -> None:
    """From the sources down, set the voltages that the flows give."""
    n = len(problem.nodes)
    for j in range(n):
        parent = problem.nodes[j].parent
        if parent >= 0:
            point[n + j, 2] = point[parent, 0]
            far_v = branch_flow(problem, point, j)[2]
            point[j, 0] = min(max(far_v, _LOWEST_V), _HIGHEST_V)


@kernel(TOPIC)
def sweep(problem: Problem, point: Floats, drawn: Floats, count: int) -> None:
    """Complete a point that has only the sources' voltages and the units' powers.

    With a `count` of 0 it gets the voltages at no load, and no flows. `drawn` is (n, 2) of work.
    """
    n = len(problem.nodes)
    for j in range(n):
        node = problem.nodes[j]
        if node.parent >= 0:
            point[n + j, 2] = point[node.parent, 0]
            point[j, 0] = node.k * point[node.parent, 0]
    for _ in range(count):
        _set_net_loads(problem, point, drawn)
        _sum_flows(problem, point, drawn)
        _drop_voltages(problem, point)
