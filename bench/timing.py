"""Interleaved timing: on a noisy machine only ratios from the same rounds mean anything."""

import gc
import statistics
import time
from collections.abc import Callable

import numpy as np

Calls = dict[str, Callable[[], object]]
Rounds = dict[str, np.ndarray]  # by the name of a call, its seconds in each round


def seconds_of(call: Callable[[], object]) -> float:
    """The time of one call, by the clock on the wall."""
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def _median_in_slice(call: Callable[[], object], slice_s: float) -> float:
    """Repeat the call until the slice is over, with the garbage collector off."""
    samples = []
    gc.disable()
    started = time.perf_counter()
    while time.perf_counter() - started < slice_s:
        samples.append(seconds_of(call))
    gc.enable()
    return statistics.median(samples)


def time_in_rounds(calls: Calls, rounds: int, slice_s: float = 0.03) -> Rounds:
    """For each call, its median seconds in each round. A round gives every call a slice in turn."""
    times = {name: np.empty(rounds) for name in calls}
    for round_number in range(rounds):
        for name, call in calls.items():
            times[name][round_number] = _median_in_slice(call, slice_s)
    return times


def median_seconds(calls: Calls, rounds: int, slice_s: float = 0.03) -> dict[str, float]:
    """For each call, the median of its rounds."""
    times = time_in_rounds(calls, rounds, slice_s)
    return {name: np.median(seconds) for name, seconds in times.items()}


def median_seconds_alone(call: Callable[[], object], rounds: int) -> float:
    """The median of the rounds of a call that has no rival."""
    return median_seconds({"alone": call}, rounds)["alone"]
