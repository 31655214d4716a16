"""How far the balanced equivalent lies from OpenDSS: python -m bench.equivalents MASTER.dss ..."""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import fastrlf
from bench.report import Row, table
from fastrlf.io.opendss.equivalent.elements import read_circuit
from fastrlf.io.opendss.script import solved_circuit

HEADER = ("Circuit", "Buses", "Mean error, p.u.", "Largest", "OpenDSS source, MW", "fastrlf")
LARGE_CIRCUIT_BUSES = 2000  # a larger circuit gets a second row, for its primary alone


def circuit_rows(path: Path) -> Iterator[Row]:
    """Each bus's voltage against the mean of its phases in OpenDSS, and the power supplied."""
    with solved_circuit(path, None) as engine:
        supplied_mw = -engine.Circuit.TotalPower()[0] / 1e3
        buses = read_circuit(engine).buses
    is_large = len(buses) > LARGE_CIRCUIT_BUSES
    for primary_only in (False, True) if is_large else (False,):
        net = fastrlf.read(path, primary_only=primary_only)
        result = fastrlf.solve(net)
        opendss_vm = [buses[str(bus)].mean_vm for bus in net.bus_ids]
        error = np.abs(result.vm_pu - opendss_vm)
        yield {
            "Circuit": f"{net.name}, primary" if primary_only else net.name,
            "Buses": f"{len(error):,}",
            "Mean error, p.u.": f"{np.nanmean(error):.4f}",
            "Largest": f"{np.nanmax(error):.4f}",
            "OpenDSS source, MW": f"{supplied_mw:.4f}",
            "fastrlf": f"{result.p_source_mw.sum():.4f}",
        }


def main() -> None:
    warnings.simplefilter("ignore")
    rows = [row for name in sys.argv[1:] for row in circuit_rows(Path(name))]
    print(table(rows, HEADER))


if __name__ == "__main__":
    main()
