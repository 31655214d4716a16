"""What the commands share."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from pathlib import Path

import click

from fastrlf.cases import CASES, case
from fastrlf.cli.options import NetworkArgument
from fastrlf.errors import InputError, optional
from fastrlf.io import read
from fastrlf.io.files import noting_inputs, require_writable, same_file, whole_or_nothing
from fastrlf.io.tables.sources import TEXT
from fastrlf.io.tables.writer import Columns, write_csv
from fastrlf.network import Network
from fastrlf.network.internal import AnyNetwork, Row, bus_text, voltage_table

Target = tuple[Path | None, Sequence[str]]  # an output, and the extensions that it may have


def _columns(given: Sequence[str]) -> str | dict[str, str] | None:
    if len(given) < 2 and "=" not in "".join(given):
        return "".join(given) or None
    named = {name: columns for name, _, columns in (each.rpartition("=") for each in given)}
    if "" in named or len(named) < len(given):
        raise InputError("name each table once, as in --columns lines=from,to,r_ohm,x_ohm")
    return named


def _is_bundled(name: str) -> bool:
    return name in CASES and not os.path.isfile(name) and not any(Path(name).glob("*.csv"))


def open_network(
    network: NetworkArgument, *targets: Target, also: Sequence[Path] = ()
) -> AnyNetwork:
    """A file if there is one of that name, or else a bundled feeder.

    The outputs are checked before any work, and again when all the inputs are known.
    """
    reading = asdict(network)
    name = reading.pop("name")
    inputs = [*also] if _is_bundled(name) else [Path(name), *also]
    _check_targets(inputs, targets)
    reading = reading | {"columns": _columns(reading["columns"])}
    given = {
        key: value for key, value in reading.items() if value is not None and value is not False
    }
    if _is_bundled(name):
        unbalanced = given.pop("unbalanced", False)
        for key in given.keys() - {"source_vm_pu"}:
            raise InputError(f"--{key.replace('_', '-')} does not apply to a bundled feeder")
        return case(name, unbalanced=unbalanced).replace(**given)
    if not os.path.exists(name):
        raise InputError(
            f"{name} is neither a file nor a bundled feeder; 'fastrlf cases' lists those"
        )
    with noting_inputs() as opened:
        net = read(name, **given)
    _check_targets(opened, targets)
    return net


def _check_targets(inputs: Iterable[Path], targets: Iterable[Target]) -> None:
    taken = list(inputs)
    folders = [each for each in taken if each.is_dir()]
    for path, extensions in targets:
        if path is None:
            continue
        if extensions and path.suffix.lower() not in extensions:
            raise InputError(
                f"cannot write {path}: its extension must be {' or '.join(extensions)}"
            )
        if not os.path.isdir(path.parent) or (extensions and os.path.isdir(path)):
            raise InputError(
                f"cannot write {path}: its folder does not exist, or it is a folder itself"
            )
        if any(same_file(path, each) for each in taken):
            raise InputError(
                f"cannot write {path}: it is an input or another output; choose a new name"
            )
        for folder in folders:
            # A script counts as a table only in a folder that has no text tables.
            has_text = any(file.suffix.lower() in TEXT for file in folder.iterdir())
            for place in (path, Path(os.path.realpath(path))):
                is_table = place.suffix.lower() in (TEXT if has_text else (*TEXT, ".m"))
                if is_table and same_file(place.parent, folder):
                    raise InputError(
                        f"cannot write {path}: {folder} is an input, and this would be read as "
                        "one of its tables; write it to another folder"
                    )
        require_writable(path)
        taken.append(path)


def plot_target(path: Path | None) -> Target:
    if path is not None:
        optional("matplotlib", "plot")
    return path, (".png", ".svg", ".pdf")


def save(columns: Columns, path: Path | None) -> None:
    if path is not None:
        with whole_or_nothing(path) as partial:
            write_csv(columns, partial)


def report(net: AnyNetwork, rows: Iterable[tuple[str, str]]) -> None:
    nodes = "" if isinstance(net, Network) else f"{len(net.node_bus):,} nodes, "
    size = f"{len(net.bus_ids):,} buses, {nodes}{len(net.from_bus):,} branches"
    for label, text in [("Network", f"{net.name}: {size}" if net.name else size), *rows]:
        click.echo(f"{label:<19}{text}")


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.1f} s"


def power(value: float, unit: str) -> str:
    """MW or Mvar, in the thousandths of it that suit a small value."""
    return f"{value:,.3f} M{unit}" if abs(value) >= 1 else f"{value * 1e3:.3f} k{unit}"


def place(net: AnyNetwork, row: Row) -> str:
    """Where a voltage is."""
    return f"{voltage_table(net)} {bus_text(net, row)}"
