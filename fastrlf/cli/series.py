"""The `timeseries` command: it reads one chunk while it solves another and writes a third."""

import sys
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click
import numpy as np

from fastrlf.cli.common import (
    open_network,
    plot_target,
    report,
)
from fastrlf.cli.options import NetworkArgument
from fastrlf.cli.totals import Totals
from fastrlf.compiled.types import Array
from fastrlf.errors import ConvergenceError, InputError, listing
from fastrlf.io import takes_tables
from fastrlf.io.profiles.columns import Reading
from fastrlf.io.profiles.readers import Profiles
from fastrlf.io.profiles.writers import TableWriter, table_writer
from fastrlf.network import Inverter, Network, Storage
from fastrlf.network.internal import AnyNetwork, id_lookup, voltage_ids, voltage_table
from fastrlf.result.batch import BatchResult
from fastrlf.result.solution import FLOWS

if TYPE_CHECKING:
    from fastrlf.io.opendss.shapes import Shapes

_BUS_STEPS_A_CHUNK = 2_000_000
T = TypeVar("T")
_TABLES = (".parquet", ".csv")


def _steps(times: Array, result: BatchResult) -> dict[str, Any]:
    net, columns = result.network, dict[str, Any](time=times)
    for key in "status iterations vm_min_pu vm_min_bus vm_max_pu vm_max_bus loss_mw".split():
        columns[key] = getattr(result, key)
        if key.endswith("_bus"):
            rows = id_lookup(net, voltage_table(net), voltage_ids(net)).find(columns[key])
            columns[key] = voltage_ids(net), np.where(result.converged, rows, -1)
    columns |= {key: getattr(result, key).sum(axis=1) for key in ("p_source_mw", "q_source_mvar")}
    columns["max_loading_percent"] = result.max_loading_percent
    if net.controls:
        columns["curtailed_mw"] = result.curtailed_mw
    for control, states in zip(net.controls, result.control_state.T, strict=True):
        if not isinstance(control, Inverter):
            columns[f"state {control.name}"] = np.ascontiguousarray(states)
    return columns


def _long(times: Array, result: BatchResult, group: str) -> dict[str, Any]:
    """A row for each step and element. Thousands of columns would bloat a Parquet footer."""
    net = result.network
    label, ids, keys = (
        (voltage_table(net), voltage_ids(net), ("vm_pu", "va_degree"))
        if group == "voltages"
        else ("branch", net.branch_ids, FLOWS)
    )
    step, element = np.divmod(np.arange(len(times) * len(ids)), max(len(ids), 1))
    labels: dict[str, Any] = {"time": (times, step), label: (ids, element)}
    return labels | {key: getattr(result, key).ravel() for key in keys}


def _ahead(items: Iterator[T], pool: Executor) -> Iterator[T]:
    """The same items, each made while the caller works on the one before. The first starts now."""

    def in_turn(coming: Future[T | None]) -> Iterator[T]:
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item

    return in_turn(pool.submit(next, items, None))


def _append(writers: Mapping[str, TableWriter], times: Array, result: BatchResult) -> None:
    for group, writer in writers.items():
        writer.append(_steps(times, result) if group == "summary" else _long(times, result, group))


def _shapes(network: str, net: AnyNetwork, kind: str, encoding: str | None) -> "Shapes":
    from fastrlf.io.opendss.shapes import Shapes

    if isinstance(net, Network) or not network.lower().endswith(".dss"):
        raise InputError("--shapes needs an OpenDSS script, read with --unbalanced")
    return Shapes(Path(network), net, kind, encoding)


def run_timeseries(
    network: NetworkArgument,
    profiles: Path | None,
    shapes: str | None,
    plot: Path | None,
    **options: Any,
) -> None:
    if (profiles is None) == (shapes is None):
        raise InputError("give either a file of PROFILES, or --shapes for an OpenDSS circuit's own")
    targets = {"summary": options.pop("out"), **{k: options.pop(k) for k in ("voltages", "flows")}}
    keys = ("threads", "tol", "max_iter", "enforce_q_limits", "controls")
    solving, minutes = {key: options.pop(key) for key in keys}, options.pop("step_minutes")
    reading = Reading(
        (network.ignore or "").split(","),
        network.decimal,
        network.encoding,
        **{key: options.pop(key) for key in Reading._fields[3:]},
    )
    if profiles and not takes_tables(
        network.name
    ):  # then these three are meant for the profiles alone
        network = replace(network, ignore=None, decimal=None, encoding=None)
    tables = [(target, _TABLES) for target in targets.values()]
    net = open_network(network, plot_target(plot), *tables, also=[profiles] if profiles else [])
    source = (
        Profiles(profiles, net, reading)
        if profiles
        else _shapes(network.name, net, shapes or "", reading.encoding)
    )
    if minutes and source.step_hours:
        raise InputError("the times already give the length of a step; leave --step-minutes out")
    hours = minutes / 60 if minutes else source.step_hours
    if not hours and solving["controls"] and any(isinstance(c, Storage) for c in net.controls):
        raise InputError("storage needs the length of a step; give times, or --step-minutes")
    outputs = [group for group, target in targets.items() if target or group == "summary"]
    totals, curve = Totals(net, source.times.zoned, hours), []
    height = min(max(_BUS_STEPS_A_CHUNK // len(net.vm_min_pu), 8), 8192)
    with ExitStack() as stack:
        writers = {
            group: stack.enter_context(table_writer(target, source.times.zoned))
            for group, target in targets.items()
            if target is not None
        }
        # It comes after the writers, so that its threads have ended before any file is closed.
        pool = stack.enter_context(ThreadPoolExecutor(2, "fastrlf"))
        chunks, state, writing = _ahead(source.steps(height), pool), net, pool.submit(lambda: None)
        from fastrlf.solving.batch import solve_batch, solve_series  # Numba loads while that reads

        solve_batch(net, net.p_load_mw[None], max_iter=0, check=False)  # and so does the kernel
        hidden, steps, started = (
            not sys.stderr.isatty(),
            len(source.times.values),
            time.perf_counter(),
        )
        bar = click.progressbar(length=steps, label="Solving", file=sys.stderr, hidden=hidden)
        stack.enter_context(bar)
        for times, inputs in chunks:
            result = solve_series(
                state, **inputs, step_hours=hours, outputs=outputs, check=False, **solving
            )
            state = result.final_network
            writing.result()
            writing = pool.submit(_append, writers, times, result)
            totals.add(times, result)
            if plot is not None:
                curve.append((times, result.vm_min_pu.copy(), result.vm_max_pu.copy()))
            bar.update(len(times))
        writing.result()
    report(net, totals.rows(time.perf_counter() - started))
    if plot is not None:
        from fastrlf.cli.plots import plot_series

        times, low, high = map(np.concatenate, zip(*curve, strict=True))
        plot_series(net, times, low, high, plot)
    if totals.failures:
        raise ConvergenceError(
            f"{totals.failures:,} of {totals.steps:,} steps did not converge, so the outputs "
            f"are empty at: {listing(totals.failed, totals.failures, 5)}"
        )
