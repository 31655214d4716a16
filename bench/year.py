"""Time and peak memory of `fastrlf timeseries`: python -m bench.year [FEEDER]"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

from bench.feeders import load
from bench.report import Row, machine, table
from fastrlf import Network

STEP_SECONDS = 900
STEPS_A_YEAR = 35_040
ROUNDS = 5  # of the runs that are compared with a bare read

# A small launcher, as a child's peak starts from the size of the process that forked it.
LAUNCHER = """
import resource, subprocess, sys
subprocess.run([sys.executable, *sys.argv[1:]], check=True, capture_output=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss // 1024)
"""


class Workload(NamedTuple):
    label: str
    suffix: str
    years: int
    by_bus: bool = False  # whether the file has P and Q of every load, or one load factor
    writes_voltages: bool = False


WORKLOADS = (
    Workload("P and Q of every load, Parquet", ".parquet", years=1, by_bus=True),
    Workload("P and Q of every load, Parquet", ".parquet", years=10, by_bus=True),
    Workload("P and Q of every load, CSV", ".csv", years=1, by_bus=True),
    Workload("Load factor, CSV", ".csv", years=1),
    Workload("Load factor, CSV", ".csv", years=10),
    Workload("Load factor, with all voltages out", ".csv", years=1, writes_voltages=True),
)


class Usage(NamedTuple):
    seconds: float
    peak_mib: int


def year_of_profiles(net: Network, year: int, by_bus: bool, rng: np.random.Generator) -> pa.Table:
    """Quarter-hours with loads between 0.3 and 1.2 of the network's. Years count from 0."""
    steps = year * STEPS_A_YEAR + np.arange(STEPS_A_YEAR)
    columns = {"time": np.datetime64("2025-01-01", "s") + STEP_SECONDS * steps}
    if by_bus:
        for row in np.flatnonzero(net.p_load_mw):
            kw_per_mw = 1e3 * rng.uniform(0.3, 1.2, STEPS_A_YEAR)
            columns[f"p_kw_{net.bus_ids[row]}"] = (kw_per_mw * net.p_load_mw[row]).round(2)
            columns[f"q_kvar_{net.bus_ids[row]}"] = (kw_per_mw * net.q_load_mvar[row]).round(2)
    else:
        columns["load_factor"] = rng.uniform(0.3, 1.2, STEPS_A_YEAR).round(3)
    return pa.table(columns)


def write_profiles(net: Network, path: Path, workload: Workload) -> None:
    """A year at a time, as ten of them may not fit in memory."""
    rng = np.random.default_rng(0)
    open_writer = csv.CSVWriter if workload.suffix == ".csv" else parquet.ParquetWriter
    block = year_of_profiles(net, 0, workload.by_bus, rng)
    with open_writer(path, block.schema) as writer:
        writer.write_table(block)
        for year in range(1, workload.years):
            block = year_of_profiles(net, year, workload.by_bus, rng)
            writer.write_table(block)


def run_python(arguments: list[str | Path]) -> Usage:
    started = time.perf_counter()
    peak_mib = subprocess.check_output([sys.executable, "-c", LAUNCHER, *arguments], text=True)
    return Usage(time.perf_counter() - started, int(peak_mib))


def cells_alone(command: list[str | Path]) -> Row:
    seconds, peak_mib = run_python(command)
    return {"Seconds": f"{seconds:.1f}", "Peak MiB": peak_mib, "Bare read, s": "", "Ratio": ""}


def cells_against_bare_read(command: list[str | Path], profiles: Path) -> Row:
    """The command in turn with a process that only reads the file whole, by PyArrow."""
    read = "csv.read_csv" if profiles.suffix == ".csv" else "parquet.read_table"
    bare_read = f"import sys; from pyarrow import csv, parquet; {read}(sys.argv[1])"
    runs, bare_seconds = [], []
    for _ in range(ROUNDS):
        runs.append(run_python(command))
        bare_seconds.append(run_python(["-c", bare_read, profiles]).seconds)
    our_seconds = np.array([run.seconds for run in runs])
    return {
        "Seconds": f"{np.median(our_seconds):.1f}",
        "Peak MiB": max(run.peak_mib for run in runs),
        "Bare read, s": f"{np.median(bare_seconds):.1f}",
        "Ratio": f"{np.median(our_seconds / bare_seconds):.1f}",
    }


def workload_row(feeder: str, net: Network, workload: Workload, folder: Path) -> Row:
    profiles = folder / f"in{workload.suffix}"
    write_profiles(net, profiles, workload)
    command = ["-m", "fastrlf", "timeseries", feeder, profiles, "-o", folder / "o.parquet"]
    if workload.writes_voltages:
        command += ["--voltages", folder / "v.parquet"]
    if workload.by_bus and workload.years == 1:
        cells = cells_against_bare_read(command, profiles)
    else:
        cells = cells_alone(command)
    return {"Profiles": workload.label, "Years": workload.years, **cells}


def main(feeder: str = "ieee9500") -> None:
    net = load(feeder)
    with tempfile.TemporaryDirectory() as scratch:
        rows = [workload_row(feeder, net, workload, Path(scratch)) for workload in WORKLOADS]
    print(table(rows))
    print(machine())


if __name__ == "__main__":
    main(*sys.argv[1:])
