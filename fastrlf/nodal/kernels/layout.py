"""The records that the nodal kernels share with their callers. Needs no Numba.

Voltages are per unit of each node's base, and powers in MVA. A node's `place` is its position in
the elimination. Unloaded nodes come first, the `kept` ones follow, and the sources' come last.
Earth has the place after them all, which it shares with whatever no source reaches.
"""

from typing import NamedTuple

from fastrlf.compiled.types import Array, Floats, InputFloats, record

# A branch's matrix is scaled by 1 / ratio on both sides, and `shunt` joins its diagonal. The two
# inverse squared ratings are of the current and the power, and `ka` is the base current.
CONDUCTOR = record("ratio per_current per_power ka", "node place terminal closed", "shunt emf")
# Its conductors start at `first`, and its matrix at `entry`. `scale` is 0 if it is out of service.
BRANCH = record("scale", "first size entry lossy")
# A load or generator. Its power is shared by its legs, and u² = per_u2 |U|². The law's fields are
# the network's. `sign` is 1 for a load, -1 for a generator, and 0 if it is cut off.
UNIT = record(
    "sign per_u2 vmin vmax vlow outside zp ip pp zq iq pq cutoff ep eq", "model first legs"
)
# From place a to place b. Its power is constant for low <= |U|² <= high, and y0 is in the matrix.
LEG = record("low high", "a b unit", "y0")
# A generator whose power follows its mean voltage: by curves, or to hold it at `target`. Its curves
# lie in turn between the rows `var`, `watt`, `pf` and `end` of the points. The mean is `per_vm`
# times the sum over its legs: of the voltage across each or, with `to_earth`, at its place a.
DRIVE = record(
    "per_vm target rating q_min q_max p_rated",
    "unit holds to_earth by_limits priority var watt pf end",
)
VAR_FIRST, WATT_FIRST, SAME_RATIO = range(3)
# A source's conductor, with the current that it drives at 1 p.u. `alone` if no other shares its
# node.
FEED = record("", "place source conductor alone", "current")
# A star point that only loads tie down, and the places of the three phases around it. Earth stands
# in for a phase that is missing.
STAR = record("", "point a b c")
# How far, in p.u., such a point may lie from the centre of its phases. Line charging alone moves
# it less than this.
MOST_STAR_SHIFT = 0.02
# A node as the caller sees it. `kind` is one of the following.
NODE = record("", "place kind")
DEAD, NEUTRAL, PHASE = range(3)

CURRENT_LIMITED_FLIP, CURRENT_LIMITED = 9, 10  # load models beyond OpenDSS's eight


class Wiring(NamedTuple):
    """The network's branches come first, then hidden ones, the sources and the units' y0."""

    branches: Array
    conductors: Array
    stated: Array  # the matrices, row by row
    actual: Array  # the same with taps and open conductors


class Incidence(NamedTuple):
    """For each place, the conductors at it and the earlier columns that reach its row."""

    start: Array
    conductor: Array
    branch: Array
    row_start: Array
    row_entry: Array
    row_column: Array


class Factors(NamedTuple):
    """Y = (1 + L) D (1 + U). Column j of L and row j of U have the places `rows[start[j]:...]`."""

    start: Array
    rows: Array
    lower: Array
    upper: Array
    inverse: Array  # of D
    kept: int


class Reduced(NamedTuple):
    """Y on the kept nodes alone, in the pattern of the factors."""

    diagonal: Array
    lower: Array
    upper: Array


class Demand(NamedTuple):
    """The loads come first among the units."""

    units: Array
    legs: Array
    drives: Array
    points: Floats
    feeds: Array
    loads: int
    stars: Array


class Slots(NamedTuple):
    """Where things lie in a work array. The voltages come first, two slots a place."""

    currents: int  # less twice `kept`, as only the kept places have them
    powers: int  # what each leg of a unit draws at rated voltage
    available: int  # for each drive, its stated P and Q
    feeds: int  # the current of each
    stage: int
    size: int


class Grid(NamedTuple):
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

    vm: Floats
    va: Floats
    p_from: Floats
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
    """Work arrays for the true tangent. Its matrix has real 2 by 2 blocks, row by row."""

    diagonal: Floats
    lower: Floats
    upper: Floats
    entry_at: Array
    point: Floats  # two for each kept place and earth, then the Q of each drive
    residual: Floats
    direction: Floats
    pinned: Floats  # for each drive, the Q at which it is held, or NaN


# A node whose magnitude rises along a unit phasor, with its inverse room above and below. `re` and
# `im` are the rows of its voltage in the factors' order.
GAUGE = record("per_high per_low", "re im", "along")
TERM = record("", "re im", "y")


class Gauges(NamedTuple):
    """The limits of a solution. Each rated current, over its rating, is `now` plus its terms."""

    nodes: Array
    now: Array
    start: Array
    terms: Array


SOLVE, WRITE = 1, 2
