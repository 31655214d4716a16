"""The proposed approximate Newton method, Riemannian Newton, gradient descent and the sweep.

They differ in their direction and in whether they search along it. `kernels.descent` iterates,
and comes back here only for a direction that needs a sparse factorisation.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import HANDED_OVER, ITERATION_LIMIT, RUNNING, Floats
from fastrlf.options import DEFAULT, Options
from fastrlf.paper.curvature import newton_direction
from fastrlf.paper.kernels.descent import descend
from fastrlf.paper.kernels.layout import HISTORY_COLUMNS, Direction, Retraction, Search
from fastrlf.paper.linear import SingularError, SparseSolver
from fastrlf.paper.workspace import Workspace

_GRADIENT_STEP_ON_BFM = 4.5  # the paper's first step
_BRANCH_STEPS_A_CALL = 200_000  # between two chances for Ctrl-C
_ONE_PROPOSED_STEP = Options(max_iter=1)


class Ending(NamedTuple):
    """How a method's iteration ended."""

    code: int
    iterations: int
    history: Floats  # (iterations + 1, HISTORY_COLUMNS); it may lack rows if none was asked for


class _SparseDirections:
    """The directions of one solve that need a sparse factorisation."""

    def __init__(self, space: Workspace, options: Options) -> None:
        self._space = space
        self._options = options

    @cached_property
    def _solver(self) -> SparseSolver:
        return self._space.sparse_solver(self._options.linear_solver)

    def at(self, x: Floats) -> Floats:
        """Newton's direction or the proposed one. If there is none it is NaN, which stalls."""
        space = self._space
        try:
            if self._options.method == "newton":
                return newton_direction(space, x)
            space.linearize(x)
            direction = self._solver.direction(space.problem, space.scratch)
        except SingularError:
            return np.full(space.size, np.nan)
        # R_BFM works the injections out, so they need no direction.
        return np.concatenate([direction, np.zeros(space.size - len(direction))])


def _direction_of(space: Workspace, options: Options) -> Direction:
    if options.linear_solver == "tree" and space.is_plain:
        return Direction.TREE
    if options.method == "gradient":
        return Direction.GRADIENT
    if options.method == "sweep":
        return Direction.SWEEP
    return Direction.FROM_CALLER


def _iterate(
    space: Workspace, options: Options, x: Floats, retraction: Retraction, backtracks: bool
) -> Ending:
    """Call the kernel until it ends, or has made `options.max_iter` iterations in all."""
    is_gradient_on_bfm = options.method == "gradient" and retraction is Retraction.BFM
    first_step = _GRADIENT_STEP_ON_BFM if is_gradient_on_bfm else 1.0
    usual_source = _direction_of(space, options)
    sparse_directions = _SparseDirections(space, options)
    direction = np.zeros(space.size)
    histories: list[Floats] = []
    iterations = 0
    code = RUNNING
    while code in (RUNNING, HANDED_OVER):
        # SuperLU swaps rows, so it takes a step at which the tree met a bad pivot.
        source = Direction.FROM_CALLER if code == HANDED_OVER else usual_source
        if source is Direction.FROM_CALLER:
            direction = sparse_directions.at(x)
            budget = 1
        else:
            budget = 1 + _BRANCH_STEPS_A_CALL // space.branch_count
        budget = min(budget, options.max_iter - iterations)

        search = Search(source, retraction, first_step, backtracks, options.tol, budget)
        history = np.full((budget + 1 if options.history else 0, HISTORY_COLUMNS), np.nan)
        code, made = descend(
            space.problem, space.plan, space.work, space.scratch, search, x, direction, history
        )
        first_new_row = 1 if histories else 0  # a later call starts where the last one ended
        histories.append(history[first_new_row : made + 1])
        iterations += made
        if code == RUNNING and iterations == options.max_iter:
            code = ITERATION_LIMIT
    return Ending(code, iterations, np.concatenate(histories))


def minimize(space: Workspace, options: Options, x: Floats) -> Ending:
    """Move x to a solution, in place, by the method that the options name."""
    backtracks = options.method in ("approx-newton", "gradient")
    return _iterate(space, options, x, space.retraction, backtracks)


def start_point(space: Workspace, options: Options, earlier: Floats | None = None) -> Floats:
    """The flat start, the warm start, or a start from an earlier iterate's rows of a, b and v.

    The warm start is one full step of the proposed method from the flat one, which solves
    LinDistFlow. If that reaches no positive voltages, the flat start is kept. The proposed
    method takes the same step from an earlier solution, to meet the present loads.
    """
    x = space.flat_point() if earlier is None else space.point_at(earlier)
    takes_step = not options.flat and (earlier is None or options.method == DEFAULT.method)
    if takes_step and space.branch_count:
        _iterate(space, _ONE_PROPOSED_STEP, x, space.start_retraction, backtracks=False)
    return x
