"""The decorators that make kernels and their parts."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba
from numba.core import event
from numba.core.dispatcher import Dispatcher
from numba.extending import register_jitable

from fastrlf.compiled import announcements, cache
from fastrlf.compiled.boundary import guarded
from fastrlf.compiled.guards import GuardedCompiler
from fastrlf.compiled.storage import KernelFiles
from fastrlf.errors import UnsupportedError

if numba.config.DISABLE_JIT:
    raise UnsupportedError(
        "NUMBA_DISABLE_JIT is set, but fastrlf's kernels use vector instructions that exist only "
        "in compiled code; unset it"
    )

Function = TypeVar("Function", bound=Callable[..., object])

_OPTIONS: dict[str, object] = {
    "fastmath": {"contract"},  # fused multiply-add alone: the other flags break the NaN checks
    "error_model": "numpy",
    "_nrt": False,  # no kernel allocates, and reference counting slows calls and compilation
    "no_cfunc_wrapper": True,
}

TOPICS: dict[Dispatcher, str] = {}  # of every kernel that has been imported


class _CompileAnnouncer(event.Listener):
    """Tells the user when Numba starts to compile one of the kernels."""

    def on_start(self, started: event.Event) -> None:
        if topic := TOPICS.get(started.data["dispatcher"]):
            announcements.compiling(topic, bool(cache.folder()))

    def on_end(self, ended: event.Event) -> None:
        """Nothing more to say."""


event.register("numba:compile", _CompileAnnouncer())


def kernel(topic: str) -> Callable[[Function], Function]:
    """Make an entry point: it is called from Python, cached on disk, and run without the GIL.

    `topic` tells the user what is being compiled. Some job of `fastrlf compile` must call it.
    Its annotations say what it takes; see `compiled.types.Access`.
    """

    def decorate(function: Function) -> Function:
        dispatcher = numba.njit(nogil=True, pipeline_class=GuardedCompiler, **_OPTIONS)(function)
        if cache.folder():
            name = f"{function.__module__.removeprefix('fastrlf.')}.{function.__name__}"
            files = KernelFiles(cache.folder(), name, cache.digest(function.__module__))
            dispatcher._cache = files  # noqa: SLF001
        TOPICS[dispatcher] = topic
        return cast(Function, guarded(dispatcher))

    return decorate


def routine(function: Function) -> Function:
    """Make a part of a kernel. It is compiled and cached with its callers."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def formula(function: Function) -> Function:
    """Make a routine that is always inlined. Plain arithmetic also runs on NumPy arrays."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))
