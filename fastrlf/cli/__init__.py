"""The `fastrlf` command. This module declares it; the work is imported only when it is done."""

import atexit
import gc
import signal
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from fastrlf import __version__
from fastrlf.compiled.notice import naming_every_topic
from fastrlf.errors import ConvergenceError, FastrlfError, FastrlfWarning

BAD_INPUT, NO_SOLUTION, INTERRUPTED = 2, 3, 130

_PATH = click.Path(path_type=Path)
_READING = [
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
]
_tol = click.option(
    "--tol", type=float, default=1e-6, show_default=True, help="Tolerance, per unit."
)
_max_iter = click.option("--max-iter", type=int, help="Iteration limit.")
_limits = click.option(
    "--enforce-q-limits", is_flag=True, help="Hold generators to their reactive limits."
)
_controls = click.option(
    "--controls/--no-controls", default=True, help="Let regulators, capacitors and inverters act."
)


def _reads_network(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_READING):
        command = option(command)
    return command


def _power_factor(
    context: click.Context, option: click.Parameter, text: str | None
) -> float | str | None:
    if text is None or text == "keep":
        return text
    with suppress(ValueError):
        if 0 < float(text) <= 1:
            return float(text)
    raise click.BadParameter("give a number above 0 and up to 1, or keep")


def _plot(what: str) -> Callable[..., Any]:
    return click.option("--plot", type=_PATH, help=f"Plot {what} to a .png, .svg or .pdf file.")


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit codes: 0 success, 2 bad input, 3 no solution.",
)
@click.version_option(__version__, prog_name="fastrlf")
def cli() -> None:
    """Load flow of distribution feeders.

    NETWORK is the name of a bundled feeder, or a MATPOWER (.m, .mat), OpenDSS (.dss),
    pandapower (.json) or fastrlf (.npz) file, or tables (.csv, .txt, .xlsx, or a folder).
    """


@cli.command()
@click.argument("network")
@click.option(
    "-o", "--out", type=_PATH, help="Write the buses to a .csv file, or all results to .json."
)
@click.option("--branches", type=_PATH, help="Write the branches to a .csv file.")
@click.option("--json", "as_json", is_flag=True, help="Print all results as JSON, and no summary.")
@_plot("the voltage profile")
@click.option("--map", "map_file", type=_PATH, help="Draw the network at its coordinates.")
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
@_tol
@_max_iter
@_limits
@_controls
@click.option(
    "--history", is_flag=True, help="Show the cost, gradient norm and step of each iteration."
)
@_reads_network
def solve(**options: Any) -> None:
    """Solve the load flow of NETWORK, and print a summary."""
    from fastrlf.cli.commands import run_solve

    run_solve(**options)


@cli.command("compile")
def compile_kernels() -> None:
    """Compile all kernels now, so that no later call has to."""
    from fastrlf.cli.compiling import run_compile

    run_compile()


@cli.command()
def cases() -> None:
    """List the bundled feeders."""
    from fastrlf.cases import CASES, UNBALANCED, case

    click.echo(f"{'Name':<12}{'Buses':>6}{'Load (MW)':>11}  Description")
    for name, description in CASES.items():
        net = case(name)
        click.echo(f"{name:<12}{len(net.bus_ids):>6,}{net.p_load_mw.sum():>11.3f}  {description}")
    click.echo(f"\nWith --unbalanced: {', '.join(UNBALANCED)}.")


@cli.command()
@click.argument("network")
@click.argument("profiles", type=_PATH, required=False)
@click.option(
    "--shapes", type=click.Choice(["daily", "yearly"]), help="OpenDSS: its own, for PROFILES."
)
@click.option(
    "-o", "--out", type=_PATH, help="Write a row for each step to a .parquet or .csv file."
)
@click.option("--voltages", type=_PATH, help="Write a row for each step and bus.")
@click.option("--flows", type=_PATH, help="Write a row for each step and branch.")
@_plot("the lowest and highest voltage")
@click.option("--threads", type=int, help="By default, all cores.")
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
    callback=_power_factor,
    metavar="NUMBER|keep",
    help="For loads without Q: a lagging power factor, or each bus's own.",
)
@click.option("--allow-gaps", is_flag=True, help="Accept steps of unequal length.")
@click.option(
    "--step-minutes",
    type=click.FloatRange(0, min_open=True),
    help="If the steps are only numbered.",
)
@_tol
@_max_iter
@_limits
@_controls
@_reads_network
def timeseries(**options: Any) -> None:
    """Solve NETWORK for each row of PROFILES.

    PROFILES is a CSV, Parquet or .xlsx file. Beside `time` it has `load_factor`, or loads such
    as `p_kw_18` and `q_kvar_18` for bus 18, or the columns `bus`, `p_kw` and `q_kvar`.
    `source_vm_pu` is optional. In an unbalanced network, loads go by their own names.
    """
    from fastrlf.cli.series import run_timeseries

    run_timeseries(**options)


@cli.command()
@click.argument("network")
@click.option("-o", "--out", type=_PATH, help="Write the PV curve to a .csv file.")
@_plot("the PV curve")
@_limits
@_reads_network
def loadability(**options: Any) -> None:
    """Find the largest load factor at which NETWORK has a solution."""
    from fastrlf.cli.commands import run_loadability

    run_loadability(**options)


@cli.command()
@click.argument("network")
@click.option(
    "--kind",
    type=click.Choice(["one-step", "lindistflow", "flat-tangent"]),
    default="one-step",
    show_default=True,
)
@click.option("-o", "--out", type=_PATH, help="Write the voltages to a .csv file.")
@_reads_network
def approximate(**options: Any) -> None:
    """Approximate the voltages of NETWORK."""
    from fastrlf.cli.commands import run_approximate

    run_approximate(**options)


@cli.command("hosting-capacity")
@click.argument("network")
@click.option("-o", "--out", type=_PATH, help="Write a row for each bus to a .csv file.")
@_plot("the capacities")
@click.option("--buses", help="Only these, separated by commas.")
@click.option("--kind", type=click.Choice(["generation", "load"]), default="generation")
@click.option("--power-factor", type=float, default=1.0, help="Negative if a generator absorbs Q.")
@click.option("--vm-min-pu", type=float, help="In place of the network's limits.")
@click.option("--vm-max-pu", type=float, help="Likewise.")
@click.option("--max-change-pu", type=float, help="The most by which any voltage may change.")
@click.option("--ratings/--no-ratings", default=True, help="Whether the ratings count.")
@click.option("--reverse-flow/--no-reverse-flow", default=True, help="Allow it at the sources.")
@click.option("--connection", type=click.Choice(["wye", "delta"]), default="wye")
@click.option(
    "--load-factor", type=float, multiple=True, help="Repeat it for the worst of several."
)
@_reads_network
def hosting_capacity(**options: Any) -> None:
    """Find the most that can connect at each bus of NETWORK alone."""
    from fastrlf.cli.planning import run_hosting_capacity

    run_hosting_capacity(**options)


@cli.command()
@click.argument("network")
@click.option(
    "--objective",
    type=click.Choice(["cost", "losses", "curtailment"]),
    help="By default the cost, if there is one.",
)
@click.option("-o", "--out", type=_PATH, help="Write the voltages and prices to a .csv file.")
@click.option("--generators", type=_PATH, help="Write the dispatch to a .csv file.")
@click.option("--dispatched", type=_PATH, help="Write the network with that dispatch.")
@_reads_network
def optimize(**options: Any) -> None:
    """Find an optimal power flow of NETWORK."""
    from fastrlf.cli.planning import run_optimize

    run_optimize(**options)


@cli.command()
@click.argument("network")
@click.argument("target", type=_PATH)
@_reads_network
def convert(**options: Any) -> None:
    """Write NETWORK in another format.

    TARGET is a .npz or .m file, an .xlsx workbook, or a folder for CSV tables. Only the first
    holds an unbalanced network, or controls.
    """
    from fastrlf.cli.commands import run_convert

    run_convert(**options)


def _fail(error: object, code: int) -> None:
    click.echo(f"Error: {error}", err=True)
    sys.exit(code)


def main() -> None:
    """Run the command, and turn errors into messages and exit codes."""
    shown: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        # What other libraries deprecate is nothing that a user of the command can mend.
        if str(message) not in shown and not issubclass(
            category, DeprecationWarning | FutureWarning
        ):
            shown.add(str(message))
            click.echo(f"Warning: {message}", err=True)

    # Unwinding removes partial outputs, which the default action on SIGTERM would leave.
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # Importing Numba makes many objects and no garbage. Collecting would take a fifth of a command.
    thresholds = gc.get_threshold()
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    try:
        with warnings.catch_warnings(), naming_every_topic():
            warnings.simplefilter("always", FastrlfWarning)
            warnings.showwarning = show
            cli.main(prog_name="fastrlf", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        sys.exit(BAD_INPUT)
    except click.Abort:
        _fail("interrupted", INTERRUPTED)
    except FastrlfError as error:
        _fail(error, NO_SOLUTION if isinstance(error, ConvergenceError) else BAD_INPUT)
    except OSError as error:  # such as a full disk behind the standard output
        with suppress(OSError):
            sys.stdout.close()
        _fail(error.strerror or error, BAD_INPUT)
    finally:
        signal.signal(signal.SIGTERM, before)
        gc.set_threshold(*thresholds)
