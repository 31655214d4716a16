"""Run an OpenDSS script for its circuit alone.

The script is fed to a private engine one command at a time. Reports are left out, redirects
are followed here, and the engine's own folder is a temporary one. So nothing is opened, run or
written, and an error has its file and line.
"""

import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fastrlf.errors import ConvergenceError, InputError, UnsupportedError, optional
from fastrlf.io import limits
from fastrlf.io.files import note_input, read_text
from fastrlf.io.opendss.bases import set_missing_bases

_BUILDING = frozenset(
    """new edit more m ~ select solve enable disable open close set clear clearall batchedit reset
    calcvoltagebases setkvbase makebuslist buildy init sample next var reprocessbuses remove reduce
    setloadandgenkv allocateloads reconductor rephase updatestorage finishtimestep""".split()
)
_REPORTS = frozenset(
    """show export plot save dump visualize fileedit formedit summary totals help about get ?
    buscoords latlongcoords setbusxy interpolate rotate addbusmarker clearbusmarkers closedi
    di_plot comparecases yearlycurves voltages currents powers seqvoltages seqcurrents seqpowers
    losses phaselosses cktlosses puvoltages vdiff uuids guids panel wait top relcalc""".split()
)
_COMMAND = re.compile(r"\s*+(~|[^\s,=]++)(\s*+=)?(.*)")
_COMMENT = re.compile(r"""(?:"[^"]*+"|'[^']*+'|[^!/]|/(?!/))*+""")
_PATH = r"""("[^"]*+"|'[^']*+'|\([^)]*+\)|\[[^\]]*+\]|[^\s,)\]}"']++)"""
_DATA_FILE = re.compile(r"\b((?:csv|sng|dbl|pqcsv)?file)\s*+=\s*+" + _PATH, re.IGNORECASE)
_QUOTED_FILE = re.compile(
    r"""(["'])\s*+((?:csv|sng|dbl)?file\s*+=(?:(?!\1).)*+)\1""", re.IGNORECASE
)
_FOLDER = re.compile(r"\bdatap\w*+\s*+=\s*+" + _PATH, re.IGNORECASE)
_LOGGING = re.compile(
    r"\b(?:editor|recorder|log|querylog|trace\w*+|debugtrace|demand\w*+|diverbose|casename"
    r"|showexport|showreports)\s*+=\s*+" + _PATH + r"|\baction\s*+=\s*+(?:dbl|sng)\w*+",
    re.IGNORECASE,
)
_UNSAFE = re.compile(r"\b(?:userm\w*+|shaftm\w*+|dynadll)\s*+=|\.\.[/\\]", re.IGNORECASE)
_MOST_COMMANDS = 5 * limits.BUSES
_MOST_FILES = 20_000
_ENGINE_LOCK = threading.Lock()  # the switches below belong to the process


def _find(folder: Path, written: str) -> Path:
    """A path as Windows would find it: either slash, any letter case."""
    path = folder
    for part in Path(written.strip("\"'()[] ").replace("\\", "/")).parts:
        if not (path / part).exists() and path.is_dir():
            part = next((p.name for p in path.iterdir() if p.name.lower() == part.lower()), part)
        path = path / part
    return path


def _lines(path: Path, encoding: str | None) -> Iterator[tuple[int, str]]:
    in_block = False
    for number, line in enumerate(read_text(path, encoding, stray_nul=True).split("\n"), 1):
        in_block = in_block or line.lstrip().startswith("/*")
        if in_block:
            in_block = "*/" not in line
        elif line := _COMMENT.match(line)[0].replace("\xa0", " ").strip():  # type: ignore[index]
            yield number, line


class _Runner:
    def __init__(self, engine: Any, scratch: str, master: Path, encoding: str | None) -> None:
        self.engine, self.scratch, self.encoding = engine, scratch, encoding
        self.master, self.folder, self.commands, self.files = master, master.parent, 0, 0
        self.solves, self.needs_solution = True, True
        self.coordinates: list[Path] = []
        count = engine.Executive.NumCommands()
        self.names = [engine.Executive.Command(k + 1).lower() for k in range(count)]

    def run(self, path: Path, depth: int = 0) -> None:
        self.files += 1
        if depth > limits.NESTING or self.files > _MOST_FILES:
            raise InputError("the redirects pass the limit; does a file redirect to itself?")
        self.folder = path.parent
        for number, line in _lines(path, self.encoding):
            try:
                self._command(line, depth)
            except (InputError, OSError, self.engine.DSSException) as error:
                if getattr(error, "is_placed", False):
                    raise
                kind = type(error) if isinstance(error, InputError) else InputError
                place = f"line {number}" + f" of {path.name}" * (path != self.master)
                placed = kind(f"{place}: {' '.join(str(error).split())}")
                placed.is_placed = True  # type: ignore[attr-defined]
                raise placed from None

    def _command(self, line: str, depth: int) -> None:
        self.commands += 1
        if self.commands > _MOST_COMMANDS:
            raise InputError(f"the script passes the limit of {_MOST_COMMANDS:,} commands")
        parts = _COMMAND.match(line)
        word, rest = (parts[1].lower(), parts[3].strip()) if parts else (line, "")
        if parts and parts[2]:
            word = "edit"  # Class.name.property=value
        elif word not in self.names:  # OpenDSS takes the first command that starts like this
            word = next((name for name in self.names if name.startswith(word)), word)
        if word in ("redirect", "compile"):
            named, before = re.match(r"(?:file\s*=\s*)?" + _PATH, rest, re.IGNORECASE), self.folder
            target = _find(self.folder, named[1] if named else "")
            self.run(
                target if target.exists() else _find(target.parent, target.name + ".dss"), depth + 1
            )
            self.folder = before if word == "redirect" else self.folder
        elif word == "cd":
            self.folder = _find(self.folder, rest)
        elif word in _BUILDING:
            self._send(word, line)
        elif word in ("buscoords", "latlongcoords"):
            if named := re.match(r"(?:file\s*=\s*)?" + _PATH, rest, re.IGNORECASE):
                self.coordinates.append(_find(self.folder, named[1]))
                note_input(self.coordinates[-1])
        elif word not in _REPORTS:
            raise UnsupportedError(f"the command {word!r:.40} is not run when reading; remove it")

    def _send(self, word: str, line: str) -> None:
        if word in ("set", "solve") and (moved := _FOLDER.search(line)):
            folder = _find(self.folder, moved[1])
            self.folder, line = folder if folder.is_dir() else self.folder, _FOLDER.sub("", line)
        line = _QUOTED_FILE.sub(r"{\2}", _LOGGING.sub("", line))  # OpenDSS takes quotes as brackets
        if _UNSAFE.search(_DATA_FILE.sub("", line)):
            raise UnsupportedError("a user-written model, or a path in a name, is not loaded")
        line = _DATA_FILE.sub(self._located, line)
        if word == "solve" and not self.solves:
            word, line = "set", "set " + "".join(line.split(maxsplit=1)[1:])  # it takes options too
        if word == "solve":
            self.solve(line)
        elif word != "set" or "=" in line:
            self.engine.Text.Command(line)
        if word.startswith("clear"):
            self.engine.Basic.DataPath(self.scratch)

    def _located(self, named: re.Match[str]) -> str:
        note_input(path := _find(self.folder, named[2]).resolve())
        return f'{named[1]}="{path}"'

    def solve(self, command: str) -> None:
        try:
            self.engine.Text.Command(command)
        except self.engine.DSSException as error:
            if self.engine.Basic.NumCircuits() and error.args[0] in (482, 485):
                raise _unsolved(self.master, " ".join(str(error).split())) from None
            raise
        if not (self.needs_solution or self.engine.Solution.Converged()):
            raise _unsolved(self.master, "no convergence")


def _unsolved(path: Path, reason: str) -> ConvergenceError:
    return ConvergenceError(
        f"{path}: OpenDSS itself cannot solve this circuit ({reason}), so it has no equivalent; "
        "make it converge in OpenDSS first"
    )


@contextmanager
def _private_engine(path: Path, encoding: str | None) -> Iterator[_Runner]:
    dss = optional("opendssdirect", "opendss")
    switches = [dss.Basic.AllowChangeDir, dss.Basic.AllowEditor, dss.Basic.AllowDOScmd]
    with _ENGINE_LOCK, tempfile.TemporaryDirectory() as scratch:
        before = [switch() for switch in switches]
        for switch in switches:
            switch(False)
        engine = dss.NewContext()
        try:
            engine.Basic.DataPath(scratch)
            yield _Runner(engine, scratch, path, encoding)
        except dss.DSSException as error:
            raise InputError(f"OpenDSS says: {' '.join(str(error).split())}") from None
        finally:
            engine.Basic.ClearAll()
            for switch, value in zip(switches, before, strict=True):
                switch(value)


def _run_master(runner: _Runner) -> None:
    runner.run(runner.master)
    if not runner.engine.Basic.NumCircuits():
        raise InputError("this script makes no circuit; open the master file")


@contextmanager
def solved_circuit(path: Path, encoding: str | None) -> Iterator[Any]:
    """A private OpenDSS engine that holds the circuit, solved as a snapshot."""
    with _private_engine(path, encoding) as runner:
        _run_master(runner)
        solution = runner.engine.Solution
        solution.MaxIterations(max(solution.MaxIterations(), 100))
        solution.MaxControlIterations(max(solution.MaxControlIterations(), 100))
        runner.solve("solve mode=snapshot")
        if not solution.Converged():
            raise _unsolved(path, f"no convergence in {solution.Iterations()} iterations")
        set_missing_bases(runner.engine)
        yield runner.engine


@contextmanager
def circuit_as_left(path: Path, encoding: str | None) -> Iterator[tuple[Any, list[Path]]]:
    """The circuit as its script leaves it, with its matrices built, and its files of coordinates.

    The script's own solves move its taps. If one fails, it runs again without any.
    """
    with _private_engine(path, encoding) as runner:
        engine, runner.needs_solution = runner.engine, False
        try:
            _run_master(runner)
        except ConvergenceError:
            engine.Basic.ClearAll()
            engine.Basic.DataPath(runner.scratch)
            runner.solves, runner.coordinates = False, []
            _run_master(runner)
        if engine.Solution.Mode():
            control_mode = engine.Solution.ControlMode()
            engine.Text.Command("set mode=snapshot")
            engine.Solution.ControlMode(control_mode)
        engine.Solution.BuildYMatrix(2, True)
        set_missing_bases(engine)
        yield engine, runner.coordinates
