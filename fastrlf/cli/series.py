"""The `timeseries` command.

It works through the steps in chunks, so that a long series needs little memory. While one chunk
is solved, a second thread reads the next, and a third writes the results of the last.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

import click

from fastrlf.cli.common import open_network, plot_target, report
from fastrlf.cli.options import NetworkArgument, SolverOptions
from fastrlf.cli.step_tables import TABLES
from fastrlf.cli.totals import Totals
from fastrlf.compiled.types import Array
from fastrlf.errors import ConvergenceError, InputError
from fastrlf.io import takes_tables
from fastrlf.io.profiles.loads import SeriesInputs
from fastrlf.io.profiles.options import ProfileOptions
from fastrlf.io.profiles.readers import Profiles
from fastrlf.io.profiles.writers import TableWriter, table_writer
from fastrlf.network import Storage, UnbalancedNetwork
from fastrlf.network.internal import AnyNetwork, voltage_ids
from fastrlf.network.limits import with_voltage_limits
from fastrlf.result.batch import BatchResult

if TYPE_CHECKING:
    from fastrlf.io.opendss.shapes import Shapes

# The times of some steps, and the arguments of `solve_series` that vary over them.
Chunk = tuple[Array, SeriesInputs | dict[str, Array]]

_TABLE_EXTENSIONS = (".parquet", ".csv")

_BUS_STEPS_A_CHUNK = 2_000_000  # 16 MB for each quantity that has a value for each bus and step
_FEWEST_STEPS_A_CHUNK = 8  # the solver takes eight steps at once
_MOST_STEPS_A_CHUNK = 8192  # so that reading and solving overlap on a small feeder too


class SeriesOptions(SolverOptions):
    """The flags that go to `solve_series` as they are."""

    threads: int | None


def run_timeseries(
    *,
    network: NetworkArgument,
    profiles: Path | None,
    shapes: str | None,
    out: Path | None,
    voltages: Path | None,
    flows: Path | None,
    plot: Path | None,
    date_order: str | None,
    timezone: str | None,
    unit: str | None,
    power_factor: float | str | None,
    allow_gaps: bool,
    step_minutes: float | None,
    vm_min_pu: float | None,
    vm_max_pu: float | None,
    **solver_options: Unpack[SeriesOptions],
) -> None:
    """Solve each step of a profile file or of a circuit's shapes, and report on them all."""
    if (profiles is None) == (shapes is None):
        raise InputError("give either a file of PROFILES, or --shapes for an OpenDSS circuit's own")

    table_paths = {"summary": out, "voltages": voltages, "flows": flows}
    targets = [plot_target(plot), *((path, _TABLE_EXTENSIONS) for path in table_paths.values())]
    if profiles is None:
        net = open_network(network, *targets)
        steps: Profiles | Shapes = _open_shapes(network, net, str(shapes))
    else:
        net = open_network(_without_profile_flags(network), *targets, also=[profiles])
        profile_options = ProfileOptions(
            ignore=(network.ignore or "").split(","),
            decimal=network.decimal,
            encoding=network.encoding,
            date_order=date_order,
            allow_gaps=allow_gaps,
            unit=unit,
            power_factor=power_factor,
            timezone=timezone,
        )
        steps = Profiles(profiles, net, profile_options)

    net = with_voltage_limits(net, vm_min_pu, vm_max_pu)
    step_hours = _step_hours(steps.step_hours, step_minutes)
    if step_hours is None and solver_options["controls"] and _has_storage(net):
        raise InputError("storage needs the length of a step; give times, or --step-minutes")

    totals = Totals(net, steps.times.zoned, step_hours, keeps_band=plot is not None)
    seconds = _solve_and_write(net, steps, step_hours, solver_options, table_paths, totals)
    report(net, totals.lines(seconds))
    if plot is not None:
        totals.plot(plot)
    if totals.failed_count:
        raise ConvergenceError(totals.failure_message())


def _without_profile_flags(network: NetworkArgument) -> NetworkArgument:
    """Three flags serve both tables and profiles. Other readers would refuse them."""
    if takes_tables(network.name):
        return network
    return replace(network, ignore=None, decimal=None, encoding=None)


def _open_shapes(network: NetworkArgument, net: AnyNetwork, kind: str) -> Shapes:
    """The "daily" or "yearly" shapes of the OpenDSS circuit that `net` was read from."""
    from fastrlf.io.opendss.shapes import Shapes

    if not (isinstance(net, UnbalancedNetwork) and network.name.lower().endswith(".dss")):
        raise InputError("--shapes needs an OpenDSS script, read with --unbalanced")
    return Shapes(Path(network.name), net, kind, network.encoding)


def _step_hours(hours_from_times: float | None, step_minutes: float | None) -> float | None:
    """The length of a step, or None if neither the times nor the user gave one."""
    if step_minutes is None:
        return hours_from_times or None
    if hours_from_times:
        raise InputError("the times already give the length of a step; leave --step-minutes out")
    return step_minutes / 60


def _has_storage(net: AnyNetwork) -> bool:
    return any(isinstance(control, Storage) for control in net.controls)


def _solve_and_write(
    net: AnyNetwork,
    steps: Profiles | Shapes,
    step_hours: float | None,
    solver_options: SeriesOptions,
    table_paths: Mapping[str, Path | None],
    totals: Totals,
) -> float:
    """Solve all steps, write their tables, and add them to `totals`. Returns the seconds taken."""
    with ExitStack() as stack:
        reading_thread = stack.enter_context(ThreadPoolExecutor(1, "fastrlf-read"))
        chunks = _ReadAhead(steps.steps(_steps_a_chunk(net)), reading_thread)

        # Numba and the kernel load while the first chunk is read, and before the clock starts.
        from fastrlf.solving.batch import solve_batch, solve_series

        solve_batch(net, net.p_load_mw[None], max_iter=0, check=False)

        writers = {
            group: stack.enter_context(table_writer(path, steps.times.zoned))
            for group, path in table_paths.items()
            if path is not None
        }
        output_groups = sorted({"summary", *writers})
        # It comes after the writers, so that it ends before any file is closed.
        writing_thread = stack.enter_context(ThreadPoolExecutor(1, "fastrlf-write"))
        tables = _WriteBehind(writers, writing_thread)

        started = time.perf_counter()
        progress = click.progressbar(
            length=len(steps.times.values),
            label="Solving",
            file=sys.stderr,
            hidden=not sys.stderr.isatty(),
        )
        stack.enter_context(progress)
        for times, inputs in chunks:
            result = solve_series(
                net,
                **inputs,
                step_hours=step_hours,
                outputs=output_groups,
                check=False,
                **solver_options,
            )
            net = result.final_network  # the next chunk goes on from these taps and charges
            tables.append(times, result)
            totals.add(times, result)
            progress.update(len(times))
        tables.wait()
    return time.perf_counter() - started


def _steps_a_chunk(net: AnyNetwork) -> int:
    steps_that_fit = _BUS_STEPS_A_CHUNK // len(voltage_ids(net))
    return min(max(steps_that_fit, _FEWEST_STEPS_A_CHUNK), _MOST_STEPS_A_CHUNK)


class _ReadAhead:
    """Reads each chunk in the pool while the caller works on the last. The first starts at once."""

    def __init__(self, chunks: Iterator[Chunk], pool: Executor) -> None:
        self._chunks = chunks
        self._pool = pool
        self._coming = self._start_reading()

    def _start_reading(self) -> Future[Chunk | None]:
        return self._pool.submit(next, self._chunks, None)

    def __iter__(self) -> _ReadAhead:
        return self

    def __next__(self) -> Chunk:
        chunk = self._coming.result()
        if chunk is None:
            raise StopIteration
        self._coming = self._start_reading()
        return chunk


class _WriteBehind:
    """Writes each chunk's rows in the pool, one chunk at a time, while the caller goes on."""

    def __init__(self, writers: Mapping[str, TableWriter], pool: Executor) -> None:
        self._writers = writers
        self._pool = pool
        self._writing: Future[None] | None = None

    def append(self, times: Array, result: BatchResult) -> None:
        """Start to write a chunk, as soon as the last one is written."""
        self.wait()
        self._writing = self._pool.submit(self._write, times, result)

    def wait(self) -> None:
        """Wait for the chunk that is being written, and raise its error if it had one."""
        if self._writing is not None:
            self._writing.result()

    def _write(self, times: Array, result: BatchResult) -> None:
        for group, writer in self._writers.items():
            writer.append(TABLES[group](times, result))
