"""Open the results that format 1 pickled with the solver's work arrays in them."""

from functools import partial
from typing import Any

from fastrlf.compiled.types import Inputs
from fastrlf.options import Options
from fastrlf.radial.solution import TreeSolution
from fastrlf.result import Result
from fastrlf.solving.diagnosis import explain


class Fields(tuple[Any, ...]):
    """Stands in for the named tuples of that format."""

    def __new__(cls, *values: Any) -> "Fields":
        return super().__new__(cls, values)


def result_state(old: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a Result of today."""
    net, why = old["network"], None
    solution = TreeSolution.from_format_1(net, old)
    solution.history = old.get("history")
    if "message" not in old and "_explain" in old:
        _, p, q, stored, *_ = old["_explain"].args
        options = Options(*stored)._replace(q_limits="hold" if stored[6] else "")
        why = partial(explain, net, Inputs(p, q, net.source_vm_pu.copy()), options, solution)
    return vars(Result(net, solution, why)) | {key: old[key] for key in old.keys() & {"message"}}
