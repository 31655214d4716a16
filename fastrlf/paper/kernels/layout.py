"""The records and codes of the kernels in the paper's variables. Needs no Numba."""

from typing import NamedTuple

from fastrlf.compiled.types import Array, Floats


class Problem(NamedTuple):
    """One load flow in the paper's variables. Constant-impedance load is part of the shunts."""

    nodes: Array
    roots: int
    v_source: Floats
    loads: Floats  # rows: constant p and q, constant-current p and q
    borders: Array
    spine: Array
    pinned: Floats


# Retractions, and where a step's direction comes from.
QE2, QE1, BFM = range(3)
TREE, GRADIENT, SWEEP, GIVEN = range(4)

# Rows and columns of a branch's block of the Jacobian. Vectors are laid out in the same order.
ROW_P, ROW_Q, ROW_DROP, ROW_CONE = range(4)
COL_P, COL_Q, COL_L, COL_V, COL_V_PARENT = range(5)


class Scratch(NamedTuple):
    """Work arrays for the kernels in the paper's variables, for J branches."""

    residual: Floats  # 3J linear equations, then the borders
    blocks: Floats  # (J, 4, 5)
    angles: Floats  # (spine, 4): the angle, and its step's derivatives by P, Q and v_i
    multipliers: Floats  # (4, J): of the equations that define the manifold
    sums: Floats  # (J, 3, 4)
    local: Floats  # (J, 8, 4) on the BFM manifold
    system: Floats  # (8, 12)
    gradient: Floats
    trial: Floats


class Search(NamedTuple):
    """How `descend` moves."""

    source: int  # of the directions
    kind: int  # of the retraction
    first_step: float
    backtracks: bool
    tol: float
    budget: int  # of iterations
