"""Orthogonal projections onto the tangent spaces, and the Riemannian gradients. All are O(J).

Each works in place, reads scratch.blocks, and leaves in scratch.multipliers the mu for which
projection = vector - Dh' mu.
"""

import math

from fastrlf.compiled.jit import kernel, routine
from fastrlf.compiled.types import Floats
from fastrlf.paper.kernels.branch_flow import branch_count, linearize, residual
from fastrlf.paper.kernels.layout import BFM, COL_V, COL_V_PARENT, ROW_CONE, Problem, Scratch
from fastrlf.radial.kernels.layout import LOOP_P, LOOP_Q, PV


@routine
def _project_qe(problem: Problem, vector: Floats, scratch: Scratch) -> None:
    """Dh Dh' couples only siblings, through v_i: a diagonal plus rank one for each parent."""
    count, blocks = branch_count(problem), scratch.blocks
    sums, mu = scratch.sums, scratch.multipliers
    for j in range(count):
        i, shared = problem.nodes[problem.roots + j].parent - problem.roots, 0.0
        right = diagonal = sums[j, 0, 0] = sums[j, 0, 1] = 0.0
        for c in range(COL_V):
            right += blocks[j, ROW_CONE, c] * vector[c * count + j]
            diagonal += blocks[j, ROW_CONE, c] * blocks[j, ROW_CONE, c]
        if i >= 0:
            shared = blocks[j, ROW_CONE, COL_V_PARENT]
            right += shared * vector[3 * count + i]
            sums[i, 0, 0] += shared * right / diagonal
            sums[i, 0, 1] += shared * shared / diagonal
        mu[ROW_CONE, j], sums[j, 0, 2] = right / diagonal, shared / diagonal
    for j in range(count):
        i = problem.nodes[problem.roots + j].parent - problem.roots
        if i >= 0:
            mu[ROW_CONE, j] -= sums[j, 0, 2] * sums[i, 0, 0] / (1.0 + sums[i, 0, 1])
            vector[3 * count + i] -= blocks[j, ROW_CONE, COL_V_PARENT] * mu[ROW_CONE, j]
        for c in range(COL_V):
            vector[c * count + j] -= blocks[j, ROW_CONE, c] * mu[ROW_CONE, j]


@routine
def _solve_block(system: Floats) -> None:
    """Gauss-Jordan elimination. The block is quasi-definite, so it needs no pivoting."""
    for k in range(8):
        for row in range(8):
            if row != k and system[row, k] != 0.0:
                factor = system[row, k] / system[k, k]
                for c in range(k, 12):
                    system[row, c] -= factor * system[k, c]


@routine
def _project_bfm(problem: Problem, vector: Floats, scratch: Scratch) -> None:
    """Block elimination of the projection's saddle-point system, from the leaves up.

    A branch has eight unknowns: P, Q, l, v and four multipliers. It meets its parent in three,
    which are v and the multipliers of the two balances. Columns 8 to 10 couple to those.
    """
    count, blocks = branch_count(problem), scratch.blocks
    system, sums, local = scratch.system, scratch.sums, scratch.local
    sums.fill(0.0)
    for j in range(count - 1, -1, -1):
        system.fill(0.0)
        for k in range(4):
            system[k, k], system[k, 11] = 1.0, vector[k * count + j]
            system[4 + k, 8] = blocks[j, k, COL_V_PARENT]
            for c in range(4):
                system[4 + k, c] = system[c, 4 + k] = blocks[j, k, c]
        for k in range(2):
            system[4 + k, 4 + k], system[4 + k, 11] = -1.0, vector[(4 + k) * count + j]
            system[k, 9 + k] = 1.0
        for k in range(3):
            system[3 + k, 11] -= sums[j, k, 3]
            for c in range(3):
                system[3 + k, 3 + c] -= sums[j, k, c]
        _solve_block(system)
        i = problem.nodes[problem.roots + j].parent - problem.roots
        for c in range(4):
            for k in range(8):
                local[j, k, c] = system[k, 8 + c] / system[k, k]
            if i >= 0:
                sums[i, 1, c] += local[j, 0, c]
                sums[i, 2, c] += local[j, 1, c]
                for k in range(4):
                    sums[i, 0, c] += blocks[j, k, COL_V_PARENT] * local[j, 4 + k, c]
    for j in range(count):
        i = problem.nodes[problem.roots + j].parent - problem.roots
        for k in range(8):
            if i >= 0:
                for c in range(3):
                    local[j, k, 3] -= local[j, k, c] * local[i, 3 + c, 3]
        for k in range(4):
            vector[k * count + j], scratch.multipliers[k, j] = local[j, k, 3], local[j, 4 + k, 3]
        for k in range(2):
            vector[(4 + k) * count + j] += local[j, 4 + k, 3]


@kernel("the paper's methods")
def project(problem: Problem, kind: int, x: Floats, vector: Floats, scratch: Scratch) -> None:
    """Project a vector onto the tangent space at x of the manifold of a retraction."""
    linearize(problem, x, scratch.blocks)
    if kind == BFM:
        _project_bfm(problem, vector, scratch)
    else:
        _project_qe(problem, vector, scratch)


@routine
def _add_border_gradient(problem: Problem, scratch: Scratch) -> None:
    count, roots, spine = branch_count(problem), problem.roots, problem.spine
    out, angles = scratch.gradient, scratch.angles
    for s in range(len(spine)):
        angles[s, 0] = 0.0  # now the derivative of the cost by that angle
    for k in range(len(problem.borders)):
        border, mismatch = problem.borders[k], 2.0 * scratch.residual[3 * count + k]
        if not math.isnan(problem.pinned[k]):
            out[4 * count + k], mismatch = mismatch, 0.0
        for end in range(1 if border.kind == PV else 2):
            s, sign = (border.minus, -1.0) if end else (border.plus, 1.0)
            if s >= roots:
                j = spine[s].node - roots
                balance = scratch.residual[j if border.kind == LOOP_P else count + j]
                out[4 * count + k] += sign * 2.0 * balance
                if border.kind == LOOP_Q:
                    angles[s, 0] += sign * mismatch
                else:
                    out[3 * count + j] += sign * mismatch
    for s in range(len(spine) - 1, roots - 1, -1):
        j, up = spine[s].node - roots, spine[s].up
        out[j] += angles[s, 0] * angles[s, 1]
        out[count + j] += angles[s, 0] * angles[s, 2]
        if up >= roots:
            angles[up, 0] += angles[s, 0]
            out[3 * count + spine[up].node - roots] += angles[s, 0] * angles[s, 3]


@kernel("the paper's methods")
def gradient(problem: Problem, kind: int, x: Floats, scratch: Scratch) -> float:
    """Fill scratch.gradient with the Riemannian gradient at x, and return its norm."""
    count, out, blocks = branch_count(problem), scratch.gradient, scratch.blocks
    out.fill(0.0)
    if kind == BFM:
        for part in range(2):
            for j in range(count):
                k = (4 + part) * count + j
                out[k] = 2.0 * (x[k] + problem.loads[part, problem.roots + j])
    else:
        residual(problem, x, scratch)
        linearize(problem, x, blocks)
        for j in range(count):
            i = problem.nodes[problem.roots + j].parent - problem.roots
            for row in range(ROW_CONE):
                weight = 2.0 * scratch.residual[row * count + j]
                for c in range(4):
                    out[c * count + j] += weight * blocks[j, row, c]
                if i >= 0:
                    out[3 * count + i] += weight * blocks[j, row, COL_V_PARENT]
            if i >= 0:
                out[j] += 2.0 * scratch.residual[i]
                out[count + j] += 2.0 * scratch.residual[count + i]
        _add_border_gradient(problem, scratch)
    project(problem, kind, x, out, scratch)
    total = 0.0
    for value in out:
        total += value * value
    return math.sqrt(total)
