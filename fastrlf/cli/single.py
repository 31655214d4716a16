"""The `solve` command."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

import click
import numpy as np

from fastrlf.cli.common import open_network, plot_target, report, save
from fastrlf.cli.json_document import as_json_text
from fastrlf.cli.options import NetworkArgument, SolverOptions
from fastrlf.cli.plots import plot_map, plot_profile
from fastrlf.cli.summary import summary
from fastrlf.errors import InputError
from fastrlf.io.files import whole_or_nothing
from fastrlf.network import UnbalancedNetwork
from fastrlf.network.internal import AnyNetwork
from fastrlf.network.limits import with_voltage_limits
from fastrlf.result import History, Result
from fastrlf.result.single import branch_columns, voltage_columns
from fastrlf.result.unbalanced import UnbalancedResult
from fastrlf.solving.single import solve

_LONGEST_FULL_HISTORY = 60  # iterations; about a screen
_HISTORY_SAMPLES = 30  # how many of a longer one are printed


class SolveOptions(SolverOptions):
    """The flags that go to `solve` as they are."""

    method: str
    retraction: str | None
    init: str
    linear_solver: str | None
    history: bool


def run_solve(
    *,
    network: NetworkArgument,
    out: Path | None,
    branches: Path | None,
    plot: Path | None,
    map_file: Path | None,
    map_by: str,
    as_json: bool,
    load_factor: float,
    vm_min_pu: float | None,
    vm_max_pu: float | None,
    **solver_options: Unpack[SolveOptions],
) -> None:
    """Solve one load flow, write the files that were asked for, and print a summary or JSON."""
    net = open_network(
        network,
        (out, (".csv", ".json")),
        (branches, (".csv",)),
        plot_target(plot),
        plot_target(map_file),
    )
    net = with_voltage_limits(net, vm_min_pu, vm_max_pu)
    if map_file is not None and not _has_coordinates(net):
        raise InputError(
            "a map needs coordinates: read an OpenDSS circuit that has BusCoords, with --unbalanced"
        )

    result, seconds = _timed_solve(net, load_factor, solver_options)

    if out is not None:
        _save_main_output(result, out)
    if branches is not None:
        save(branch_columns(result), branches)
    if plot is not None:
        plot_profile(result, plot)
    if map_file is not None and isinstance(result, UnbalancedResult):
        plot_map(result, map_by, map_file)

    if as_json:
        click.echo(as_json_text(result))
        return
    report(net, summary(result, seconds))
    if result.history is not None:
        _print_history(result.history)


def _has_coordinates(net: AnyNetwork) -> bool:
    return isinstance(net, UnbalancedNetwork) and not np.isnan(net.bus_x).all()


def _timed_solve(
    net: AnyNetwork, load_factor: float, options: SolveOptions
) -> tuple[Result, float]:
    """The load flow with scaled loads, and the seconds that it took once the kernels had loaded."""
    p_load_mw = load_factor * net.p_load_mw
    q_load_mvar = load_factor * net.q_load_mvar

    warm_up = options.copy()
    warm_up["max_iter"] = 1
    solve(net, p_load_mw, q_load_mvar, check=False, **warm_up)

    started = time.perf_counter()
    result = solve(net, p_load_mw, q_load_mvar, **options)
    return result, time.perf_counter() - started


def _save_main_output(result: Result, path: Path) -> None:
    """Write everything to a .json file, or the voltages to a .csv file."""
    if path.suffix.lower() == ".json":
        with whole_or_nothing(path) as partial:
            partial.write_text(as_json_text(result) + "\n")
    else:
        save(voltage_columns(result), path)


def _print_history(history: History) -> None:
    click.echo(f"\n{'Iteration':>9}{'Cost':>12}{'Gradient':>12}{'Step':>10}{'Voltage change':>16}")
    for iteration in _iterations_to_print(len(history.cost) - 1):
        line = f"{iteration:>9}{history.cost[iteration]:>12.2e}"
        line += f"{history.gradient_norm[iteration]:>12.2e}"
        step_length = history.step_length[iteration]
        if not np.isnan(step_length):  # the start point has none
            line += f"{step_length:>10.3g}{history.voltage_change[iteration]:>16.2e}"
        click.echo(line)


def _iterations_to_print(last: int) -> Sequence[int]:
    """All from 0 to `last`, or if those are too many, a sample that thins out towards the end."""
    if last <= _LONGEST_FULL_HISTORY:
        return range(last + 1)
    sample = np.geomspace(1, last, _HISTORY_SAMPLES).round().astype(int)
    return sorted({0, *sample.tolist()})
