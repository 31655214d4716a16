"""Every method in the paper's variables: set up, iterate, and check what was found."""

import numpy as np

from fastrlf.errors import warn
from fastrlf.kernels import layout
from fastrlf.kernels.descent import pack_point, pivots
from fastrlf.kernels.layout import Floats
from fastrlf.kernels.outputs import voltages_of_one
from fastrlf.kernels.rules import can_regulate
from fastrlf.linear import SingularError, determinant_sign, load_cholmod
from fastrlf.methods.newton_raphson import newton_raphson
from fastrlf.methods.options import DEFAULT, RETRACTIONS, Options
from fastrlf.methods.riemannian import Ending, minimize, start_point
from fastrlf.network import Network
from fastrlf.problem import Workspace
from fastrlf.result import History, Result


def run_general(
    net: Network, p: Floats, q: Floats, source_vm: Floats, options: Options, start: Floats | None
) -> Result:
    if options.linear_solver == "cholmod":
        load_cholmod()
    space = Workspace(net, p, q, source_vm, RETRACTIONS.index(options.retraction or "qe2"))
    if options.method != DEFAULT.method:
        space.require_plain(f"method={options.method!r}")
    elif space.kind == layout.BFM:
        space.require_plain("the BFM manifold")
    iterate = newton_raphson if options.method == "newton-raphson" else minimize
    tree, iterations, rows, pins = space.tree, 0, [], _Pins(space, options)
    while True:
        x = start_point(space, options, start)
        code, count, history = iterate(space, options, x) if space.count else _nothing_to_solve()
        iterations += count
        rows.append(history)
        powers = x[4 * space.count :][: len(tree.borders.records)]
        if code == layout.CONVERGED and space.count and not _is_upright(space, x):
            code = layout.LOW_VOLTAGE
        if code != layout.CONVERGED or not options.q_limits or not pins.change(x, powers):
            break
    pack_point(space.problem, x, space.state)
    space.state[tree.plan.point_size - len(powers) : tree.plan.point_size] = powers
    vm, va = np.empty(len(p)), np.empty(len(p))
    voltages_of_one(tree.plan, space.state, code == layout.CONVERGED, vm, va)
    result = Result(net, space.state, 0, code, iterations, vm, va)
    if options.history:
        result.history = History(*np.concatenate(rows).T)
    return result


def _nothing_to_solve() -> Ending:
    """A lone source takes the one iteration that confirms it, as on the fast path."""
    return layout.CONVERGED, 1, np.array([[0, 0, np.nan, np.nan], [0, 0, 1, 0]])


def _is_upright(space: Workspace, x: Floats) -> bool:
    """Whether a solution lies on the same side of every fold as the unloaded network."""
    if space.is_plain:
        return pivots(space.problem, space.plan, space.work, x)[1] > 0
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
            self._releasing, self._singly, self._seen = (
                self._releasing and not self._singly,
                True,
                set(),
            )
        self._seen.add(state)
        rows = np.flatnonzero(broken | (freed & self._releasing))[: 1 if self._singly else None]
        if self._singly and freed.any() and not len(rows):
            bus = space.net._lookup.ids[space.tree.bus_of[nodes[freed.argmax()]]]
            warn(
                f"the generator at bus {bus} stays at a reactive limit though its voltage has "
                "crossed its set point, as it breaks the limit again whenever it is released"
            )
        pinned[rows] = np.where(broken, allowed, np.nan)[rows]
        return len(rows) > 0
