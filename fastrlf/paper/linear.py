"""The tangent-space system as a sparse matrix, for SuperLU and CHOLMOD.

Rows are the three linear equations and the cone of each branch, then the borders' conditions
and the angles along the spine. Columns are (P, Q, l, v), the borders' powers and those angles.
"""

from typing import Any

import numpy as np
from scipy.sparse import csc_matrix
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import optional
from fastrlf.paper.kernels.layout import COL_V_PARENT, Problem, Scratch
from fastrlf.radial.kernels.layout import LOOP_P, LOOP_Q, PV

# The entries of a branch's block that can be nonzero.
_FILLED = np.array([[1, 0, 1, 1, 0], [0, 1, 1, 1, 0], [1, 1, 1, 1, 1], [1, 1, 1, 0, 1]], bool)


class SingularError(ArithmeticError):
    """The matrix has no inverse. Methods report it as a stall."""


def load_cholmod() -> Any:
    return optional(
        "sksparse.cholmod",
        "cholmod",
        "It builds against SuiteSparse: first run apt-get install libsuitesparse-dev (Debian, "
        "Ubuntu) or brew install suite-sparse (macOS), which scikit-sparse needs. ",
    )


def _entries(problem: Problem) -> Array:
    """Rows, columns, and where `Pattern.matrix` finds the value of each entry."""
    roots, spine, borders = problem.roots, problem.spine, problem.borders
    count, size = len(problem.nodes) - roots, len(borders)
    j, i = np.arange(count), problem.nodes["parent"][roots:] - roots
    slopes = 20 * count
    free = slopes + 4 * len(spine)  # for each border: 1 unless it is pinned; then the opposite
    one, minus_one = free + 2 * size, free + 2 * size + 1
    parts = []

    def add(keep: Any, *entry: Any) -> None:
        keep, *entry_arrays = np.broadcast_arrays(keep, *entry)
        parts.append(np.array(entry_arrays)[:, keep])

    for row, column in np.argwhere(_FILLED).tolist():
        own = column != COL_V_PARENT
        target = column * count + j if own else 3 * count + i
        add(own | (i >= 0), row * count + j, target, 20 * j + 5 * row + column)
    for part in range(2):
        add(i >= 0, part * count + i, part * count + j, one)

    k, s, up = 4 * count + np.arange(size), np.arange(len(spine)), spine["up"]
    node, angle, kind = spine["node"] - roots, 4 * count + size - roots, borders["kind"]
    for end, sign in ((borders["plus"], one), (borders["minus"], minus_one)):
        add(end >= roots, np.where(kind == LOOP_P, 0, count) + node[end], k, sign)
        held = np.where(kind == LOOP_Q, angle + end, 3 * count + node[end])
        add(end >= roots, k, held, np.where(kind == PV, free + np.arange(size), sign))
    add(kind == PV, k, k, free + size + np.arange(size))
    add(s >= roots, angle + s, angle + s, minus_one)
    add(up >= roots, angle + s, angle + up, one)
    add(up >= roots, angle + s, 3 * count + node[up], slopes + 4 * s + 3)
    for part in range(2):
        add(s >= roots, angle + s, part * count + node, slopes + 4 * s + 1 + part)
    return np.concatenate(parts, axis=1)


class Pattern:
    """The sparsity pattern and ordering of one tree's matrix. It is prepared once."""

    def __init__(self, problem: Problem) -> None:
        self.count = count = len(problem.nodes) - problem.roots
        rows, columns, sources = _entries(problem)
        self.size = 4 * count + len(problem.borders) + max(len(problem.spine) - problem.roots, 0)
        # Leaves first, so a tree factorises without fill. The cone's row faces l, and the
        # voltage drop's faces v, which keeps the diagonal free of zeros.
        backwards, rest = np.arange(count)[::-1], np.arange(4 * count, self.size)
        self.row_at, self.column_at = (
            np.concatenate([*(4 * backwards + place for place in places), rest])
            for places in ((0, 1, 3, 2), (0, 1, 2, 3))
        )
        where = (self.row_at[rows], self.column_at[columns])
        self._template = csc_matrix((sources + 1, where), shape=(self.size, self.size))
        self._sources = self._template.data - 1
        self.is_tree = not len(rest)
        self.symbolic: Any = None  # CHOLMOD's analysis

    def matrix(self, problem: Problem, scratch: Scratch) -> csc_matrix:
        """The reordered matrix, from the values that the kernels left in `scratch`."""
        free = np.isnan(problem.pinned)
        parts = (scratch.blocks.ravel(), scratch.angles.ravel(), free, ~free, (1.0, -1.0))
        data, template = np.concatenate(parts)[self._sources], self._template
        return csc_matrix((data, template.indices, template.indptr), shape=template.shape)

    def jacobian(self, problem: Problem, scratch: Scratch) -> csc_matrix:
        """The matrix in the order of the paper's variables."""
        return self.matrix(problem, scratch)[self.row_at][:, self.column_at]


def superlu(matrix: csc_matrix, ordered: bool = False) -> Any:
    """Factorise, in the given order if `ordered`. SuperLU offers no reuse of its analysis."""
    try:
        if ordered:
            return splu(matrix, "NATURAL", diag_pivot_thresh=0.01, relax=1, panel_size=1)
        return splu(matrix, relax=1, panel_size=1)
    except RuntimeError as error:
        raise SingularError from error


def determinant_sign(matrix: csc_matrix) -> float:
    factors = superlu(matrix)
    size = matrix.shape[0]
    swaps = csc_matrix((np.ones(size), (factors.perm_r, factors.perm_c)), shape=matrix.shape)
    cycles = connected_components(swaps, directed=False, return_labels=False)
    return float(np.sign(factors.U.diagonal()).prod() * (-1) ** (size - cycles))


class SparseSolver:
    """Solves the tangent systems of one solve. Threads share the pattern, but no factor."""

    def __init__(self, pattern: Pattern, library: str, power: float) -> None:
        """`power` is the typical size of a flow, per unit."""
        self._pattern, self._library, self._power = pattern, library, power
        self._factor: Any = None

    def direction(self, problem: Problem, scratch: Scratch) -> Floats:
        """The tangent vector that cancels scratch.residual to first order."""
        pattern, linear = self._pattern, 3 * self._pattern.count
        borders = slice(4 * pattern.count, 4 * pattern.count + len(problem.borders))
        right = np.zeros(pattern.size)
        right[pattern.row_at[:linear]] = -scratch.residual[:linear]
        right[borders] = -scratch.residual[linear:]
        matrix = pattern.matrix(problem, scratch)
        if self._library == "cholmod":
            solution = self._cholmod(matrix, right, borders)
        else:
            solution = superlu(matrix, pattern.is_tree).solve(right)
        return solution[pattern.column_at[: borders.stop]]

    def _cholmod(self, matrix: csc_matrix, right: Floats, borders: slice) -> Floats:
        """Solve through K K'. That squares the condition number, so scale and refine."""
        cholmod, pattern, power = load_cholmod(), self._pattern, self._power
        scale = np.ones(pattern.size)
        scale[: borders.start].reshape(-1, 4)[:, :3] = power, power, power * power
        scale[borders] = power
        scaled = matrix.copy()
        scaled.data *= np.repeat(scale, np.diff(matrix.indptr))
        if pattern.symbolic is None:
            pattern.symbolic = cholmod.analyze_AAt(scaled, mode="simplicial")
        if self._factor is None:
            self._factor = pattern.symbolic.copy()
        solution, rest, transposed = np.zeros(pattern.size), right, scaled.T
        try:
            self._factor.cholesky_AAt_inplace(scaled)
            for _ in range(4):
                solution += scale * (transposed @ self._factor(rest))
                rest = right - matrix @ solution
                if np.abs(rest).max() <= 1e-12 * np.abs(right).max():
                    break
        except cholmod.CholmodError as error:
            raise SingularError from error
        return solution
