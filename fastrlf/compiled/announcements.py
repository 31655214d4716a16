"""Tell the user why a call is slow when Numba compiles."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

_announced_topics: set[str] = set()
_names_every_topic = False


@contextmanager
def naming_every_topic() -> Iterator[None]:
    """Announce each topic, also if nobody seems to watch. The command does this."""
    global _names_every_topic
    before = _names_every_topic
    _names_every_topic = True
    try:
        yield
    finally:
        _names_every_topic = before


def _is_watched() -> bool:
    """Whether a person is likely to see the output: in a notebook or at a terminal."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def compiling(topic: str, is_cached: bool) -> None:
    """Say that a topic is being compiled. A program says so once, and only to a person."""
    is_first_for_a_person = _is_watched() and not _announced_topics
    if topic in _announced_topics or not (_names_every_topic or is_first_for_a_person):
        return
    _announced_topics.add(topic)
    if is_cached:
        advice = "'fastrlf compile' builds all kernels ahead of time."
    else:
        advice = "To keep them, set NUMBA_CACHE_DIR to a writable folder and run 'fastrlf compile'."
    print(f"Compiling the kernels for {topic}. {advice}", file=sys.stderr, flush=True)


def silence() -> None:
    """Announce nothing in this process, whose only purpose is to compile."""
    _announced_topics.add("")  # so that no topic is the first
