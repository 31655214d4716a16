"""Solve by any of the paper's methods: set up, iterate, and check the point that was reached."""

import numpy as np

from fastrlf.compiled.reactive_limits import ReactiveLimitSwitch
from fastrlf.compiled.types import CONVERGED, LOW_VOLTAGE, Floats, Inputs
from fastrlf.network import Network
from fastrlf.network.internal import places
from fastrlf.options import DEFAULT, Options
from fastrlf.paper.kernels.descent import is_upright, pack_point
from fastrlf.paper.kernels.layout import Retraction
from fastrlf.paper.linear import SingularError, load_cholmod
from fastrlf.paper.newton_raphson import newton_raphson
from fastrlf.paper.riemannian import Ending, minimize, start_point
from fastrlf.paper.workspace import Workspace
from fastrlf.radial.work_array import solution_at
from fastrlf.result.solution import History, Solution

# A lone source takes the one iteration that confirms it, as on the fast path. Each row of its
# history has the cost, the gradient's norm, the step and the change of voltage.
_NOTHING_TO_SOLVE = Ending(CONVERGED, 1, np.array([[0, 0, np.nan, np.nan], [0, 0, 1, 0]]))


def run_general(net: Network, inputs: Inputs, options: Options, start: Floats | None) -> Solution:
    """Solve, and start again for as long as generators reach or leave their reactive limits.

    `start` is None, or an earlier iterate's (nodes, 3) of a, b and v.
    """
    space = _checked_workspace(net, inputs, options)
    pins = _new_pins(space, options.q_limits)
    iterations = 0
    histories = []
    while True:
        x = start_point(space, options, start)
        ending = _run_method(space, options, x)
        iterations += ending.iterations
        histories.append(ending.history)
        border_powers = space.variables(x).rest[: len(space.problem.borders)]
        if ending.code != CONVERGED or not options.q_limits:
            break
        if not pins.change(border_powers, _above_set_points(space, x), options.tol):
            break

    pack_point(space.problem, x, space.result_work)
    solution = solution_at(net, space.result_work, border_powers, ending.code, iterations)
    if options.history:
        solution.history = History(*np.concatenate(histories).T)
    return solution


def _checked_workspace(net: Network, inputs: Inputs, options: Options) -> Workspace:
    """Set the problem up, or raise an error if these options cannot solve it."""
    if options.linear_solver == "cholmod":
        load_cholmod()
    # Newton-Raphson has no retraction, and starts where QE does.
    retraction = Retraction[options.retraction.upper()] if options.retraction else Retraction.QE2
    space = Workspace(net, inputs, retraction)
    if options.method != DEFAULT.method:
        space.require_plain(f"method={options.method!r}")
    elif retraction is Retraction.BFM:
        space.require_plain("the BFM manifold")
    return space


def _run_method(space: Workspace, options: Options, x: Floats) -> Ending:
    """Move x to a solution, and tell a low-voltage one from the operating point."""
    if not space.branch_count:
        return _NOTHING_TO_SOLVE
    method = newton_raphson if options.method == "newton-raphson" else minimize
    ending = method(space, options, x)
    if ending.code == CONVERGED and not _is_operating_point(space, x):
        return ending._replace(code=LOW_VOLTAGE)
    return ending


def _is_operating_point(space: Workspace, x: Floats) -> bool:
    """Whether a solution lies on the same side of every fold as the unloaded network."""
    if space.is_plain:
        return is_upright(space.problem, space.plan, space.work, x)
    solver = space.sparse_solver("superlu")

    def determinant_sign(point: Floats) -> float:
        space.linearize(point)
        return solver.determinant_sign(space.problem, space.scratch)

    try:
        return determinant_sign(x) == determinant_sign(space.flat_point())
    except SingularError:
        return False


def _new_pins(space: Workspace, rule: str) -> ReactiveLimitSwitch:
    """What holds the problem's PV borders at their limits, by the rule of `Options.q_limits`."""
    borders = space.tree.borders
    records = borders.checked_records() if rule else borders.records
    nodes = borders.spine["node"][records["plus"]]
    bus_ids = places(space.net).lookup.ids[space.tree.bus_of[nodes]]
    return ReactiveLimitSwitch(
        space.problem.pinned,
        limits=(records["low"], records["high"]),
        rule=rule,
        label=lambda border: f"the generator at bus {bus_ids[border]}",
    )


def _above_set_points(space: Workspace, x: Floats) -> Floats:
    """How far v lies above the target of each border. It has a meaning for PV borders only."""
    borders = space.tree.borders
    branches = borders.spine["node"][borders.records["plus"]] - space.tree.roots
    return space.variables(x).v[branches] - borders.records["target"]
