"""The solver's tolerance for one that a caller meant for pandapower or PYPOWER."""

from fastrlf.options import DEFAULT

_FINEST_TOL = 1e-10  # rounding can keep a large network from meeting a finer one


def solver_tol(stated_tol: float) -> float:
    """The stated tolerance, but never looser than fastrlf's default nor too fine to be met."""
    return max(min(stated_tol, DEFAULT.tol), _FINEST_TOL)
