"""The tuples and codes that the paper's kernels share with their callers. Needs no Numba.

For J branches a point is x = (P, Q, l, v), each of length J. On the BFM manifold the injections
(p, q) follow, and on the QE manifold the power of each border. Tangent vectors and gradients have
the same layout. Branch j ends at node `roots + j`, as the sources have no branch.
"""

from enum import IntEnum
from typing import NamedTuple

from fastrlf.compiled.types import Array, Floats

TOPIC = "the paper's methods"


class Retraction(IntEnum):
    """The paper's R_QE2, R_QE1 and R_BFM. Each implies its manifold."""

    QE2 = 0
    QE1 = 1
    BFM = 2


class Direction(IntEnum):
    """Where the direction of a step comes from."""

    TREE = 0  # the proposed one, by elimination along the tree
    GRADIENT = 1
    SWEEP = 2
    FROM_CALLER = 3  # one that needs a sparse factorisation


class Problem(NamedTuple):
    """One load flow in per unit. Constant-impedance load is part of the nodes' shunts."""

    nodes: Array  # NODE records of the radial solver, as `borders` and `spine` are its records
    roots: int  # how many of the nodes are sources
    v_source: Floats  # (roots,)
    power_loads: Floats  # (2, nodes): the constant p and q that each node draws
    current_loads: Floats  # (2, nodes): the p and q of its constant-current load at 1 p.u.
    borders: Array
    spine: Array
    pinned: Floats  # for each border, the reactive limit at which it is held, or NaN


# A branch has a block of the Jacobian: its four equations, by its variables and its parent's v.
ROW_P, ROW_Q, ROW_DROP, ROW_CONE = range(4)
COL_P, COL_Q, COL_L, COL_V, COL_V_PARENT = range(5)
BLOCK_ROWS = 4
BLOCK_COLUMNS = 5
VARIABLES = 4  # of a branch: P, Q, l and v
LINEAR_ROWS = 3  # all but the cone

# For a node of the spine: its angle, and the derivatives of the angle across its branch.
ANGLE, ANGLE_BY_P, ANGLE_BY_Q, ANGLE_BY_V_PARENT = range(4)
ANGLE_COLUMNS = 4

# The columns of a history, in the order of `fastrlf.History`.
COST, GRADIENT_NORM, STEP_LENGTH, VOLTAGE_CHANGE = range(4)
HISTORY_COLUMNS = 4


class Scratch(NamedTuple):
    """Work arrays for J branches."""

    residual: Floats  # the J balances of P, those of Q, the J voltage drops, and the borders
    blocks: Floats  # (J, BLOCK_ROWS, BLOCK_COLUMNS)
    angles: Floats  # (spine, ANGLE_COLUMNS)
    multipliers: Floats  # (BLOCK_ROWS, J): of the equations that define the manifold
    gradient: Floats
    trial: Floats  # the point that the last retraction reached
    # `projection` explains the rest.
    siblings: Floats  # (J, 3)
    from_children: Floats  # (J, 3, 4) on the BFM manifold, and otherwise without rows
    eliminated: Floats  # (J, 8, 4), likewise
    system: Floats  # (8, 12)


class Search(NamedTuple):
    """How `descend` moves."""

    direction: int  # a Direction
    retraction: int  # a Retraction
    first_step: float
    backtracks: bool  # by Armijo's rule; otherwise every step has the first length
    tol: float
    max_iter: int
