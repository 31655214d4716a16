"""One load flow with its retries, in which the built-in controls settle."""

from functools import partial

from fastrlf.compiled.types import CONVERGED, Inputs
from fastrlf.network.internal import AnyNetwork
from fastrlf.options import DEFAULT, Options
from fastrlf.result import Result
from fastrlf.solving.diagnosis import explain
from fastrlf.solving.dispatch import result_of, run, run_again


def load_flow(net: AnyNetwork, inputs: Inputs, options: Options, earlier: Result | None) -> Result:
    """Solve, from an earlier result if one is given. A failure is returned and not raised."""
    solution = run(net, inputs, options, earlier)
    if solution.code != CONVERGED:
        if earlier is not None and options.method == DEFAULT.method:
            solution = run(net, inputs, options)  # the usual start may do better
        solution = run_again(net, inputs, options, solution)
        if solution.code != CONVERGED:
            return result_of(net, solution, partial(explain, net, inputs, options, solution))
    return result_of(net, solution, None, (inputs, options))
