"""Where compiled kernels are kept, and when they are out of date."""

import hashlib
import os
import re
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import platformdirs

_ROOT = Path(__file__).parents[2]
# Kernels import these, but their machine code does not depend on them.
_NOT_COMPILED = (
    "fastrlf.errors",
    "fastrlf.compiled.boundary",
    "fastrlf.compiled.cache",
    "fastrlf.compiled.announcements",
)
_IMPORT = re.compile(rb"^from (fastrlf[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def folder() -> str:
    """The cache folder, or "" if it cannot be written.

    It is never inside the package: pip leaves such files behind, and their folder then hides the
    next install.
    """
    path = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("fastrlf", False)
    try:
        os.makedirs(path, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError:
        return ""
    return path


@cache
def _source(module: str) -> bytes | None:
    """The text of one of fastrlf's modules. None for a package, or for a name that is no module."""
    path = _ROOT.joinpath(*module.split(".")).with_suffix(".py")
    return path.read_bytes() if path.is_file() else None


def _imported_modules(source: bytes) -> Iterator[str]:
    """The modules of fastrlf that a source imports. Parsing it would slow every start."""
    for origin, names in _IMPORT.findall(source):
        if _source(origin.decode()) is not None:
            yield origin.decode()
        else:  # a package, from which modules are imported
            yield from (f"{origin.decode()}.{name}" for name in re.findall(r"\w+", names.decode()))


@cache
def sources_of(module: str) -> frozenset[str]:
    """A module, and those of fastrlf that it imports at any remove."""
    source = _source(module)
    if source is None or module in _NOT_COMPILED:
        return frozenset()
    return frozenset([module]).union(*map(sources_of, _imported_modules(source)))


@cache
def digest(module: str) -> str:
    """A hash of every source that a module's kernels can call. Numba watches only their own."""
    sources = (_source(name) or b"" for name in sorted(sources_of(module)))
    return hashlib.sha256(b"".join(sources)).hexdigest()
