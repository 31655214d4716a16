"""The steps that every command takes: open the network, save tables, and print a report."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from fastrlf.cases import CASES, case
from fastrlf.cli.options import NetworkArgument
from fastrlf.cli.targets import Target, check_targets
from fastrlf.errors import InputError, optional
from fastrlf.io import read
from fastrlf.io.files import noting_inputs, whole_or_nothing
from fastrlf.io.tables.writer import Columns, write_csv
from fastrlf.network import UnbalancedNetwork
from fastrlf.network.internal import AnyNetwork

ReportLine = tuple[str, str]  # a label and its text; with an empty label it continues the last

_LABEL_WIDTH = 19


def open_network(
    network: NetworkArgument, *targets: Target, also: Sequence[Path] = ()
) -> AnyNetwork:
    """Read the file or folder that NETWORK names, or else the bundled feeder of that name.

    It first checks the command's outputs, the `targets`, so that a bad name costs no work.
    None of them may replace the network's files, or the further inputs in `also`.
    """
    if _is_bundled(network.name):
        check_targets(targets, also)
        return _open_bundled(network)

    check_targets(targets, [Path(network.name), *also])
    flags = _flags_in_use(network)
    if not os.path.exists(network.name):
        raise InputError(
            f"{network.name} is neither a file nor a bundled feeder; 'fastrlf cases' lists those"
        )
    with noting_inputs() as files_read:
        net = read(network.name, **flags)
    check_targets(targets, files_read)  # a script may have named further files
    return net


def _is_bundled(name: str) -> bool:
    """Whether a name means a bundled feeder. The user's own file or tables come first."""
    return name in CASES and not os.path.isfile(name) and not any(Path(name).glob("*.csv"))


def _open_bundled(network: NetworkArgument) -> AnyNetwork:
    for name in _flags_in_use(network):
        if name not in ("unbalanced", "source_vm_pu"):
            raise InputError(f"--{name.replace('_', '-')} does not apply to a bundled feeder")
    net = case(network.name, unbalanced=network.unbalanced)
    if network.source_vm_pu is None:
        return net
    return net.replace(source_vm_pu=network.source_vm_pu)


def _flags_in_use(network: NetworkArgument) -> dict[str, Any]:
    """The reading flags that the user gave, as keyword arguments of `fastrlf.read`."""
    flags = asdict(network)
    del flags["name"]
    flags["columns"] = _parse_columns(network.columns)
    return {
        name: value for name, value in flags.items() if value is not None and value is not False
    }


def _parse_columns(flag_values: Sequence[str]) -> str | dict[str, str] | None:
    """The values of --columns: one column order, or an order for each table by its name."""
    if not flag_values:
        return None
    if len(flag_values) == 1 and "=" not in flag_values[0]:
        return flag_values[0] or None
    order_by_table: dict[str, str] = {}
    for text in flag_values:
        table, _, order = text.rpartition("=")
        if not table or table in order_by_table:
            raise InputError("name each table once, as in --columns lines=from,to,r_ohm,x_ohm")
        order_by_table[table] = order
    return order_by_table


def plot_target(path: Path | None) -> Target:
    """The target for a plot. If Matplotlib is missing, this says so before any work is done."""
    if path is not None:
        optional("matplotlib", "plot")
    return path, (".png", ".svg", ".pdf")


def save(columns: Columns, path: Path | None) -> None:
    """Write columns as a CSV file, whole or not at all. Without a path it does nothing."""
    if path is not None:
        with whole_or_nothing(path) as partial:
            write_csv(columns, partial)


def report(net: AnyNetwork, lines: Iterable[ReportLine]) -> None:
    """Print the network's name and size, and then the lines, with their texts aligned."""
    for label, text in [("Network", _name_and_size(net)), *lines]:
        click.echo(f"{label:<{_LABEL_WIDTH}}{text}")


def _name_and_size(net: AnyNetwork) -> str:
    counts = [f"{len(net.bus_ids):,} buses"]
    if isinstance(net, UnbalancedNetwork):
        counts.append(f"{len(net.node_bus):,} nodes")
    counts.append(f"{len(net.from_bus):,} branches")
    size = ", ".join(counts)
    return f"{net.name}: {size}" if net.name else size


def counted(count: int, noun: str) -> str:
    """A number with its noun, such as "1 bus" or "1,200 buses"."""
    if count == 1:
        return f"1 {noun}"
    ending = "es" if noun.endswith(("s", "ch")) else "s"
    return f"{count:,} {noun}{ending}"


def duration(seconds: float) -> str:
    """A time in ms, or in seconds once it would round to 1000 ms."""
    milliseconds = seconds * 1e3
    return f"{milliseconds:.3g} ms" if round(milliseconds) < 1000 else f"{seconds:.1f} s"


def power(value: float, unit: str) -> str:
    """A value in MW, Mvar or MWh as text, in kilo if it is below 1. `unit` is W, var or Wh."""
    return f"{value:,.3f} M{unit}" if abs(value) >= 1 else f"{value * 1e3:.3f} k{unit}"
