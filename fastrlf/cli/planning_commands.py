"""The arguments and help of the planning commands.

`--help` loads this module, so each command imports its work only when it runs.
"""

from typing import Any

import click

from fastrlf.cli import options


@click.command()
@click.argument("network")
@click.option("-o", "--out", type=options.PATH, help="Write the PV curve to a .csv file.")
@options.plot("the PV curve")
@options.enforce_q_limits
@options.reading
def loadability(**arguments: Any) -> None:
    """Find the largest load factor at which NETWORK has a solution."""
    from fastrlf.cli.studies import run_loadability

    run_loadability(**arguments)


@click.command()
@click.argument("network")
@click.option(
    "--kind",
    type=click.Choice(["one-step", "lindistflow", "flat-tangent"]),
    default="one-step",
    show_default=True,
)
@click.option("-o", "--out", type=options.PATH, help="Write the voltages to a .csv file.")
@options.reading
def approximate(**arguments: Any) -> None:
    """Approximate the voltages of NETWORK."""
    from fastrlf.cli.studies import run_approximate

    run_approximate(**arguments)


@click.command("hosting-capacity")
@click.argument("network")
@click.option("-o", "--out", type=options.PATH, help="Write a row for each bus to a .csv file.")
@options.plot("the capacities")
@click.option("--buses", help="Only these, separated by commas.")
@click.option("--kind", type=click.Choice(["generation", "load"]), default="generation")
@click.option("--power-factor", type=float, default=1.0, help="Negative if a generator absorbs Q.")
@options.voltage_limits
@click.option("--max-change-pu", type=float, help="The most by which any voltage may change.")
@click.option("--ratings/--no-ratings", default=True, help="Whether the ratings count.")
@click.option("--reverse-flow/--no-reverse-flow", default=True, help="Allow it at the sources.")
@click.option("--connection", type=click.Choice(["wye", "delta"]), default="wye")
@click.option(
    "--load-factor", type=float, multiple=True, help="Repeat it for the worst of several."
)
@options.enforce_q_limits
@options.controls
@options.threads
@options.reading
def hosting_capacity(**arguments: Any) -> None:
    """Find the most that can connect at each bus of NETWORK alone."""
    from fastrlf.cli.planning import run_hosting_capacity

    run_hosting_capacity(**arguments)


@click.command()
@click.argument("network")
@click.option(
    "--objective",
    type=click.Choice(["cost", "losses", "curtailment"]),
    help="By default the cost, if there is one.",
)
@click.option(
    "-o", "--out", type=options.PATH, help="Write the voltages and prices to a .csv file."
)
@click.option("--generators", type=options.PATH, help="Write the dispatch to a .csv file.")
@click.option("--dispatched", type=options.PATH, help="Write the network with that dispatch.")
@options.voltage_limits
@options.reading
def optimize(**arguments: Any) -> None:
    """Find an optimal power flow of NETWORK."""
    from fastrlf.cli.planning import run_optimize

    run_optimize(**arguments)


COMMANDS = (loadability, approximate, hosting_capacity, optimize)
