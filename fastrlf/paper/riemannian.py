"""The proposed approximate Newton method, Riemannian Newton, gradient descent and the sweep.

They differ in their direction and in whether they search along it. kernels.descent iterates,
and comes back here only for a direction that needs a sparse factorisation.
"""

from collections.abc import Callable

import numpy as np

from fastrlf.compiled.types import BAD_PIVOT, ITERATION_LIMIT, RUNNING, Floats
from fastrlf.options import DEFAULT, Options
from fastrlf.paper.curvature import newton_direction
from fastrlf.paper.kernels.descent import descend
from fastrlf.paper.kernels.layout import BFM, GIVEN, GRADIENT, SWEEP, TREE, Search
from fastrlf.paper.linear import SingularError, SparseSolver
from fastrlf.paper.problem import Workspace

Ending = tuple[int, int, Floats]  # status, iterations, and rows of history

GRADIENT_STEP_ON_BFM = 4.5
_BRANCH_STEPS_A_CALL = 200_000  # between two chances for Ctrl-C


def _sparse_direction(space: Workspace, library: str) -> Callable[[Floats], Floats]:
    """The proposed direction by a sparse solver. R_BFM needs no direction for the injections."""

    def direction(x: Floats) -> Floats:
        if not solver:
            solver.append(space.sparse_solver(library))
        space.linearize(x)
        step = solver[0].direction(space.problem, space.scratch)
        return np.concatenate([step, np.zeros(space.size - len(step))])

    solver: list[SparseSolver] = []
    return direction


def minimize(space: Workspace, options: Options, x: Floats, starting: bool = False) -> Ending:
    """Move x to a solution. With `starting`, take full steps and the start's retraction."""
    method, kind = options.method, space.start_retraction if starting else space.kind
    source = {"gradient": GRADIENT, "sweep": SWEEP}.get(method, GIVEN)
    if options.linear_solver == "tree" and space.is_plain:
        source = TREE
    given = _sparse_direction(space, options.linear_solver)
    if method == "newton":
        given = lambda x: newton_direction(space, x)  # noqa: E731
    search = method in ("approx-newton", "gradient") and not starting
    step = GRADIENT_STEP_ON_BFM if method == "gradient" and kind == BFM else 1.0
    code, done, rows, direction = RUNNING, 0, list[Floats](), np.zeros(space.size)
    while True:
        now = GIVEN if code == BAD_PIVOT else source  # SuperLU pivots, so it takes that step
        budget = 1 if now == GIVEN else 1 + _BRANCH_STEPS_A_CALL // space.count
        budget = min(budget, options.max_iter - done)
        if now == GIVEN:
            try:
                direction = given(x)
            except SingularError:
                direction = np.full(space.size, np.nan)  # no step along it is accepted
        history = np.full(((budget + 1) * options.history, 4), np.nan)
        how = Search(now, kind, step, search, options.tol, budget)
        tree = space.plan, space.work
        code, count = descend(space.problem, tree, space.scratch, how, x, direction, history)
        rows.append(history[bool(rows) : count + 1])
        done += count
        if code == RUNNING and done == options.max_iter:
            code = ITERATION_LIMIT
        if code not in (RUNNING, BAD_PIVOT):
            return code, done, np.concatenate(rows)


def start_point(space: Workspace, options: Options, earlier: Floats | None = None) -> Floats:
    """The flat start, the warm start, or a start from an earlier solution.

    The warm start is one full step of the proposed method from the flat one, which solves
    LinDistFlow. If that reaches no positive voltages, the flat start is kept. The proposed
    method takes the same step from an earlier solution, to meet the present loads.
    """
    x, proposed = space.start(earlier), options.method == DEFAULT.method
    if space.count and not options.flat and (earlier is None or proposed):
        minimize(space, Options(max_iter=1), x, starting=True)
    return x
