"""The records, tuples and codes that the kernels share with their callers. Needs no Numba.

Nodes are numbered breadth first, so sources come first and parents before children. Branch j
joins node j to its parent i. All values are per unit; docs/architecture.md has the glossary.

A kernel keeps its numbers in the slots of one work array. A slot is a float for a single case, and
WIDTH floats for a batch. `Plan` and `Extras` give the slot at which each part starts:

    two points    the last iterate and the next, which swap after each step
    loads         the net p and q of each node
    ring          for each node that still waits for its turn, the sum of its children's flows
    the rest      what borders need, if there are any

Results of format 1 hold such an array, and RECOVERY and PART records. If you change any of those,
convert the stored ones in `solving/format1.py`.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.summary import RunningExtremes
from fastrlf.compiled.types import Array, Floats, Sparse, StridedInput, record

# z2 = r² + x², k = 1 / tap², g + jb is the node's shunt, and turn is minus the phase shift in
# degrees. A source has its angle in `turn`, and the parent -1.
NODE = record("r x z2 k g b turn", "parent")
# The constant generation at a node. A node that is none of the caller's buses has no load to
# read, and is listed too, so that its slots get a value.
INJECTION = record("p q", "node has_load")
# The shares of a node's load that are constant current and constant impedance. They apply to the
# load alone, which is the net load plus the constant generation.
SHARES = record("current_p current_q impedance_p impedance_q generated_p generated_q")

# One of the caller's branches. It carries the complex `share` of its node's series flow, or
# nothing if node < 0. Its shunts follow for each end. It is `reversed` if it starts at the child.
BRANCH = record("share_re share_im g_from b_from g_to b_to", "node reversed")
# A branch with a rating. The near end is the parent's. At each end the squared current is linear
# in its node's L, P and Q and that end's v, by the four factors. `per_near` and `per_far` are one
# over the squared ratings of the current, and `per_power` likewise of the power.
RATED = record(
    "near_l near_p near_q near_v far_l far_p far_q far_v per_near per_far per_power", "branch node"
)
# A bus with a conductance of its own, whose power is no loss.
BUS_SHUNT = np.dtype([("g", "f8"), ("bus", "i8")], align=True)

# How to get a voltage back after a reduction: it is c - d (a - jb) times that of `parent`, turned
# by `turn` degrees, where a and b are those of `node`. Both are nodes of the reduced forest.
RECOVERY = record("turn", "node parent", "c d")
# A node during the reduction, which `contraction` explains. Afterwards, on the same terms as
# above, its series current is e + f (a - jb).
PART = record("", "kept children child end place", "shunt y_up z y_down e f")


class BorderKind(IntEnum):
    """A border is one unknown power, drawn at `plus` and returned at `minus`, with a condition."""

    LOOP_P = 0  # active power; v[plus] - v[minus] = 0
    LOOP_Q = 1  # reactive power; angle[plus] - angle[minus] = target
    PV = 2  # reactive power between `low` and `high`; v[plus] = target, and minus is -1


# `plus` and `minus` are positions in the spine.
BORDER = record("target low high", "kind plus minus")
# The spine lists the sources and the nodes between them and the borders, in the forest's order.
# `parent` is a position in the spine.
SPINE = record("", "node parent")
SPINE_SLOTS = 12  # of scratch for each; `borders` and `sweeps` say what they keep there

# A point holds POINT slots for each node: a = P / w and b = Q / w with w = k v_i, then v, and the
# gap between the current on the manifold and the one that the linear equations were solved with.
A, B, V, GAP = range(4)
POINT = 4
ANGLE = GAP  # the gap is spent once the iteration ends, so its slot takes the angle
# Elimination leaves P+ = P0 + P1 v_i+ and Q+ = Q0 + Q1 v_i+ where the next point will be.
P0, Q0, P1, Q1 = range(4)

# The columns of Outputs.outcome.
STATUS, ITERATIONS = range(2)
OUTCOME_WIDTH = 2


class Plan(NamedTuple):
    """A forest, and where its numbers lie in a work array. The first point starts at slot 0."""

    nodes: Array
    node_of: Array  # for each bus; those that the forest lacks share a spare node after the last
    buses_read: Array  # the buses whose loads are read
    injections: Array
    recovery: Array  # for each bus if the forest is reduced, and otherwise empty
    roots: int  # how many of the nodes are sources
    per_mva: float  # one over the base
    gradient_bound: float  # |grad f| <= gradient_bound * sqrt(f)
    point_size: int  # which is also where the second point starts
    loads: int
    ring: int  # it is small enough to stay in the first-level cache
    ring_mask: int  # node j has the place j & ring_mask in the ring
    size: int  # of the work array, without Extras


class Extras(NamedTuple):
    """What borders and voltage-dependent loads add to a plan.

    Kernels get None in its place for a radial network with constant loads, and then compile
    without any of that code.
    """

    shares: Array  # for each node; empty without voltage-dependent loads
    borders: Array
    spine: Array
    # These two count from the start of a point.
    vm_gaps: int  # for each node, √v less its tangent, which constant-current load was solved with
    powers: int  # the unknown of each border
    # These count from the start of the work array.
    pinned: int  # for each border, the limit at which it is held, or NaN
    slopes: int  # for each node, dp / dv and dq / dv of the power that leaves it
    spine_slots: int  # SPINE_SLOTS for each node of the spine
    traces: int  # two rows for each node of the spine
    matrix: int  # a row for each border, and one for the solution
    row_width: int  # a slot for each border and one more, rounded up to whole vectors
    release_rounds: int  # how often the pins may change if they can be released, and otherwise 0


class Blocks(NamedTuple):
    """Where one case can take WIDTH nodes at a time, as none of them hangs on another."""

    runs: Array  # (runs, 3): single nodes from the first to the second, then blocks to the third
    nodes: Floats  # for each block, a vector of each field of NODE in turn
    parent_slots: Array  # for each node, where its parent starts in a point


class Outputs(NamedTuple):
    """Arrays for results, with a row for each scenario. One without columns is not wanted."""

    vm: Floats  # for each bus, in p.u.
    va: Floats  # in degrees
    p_from: Floats  # for each branch, in MW and Mvar
    q_from: Floats
    p_to: Floats
    q_to: Floats
    supply: Floats  # p and q of each source in turn, then the power that each border draws
    summary: Floats  # see `compiled.summary`
    outcome: Floats  # STATUS and ITERATIONS


class Flows(NamedTuple):
    """What the powers are written from. All of it goes by the nodes of the whole forest."""

    nodes: Array
    branches: Array
    rated: Array
    bus_shunts: Array
    recovery: Array  # with `parts`, empty unless the point is that of a reduced forest
    parts: Array


class Scenarios(NamedTuple):
    """The loads of a batch in MW and Mvar, and its (scenarios, sources) of voltages."""

    p: Sparse
    q: Sparse
    source_vm: StridedInput


class Batch(NamedTuple):
    """What one thread of a batch needs beside its plan and its scenarios."""

    flows: Flows
    extremes: RunningExtremes
    constant_loads: Floats  # room for the p and q that all scenarios share, at each node and spare
    response: Floats  # the change of the borders' powers that cancels a unit of each mismatch


class Wiring(NamedTuple):
    """The caller's sources and branches, with buses by their position and angles in degrees."""

    source_bus: Array
    source_angle: Floats
    from_bus: Array
    to_bus: Array
    is_closed: Array
    r: Floats
    x: Floats
    tap: Floats
    shift: Floats


class Numbering(NamedTuple):
    """The tables of integers that `grow_forest` fills. All come filled with -1.

    Branch k has the ends 2 k at its from bus and 2 k + 1 at its to bus.
    """

    node_of_bus: Array
    first_end: Array  # for each bus, the start of a linked list of the closed ends there
    bus_of_node: Array
    node_of_branch: Array
    entered_from_below: Array  # 1 for a branch whose to bus is the parent
    next_end: Array  # for each end
