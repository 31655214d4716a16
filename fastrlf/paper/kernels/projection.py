"""Orthogonal projections onto the tangent spaces, and the Riemannian gradients. All are O(J).

With h = 0 for the manifold's equations, the projection of a vector is vector - Dh' mu, where
Dh Dh' mu = Dh vector. Each projection works in place, takes Dh from scratch.blocks, and leaves mu
in scratch.multipliers.
"""

import math

from fastrlf.compiled.jit import kernel, routine
from fastrlf.compiled.types import Floats
from fastrlf.paper.kernels.branch_flow import (
    branch_count,
    equations_of,
    linearize,
    parent_branch,
    residual,
    squared_norm,
    variables_of,
)
from fastrlf.paper.kernels.layout import (
    ANGLE,
    ANGLE_BY_P,
    ANGLE_BY_Q,
    ANGLE_BY_V_PARENT,
    BLOCK_ROWS,
    COL_V,
    COL_V_PARENT,
    LINEAR_ROWS,
    ROW_CONE,
    TOPIC,
    VARIABLES,
    Problem,
    Retraction,
    Scratch,
)
from fastrlf.radial.kernels.layout import BorderKind

# On QE, the cones of siblings share their parent's v and nothing else. So their part of Dh Dh' is
# D + u u' with a diagonal D, and Sherman and Morrison's formula solves it for a right side r.
# scratch.siblings holds u' D⁻¹ r and u' D⁻¹ u of a branch's children, and its entry of D⁻¹ u.
_U_R, _U_U, _U_OVER_D = range(3)

# On BFM, a branch has eight unknowns: its projected P, Q, l and v, and its four multipliers.
_UNKNOWNS = 8
_MULTIPLIER = 4  # the first of those
# It meets its parent in three adjacent unknowns: v, and the multipliers of the two balances.
_SHARED = 3
_FIRST_SHARED = COL_V
# A branch's system has a column for each unknown, for each shared one of its parent, and for the
# right side. scratch.eliminated keeps the last four columns of the solved system, and
# scratch.from_children what the children's add to the rows of the shared unknowns.
_PARENT_V = 8
_PARENT_BALANCE = 9
_RIGHT_SIDE = 11
_VALUE = 3  # the right side among those last four


@routine
def _project_qe(problem: Problem, vector: Floats, scratch: Scratch) -> None:
    count = branch_count(problem)
    blocks = scratch.blocks
    siblings = scratch.siblings
    mu = scratch.multipliers
    # Solve with the diagonal alone, and sum over each family.
    for j in range(count):
        siblings[j, _U_R] = siblings[j, _U_U] = 0.0
        right = diagonal = u = 0.0
        for column in range(COL_V):  # a cone has the branch's P, Q and l
            slope = blocks[j, ROW_CONE, column]
            right += slope * vector[column * count + j]
            diagonal += slope * slope
        i = parent_branch(problem, j)
        if i >= 0:
            u = blocks[j, ROW_CONE, COL_V_PARENT]
            right += u * vector[COL_V * count + i]
            siblings[i, _U_R] += u * right / diagonal
            siblings[i, _U_U] += u * u / diagonal
        mu[ROW_CONE, j] = right / diagonal
        siblings[j, _U_OVER_D] = u / diagonal
    # Correct for the rank one, and subtract Dh' mu.
    for j in range(count):
        i = parent_branch(problem, j)
        if i >= 0:
            correction = siblings[j, _U_OVER_D] * siblings[i, _U_R] / (1.0 + siblings[i, _U_U])
            mu[ROW_CONE, j] -= correction
            vector[COL_V * count + i] -= blocks[j, ROW_CONE, COL_V_PARENT] * mu[ROW_CONE, j]
        for column in range(COL_V):
            vector[column * count + j] -= blocks[j, ROW_CONE, column] * mu[ROW_CONE, j]


@routine
def _fill_system(problem: Problem, vector: Floats, scratch: Scratch, j: int) -> None:
    """Write the rows of branch j in the saddle-point system [[I, Dh'], [Dh, 0]].

    The injections are eliminated already, which leaves -1 on the diagonal of the two balances.
    """
    count = branch_count(problem)
    system = scratch.system
    system.fill(0.0)
    for variable in range(VARIABLES):
        system[variable, variable] = 1.0
        system[variable, _RIGHT_SIDE] = vector[variable * count + j]
    for equation in range(BLOCK_ROWS):
        row = _MULTIPLIER + equation
        system[row, _PARENT_V] = scratch.blocks[j, equation, COL_V_PARENT]
        for variable in range(VARIABLES):
            system[row, variable] = system[variable, row] = scratch.blocks[j, equation, variable]
    for balance in range(2):
        row = _MULTIPLIER + balance
        system[row, row] = -1.0
        system[row, _RIGHT_SIDE] = vector[(VARIABLES + balance) * count + j]
        system[balance, _PARENT_BALANCE + balance] = 1.0
    for shared in range(_SHARED):
        row = _FIRST_SHARED + shared
        system[row, _RIGHT_SIDE] -= scratch.from_children[j, shared, _VALUE]
        for other in range(_SHARED):
            system[row, _FIRST_SHARED + other] -= scratch.from_children[j, shared, other]


@routine
def _diagonalize(system: Floats) -> None:
    """Gauss-Jordan elimination. The system is quasi-definite, so it needs no pivoting."""
    for pivot in range(_UNKNOWNS):
        for row in range(_UNKNOWNS):
            if row != pivot and system[row, pivot] != 0.0:
                factor = system[row, pivot] / system[pivot, pivot]
                for column in range(pivot, _RIGHT_SIDE + 1):
                    system[row, column] -= factor * system[pivot, column]


@routine
def _pass_to_parent(scratch: Scratch, j: int, i: int) -> None:
    """Add the eliminated branch j to the rows of its parent's v and two balances."""
    eliminated = scratch.eliminated
    for column in range(_VALUE + 1):
        for equation in range(BLOCK_ROWS):
            by_v = scratch.blocks[j, equation, COL_V_PARENT]
            multiplier = eliminated[j, _MULTIPLIER + equation, column]
            scratch.from_children[i, 0, column] += by_v * multiplier
        for balance in range(2):
            scratch.from_children[i, 1 + balance, column] += eliminated[j, balance, column]


@routine
def _project_bfm(problem: Problem, vector: Floats, scratch: Scratch) -> None:
    count = branch_count(problem)
    system = scratch.system
    eliminated = scratch.eliminated
    # From the leaves up, express each branch's unknowns by the shared ones of its parent.
    scratch.from_children.fill(0.0)
    for j in range(count - 1, -1, -1):
        _fill_system(problem, vector, scratch, j)
        _diagonalize(system)
        for row in range(_UNKNOWNS):
            for column in range(_VALUE + 1):
                eliminated[j, row, column] = system[row, _UNKNOWNS + column] / system[row, row]
        i = parent_branch(problem, j)
        if i >= 0:
            _pass_to_parent(scratch, j, i)
    # From the sources down, put in the parent's values.
    for j in range(count):
        i = parent_branch(problem, j)
        if i >= 0:
            for row in range(_UNKNOWNS):
                for shared in range(_SHARED):
                    of_parent = eliminated[i, _FIRST_SHARED + shared, _VALUE]
                    eliminated[j, row, _VALUE] -= eliminated[j, row, shared] * of_parent
        for variable in range(VARIABLES):
            vector[variable * count + j] = eliminated[j, variable, _VALUE]
        for equation in range(BLOCK_ROWS):
            scratch.multipliers[equation, j] = eliminated[j, _MULTIPLIER + equation, _VALUE]
        for balance in range(2):
            vector[(VARIABLES + balance) * count + j] += scratch.multipliers[balance, j]


@kernel(TOPIC)
def project(problem: Problem, retraction: int, x: Floats, vector: Floats, scratch: Scratch) -> None:
    """Project a vector onto the tangent space at x of the manifold of a retraction."""
    linearize(problem, x, scratch.blocks)
    if retraction == Retraction.BFM:
        _project_bfm(problem, vector, scratch)
    else:
        _project_qe(problem, vector, scratch)


@routine
def _add_injection_gradient(problem: Problem, x: Floats, out: Floats) -> None:
    """The Euclidean gradient of BFM's cost, |w - w̄|². The wanted injection w̄ is minus the load."""
    count = branch_count(problem)
    for part in range(2):
        for j in range(count):
            k = (VARIABLES + part) * count + j
            out[k] += 2.0 * (x[k] + problem.power_loads[part, problem.roots + j])


@routine
def _add_branch_gradient(problem: Problem, scratch: Scratch) -> None:
    """The Euclidean gradient of QE's cost, 2 A' (A u - b)."""
    count = branch_count(problem)
    residuals = equations_of(problem, scratch.residual)
    out = variables_of(problem, scratch.gradient)
    for j in range(count):
        i = parent_branch(problem, j)
        for row in range(LINEAR_ROWS):
            weight = 2.0 * scratch.residual[row * count + j]
            for column in range(VARIABLES):
                scratch.gradient[column * count + j] += weight * scratch.blocks[j, row, column]
            if i >= 0:
                out.v[i] += weight * scratch.blocks[j, row, COL_V_PARENT]
        if i >= 0:
            out.p[j] += 2.0 * residuals.p[i]
            out.q[j] += 2.0 * residuals.q[i]


@routine
def _add_border_gradient(problem: Problem, scratch: Scratch) -> None:
    """The borders' terms. The cost's derivative by each angle replaces it in scratch.angles."""
    residuals = equations_of(problem, scratch.residual)
    out = variables_of(problem, scratch.gradient)
    for s in range(len(problem.spine)):
        scratch.angles[s, ANGLE] = 0.0
    for k in range(len(problem.borders)):
        border = problem.borders[k]
        balances = residuals.p if border.kind == BorderKind.LOOP_P else residuals.q
        by_condition = 2.0 * residuals.borders[k]
        if not math.isnan(problem.pinned[k]):  # the condition is on the power, and not the voltage
            out.rest[k] = by_condition
            by_condition = 0.0
        for s, sign in ((border.plus, 1.0), (border.minus, -1.0)):
            if s < problem.roots:  # a source, or the missing end of a PV border
                continue
            j = problem.spine[s].node - problem.roots
            out.rest[k] += sign * 2.0 * balances[j]
            if border.kind == BorderKind.LOOP_Q:
                scratch.angles[s, ANGLE] += sign * by_condition
            else:
                out.v[j] += sign * by_condition


@routine
def _add_angle_gradient(problem: Problem, scratch: Scratch) -> None:
    """Carry the derivatives by the angles up the spine, onto the P, Q and v that cause them."""
    spine = problem.spine
    angles = scratch.angles
    out = variables_of(problem, scratch.gradient)
    for s in range(len(spine) - 1, problem.roots - 1, -1):
        j = spine[s].node - problem.roots
        by_angle = angles[s, ANGLE]
        out.p[j] += by_angle * angles[s, ANGLE_BY_P]
        out.q[j] += by_angle * angles[s, ANGLE_BY_Q]
        i = parent_branch(problem, j)
        if i >= 0:
            angles[spine[s].parent, ANGLE] += by_angle
            out.v[i] += by_angle * angles[s, ANGLE_BY_V_PARENT]


@kernel(TOPIC)
def gradient(problem: Problem, retraction: int, x: Floats, scratch: Scratch) -> float:
    """Fill scratch.gradient with the Riemannian gradient at x, and return its norm."""
    scratch.gradient.fill(0.0)
    if retraction == Retraction.BFM:
        _add_injection_gradient(problem, x, scratch.gradient)
    else:
        residual(problem, x, scratch)
        linearize(problem, x, scratch.blocks)
        _add_branch_gradient(problem, scratch)
        if len(problem.borders):
            _add_border_gradient(problem, scratch)
            _add_angle_gradient(problem, scratch)
    project(problem, retraction, x, scratch.gradient, scratch)
    return math.sqrt(squared_norm(scratch.gradient))
