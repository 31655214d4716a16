"""Run an OpenDSS script for its circuit alone.

The script is fed to a private engine one command at a time. Reports are left out, redirects
are followed here, and the engine's own folder is a temporary one. So nothing is opened, run or
written, and an error has its file and line.
"""

import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

from fastrlf.errors import ConvergenceError, InputError, UnsupportedError, optional
from fastrlf.io import limits
from fastrlf.io.files import note_input, on_one_line
from fastrlf.io.opendss import syntax
from fastrlf.io.opendss.bases import set_missing_bases
from fastrlf.io.opendss.engine import Engine, rebuild_matrices
from fastrlf.io.opendss.syntax import find_path

_MOST_COMMANDS = 5 * limits.BUSES
_MOST_FILES = 20_000
_ENOUGH_ITERATIONS = 100  # the IEEE feeders need more than OpenDSS's usual 15, and 10 for controls
_NO_SOLUTION_CODES = (482, 485)  # the solution was aborted, or the controls did not come to rest
_SNAPSHOT_MODE = 0
_ENGINE_LOCK = threading.Lock()  # the engine's permissions belong to the whole process


class _Solves(Enum):
    """What becomes of a script's own `solve` commands."""

    RUN = auto()
    MUST_CONVERGE = auto()
    SKIP = auto()


def _unsolved(master: Path, reason: str) -> ConvergenceError:
    return ConvergenceError(
        f"{master}: OpenDSS itself cannot solve this circuit ({reason}), so it has no equivalent; "
        "make it converge in OpenDSS first"
    )


class _ScriptRun:
    """One run of a master file. It collects the `coordinate_files` that the script names."""

    def __init__(
        self, engine: Engine, scratch: str, master: Path, encoding: str | None, solves: _Solves
    ) -> None:
        self.coordinate_files: list[Path] = []
        self._engine = engine
        self._scratch = scratch
        self._master = master
        self._encoding = encoding
        self._solves = solves
        self._folder = master.parent  # where relative paths start
        self._command_count = 0
        self._file_count = 0
        self._placed_error: InputError | None = None
        numbers = range(1, engine.Executive.NumCommands() + 1)
        self._known_words = [engine.Executive.Command(number).lower() for number in numbers]

    def run(self) -> None:
        self._engine.Basic.DataPath(self._scratch)
        self._run_file(self._master, depth=0)
        if not self._engine.Basic.NumCircuits():
            raise InputError("this script makes no circuit; open the master file")

    def solve(self, line: str) -> None:
        """Send a `solve` command. If the engine gives up, that is a `ConvergenceError`."""
        try:
            self._engine.Text.Command(line)
        except self._engine.DSSException as error:
            if self._engine.Basic.NumCircuits() and error.args[0] in _NO_SOLUTION_CODES:
                raise _unsolved(self._master, on_one_line(str(error))) from None
            raise
        if self._solves is _Solves.MUST_CONVERGE and not self._engine.Solution.Converged():
            raise _unsolved(self._master, "no convergence")

    def _run_file(self, path: Path, depth: int) -> None:
        self._file_count += 1
        if depth > limits.NESTING or self._file_count > _MOST_FILES:
            raise InputError("the redirects pass the limit; does a file redirect to itself?")
        self._folder = path.parent
        for number, line in syntax.numbered_lines(path, self._encoding):
            try:
                self._run_line(line, depth)
            except (InputError, OSError, self._engine.DSSException) as error:
                if error is self._placed_error:  # it comes from a file further in
                    raise
                place = (
                    f"line {number}" if path == self._master else f"line {number} of {path.name}"
                )
                error_class = type(error) if isinstance(error, InputError) else InputError
                self._placed_error = error_class(f"{place}: {on_one_line(str(error))}")
                raise self._placed_error from None

    def _run_line(self, line: str, depth: int) -> None:
        self._command_count += 1
        if self._command_count > _MOST_COMMANDS:
            raise InputError(f"the script passes the limit of {_MOST_COMMANDS:,} commands")
        word, arguments = syntax.parse_command(line, self._known_words)
        if word in syntax.BUILDING_COMMANDS:
            self._send(word, line)
        elif word == "compile":
            self._run_file(self._script_path(arguments), depth + 1)
        elif word == "redirect":  # unlike `compile`, it comes back to its folder
            folder = self._folder
            self._run_file(self._script_path(arguments), depth + 1)
            self._folder = folder
        elif word == "cd":
            self._folder = find_path(self._folder, arguments)
        elif word in ("buscoords", "latlongcoords"):
            self._note_coordinates(syntax.file_argument(arguments))
        elif word not in syntax.REPORTING_COMMANDS:
            raise UnsupportedError(f"the command {word!r:.40} is not run when reading; remove it")

    def _script_path(self, arguments: str) -> Path:
        path = find_path(self._folder, syntax.file_argument(arguments))
        return path if path.exists() else find_path(path.parent, f"{path.name}.dss")

    def _note_coordinates(self, written: str) -> None:
        if written:
            path = find_path(self._folder, written)
            note_input(path)
            self.coordinate_files.append(path)

    def _data_file(self, written: str) -> Path:
        path = find_path(self._folder, written).resolve()
        note_input(path)
        return path

    def _send(self, word: str, line: str) -> None:
        if word in ("set", "solve"):
            line = self._without_data_path(line)
        line = syntax.made_safe(line, self._data_file)
        if word == "solve" and self._solves is _Solves.SKIP:
            word = "set"  # a solve takes options too, and those stay
            line = " ".join([word, *line.split(maxsplit=1)[1:]])

        if word == "solve":
            self.solve(line)
        elif word != "set" or "=" in line:  # a `set` may have lost all its options
            self._engine.Text.Command(line)
        if word in ("clear", "clearall"):
            self._engine.Basic.DataPath(self._scratch)

    def _without_data_path(self, line: str) -> str:
        """The engine would write there, so the option only moves the folder for reading."""
        line, written = syntax.split_data_path(line)
        if written is not None:
            folder = find_path(self._folder, written)
            if folder.is_dir():
                self._folder = folder
        return line


@contextmanager
def _private_engine() -> Iterator[tuple[Engine, str]]:
    """An engine that may start no program and change no folder, and a folder for it to write in."""
    dss = optional("opendssdirect", "opendss")
    permissions = [dss.Basic.AllowChangeDir, dss.Basic.AllowEditor, dss.Basic.AllowDOScmd]
    with _ENGINE_LOCK, tempfile.TemporaryDirectory() as scratch:
        were_allowed = [permission() for permission in permissions]
        for permission in permissions:
            permission(False)
        engine = dss.NewContext()
        try:
            yield engine, scratch
        except dss.DSSException as error:
            raise InputError(f"OpenDSS says: {on_one_line(str(error))}") from None
        finally:
            engine.Basic.ClearAll()
            for permission, was_allowed in zip(permissions, were_allowed, strict=True):
                permission(was_allowed)


@contextmanager
def solved_circuit(path: Path, encoding: str | None) -> Iterator[Engine]:
    """A private OpenDSS engine that holds the circuit, solved as a snapshot."""
    with _private_engine() as (engine, scratch):
        script = _ScriptRun(engine, scratch, path, encoding, _Solves.RUN)
        script.run()
        solution = engine.Solution
        solution.MaxIterations(max(solution.MaxIterations(), _ENOUGH_ITERATIONS))
        solution.MaxControlIterations(max(solution.MaxControlIterations(), _ENOUGH_ITERATIONS))
        script.solve("solve mode=snapshot")
        if not solution.Converged():
            raise _unsolved(path, f"no convergence in {solution.Iterations()} iterations")
        set_missing_bases(engine)
        yield engine


class OpenCircuit(NamedTuple):
    engine: Engine
    coordinate_files: list[Path]


@contextmanager
def circuit_as_left(path: Path, encoding: str | None) -> Iterator[OpenCircuit]:
    """A private engine with the circuit as its script leaves it, and its matrices built.

    The script's own solves move its taps. If one fails, it runs again without any.
    """
    with _private_engine() as (engine, scratch):
        script = _ScriptRun(engine, scratch, path, encoding, _Solves.MUST_CONVERGE)
        try:
            script.run()
        except ConvergenceError:
            engine.Basic.ClearAll()
            script = _ScriptRun(engine, scratch, path, encoding, _Solves.SKIP)
            script.run()
        if engine.Solution.Mode() != _SNAPSHOT_MODE:
            control_mode = engine.Solution.ControlMode()
            engine.Text.Command("set mode=snapshot")  # this resets the control mode
            engine.Solution.ControlMode(control_mode)
        rebuild_matrices(engine)
        set_missing_bases(engine)
        yield OpenCircuit(engine, script.coordinate_files)
