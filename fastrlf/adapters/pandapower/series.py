"""The drop-in `run_timeseries`: in batches if the controllers only set profiles, else in steps."""

import numpy as np

from fastrlf.adapters.pandapower import host
from fastrlf.adapters.pandapower.batches import Batches, Profiles
from fastrlf.adapters.pandapower.controllers import profiles_of
from fastrlf.adapters.pandapower.output_writer import BatchLogger, writer_of
from fastrlf.adapters.pandapower.single import runpp
from fastrlf.compiled.types import Booleans
from fastrlf.errors import optional
from fastrlf.io.pandapower.tables import HostObject, Net, Tables

_host_series = optional("pandapower.timeseries.run_time_series", "pandapower")

State = dict[str, HostObject]  # what pandapower's `init_time_series` gives its loop

_BUS_STEPS_IN_CHUNK = 4_000_000  # bounds the memory of the results that are held at once
_LEAST_STEPS_IN_CHUNK = 8  # the solver takes this many at a time
_STEP_HOOKS = {"progress_function", "run_control_fct", "output_writer_fct"}


def run_timeseries(
    net: Net,
    time_steps: HostObject = None,
    continue_on_divergence: bool = False,
    verbose: bool = True,
    check_controllers: bool = True,
    **kwargs: HostObject,
) -> None:
    """Run a time series and fill the net's OutputWriter, as pandapower's `run_timeseries` does.

    If every controller is a `ConstControl` on a `DFData`, all steps are solved at once. A step
    that fails is NaN in the outputs, and marked in their `Parameters`.
    """
    host.tables_of(net, kwargs)  # refuses a faulty call before anything is changed
    run = kwargs.pop("run", runpp)
    arguments = kwargs | {"run": _run_step if run is runpp else run}
    state = _host_series.init_time_series(
        net, time_steps, continue_on_divergence, verbose, **arguments
    )
    try:
        tables = host.tables_of(net, kwargs)
        profiles = _profiles_for_batches(tables, state, kwargs) if run is runpp else {}
        if profiles:
            _run_in_batches(tables, profiles, state, kwargs)
        else:
            _run_in_steps(net, state, check_controllers, kwargs)
    finally:
        if "progress_bar" in state:
            state["progress_bar"].close()


def _controllers(state: State) -> list[HostObject]:
    """The controllers in service, in the order in which they act."""
    return [controller for level in state["controller_order"] for controller, _ in level]


def _profiles_for_batches(tables: Tables, state: State, options: host.Keywords) -> Profiles:
    """The profiles of the series. There are none if it must run in steps."""
    settings = tables.settings
    if settings.enforce_q_lims or settings.distributed_slack or _STEP_HOOKS & options.keys():
        return {}
    if not BatchLogger(tables).can_log_all():
        return {}
    return profiles_of(tables, _controllers(state), list(state["time_steps"]))


def _run_in_batches(
    tables: Tables, profiles: Profiles, state: State, options: host.Keywords
) -> None:
    net = tables.net
    writer = writer_of(net)
    times = list(state["time_steps"])
    with host.errors_as_pandapowers():
        has_failed = _log_all_steps(tables, profiles, len(times))
    writer.output["Parameters"]["powerflow_failed"] = has_failed

    # The net ends as the last step leaves it, or as the step at which pandapower would stop.
    stops = has_failed.any() and not state["continue_on_divergence"]
    writer.time_step = times[has_failed.argmax() if stops else -1]
    for controller in _controllers(state):
        controller.time_step(net, writer.time_step)
    try:
        runpp(net, **options)
    except host.NotConvergedError:
        if stops:
            raise
    writer.dump(net)
    if "progress_bar" in state:
        state["progress_bar"].update(len(times))


def _log_all_steps(tables: Tables, profiles: Profiles, step_count: int) -> Booleans:
    """Solve and log the series a chunk at a time, and return which steps failed."""
    logger = BatchLogger(tables)
    has_failed = np.zeros(step_count, bool)
    chunk_size = max(_BUS_STEPS_IN_CHUNK // tables["bus"].size, _LEAST_STEPS_IN_CHUNK)
    for start in range(0, step_count, chunk_size):
        chunk = slice(start, start + chunk_size)
        in_chunk = {key: profile.at(chunk) for key, profile in profiles.items()}
        for steps, batch in Batches(tables, in_chunk, as_host=True):
            has_failed[start + steps] = logger.log(batch, start + steps, profiles)
    return has_failed


def _run_in_steps(net: Net, state: State, check_controllers: bool, options: host.Keywords) -> None:
    net["_ppc"] = None  # nothing of an earlier run may be reused
    if check_controllers:
        _host_series.control_diagnostic(net)
    _host_series.run_loop(net, state, **{"output_writer_fct": _log_step, **options})


def _run_step(net: Net, **options: HostObject) -> None:
    """`runpp` under another name, so that pandapower logs from the tables and not the matrices."""
    runpp(net, **options)


def _log_step(net: Net, time: HostObject, is_solved: bool, is_settled: bool, state: State) -> None:
    """Log a step as pandapower does, but with NaN in place of its zeros if the step failed."""
    writer = writer_of(net)
    if not (is_solved and is_settled):
        for values in writer.np_results.values():
            values[writer.time_step_lookup[time]] = np.nan
    writer.save_results(net, time, is_solved, is_settled, state["recycle_options"])
