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
from functools import partial
from pathlib import Path

import numpy as np

import fastrlf
from bench import grid_model
from bench.circuits import TIGHT_SETTINGS, gap_to_opendss
from bench.report import Row, figure, machine, microseconds, spread, table
from bench.timing import seconds_of, time_in_rounds
from fastrlf import UnbalancedNetwork
from fastrlf.io.opendss.script import circuit_as_left
from fastrlf.network import CapacitorControl, Line, Load, Source, TapRegulator

EXAMPLE = Path(__file__).parents[1] / "examples" / "feeder.dss"
SNAPSHOT_SETTINGS = "set tolerance=1e-6 maxiterations=200 controlmode=off"
DAY_SETTINGS = "set tolerance=1e-6 maxiterations=500 maxcontroliter=500"
SNAPSHOT_FACTORS = (0.75, 1)  # in turn, so that OpenDSS never starts from its answer
MINUTES_A_DAY = 1440
TREE_BUSES = (3_334, 33_334, 333_334)
VARIABLE_LOAD = 0  # the status of an OpenDSS load that follows the load multiplier


def scaled_loads(path: Path, net: UnbalancedNetwork, factors) -> tuple[np.ndarray, np.ndarray]:
    """MW and Mvar by scenario and load at these multipliers, which OpenDSS's fixed loads ignore."""
    with circuit_as_left(path, None) as (engine, _):
        is_variable = []
        for name in net.load_ids.tolist():
            engine.Loads.Name(name)
            is_variable.append(engine.Loads.Status() == VARIABLE_LOAD)
        factor_as_read = engine.Solution.LoadMult()
    scale = np.where(is_variable, np.array(factors)[:, None] / factor_as_read, 1)
    return np.ascontiguousarray(scale * net.p_load_mw), np.ascontiguousarray(
        scale * net.q_load_mvar
    )


def snapshot_row(path: Path, scenario_count: int) -> Row:
    """Single solves and a batch, with the taps and capacitors held where their controls settle."""
    result = fastrlf.solve(fastrlf.read(path, unbalanced=True))
    net = result.final_network.replace(controls=())
    solves_a_call = len(SNAPSHOT_FACTORS)
    p, q = scaled_loads(path, net, SNAPSHOT_FACTORS * (scenario_count // solves_a_call))
    with circuit_as_left(path, None) as (engine, _):
        engine.Text.Command(TIGHT_SETTINGS)
        engine.Solution.Solve()
        gap = gap_to_opendss(engine, net, result.vm_pu, result.va_degree)
        engine.Text.Command(SNAPSHOT_SETTINGS)

        def solve_in_opendss():
            for factor in SNAPSHOT_FACTORS:
                engine.Solution.LoadMult(factor)
                engine.Solution.Solve()

        calls = {
            "OpenDSS": solve_in_opendss,
            "single": lambda: [fastrlf.solve(net, p[k], q[k]) for k in range(solves_a_call)],
            "batch": lambda: fastrlf.solve_batch(net, p, q, threads=1),
        }
        times = time_in_rounds(calls, rounds=9, slice_s=0.1)
    opendss = times["OpenDSS"] / solves_a_call
    single = times["single"] / solves_a_call
    batch = times["batch"] / scenario_count
    return {
        "Circuit": net.name,
        "Nodes": f"{len(net.node_bus):,}",
        "Gap, p.u.": f"{gap:.0e}",
        "OpenDSS, µs": microseconds(opendss),
        "One solve, µs": microseconds(single),
        "In a batch, µs": microseconds(batch),
        "Ratio, one": spread(opendss / single),
        "Ratio, batch": spread(opendss / batch),
    }


def day_factors() -> np.ndarray:
    """A household's two peaks, with noise from minute to minute."""
    hours = np.arange(MINUTES_A_DAY) / 60
    morning = 0.3 * np.exp(-((hours - 8) ** 2) / 6)
    evening = 0.6 * np.exp(-((hours - 19) ** 2) / 9)
    noise = np.random.default_rng(0).normal(0, 0.005, MINUTES_A_DAY)
    return 0.4 + morning + evening + noise


def opendss_control_states(engine, net: UnbalancedNetwork) -> list[int]:
    """The engine's tap numbers and closed capacitor steps, in the order of the net's controls."""
    states = []
    for control in net.controls:
        if isinstance(control, TapRegulator):
            engine.RegControls.Name(control.name.partition(".")[2])
            states.append(engine.RegControls.TapNumber())
        elif isinstance(control, CapacitorControl):
            engine.Capacitors.Name(control.capacitor.partition(".")[2])
            states.append(sum(engine.Capacitors.States()))
    return states


def solve_minute(engine, minute: int, factor: float) -> None:
    engine.Solution.LoadMult(factor)
    engine.Solution.Seconds(60 * minute)
    engine.Solution.Solve()


def compare_day(path: Path, net: UnbalancedNetwork, factors, series) -> tuple[float, int]:
    """The largest gap to OpenDSS in p.u., and the count of steps with the same control states."""
    gaps = []
    equal_steps = 0
    with circuit_as_left(path, None) as (engine, _):
        engine.Text.Command(TIGHT_SETTINGS)
        for minute, factor in enumerate(factors):
            solve_minute(engine, minute, factor)
            gaps.append(gap_to_opendss(engine, net, series.vm_pu[minute], series.va_degree[minute]))
            if opendss_control_states(engine, net) == series.control_state[minute].tolist():
                equal_steps += 1
    return max(gaps), equal_steps


def opendss_day_seconds(path: Path, factors) -> float:
    """Reading the circuit is not timed."""
    with circuit_as_left(path, None) as (engine, _):
        engine.Text.Command(DAY_SETTINGS)
        started = time.perf_counter()
        for minute, factor in enumerate(factors):
            solve_minute(engine, minute, factor)
        return time.perf_counter() - started


def day_row(path: Path) -> Row:
    """A day of minutes, in which the controls act."""
    net = fastrlf.read(path, unbalanced=True)
    factors = day_factors()
    p, q = scaled_loads(path, net, factors)
    solve_day = partial(fastrlf.solve_series, net, p, q, step_hours=1 / 60)
    series = solve_day()
    gap, equal_steps = compare_day(path, net, factors, series)
    theirs, ours = [], []
    for _ in range(3):
        theirs.append(opendss_day_seconds(path, factors))
        ours.append(seconds_of(partial(solve_day, threads=1)))
    return {
        "Circuit": net.name,
        "Operations": series.operations.sum(),
        "Steps with equal states": equal_steps,
        "Gap, p.u.": f"{gap:.0e}",
        "OpenDSS, s": figure(np.median(theirs)),
        "fastrlf, s": figure(np.median(ours)),
        "Ratio": spread(np.divide(theirs, ours)),
    }


def random_tree(bus_count: int) -> UnbalancedNetwork:
    """A random tree of three-phase lines, with a load on one phase of each bus."""
    rng = np.random.default_rng(0)
    z_ohm = np.eye(3) * (0.02 + 0.02j) + 0.01 + 0.01j
    elements = [Source("grid", "0", 20)]
    for bus, phase in zip(range(1, bus_count), itertools.cycle((1, 2, 3))):
        parent = rng.integers(bus)
        elements.append(Line(f"l{bus}", str(parent), str(bus), z_ohm=z_ohm))
        elements.append(Load(str(bus), f"{bus}.{phase}", kw=5e4 / bus_count))
    return UnbalancedNetwork(elements)


def scale_row(bus_count: int) -> Row:
    net = random_tree(bus_count)
    node_count = 3 * bus_count
    first_s, *later_s = (seconds_of(lambda: fastrlf.solve(net)) for _ in range(4))
    tracemalloc.start()
    fastrlf.solve(net.replace())  # a copy, so that the solver prepares it again
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return {
        "Nodes": f"{node_count:,}",
        "First solve, µs a node": figure(1e6 * first_s / node_count),
        "Later solves, µs a node": figure(1e6 * min(later_s) / node_count),
        "Peak bytes a node": figure(peak_bytes / node_count),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("circuits", nargs="*", type=Path, default=[EXAMPLE])
    parser.add_argument("--day", action="store_true", help="a day of minutes, with the controls")
    parser.add_argument("--scale", action="store_true", help="random trees up to a million nodes")
    parser.add_argument("--scenarios", type=int, default=1024)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    fastrlf.solve(fastrlf.case("ieee13", unbalanced=True))  # to load the kernels
    if options.scale:
        print(table([scale_row(bus_count) for bus_count in TREE_BUSES]))
    elif options.day:
        print(table([day_row(path) for path in options.circuits]))
    else:
        print(table([snapshot_row(path, options.scenarios) for path in options.circuits]))
        print(grid_model.unbalanced_table(options.scenarios))
    print(machine())


if __name__ == "__main__":
    main()
