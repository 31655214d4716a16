"""Growth with size, and the first call: python -m bench.scale"""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

import fastrlf
from bench.report import Row, figure, machine, table
from bench.timing import median_seconds, median_seconds_alone, seconds_of
from fastrlf.radial.tree import tree_of

SHAPES = ("chain", "star", "random")
SOLVED_SIZES = (10_000, 100_000, 1_000_000)
READ_SIZES = {"Seconds for 25,000 buses": 25_000, "For 250,000": 250_000}
FORMATS = {".m": ".m", "Folder of CSV": "", ".xlsx": ".xlsx"}  # suffixes by label
COMMANDS = ("solve case33bw", "solve european_lv", "timeseries case33bw steps.csv")


def feeder(shape: str, size: int) -> fastrlf.Network:
    """A tree of equal branches, with about 1 p.u. of load spread over its buses."""
    rng = np.random.default_rng(0)
    children = np.arange(1, size)
    # Every shape draws the random parents, so that all get the same loads.
    parents, impedance_pu = {
        "chain": (children - 1, 0.05 / size),
        "star": (np.minimum(children - 1, 1), 0.02),  # the hub is the bus after the source
        "random": ((rng.random(size - 1) * children).astype(int), 0.01),
    }[shape]
    return fastrlf.Network(
        bus_ids=np.arange(1, size + 1),
        from_bus=parents + 1,
        to_bus=children + 1,
        r_pu=impedance_pu,
        x_pu=impedance_pu,
        base_mva=1,
        source_bus=1,
        p_load_mw=rng.uniform(0, 2 / size, size),
    )


def solving_row(shape: str, size: int) -> Row:
    tracemalloc.start()
    net = feeder(shape, size)
    iterations = fastrlf.solve(net).iterations
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    calls = {"build": lambda: tree_of(feeder(shape, size)), "solve": lambda: fastrlf.solve(net)}
    seconds = median_seconds(calls, rounds=5)
    return {
        "Shape": shape,
        "Buses": f"{size:,}",
        "Iterations": iterations,
        "Build, ns a bus": figure(seconds["build"] * 1e9 / size),
        "Solve, ns a bus": figure(seconds["solve"] * 1e9 / size),
        "Peak bytes a bus": round(peak_bytes / size),
    }


def reading_row(label: str, suffix: str, folder: Path) -> Row:
    row = {"Format": label}
    rounds = 1 if suffix == ".xlsx" else 3
    for heading, size in READ_SIZES.items():
        path = folder / f"net{size}{suffix}"
        fastrlf.write(feeder("random", size), path)
        row[heading] = figure(median_seconds_alone(partial(fastrlf.read, path), rounds))
    return row


def first_call_row(command: str, folder: Path) -> Row:
    """The command twice in new processes. The first has to compile its kernels."""
    empty_cache = tempfile.mkdtemp(dir=folder)
    run = partial(
        subprocess.run,
        [sys.executable, "-m", "fastrlf", *command.split()],
        env=os.environ | {"NUMBA_CACHE_DIR": empty_cache},
        cwd=folder,
        check=True,
        capture_output=True,
    )
    return {
        "Command": f"`fastrlf {command}`",
        "Seconds with an empty cache": f"{seconds_of(run):.1f}",
        "Second run": f"{seconds_of(run):.1f}",
    }


def main() -> None:
    fastrlf.solve(feeder("chain", 1000))  # to load the kernels
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        (folder / "steps.csv").write_text("time,factor\n0,1\n")
        print(table([first_call_row(command, folder) for command in COMMANDS]))
        print(table([solving_row(shape, size) for shape in SHAPES for size in SOLVED_SIZES]))
        print(table([reading_row(label, suffix, folder) for label, suffix in FORMATS.items()]))
    print(machine())


if __name__ == "__main__":
    main()
