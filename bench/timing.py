"""Interleaved timing: on a noisy machine only ratios from the same rounds mean anything."""

import gc
import platform
import statistics
import time
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import numpy as np

from fastrlf.solving.engine import usable_cores


def rounds_of(calls, rounds, slice_s=0.03):
    """For each call, its median seconds in each round. A round gives every call a slice in turn."""
    times = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            gc.disable()
            samples, began = [], time.perf_counter()
            while time.perf_counter() - began < slice_s:
                start = time.perf_counter()
                call()
                samples.append(time.perf_counter() - start)
            gc.enable()
            times[name].append(statistics.median(samples))
    return {name: np.array(each) for name, each in times.items()}


def interleave(calls, rounds=9, slice_s=0.03):
    """The median seconds of each call."""
    return {name: np.median(each) for name, each in rounds_of(calls, rounds, slice_s).items()}


def table(header, rows):
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def figure(value):
    """Three significant digits, without an exponent."""
    return f"{float(f'{value:.3g}'):,.10g}"


def machine():
    cpu, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        cpu = names[0].partition(": ")[2] if names else cpu
    found = [f"Python {platform.python_version()}"]
    peers = "power-grid-model lightsim2grid tensorpowerflow OpenDSSDirect.py pandapower PYPOWER"
    for name in ("numba", "numpy", "scipy", *peers.split()):
        try:
            found.append(f"{name} {version(name)}")
        except PackageNotFoundError:
            found.append(f"no {name}")
    return f"{cpu}, {usable_cores()} cores; {', '.join(found)}"
