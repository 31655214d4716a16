"""Where the Jacobian's entries lie in a sparse matrix, and in which order it is factorised.

In the paper's order, the rows are the J balances of P, those of Q, the voltage drops and the cones.
Then come the borders' conditions, and an equation for each angle along the spine. The columns are
(P, Q, l, v), the borders' powers and those angles.

A condensed matrix lacks the cones and l, as each cone has taken l out of its branch's other rows.
"""

import copy
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csc_matrix, csr_matrix

from fastrlf.compiled.types import Booleans, Floats, Integers
from fastrlf.paper.kernels.layout import (
    ANGLE_BY_P,
    ANGLE_BY_Q,
    ANGLE_BY_V_PARENT,
    ANGLE_COLUMNS,
    BLOCK_COLUMNS,
    BLOCK_ROWS,
    COL_P,
    COL_Q,
    COL_V,
    COL_V_PARENT,
    LINEAR_ROWS,
    ROW_P,
    ROW_Q,
    VARIABLES,
    Problem,
    Scratch,
)
from fastrlf.radial.kernels.layout import BorderKind

Matrix: TypeAlias = csc_matrix | csr_matrix
CholmodFactor: TypeAlias = Any  # scikit-sparse has no types

_BLOCK_SIZE = BLOCK_ROWS * BLOCK_COLUMNS
_FEW_BORDER_ROWS = 64  # with no more rows beyond the tree, its order still leaves little fill


class _BlockShape(NamedTuple):
    """A branch's block, and the places of its rows and columns when they are put side by side.

    The places keep the diagonal free of zeros: the cone faces l, and the voltage drop faces v.
    """

    size: int
    is_filled: Booleans  # (BLOCK_ROWS, BLOCK_COLUMNS): a row for each equation of a node
    row_places: tuple[int, ...]
    column_places: tuple[int, ...]


_FULL = _BlockShape(
    size=BLOCK_ROWS,
    is_filled=np.array([[1, 0, 1, 1, 0], [0, 1, 1, 1, 0], [1, 1, 1, 1, 1], [1, 1, 1, 0, 1]], bool),
    row_places=(0, 1, 3, 2),
    column_places=(0, 1, 2, 3),
)
# The cone and l have no entries here, so they may share the place of a neighbour.
_CONDENSED = _BlockShape(
    size=LINEAR_ROWS,
    is_filled=np.array([[1, 1, 0, 1, 1], [1, 1, 0, 1, 1], [1, 1, 0, 1, 1], [0, 0, 0, 0, 0]], bool),
    row_places=(0, 1, 2, 2),
    column_places=(0, 1, 2, 2),
)


class _Entries:
    """The row and column of each entry in the paper's order, and the slot of its value.

    The values lie in one flat array. It has the blocks, the table of angles, a 1 for each free
    border, a 1 for each pinned border, and the constants 1 and -1.
    """

    def __init__(self, problem: Problem, is_filled: Booleans) -> None:
        self._problem = problem
        self._count = len(problem.nodes) - problem.roots
        self._spine_branch = problem.spine["node"] - problem.roots
        border_count = len(problem.borders)
        # The row and column of the angle at position s of the spine is this plus s.
        self._angle_offset = VARIABLES * self._count + border_count - problem.roots

        self._angle_slots = _BLOCK_SIZE * self._count
        self._free_slots = self._angle_slots + ANGLE_COLUMNS * len(problem.spine)
        self._pinned_slots = self._free_slots + border_count
        self._one = self._pinned_slots + border_count
        self._minus_one = self._one + 1
        self.value_count = self._minus_one + 1

        self._parts: list[Integers] = []
        self._add_branches(is_filled)
        self._add_borders()
        self._add_angles()
        self.rows, self.columns, self.slots = np.concatenate(self._parts, axis=1)

    def _add(
        self, rows: ArrayLike, columns: ArrayLike, slots: ArrayLike, where: ArrayLike = True
    ) -> None:
        exists, *entries = np.broadcast_arrays(where, rows, columns, slots)
        self._parts.append(np.array(entries)[:, exists])

    def _add_branches(self, is_filled: Booleans) -> None:
        count = self._count
        roots = self._problem.roots
        j = np.arange(count)
        i = self._problem.nodes["parent"][roots:] - roots
        for row, column in np.argwhere(is_filled).tolist():
            slots = _BLOCK_SIZE * j + BLOCK_COLUMNS * row + column
            if column == COL_V_PARENT:
                self._add(row * count + j, COL_V * count + i, slots, where=i >= 0)
            else:
                self._add(row * count + j, column * count + j, slots)
        # A branch's flow leaves its parent's node.
        self._add(ROW_P * count + i, COL_P * count + j, self._one, where=i >= 0)
        self._add(ROW_Q * count + i, COL_Q * count + j, self._one, where=i >= 0)

    def _add_borders(self) -> None:
        count = self._count
        borders = self._problem.borders
        k = np.arange(len(borders))
        border_index = VARIABLES * count + k
        is_pv = borders["kind"] == BorderKind.PV
        is_on_angles = borders["kind"] == BorderKind.LOOP_Q
        balance = np.where(borders["kind"] == BorderKind.LOOP_P, ROW_P, ROW_Q)
        for end, sign in ((borders["plus"], self._one), (borders["minus"], self._minus_one)):
            has_branch = end >= self._problem.roots
            j = self._spine_branch[end]
            self._add(balance * count + j, border_index, sign, where=has_branch)
            compared = np.where(is_on_angles, self._angle_offset + end, COL_V * count + j)
            slots = np.where(is_pv, self._free_slots + k, sign)
            self._add(border_index, compared, slots, where=has_branch)
        # A pinned PV border has a condition on its power, in place of that on its voltage.
        self._add(border_index, border_index, self._pinned_slots + k, where=is_pv)

    def _add_angles(self) -> None:
        """Each angle is its parent's, plus a step that depends on P, Q and the parent's v."""
        count = self._count
        roots = self._problem.roots
        s = np.arange(roots, len(self._problem.spine))
        rows = self._angle_offset + s
        slots = self._angle_slots + ANGLE_COLUMNS * s
        j = self._spine_branch[s]
        self._add(rows, rows, self._minus_one)
        self._add(rows, COL_P * count + j, slots + ANGLE_BY_P)
        self._add(rows, COL_Q * count + j, slots + ANGLE_BY_Q)

        parent = self._problem.spine["parent"][s]
        v_parent = COL_V * count + self._spine_branch[parent]
        self._add(rows, self._angle_offset + parent, self._one, where=parent >= roots)
        self._add(rows, v_parent, slots + ANGLE_BY_V_PARENT, where=parent >= roots)


class Pattern:
    """The sparsity and ordering of one tree's matrix. It is prepared once.

    Attributes:
        tree_size: How many rows belong to the branches. Those of borders and angles follow.
        row_at, column_at: Where each row and column of the paper's order has gone.
        value_count: The length of the array that `matrix` takes.
        is_well_ordered: Whether a factorisation should keep this order.
        cholmod_analysis: CHOLMOD's symbolic factor, once a solver has made it.
    """

    def __init__(self, problem: Problem, is_condensed: bool) -> None:
        shape = _CONDENSED if is_condensed else _FULL
        self.branch_count = len(problem.nodes) - problem.roots
        self.tree_size = shape.size * self.branch_count
        border_rows = len(problem.borders) + max(len(problem.spine) - problem.roots, 0)
        self.size = self.tree_size + border_rows
        self.is_well_ordered = border_rows <= _FEW_BORDER_ROWS
        self.row_at = self._leaves_first(shape.size, shape.row_places)
        self.column_at = self._leaves_first(shape.size, shape.column_places)
        self.cholmod_analysis: CholmodFactor = None

        entries = _Entries(problem, shape.is_filled)
        self.value_count = entries.value_count
        # A matrix of the slots shows where SciPy keeps each entry. It could drop a slot of 0.
        positions = (self.row_at[entries.rows], self.column_at[entries.columns])
        by_columns = csc_matrix((entries.slots + 1, positions), shape=(self.size, self.size))
        by_rows = by_columns.tocsr()
        self._by_columns = (by_columns, by_columns.data - 1)
        self._by_rows = (by_rows, by_rows.data - 1)

    def _leaves_first(self, block_size: int, places: tuple[int, ...]) -> Integers:
        """An order in which a tree factorises without fill."""
        block_starts = block_size * np.arange(self.branch_count)[::-1]
        of_branches = [block_starts + place for place in places]
        return np.concatenate([*of_branches, np.arange(self.tree_size, self.size)])

    def matrix(self, problem: Problem, values: Floats, angles: Floats, by_rows: bool) -> Matrix:
        """The reordered matrix. `values` must start with the blocks; the rest is filled in here."""
        is_free = np.isnan(problem.pinned)
        rest = np.concatenate([angles.ravel(), is_free, ~is_free, (1.0, -1.0)])
        values[_BLOCK_SIZE * self.branch_count :] = rest
        template, slots = self._by_rows if by_rows else self._by_columns
        matrix = copy.copy(template)
        matrix.data = values.take(slots, mode="clip")  # that mode skips the check of bounds
        return matrix

    def jacobian(self, problem: Problem, scratch: Scratch) -> csc_matrix:
        """The full matrix of the blocks in the scratch arrays, in the paper's order."""
        values = np.resize(scratch.blocks, self.value_count)
        reordered = self.matrix(problem, values, scratch.angles, by_rows=False)
        return reordered[self.row_at][:, self.column_at]
