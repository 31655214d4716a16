"""The `solve` command."""

import json
import time
from pathlib import Path
from typing import Any

import click
import numpy as np

from fastrlf.cli.common import (
    open_network,
    plot_target,
    report,
    save,
)
from fastrlf.cli.options import NetworkArgument
from fastrlf.cli.plots import plot_map, plot_profile
from fastrlf.cli.summary import _violations, summary
from fastrlf.errors import InputError
from fastrlf.io.files import whole_or_nothing
from fastrlf.io.tables.writer import Columns
from fastrlf.network import Network
from fastrlf.network.internal import (
    voltage_ids,
)
from fastrlf.result import History, Result
from fastrlf.result.single import (
    branch_columns,
    control_columns,
    generator_columns,
    voltage_columns,
)
from fastrlf.result.unbalanced import UnbalancedResult, bus_columns, conductor_columns, load_columns
from fastrlf.solving.single import solve

_SOLVING = "method retraction init linear_solver tol max_iter enforce_q_limits history controls"


def _records(columns: Columns) -> list[dict[str, Any]]:
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    return [{k: v if v == v else None for k, v in zip(columns, row, strict=True)} for row in rows]


def _as_json(result: Result) -> str:
    net = result.network
    sources = {"bus": net.source_bus, "p_mw": result.p_source_mw, "q_mvar": result.q_source_mvar}
    document = {
        "network": net.name,
        "status": result.status,
        "iterations": result.iterations,
        "loss_mw": result.loss_mw,
        "violations": {
            key: (net.branch_ids if key == "overload" else voltage_ids(net))[rows].tolist()
            for key, rows in _violations(result).items()
        },
        "sources": _records(sources),
        "buses": _records(voltage_columns(result)),
        "branches": _records(branch_columns(result)),
        "generators": _records(generator_columns(result)),
    }
    if isinstance(result, UnbalancedResult):
        document["nodes"], document["buses"] = document["buses"], _records(bus_columns(result))
        document["conductors"] = _records(conductor_columns(result))
        document["loads"] = _records(load_columns(result))
    if net.controls:
        document["controls"] = _records(control_columns(result))
    if result.history is not None:
        document["history"] = _records(result.history._asdict())
    return json.dumps(document, indent=1)


def _print_history(history: History) -> None:
    click.echo(f"\n{'Iteration':>9}{'Cost':>12}{'Gradient':>12}{'Step':>10}{'Voltage change':>16}")
    last = len(history.cost) - 1
    shown = (
        range(last + 1)
        if last <= 60
        else sorted({0, *np.geomspace(1, last, 30).round().astype(int)})
    )
    for k in shown:
        cost, norm, step, change = (column[k] for column in history)
        moved = "" if np.isnan(step) else f"{step:>10.3g}{change:>16.2e}"
        click.echo(f"{k:>9}{cost:>12.2e}{norm:>12.2e}{moved}")


def run_solve(
    network: NetworkArgument,
    out: Path | None,
    branches: Path | None,
    plot: Path | None,
    map_file: Path | None,
    map_by: str,
    as_json: bool,
    load_factor: float,
    **options: Any,
) -> None:
    solving = {key: options.pop(key) for key in _SOLVING.split()}
    net = open_network(
        network,
        (out, (".csv", ".json")),
        (branches, (".csv",)),
        plot_target(plot),
        plot_target(map_file),
    )
    if map_file is not None and (isinstance(net, Network) or np.isnan(net.bus_x).all()):
        raise InputError(
            "a map needs coordinates: read an OpenDSS circuit that has BusCoords, with --unbalanced"
        )
    loads = load_factor * net.p_load_mw, load_factor * net.q_load_mvar
    warm_up: dict[str, Any] = solving | {"max_iter": 1, "check": False}
    solve(net, *loads, **warm_up)  # loading the kernels is no solve time
    started = time.perf_counter()
    result = solve(net, *loads, **solving)
    seconds = time.perf_counter() - started
    if out is not None and out.suffix.lower() == ".json":
        with whole_or_nothing(out) as partial:
            partial.write_text(_as_json(result) + "\n")
    else:
        save(voltage_columns(result), out)
    save(branch_columns(result), branches)
    if plot is not None:
        plot_profile(result, plot)
    if map_file is not None and isinstance(result, UnbalancedResult):
        plot_map(result, map_by, map_file)
    if as_json:
        click.echo(_as_json(result))
        return
    report(net, summary(result, seconds))
    if result.history is not None:
        _print_history(result.history)
