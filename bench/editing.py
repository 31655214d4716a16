"""The time to add 1,000 rooftop generators to a large feeder: python -m bench.editing [MASTER.dss]

With a circuit, it also checks the solved voltages against OpenDSS given the same units. Without one
it takes the bundled ieee9500, and checks nothing.
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import fastrlf
from bench.circuits import TIGHT_SETTINGS, gap_to_opendss
from bench.report import Row, figure, machine, table
from fastrlf import UnbalancedNetwork
from fastrlf.io.opendss.script import circuit_as_left
from fastrlf.network import Generator, Inverter

UNIT_COUNT = 1000
REPEATS = 9
AGREEMENT_PU = 1e-5  # far below what one unit does to its customer's voltage
SOLVE_TOL = 1e-9  # so that the gap is that of the models

UNIT_KW = 4
INVERTER_KVA = 5
VOLT_VAR = ((0.5, 1), (0.9, 1), (1.1, -1), (1.5, -1))
CONSTANT_POWER = "vminpu=0.5 vmaxpu=2"  # outside this band OpenDSS makes a unit an impedance


class Roof(NamedTuple):
    name: str
    terminal: str
    kv: float  # to earth


def random_roofs(net: UnbalancedNetwork, seed: int) -> list[Roof]:
    """Places for the units, each on one phase of a customer. A customer may get several."""
    nodes = np.random.default_rng(seed).choice(net.load_legs[:, 0], UNIT_COUNT)
    terminals = net.node_ids[nodes].tolist()
    phase_kv = net.base_kv[net.node_bus[nodes]] / 3**0.5
    return [Roof(f"roof{k}", terminals[k], phase_kv[k]) for k in range(UNIT_COUNT)]


def rooftop_elements(roofs: list[Roof], with_inverters: bool) -> list[Generator | Inverter]:
    elements = [Generator(roof.name, roof.terminal, kw=UNIT_KW) for roof in roofs]
    if with_inverters:
        elements += [
            Inverter(f"{roof.name}_curve", roof.name, INVERTER_KVA / 1e3, volt_var=VOLT_VAR)
            for roof in roofs
        ]
    return elements


def rooftop_commands(roofs: list[Roof], with_inverters: bool) -> list[str]:
    """The `rooftop_elements` in OpenDSS's words."""
    if with_inverters:
        kind = "pvsystem"
        power = f"pmpp={UNIT_KW} kva={INVERTER_KVA}"
    else:
        kind = "generator"
        power = f"kw={UNIT_KW} kvar=0"
    commands = [
        f"new {kind}.{name} phases=1 bus1={terminal} kv={kv} {power} {CONSTANT_POWER}"
        for name, terminal, kv in roofs
    ]
    if with_inverters:
        voltages, shares = map(list, zip(*VOLT_VAR, strict=True))
        commands += [
            f"new xycurve.volt_var npts={len(VOLT_VAR)} xarray={voltages} yarray={shares}",
            # OpenDSS creeps to the fixed point, and by default stops well short of it.
            "new invcontrol.roofs mode=voltvar vvc_curve1=volt_var deltaq_factor=0.2 "
            "varchangetolerance=1e-7 voltagechangetolerance=1e-8",
        ]
    return commands


def seconds_to_add(net: UnbalancedNetwork, with_inverters: bool) -> list[float]:
    """The process time of `add` in each repeat. Making the new elements is not timed."""
    seconds = []
    for seed in range(REPEATS):
        elements = rooftop_elements(random_roofs(net, seed), with_inverters)
        started = time.process_time()
        net.add(elements)
        seconds.append(time.process_time() - started)
    return seconds


def gap_with_units(net: UnbalancedNetwork, master: Path, with_inverters: bool) -> float:
    """The largest distance from OpenDSS's voltages with the units added, per unit.

    Taps and capacitors stay where they settle without the units. Otherwise their last steps would
    depend on the path by which each solver's inverters settle.
    """
    roofs = random_roofs(net, seed=0)
    settled = fastrlf.solve(net).final_network.replace(controls=())
    result = fastrlf.solve(settled.add(rooftop_elements(roofs, with_inverters)), tol=SOLVE_TOL)
    with circuit_as_left(master, None) as (engine, _):
        engine.Text.Command(TIGHT_SETTINGS)
        engine.Solution.Solve()
        engine.Text.Command("batchedit regcontrol..* enabled=no")
        engine.Text.Command("batchedit capcontrol..* enabled=no")
        engine.Text.Commands("\n".join(rooftop_commands(roofs, with_inverters)))
        engine.Solution.Solve()
        return gap_to_opendss(engine, net, result.vm_pu, result.va_degree)


def adding_row(net: UnbalancedNetwork, master: Path | None, with_inverters: bool) -> Row:
    seconds = seconds_to_add(net, with_inverters)
    row = {
        "Feeder": net.name,
        "Nodes": f"{len(net.node_ids):,}",
        "Added": f"{UNIT_COUNT:,} generators" + (" with inverters" if with_inverters else ""),
        "Median, ms": figure(np.median(seconds) * 1e3),
        "Slowest, ms": figure(max(seconds) * 1e3),
        "Gap to OpenDSS, p.u.": "-",
    }
    if master:
        gap = gap_with_units(net, master, with_inverters)
        if not gap < AGREEMENT_PU:
            raise SystemExit(f"{row['Added']}: OpenDSS differs from fastrlf by {gap:.1e} p.u.")
        row["Gap to OpenDSS, p.u."] = f"{gap:.0e}"
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("master", nargs="?", type=Path, help="an OpenDSS circuit")
    master = parser.parse_args().master
    warnings.simplefilter("ignore")
    if master:
        net = fastrlf.read(master, unbalanced=True)
    else:
        net = fastrlf.case("ieee9500", unbalanced=True)
    print(table([adding_row(net, master, with_inverters) for with_inverters in (False, True)]))
    print(machine())


if __name__ == "__main__":
    main()
