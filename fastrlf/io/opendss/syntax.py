"""As much of the text of OpenDSS scripts as it takes to run them safely.

The patterns use possessive quantifiers such as `*+`, so that no line can make them backtrack.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from fastrlf.errors import UnsupportedError
from fastrlf.io.files import read_text

# These make or change the circuit, and go to the engine.
BUILDING_COMMANDS = frozenset(
    """new edit more m ~ select solve enable disable open close set clear clearall batchedit reset
    calcvoltagebases setkvbase makebuslist buildy init sample next var reprocessbuses remove reduce
    setloadandgenkv allocateloads reconductor rephase updatestorage finishtimestep""".split()
)
# These only show, plot or write something, and are left out.
REPORTING_COMMANDS = frozenset(
    """show export plot save dump visualize fileedit formedit summary totals help about get ?
    setbusxy interpolate rotate addbusmarker clearbusmarkers closedi
    di_plot comparecases yearlycurves voltages currents powers seqvoltages seqcurrents seqpowers
    losses phaselosses cktlosses puvoltages vdiff uuids guids panel wait top relcalc""".split()
)

_BEFORE_COMMENT = re.compile(r"""(?:"[^"]*+"|'[^']*+'|[^!/]|/(?!/))*+""")
_COMMAND = re.compile(r"\s*+(?P<word>~|[^\s,=]++)(?P<equals>\s*+=)?(?P<arguments>.*)")
# In quotes, in brackets or bare.
_PATH = r"""(?P<path>"[^"]*+"|'[^']*+'|\([^)]*+\)|\[[^\]]*+\]|[^\s,)\]}"']++)"""
_FILE_ARGUMENT = re.compile(r"(?:file\s*=\s*)?" + _PATH, re.IGNORECASE)
_DATA_FILE = re.compile(r"\b(?P<key>(?:csv|sng|dbl|pqcsv)?file)\s*+=\s*+" + _PATH, re.IGNORECASE)
_QUOTED_DATA_FILE = re.compile(
    r"""(["'])\s*+(?P<setting>(?:csv|sng|dbl)?file\s*+=(?:(?!\1).)*+)\1""", re.IGNORECASE
)
_DATA_PATH = re.compile(r"\bdatap\w*+\s*+=\s*+" + _PATH, re.IGNORECASE)
_WRITING_OPTION = re.compile(
    r"\b(?:editor|recorder|log|querylog|trace\w*+|debugtrace|demand\w*+|diverbose|casename"
    r"|showexport|showreports)\s*+=\s*+" + _PATH + r"|\baction\s*+=\s*+(?:dbl|sng)\w*+",
    re.IGNORECASE,
)
# A library that the engine would load, or a name that would lead its output out of its folder.
_UNSAFE = re.compile(r"\b(?:userm\w*+|shaftm\w*+|dynadll)\s*+=|\.\.[/\\]", re.IGNORECASE)


class Command(NamedTuple):
    word: str  # in full, and in lower case
    arguments: str


def numbered_lines(path: Path, encoding: str | None) -> Iterator[tuple[int, str]]:
    """The lines of a script that hold a command, without their comments."""
    is_in_block_comment = False
    for number, line in enumerate(read_text(path, encoding, stray_nul=True).split("\n"), 1):
        if is_in_block_comment or line.lstrip().startswith("/*"):
            is_in_block_comment = "*/" not in line
            continue
        code = _BEFORE_COMMENT.match(line)
        assert code is not None  # it matches the empty text too
        command = code[0].replace("\xa0", " ").strip()
        if command:
            yield number, command


def parse_command(line: str, known_words: Sequence[str]) -> Command:
    """Split a line. As in OpenDSS, a shortened word is the first known one that starts like it."""
    parts = _COMMAND.match(line)
    if parts is None:
        return Command(line, "")
    word = parts["word"].lower()
    if parts["equals"]:  # Class.name.property=value
        word = "edit"
    elif word not in known_words:
        word = next((known for known in known_words if known.startswith(word)), word)
    return Command(word, parts["arguments"].strip())


def file_argument(arguments: str) -> str:
    """The file that a command such as `redirect` names, as it is written. It is "" if none."""
    named = _FILE_ARGUMENT.match(arguments)
    return named["path"] if named else ""


def split_data_path(line: str) -> tuple[str, str | None]:
    """A line without its option `datapath`, and the folder that this names."""
    named = _DATA_PATH.search(line)
    return (_DATA_PATH.sub("", line), named["path"]) if named else (line, None)


def made_safe(line: str, locate: Callable[[str], Path]) -> str:
    """A line without options that write files, and with the full path of each data file."""
    line = _WRITING_OPTION.sub("", line)
    line = _QUOTED_DATA_FILE.sub(r"{\g<setting>}", line)  # OpenDSS takes quotes as brackets
    if _UNSAFE.search(_DATA_FILE.sub("", line)):
        raise UnsupportedError("a user-written model, or a path in a name, is not loaded")
    return _DATA_FILE.sub(lambda named: f'{named["key"]}="{locate(named["path"])}"', line)


def find_path(folder: Path, written: str) -> Path:
    """A path as Windows would find it: with either slash, and in any letter case."""
    path = folder
    for part in Path(written.strip("\"'()[] ").replace("\\", "/")).parts:
        if path.is_dir() and not (path / part).exists():
            alike = (entry.name for entry in path.iterdir() if entry.name.lower() == part.lower())
            part = next(alike, part)
        path = path / part
    return path
