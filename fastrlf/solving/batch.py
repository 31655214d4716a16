"""Solve one network for many scenarios: each on its own, or in time order."""

import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from fastrlf import checks
from fastrlf.errors import InputError
from fastrlf.network import Network, Storage
from fastrlf.network.internal import AnyNetwork, require_balanced, require_network
from fastrlf.network.loads import rows_of
from fastrlf.options import DEFAULT, checked_options
from fastrlf.result.batch import OUTPUTS, BatchResult, require_converged
from fastrlf.solving.engine import Request, solve_scenarios
from fastrlf.solving.scenarios import VARYING, Scenarios

_DEFAULTS = {"tol": DEFAULT.tol, "max_iter": None, "enforce_q_limits": False, "controls": True}


def solve_batch(
    net: AnyNetwork,
    p_load_mw: Any = None,
    q_load_mvar: Any = None,
    *,
    buses: Iterable[Any] | None = None,
    source_vm_pu: Any = None,
    gen_p_mw: Any = None,
    gen_q_mvar: Any = None,
    tap: Any = None,
    in_service: Any = None,
    outputs: str | Sequence[str] = "voltages",
    threads: int | None = None,
    tol: float = DEFAULT.tol,
    max_iter: int | None = None,
    check: bool = True,
    enforce_q_limits: bool = False,
    controls: bool = True,
) -> BatchResult:
    """Solve each scenario on its own, from the network's own taps and states.

    Args:
        net: The network.
        p_load_mw: An array of shape (scenarios, buses), or (scenarios, loads) if the network is
            unbalanced. A DataFrame, or a dict of columns, goes by id, and what it leaves out keeps
            the network's value. None keeps them all. Dask arrays give lazy results.
        q_load_mvar: Likewise.
        buses: The ids of the columns of plain arrays of loads, if they cover only some buses of a
            balanced network. The others keep the network's loads.
        source_vm_pu: A voltage for each scenario, or an array of shape (scenarios, sources).
        gen_p_mw: Like the loads, with a column for each generator.
        gen_q_mvar: Likewise.
        tap: Like the loads, with a column for each branch. Scenarios that have the same taps and
            switches are solved together.
        in_service: Likewise.
        outputs: One or more of "voltages", "flows", "summary" and "conductors". See BatchResult.
        threads: By default, all the cores that this process may use; one in a Dask task.
        tol: As in `solve`.
        max_iter: As in `solve`.
        check: If false, return NaN for failed scenarios and do not raise.
        enforce_q_limits: As in `solve`.
        controls: As in `solve`.

    Raises:
        InputError: An argument is wrong, or a load is not finite.
        ConvergenceError: Some scenarios failed. Its `result` holds all of them.
    """
    return _solve(net, locals(), None)


def solve_series(
    net: AnyNetwork,
    p_load_mw: Any = None,
    q_load_mvar: Any = None,
    *,
    step_hours: float | None = None,
    buses: Iterable[Any] | None = None,
    source_vm_pu: Any = None,
    gen_p_mw: Any = None,
    gen_q_mvar: Any = None,
    tap: Any = None,
    in_service: Any = None,
    outputs: str | Sequence[str] = "voltages",
    threads: int | None = None,
    tol: float = DEFAULT.tol,
    max_iter: int | None = None,
    check: bool = True,
    enforce_q_limits: bool = False,
    controls: bool = True,
) -> BatchResult:
    """Solve steps in time order, each from the taps, states and charge that the last one left.

    A step that fails leaves them as they were. The result's `final_network` starts the next
    series. The other arguments are those of `solve_batch`, but for Dask arrays.

    Args:
        step_hours: The length of a step. Storage needs it. Without it, every step outlasts the
            capacitors' dead times.
        gen_p_mw: If given, it takes the place of the schedules of storage.
        tap: A tap is set in the step in which its value changes. A regulator may then move it.
    """
    arguments = dict(locals())
    require_network(net)
    if step_hours is None and controls and any(isinstance(each, Storage) for each in net.controls):
        raise InputError("the network has storage, so give the length of a step as step_hours")
    return _solve(
        net, arguments, 0.0 if step_hours is None else checks.positive("step_hours", step_hours)
    )


def _request(net: AnyNetwork, arguments: Mapping[str, Any], hours: float | None) -> Request:
    options, given = DEFAULT, {key: arguments[key] for key in _DEFAULTS}
    if any(map(operator.is_not, given.values(), _DEFAULTS.values())):
        options = checked_options(**given)
    outputs, threads = arguments["outputs"], arguments["threads"]
    names = outputs if isinstance(outputs, list | tuple | set | frozenset) else [outputs]
    known = OUTPUTS[:-1] if isinstance(net, Network) else OUTPUTS
    wanted = frozenset(checks.choice("outputs", name, known) for name in names)
    if not wanted:
        raise InputError(f"outputs is empty; ask for one or more of {', '.join(known)}")
    return Request(
        wanted, options, None if threads is None else checks.whole("threads", threads, 1), hours
    )


def solve_found(net: AnyNetwork, given: Mapping[str, Any], warns: bool) -> dict[str, Any]:
    """The results of `solve_batch` with these arguments, unchecked and by their names."""
    arguments = (solve_batch.__kwdefaults__ or {}) | dict(given)
    return solve_scenarios(Scenarios(net, arguments), _request(net, arguments, None), warns)


def _solve(net: AnyNetwork, arguments: Mapping[str, Any], hours: float | None) -> BatchResult:
    require_network(net)
    request, given = _request(net, arguments, hours), {name: arguments[name] for name in VARYING}
    if arguments["buses"] is not None:
        require_balanced(net, "buses=")
        given["buses"] = rows_of(net, "buses", "bus", arguments["buses"])
    if any(hasattr(each, "__dask_graph__") for each in given.values() if each is not None):
        if hours is not None:
            raise InputError(
                "a series runs in order, so it takes no Dask arrays; pass a block at a time"
            )
        from fastrlf.solving.lazy import solve_lazily

        return solve_lazily(
            net, given, request._replace(threads=request.threads or 1), arguments["check"]
        )
    scenarios = Scenarios(net, given)
    result = BatchResult(net, solve_scenarios(scenarios, request), scenarios.index)
    if arguments["check"]:
        require_converged(result)
    return result
