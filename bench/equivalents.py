"""How far the balanced equivalent lies from OpenDSS: python -m bench.equivalents MASTER.dss ..."""

import sys
import warnings
from pathlib import Path

import numpy as np

import fastrlf
from bench.timing import table
from fastrlf.io.opendss.equivalent.elements import read_circuit
from fastrlf.io.opendss.script import solved_circuit


def main(paths):
    rows = []
    for path in map(Path, paths):
        with solved_circuit(path, None) as engine:
            supplied, buses = -engine.Circuit.TotalPower()[0] / 1e3, read_circuit(engine).buses
        for primary_only in (False, True)[: 1 + (len(buses) > 2000)]:
            net = fastrlf.read(path, primary_only=primary_only)
            result = fastrlf.solve(net)
            error = np.abs(result.vm_pu - [buses[str(bus)].mean_vm for bus in net.bus_ids])
            figures = (np.nanmean(error), np.nanmax(error), supplied, result.p_source_mw.sum())
            rows.append(
                [
                    net.name + ", primary" * primary_only,
                    f"{len(error):,}",
                    *(f"{x:.4f}" for x in figures),
                ]
            )
    print(
        table(
            ["Circuit", "Buses", "Mean error, p.u.", "Largest", "OpenDSS source, MW", "fastrlf"],
            rows,
        )
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1:])
