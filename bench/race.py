"""Race the peers: python -m bench.race [FEEDER_OR_FOLDER ...] [--chart FILE]

Every answer is checked against fastrlf's before it is timed.
"""

import argparse
import warnings

import numpy as np
from threadpoolctl import threadpool_limits

from bench.feeders import expand, load
from bench.peers import SOLVERS, TOL, Fastrlf, NotSolvedError, agreement, numbered_ppc, scenarios
from bench.timing import figure, machine, rounds_of, table

PEERS = ("power-grid-model", "lightsim2grid", "tensorpowerflow", "pandapower", "PYPOWER")


def checked(calls, solvers, label):
    """The calls that solve. A peer that converges to another answer stops the race."""
    reference, kept = calls["fastrlf"](), {}
    for name, call in calls.items():
        try:
            gap = agreement(solvers[name], call, reference)
        except NotSolvedError as error:
            print(f"{label}: {name} {error}")
            continue
        if not gap < TOL:
            raise SystemExit(f"{label}: {name} differs from fastrlf by {gap:.1e} p.u.")
        kept[name] = call
    return kept


def best(times, prefix):
    """The rounds of the fastest solver whose name starts like this."""
    return min(
        (t for name, t in times.items() if name.startswith(prefix)), key=np.median, default=None
    )


def cell(rounds, per=1):
    return "-" if rounds is None else figure(np.median(rounds) * 1e6 / per)


def ratios(times):
    """The fastest peer's time over fastrlf's, within each round."""
    peer = best(times, PEERS)
    return np.full(1, np.nan) if peer is None else peer / times["fastrlf"]


def spread(values):
    low, middle, high = (f"{each:.1f}" for each in np.percentile(values, [25, 50, 75]))
    return f"**{middle}** ({low} to {high})"


def race(label, net, count, rounds):
    ppc, solvers = numbered_ppc(net), {}
    for name, make in SOLVERS.items():
        try:
            solvers[name] = make(ppc)
            solvers[name].single()
        except (NotSolvedError, ImportError, RuntimeError) as error:
            print(f"{label}: {name}: {error}")
            solvers.pop(name, None)
    singles = {name: solver.single for name, solver in solvers.items()}
    single = rounds_of(checked(singles, solvers, label), 4 * rounds, 0.015)
    if "OpenDSS" in single:
        single["OpenDSS"] /= 2
    firsts = {n: s.first_answer for n, s in solvers.items() if n == "fastrlf" or PEERS[0] in n}
    first = rounds_of(checked(firsts, solvers, label), 4 * rounds)
    p, q = scenarios(ppc, count)
    batches = {
        n: s.batch(p, q) for n, s in solvers.items() if hasattr(s, "batch") and "fastrlf " not in n
    }
    batches = checked(batches, solvers, f"{label} (batch)")
    batches = {"two threads": Fastrlf(ppc).batch(p, q, threads=2)} | batches
    batches["floor"] = lambda: (p.copy(), q.copy())
    if "OpenDSS" in single:
        batches["OpenDSS"] = solvers["OpenDSS"].single
    batch = rounds_of(batches, rounds, 0.3)
    if "OpenDSS" in batch:
        batch["OpenDSS"] *= count / 2
    return single, first, batch


def columns(times, peers, per=1):
    """OpenDSS has a ratio of its own, as it does less work."""
    dss = times.get("OpenDSS")
    return {
        "fastrlf": cell(times["fastrlf"], per),
        **{peer: cell(best(times, peer), per) for peer in peers},
        "Ratio": spread(ratios(times)),
        "OpenDSS": cell(dss, per),
        "Ratio to it": "-" if dss is None else f"{np.median(dss / times['fastrlf']):.1f}",
    }


def show(title, rows):
    print(f"{title}\n\n{table(list(rows[0]), [row.values() for row in rows])}")


def report(results, count):
    singles, batches, libraries = [], [], []
    for label, buses, (one, _, many) in results:
        singles.append({"Feeder": label, "Buses": f"{buses:,}"} | columns(one, PEERS))
        batches.append({"Feeder": label} | columns(many, PEERS[:3], count))
        batches[-1]["Floor"] = cell(many["floor"], count)
        batches[-1]["Gain of two threads"] = (
            f"{np.median(many['fastrlf'] / many['two threads']):.1f}"
        )
        libraries.append({"Feeder": label})
        for name in ("superlu", "cholmod"):
            own, peer = one.get(f"fastrlf ({name})"), one.get("PYPOWER")
            libraries[-1][name] = cell(own)
            ratio = "-" if own is None or peer is None else spread(peer / own)
            libraries[-1][f"PYPOWER over {name}"] = ratio
    show("\nOne solve, in microseconds", singles)
    show(f"A batch of {count:,} on one thread, in microseconds a scenario", batches)
    show("One solve with a sparse library, in microseconds", libraries)
    rows = [
        [label, cell(t["fastrlf"]), cell(best(t, PEERS)), spread(ratios(t))]
        for label, _, (_, t, _) in results
        if len(t) > 1
    ]
    print("From arrays to the first answer, in microseconds\n")
    print(table(["Feeder", "fastrlf", PEERS[0], "Ratio"], rows))
    print(machine())


def chart(results, path):
    from matplotlib.figure import Figure

    picture = Figure((8, 1.4 + 0.48 * len(results)), 110, layout="constrained")
    axes, place = picture.subplots(), np.arange(len(results))
    for shift, part, name, colour in (
        (-0.2, 0, "One solve", "#1f5fa8"),
        (0.2, 2, "Batch, one thread", "#e08a1e"),
    ):
        bars = axes.barh(
            place + shift,
            [np.median(ratios(r[2][part])) for r in results],
            0.38,
            color=colour,
            label=name,
        )
        axes.bar_label(bars, fmt="%.1f", padding=3, fontsize=9)
    axes.set_yticks(place, [f"{label} ({buses:,} buses)" for label, buses, _ in results])
    axes.set_xlabel("Times as fast as the fastest peer")
    axes.axvline(1, color="#555555", lw=1)
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    picture.legend(loc="outside upper center", ncols=2, frameon=False)
    picture.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("feeders", nargs="*", help="names, case files or folders of them")
    parser.add_argument("--scenarios", type=int, default=1024)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--chart")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    import scipy.linalg  # noqa: F401  (only the libraries that are loaded get the limit of threads)

    results = []
    for label, name in expand(options.feeders).items():
        net = load(name)
        with threadpool_limits(1):
            times = race(label, net, options.scenarios, options.rounds)
        results.append((label, len(net.bus_ids), times))
    report(results, options.scenarios)
    if options.chart:
        chart(results, options.chart)


if __name__ == "__main__":
    main()
