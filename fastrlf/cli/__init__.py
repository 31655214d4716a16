"""The `fastrlf` command: its entry point, and how errors become messages and exit codes.

`commands` and `planning_commands` declare the subcommands. The other modules do the work, and
load only when a subcommand runs, so that `--help` needs neither NumPy nor Numba.
"""

import atexit
import errno
import gc
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

import click

from fastrlf import __version__
from fastrlf.cli import commands, planning_commands
from fastrlf.compiled.announcements import naming_every_topic
from fastrlf.errors import ConvergenceError, FastrlfError, FastrlfWarning

BAD_INPUT = 2
NO_SOLUTION = 3
INTERRUPTED = 128 + signal.SIGINT  # as shells report a signal
TERMINATED = 128 + signal.SIGTERM

# Importing Numba makes many objects and no garbage. With Python's own threshold, collecting
# would take a fifth of a command's time.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000


@click.group(
    commands=[*commands.COMMANDS, *planning_commands.COMMANDS],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit codes: 0 success, 2 bad input or too little memory, 3 no solution.",
)
@click.version_option(__version__, prog_name="fastrlf")
def cli() -> None:
    """Load flow of distribution feeders.

    NETWORK is the name of a bundled feeder, or a MATPOWER (.m, .mat), OpenDSS (.dss),
    pandapower (.json) or fastrlf (.npz) file, or tables (.csv, .txt, .xlsx, or a folder).
    """


def main() -> None:
    """Run the command, and turn errors into messages and exit codes."""
    _escape_unprintable_names()
    try:
        with _unwinding_on_sigterm(), _rare_collection(), _plain_warnings(), naming_every_topic():
            cli.main(prog_name="fastrlf", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        sys.exit(BAD_INPUT)
    except click.Abort:
        _fail("interrupted", INTERRUPTED)
    except Exception as error:
        _explain_and_exit(error)


def _explain_and_exit(error: Exception) -> NoReturn:
    """Exit with a message if the user can mend the error. Any other is a bug, and is raised."""
    shortage = _memory_shortage_behind(error)
    if shortage is not None:
        detail = f" ({shortage})" if str(shortage) else ""
        _fail(
            f"there is not enough memory{detail}. Close other programs, or give the command less "
            "at once: a smaller network, a shorter profile file, or fewer --threads",
            BAD_INPUT,
        )
    if isinstance(error, ConvergenceError):
        _fail(str(error), NO_SOLUTION)
    if isinstance(error, FastrlfError):
        _fail(str(error), BAD_INPUT)
    if isinstance(error, OSError):  # such as a full disk behind the standard output
        with suppress(OSError):
            sys.stdout.close()  # or Python would try to flush it again as it exits
        _fail(error.strerror or str(error), BAD_INPUT)
    raise error


def _memory_shortage_behind(error: BaseException | None) -> BaseException | None:
    """The failed allocation that led to an error, if one did.

    A reader may have taken it for a damaged file, so the earlier errors of the chain count too.
    NumPy's and PyArrow's errors are subclasses of MemoryError.
    """
    while error is not None:
        system_refused = isinstance(error, OSError) and error.errno == errno.ENOMEM
        no_room_for_stack = isinstance(error, RuntimeError) and "start new thread" in str(error)
        if isinstance(error, MemoryError) or system_refused or no_room_for_stack:
            return error
        error = error.__context__
    return None


def _fail(message: str, exit_code: int) -> NoReturn:
    click.echo(f"Error: {message}", err=True)
    sys.exit(exit_code)


def _escape_unprintable_names() -> None:
    """Print escapes for letters that the terminal's code page lacks, in place of failing."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")


@contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    """Exit by an exception on SIGTERM. That removes partial outputs; the default would not."""
    previous_handler = signal.signal(signal.SIGTERM, lambda *_: sys.exit(TERMINATED))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous_handler)


@contextmanager
def _rare_collection() -> Iterator[None]:
    """Collect garbage seldom, and not at all when the process exits."""
    previous_thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*previous_thresholds)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each distinct warning once, without a file name or a line of code."""
    already_shown: set[str] = set()

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        # What other libraries deprecate is nothing that a user of the command can mend.
        is_deprecation = issubclass(category, DeprecationWarning | FutureWarning)
        if not is_deprecation and str(message) not in already_shown:
            already_shown.add(str(message))
            click.echo(f"Warning: {message}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", FastrlfWarning)
        warnings.showwarning = show
        yield
