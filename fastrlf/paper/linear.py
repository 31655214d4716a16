"""The tangent-space system as a sparse matrix, for SuperLU and CHOLMOD.

Rows are the three linear equations and the cone of each branch, then the borders' conditions
and the angles along the spine. Columns are (P, Q, l, v), the borders' powers and those angles.
To find a direction, the cone first takes l out of each branch, which leaves three rows of four.
"""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csc_matrix, csr_matrix
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from fastrlf.compiled.rules import ROUNDING
from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import optional
from fastrlf.paper.kernels.branch_flow import condense, follow_cone
from fastrlf.paper.kernels.layout import COL_V_PARENT, Problem, Scratch
from fastrlf.radial.kernels.layout import LOOP_P, LOOP_Q, PV

Matrix: TypeAlias = csc_matrix | csr_matrix

# The entries of a branch's block that can be nonzero.
_FILLED = np.array([[1, 0, 1, 1, 0], [0, 1, 1, 1, 0], [1, 1, 1, 1, 1], [1, 1, 1, 0, 1]], bool)
_CONDENSED = np.array([[1, 1, 0, 1, 1]] * 3 + [[0] * 5], bool)
_FEW_BORDERED = 64  # rows beyond the tree, with which its own order still leaves little fill
_MOST_SOLVES = 4


class SingularError(ArithmeticError):
    """The matrix has no inverse. Methods report it as a stall."""


def load_cholmod() -> Any:
    return optional(
        "sksparse.cholmod",
        "cholmod",
        "It builds against SuiteSparse: first run apt-get install libsuitesparse-dev (Debian, "
        "Ubuntu) or brew install suite-sparse (macOS), which scikit-sparse needs. ",
    )


def _entries(problem: Problem, filled: Array) -> Array:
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

    for row, column in np.argwhere(filled).tolist():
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

    def __init__(self, problem: Problem, condensed: bool) -> None:
        self.count = count = len(problem.nodes) - problem.roots
        rows, columns, sources = _entries(problem, _CONDENSED if condensed else _FILLED)
        self.first = (4 - condensed) * count  # of the rows beyond the tree
        self.size = self.first + len(problem.borders) + max(len(problem.spine) - problem.roots, 0)
        # Leaves first, so a tree factorises without fill. The cone's row faces l, and the
        # voltage drop's faces v, which keeps the diagonal free of zeros.
        blocks, rest = (4 - condensed) * np.arange(count)[::-1], np.arange(self.first, self.size)
        orders = ((0, 1, 2, 2), (0, 1, 2, 2)) if condensed else ((0, 1, 3, 2), (0, 1, 2, 3))
        self.row_at, self.column_at = (
            np.concatenate([*(blocks + place for place in places), rest]) for places in orders
        )
        where = (self.row_at[rows], self.column_at[columns])
        by_columns = csc_matrix((sources + 1, where), shape=(self.size, self.size))
        self._forms = [(each, each.data - 1) for each in (by_columns, by_columns.tocsr())]
        self.values = 20 * count + 4 * len(problem.spine) + 2 * len(problem.borders) + 2
        self.is_ordered = len(rest) <= _FEW_BORDERED
        self.symbolic: Any = None  # CHOLMOD's analysis

    def matrix(self, problem: Problem, values: Floats, angles: Floats, by_rows: bool) -> Matrix:
        """The reordered matrix. `values` starts with the blocks, and has room for the rest."""
        free, matrix = np.isnan(problem.pinned), copy.copy(self._forms[by_rows][0])
        values[20 * self.count :] = np.concatenate([angles.ravel(), free, ~free, (1.0, -1.0)])
        matrix.data = values.take(self._forms[by_rows][1], mode="clip")
        return matrix

    def jacobian(self, problem: Problem, scratch: Scratch) -> csc_matrix:
        """The whole matrix in the order of the paper's variables."""
        values = np.resize(scratch.blocks, self.values)
        return self.matrix(problem, values, scratch.angles, by_rows=False)[self.row_at][
            :, self.column_at
        ]


def superlu(matrix: csc_matrix, ordered: bool = False) -> Any:
    """Factorise, in the given order if `ordered`. SuperLU offers no reuse of its analysis."""
    try:
        if ordered:
            return splu(matrix, "NATURAL", diag_pivot_thresh=0.01, relax=1, panel_size=1)
        return splu(matrix, relax=1, panel_size=1)
    except RuntimeError as error:
        raise SingularError from error


def _determinant_sign(matrix: csc_matrix, ordered: bool) -> float:
    factors = superlu(matrix, ordered)
    size = matrix.shape[0]
    swaps = csc_matrix((np.ones(size), (factors.perm_r, factors.perm_c)), shape=matrix.shape)
    cycles = connected_components(swaps, directed=False, return_labels=False)
    return float(np.sign(factors.U.diagonal()).prod() * (-1) ** (size - cycles))


class SparseSolver:
    """Solves the tangent systems of one solve. Threads share the pattern, but no factor."""

    _apply: Callable[[Floats], Floats]

    def __init__(self, pattern: Pattern, library: str, power: float) -> None:
        """`power` is the typical size of a flow, per unit."""
        self._pattern, self._by_rows, self._power = pattern, library != "cholmod", power
        self._values = np.empty(pattern.values)
        self._factored: Floats | None = None  # the entries that `_apply` is the inverse of
        self._cholesky: Any = None

    def _matrix(self, problem: Problem, scratch: Scratch) -> Matrix:
        condense(scratch.blocks, self._values[: scratch.blocks.size].reshape(-1, 4, 5))
        return self._pattern.matrix(problem, self._values, scratch.angles, self._by_rows)

    def determinant_sign(self, problem: Problem, scratch: Scratch) -> float:
        """Of the Jacobian, but for a factor that is the same at every point."""
        return _determinant_sign(self._matrix(problem, scratch).T, self._pattern.is_ordered)

    def direction(self, problem: Problem, scratch: Scratch) -> Floats:
        """The tangent vector that cancels scratch.residual to first order."""
        pattern, linear, borders = self._pattern, 3 * self._pattern.count, len(problem.borders)
        right = np.zeros(pattern.size)
        right[pattern.row_at[:linear]] = -scratch.residual[:linear]
        right[linear : linear + borders] = -scratch.residual[linear:]
        found = self._solve(self._matrix(problem, scratch), right, borders)
        direction = found[pattern.column_at[: 4 * pattern.count + borders]]
        follow_cone(problem, scratch.blocks, direction)
        return direction

    def _solve(self, matrix: Matrix, right: Floats, borders: int) -> Floats:
        """Near the solution the matrix hardly moves, so the last factors and refinement will do."""
        size = np.abs(right).max()
        goal = max(1e-12 * size, ROUNDING * min(self._power, 1.0))
        if self._factored is not None:
            if size * np.abs(matrix.data - self._factored).max() ** 3 <= goal:
                solution, is_exact = self._refined(matrix, right, goal)
                if is_exact:
                    return solution
            del self._apply  # the next factors can then have its memory, which is already paged in
        self._factored = None
        self._apply = self._factorized(matrix, borders)
        self._factored = matrix.data
        return self._apply(right) if self._by_rows else self._refined(matrix, right, goal)[0]

    def _factorized(self, matrix: Matrix, borders: int) -> Callable[[Floats], Floats]:
        if self._by_rows:  # SuperLU substitutes twice as fast through the transposed factors
            return partial(superlu(matrix.T, self._pattern.is_ordered).solve, trans="T")
        return self._cholmod(matrix, borders)

    def _refined(self, matrix: Matrix, right: Floats, goal: float) -> tuple[Floats, bool]:
        solution, rest = np.zeros(len(right)), right
        for _ in range(_MOST_SOLVES):
            solution += self._apply(rest)
            rest = right - matrix @ solution
            if np.abs(rest).max() <= goal:
                return solution, True
        return solution, False

    def _cholmod(self, matrix: csc_matrix, borders: int) -> Callable[[Floats], Floats]:
        """Solve through K K'. That squares the condition number, so it is scaled, and refined."""
        cholmod, pattern, scaled = load_cholmod(), self._pattern, copy.copy(matrix)
        scale = np.ones(pattern.size)
        scale[: pattern.first].reshape(-1, 3)[:, :2] = self._power
        scale[pattern.first :][:borders] = self._power
        scaled.data = matrix.data * np.repeat(scale, np.diff(matrix.indptr))
        if pattern.symbolic is None:
            pattern.symbolic = cholmod.analyze_AAt(scaled, mode="simplicial")
        if self._cholesky is None:
            self._cholesky = pattern.symbolic.copy()
        try:
            self._cholesky.cholesky_AAt_inplace(scaled)
        except cholmod.CholmodError as error:
            raise SingularError from error
        transposed, factor = scaled.T, self._cholesky
        return lambda right: scale * (transposed @ factor(right))
