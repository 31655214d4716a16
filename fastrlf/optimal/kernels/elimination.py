"""Solve the Newton system on the tree.

A subtree reduces to the form [a c'; c -D] in its node's (dv, dλ). The voltage drop removes dv and
its multiplier. A branch leaves the pivot [H B'; B -D] in (dP, dQ, dλ), where B is near -1.
"""

from fastrlf.compiled.jit import formula, kernel, routine
from fastrlf.compiled.two_by_two import Block, determinant, inverted, times
from fastrlf.compiled.types import Floats
from fastrlf.optimal.kernels.layout import Problem, State
from fastrlf.optimal.kernels.model import TOPIC


@formula
def _turned(m: Block) -> Block:
    return m[0], m[2], m[1], m[3]


@formula
def _negatives(m: Block) -> int:
    """Of the eigenvalues of a symmetric block."""
    return 1 if determinant(m) < 0.0 else 2 if m[0] + m[3] < 0.0 else 0


@formula
def _dot(u: Block, x: Block) -> float:
    return (u[0] * x[0] + u[1] * x[1]) + (u[2] * x[2] + u[3] * x[3])


@formula
def _store(inverse: Floats, j: int, row: int, column: int, m: Block, sign: float) -> None:
    inverse[j, row, column], inverse[j, row, column + 1] = sign * m[0], sign * m[1]
    inverse[j, row + 1, column], inverse[j, row + 1, column + 1] = sign * m[2], sign * m[3]


@routine
def _unit(problem: Problem, state: State, k: int, shift: float) -> None:
    """Its piecewise cost goes first, and then its powers."""
    n, unit, h = len(problem.nodes), problem.units[k], state.hessian
    row, both = 3 * n + k, unit.free_p * unit.free_q
    by_cost = 1.0 / h[row, 2, 2] if unit.piecewise else 0.0
    first = max(h[row, 0, 0] - h[row, 0, 2] ** 2 * by_cost, 1e-15 * h[row, 0, 0]) + shift
    own = (
        first if unit.free_p else 1.0,
        both * h[row, 0, 1],
        both * h[row, 0, 1],
        h[row, 1, 1] + shift if unit.free_q else 1.0,
    )
    m = inverted((own[0] * (1.0 + 1e-14), own[1], own[2], own[3] * (1.0 + 1e-14)))
    m = m[0] * unit.free_p, m[1], m[2], m[3] * unit.free_q
    _store(state.inverse, n + k, 0, 0, m, 1.0)
    state.inverse[n + k, 2, 2], state.inverse[n + k, 2, 0] = by_cost, h[row, 0, 2] * by_cost
    form = state.pivots[unit.node]
    form.d00, form.d01, form.d11 = form.d00 + m[0], form.d01 + m[1], form.d11 + m[3]


@formula
def _branch(problem: Problem, state: State, j: int) -> int:
    """Adds it to its parent's form. Returns how many of its pivot's eigenvalues are negative."""
    row, own, h, by = len(problem.nodes) + j, state.pivots[j], state.hessian, state.jacobian
    t0, t1, t2 = own.t0, own.t1, own.t2 = by[j, 2, 0], by[j, 2, 1], by[j, 2, 2]
    cross = h[row, 0, 1] + own.a * t0 * t1
    curved = h[row, 0, 0] + own.a * t0 * t0, cross, cross, h[row, 1, 1] + own.a * t1 * t1
    by_p = by[j, 0, 0] + own.c0 * t0, by[j, 0, 1] + own.c0 * t1
    by_q = by[j, 1, 0] + own.c1 * t0, by[j, 1, 1] + own.c1 * t1
    b = inverted(by_p + by_q)
    g, d = times(_turned(b), times(curved, b)), (own.d00, own.d01, own.d01, own.d11)
    dg = times(d, g)
    e = inverted((1.0 + dg[0], dg[1], dg[2], 1.0 + dg[3]))
    be, ge, m = times(b, e), times(g, e), state.inverse
    _store(m, j, 0, 0, times(times(be, d), _turned(b)), 1.0)
    _store(m, j, 0, 2, be, 1.0)
    _store(m, j, 2, 0, _turned(be), 1.0)
    _store(m, j, 2, 2, ge, -1.0)
    u = (
        h[row, 0, 2] + own.a * t0 * t2,
        h[row, 1, 2] + own.a * t1 * t2,
        by[j, 0, 2] + own.c0 * t2,
        by[j, 1, 2] + own.c1 * t2,
    )
    own.u0, own.u1, own.u2, own.u3 = u
    x = _row(m, j, 0, u), _row(m, j, 1, u), _row(m, j, 2, u), _row(m, j, 3, u)
    form = state.pivots[problem.nodes[j].parent]
    form.a += h[row, 2, 2] + own.a * t2 * t2 - _dot(u, x)
    form.c0, form.c1 = form.c0 - x[0], form.c1 - x[1]
    form.d00, form.d11 = form.d00 + m[j, 0, 0], form.d11 + m[j, 1, 1]
    form.d01 += 0.5 * (m[j, 0, 1] + m[j, 1, 0])
    if determinant(e) > 0.0 and dg[0] + dg[3] > -2.0:
        return 2
    return _negatives(g) + _negatives((-ge[0], -ge[1], -ge[2], -ge[3]))


@formula
def _row(inverse: Floats, j: int, k: int, x: Block) -> float:
    return _dot((inverse[j, k, 0], inverse[j, k, 1], inverse[j, k, 2], inverse[j, k, 3]), x)


@kernel(TOPIC)
def factorize(problem: Problem, state: State, shift: float) -> int:
    """`shift` stiffens all that can be set. Returns the negative eigenvalues beyond two a node."""
    n, h, negative = len(problem.nodes), state.hessian, 0
    for j in range(n):
        own = state.pivots[j]
        own.a, own.c0, own.c1 = h[j, 0, 0], h[2 * n + j, 0, 0], h[2 * n + j, 0, 1]
        own.d00 = own.d01 = own.d11 = 0.0
    for k in range(len(problem.units)):
        _unit(problem, state, k, shift)
    for j in range(n - 1, -1, -1):
        if problem.nodes[j].parent >= 0:
            negative += _branch(problem, state, j)
            continue
        own = state.pivots[j]
        d = inverted((own.d00 + 1e-14, own.d01, own.d01, own.d11 + 1e-14))
        own.u0, own.u1 = d[0] * own.c0 + d[1] * own.c1, d[2] * own.c0 + d[3] * own.c1
        pivot = own.a + shift + own.c0 * own.u0 + own.c1 * own.u1
        own.t0 = 0.0 if problem.nodes[j].held else 1.0 / pivot
        _store(state.inverse, j, 0, 0, d, 1.0)
        negative += 2 - _negatives(d) + (own.t0 < 0.0)
    return negative - 2 * n


@kernel(TOPIC)
def substitute(problem: Problem, state: State) -> None:
    """The step that cancels `side` as a gradient."""
    n, side, step, m = len(problem.nodes), state.side, state.step, state.inverse
    for k in range(len(problem.units)):
        row = 3 * n + k
        side[row, 0] -= m[n + k, 2, 0] * side[row, 2]
        for i in range(2):
            moved = m[n + k, i, 0] * side[row, 0] + m[n + k, i, 1] * side[row, 1]
            side[2 * n + problem.units[k].node, i] += moved
    for j in range(n - 1, -1, -1):
        own, parent, gap = state.pivots[j], problem.nodes[j].parent, side[2 * n + j, 2]
        if parent >= 0:
            pull = side[j, 0] - own.a * gap
            f = (
                side[n + j, 0] + own.t0 * pull,
                side[n + j, 1] + own.t1 * pull,
                side[2 * n + j, 0] - own.c0 * gap,
                side[2 * n + j, 1] - own.c1 * gap,
            )
            x = _row(m, j, 0, f), _row(m, j, 1, f), _row(m, j, 2, f), _row(m, j, 3, f)
            coupling = own.u0, own.u1, own.u2, own.u3
            side[parent, 0] += side[n + j, 2] + own.t2 * pull - _dot(coupling, x)
            side[2 * n + parent, 0] -= x[0]
            side[2 * n + parent, 1] -= x[1]
            step[n + j, 0], step[n + j, 1], step[2 * n + j, 0], step[2 * n + j, 1] = x
    for j in range(n):
        own, parent = state.pivots[j], problem.nodes[j].parent
        if parent < 0:
            p, q = side[2 * n + j, 0], side[2 * n + j, 1]
            step[j, 0] = dv = -own.t0 * (side[j, 0] + own.u0 * p + own.u1 * q)
            step[2 * n + j, 0] = m[j, 0, 0] * p + m[j, 0, 1] * q + own.u0 * dv
            step[2 * n + j, 1] = m[j, 1, 0] * p + m[j, 1, 1] * q + own.u1 * dv
            continue
        step[n + j, 2] = above = step[parent, 0]
        f = (
            own.u0 * above + step[2 * n + parent, 0],
            own.u1 * above + step[2 * n + parent, 1],
            own.u2 * above,
            own.u3 * above,
        )
        for i in range(2):
            step[n + j, i] = -step[n + j, i] - _row(m, j, i, f)
            step[2 * n + j, i] = -step[2 * n + j, i] - _row(m, j, 2 + i, f)
        dv = own.t0 * step[n + j, 0] + own.t1 * step[n + j, 1] + own.t2 * above
        step[j, 0] = dv = dv - side[2 * n + j, 2]
        priced = own.c0 * step[2 * n + j, 0] + own.c1 * step[2 * n + j, 1]
        step[2 * n + j, 2] = -side[j, 0] - own.a * dv - priced
    for k in range(len(problem.units)):
        row, at = 3 * n + k, 2 * n + problem.units[k].node
        p, q = step[at, 0] - side[row, 0], step[at, 1] - side[row, 1]
        for i in range(2):
            step[row, i] = m[n + k, i, 0] * p + m[n + k, i, 1] * q
        step[row, 2] = -m[n + k, 2, 2] * side[row, 2] - m[n + k, 2, 0] * step[row, 0]
