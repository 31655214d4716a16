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
    command = [sys.executable, "-m", "fastrlf", *sys.argv[1:]]
    subprocess.run(command, check=True, capture_output=True)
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


def main(feeder="ieee9500"):
    net, rows = load(feeder), []
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for label, name, by_bus, more, spans in (
            ("Load factor, CSV", "in.csv", False, [], (1, 10)),
            ("P and Q of every load, Parquet", "in.parquet", True, [], (1, 10)),
            ("P and Q of every load, CSV", "in.csv", True, [], (1,)),
            (
                "Load factor, with all voltages out",
                "in.csv",
                False,
                ["--voltages", folder / "v.parquet"],
                (1, 10),
            ),
        ):
            for years in spans:
                write_profiles(net, folder / name, years, by_bus)
                words = ["timeseries", feeder, folder / name, "-o", folder / "out.parquet", *more]
                started = time.perf_counter()
                peak = subprocess.check_output([sys.executable, "-c", MEASURE, *words], text=True)
                rows.append([label, years, f"{time.perf_counter() - started:.0f}", peak.strip()])
    print(table(["Profiles", "Years", "Seconds", "Peak MiB"], rows))
    print(machine())


if __name__ == "__main__":
    main(*sys.argv[1:])
