"""Mehrotra's predictor and corrector, with the loops as a border of the tree."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fastrlf.compiled.types import Floats
from fastrlf.optimal.forest import Forest
from fastrlf.optimal.kernels import barrier, elimination, model
from fastrlf.optimal.kernels.layout import BARRIER, PIVOT, Problem, State

_TOL, _ENOUGH = 1e-9, 1e-7  # it aims for the first, and rounding may stop it at the second
_MOST_ITERATIONS = 150


def _new_state(problem: Problem, point: Floats) -> State:
    n, rows = len(problem.nodes), len(point)
    gradient, side, step = np.zeros((3, rows, 3))
    own = np.zeros(len(problem.limits), BARRIER), np.zeros(n, PIVOT), np.zeros((rows - 2 * n, 4, 4))
    derivatives = gradient, np.zeros((rows, 3, 3)), np.zeros((n, 4, 3)), np.zeros((n, 2))
    return State(point, *derivatives, *own, side, step)


class _Loops:
    """Each has four unknowns: the P and Q that pass from a copy to its original, and the
    multipliers that make their voltages and angles equal."""

    def __init__(self, forest: Forest, state: State, substitute: Callable[[], None]) -> None:
        self._forest, self._state, self._substitute = forest, state, substitute
        self.values = np.zeros((4, len(forest.copies)))

    def _spread(self, values: Any, target: Floats) -> None:
        """Add the border's columns, times these values."""
        forest, n = self._forest, len(self._forest.nodes)
        for nodes, sign in ((forest.copies, 1), (forest.originals, -1)):
            np.add.at(target[2 * n :, :2], nodes, sign * values[:2].T)
            np.add.at(target[:, 0], nodes, sign * values[2])
        target[n : 2 * n] += (values[3] @ forest.paths)[:, None] * self._state.jacobian[:, 3]

    def _gather(self, source: Floats) -> Floats:
        """The border's rows, times a step."""
        forest, n = self._forest, len(self._forest.nodes)
        prices = source[2 * n + forest.copies] - source[2 * n + forest.originals]
        turns = forest.paths @ np.einsum("ij,ij->i", source[n : 2 * n], self._state.jacobian[:, 3])
        return np.array(
            [*prices.T[:2], source[forest.copies, 0] - source[forest.originals, 0], turns]
        )

    def before_evaluating(self) -> None:
        self._state.angles[:, 1] = self.values[3] @ self._forest.paths

    def after_evaluating(self) -> float:
        forest, state = self._forest, self._state
        self._spread(self.values, state.gradient)
        self._residual = self._gather(state.point)
        turns = forest.paths @ (state.angles[:, 0] + forest.turns)
        self._residual[3] = (turns + np.pi) % (2 * np.pi) - np.pi
        return float(np.abs(self._residual).max())

    def factorize(self) -> int:
        """Returns the negative eigenvalues beyond two a loop."""
        columns = []
        for unit in np.eye(self.values.size):
            self._state.side[:] = 0
            self._spread(unit.reshape(4, -1), self._state.side)
            self._substitute()
            columns.append(self._gather(self._state.step).ravel())
        self._schur = np.transpose(columns)
        scale = np.abs(self._schur).max(axis=0) ** -0.5
        if not np.isfinite(scaled := self._schur * np.outer(scale, scale)).all():
            return 1
        return int((np.linalg.eigvalsh(scaled) < 0).sum()) - self.values.size // 2

    def solve(self) -> None:
        side = self._state.side.copy()
        self._substitute()
        gap = self._residual + self._gather(self._state.step)
        self._step = np.linalg.solve(self._schur, -gap.ravel()).reshape(4, -1)
        self._spread(self._step, side)
        self._state.side[:] = side
        self._substitute()

    def advance(self, primal: float, dual: float) -> None:
        self.values += self._step * np.array([primal, primal, dual, dual])[:, None]


class Outcome(NamedTuple):
    solved: bool
    iterations: int
    point: Floats
    barrier: Any


def minimize(problem: Problem, forest: Forest, start: Floats, slack: float = 0.01) -> Outcome:
    """`slack` is how far inside its limits it starts. A start without flows gets them by sweeps."""
    state = _new_state(problem, start.copy())

    def bound(kernel: Callable[..., Any]) -> Callable[..., Any]:
        return partial(kernel, problem, state)

    evaluate = bound(model.evaluate)
    factorize = bound(elimination.factorize)
    solve = bound(elimination.substitute)
    residuals, condense = bound(barrier.residuals), bound(barrier.condense)
    expand, advance = bound(barrier.expand), bound(barrier.advance)
    loops = _Loops(forest, state, solve) if len(forest.copies) else None
    solve, own, soft = loops.solve if loops else solve, state.barrier, problem.limits["penalty"] > 0
    sweep, n = bound(model.sweep), len(problem.nodes)
    if not start[n : 2 * n].any():
        sweep()
    elif loops:
        loops.values[:2] = start[n + forest.copies, :2].T
    own["s"] = own["z"] = 0.5
    evaluate(False)
    own["e"] = soft * (np.maximum(own["h"], 0) + slack)
    own["s"] = np.maximum(own["e"] - own["h"], slack)
    own["z"] = np.minimum(slack / own["s"], np.where(soft, 0.5 * problem.limits["penalty"], np.inf))
    pairs, last_shift = len(own) + int(soft.sum()), 0.0
    best, least = Outcome(False, 0, state.point, own), _ENOUGH
    for count in range(_MOST_ITERATIONS):
        if loops:
            loops.before_evaluating()
        evaluate(loops is not None)
        mismatch = loops.after_evaluating() if loops else 0.0
        primal, dual, gap = residuals()
        error = max(gap, primal, dual, mismatch)
        if error < least:
            kept = own.view(float).copy().view(BARRIER)  # NumPy copies records field by field
            best, least = Outcome(True, count, state.point.copy(), kept), error
        if not _TOL <= error < 1e12 or (best.solved and count > best.iterations + 2):
            break
        shift = 0.0
        while factorize(shift) + (loops.factorize() if loops else 0) and shift < 1e10:
            shift = last_shift = 8 * shift or last_shift / 3 or 1e-3
        try:
            condense(0.0, 0.0)
            solve()
            centring = max((expand()[2] / gap) ** 3, 0.3 if shift else 0.0)
            condense(max(min(centring, 1.0) * gap, 0.1 * _TOL) / pairs, 1.0)
            solve()
        except (np.linalg.LinAlgError, ZeroDivisionError):
            break
        share, (ahead, along, _) = max(0.99, 1 - gap), expand()
        lengths = min(1.0, share * ahead), min(1.0, share * along)
        advance(*lengths)
        if loops:
            loops.advance(*lengths)
    return best if best.solved else best._replace(iterations=count)
