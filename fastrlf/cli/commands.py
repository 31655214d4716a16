"""The arguments and help of the commands that solve load flows and handle networks.

`--help` loads this module, so each command imports its work only when it runs.
"""

from contextlib import suppress
from typing import Any

import click

from fastrlf.cli import options


def _parse_power_factor(
    context: click.Context, option: click.Parameter, text: str | None
) -> float | str | None:
    if text is None or text == "keep":
        return text
    with suppress(ValueError):
        if 0 < float(text) <= 1:
            return float(text)
    raise click.BadParameter("give a number above 0 and up to 1, or keep")


@click.command()
@click.argument("network")
@click.option(
    "-o",
    "--out",
    type=options.PATH,
    help="Write the buses to a .csv file, or all results to .json.",
)
@click.option("--branches", type=options.PATH, help="Write the branches to a .csv file.")
@click.option("--json", "as_json", is_flag=True, help="Print all results as JSON, and no summary.")
@options.plot("the voltage profile")
@click.option("--map", "map_file", type=options.PATH, help="Draw the network at its coordinates.")
@click.option(
    "--map-by", type=click.Choice(["voltage", "loading"]), default="voltage", help="Its colours."
)
@click.option("--load-factor", type=float, default=1.0, help="Scale all loads.")
@click.option(
    "--method",
    type=click.Choice(["approx-newton", "newton", "gradient", "sweep", "newton-raphson"]),
    default="approx-newton",
    help="By default the paper's approximate Newton method.",
)
@click.option(
    "--retraction", type=click.Choice(["qe2", "qe1", "bfm"]), help="It implies the manifold."
)
@click.option(
    "--init", type=click.Choice(["warm", "flat"]), default="warm", help="The start point."
)
@click.option(
    "--linear-solver",
    type=click.Choice(["tree", "superlu", "cholmod"]),
    help="For the tangent system.",
)
@options.voltage_limits
@options.solver
@click.option(
    "--history", is_flag=True, help="Show the cost, gradient norm and step of each iteration."
)
@options.reading
def solve(**arguments: Any) -> None:
    """Solve the load flow of NETWORK, and print a summary."""
    from fastrlf.cli.single import run_solve

    run_solve(**arguments)


@click.command("compile")
def compile_kernels() -> None:
    """Compile all kernels now, so that no later call has to."""
    from fastrlf.cli.compiling import run_compile

    run_compile()


@click.command()
def cases() -> None:
    """List the bundled feeders."""
    from fastrlf.cli.networks import run_cases

    run_cases()


@click.command()
@click.argument("network")
@click.argument("profiles", type=options.PATH, required=False)
@click.option(
    "--shapes", type=click.Choice(["daily", "yearly"]), help="OpenDSS: its own, for PROFILES."
)
@click.option(
    "-o", "--out", type=options.PATH, help="Write a row for each step to a .parquet or .csv file."
)
@click.option("--voltages", type=options.PATH, help="Write a row for each step and bus.")
@click.option("--flows", type=options.PATH, help="Write a row for each step and branch.")
@options.plot("the lowest and highest voltage")
@options.threads
@click.option(
    "--date-order", type=click.Choice(["dmy", "mdy"]), help="For dates such as 01/02/2025."
)
@click.option("--timezone", help="Of local times across a clock change, such as Europe/Berlin.")
@click.option(
    "--unit",
    type=click.Choice(["kw", "mw", "w"], case_sensitive=False),
    help="Of the loads whose headers state none.",
)
@click.option(
    "--power-factor",
    callback=_parse_power_factor,
    metavar="NUMBER|keep",
    help="For loads without Q: a lagging power factor, or each bus's own.",
)
@click.option("--allow-gaps", is_flag=True, help="Accept steps of unequal length.")
@click.option(
    "--step-minutes",
    type=click.FloatRange(0, min_open=True),
    help="If the steps are only numbered.",
)
@options.voltage_limits
@options.solver
@options.reading
def timeseries(**arguments: Any) -> None:
    """Solve NETWORK for each row of PROFILES.

    PROFILES is a CSV, Parquet or .xlsx file. Beside `time` it has `load_factor`, or loads such
    as `p_kw_18` and `q_kvar_18` for bus 18, or the columns `bus`, `p_kw` and `q_kvar`.
    `source_vm_pu` is optional. In an unbalanced network, loads go by their own names.
    """
    from fastrlf.cli.series import run_timeseries

    run_timeseries(**arguments)


@click.command()
@click.argument("network")
@click.argument("target", type=options.PATH)
@options.reading
def convert(**arguments: Any) -> None:
    """Write NETWORK in another format.

    TARGET is a .npz or .m file, an .xlsx workbook, or a folder for CSV tables. Only the first
    holds an unbalanced network, or controls.
    """
    from fastrlf.cli.networks import run_convert

    run_convert(**arguments)


COMMANDS = (solve, timeseries, convert, cases, compile_kernels)
