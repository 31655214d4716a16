"""What the commands share."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from fastrlf.cases import CASES, case
from fastrlf.errors import InputError, optional
from fastrlf.io import read
from fastrlf.network import Network


def open_network(name: str, reading: dict[str, Any]) -> Network:
    """A file if there is one of that name, or else a bundled feeder."""
    given = {
        key: value for key, value in reading.items() if value is not None and value is not False
    }
    if name in CASES and not os.path.isfile(name) and not any(Path(name).glob("*.csv")):
        for key in given:
            raise InputError(f"--{key.replace('_', '-')} does not apply to a bundled feeder")
        return case(name)
    if not os.path.exists(name):
        raise InputError(
            f"{name} is neither a file nor a bundled feeder; 'fastrlf cases' lists those"
        )
    return read(name, **given)


def check_targets(
    inputs: Iterable[str | Path], *targets: tuple[Path | None, Sequence[str]]
) -> None:
    """Refuse outputs before any work is done. Each comes with the extensions that it may have."""
    taken = {os.path.realpath(each) for each in inputs if os.path.isfile(each)}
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
        if os.path.realpath(path) in taken:
            raise InputError(
                f"cannot write {path}: it is an input or another output; choose a new name"
            )
        taken.add(os.path.realpath(path))


def plot_target(path: Path | None) -> tuple[Path | None, Sequence[str]]:
    if path is not None:
        optional("matplotlib", "plot")
    return path, (".png", ".svg", ".pdf")


@contextmanager
def compile_notice() -> Iterator[None]:
    """Say so, once, if Numba starts to compile."""
    from numba.core import event

    class Notice(event.Listener):
        said = False

        def on_start(self, _: Any) -> None:
            if not self.said:
                self.said = True
                click.echo("Compiling the kernels; later runs reuse them.", err=True)

        def on_end(self, _: Any) -> None:
            """Nothing more to say."""

    with event.install_listener("numba:compile", Notice()):
        yield


def report(net: Network, rows: Iterable[tuple[str, str]]) -> None:
    size = f"{len(net.bus_ids):,} buses, {len(net.from_bus):,} branches"
    for label, text in [("Network", f"{net.name}: {size}" if net.name else size), *rows]:
        click.echo(f"{label:<19}{text}")


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.1f} s"


def power(value: float, unit: str) -> str:
    """MW or Mvar, in the thousandths of it that suit a small value."""
    return f"{value:,.3f} M{unit}" if abs(value) >= 1 else f"{value * 1e3:.3f} k{unit}"
