"""What every solver in the race offers, and the check that two of them agree."""

from collections.abc import Callable

import numpy as np

TOL = 1e-6  # what each solver is asked for, and how far its voltages may lie from fastrlf's, p.u.
TIGHTEST_TOL = 1e-10  # a peer that still disagrees below this has found another answer
MAX_ITER = 50

Voltages = tuple[np.ndarray, np.ndarray]  # magnitudes and angles, by bus or by scenario and bus


class NotSolvedError(Exception):
    """A peer did not converge or cannot take the network. Failures are never timed."""


class Solver:
    """A solver that is set up for one MATPOWER case. Setting it up is not timed.

    Some also have `first_answer()`, which builds the model and solves it, and `batch(p, q)`, which
    returns a call that solves these loads, in MW and Mvar by scenario and bus.
    """

    tol: float | None = None  # its own tolerance, if `agreement` may tighten it

    def single(self) -> Voltages:
        """Solve the case, and return the voltages as the solver has them."""
        raise NotImplementedError

    def polar(self, answer: Voltages) -> Voltages:
        """What `single` or a batch returned, as per unit and degrees. This is not timed."""
        return answer


def phasors(vm_pu: np.ndarray, va_degree: np.ndarray) -> np.ndarray:
    return vm_pu * np.exp(1j * np.radians(va_degree))


def distance(reference: Voltages, answer: Voltages) -> float:
    """The largest distance between two sets of voltage phasors at the supplied buses, per unit."""
    expected = phasors(*reference)
    actual = phasors(*answer).reshape(expected.shape)
    is_supplied = ~np.isnan(expected)
    return float(np.abs(expected - actual)[is_supplied].max())


def agreement(solver: Solver, call: Callable[[], Voltages], reference: Voltages) -> float:
    """The distance of an answer from the reference, at the loosest tolerance that brings it to TOL.

    A tolerance on the power mismatch can leave voltages further off than one on voltages.
    The solver keeps the tolerance that it needed, and is timed with it.
    """
    while True:
        gap = distance(reference, solver.polar(call()))
        if gap < TOL or solver.tol is None or solver.tol < TIGHTEST_TOL:
            return gap
        solver.tol /= 10
