"""The Riemannian Hessian as the projected Hessian of the Lagrangian, and Newton's equation."""

import numpy as np
from scipy import sparse

from fastrlf.compiled.types import Floats
from fastrlf.paper.kernels import projection
from fastrlf.paper.kernels.layout import (
    BLOCK_ROWS,
    COL_L,
    COL_P,
    COL_Q,
    COL_V,
    LINEAR_ROWS,
    ROW_CONE,
    VARIABLES,
    Retraction,
)
from fastrlf.paper.linear import superlu
from fastrlf.paper.workspace import Workspace


def hessian_and_constraints(
    space: Workspace, x: Floats
) -> tuple[sparse.csc_matrix, sparse.csc_matrix]:
    """The Hessian of f - mu' h at x, and Dh, for the cost f and the manifold h = 0.

    The Riemannian gradient is left in the scratch arrays.
    """
    count = space.branch_count
    projection.gradient(space.problem, space.retraction, x, space.scratch)
    jacobian = space.pattern(is_condensed=False).jacobian(space.problem, space.scratch)
    if space.retraction is Retraction.BFM:
        by_injections = -sparse.eye(BLOCK_ROWS * count, 2 * count)
        constraints = sparse.hstack([jacobian, by_injections])
        cost_hessian = sparse.diags(np.repeat([0.0, 2.0], [VARIABLES * count, 2 * count]))
    else:
        linear = jacobian[: LINEAR_ROWS * count]
        constraints = jacobian[LINEAR_ROWS * count :]
        cost_hessian = 2 * linear.T @ linear
    cones = _cone_form(space)
    return (cost_hessian - cones - cones.T).tocsc(), constraints.tocsc()


def _cone_form(space: Workspace) -> sparse.csc_matrix:
    """The matrix C for which x' C x sums mu (P² + Q² - v_i l). No other equation is curved."""
    count = space.branch_count
    roots = space.problem.roots
    mu = space.scratch.multipliers[ROW_CONE]
    j = np.arange(count)
    i = space.problem.nodes["parent"][roots:] - roots
    has_parent = i >= 0  # a source's v is no variable
    p = COL_P * count + j
    q = COL_Q * count + j
    rows = np.concatenate([p, q, COL_L * count + j[has_parent]])
    columns = np.concatenate([p, q, COL_V * count + i[has_parent]])
    values = np.concatenate([mu, mu, -mu[has_parent]])
    return sparse.csc_matrix((values, (rows, columns)), (space.size, space.size))


def newton_direction(space: Workspace, x: Floats) -> Floats:
    """The tangent vector that solves hess f[xi] = -grad f, by one sparse KKT solve."""
    hessian, constraints = hessian_and_constraints(space, x)
    system = sparse.bmat([[hessian, constraints.T], [constraints, None]], format="csc")
    right = np.concatenate([-space.scratch.gradient, np.zeros(constraints.shape[0])])
    return superlu(system).solve(right)[: space.size]
