"""The Newton system of the interior-point method: that of a tree, bordered by any loops."""

import numpy as np

from fastrlf.compiled.types import Floats
from fastrlf.optimal.feeder import Loops
from fastrlf.optimal.kernels import barrier, elimination, lagrangian
from fastrlf.optimal.kernels.layout import ANGLE, BARRIER, PIVOT, Problem, State, rows_of_point

# The unknowns of a loop: the power that passes from the copy to the original, and the multipliers
# that make their squared voltages and their angles equal.
_P, _Q, _VOLTAGE_PRICE, _ANGLE_PRICE = range(4)
_UNKNOWNS = 4


class RadialSystem:
    """The point of one run, and the linear system that gives its steps."""

    def __init__(self, problem: Problem, start: Floats) -> None:
        nodes = len(problem.nodes)
        self.problem = problem
        self.state = State(
            point=start.copy(),
            gradient=np.zeros(start.shape),
            hessian=np.zeros((len(start), 3, 3)),
            load_slopes=np.zeros((nodes, 2)),
            jacobian=np.zeros((nodes, 4, 3)),
            angles=np.zeros(nodes),
            angle_prices=np.zeros(nodes),
            barrier=np.zeros(len(problem.limits), BARRIER),
            pivots=np.zeros(nodes, PIVOT),
            inverse=np.zeros((nodes + len(problem.units), 4, 4)),
            right_side=np.zeros(start.shape),
            step=np.zeros(start.shape),
        )

    def evaluate(self) -> float:
        """Take the derivatives at the point. Returns the largest residual of the loops."""
        lagrangian.evaluate(self.problem, self.state, False)
        return 0.0

    def factorize(self, shift: float) -> int:
        """Factorize with a shifted Hessian. Returns the surplus of negative eigenvalues."""
        return elimination.factorize(self.problem, self.state, shift)

    def solve(self) -> None:
        """Set the state's step from its right side."""
        elimination.substitute(self.problem, self.state)

    def advance(self, primal_length: float, dual_length: float) -> None:
        """Move along the step."""
        barrier.advance(self.problem, self.state, primal_length, dual_length)


class MeshedSystem(RadialSystem):
    """Each loop borders the tree's system with four unknowns. Their Schur complement is dense."""

    def __init__(self, problem: Problem, start: Floats, loops: Loops) -> None:
        super().__init__(problem, start)
        self._loops = loops
        self._rows = rows_of_point(len(problem.nodes))
        self._unknowns = np.zeros((_UNKNOWNS, len(loops.copies)))
        self._unknowns[[_P, _Q]] = start[self._rows.branches + loops.copies, :2].T
        self._residuals = np.zeros_like(self._unknowns)
        self._step: Floats = np.zeros_like(self._unknowns)
        self._schur = np.zeros((self._unknowns.size, self._unknowns.size))

    def evaluate(self) -> float:
        state, loops = self.state, self._loops
        state.angle_prices[:] = self._unknowns[_ANGLE_PRICE] @ loops.paths
        lagrangian.evaluate(self.problem, state, True)
        self._add_border_columns(self._unknowns, state.gradient)
        self._residuals = self._border_rows_times(state.point)
        angle_gaps = loops.paths @ state.angles + loops.turns  # the one row that is not linear
        self._residuals[_ANGLE_PRICE] = (angle_gaps + np.pi) % (2 * np.pi) - np.pi
        return float(np.abs(self._residuals).max())

    def factorize(self, shift: float) -> int:
        surplus = super().factorize(shift)
        for column, unit_step in enumerate(np.eye(self._unknowns.size)):
            self.state.right_side[:] = 0
            self._add_border_columns(unit_step.reshape(_UNKNOWNS, -1), self.state.right_side)
            super().solve()
            self._schur[:, column] = self._border_rows_times(self.state.step).ravel()
        with np.errstate(all="ignore"):
            scale = np.abs(self._schur).max(axis=0) ** -0.5
            balanced = self._schur * np.outer(scale, scale)
        if not np.isfinite(balanced).all():
            return 1  # any surplus asks for a larger shift
        negatives = int((np.linalg.eigvalsh(balanced) < 0).sum())
        return surplus + negatives - self._unknowns.size // 2  # two a loop are expected

    def solve(self) -> None:
        right_side = self.state.right_side.copy()
        super().solve()
        left_over = self._residuals + self._border_rows_times(self.state.step)
        self._step[:] = np.linalg.solve(self._schur, -left_over.ravel()).reshape(_UNKNOWNS, -1)
        self._add_border_columns(self._step, right_side)
        self.state.right_side[:] = right_side
        super().solve()

    def advance(self, primal_length: float, dual_length: float) -> None:
        super().advance(primal_length, dual_length)
        self._unknowns[:_VOLTAGE_PRICE] += primal_length * self._step[:_VOLTAGE_PRICE]
        self._unknowns[_VOLTAGE_PRICE:] += dual_length * self._step[_VOLTAGE_PRICE:]

    def _add_border_columns(self, unknowns: Floats, gradient: Floats) -> None:
        """Add to a gradient what these values of the loops' unknowns contribute."""
        loops, rows = self._loops, self._rows
        for nodes, sign in ((loops.copies, 1), (loops.originals, -1)):
            np.add.at(gradient[rows.prices :, :2], nodes, sign * unknowns[:_VOLTAGE_PRICE].T)
            np.add.at(gradient[:, 0], nodes, sign * unknowns[_VOLTAGE_PRICE])
        angle_prices = unknowns[_ANGLE_PRICE] @ loops.paths
        angle_slopes = self.state.jacobian[:, ANGLE]
        gradient[rows.branches : rows.prices] += angle_prices[:, None] * angle_slopes

    def _border_rows_times(self, step: Floats) -> Floats:
        """How a step changes λp, λq, v and the angle of each copy against its original."""
        loops, rows = self._loops, self._rows
        prices = step[rows.prices + loops.copies] - step[rows.prices + loops.originals]
        voltages = step[loops.copies, 0] - step[loops.originals, 0]
        flows = step[rows.branches : rows.prices]
        angles = loops.paths @ np.einsum("ij,ij->i", flows, self.state.jacobian[:, ANGLE])
        return np.array([prices[:, 0], prices[:, 1], voltages, angles])
