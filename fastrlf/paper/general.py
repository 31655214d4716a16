"""Every method in the paper's variables: set up, iterate, and check what was found."""

import numpy as np

from fastrlf.compiled.reactive_limits import Pins
from fastrlf.compiled.types import CONVERGED, LOW_VOLTAGE, Floats, Inputs
from fastrlf.network import Network
from fastrlf.network.internal import places
from fastrlf.options import DEFAULT, RETRACTIONS, Options
from fastrlf.paper.kernels.descent import is_upright, pack_point
from fastrlf.paper.kernels.layout import BFM
from fastrlf.paper.linear import SingularError, load_cholmod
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
    tree, iterations, rows, pins = space.tree, 0, [], _pins(space, options.q_limits)
    while True:
        x = start_point(space, options, start)
        code, count, history = iterate(space, options, x) if space.count else _nothing_to_solve()
        iterations += count
        rows.append(history)
        powers = x[4 * space.count :][: len(tree.borders.records)]
        if code == CONVERGED and space.count and not _is_upright(space, x):
            code = LOW_VOLTAGE
        if code != CONVERGED or not options.q_limits:
            break
        if not pins.change(powers, _excess(space, x), options.tol):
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
    signs, solver = [], space.sparse_solver("superlu")
    for point in (x, space.start()):
        space.linearize(point)
        try:
            signs.append(solver.determinant_sign(space.problem, space.scratch))
        except SingularError:
            return False
    return signs[0] == signs[1]


def _pins(space: Workspace, rule: str) -> Pins:
    borders, ids = space.tree.borders, places(space.net).lookup.ids
    limits = borders.limited() if rule else borders.records
    buses = ids[space.tree.bus_of[borders.spine["node"][limits["plus"]]]]
    return Pins(
        space.problem.pinned,
        (limits["low"], limits["high"]),
        rule,
        lambda k: f"the generator at bus {buses[k]}",
    )


def _excess(space: Workspace, x: Floats) -> Floats:
    """How far v lies above the target of each border."""
    borders = space.tree.borders
    nodes = borders.spine["node"][borders.records["plus"]] - space.tree.roots
    return x[3 * space.count + nodes] - borders.records["target"]
