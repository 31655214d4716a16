"""Solve the tangent system as a sparse matrix, with SuperLU or CHOLMOD."""

import copy
from collections.abc import Callable
from functools import partial
from types import ModuleType

import numpy as np
from scipy.sparse import csc_matrix
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from fastrlf.compiled.rules import ROUNDING
from fastrlf.compiled.types import Floats
from fastrlf.errors import optional
from fastrlf.paper.kernels.branch_flow import condense, follow_cone
from fastrlf.paper.kernels.layout import LINEAR_ROWS, VARIABLES, Problem, Scratch
from fastrlf.paper.sparsity import CholmodFactor, Matrix, Pattern

Inverse = Callable[[Floats], Floats]  # gives the solution for a right side

_MOST_SOLVES = 4  # in one iterative refinement
_RELATIVE_RESIDUAL = 1e-12  # ends a refinement, so that iterates equal the tree's to rounding
_PIVOT_THRESHOLD = 0.01  # low, so that SuperLU leaves a good order only for a very small pivot


class SingularError(ArithmeticError):
    """The matrix has no inverse. Methods report it as a stall."""


def load_cholmod() -> ModuleType:
    """Import CHOLMOD, or raise an error that says how to install it."""
    return optional(
        "sksparse.cholmod",
        "cholmod",
        "It builds against SuiteSparse: first run apt-get install libsuitesparse-dev (Debian, "
        "Ubuntu) or brew install suite-sparse (macOS), which scikit-sparse needs. ",
    )


def superlu(matrix: csc_matrix, keep_order: bool = False) -> SuperLU:
    """Factorise a matrix. Supernodes are switched off, as a feeder is too sparse for them."""
    try:
        if keep_order:
            return splu(
                matrix, "NATURAL", diag_pivot_thresh=_PIVOT_THRESHOLD, relax=1, panel_size=1
            )
        return splu(matrix, relax=1, panel_size=1)
    except RuntimeError as error:
        raise SingularError from error


def _determinant_sign(factors: SuperLU) -> float:
    """The sign of U's diagonal, times that of the permutations, which follows from their cycles."""
    size = factors.shape[0]
    permutation = csc_matrix((np.ones(size), (factors.perm_r, factors.perm_c)), factors.shape)
    cycle_count = connected_components(permutation, directed=False, return_labels=False)
    return float(np.sign(factors.U.diagonal()).prod() * (-1) ** (size - cycle_count))


def _refine(inverse: Inverse, matrix: Matrix, right: Floats, goal: float) -> tuple[Floats, bool]:
    """Solve by an approximate inverse. Returns the solution, and whether it met the goal."""
    solution = np.zeros(len(right))
    residual = right
    for _ in range(_MOST_SOLVES):
        solution += inverse(residual)
        residual = right - matrix @ solution
        if np.abs(residual).max() <= goal:
            return solution, True
    return solution, False


class SparseSolver:
    """Solves the tangent systems of one load flow. Threads share the pattern, but no factor.

    Args:
        pattern: That of the condensed matrix.
        library: "cholmod", or anything else for SuperLU.
        typical_power: The size of a large flow, per unit.
    """

    def __init__(self, pattern: Pattern, library: str, typical_power: float) -> None:
        self._pattern = pattern
        self._uses_cholmod = library == "cholmod"
        self._typical_power = typical_power
        self._values = np.empty(pattern.value_count)
        self._cholesky: CholmodFactor = None
        self._inverse: Inverse | None = None
        self._inverted_entries = np.empty(0)  # of the matrix that `_inverse` belongs to

    def determinant_sign(self, problem: Problem, scratch: Scratch) -> float:
        """The sign of the Jacobian's determinant, but for a factor that no point changes."""
        matrix = self._matrix(problem, scratch)
        return _determinant_sign(superlu(matrix.T, self._pattern.is_well_ordered))

    def direction(self, problem: Problem, scratch: Scratch) -> Floats:
        """The tangent vector that cancels scratch.residual to first order."""
        pattern = self._pattern
        linear_count = LINEAR_ROWS * pattern.branch_count
        border_count = len(problem.borders)
        right = np.zeros(pattern.size)
        right[pattern.row_at[:linear_count]] = -scratch.residual[:linear_count]
        right[pattern.tree_size :][:border_count] = -scratch.residual[linear_count:]

        solution = self._solve(self._matrix(problem, scratch), right, border_count)
        direction = solution[pattern.column_at[: VARIABLES * pattern.branch_count + border_count]]
        follow_cone(problem, scratch.blocks, direction)
        return direction

    def _matrix(self, problem: Problem, scratch: Scratch) -> Matrix:
        """The condensed Jacobian: by columns for CHOLMOD, and by rows for SuperLU."""
        condensed = self._values[: scratch.blocks.size].reshape(scratch.blocks.shape)
        condense(scratch.blocks, condensed)
        by_rows = not self._uses_cholmod
        return self._pattern.matrix(problem, self._values, scratch.angles, by_rows)

    def _solve(self, matrix: Matrix, right: Floats, border_count: int) -> Floats:
        size = np.abs(right).max()
        goal = max(_RELATIVE_RESIDUAL * size, ROUNDING * min(self._typical_power, 1.0))
        if self._inverse is not None:
            # Near the solution the matrix hardly moves, so the last factors may do. Each round
            # of refinement shrinks the residual by about the distance that it has moved.
            distance = np.abs(matrix.data - self._inverted_entries).max()
            if size * distance ** (_MOST_SOLVES - 1) <= goal:
                solution, is_exact = _refine(self._inverse, matrix, right, goal)
                if is_exact:
                    return solution

        self._inverse = None  # the next factors can then have its memory, which is paged in
        self._inverted_entries = matrix.data
        if self._uses_cholmod:
            self._inverse = self._cholmod_inverse(matrix, border_count)
            return _refine(self._inverse, matrix, right, goal)[0]
        self._inverse = self._superlu_inverse(matrix)
        return self._inverse(right)

    def _superlu_inverse(self, matrix: Matrix) -> Inverse:
        """Factorise the transpose, as SuperLU solves faster with transposed factors."""
        return partial(superlu(matrix.T, self._pattern.is_well_ordered).solve, trans="T")

    def _cholmod_inverse(self, matrix: csc_matrix, border_count: int) -> Inverse:
        """Solve K x = b as x = K' (K K')⁻¹ b.

        That squares the condition number, so the columns of powers are scaled to the size of those
        of voltages, and the solution must be refined.
        """
        cholmod = load_cholmod()
        pattern = self._pattern
        scale = np.ones(pattern.size)
        scale[: pattern.tree_size].reshape(-1, LINEAR_ROWS)[:, :2] = self._typical_power
        scale[pattern.tree_size :][:border_count] = self._typical_power
        scaled = copy.copy(matrix)
        scaled.data = matrix.data * np.repeat(scale, np.diff(matrix.indptr))

        if pattern.cholmod_analysis is None:
            pattern.cholmod_analysis = cholmod.analyze_AAt(scaled, mode="simplicial")
        if self._cholesky is None:
            self._cholesky = pattern.cholmod_analysis.copy()
        cholesky = self._cholesky
        try:
            cholesky.cholesky_AAt_inplace(scaled)
        except cholmod.CholmodError as error:
            raise SingularError from error
        transposed = scaled.T
        return lambda right: scale * (transposed @ cholesky(right))
