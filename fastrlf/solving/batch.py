"""Solve one network for many scenarios."""

from collections.abc import Sequence
from typing import Any

from fastrlf import checks
from fastrlf.errors import InputError
from fastrlf.network import Network
from fastrlf.network.internal import require_network
from fastrlf.options import DEFAULT, checked_options
from fastrlf.result.batch import OUTPUTS, BatchResult, require_converged
from fastrlf.solving.engine import solve_scenarios
from fastrlf.solving.scenarios import Scenarios


def solve_batch(
    net: Network,
    p_load_mw: Any,
    q_load_mvar: Any = None,
    *,
    source_vm_pu: Any = None,
    outputs: str | Sequence[str] = "voltages",
    threads: int | None = None,
    tol: float = DEFAULT.tol,
    max_iter: int | None = None,
    check: bool = True,
    enforce_q_limits: bool = False,
) -> BatchResult:
    """Solve each scenario by the proposed method from its own warm start.

    Args:
        net: The network.
        p_load_mw: An array of shape (scenarios, buses), or a DataFrame with bus ids as columns;
            buses that it leaves out keep their loads. None keeps all the network's loads.
            Dask arrays give lazy results.
        q_load_mvar: Likewise.
        source_vm_pu: A voltage for each scenario, or an array of shape (scenarios, sources).
        outputs: One or more of "voltages", "flows" and "summary". See BatchResult.
        threads: By default, all the cores that this process may use; one in a Dask task.
        tol: As in `solve`.
        max_iter: As in `solve`.
        check: If false, return NaN for failed scenarios and do not raise.
        enforce_q_limits: As in `solve`.

    Raises:
        InputError: An argument is wrong, or a load is not finite.
        ConvergenceError: Some scenarios failed. Its `result` holds all of them.
    """
    require_network(net)
    options = checked_options(tol=tol, max_iter=max_iter, enforce_q_limits=enforce_q_limits)
    names = outputs if isinstance(outputs, list | tuple | set | frozenset) else [outputs]
    wanted = frozenset(checks.choice("outputs", name, OUTPUTS) for name in names)
    if not wanted:
        raise InputError(f"outputs is empty; ask for one or more of {', '.join(OUTPUTS)}")
    if threads is not None:
        threads = checks.whole("threads", threads, 1)
    inputs = (p_load_mw, q_load_mvar, source_vm_pu)
    if any(hasattr(each, "__dask_graph__") for each in inputs):
        from fastrlf.solving.lazy import solve_lazily

        return solve_lazily(net, inputs, wanted, options, threads or 1, check)
    scenarios = Scenarios(net, *inputs)
    scenarios.warn_unsupplied()
    result = BatchResult(net, solve_scenarios(scenarios, wanted, options, threads), scenarios.index)
    if check:
        require_converged(result)
    return result
