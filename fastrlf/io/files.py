"""Open files for reading, whatever their encoding, and write them whole or not at all."""

import codecs
import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from fastrlf.errors import InputError
from fastrlf.io import limits

LEGACY = "cp1252"  # what a file is taken for if it marks no encoding and is not UTF-8

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_BYTES_TO_TELL_UTF16 = 4096
_DOS_END_OF_FILE = "\x1a"
_ANY_WRITE_PERMISSION = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH

_noted_inputs: ContextVar[set[Path] | None] = ContextVar("inputs", default=None)


@contextmanager
def noting_inputs() -> Iterator[set[Path]]:
    """Collect the files that readers open or are told of, so that no output replaces one."""
    inputs: set[Path] = set()
    token = _noted_inputs.set(inputs)
    try:
        yield inputs
    finally:
        _noted_inputs.reset(token)


def note_input(path: Path) -> None:
    """Add a file to those that `noting_inputs` collects, if it is collecting."""
    inputs = _noted_inputs.get()
    if inputs is not None:
        inputs.add(path)


def same_file(first: Path, second: Path) -> bool:
    """Whether two paths lead to one file, also through links or in another case."""
    try:
        return first.samefile(second)
    except OSError:  # one of them does not exist yet
        return os.path.realpath(first) == os.path.realpath(second)


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put a file's name in front of the errors raised inside. An empty name changes nothing."""
    try:
        yield
    except InputError as error:
        if place == "":
            raise
        names_place_in_file = str(error).startswith(("line ", "row ", "sheet "))
        joint = ", " if names_place_in_file else ": "
        raise type(error)(f"{place}{joint}{error}") from None
    except OSError as error:
        raise InputError(f"{place}: {error.strerror or error}".lstrip(": ")) from None


def require_file(path: Path, limit: int | None = limits.FILE_BYTES) -> None:
    """Note an input, and refuse it unless it is a regular file of at most `limit` bytes."""
    size = path.stat().st_size
    note_input(path)
    if not path.is_file():
        raise InputError("this is not a regular file")
    if limit is not None and size > limit:
        raise InputError(f"the file has {size / 2**20:,.0f} MiB; the limit is {limit >> 20} MiB")


def encoding_of(data: bytes, stated: str | None = None, complete: bool = True) -> str:
    """The encoding that a file marks, else the one that the user stated, else the likeliest.

    Pass `complete=False` for the start of a file, which may end within a character.
    """
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    if stated is not None:
        _require_text_encoding(stated)
        return stated

    # In UTF-16, every other byte of Latin text is zero.
    head = data[:_BYTES_TO_TELL_UTF16]
    if head.count(0) > len(head) // 4:
        zeros_come_first = head[::2].count(0) > head[1::2].count(0)
        return "utf-16-be" if zeros_come_first else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data, final=complete)
    except UnicodeDecodeError:
        return LEGACY
    return "utf-8"


def _require_text_encoding(encoding: str) -> None:
    try:
        b"    ".decode(encoding, "ignore")
    except (LookupError, TypeError, ValueError):
        raise InputError(f"the encoding {encoding!r} is unknown; try cp1252 or utf-8") from None


def read_text(path: Path, encoding: str | None = None, stray_nul: bool = False) -> str:
    """The text of a file, with \\n as its line end. With `stray_nul`, a few NULs count as spaces.

    Numbers and keywords are the same in all legacy code pages, so only names can suffer from
    taking an unmarked one for Western European. Distinct names stay distinct.
    """
    require_file(path)
    text = _decoded(path.read_bytes(), encoding)
    if stray_nul and _has_few_nuls(text):
        text = text.replace("\0", " ")
    if "\0" in text:
        raise InputError("this is not a text file; check its extension")
    text = text.lstrip("\ufeff").rstrip(_DOS_END_OF_FILE)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decoded(data: bytes, stated_encoding: str | None) -> str:
    encoding = encoding_of(data, stated_encoding)
    try:
        return data.decode(encoding)
    except UnicodeError as error:
        if stated_encoding is None and encoding == LEGACY:
            return data.decode("latin-1")  # it has a character for the bytes that cp1252 lacks
        raise InputError(
            f"the file is not valid {encoding} text ({error}); save it again"
        ) from None


def _has_few_nuls(text: str) -> bool:
    """Whether it is text all the same: under one NUL in two lines, not counting final padding."""
    return not text.startswith("\0") and 2 * text.rstrip("\0").count("\0") < text.count("\n")


def require_writable(target: Path) -> None:
    """Refuse a target that is read-only. A rename would ignore that, and so would root."""
    if not os.path.exists(target):
        return
    if not (target.is_file() or target.is_dir()):
        raise InputError(f"cannot write {target}: this is not a regular file")
    if not (target.stat().st_mode & _ANY_WRITE_PERMISSION and os.access(target, os.W_OK)):
        raise InputError(f"cannot write {target}: it is read-only; choose another name")


@contextmanager
def whole_or_nothing(target: Path) -> Iterator[Path]:
    """A path to write a file or folder to. It takes the target's place only on success."""
    scratch_folder = None
    try:
        require_writable(target)
        real_target = Path(os.path.realpath(target))
        scratch_folder = Path(tempfile.mkdtemp(prefix=".partial-", dir=real_target.parent))
        partial = scratch_folder / target.name
        yield partial
        _move_into_place(partial, real_target)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(f"cannot write {target}: {reason}") from None
    finally:
        if scratch_folder is not None:
            shutil.rmtree(scratch_folder, ignore_errors=True)


def _move_into_place(partial: Path, target: Path) -> None:
    """Replace a file or an empty folder, and keep its permissions."""
    if not target.exists():
        os.replace(partial, target)
        return
    permissions = stat.S_IMODE(target.stat().st_mode)
    partial.chmod(permissions)
    if not (partial.is_dir() and target.is_dir()):
        os.replace(partial, target)
        return

    target.rmdir()  # Windows cannot rename onto a folder. This fails unless it is empty.
    try:
        os.replace(partial, target)
    except OSError:
        target.mkdir(permissions)
        raise


def on_one_line(text: str) -> str:
    """A text with one space in place of each run of white space, line ends included."""
    return " ".join(text.split())
