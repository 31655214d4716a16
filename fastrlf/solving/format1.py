"""Open the results that format 1 pickled with the solver's work arrays in them.

Such a work array is laid out as today's. If that ever changes, convert it in `_solution`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fastrlf.compiled.types import Inputs
from fastrlf.options import Options
from fastrlf.radial.kernels.layout import Plan
from fastrlf.radial.reduction import Reduction
from fastrlf.radial.solution import TreeSolution
from fastrlf.result import Result
from fastrlf.solving.diagnosis import explain

Stored = Any  # whatever the pickle holds

_WARM_START_FACTORS = 4  # the position of a field that a stored plan has, and today's lacks


class Fields(tuple[Stored, ...]):
    """Stands in for the named tuples of that format."""

    def __new__(cls, *values: Stored) -> "Fields":
        return super().__new__(cls, values)


def result_state(old: dict[str, Stored]) -> dict[str, object]:
    """The attributes of a Result of today, from those of a stored one."""
    solution = _solution(old)
    state = vars(Result(old["network"], solution, _explanation(old, solution)))
    if "message" in old:
        state["message"] = old["message"]
    return state


def _solution(old: dict[str, Stored]) -> TreeSolution:
    work, point, reduction = old["_found"]
    solution = TreeSolution(
        old["network"],
        np.array(work),
        point,
        code=old["_code"],
        iterations=old["iterations"],
        voltages=(old["vm_pu"], old["va_degree"]),
        reduction=None if reduction is None else _reduction(reduction),
    )
    solution.history = old.get("history")
    return solution


def _reduction(stored: Fields) -> Reduction:
    stored_plan, *other_fields = stored
    plan_fields = list(stored_plan)
    del plan_fields[_WARM_START_FACTORS]
    return Reduction(Plan(*plan_fields), *other_fields)


def _explanation(old: dict[str, Stored], solution: TreeSolution) -> Callable[[], str] | None:
    """What works out a failure's message, if that was not yet done when the result was stored."""
    if "message" in old or "_explain" not in old:
        return None
    _, p, q, option_fields, *_ = old["_explain"].args
    options = Options(*option_fields)
    # That format has a flag for reactive limits, and never released a generator from one.
    options = options._replace(q_limits="hold" if options.q_limits else "")
    net = old["network"]
    return partial(explain, net, Inputs(p, q, net.source_vm_pu.copy()), options, solution)
