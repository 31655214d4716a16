"""The limits' part in a step.

A limit h <= 0 has a slack s and a multiplier z. A soft one also has an excess e, which is 0 for the
others. On the central path h + s - e = 0, s z = μ and e (penalty - z) = μ. `condense` eliminates
s, z and e from the Newton system, and `expand` gets their steps back from its solution.
"""

import numpy as np

from fastrlf.compiled.jit import formula, kernel
from fastrlf.optimal.kernels.layout import TOPIC, Problem, State

_LONGEST_STEP = 1e9  # stands for a step that meets no boundary


@formula
def _copy_gradient(state: State) -> None:
    for row in range(len(state.gradient)):
        for i in range(3):
            state.right_side[row, i] = state.gradient[row, i]


@formula
def _add_limit_gradient(problem: Problem, state: State, k: int, multiplier: float) -> None:
    row = problem.limits[k].row
    barrier = state.barrier[k]
    state.right_side[row, 0] += multiplier * barrier.grad0
    state.right_side[row, 1] += multiplier * barrier.grad1
    state.right_side[row, 2] += multiplier * barrier.grad2


@kernel(TOPIC)
def residuals(problem: Problem, state: State) -> tuple[float, float, float]:
    """The largest primal residual, the largest dual one, and the complementarity gap.

    The gap is NaN if the point is. This overwrites `right_side`.
    """
    n = len(problem.nodes)
    gradient = state.right_side
    primal = dual = gap = 0.0
    _copy_gradient(state)
    for k in range(len(problem.limits)):
        barrier = state.barrier[k]
        _add_limit_gradient(problem, state, k, barrier.z)
        primal = max(primal, abs(barrier.h + barrier.s - barrier.e) / (1.0 + barrier.s))
        gap += barrier.s * barrier.z + barrier.e * (problem.limits[k].penalty - barrier.z)

    nan_carrier = 0.0  # max drops a NaN, but a sum keeps it
    for j in range(n - 1, -1, -1):
        node = problem.nodes[j]
        if node.parent >= 0:  # the branch's copy of a voltage is the parent's unknown
            gradient[node.parent, 0] += gradient[n + j, 2]
        if not node.held:
            dual = max(dual, abs(gradient[j, 0]))
        dual = max(dual, abs(gradient[n + j, 0]), abs(gradient[n + j, 1]))
        for i in range(3):  # the gradient by a multiplier is the residual of its equation
            primal = max(primal, abs(gradient[2 * n + j, i]))
        nan_carrier += gradient[j, 0] + gradient[2 * n + j, 0]

    for k in range(len(problem.units)):
        row = 3 * n + k
        if problem.units[k].free_p:
            dual = max(dual, abs(gradient[row, 0]))
        if problem.units[k].free_q:
            dual = max(dual, abs(gradient[row, 1]))
        dual = max(dual, abs(gradient[row, 2]))
    return primal, dual, gap + 0.0 * nan_carrier


@kernel(TOPIC)
def condense(problem: Problem, state: State, mu: float, correction: float) -> None:
    """Set `right_side` for a step towards the point of the central path that has this μ.

    `correction` is 0 for the predictor. For the corrector it is 1, which allows for the products
    of the predictor's steps. Until `expand`, ds and de hold the values that s and e aim for.
    """
    _copy_gradient(state)
    for k in range(len(problem.limits)):
        penalty = problem.limits[k].penalty
        barrier = state.barrier[k]
        barrier.ds = (mu - correction * barrier.ds * barrier.dz) / barrier.z
        if penalty > 0.0:
            barrier.de = (mu + correction * barrier.de * barrier.dz) / (penalty - barrier.z)
        barrier.residual = barrier.h + barrier.ds - barrier.de
        _add_limit_gradient(problem, state, k, barrier.z + barrier.weight * barrier.residual)


@formula
def _gap_after(problem: Problem, state: State, primal_length: float, dual_length: float) -> float:
    gap = 0.0
    for k in range(len(problem.limits)):
        barrier = state.barrier[k]
        z = barrier.z + dual_length * barrier.dz
        gap += (barrier.s + primal_length * barrier.ds) * z
        gap += (barrier.e + primal_length * barrier.de) * (problem.limits[k].penalty - z)
    return gap


@kernel(TOPIC)
def expand(problem: Problem, state: State) -> tuple[float, float, float]:
    """Set ds, dz and de from the point's step.

    Returns the primal and the dual length at which one of them reaches its boundary, and the gap
    after steps of those lengths, or of 1 if that is less.
    """
    step = state.step
    primal_rate = dual_rate = 1.0 / _LONGEST_STEP  # the inverses of the two lengths
    for k in range(len(problem.limits)):
        limit = problem.limits[k]
        barrier = state.barrier[k]
        row = np.uint64(limit.row)
        dh = barrier.grad0 * step[row, 0] + barrier.grad1 * step[row, 1]
        dh += barrier.grad2 * step[row, 2]
        barrier.dz = barrier.weight * (dh + barrier.residual)
        barrier.ds -= barrier.s * (1.0 + barrier.dz / barrier.z)
        primal_rate = max(primal_rate, -barrier.ds / barrier.s)
        dual_rate = max(dual_rate, -barrier.dz / barrier.z)
        if limit.penalty > 0.0:
            towards_penalty = barrier.dz / (limit.penalty - barrier.z)
            barrier.de -= barrier.e * (1.0 - towards_penalty)
            primal_rate = max(primal_rate, -barrier.de / barrier.e)
            dual_rate = max(dual_rate, towards_penalty)
    primal_length, dual_length = 1.0 / primal_rate, 1.0 / dual_rate
    gap = _gap_after(problem, state, min(1.0, primal_length), min(1.0, dual_length))
    return primal_length, dual_length, gap


@kernel(TOPIC)
def advance(problem: Problem, state: State, primal_length: float, dual_length: float) -> None:
    """Take the step: the multipliers by the dual length, and all else by the primal one."""
    n = len(problem.nodes)
    for row in range(len(state.point)):
        length = dual_length if 2 * n <= row < 3 * n else primal_length
        for i in range(3):
            state.point[row, i] += length * state.step[row, i]
    for barrier in state.barrier:
        barrier.s += primal_length * barrier.ds
        barrier.z += dual_length * barrier.dz
        barrier.e += primal_length * barrier.de
