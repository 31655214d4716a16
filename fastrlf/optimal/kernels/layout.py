"""The records and tuples that the interior-point kernels share with their callers. Needs no Numba.

A point, a step and a gradient are arrays of three columns. With n nodes, their rows are:

    j           node j's squared voltage:                (v, 0, 0)
    n + j       the branch into node j:                  (P, Q, a copy of the parent's v)
    2 n + j     the multipliers of node j's equations:   (λp, λq, λv)
    3 n + k     generating unit k:                       (p, q, its piecewise linear cost)

λp and λq belong to the node's two power balances, and are its prices. λv belongs to the voltage
drop along its branch. Every limit depends on one row alone, which keeps the Newton system a tree.
"""

from enum import IntEnum
from typing import NamedTuple

from fastrlf.compiled.types import Array, Floats, record

TOPIC = "optimal power flow"

# r, x and k are those of the glossary. The bus draws p_power + p_current √v + p_impedance v, and
# likewise Q. The branches' own shunts draw g_branches v, which counts as a loss. A source whose
# voltage may not move is `held`.
NODE = record(
    "r x k p_power p_current p_impedance q_power q_current q_impedance g_branches", "parent held"
)
# A unit costs p_linear p + p_square p², likewise for q, and its piecewise linear part. A power
# that is not free keeps its start value. In a start by sweeps, one unit `balances` each source.
UNIT = record("p_linear p_square q_linear q_square", "node free_p free_q piecewise balances")


class Shape(IntEnum):
    """How the function h of a limit h <= 0 depends on its row y."""

    PLAIN = 0  # slope0 y0 + slope1 y1 + slope2 y2 + offset + curvature (y0² + y1²)
    # curvature |S + (shunt_p + j shunt_q) v|² + slope2 v + offset, with the series flow S and the
    # squared voltage v at one end of a branch:
    NEAR_END = 1
    FAR_END = 2


# A limit with a positive `penalty` is soft: it may be broken at that price.
LIMIT = record("slope0 slope1 slope2 offset curvature shunt_p shunt_q penalty", "row shape")
# For each limit: h and its gradient; the slack s, the multiplier z and the excess e of a soft
# limit, with their steps; its `weight` in the Hessian, and the `residual` that a step must remove.
BARRIER = record("h grad0 grad1 grad2 s z e ds dz de weight residual")
# What the elimination leaves at each node. `elimination` explains the symbols.
PIVOT = record("a c0 c1 d00 d01 d11 t0 t1 t2 u0 u1 u2 u3")
# The rows of a branch's Jacobian.
P_BALANCE, Q_BALANCE, VOLTAGE, ANGLE = range(4)


class Problem(NamedTuple):
    """An optimal power flow, in per unit and with scaled costs."""

    nodes: Array
    units: Array
    limits: Array
    load_refund: float  # on each unit of power that buses draw; 1 turns generation into losses


class State(NamedTuple):
    """The work arrays of one run."""

    point: Floats
    gradient: Floats  # of the Lagrangian, without the limits
    hessian: Floats  # (rows, 3, 3), with the limits
    load_slopes: Floats  # (n, 2): of the P and Q that each node draws, by its v
    jacobian: Floats  # (n, 4, 3): of each node's equations, by the row of its branch
    angles: Floats  # (n,): by which the voltage turns across each branch's impedance, in radians
    angle_prices: Floats  # (n,): the multiplier that the loops put on that angle
    barrier: Array
    pivots: Array
    inverse: Floats  # (n + units, 4, 4): of the pivot of each node, and then of each unit
    right_side: Floats  # of the Newton system; a solve overwrites it
    step: Floats


class Rows(NamedTuple):
    """Where the last three blocks of a point begin."""

    branches: int
    prices: int
    units: int


def rows_of_point(node_count: int) -> Rows:
    """The blocks of a point with this many nodes."""
    return Rows(node_count, 2 * node_count, 3 * node_count)
