"""Solve the Newton system of a tree, by elimination from the leaves to the sources.

Each subtree reduces to a quadratic form [a c'; c -D] in the steps (dv, dλp, dλq) of its top node.
The voltage drop gives dv = t · (dP, dQ, dv of the parent), which removes dv and λv. That leaves the
4 by 4 pivot [H B'; B -D] in (dP, dQ, dλp, dλq), where B is near minus the identity. The vector u
couples those four to the parent's dv. Eliminating them adds to the parent's form.

A `Block` is a 2 by 2 matrix, row by row, and a `Vector` has the four entries of a pivot's row.
"""

from fastrlf.compiled.jit import formula, kernel, routine
from fastrlf.compiled.two_by_two import Block, determinant, inverted, times
from fastrlf.compiled.types import Floats
from fastrlf.optimal.kernels.layout import P_BALANCE, Q_BALANCE, TOPIC, VOLTAGE, Problem, State

Vector = tuple[float, float, float, float]

_ROUNDING = 1e-15  # what is left of a difference of equal numbers, relative to them
_REGULARIZATION = 1e-14  # on a diagonal, so that a block of rank one has an inverse


@formula
def _transposed(m: Block) -> Block:
    return m[0], m[2], m[1], m[3]


@formula
def _negated(m: Block) -> Block:
    return -m[0], -m[1], -m[2], -m[3]


@formula
def _negative_eigenvalues(m: Block) -> int:
    """How many a symmetric block has."""
    if determinant(m) < 0.0:
        return 1
    return 2 if m[0] + m[3] < 0.0 else 0


@formula
def _dot(u: Vector, x: Vector) -> float:
    return (u[0] * x[0] + u[1] * x[1]) + (u[2] * x[2] + u[3] * x[3])


@formula
def _store(inverse: Floats, j: int, row: int, column: int, m: Block) -> None:
    """Put a block into the inverse of pivot j."""
    inverse[j, row, column], inverse[j, row, column + 1] = m[0], m[1]
    inverse[j, row + 1, column], inverse[j, row + 1, column + 1] = m[2], m[3]


@formula
def _row_times(inverse: Floats, j: int, i: int, x: Vector) -> float:
    return _dot((inverse[j, i, 0], inverse[j, i, 1], inverse[j, i, 2], inverse[j, i, 3]), x)


@formula
def _solve_pivot(inverse: Floats, j: int, x: Vector) -> Vector:
    return (
        _row_times(inverse, j, 0, x),
        _row_times(inverse, j, 1, x),
        _row_times(inverse, j, 2, x),
        _row_times(inverse, j, 3, x),
    )


@routine
def _eliminate_unit(problem: Problem, state: State, k: int, shift: float) -> None:
    """Eliminate a unit's piecewise linear cost and then its powers, into D of its node."""
    n = len(problem.nodes)
    unit = problem.units[k]
    h = state.hessian[3 * n + k]
    per_cost = 1.0 / h[2, 2] if unit.piecewise else 0.0
    state.inverse[n + k, 2, 2] = per_cost
    state.inverse[n + k, 2, 0] = h[0, 2] * per_cost

    # A power that is not free gets a 1 on the diagonal, and a 0 in the inverse.
    pp = qq = 1.0
    if unit.free_p:
        pp = max(h[0, 0] - h[0, 2] ** 2 * per_cost, _ROUNDING * h[0, 0]) + shift
    if unit.free_q:
        qq = h[1, 1] + shift
    pq = h[0, 1] if unit.free_p and unit.free_q else 0.0
    m = inverted((pp * (1.0 + _REGULARIZATION), pq, pq, qq * (1.0 + _REGULARIZATION)))
    m = m[0] * unit.free_p, m[1], m[2], m[3] * unit.free_q
    _store(state.inverse, n + k, 0, 0, m)

    form = state.pivots[unit.node]
    form.d00 += m[0]
    form.d01 += m[1]
    form.d11 += m[3]


@formula
def _invert_pivot(inverse: Floats, j: int, h: Block, b: Block, d: Block) -> int:
    """Store the inverse of [H B'; B -D]. Returns how many of its eigenvalues are negative.

    H and D may be singular, so it goes by way of B, with G = B'⁻¹ H B⁻¹ and E = (1 + D G)⁻¹.
    """
    b_inverse = inverted(b)
    g = times(_transposed(b_inverse), times(h, b_inverse))
    dg = times(d, g)
    e = inverted((1.0 + dg[0], dg[1], dg[2], 1.0 + dg[3]))
    corner = times(b_inverse, e)
    lower = _negated(times(g, e))
    _store(inverse, j, 0, 0, times(times(corner, d), _transposed(b_inverse)))
    _store(inverse, j, 0, 2, corner)
    _store(inverse, j, 2, 0, _transposed(corner))
    _store(inverse, j, 2, 2, lower)
    # E is positive, as it usually is, if its determinant and the trace of 1 + D G are.
    if determinant(e) > 0.0 and dg[0] + dg[3] > -2.0:
        return 2
    return _negative_eigenvalues(g) + _negative_eigenvalues(lower)


@formula
def _eliminate_branch(problem: Problem, state: State, j: int) -> int:
    """Add node j's subtree to its parent's form. Returns its pivot's negative eigenvalues."""
    row = len(problem.nodes) + j
    form = state.pivots[j]
    hessian, jacobian, inverse = state.hessian, state.jacobian, state.inverse
    t0, t1, t2 = jacobian[j, VOLTAGE, 0], jacobian[j, VOLTAGE, 1], jacobian[j, VOLTAGE, 2]
    form.t0, form.t1, form.t2 = t0, t1, t2

    h01 = hessian[row, 0, 1] + form.a * t0 * t1
    h = hessian[row, 0, 0] + form.a * t0 * t0, h01, h01, hessian[row, 1, 1] + form.a * t1 * t1
    b = (
        jacobian[j, P_BALANCE, 0] + form.c0 * t0,
        jacobian[j, P_BALANCE, 1] + form.c0 * t1,
        jacobian[j, Q_BALANCE, 0] + form.c1 * t0,
        jacobian[j, Q_BALANCE, 1] + form.c1 * t1,
    )
    negatives = _invert_pivot(inverse, j, h, b, (form.d00, form.d01, form.d01, form.d11))

    u = (
        hessian[row, 0, 2] + form.a * t0 * t2,
        hessian[row, 1, 2] + form.a * t1 * t2,
        jacobian[j, P_BALANCE, 2] + form.c0 * t2,
        jacobian[j, Q_BALANCE, 2] + form.c1 * t2,
    )
    form.u0, form.u1, form.u2, form.u3 = u
    x = _solve_pivot(inverse, j, u)
    parent = state.pivots[problem.nodes[j].parent]
    parent.a += hessian[row, 2, 2] + form.a * t2 * t2 - _dot(u, x)
    parent.c0 -= x[0]
    parent.c1 -= x[1]
    parent.d00 += inverse[j, 0, 0]
    parent.d01 += 0.5 * (inverse[j, 0, 1] + inverse[j, 1, 0])
    parent.d11 += inverse[j, 1, 1]
    return negatives


@formula
def _eliminate_source(problem: Problem, state: State, j: int, shift: float) -> int:
    """Factorize the form of a whole tree. Returns its negative eigenvalues.

    The node's `inverse` gets D⁻¹, and at (2, 2) the inverse of dv's pivot. Its u gets D⁻¹ c.
    """
    form = state.pivots[j]
    d_inverse = inverted(
        (form.d00 + _REGULARIZATION, form.d01, form.d01, form.d11 + _REGULARIZATION)
    )
    _store(state.inverse, j, 0, 0, d_inverse)
    form.u0 = d_inverse[0] * form.c0 + d_inverse[1] * form.c1
    form.u1 = d_inverse[2] * form.c0 + d_inverse[3] * form.c1
    negatives = 2 - _negative_eigenvalues(d_inverse)
    if problem.nodes[j].held:
        state.inverse[j, 2, 2] = 0.0
        return negatives
    pivot = form.a + shift + form.c0 * form.u0 + form.c1 * form.u1
    state.inverse[j, 2, 2] = 1.0 / pivot
    return negatives + 1 if pivot < 0.0 else negatives


@kernel(TOPIC)
def factorize(problem: Problem, state: State, shift: float) -> int:
    """Factorize, with `shift` added to the Hessian of the units' powers and the sources' voltages.

    Returns the negative eigenvalues beyond two a node. A step leads downhill only if that is 0.
    """
    n = len(problem.nodes)
    for j in range(n):
        form = state.pivots[j]
        form.a = state.hessian[j, 0, 0]
        form.c0, form.c1 = state.load_slopes[j, 0], state.load_slopes[j, 1]
        form.d00 = form.d01 = form.d11 = 0.0
    for k in range(len(problem.units)):
        _eliminate_unit(problem, state, k, shift)
    negatives = 0
    for j in range(n - 1, -1, -1):
        if problem.nodes[j].parent >= 0:
            negatives += _eliminate_branch(problem, state, j)
        else:
            negatives += _eliminate_source(problem, state, j, shift)
    return negatives - 2 * n


@formula
def _reduce_unit(problem: Problem, state: State, k: int) -> None:
    """Move a unit's part of the right side to its node."""
    n = len(problem.nodes)
    side, inverse = state.right_side, state.inverse
    row = 3 * n + k
    prices = 2 * n + problem.units[k].node
    side[row, 0] -= inverse[n + k, 2, 0] * side[row, 2]
    for i in range(2):
        side[prices, i] += inverse[n + k, i, 0] * side[row, 0] + inverse[n + k, i, 1] * side[row, 1]


@formula
def _reduce_branch(problem: Problem, state: State, j: int) -> None:
    """Move a subtree's part of the right side to its parent. `step` keeps its pivot's solution."""
    n = len(problem.nodes)
    side, step = state.right_side, state.step
    form = state.pivots[j]
    parent = problem.nodes[j].parent
    branch = n + j
    prices = 2 * n + j
    drop_residual = side[prices, 2]
    by_v = side[j, 0] - form.a * drop_residual
    pivot_side = (
        side[branch, 0] + form.t0 * by_v,
        side[branch, 1] + form.t1 * by_v,
        side[prices, 0] - form.c0 * drop_residual,
        side[prices, 1] - form.c1 * drop_residual,
    )
    x = _solve_pivot(state.inverse, j, pivot_side)
    u = form.u0, form.u1, form.u2, form.u3
    side[parent, 0] += side[branch, 2] + form.t2 * by_v - _dot(u, x)
    side[2 * n + parent, 0] -= x[0]
    side[2 * n + parent, 1] -= x[1]
    step[branch, 0], step[branch, 1], step[prices, 0], step[prices, 1] = x


@formula
def _step_source(problem: Problem, state: State, j: int) -> None:
    """The steps of a source's voltage and prices."""
    side, step, inverse = state.right_side, state.step, state.inverse
    form = state.pivots[j]
    prices = 2 * len(problem.nodes) + j
    p, q = side[prices, 0], side[prices, 1]
    dv = -inverse[j, 2, 2] * (side[j, 0] + form.u0 * p + form.u1 * q)
    step[j, 0] = dv
    step[prices, 0] = inverse[j, 0, 0] * p + inverse[j, 0, 1] * q + form.u0 * dv
    step[prices, 1] = inverse[j, 1, 0] * p + inverse[j, 1, 1] * q + form.u1 * dv


@formula
def _step_branch(problem: Problem, state: State, j: int) -> None:
    """The steps of node j and its branch, from those of its parent."""
    n = len(problem.nodes)
    side, step = state.right_side, state.step
    form = state.pivots[j]
    parent = problem.nodes[j].parent
    branch = n + j
    prices = 2 * n + j
    parent_dv = step[parent, 0]
    from_parent = (
        form.u0 * parent_dv + step[2 * n + parent, 0],
        form.u1 * parent_dv + step[2 * n + parent, 1],
        form.u2 * parent_dv,
        form.u3 * parent_dv,
    )
    x = _solve_pivot(state.inverse, j, from_parent)
    for i in range(2):
        step[branch, i] = -step[branch, i] - x[i]
        step[prices, i] = -step[prices, i] - x[2 + i]
    step[branch, 2] = parent_dv

    dv = form.t0 * step[branch, 0] + form.t1 * step[branch, 1] + form.t2 * parent_dv
    dv -= side[prices, 2]
    step[j, 0] = dv
    by_prices = form.c0 * step[prices, 0] + form.c1 * step[prices, 1]
    step[prices, 2] = -side[j, 0] - form.a * dv - by_prices


@formula
def _step_unit(problem: Problem, state: State, k: int) -> None:
    """The steps of a unit, from those of its node's prices."""
    n = len(problem.nodes)
    side, step, inverse = state.right_side, state.step, state.inverse
    row = 3 * n + k
    prices = 2 * n + problem.units[k].node
    p, q = step[prices, 0] - side[row, 0], step[prices, 1] - side[row, 1]
    for i in range(2):
        step[row, i] = inverse[n + k, i, 0] * p + inverse[n + k, i, 1] * q
    step[row, 2] = -inverse[n + k, 2, 2] * side[row, 2] - inverse[n + k, 2, 0] * step[row, 0]


@kernel(TOPIC)
def substitute(problem: Problem, state: State) -> None:
    """Set `step` to the Newton step for the gradient in `right_side`, which it overwrites."""
    for k in range(len(problem.units)):
        _reduce_unit(problem, state, k)
    for j in range(len(problem.nodes) - 1, -1, -1):
        if problem.nodes[j].parent >= 0:
            _reduce_branch(problem, state, j)
    for j in range(len(problem.nodes)):
        if problem.nodes[j].parent >= 0:
            _step_branch(problem, state, j)
        else:
            _step_source(problem, state, j)
    for k in range(len(problem.units)):
        _step_unit(problem, state, k)
