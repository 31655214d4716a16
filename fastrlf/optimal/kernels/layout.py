"""What the interior-point kernels share with their callers. Needs no Numba.

A point, a step and a gradient are arrays of three columns. With n nodes, their rows are:
n of (v, 0, 0); n of each node's branch, (P, Q, the parent's v); n of multipliers, λp, λq and λv for
the node's balances and its voltage drop; and then each generator's (p, q, piecewise cost).
"""

from typing import NamedTuple

from fastrlf.compiled.types import Array, Floats, record

# The impedance lies between near * (the parent's v) and far * v, with a shunt on either side. The
# bus draws p + pi √v + pv v, and the branches' shunts add g v and -b v. `held` roots keep their v.
NODE = record("r x near far g_near b_near g_far b_far p pi pv q qi qv g b", "parent held")
# Its cost is c1 p + c2 p² + d1 q + d2 q², and its piecewise part. What is not free stays.
UNIT = record("c1 c2 d1 d2", "node free_p free_q piecewise balances")
# h <= 0 on one row y. PLAIN: h = a y0 + b y1 + c y2 + d + curve (y0² + y1²). At a branch's NEAR or
# FAR end: h = curve |S|² + c (v there) + d. With a positive penalty it may be broken at that price.
LIMIT = record("a b c d curve penalty", "row kind")
PLAIN, NEAR, FAR = range(3)
# For each limit: its value and gradient; slack, multiplier and excess; and their steps.
BARRIER = record("h g0 g1 g2 s z e ds dz de weight push", "")
# For each node, what the elimination leaves: the form (a, c, D), the voltage's gradient t, and
# the branch's coupling (u) to its parent's voltage.
PIVOT = record("a c0 c1 d00 d01 d11 t0 t1 t2 u0 u1 u2 u3", "")


class Problem(NamedTuple):
    nodes: Array
    units: Array
    limits: Array
    refund: float  # on each unit of power that the buses draw; 1 turns generation into losses


class State(NamedTuple):
    point: Floats
    gradient: Floats  # of the Lagrangian, without the limits
    hessian: Floats  # (rows, 3, 3), with them
    jacobian: Floats  # (n, 4, 3): of the two balances, the voltage and the angle, by the branch
    angles: Floats  # (n, 2): across each branch, and the multiplier on that
    barrier: Array
    pivots: Array
    inverse: Floats  # (n + generators, 4, 4)
    side: Floats  # a right-hand side, which a solve uses up
    step: Floats
