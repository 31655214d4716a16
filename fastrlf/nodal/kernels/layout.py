"""The records and tuples that the nodal kernels share with their callers. Needs no Numba.

Voltages are per unit of each node's base, and powers are in MVA. These words recur:

    place   A node's position in the elimination. Unloaded nodes come first, the `kept` ones
            follow, and the sources' come last. Earth has the place after them all, which it
            shares with whatever no source reaches.
    unit    A load or a generator.
    leg     The part of a unit that lies between two nodes. Its legs share a unit's power equally.
    y0      The part of a leg's admittance that is in the matrix Y.
    drive   A generator whose power follows its voltage: an inverter, or one that holds a voltage.
    feed    One conductor of a source.
"""

from enum import IntEnum
from typing import Any, NamedTuple

from fastrlf.compiled.types import Array, Floats, InputFloats, record

Record = Any  # one row of an array of records, whose fields kernels read as attributes
TOPIC = "the nodal solver"

# A branch's matrix is divided by the `ratio` of its row's and its column's conductor, and `shunt`
# joins its diagonal. `per_current` and `per_power` are one over the squared ratings, `ka` is the
# base current, and `emf` is a source's voltage.
CONDUCTOR = record("ratio per_current per_power ka", "node place terminal closed", "shunt emf")
# Its conductors start at `first`, and its matrix at `entry`. `scale` is 0 if it is out of service.
# What a branch takes in counts among the losses if it is `lossy`.
BRANCH = record("scale", "first size entry lossy")
# `sign` is 1 for a load, -1 for a generator, and 0 if it is cut off. With the voltage U across a
# leg, u² = per_u2 |U|² is on the unit's rated voltage. The law's fields are the network's: limits
# of u, the factor `outside` them, the Z, I and P shares of P and of Q, and the two exponents.
UNIT = record(
    "sign per_u2 vmin vmax vlow outside zp ip pp zq iq pq cutoff ep eq", "model first legs"
)
# It leads from place a to place b. Its power is constant for low <= |U|² <= high.
LEG = record("low high", "a b unit", "y0")
# A drive follows `per_vm` times the sum over its legs: of the voltage across each or, with
# `to_earth`, of that at its place a. It `holds` that at `target`, or else follows its curves.
# These lie in turn among the points, from the rows `var`, `watt` and `pf` up to `end`. A negative
# `p_rated` stands for the available P. With `by_limits`, volt-var gives shares of the Q limits.
DRIVE = record(
    "per_vm target rating q_min q_max p_rated",
    "unit holds to_earth by_limits priority var watt pf end",
)
# It drives `current` at 1 p.u., and is `alone` if no other feed shares its node.
FEED = record("", "place source conductor alone", "current")
# A star point that only loads tie down, and the places of the three phases around it. Earth stands
# in for a phase that is missing.
STAR = record("", "point a b c")
# How far, in p.u., such a point may lie from the centre of its phases. Line charging alone moves
# it less than this.
MOST_STAR_SHIFT = 0.02
# A node as the caller sees it.
NODE = record("", "place kind")


class NodeKind(IntEnum):
    DEAD = 0  # no source reaches it
    NEUTRAL = 1
    PHASE = 2


class Priority(IntEnum):
    """What an inverter keeps when P and Q together pass its rating."""

    VAR = 0
    WATT = 1
    POWER_FACTOR = 2


# What `run_rows` does. They may be combined with |.
SOLVE = 1
WRITE = 2


class Wiring(NamedTuple):
    """All branches: the network's, hidden ones, the sources' impedances, and each unit's y0."""

    branches: Array
    conductors: Array
    stated: Array  # the matrices, row by row
    actual: Array  # the same with taps and open conductors


class Incidence(NamedTuple):
    """Two lists for each place: its conductors, and the entries of its row in L."""

    start: Array  # of each place's part in the next two
    conductor: Array
    branch: Array
    row_start: Array  # of each place's part in the next two
    row_entry: Array  # a position in `Factors.lower`
    row_column: Array


class Factors(NamedTuple):
    """Y = (1 + L) D (1 + U). Column j of L and row j of U have the places `rows[start[j]:...]`."""

    start: Array
    rows: Array
    lower: Array
    upper: Array
    inverse: Array  # of D; its length is the place of earth
    kept: int  # the first place that iterations visit


class Reduced(NamedTuple):
    """Y on the kept nodes alone, in the pattern of the factors."""

    diagonal: Array
    lower: Array
    upper: Array


class Demand(NamedTuple):
    """All that draws or drives a current."""

    units: Array  # the loads, and then the generators
    legs: Array
    drives: Array
    points: Floats  # (points, 2) of the drives' curves
    feeds: Array
    loads: int  # how many of the units
    stars: Array


class Slots(NamedTuple):
    """Where things start in a work array. The voltages come first, with two slots for a place."""

    currents: int  # where that of place 0 would be; only the kept places have one
    powers: int  # the P and Q that each leg of a unit draws at rated voltage
    available: int  # the stated P and Q of each drive
    feeds: int  # the current of each
    stage: int  # where results wait to be written
    size: int


class Grid(NamedTuple):
    """What an iteration needs."""

    factors: Factors
    demand: Demand
    slots: Slots


class Scenario(NamedTuple):
    """Tables with a row for each scenario. One that is too short repeats its last row."""

    p: InputFloats
    q: InputFloats
    source_vm: InputFloats
    gen_p: InputFloats
    gen_q: InputFloats


class Outputs(NamedTuple):
    """Arrays for results, with a row for each scenario. One without columns is not wanted."""

    vm: Floats  # by node
    va: Floats
    p_from: Floats  # by branch
    q_from: Floats
    p_to: Floats
    q_to: Floats
    unit_p: Floats  # drawn by loads, supplied by generators
    unit_q: Floats
    p: Floats  # by conductor
    q: Floats
    i: Floats
    angle: Floats
    supply: Floats  # P and Q of each source
    summary: Floats
    outcome: Floats  # status and iterations


class View(NamedTuple):
    """What the outputs are written from."""

    wiring: Wiring
    nodes: Array
    branches: int  # how many the caller sees
    sources: int  # the first branch that is a source
    near_sources: int  # the first place at a source's bus


class Tangent(NamedTuple):
    """Work arrays for the true tangent. Its matrix has real 2 by 2 blocks, each as a row of 4."""

    diagonal: Floats
    lower: Floats
    upper: Floats
    entry_at: Array  # while a column is factorised, the entry that each place has in it
    point: Floats  # two for each kept place and earth, then the Q of each drive
    residual: Floats
    direction: Floats
    pinned: Floats  # for each drive, the Q at which it is held, or NaN


# A node whose magnitude rises `along` a unit phasor, with one over its room above and below. `re`
# and `im` are the rows of its voltage in a solution of the linear system.
GAUGE = record("per_high per_low", "re im", "along")
# The share that one such voltage has in a current.
TERM = record("", "re im", "y")


class Gauges(NamedTuple):
    """The limits of a solution. Each rated current, over its rating, is `now` plus its terms."""

    nodes: Array
    now: Array
    start: Array  # of each current's terms
    terms: Array
