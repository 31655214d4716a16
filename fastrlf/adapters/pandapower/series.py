"""pandapower's time series: as batches where the controllers only set profiles, or in steps."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np

from fastrlf.adapters.pandapower import host
from fastrlf.adapters.pandapower.profiles import (
    Batch,
    Key,
    Profile,
    batches,
    checked_profile,
    whole_column,
)
from fastrlf.adapters.pandapower.results import TABLES, Results
from fastrlf.adapters.pandapower.single import runpp
from fastrlf.adapters.pandapower.solving import divide, made_at_buses, options_of
from fastrlf.compiled.types import CONVERGED, Array
from fastrlf.errors import InputError, optional
from fastrlf.io.pandapower.tables import Net, Tables

_loop = optional("pandapower.timeseries.run_time_series", "pandapower")
_NODE_STEPS_A_CHUNK = 4_000_000
_STEPWISE = {"progress_function", "run_control_fct", "output_writer_fct"}


def _profiles(
    tables: Tables, controls: Sequence[Any], steps: list[Any]
) -> dict[Key, Profile] | None:
    """None unless every controller only sets values that a batch can take."""
    const = optional("pandapower.control", "pandapower").ConstControl
    frames = dict[Key, list[Profile]]()
    data = optional("pandapower.timeseries", "pandapower").DFData
    for control in controls:
        if type(control) is not const or type(control.data_source) not in (data, type(None)):
            return None
        if control.data_source is not None:
            key, source = (control.element, control.variable), control.data_source.df
            try:
                names = control.profile_name
                rows = source.index.get_indexer(steps)
                columns = source.columns.get_indexer(names if np.ndim(names) else [names])
                if min(rows.min(), columns.min()) < 0:
                    return None
                ids = np.atleast_1d(control.element_index)
                values = (
                    source.iloc[rows].to_numpy()[:, columns]
                    if len(columns) > 8
                    else source.iloc[rows, columns].to_numpy()
                )
                values = values.astype(float) * (
                    1 if key[1] in ("in_service", "closed") else control.scale_factor
                )
                frame = host.pandas.DataFrame(
                    np.broadcast_to(values, (len(steps), len(ids))), columns=ids, copy=False
                )
                frames.setdefault(key, []).append(checked_profile(tables, key, frame))
            except (InputError, ValueError, TypeError, host.pandas.errors.InvalidIndexError):
                return None  # stepping does what pandapower does with it, or names the fault
    found = {}
    for key, parts in frames.items():  # a later controller overwrites an earlier one
        rows, values = np.concatenate([p.rows for p in parts]), np.hstack([p.values for p in parts])
        last = len(rows) - 1 - np.unique(rows[::-1], return_index=True)[1]
        found[key] = (
            Profile(rows, values)
            if len(last) == len(rows)
            else Profile(rows[last], values[:, last])
        )
    return found or None


class _Drawn(dict[str, Any]):
    def __init__(self, batch: Batch) -> None:
        self._batch = batch

    def __missing__(self, name: str) -> Any:
        return self.setdefault(name, self._batch.drawn(name))


def _results(batch: Batch, logged: Sequence[Key]) -> tuple[Results, Array]:
    """And the steps that failed."""
    grid, options = batch.grid, options_of(batch.grid.tables.settings)
    outputs = ["voltages", "flows"][
        : 1 + any(key[1] not in ("vm_pu", "va_degree") or key[0] != "res_bus" for key in logged)
    ]
    found = SimpleNamespace(
        **batch.solve(
            {"outputs": outputs, "tol": options.tol, "max_iter": options.max_iter}, warns=False
        )
    )
    made: Any = (grid.units.p, grid.units.p)
    if any(
        name in ("res_bus", "res_gen", "res_ext_grid", "res_dcline", "res_xward") and key[0] in "pq"
        for name, key in logged
    ):
        p, q = (each.rows(slice(0, batch.count)) for each in batch.loads())
        made = divide(
            grid, batch.stated(), made_at_buses(grid, batch.network, found, (p, q)), grid.units.on
        )
    return Results(grid, found, _Drawn(batch), made), found.code != CONVERGED


def _log_batch(
    writer: Any, tables: Tables, profiles: Mapping[Key, Profile], steps: Array, batch: Batch
) -> Array:
    results, failed = _results(batch, [each.args[:2] for each in writer.output_list])
    for name, key, _, index, function, label in (each.args for each in writer.output_list):
        table = tables[name.removeprefix("res_")]
        target = writer.np_results[label or f"{name}.{key}"]
        if not table.size:
            continue
        if name != table.name:
            values = results.column(table.name, key)
        else:
            values = (
                whole_column(tables, (name, key), profiles[name, key], steps)
                if (name, key) in profiles
                else table.number(key)
            )
        values = np.broadcast_to(values, (len(steps), table.size))
        if not np.array_equal(index, table.ids):
            values = values[:, host.pandas.Index(table.ids).get_indexer(index)]
        if function is None:
            target[steps] = values
        for row in np.flatnonzero(~failed) if function else ():
            target[steps[row]] = function(values[row])
        target[steps[failed]] = np.nan
    return failed


def _can_log(net: Net, writer: Any) -> bool:
    for name, key, _, index, _, _ in (each.args for each in writer.output_list):
        table = name.removeprefix("res_")
        if (
            table not in TABLES
            or key not in net[name]
            or net[name][key].dtype.kind not in "fiub"
            or not np.isin(index, net[table].index).all()
        ):
            return False
    return writer.write_time is None


def _in_batches(net: Net, state: Mapping[str, Any], options: Mapping[str, Any]) -> bool:
    """Returns whether that could be done."""
    tables = host.tables_of(net, options)
    writer = net.output_writer.iat[0, 0]
    times = list(state["time_steps"])
    controls = [control for level in state["controller_order"] for control, _ in level]
    is_plain = not (
        tables.settings.enforce_q_lims
        or tables.settings.distributed_slack
        or _STEPWISE & options.keys()
    )
    profiles = _profiles(tables, controls, times) if is_plain and _can_log(net, writer) else None
    if profiles is None:
        return False
    failed, height = np.zeros(len(times), bool), max(_NODE_STEPS_A_CHUNK // tables["bus"].size, 8)
    with host.hosts_errors():
        for start in range(0, len(times), height):
            chunk = {
                key: Profile(each.rows, each.values[start : start + height])
                for key, each in profiles.items()
            }
            for steps, batch in batches(tables, chunk, as_host=True)[1]:
                failed[start + steps] = _log_batch(writer, tables, profiles, start + steps, batch)
    writer.output["Parameters"]["powerflow_failed"] = failed
    stops = failed.any() and not state["continue_on_divergence"]
    writer.time_step = times[failed.argmax() if stops else -1]
    for control in controls:  # the net ends as the last step leaves it
        control.time_step(net, writer.time_step)
    with suppress(*[] if stops else [host.NotConvergedError]):
        runpp(net, **options)
    writer.dump(net)
    if "progress_bar" in state:
        state["progress_bar"].update(len(times))
    return True


def _step(net: Net, **options: Any) -> None:
    """pandapower logs a run that is called runpp from its matrices, and others from the tables."""
    runpp(net, **options)


def _log_step(net: Net, step: Any, solved: bool, settled: bool, state: Mapping[str, Any]) -> None:
    writer = net.output_writer.iat[0, 0]
    for values in () if solved and settled else writer.np_results.values():
        values[writer.time_step_lookup[step]] = np.nan
    writer.save_results(net, step, solved, settled, state["recycle_options"])


def run_timeseries(
    net: Net,
    time_steps: Any = None,
    continue_on_divergence: bool = False,
    verbose: bool = True,
    check_controllers: bool = True,
    **kwargs: Any,
) -> None:
    """Run a time series and fill the net's OutputWriter, as pandapower's `run_timeseries` does.

    If every controller is a `ConstControl` on a `DFData`, all steps are solved at once. A step
    that fails is NaN in the outputs, and marked in their `Parameters`.
    """
    host.tables_of(net, kwargs)
    run = kwargs.pop("run", runpp)
    arguments = kwargs | {"run": _step if run is runpp else run}
    state = _loop.init_time_series(net, time_steps, continue_on_divergence, verbose, **arguments)
    try:
        if not (run is runpp and _in_batches(net, state, kwargs)):
            net["_ppc"] = None
            if check_controllers:
                _loop.control_diagnostic(net)
            _loop.run_loop(net, state, **{"output_writer_fct": _log_step} | kwargs)
    finally:
        if "progress_bar" in state:
            state["progress_bar"].close()
