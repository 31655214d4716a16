"""Growth with size, and the first call: python -m bench.scale"""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

import fastrlf
from bench.timing import figure, interleave, machine, table
from fastrlf.radial.tree import tree_of


def feeder(shape, size):
    child, rng = np.arange(1, size), np.random.default_rng(0)
    parent, z = {
        "chain": (child - 1, 0.05 / size),
        "star": (np.minimum(child - 1, 1), 0.02),
        "random": ((rng.random(size - 1) * child).astype(int), 0.01),
    }[shape]
    return fastrlf.Network(
        bus_ids=np.arange(1, size + 1),
        from_bus=parent + 1,
        to_bus=child + 1,
        r_pu=z,
        x_pu=z,
        base_mva=1,
        source_bus=1,
        p_load_mw=rng.uniform(0, 2 / size, size),
    )


def solving():
    rows = []
    for shape in ("chain", "star", "random"):
        for size in (10_000, 100_000, 1_000_000):
            tracemalloc.start()
            net = feeder(shape, size)
            count = fastrlf.solve(net).iterations
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            calls = {
                "build": lambda s=shape, n=size: tree_of(feeder(s, n)),
                "solve": lambda n=net: fastrlf.solve(n),
            }
            times = interleave(calls, 5)
            rows.append(
                [
                    shape,
                    f"{size:,}",
                    count,
                    *(figure(t * 1e9 / size) for t in times.values()),
                    round(peak / size),
                ]
            )
    print(
        table(
            [
                "Shape",
                "Buses",
                "Iterations",
                "Build, ns a bus",
                "Solve, ns a bus",
                "Peak bytes a bus",
            ],
            rows,
        )
    )


def reading(folder):
    rows = []
    for suffix, label in ((".m", ".m"), ("", "Folder of CSV"), (".xlsx", ".xlsx")):
        row = [label]
        for size in (25_000, 250_000):
            path = folder / f"net{size}{suffix}"
            fastrlf.write(feeder("random", size), path)
            row.append(
                figure(
                    interleave({"": lambda p=path: fastrlf.read(p)}, 1 if suffix == ".xlsx" else 3)[
                        ""
                    ]
                )
            )
        rows.append(row)
    print(table(["Format", "Seconds for 25,000 buses", "For 250,000"], rows))


def first_calls(folder):
    rows = []
    (folder / "steps.csv").write_text("time,factor\n0,1\n")
    for count, words in enumerate(
        (["solve", "case33bw"], ["solve", "european_lv"], ["timeseries", "case33bw", "steps.csv"])
    ):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / f"cache{count}")}
        row = [f"`fastrlf {' '.join(words)}`"]
        for _ in range(2):
            started = time.perf_counter()
            subprocess.run(
                [sys.executable, "-m", "fastrlf", *words],
                env=environment,
                cwd=folder,
                check=True,
                capture_output=True,
            )
            row.append(f"{time.perf_counter() - started:.1f}")
        rows.append(row)
    print(table(["Command", "Seconds with an empty cache", "Second run"], rows))


if __name__ == "__main__":
    fastrlf.solve(feeder("chain", 1000))
    with tempfile.TemporaryDirectory() as scratch:
        first_calls(Path(scratch))
        solving()
        reading(Path(scratch))
    print(machine())
