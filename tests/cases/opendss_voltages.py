"""Store OpenDSS's voltages of the bundled three-phase feeders in tests/data/opendss_voltages.npz.

    pip install --no-deps distopf
    python -m tests.cases.opendss_voltages

OpenDSS compiles the circuits itself, so neither fastrlf's readers nor its solvers have a part in
the figures.
"""

import math
import shutil
import tempfile
from pathlib import Path

import numpy as np
import opendssdirect

from fastrlf.cases.make import CIRCUITS, circuit_path
from tests.support import DATA

STORED = DATA / "opendss_voltages.npz"
_REPORTS = ("show", "export", "plot", "buscoords", "latlongcoords")
# OpenDSS never meets this tolerance on ieee9500, whose unearthed buses jitter against earth by 1e-5
# p.u. So convergence is checked at its usual tolerance, and these iterations only add digits.
_POLISH = "solve tolerance=1e-10 maxiterations=100"


def solve_in_opendss(script):
    """The names of the nodes, and their phasors in volts."""
    opendssdirect.Basic.AllowChangeDir(False)
    engine = opendssdirect.NewContext()
    engine.Text.Commands(f"{script}\nsolve")
    assert engine.Solution.Converged()
    engine.Text.Command(_POLISH)
    return engine.Circuit.AllNodeNames(), np.array(engine.Circuit.AllBusVolts()).view(complex)


def solve_without_reports(master):
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(shutil.copytree(master.parent, Path(scratch, "circuit"))) / master.name
        lines = master.read_text("latin-1").splitlines()
        kept = [line for line in lines if not line.strip().lower().startswith(_REPORTS)]
        copy.write_text("\n".join(kept), "latin-1")
        return solve_in_opendss(f'compile "{copy}"')


def _star_point_percent(unit, leakage):
    """What, between star point and earth, gives pandapower's T circuit in the zero sequence."""
    core = 1j * abs(leakage) * unit.mag0_percent / 100
    high_side = unit.si0_hv_partial * leakage
    return (high_side * core / (high_side + core) - high_side) / 3


def european_lv_script():
    """pandapower's transcription, whose source and reactive loads are not the IEEE circuit's."""
    import pandapower.networks

    net = pandapower.networks.ieee_european_lv_asymmetric("on_peak_566")
    unit = net.trafo.iloc[0]
    x_percent = math.sqrt(unit.vk_percent**2 - unit.vkr_percent**2)
    star_ohm = (
        _star_point_percent(unit, complex(unit.vkr_percent, x_percent)) / 100 * 0.416**2 / 0.8
    )
    # 10,000 MVA at a voltage factor of 1.1 and R/X = 0.1. Its positive sequence is stiff.
    grid_ohm = 1.1 * 11**2 / 10_000 * (0.1 + 1j) / abs(0.1 + 1j)
    commands = [
        "new circuit.lv bus1=0 basekv=11 pu=1.05 z1=[0 1e-6]",
        f"~ z0=[{grid_ohm.real} {grid_ohm.imag}] z2=[{grid_ohm.real} {grid_ohm.imag}]",
        "new transformer.t buses=[0 1.1.2.3.4] conns=[delta wye] kvs=[11 0.416] kvas=[800 800]",
        f"~ xhl={x_percent} %loadloss={unit.vkr_percent}",
        f"new reactor.star phases=1 bus1=1.4 r={star_ohm.real} x={star_ohm.imag}",
    ]
    for line in net.line.itertuples():
        commands += [
            f"new line.{line.name} bus1={line.from_bus} bus2={line.to_bus} length={line.length_km}",
            f"~ r1={line.r_ohm_per_km} x1={line.x_ohm_per_km} c1=0",
            f"~ r0={line.r0_ohm_per_km} x0={line.x0_ohm_per_km} c0=0",
        ]
    for row, load in net.asymmetric_load.iterrows():
        for node, phase in enumerate("abc", 1):
            commands += [
                f"new load.{row}{phase} phases=1 bus1={load.bus}.{node} kv=0.24 vmaxpu=2",
                f"~ kw={1e3 * load[f'p_{phase}_mw']} kvar={1e3 * load[f'q_{phase}_mvar']}",
            ]
    return "\n".join([*commands, "set voltagebases=[11 0.416]", "calcvoltagebases"])


def main():
    solutions = {name: solve_without_reports(circuit_path(name)) for name in CIRCUITS}
    solutions["european_lv"] = solve_in_opendss(european_lv_script())
    arrays = {}
    for name, (nodes, volts) in solutions.items():
        arrays[f"{name}_nodes"] = np.array(nodes, bytes)
        arrays[f"{name}_volts"] = volts.astype(np.complex64)
    np.savez_compressed(STORED, **arrays)


if __name__ == "__main__":
    main()
