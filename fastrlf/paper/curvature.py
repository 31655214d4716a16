"""The Riemannian Hessian as the projected Hessian of the Lagrangian, and Newton's equation."""

import numpy as np
from scipy import sparse

from fastrlf.compiled.types import Floats
from fastrlf.paper.kernels import projection
from fastrlf.paper.kernels.layout import BFM, ROW_CONE
from fastrlf.paper.linear import superlu
from fastrlf.paper.problem import Workspace


def lagrangian(space: Workspace, x: Floats) -> tuple[sparse.csc_matrix, sparse.csc_matrix]:
    """The Hessian of f - mu' h at x, and Dh. Leaves the gradient in the scratch arrays."""
    problem, scratch, count = space.problem, space.scratch, space.count
    projection.gradient(problem, space.kind, x, scratch)
    jacobian = space.pattern(condensed=False).jacobian(problem, scratch)
    if space.kind == BFM:
        constraints = sparse.hstack([jacobian, -sparse.eye(4 * count, 2 * count)])
        of_cost = sparse.diags(np.repeat([0.0, 2.0], [4 * count, 2 * count]))
    else:
        linear, constraints = jacobian[: 3 * count], jacobian[3 * count :]
        of_cost = 2 * linear.T @ linear
    # Only the cone P² + Q² - v_i l is curved.
    mu, j = scratch.multipliers[ROW_CONE], np.arange(count)
    i = problem.nodes["parent"][problem.roots :] - problem.roots
    inner = i >= 0
    rows = np.concatenate([j, count + j, 2 * count + j[inner]])
    columns = np.concatenate([j, count + j, 3 * count + i[inner]])
    half = sparse.csc_matrix((np.concatenate([mu, mu, -mu[inner]]), (rows, columns)), of_cost.shape)
    return (of_cost - half - half.T).tocsc(), constraints.tocsc()


def newton_direction(space: Workspace, x: Floats) -> Floats:
    """The tangent vector that solves hess f[xi] = -grad f, by one sparse KKT solve."""
    hessian, constraints = lagrangian(space, x)
    system = sparse.bmat([[hessian, constraints.T], [constraints, None]], format="csc")
    right = np.concatenate([-space.scratch.gradient, np.zeros(constraints.shape[0])])
    return superlu(system).solve(right)[: space.size]
