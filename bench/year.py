"""Time and peak memory of `fastrlf timeseries`: python -m bench.year [FEEDER]"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv, parquet

from bench.feeders import load
from bench.timing import machine, table

YEAR = 35_040
# A small launcher, as a child's peak starts from the size of the process that forked it.
MEASURE = """if True:
    import resource, subprocess, sys
    subprocess.run([sys.executable, *sys.argv[1:]], check=True, capture_output=True)
    print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss // 1024)
"""


def write_profiles(net, path, years, by_bus):
    rng, writer = np.random.default_rng(0), None
    for year in range(years):
        times = np.datetime64("2025-01-01", "s") + 900 * (year * YEAR + np.arange(YEAR))
        columns = {"time": times}
        if not by_bus:
            columns["load_factor"] = rng.uniform(0.3, 1.2, YEAR).round(3)
        for row in np.flatnonzero(net.p_load_mw) if by_bus else ():
            scale = 1e3 * rng.uniform(0.3, 1.2, YEAR)
            columns[f"p_kw_{net.bus_ids[row]}"] = (scale * net.p_load_mw[row]).round(2)
            columns[f"q_kvar_{net.bus_ids[row]}"] = (scale * net.q_load_mvar[row]).round(2)
        block = pa.table(columns)
        writer = writer or (csv.CSVWriter if path.suffix == ".csv" else parquet.ParquetWriter)(
            path, block.schema
        )
        writer.write_table(block)
    writer.close()


def measure(*words):
    started = time.perf_counter()
    peak = subprocess.check_output([sys.executable, "-c", MEASURE, *words], text=True)
    return time.perf_counter() - started, int(peak)


def row(feeder, profiles, more, rounds):
    """In turn with a process that only reads a wide file whole, by PyArrow."""
    words = ["-m", "fastrlf", "timeseries", feeder, profiles, "-o", profiles.parent / "o.parquet"]
    read = "csv.read_csv" if profiles.suffix == ".csv" else "parquet.read_table"
    bare = ["-c", f"import sys; from pyarrow import csv, parquet; {read}(sys.argv[1])", profiles]
    if not rounds:
        seconds, peak = measure(*words, *more)
        return [f"{seconds:.1f}", peak, "", ""]
    ours, peak, theirs, _ = np.array([measure(*words) + measure(*bare) for _ in range(rounds)]).T
    times = f"{np.median(ours):.1f}", int(peak.max()), f"{np.median(theirs):.1f}"
    return [*times, f"{np.median(ours / theirs):.1f}"]


def main(feeder="ieee9500"):
    net, rows = load(feeder), []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        voltages = ["--voltages", folder / "v.parquet"]
        for label, name, by_bus, more, spans in (
            ("P and Q of every load, Parquet", "in.parquet", True, [], (1, 10)),
            ("P and Q of every load, CSV", "in.csv", True, [], (1,)),
            ("Load factor, CSV", "in.csv", False, [], (1, 10)),
            ("Load factor, with all voltages out", "in.csv", False, voltages, (1,)),
        ):
            for years in spans:
                write_profiles(net, folder / name, years, by_bus)
                rounds = 5 * (by_bus and years == 1)
                rows.append([label, years, *row(feeder, folder / name, more, rounds)])
    print(table(["Profiles", "Years", "Seconds", "Peak MiB", "Bare read, s", "Ratio"], rows))
    print(machine())


if __name__ == "__main__":
    main(*sys.argv[1:])
