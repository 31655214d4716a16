"""The options of a solve, and which of them each method takes."""

from typing import NamedTuple

from fastrlf import checks
from fastrlf.compiled.types import CONVERGED, HUNTING, ITERATION_LIMIT, Stopping
from fastrlf.errors import InputError

RETRACTIONS = ("qe2", "qe1", "bfm")
LINEAR_SOLVERS = ("tree", "superlu", "cholmod")


class Method(NamedTuple):
    """The options that a method takes. The first of each tuple is its default."""

    retractions: tuple[str, ...]
    linear_solvers: tuple[str, ...]
    max_iter: int


METHODS = {
    "approx-newton": Method(RETRACTIONS, LINEAR_SOLVERS, 50),
    "newton": Method(RETRACTIONS, ("superlu",), 50),
    "gradient": Method(RETRACTIONS, (), 5_000_000),
    "sweep": Method(("bfm",), (), 100),
    "newton-raphson": Method((), ("superlu",), 30),
}


class Options(NamedTuple):
    """Checked options. Stored results name these fields by position, so add new ones last."""

    method: str = "approx-newton"
    retraction: str = "qe2"
    linear_solver: str = "tree"
    flat: bool = False
    tol: float = 1e-6
    max_iter: int = METHODS["approx-newton"].max_iter
    q_limits: str = ""  # or "release", or "hold" for hosts that never release a generator
    history: bool = False
    controls: bool = True
    max_iter_is_stated: bool = False  # tells a stated limit from an equal default
    step_hours: float | None = None  # in a series, the length of a step, or 0 if that is unknown

    @property
    def stated_max_iter(self) -> int | None:
        """The caller's limit on the iterations, or None if each solver may take its own."""
        is_default = self.max_iter == METHODS[self.method].max_iter
        return None if is_default and not self.max_iter_is_stated else self.max_iter

    @property
    def is_fast(self) -> bool:
        """Whether the compiled default path can serve."""
        way = self.method, self.retraction, self.linear_solver
        return way == ("approx-newton", "qe2", "tree") and not (self.flat or self.history)

    @property
    def stopping(self) -> Stopping:
        return Stopping(self.tol, self.max_iter)


DEFAULT = Options()
_FINEST_TOL = 1e-13  # voltages wander by rounding below this


def deserves_retry(code: int, stated_max_iter: int | None) -> bool:
    """Whether a load flow that ended so is tried from another start.

    It is not if it used up a stated limit, or if that limit is low enough to ask for a quick end.
    """
    if code in (CONVERGED, HUNTING):
        return False
    if stated_max_iter is None:
        return True
    return code != ITERATION_LIMIT and stated_max_iter >= DEFAULT.max_iter


def _pick(
    name: str, value: object, known: tuple[str, ...], taken: tuple[str, ...], method: object
) -> str:
    """An option's value, or the method's default for None.

    `known` has all values of the option, and `taken` those that this method accepts.
    """
    if value is None:
        return taken[0] if taken else ""
    if checks.choice(name, value, known) not in taken:
        raise InputError(f"{name}={value!r} does not apply to method={method!r}; leave it out")
    return str(value)


def checked_options(
    *,
    method: object = DEFAULT.method,
    retraction: object = None,
    linear_solver: object = None,
    flat: bool = False,
    tol: object = DEFAULT.tol,
    max_iter: object = None,
    enforce_q_limits: bool = False,
    history: bool = False,
    controls: bool = True,
) -> Options:
    """The options for the arguments of `solve`. Raises InputError if one does not apply."""
    takes = METHODS[checks.choice("method", method, METHODS)]
    options = Options(
        method=str(method),
        retraction=_pick("retraction", retraction, RETRACTIONS, takes.retractions, method),
        linear_solver=_pick(
            "linear_solver", linear_solver, LINEAR_SOLVERS, takes.linear_solvers, method
        ),
        flat=flat,
        tol=max(checks.positive("tol", tol), _FINEST_TOL),
        max_iter=takes.max_iter if max_iter is None else checks.whole("max_iter", max_iter, 0),
        q_limits="release" if enforce_q_limits else "",
        history=bool(history),
        controls=bool(controls),
        max_iter_is_stated=max_iter is not None,
    )
    if enforce_q_limits and (method != DEFAULT.method or options.retraction == "bfm"):
        raise InputError(
            f"enforce_q_limits does not apply to method={method!r} with retraction={retraction!r}; "
            "use the default method"
        )
    return options
