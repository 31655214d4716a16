"""How kernels are compiled and cached."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from fastrlf.compiled import cache, notice
from fastrlf.errors import UnsupportedError

if numba.config.DISABLE_JIT:
    raise UnsupportedError(
        "NUMBA_DISABLE_JIT is set, but fastrlf's kernels use vector instructions that exist only "
        "in compiled code; unset it"
    )

F = TypeVar("F", bound=Callable[..., Any])

# Only fused multiply-add is allowed: the other fast-math flags would break the NaN checks.
# No kernel allocates, so reference counting is off. That shortens calls and compilation.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract"},
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


TOPICS: dict[Any, str] = {}  # of every kernel that has been imported


class _Listener(event.Listener):
    def on_start(self, started: Any) -> None:
        if topic := TOPICS.get(started.data["dispatcher"]):
            notice.compiling(topic, bool(cache.folder()))

    def on_end(self, ended: Any) -> None:
        """Nothing more to say."""


event.register("numba:compile", _Listener())


def kernel(topic: str) -> Callable[[F], F]:
    """An entry point: called from Python, cached on disk, and run without the GIL.

    `topic` tells the user what is being compiled. Some job of `fastrlf compile` must call it.
    """

    def decorate(function: F) -> F:
        # Numba names cache files after the function.
        salt = "checked" if numba.config.BOUNDSCHECK else ""
        function.__qualname__ += f"_{cache.digest(function.__module__, salt)}"
        dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
        if cache.folder():
            # Numba reads its setting at this moment alone, so other packages keep their caches.
            before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, cache.folder()
            try:
                dispatcher.enable_caching()
            finally:
                numba.config.CACHE_DIR = before
        TOPICS[dispatcher] = topic
        return cast(F, dispatcher)

    return decorate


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
