"""Options that several commands share, as decorators.

`--help` loads this module, so it imports neither NumPy nor Numba.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, TypedDict

import click

Callback = Callable[..., None]
Decorator = Callable[[Callback], Callback]

PATH = click.Path(path_type=Path)


def _combined(*decorators: Decorator) -> Decorator:
    """One decorator for several. The help lists their options in this order."""

    def decorate(command: Callback) -> Callback:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


@dataclass(frozen=True)
class NetworkArgument:
    """The argument NETWORK, and the flags that say how to read it. None is a flag left out."""

    name: str  # of a file, a folder or a bundled feeder
    base_kv: float | None
    base_mva: float | None
    columns: tuple[str, ...]
    ignore: str | None
    source: str | None
    source_vm_pu: float | None
    frequency_hz: float | None
    decimal: str | None
    encoding: str | None
    primary_only: bool
    unbalanced: bool


_reading_flags = _combined(
    click.option("--base-kv", type=float, help="Tables: line-to-line voltage of the buses."),
    click.option("--base-mva", type=float, help="Tables: base of the per-unit columns."),
    click.option(
        "--columns",
        multiple=True,
        help="Tables: column order, such as from,to,r_ohm,x_ohm. For several tables, repeat it "
        "with their names: lines=from,to,r_ohm,x_ohm.",
    ),
    click.option("--ignore", help="Tables: headers of the columns to leave out."),
    click.option("--source", help="Tables: the source bus."),
    click.option(
        "--source-vm-pu", type=float, help="Voltage of the sources, in place of the stated one."
    ),
    click.option("--frequency-hz", type=float, help="Tables: frequency, for capacitances."),
    click.option("--decimal", type=click.Choice([".", ","]), help="Tables: the decimal mark."),
    click.option("--encoding", help="Code page of text files, such as cp1251."),
    click.option("--primary-only", is_flag=True, help="OpenDSS: lump everything below 1 kV."),
    click.option("--unbalanced", is_flag=True, help="Keep all phases, conductors and controls."),
)


def reading(command: Callback) -> Callback:
    """Add the flags for reading NETWORK, and pass them on with it as one `NetworkArgument`.

    It goes below all other decorators of a command.
    """
    flag_names = [field.name for field in fields(NetworkArgument) if field.name != "name"]

    @functools.wraps(command)
    def with_network_argument(network: str, **arguments: Any) -> None:
        flags = {name: arguments.pop(name) for name in flag_names}
        command(network=NetworkArgument(network, **flags), **arguments)

    return _reading_flags(with_network_argument)


voltage_limits = _combined(
    click.option("--vm-min-pu", type=float, help="Lower voltage limit, in place of the network's."),
    click.option("--vm-max-pu", type=float, help="Upper voltage limit, in place of the network's."),
)

enforce_q_limits = click.option(
    "--enforce-q-limits", is_flag=True, help="Hold generators to their reactive limits."
)

controls = click.option(
    "--controls/--no-controls", default=True, help="Let regulators, capacitors and inverters act."
)

threads = click.option("--threads", type=int, help="How many cores to use; by default all.")


class SolverOptions(TypedDict):
    """What the `solver` flags pass to a command, under the names that the solvers take."""

    tol: float
    max_iter: int | None
    enforce_q_limits: bool
    controls: bool


solver = _combined(
    click.option("--tol", type=float, default=1e-6, show_default=True, help="Tolerance, per unit."),
    click.option("--max-iter", type=int, help="Iteration limit."),
    enforce_q_limits,
    controls,
)


def plot(subject: str) -> Decorator:
    """The option --plot, for a plot of `subject`."""
    return click.option("--plot", type=PATH, help=f"Plot {subject} to a .png, .svg or .pdf file.")
