"""Tell the user why a call is slow when Numba compiles."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

_said: set[str] = set()
_every_topic = False


@contextmanager
def naming_every_topic() -> Iterator[None]:
    """For the command line, which speaks wherever its errors go."""
    global _every_topic
    before, _every_topic = _every_topic, True
    try:
        yield
    finally:
        _every_topic = before


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def compiling(topic: str, is_cached: bool) -> None:
    """A program hears this once, and only if a person is watching."""
    if topic in _said or not (_every_topic or (_is_watched() and not _said)):
        return
    _said.add(topic)
    advice = "'fastrlf compile' builds all kernels ahead of time."
    if not is_cached:
        advice = "To keep them, set NUMBA_CACHE_DIR to a writable folder and run 'fastrlf compile'."
    print(f"Compiling the kernels for {topic}. {advice}", file=sys.stderr, flush=True)


def silence() -> None:
    """For a process whose only purpose is to compile."""
    _said.add("")
