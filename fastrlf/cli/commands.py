"""The commands that work on one operating point."""

import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np

from fastrlf.cli.common import (
    duration,
    open_network,
    place,
    plot_target,
    power,
    report,
)
from fastrlf.cli.plots import plot_map, plot_profile, plot_pv_curve
from fastrlf.cli.violations import violation_rows, violations
from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError, listing
from fastrlf.io import write
from fastrlf.io.files import whole_or_nothing
from fastrlf.io.tables.writer import Columns, write_csv
from fastrlf.network import CapacitorControl, Network, TapRegulator
from fastrlf.network.internal import (
    AnyNetwork,
    bus_text,
    label_of,
    require_balanced,
    voltage_ids,
    voltage_table,
)
from fastrlf.result import History, Result
from fastrlf.result.single import (
    branch_columns,
    control_columns,
    generator_columns,
    phase_vm,
    voltage_columns,
)
from fastrlf.result.unbalanced import UnbalancedResult, bus_columns, conductor_columns, load_columns
from fastrlf.solving.single import solve
from fastrlf.studies.approximants import approximate
from fastrlf.studies.limit import loadability

_SOLVING = "method retraction init linear_solver tol max_iter enforce_q_limits history controls"


def save(columns: Columns, path: Path | None) -> None:
    if path is not None:
        with whole_or_nothing(path) as partial:
            write_csv(columns, partial)


def _extremes(net: AnyNetwork, vm: Floats) -> Iterator[tuple[str, str]]:
    for label, row in (("Lowest voltage", np.nanargmin(vm)), ("Highest voltage", np.nanargmax(vm))):
        yield label, f"{vm[row]:.5f} p.u. at {place(net, row)}"


def _violations(result: Result) -> dict[str, Array]:
    vm = phase_vm(result)
    return violations(result.network, vm, vm, result.loading_percent)


def _by_phase(result: UnbalancedResult) -> Iterator[tuple[str, str]]:
    net, unbalance = result.network, result.unbalance_percent
    for phase in (1, 2, 3):
        if len(vm := result.vm_pu[result.is_phase & (net.node_number == phase)]):
            yield f"Phase {phase}", f"{vm.min():.5f} to {vm.max():.5f} p.u."
    if not np.isnan(unbalance).all():
        row = np.nanargmax(unbalance)
        yield "Highest unbalance", f"{unbalance[row]:.2f}% at bus {net.bus_ids[row]}"


def _settings(result: Result) -> Iterator[tuple[str, str]]:
    states = list(zip(result.network.controls, result.control_state, strict=True))
    for label, kind in (("Tap positions", TapRegulator), ("Capacitor steps", CapacitorControl)):
        texts = [f"{each.name} {state:g}" for each, state in states if isinstance(each, kind)]
        if texts:
            yield label, listing(texts, len(texts), 6)


def summary(result: Result, seconds: float) -> Iterator[tuple[str, str]]:
    net, loading = result.network, result.loading_percent
    yield (
        "Status",
        f"{result.status} in {result.iterations:,} iteration{'s' * (result.iterations != 1)}",
    )
    yield "Solve time", duration(seconds)
    yield from _extremes(net, phase_vm(result))
    if isinstance(result, UnbalancedResult):
        yield from _by_phase(result)
    yield from _settings(result)
    yield (
        "Source power",
        f"{power(result.p_source_mw.sum(), 'W')}, {power(result.q_source_mvar.sum(), 'var')}",
    )
    yield "Losses", power(result.loss_mw, "W")
    if not np.isnan(loading).all():
        row = int(np.nanargmax(loading))
        yield "Highest loading", f"{loading[row]:.1f}% on {label_of(net, 'branch', row)}"
    yield from violation_rows(net, _violations(result), not np.isnan(loading).all())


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
    network: str,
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
        options,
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


def run_loadability(
    network: str, out: Path | None, plot: Path | None, enforce_q_limits: bool, **reading: Any
) -> None:
    net = open_network(network, reading, (out, (".csv",)), plot_target(plot))
    found = loadability(net, enforce_q_limits=enforce_q_limits)
    row = int(np.argmax(voltage_ids(net) == found.weakest_bus))
    weakest = found.vm_pu[:, row]
    load = found.load_factors * net.p_load_mw.sum()
    save({"load_factor": found.load_factors, "load_mw": load, "vm_pu": weakest}, out)
    if plot is not None:
        plot_pv_curve(net, found, plot)
    if np.isinf(found.factor):
        report(net, [("Load factor", f"no limit was met, up to {found.load_factors[-1]:.3g}")])
        return
    rows = [
        ("Load factor", f"{found.factor:.6g} at most"),
        ("Load", f"{power(load[-1], 'W')} at that limit, {power(net.p_load_mw.sum(), 'W')} now"),
        (f"Weakest {voltage_table(net)}", f"{bus_text(net, row)}, at {weakest[-1]:.3f} p.u. there"),
    ]
    report(net, rows)


def run_approximate(network: str, kind: str, out: Path | None, **reading: Any) -> None:
    net = require_balanced(open_network(network, reading, (out, (".csv",))), "approximate")
    vm = approximate(net, kind).vm_pu
    save({"bus": net.bus_ids, "vm_pu": vm}, out)
    report(net, [("Approximation", kind), *_extremes(net, vm)])


def run_convert(network: str, target: Path, **reading: Any) -> None:
    net = open_network(network, reading, (target, ()))
    write(net, target)
    report(net, [("Written to", str(target))])
