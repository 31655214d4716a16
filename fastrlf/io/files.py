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

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
LEGACY = "cp1252"
_inputs: ContextVar[set[Path] | None] = ContextVar("inputs", default=None)


@contextmanager
def noting_inputs() -> Iterator[set[Path]]:
    """Collects the files that readers open or are told of, so that no output replaces one."""
    token = _inputs.set(found := set[Path]())
    try:
        yield found
    finally:
        _inputs.reset(token)


def note_input(path: Path) -> None:
    if (found := _inputs.get()) is not None:
        found.add(path)


def same_file(first: Path, second: Path) -> bool:
    """Also through links, and where the file system ignores case."""
    try:
        return first.samefile(second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put a file's name in front of the errors raised inside."""
    try:
        yield
    except InputError as error:
        if place == "":
            raise
        joint = ", " if str(error).startswith(("line ", "row ", "sheet ")) else ": "
        raise type(error)(f"{place}{joint}{error}") from None
    except OSError as error:
        raise InputError(f"{place}: {error.strerror or error}".lstrip(": ")) from None


def require_file(path: Path, limit: int | None = limits.FILE_BYTES) -> None:
    size = path.stat().st_size
    note_input(path)
    if not path.is_file():
        raise InputError("this is not a regular file")
    if limit is not None and size > limit:
        raise InputError(f"the file has {size / 2**20:,.0f} MiB; the limit is {limit >> 20} MiB")


def encoding_of(data: bytes, given: str | None = None, complete: bool = True) -> str:
    """The encoding that a file marks, else the given one, else UTF-8 if it is valid."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    if given is not None:
        try:
            b"    ".decode(given, "ignore")
        except (LookupError, TypeError, ValueError):
            raise InputError(f"the encoding {given!r} is unknown; try cp1252 or utf-8") from None
        return given
    head = data[:4096]
    if head.count(0) > len(head) // 4:
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data, final=complete)
    except UnicodeDecodeError:
        return LEGACY
    return "utf-8"


def read_text(path: Path, encoding: str | None = None, stray_nul: bool = False) -> str:
    """The text of a file, with \\n as its line end. With `stray_nul`, NULs count as spaces.

    Numbers and keywords are the same in all legacy code pages, so only names can suffer from
    taking an unmarked one for Western European. Distinct names stay distinct.
    """
    require_file(path)
    data = path.read_bytes()
    name = encoding_of(data, encoding)
    try:
        text = data.decode(name)
    except UnicodeError as error:
        if encoding is not None or name != LEGACY:
            raise InputError(
                f"the file is not valid {name} text ({error}); save it again"
            ) from None
        text = data.decode("latin-1")
    if (
        stray_nul
        and not text.startswith("\0")
        and 2 * text.rstrip("\0").count("\0") < text.count("\n")
    ):
        text = text.replace("\0", " ")
    if "\0" in text:
        raise InputError("this is not a text file; check its extension")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def require_writable(target: Path) -> None:
    """Renaming over a file ignores its permissions, and so does root. We respect them."""
    if not os.path.exists(target):
        return
    if not (target.is_file() or target.is_dir()):
        raise InputError(f"cannot write {target}: this is not a regular file")
    if not (target.stat().st_mode & 0o222 and os.access(target, os.W_OK)):
        raise InputError(f"cannot write {target}: it is read-only; choose another name")


@contextmanager
def whole_or_nothing(target: Path) -> Iterator[Path]:
    """A path to write a file or folder to. It takes the target's place only on success."""
    folder = None
    try:
        require_writable(target)
        place = Path(os.path.realpath(target))
        folder = Path(tempfile.mkdtemp(prefix=".partial-", dir=place.parent))
        yield (partial := folder / target.name)
        if place.exists():
            partial.chmod(stat.S_IMODE(place.stat().st_mode))
        os.replace(partial, place)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(f"cannot write {target}: {reason}") from None
    finally:
        if folder is not None:
            shutil.rmtree(folder, ignore_errors=True)
