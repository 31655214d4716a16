"""Race the peers: python -m bench.race [FEEDER_OR_FOLDER ...] [--chart FILE]

Every answer is checked against fastrlf's before it is timed.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from bench.feeders import by_label, load
from bench.peers import (
    SOLVERS,
    TOL,
    Fastrlf,
    NotSolvedError,
    OpenDSS,
    Solver,
    agreement,
    numbered_ppc,
    scenarios,
)
from bench.report import Row, machine, microseconds, spread, table
from bench.timing import Calls, Rounds, time_in_rounds
from fastrlf import Network

BATCH_PEERS = ("power-grid-model", "lightsim2grid", "tensorpowerflow")
PEERS = (*BATCH_PEERS, "pandapower", "PYPOWER")
FIRST_ANSWER_HEADER = ("Feeder", "fastrlf", "power-grid-model", "Ratio")


class Race(NamedTuple):
    """The times on one feeder, by solver."""

    label: str
    bus_count: int
    single: Rounds
    first_answer: Rounds
    batch: Rounds


def run_race(label: str, net: Network, scenario_count: int, rounds: int) -> Race:
    ppc = numbered_ppc(net)
    solvers = working_solvers(ppc, label)
    single = time_single_solves(solvers, label, 4 * rounds)
    first_answer = time_first_answers(solvers, label, 4 * rounds)
    opendss = solvers["OpenDSS"] if "OpenDSS" in single else None
    batch = time_batches(ppc, solvers, opendss, label, scenario_count, rounds)
    return Race(label, len(net.bus_ids), single, first_answer, batch)


def working_solvers(ppc: dict, label: str) -> dict[str, Solver]:
    """The solvers that are installed and solve this case. It prints why the others are out."""
    solvers = {}
    for name, make_solver in SOLVERS.items():
        try:
            solver = make_solver(ppc)
            solver.single()
        except (NotSolvedError, ImportError, RuntimeError) as error:
            print(f"{label}: {name}: {error}")
        else:
            solvers[name] = solver
    return solvers


def checked(calls: Calls, solvers: dict[str, Solver], label: str) -> Calls:
    """The calls that solve. A peer that converges to another answer stops the race."""
    reference = calls["fastrlf"]()
    agreeing = {}
    for name, call in calls.items():
        try:
            gap = agreement(solvers[name], call, reference)
        except NotSolvedError as error:
            print(f"{label}: {name} {error}")
            continue
        if not gap < TOL:
            raise SystemExit(f"{label}: {name} differs from fastrlf by {gap:.1e} p.u.")
        agreeing[name] = call
    return agreeing


def time_single_solves(solvers: dict[str, Solver], label: str, rounds: int) -> Rounds:
    calls = {name: solver.single for name, solver in solvers.items()}
    times = time_in_rounds(checked(calls, solvers, label), rounds, slice_s=0.015)
    if "OpenDSS" in times:
        times["OpenDSS"] /= OpenDSS.SOLVES_A_CALL
    return times


def time_first_answers(solvers: dict[str, Solver], label: str, rounds: int) -> Rounds:
    calls = {
        name: solver.first_answer
        for name, solver in solvers.items()
        if name == "fastrlf" or name.startswith("power-grid-model")
    }
    return time_in_rounds(checked(calls, solvers, label), rounds)


def time_batches(
    ppc: dict,
    solvers: dict[str, Solver],
    opendss: Solver | None,
    label: str,
    scenario_count: int,
    rounds: int,
) -> Rounds:
    """The solvers' batches, fastrlf's on "two threads", and the "floor" of copying the loads."""
    p, q = scenarios(ppc, scenario_count)
    batches = {
        name: solver.batch(p, q)
        for name, solver in solvers.items()
        if name == "fastrlf" or name.startswith(BATCH_PEERS)
    }
    calls = {
        "two threads": Fastrlf(ppc).batch(p, q, threads=2),
        **checked(batches, solvers, f"{label} (batch)"),
        "floor": lambda: (p.copy(), q.copy()),
    }
    if opendss:
        calls["OpenDSS"] = opendss.single
    times = time_in_rounds(calls, rounds, slice_s=0.3)
    if opendss:  # it has no batch, so its single solves are scaled up to one
        times["OpenDSS"] *= scenario_count / OpenDSS.SOLVES_A_CALL
    return times


def fastest(times: Rounds, prefix: str | tuple[str, ...]) -> np.ndarray | None:
    """The rounds of the fastest solver whose name starts like this."""
    candidates = [seconds for name, seconds in times.items() if name.startswith(prefix)]
    return min(candidates, key=np.median, default=None)


def ratios(times: Rounds) -> np.ndarray:
    """The fastest peer's time over fastrlf's, within each round."""
    peer = fastest(times, PEERS)
    return np.full(1, np.nan) if peer is None else peer / times["fastrlf"]


def solver_cells(times: Rounds, peers: tuple[str, ...], per: int = 1) -> Row:
    """OpenDSS has a ratio of its own, as it does less work."""
    opendss = times.get("OpenDSS")
    return {
        "fastrlf": microseconds(times["fastrlf"], per),
        **{peer: microseconds(fastest(times, peer), per) for peer in peers},
        "Ratio": spread(ratios(times)),
        "OpenDSS": microseconds(opendss, per),
        "Ratio to it": "-" if opendss is None else f"{np.median(opendss / times['fastrlf']):.1f}",
    }


def single_row(race: Race) -> Row:
    return {
        "Feeder": race.label,
        "Buses": f"{race.bus_count:,}",
        **solver_cells(race.single, PEERS),
    }


def batch_row(race: Race, scenario_count: int) -> Row:
    gain = np.median(race.batch["fastrlf"] / race.batch["two threads"])
    return {
        "Feeder": race.label,
        **solver_cells(race.batch, BATCH_PEERS, scenario_count),
        "Floor": microseconds(race.batch["floor"], scenario_count),
        "Gain of two threads": f"{gain:.1f}",
    }


def sparse_library_row(race: Race) -> Row:
    row = {"Feeder": race.label}
    pypower = race.single.get("PYPOWER")
    for library in ("superlu", "cholmod"):
        ours = race.single.get(f"fastrlf ({library})")
        both_ran = ours is not None and pypower is not None
        row[library] = microseconds(ours)
        row[f"PYPOWER over {library}"] = spread(pypower / ours) if both_ran else "-"
    return row


def first_answer_row(race: Race) -> Row:
    return {
        "Feeder": race.label,
        "fastrlf": microseconds(race.first_answer["fastrlf"]),
        "power-grid-model": microseconds(fastest(race.first_answer, PEERS)),
        "Ratio": spread(ratios(race.first_answer)),
    }


def print_tables(races: list[Race], scenario_count: int) -> None:
    print("\nOne solve, in microseconds\n")
    print(table([single_row(race) for race in races]))
    print(f"A batch of {scenario_count:,} on one thread, in microseconds a scenario\n")
    print(table([batch_row(race, scenario_count) for race in races]))
    print("One solve with a sparse library, in microseconds\n")
    print(table([sparse_library_row(race) for race in races]))
    print("From arrays to the first answer, in microseconds\n")
    with_a_peer = [race for race in races if len(race.first_answer) > 1]
    print(table([first_answer_row(race) for race in with_a_peer], FIRST_ANSWER_HEADER))
    print(machine())


def draw_chart(races: list[Race], path: str) -> None:
    """Two bars for each feeder: the ratios of one solve and of a batch."""
    from matplotlib.figure import Figure

    picture = Figure(figsize=(8, 1.4 + 0.48 * len(races)), dpi=110, layout="constrained")
    axes = picture.subplots()
    positions = np.arange(len(races))

    def draw_bars(times, offset, colour, label):
        lengths = [np.median(ratios(feeder_times)) for feeder_times in times]
        bars = axes.barh(positions + offset, lengths, height=0.38, color=colour, label=label)
        axes.bar_label(bars, fmt="%.1f", padding=3, fontsize=9)

    draw_bars([race.single for race in races], -0.2, "#1f5fa8", "One solve")
    draw_bars([race.batch for race in races], 0.2, "#e08a1e", "Batch, one thread")
    axes.set_yticks(positions, [f"{race.label} ({race.bus_count:,} buses)" for race in races])
    axes.set_xlabel("Times as fast as the fastest peer")
    axes.axvline(1, color="#555555", lw=1)
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    picture.legend(loc="outside upper center", ncols=2, frameon=False)
    picture.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("feeders", nargs="*", help="names, case files or folders of them")
    parser.add_argument("--scenarios", type=int, default=1024)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--chart")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    import scipy.linalg  # noqa: F401  (only the libraries that are loaded get the limit of threads)

    races = []
    for label, name in by_label(options.feeders).items():
        net = load(name)
        with threadpool_limits(1):
            races.append(run_race(label, net, options.scenarios, options.rounds))
    print_tables(races, options.scenarios)
    if options.chart:
        draw_chart(races, options.chart)


if __name__ == "__main__":
    main()
