"""Share tasks among threads. The kernels release the GIL, so the threads run at once."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait


def usable_cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def share_out(tasks: Sequence[int], work: Callable[[Iterator[int]], None], threads: int) -> None:
    """Each thread runs `work` on an iterator, and all of those draw from the same tasks.

    After an error or Ctrl-C, the threads finish the task at hand and draw no more.
    """
    threads = min(threads, len(tasks))
    if threads <= 1:
        work(iter(tasks))
        return
    pending = iter(tasks)
    lock = threading.Lock()
    go = threading.Event()
    stop = threading.Event()

    def draw() -> int | None:
        with lock:
            return None if stop.is_set() else next(pending, None)

    def run_thread() -> None:
        go.wait()  # until the pool knows all its threads, and can join them after Ctrl-C
        try:
            work(iter(draw, None))
        except BaseException:
            stop.set()
            raise

    # A pool lives for one call, so nothing is left over to break in a forked process.
    with ThreadPoolExecutor(threads - 1, "fastrlf") as pool:
        try:
            others = [pool.submit(run_thread) for _ in range(threads - 1)]
            go.set()
            run_thread()
            wait(others)
        finally:
            stop.set()
            go.set()
    for other in others:
        other.result()
