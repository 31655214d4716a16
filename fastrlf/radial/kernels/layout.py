"""The records, tuples and codes that kernels share with their callers. Needs no Numba.

Nodes are numbered breadth first, so sources come first and parents before children. Branch j
joins node j to its parent i. All values are per unit; docs/architecture.md has the glossary.
"""

from typing import NamedTuple

import numpy as np

from fastrlf.compiled.summary import RunningExtremes
from fastrlf.compiled.types import Array, Floats, Sparse, StridedInput, record

# z2 = r² + x², k = 1 / tap², g + jb is the node's shunt, and turn is minus the phase shift in
# degrees. A source has its angle in `turn`.
NODE = record("r x z2 k g b turn", "parent")
# Constant generation. Nodes that are none of the caller's buses are listed too, as not `loaded`.
INJECTION = record("p q", "node loaded")
# Constant-current and constant-impedance shares of a node's load, and its constant generation.
SHARES = record("ip iq zp zq p q")
# One of the caller's branches. It carries the complex `share` of its node's series flow, or
# nothing if node < 0. Its own shunts follow, for each end.
BRANCH = record("share_re share_im g_from b_from g_to b_to", "node reversed")
# A branch with a rating. At each end its squared current is linear in its node's L, P and Q and
# that end's v, by the four factors. Inverse squared ratings of the current and the power follow.
RATED = record(
    "near_l near_p near_q near_v far_l far_p far_q far_v per_near per_far per_power", "branch node"
)
# A bus with a conductance of its own, whose power is no loss.
DRAIN = np.dtype([("g", "f8"), ("bus", "i8")], align=True)

# LinDistFlow's factors: P = pp p + pq q + p1 v_i and Q = qp p + qq q + q1 v_i, where p and q are
# the constant parts of the power that leaves the node.
WARM = record("pp pq qp qq p1 q1")
# How to get a voltage back after a reduction: it is c - d (a - jb) times that of `parent`, turned
# by `turn` degrees, where a and b are those of `node`. Both are nodes of the reduced forest.
RECOVERY = record("turn", "node parent", "c d")
# A node during the reduction. On the same terms as above, its series current is e + f (a - jb).
PART = record("", "kept children child end place", "shunt y_up z y_down e f")

# A border is one unknown power, drawn at `plus` and returned at `minus`, with one condition:
#   LOOP_P: active power;   v[plus] - v[minus] = 0
#   LOOP_Q: reactive power; angle[plus] - angle[minus] = target
#   PV:     reactive power between `low` and `high`; v[plus] = target, and minus = -1
# `plus` and `minus` are positions in the spine: the nodes between borders and their sources.
LOOP_P, LOOP_Q, PV = range(3)
BORDER = record("target low high", "kind plus minus")
SPINE = record("", "node up")

# A point holds POINT slots a node: a = P / w and b = Q / w with w = k v_i, then v, and the gap
# between the current on the manifold and the one that the linear equations were solved with.
A, B, V, GAP, POINT = range(5)
ANGLE = GAP  # the gap is spent once the iteration ends, so its slot takes the angle
# Elimination leaves P+ = P0 + P1 v_i+ and Q+ = Q0 + Q1 v_i+ where the next point will be.
P0, Q0, P1, Q1 = range(4)


class Plan(NamedTuple):
    """A forest, and where its numbers lie in a work array. The two points come first."""

    nodes: Array
    node_of: Array  # for each bus; unsupplied buses share one spare node after the last
    inputs: Array  # the buses whose loads are read
    injections: Array
    factors: Array  # of the warm start; empty if its pivots are not safely positive
    recovery: Array  # for each bus if the forest is reduced, and otherwise empty
    roots: int
    per_mva: float
    gradient_bound: float  # |grad f| <= gradient_bound * sqrt(f)
    point_size: int
    loads: int  # p, q of each node
    ring: int  # sums over children, in a ring buffer that stays in the first-level cache
    ring_mask: int
    size: int  # of the work array, without Extras


class Extras(NamedTuple):
    """What goes beyond a radial network with constant loads. None stands for nothing."""

    shares: Array  # empty without voltage-dependent loads
    borders: Array
    spine: Array
    root_gaps: int  # in a point: the gap in sqrt(v) of each node
    powers: int  # in a point: the unknown of each border
    pinned: int  # the limit at which a PV border is held, or NaN
    slopes: int  # d(p, q) / dv of the power that leaves each node
    factors: int  # FACTORS slots for each node of the spine
    width: int  # of a row: a slot for each border and one more, rounded up to whole vectors
    columns: int  # two rows for each node of the spine
    matrix: int  # a row for each border, and one for the solution
    rounds: int  # of changing the pins, within which one may be released; 0 if none ever is


FACTORS = 12


class Blocks(NamedTuple):
    """Where one case can take WIDTH nodes at a time, as none of them hangs on another."""

    runs: Array  # rows of three nodes: one by one up to the second, and in blocks up to the third
    nodes: Floats  # for each block, each field of NODE in turn
    factors: Floats  # likewise of WARM
    parents: Array  # the slot of each node's parent in a point


class Outputs(NamedTuple):
    """Arrays for results, with a row for each scenario. One without columns is not wanted."""

    vm: Floats
    va: Floats
    p_from: Floats
    q_from: Floats
    p_to: Floats
    q_to: Floats
    supply: Floats  # p and q of each source, then the unknown of each border
    summary: Floats
    outcome: Floats  # status and iterations


class Flows(NamedTuple):
    """What the powers are written from. All of it goes by the nodes of the whole forest."""

    nodes: Array
    branches: Array
    rated: Array
    drains: Array
    recovery: Array  # with `parts`, empty unless the point is that of a reduced forest
    parts: Array


class Rows(NamedTuple):
    """The scenarios of a batch."""

    p: Sparse
    q: Sparse
    source_vm: StridedInput


class Batch(NamedTuple):
    """What a batch needs beside its plan and its scenarios."""

    flows: Flows
    extremes: RunningExtremes
    constant: Floats  # room for the p and q of each node that no scenario changes
    response: Floats  # the change of the borders' powers that cancels a unit of each mismatch


class Wiring(NamedTuple):
    """The caller's sources and branches, with buses by their position."""

    sources: Array
    source_angle: Floats
    start: Array
    end: Array
    closed: Array
    r: Floats
    x: Floats
    tap: Floats
    shift: Floats
