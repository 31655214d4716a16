"""The limits' slacks and multipliers: h + s - e = 0, s z = μ, and e (penalty - z) = μ."""

import numpy as np

from fastrlf.compiled.jit import kernel
from fastrlf.optimal.kernels.layout import Problem, State
from fastrlf.optimal.kernels.model import TOPIC


@kernel(TOPIC)
def residuals(problem: Problem, state: State) -> tuple[float, float, float]:
    """The largest primal and dual residual, and the gap. Any is NaN if the point is."""
    n, side, primal, dual, gap, check = len(problem.nodes), state.side, 0.0, 0.0, 0.0, 0.0
    for row in range(len(side)):
        for i in range(3):
            side[row, i] = state.gradient[row, i]
    for k in range(len(problem.limits)):
        limit, own = problem.limits[k], state.barrier[k]
        side[limit.row, 0] += own.z * own.g0
        side[limit.row, 1] += own.z * own.g1
        side[limit.row, 2] += own.z * own.g2
        primal = max(primal, abs(own.h + own.s - own.e) / (1.0 + own.s))
        gap += own.s * own.z + own.e * (limit.penalty - own.z)
    for j in range(n - 1, -1, -1):
        node = problem.nodes[j]
        if node.parent >= 0:
            side[node.parent, 0] += side[n + j, 2]
        dual = max(dual, abs(side[j, 0]) * (1 - node.held))
        dual = max(dual, abs(side[n + j, 0]), abs(side[n + j, 1]))
        for i in range(3):
            primal = max(primal, abs(side[2 * n + j, i]))
        check += side[j, 0] + side[2 * n + j, 0]
    for k in range(len(problem.units)):
        unit, row = problem.units[k], 3 * n + k
        dual = max(dual, abs(side[row, 0]) * unit.free_p, abs(side[row, 1]) * unit.free_q)
        dual = max(dual, abs(side[row, 2]))
    return primal, dual, gap + 0.0 * check


@kernel(TOPIC)
def condense(problem: Problem, state: State, mu: float, correction: float) -> None:
    """Set `side`. With a `correction` of 1 it allows for the products of the last steps."""
    for row in range(len(state.side)):
        for i in range(3):
            state.side[row, i] = state.gradient[row, i]
    for k in range(len(problem.limits)):
        limit, own = problem.limits[k], state.barrier[k]
        own.ds = (mu - correction * own.ds * own.dz) / own.z  # the aims, until `expand`
        if limit.penalty > 0.0:
            own.de = (mu + correction * own.de * own.dz) / (limit.penalty - own.z)
        own.push = own.h + own.ds - own.de
        force = own.z + own.weight * own.push
        state.side[limit.row, 0] += force * own.g0
        state.side[limit.row, 1] += force * own.g1
        state.side[limit.row, 2] += force * own.g2


@kernel(TOPIC)
def expand(problem: Problem, state: State) -> tuple[float, float, float]:
    """The limits' steps. Returns the primal and dual lengths to the boundary, and the gap there."""
    step, primal, dual, gap = state.step, 1e-9, 1e-9, 0.0
    for k in range(len(problem.limits)):
        limit, own = problem.limits[k], state.barrier[k]
        row = np.uint64(limit.row)
        change = own.g0 * step[row, 0] + own.g1 * step[row, 1] + own.g2 * step[row, 2]
        own.dz = own.weight * (change + own.push)
        own.ds -= own.s * (1.0 + own.dz / own.z)
        primal, dual = max(primal, -own.ds / own.s), max(dual, -own.dz / own.z)
        if limit.penalty > 0.0:
            share = own.dz / (limit.penalty - own.z)
            own.de -= own.e * (1.0 - share)
            primal, dual = max(primal, -own.de / own.e), max(dual, share)
    ahead, along = min(1.0, 1.0 / primal), min(1.0, 1.0 / dual)
    for k in range(len(problem.limits)):
        own = state.barrier[k]
        z = own.z + along * own.dz
        gap += (own.s + ahead * own.ds) * z
        gap += (own.e + ahead * own.de) * (problem.limits[k].penalty - z)
    return 1.0 / primal, 1.0 / dual, gap


@kernel(TOPIC)
def advance(problem: Problem, state: State, primal: float, dual: float) -> None:
    n = len(problem.nodes)
    for row in range(len(state.point)):
        for i in range(3):
            state.point[row, i] += (dual if 2 * n <= row < 3 * n else primal) * state.step[row, i]
    for own in state.barrier:
        own.s = own.s + primal * own.ds
        own.z = own.z + dual * own.dz
        own.e = own.e + primal * own.de
