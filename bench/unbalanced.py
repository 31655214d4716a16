"""Race OpenDSS and power-grid-model: python -m bench.unbalanced [MASTER.dss ...] [--day] [--scale]

One thread and a tolerance of 1e-6 for all. Each circuit is first checked against OpenDSS at 1e-10.
OpenDSS starts from its last solution and hands out no array; fastrlf starts cold and returns all
voltages. Without a circuit it takes examples/feeder.dss.
"""

import argparse
import itertools
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np

import fastrlf
from bench.grid_model import native
from bench.race import spread
from bench.timing import figure, machine, rounds_of, table
from fastrlf.io.opendss.script import circuit_as_left
from fastrlf.network import CapacitorControl, Line, Load, Source, TapRegulator

TIGHT = "set tolerance=1e-10 maxiterations=500 maxcontroliter=500"


def gap(engine, net, vm, va):
    theirs = np.array(engine.Circuit.AllBusVolts()).view(complex)
    ours = np.nan_to_num(vm * np.exp(1j * np.radians(va)))
    return np.abs(theirs / (net.base_kv[net.node_bus] * 1e3 / 3**0.5) - ours).max()


def scaled(path, net, factors):
    """The loads at these multipliers, which OpenDSS's fixed loads ignore."""
    with circuit_as_left(path, None) as (engine, _):
        varies = []
        for name in net.load_ids.tolist():
            engine.Loads.Name(name)
            varies.append(engine.Loads.Status() == 0)
        factors = np.where(varies, np.array(factors)[:, None] / engine.Solution.LoadMult(), 1)
    return [np.ascontiguousarray(factors * each) for each in (net.p_load_mw, net.q_load_mvar)]


def snapshots(path, count):
    result = fastrlf.solve(fastrlf.read(path, unbalanced=True))
    net = result.final_network.replace(controls=())
    p, q = scaled(path, net, [0.75, 1] * (count // 2))
    with circuit_as_left(path, None) as (engine, _):
        engine.Text.Command(TIGHT)
        engine.Solution.Solve()
        error = gap(engine, net, result.vm_pu, result.va_degree)
        engine.Text.Command("set tolerance=1e-6 maxiterations=200 controlmode=off")

        def theirs():
            for factor in (0.75, 1):
                engine.Solution.LoadMult(factor)
                engine.Solution.Solve()

        times = rounds_of(
            {
                "OpenDSS": theirs,
                "one": lambda: [fastrlf.solve(net, p[k], q[k]) for k in range(2)],
                "batch": lambda: fastrlf.solve_batch(net, p, q, threads=1),
            },
            9,
            0.1,
        )
    dss, one, batch = times["OpenDSS"] / 2, times["one"] / 2, times["batch"] / count
    micro = (figure(np.median(each) * 1e6) for each in (dss, one, batch))
    found = [net.name, f"{len(net.node_bus):,}", f"{error:.0e}", *micro]
    return [*found, spread(dss / one), spread(dss / batch)]


def day_factors(steps=1440):
    """A household's two peaks, with noise from minute to minute."""
    hours = np.arange(steps) / 60 % 24
    shape = 0.4 + 0.3 * np.exp(-((hours - 8) ** 2) / 6) + 0.6 * np.exp(-((hours - 19) ** 2) / 9)
    return shape + np.random.default_rng(0).normal(0, 0.005, steps)


def states(engine, net):
    for control in net.controls:
        if isinstance(control, TapRegulator):
            engine.RegControls.Name(control.name.partition(".")[2])
            yield engine.RegControls.TapNumber()
        elif isinstance(control, CapacitorControl):
            engine.Capacitors.Name(control.capacitor.partition(".")[2])
            yield sum(engine.Capacitors.States())


def their_day(path, factors, settings, each_step):
    with circuit_as_left(path, None) as (engine, _):
        engine.Text.Command(settings)
        started = time.perf_counter()
        for row, factor in enumerate(factors):
            engine.Solution.LoadMult(factor)
            engine.Solution.Seconds(60 * row)
            engine.Solution.Solve()
            each_step(engine, row)
        return time.perf_counter() - started


def day(path):
    net, factors = fastrlf.read(path, unbalanced=True), day_factors()
    p, q = scaled(path, net, factors)
    steps, gaps, same = fastrlf.solve_series(net, p, q, step_hours=1 / 60), [], []

    def compare(engine, row):
        gaps.append(gap(engine, net, steps.vm_pu[row], steps.va_degree[row]))
        same.append(list(states(engine, net)) == steps.control_state[row].tolist())

    their_day(path, factors, TIGHT, compare)
    theirs, ours = [], []
    for _ in range(3):
        theirs.append(their_day(path, factors, TIGHT.replace("1e-10", "1e-6"), lambda *_: None))
        started = time.perf_counter()
        fastrlf.solve_series(net, p, q, step_hours=1 / 60, threads=1)
        ours.append(time.perf_counter() - started)
    found = [net.name, steps.operations.sum(), sum(same), f"{max(gaps):.0e}"]
    seconds = (figure(np.median(each)) for each in (theirs, ours))
    return [*found, *seconds, spread(np.divide(theirs, ours))]


def scale(buses):
    """A random tree of three-phase lines, with a load on one phase of each bus."""
    rng, z = np.random.default_rng(0), np.eye(3) * (0.02 + 0.02j) + 0.01 + 0.01j
    elements = [Source("grid", "0", 20)]
    for bus, phase in zip(range(1, buses), itertools.cycle((1, 2, 3))):
        elements.append(Line(f"l{bus}", str(rng.integers(bus)), str(bus), z_ohm=z))
        elements.append(Load(str(bus), f"{bus}.{phase}", kw=5e4 / buses))
    net = fastrlf.UnbalancedNetwork(elements)
    seconds = []
    for _ in range(4):
        started = time.perf_counter()
        fastrlf.solve(net)
        seconds.append(time.perf_counter() - started)
    tracemalloc.start()
    fastrlf.solve(net.replace())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    each = (1e6 * seconds[0], 1e6 * min(seconds[1:]), peak)
    return [f"{3 * buses:,}", *(figure(value / 3 / buses) for value in each)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("circuits", nargs="*", type=Path)
    parser.add_argument("--day", action="store_true", help="a day of minutes, with the controls")
    parser.add_argument("--scale", action="store_true", help="random trees up to a million nodes")
    parser.add_argument("--scenarios", type=int, default=1024)
    options = parser.parse_args()
    circuits = options.circuits or [Path(__file__).parents[1] / "examples" / "feeder.dss"]
    warnings.simplefilter("ignore")
    fastrlf.solve(fastrlf.case("ieee13", unbalanced=True))
    if options.scale:
        header = ["Nodes", "First solve, µs a node", "Later solves, µs a node", "Peak bytes a node"]
        print(table(header, [scale(buses) for buses in (3_334, 33_334, 333_334)]))
    elif options.day:
        header = ["Circuit", "Operations", "Steps with equal states", "Gap, p.u.", "OpenDSS, s"]
        print(table([*header, "fastrlf, s", "Ratio"], map(day, circuits)))
    else:
        header = ["Circuit", "Nodes", "Gap, p.u.", "OpenDSS, µs", "One solve, µs", "In a batch, µs"]
        rows = [snapshots(each, options.scenarios) for each in circuits]
        print(table([*header, "Ratio, one", "Ratio, batch"], rows))
        print(native(options.scenarios))
    print(machine())


if __name__ == "__main__":
    main()
