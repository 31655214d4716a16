"""Solve one network for many scenarios: each on its own, or in time order."""

from collections.abc import Iterable, KeysView, Mapping, Sequence, Set
from typing import TypeAlias

from fastrlf import checks
from fastrlf.compiled.types import Integers
from fastrlf.errors import InputError
from fastrlf.labels import is_lazy
from fastrlf.network import Network, Storage
from fastrlf.network.controls import Id
from fastrlf.network.internal import AnyNetwork, require_balanced, require_network, rows_of
from fastrlf.options import DEFAULT, Options, checked_options
from fastrlf.result.batch import OUTPUTS, BatchArrays, BatchResult, require_converged
from fastrlf.solving.engine import Request, solve_scenarios
from fastrlf.solving.scenarios import VARYING, Scenarios

# An array, a DataFrame, a dict of columns or a Dask array, with a row for each scenario.
ByScenario: TypeAlias = object

_BALANCED_OUTPUTS = tuple(group for group in OUTPUTS if group != "conductors")
_DEFAULTS = {"tol": DEFAULT.tol, "max_iter": None, "enforce_q_limits": False, "controls": True}


def solve_batch(
    net: AnyNetwork,
    p_load_mw: ByScenario = None,
    q_load_mvar: ByScenario = None,
    *,
    buses: Iterable[Id] | None = None,
    source_vm_pu: ByScenario = None,
    gen_p_mw: ByScenario = None,
    gen_q_mvar: ByScenario = None,
    tap: ByScenario = None,
    in_service: ByScenario = None,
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
            unbalanced. A DataFrame, a dict of columns or any other table with labelled columns
            goes by id, and what it leaves out keeps the network's value. None keeps them all.
            Dask arrays give lazy results.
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
    return _solve(net, locals(), step_hours=None)


def solve_series(
    net: AnyNetwork,
    p_load_mw: ByScenario = None,
    q_load_mvar: ByScenario = None,
    *,
    step_hours: float | None = None,
    buses: Iterable[Id] | None = None,
    source_vm_pu: ByScenario = None,
    gen_p_mw: ByScenario = None,
    gen_q_mvar: ByScenario = None,
    tap: ByScenario = None,
    in_service: ByScenario = None,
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
    series. The other arguments are those of `solve_batch`, but none may be a Dask array.

    Args:
        step_hours: The length of a step. Storage needs it. Without it, every step outlasts the
            capacitors' dead times.
        gen_p_mw: If given, it takes the place of the schedules of storage.
        tap: A tap is set in the step in which its value changes. A regulator may then move it.
    """
    arguments = dict(locals())
    require_network(net)
    if step_hours is not None:
        return _solve(net, arguments, checks.positive("step_hours", step_hours))
    if controls and any(isinstance(control, Storage) for control in net.controls):
        raise InputError("the network has storage, so give the length of a step as step_hours")
    return _solve(net, arguments, step_hours=0.0)


def solve_to_arrays(net: AnyNetwork, arguments: Mapping[str, object], warns: bool) -> BatchArrays:
    """The arrays of `solve_batch` with these arguments, by their names. Failures do not raise."""
    arguments = (solve_batch.__kwdefaults__ or {}) | dict(arguments)
    return solve_scenarios(Scenarios(net, arguments), _request(net, arguments, None), warns)


def _solve(
    net: AnyNetwork, arguments: Mapping[str, object], step_hours: float | None
) -> BatchResult:
    """`arguments` are those of `solve_batch`, and `step_hours` is as in `Options`."""
    require_network(net)
    request = _request(net, arguments, step_hours)
    inputs = {name: arguments[name] for name in VARYING}
    buses = _bus_positions(net, arguments["buses"])
    check = bool(arguments["check"])

    if any(map(is_lazy, inputs.values())):
        if step_hours is not None:
            raise InputError(
                "a series runs in order, so it takes no Dask arrays; pass a block at a time"
            )
        from fastrlf.solving.dask_batch import solve_lazily  # loads Dask

        request = request._replace(threads=request.threads or 1)
        return solve_lazily(net, inputs, buses, request, check)

    scenarios = Scenarios(net, {**inputs, "buses": buses})
    result = BatchResult(net, solve_scenarios(scenarios, request), scenarios.index)
    if check:
        require_converged(result)
    return result


def _request(net: AnyNetwork, arguments: Mapping[str, object], step_hours: float | None) -> Request:
    options = _options(arguments)
    if step_hours is not None:
        options = options._replace(step_hours=step_hours)
    threads = arguments["threads"]
    thread_count = None if threads is None else checks.whole("threads", threads, 1)
    return Request(_output_groups(net, arguments["outputs"]), options, thread_count)


def _options(arguments: Mapping[str, object]) -> Options:
    if all(arguments[name] is default for name, default in _DEFAULTS.items()):
        return DEFAULT  # checking would show in a small batch
    return checked_options(
        tol=arguments["tol"],
        max_iter=arguments["max_iter"],
        enforce_q_limits=bool(arguments["enforce_q_limits"]),
        controls=bool(arguments["controls"]),
    )


def _output_groups(net: AnyNetwork, outputs: object) -> frozenset[str]:
    names = outputs if isinstance(outputs, list | tuple | set | frozenset) else [outputs]
    known = _BALANCED_OUTPUTS if isinstance(net, Network) else OUTPUTS
    if not names:
        raise InputError(f"outputs is empty; ask for one or more of {', '.join(known)}")
    return frozenset(checks.choice("outputs", name, known) for name in names)


def _bus_positions(net: AnyNetwork, buses: object) -> Integers | None:
    if buses is None:
        return None
    require_balanced(net, "buses=")
    is_unordered = isinstance(buses, Set) and not isinstance(buses, KeysView) and len(buses) > 1
    if is_unordered or isinstance(buses, str) or not isinstance(buses, Iterable):
        raise InputError("buses must be a list of ids, in the order of the loads' columns")
    return rows_of(net, "buses", "bus", buses)
