"""The commands that solve nothing: `convert` and `cases`."""

from pathlib import Path

import click

from fastrlf.cases import CASES, UNBALANCED, case
from fastrlf.cli.common import open_network, report
from fastrlf.cli.options import NetworkArgument
from fastrlf.io import write


def run_convert(network: NetworkArgument, target: Path) -> None:
    """Write a network in the format that the target's extension names."""
    net = open_network(network, (target, ()))
    write(net, target)
    report(net, [("Written to", str(target))])


def run_cases() -> None:
    """Print a table of the bundled feeders."""
    click.echo(f"{'Name':<12}{'Buses':>6}{'Load (MW)':>11}  Description")
    for name, description in CASES.items():
        net = case(name)
        click.echo(f"{name:<12}{len(net.bus_ids):>6,}{net.p_load_mw.sum():>11.3f}  {description}")
    click.echo(f"\nWith --unbalanced: {', '.join(UNBALANCED)}.")
