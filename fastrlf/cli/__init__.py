"""The `fastrlf` command. This module declares it; the work is imported only when it is done."""

import atexit
import gc
import signal
import sys
import warnings
from contextlib import suppress
from typing import Any

import click

from fastrlf import __version__
from fastrlf.cli import commands, planning_commands
from fastrlf.compiled.notice import naming_every_topic
from fastrlf.errors import ConvergenceError, FastrlfError, FastrlfWarning

BAD_INPUT, NO_SOLUTION, INTERRUPTED = 2, 3, 130


@click.group(
    commands=[*commands.COMMANDS, *planning_commands.COMMANDS],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit codes: 0 success, 2 bad input, 3 no solution.",
)
@click.version_option(__version__, prog_name="fastrlf")
def cli() -> None:
    """Load flow of distribution feeders.

    NETWORK is the name of a bundled feeder, or a MATPOWER (.m, .mat), OpenDSS (.dss),
    pandapower (.json) or fastrlf (.npz) file, or tables (.csv, .txt, .xlsx, or a folder).
    """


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
