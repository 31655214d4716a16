"""Every method in the paper's variables: set up, iterate, and check what was found."""

import numpy as np

from fastrlf.compiled.rules import can_regulate
from fastrlf.compiled.types import CONVERGED, LOW_VOLTAGE, Floats, Inputs
from fastrlf.errors import warn
from fastrlf.network import Network
from fastrlf.network.internal import places
from fastrlf.options import DEFAULT, RETRACTIONS, Options
from fastrlf.paper.kernels.descent import is_upright, pack_point
from fastrlf.paper.kernels.layout import BFM
from fastrlf.paper.linear import SingularError, determinant_sign, load_cholmod
from fastrlf.paper.newton_raphson import newton_raphson
from fastrlf.paper.problem import Workspace
from fastrlf.paper.riemannian import Ending, minimize, start_point
from fastrlf.radial.single import solution_at
from fastrlf.result.solution import History, Solution


def run_general(net: Network, inputs: Inputs, options: Options, start: Floats | None) -> Solution:
    if options.linear_solver == "cholmod":
        load_cholmod()
    space = Workspace(net, inputs, RETRACTIONS.index(options.retraction or "qe2"))
    if options.method != DEFAULT.method:
        space.require_plain(f"method={options.method!r}")
    elif space.kind == BFM:
        space.require_plain("the BFM manifold")
    iterate = newton_raphson if options.method == "newton-raphson" else minimize
    tree, iterations, rows, pins = space.tree, 0, [], _Pins(space, options)
    while True:
        x = start_point(space, options, start)
        code, count, history = iterate(space, options, x) if space.count else _nothing_to_solve()
        iterations += count
        rows.append(history)
        powers = x[4 * space.count :][: len(tree.borders.records)]
        if code == CONVERGED and space.count and not _is_upright(space, x):
            code = LOW_VOLTAGE
        if code != CONVERGED or not options.q_limits or not pins.change(x, powers):
            break
    pack_point(space.problem, x, space.state)
    result = solution_at(net, space.state, powers, code, iterations)
    if options.history:
        result.history = History(*np.concatenate(rows).T)
    return result


def _nothing_to_solve() -> Ending:
    """A lone source takes the one iteration that confirms it, as on the fast path."""
    return CONVERGED, 1, np.array([[0, 0, np.nan, np.nan], [0, 0, 1, 0]])


def _is_upright(space: Workspace, x: Floats) -> bool:
    """Whether a solution lies on the same side of every fold as the unloaded network."""
    if space.is_plain:
        return is_upright(space.problem, space.plan, space.work, x)
    signs = []
    for point in (x, space.start()):
        space.linearize(point)
        try:
            signs.append(determinant_sign(space.pattern.matrix(space.problem, space.scratch)))
        except SingularError:
            return False
    return signs[0] == signs[1]


class _Pins:
    """Holds PV buses at the reactive limits that they break, and releases them."""

    def __init__(self, space: Workspace, options: Options) -> None:
        self._space, self._tol = space, options.tol
        self._releasing, self._singly = options.q_limits == "release", False
        self._seen: set[bytes] = set()

    def change(self, x: Floats, powers: Floats) -> bool:
        """Returns whether any pin changed. A cycle first leads to one change at a time."""
        space = self._space
        limits, pinned = space.tree.borders.limited(), space.problem.pinned
        allowed = np.clip(powers, limits["low"], limits["high"])
        broken = np.isnan(pinned) & (allowed != powers)
        nodes = space.tree.borders.spine["node"][limits["plus"]]
        excess = x[3 * space.count + nodes - space.tree.roots] - limits["target"]
        freed = can_regulate(pinned, limits["low"], limits["high"], excess, self._tol)
        state = np.nan_to_num(pinned, nan=np.pi).tobytes()
        if state in self._seen:
            self._releasing &= not self._singly
            self._singly, self._seen = True, set()
        self._seen.add(state)
        rows = np.flatnonzero(broken | (freed & self._releasing))[: 1 if self._singly else None]
        if self._singly and freed.any() and not len(rows):
            bus = places(space.net).lookup.ids[space.tree.bus_of[nodes[freed.argmax()]]]
            warn(
                f"the generator at bus {bus} stays at a reactive limit though its voltage has "
                "crossed its set point, as it breaks the limit again whenever it is released"
            )
        pinned[rows] = np.where(broken, allowed, np.nan)[rows]
        return len(rows) > 0
