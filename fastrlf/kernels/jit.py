"""How kernels are compiled and cached."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])

# Only fused multiply-add is allowed: the other fast-math flags would break the NaN checks.
# No kernel allocates, so reference counting is off. That shortens calls and compilation.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract"},
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


def _digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    checked = b"checked" if numba.config.BOUNDSCHECK else b""
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources) + checked).hexdigest()


_DIGEST = _digest()[:10]


def kernel(function: F) -> F:
    """An entry point: called from Python, cached on disk, and run without the GIL."""
    # Numba names cache files after the function and misses edits to callees in other files.
    function.__qualname__ += f"_{_DIGEST}"
    try:
        return cast(F, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    except RuntimeError:  # no cache folder is writable
        return cast(F, numba.njit(nogil=True, **_OPTIONS)(function))


def routine(function: F) -> F:
    """A part of a kernel. It is compiled and cached with its callers."""
    return cast(F, register_jitable(**_OPTIONS)(function))


def formula(function: F) -> F:
    """A routine that is always inlined. Plain arithmetic also runs on NumPy arrays."""
    return cast(F, register_jitable(forceinline=True, **_OPTIONS)(function))


def compiled_for(function: F, *arguments: Any) -> F:
    """A kernel's machine code for these argument types, to be called with no others.

    Numba inspects the types at every call, which costs as much as solving a small feeder.
    """
    dispatcher: Any = function
    return cast(F, dispatcher.compile(tuple(map(numba.typeof, arguments))))
