"""The paper's tables and figures: python -m bench.paper [--out FOLDER]

Bundled equivalents stand in for four of the paper's five IEEE feeders.
"""

import argparse
import time
from functools import partial
from pathlib import Path

import numpy as np

import fastrlf
from bench import paper_figures, published
from bench.timing import figure, interleave, machine, table

CASES = {18: "case18", 22: "case22", 33: "case33bw", 69: "case69", 85: "case85", 141: "case141"}
STAND_INS = {13: "ieee13", 123: "ieee123", 906: "european_lv", 2500: "ieee9500"}
METHODS = {
    "GD(BFM)": {"method": "gradient", "retraction": "bfm"},
    "GD(QE)": {"method": "gradient"},
    "N(QE)": {"method": "newton"},
    "P(BFM)": {"retraction": "bfm"},
    "P(QE)": {},
    "P(QE1)": {"retraction": "qe1"},
    "NR": {"method": "newton-raphson"},
    "BFS": {"method": "sweep"},
}
KINDS = ("flat-tangent", "lindistflow", "one-step")


def feeders():
    return {size: fastrlf.case(name) for size, name in sorted((CASES | STAND_INS).items())}


class Study:
    def __init__(self, nets):
        self.nets, self.histories = nets, {}

    def measure(self, size, method, init="warm", factor=1):
        """Iterations and milliseconds. For gradient descent, as far as the paper's two tests."""
        net = self.nets[size]
        loads = () if factor == 1 else (factor * net.p_load_mw, factor * net.q_load_mvar)
        call = partial(fastrlf.solve, net, *loads, init=init, check=False, **METHODS[method])
        call(max_iter=1)
        started = time.perf_counter()
        result = call(history=True)
        seconds, history = time.perf_counter() - started, result.history
        self.histories[size, method, init, factor] = history
        if method.startswith("GD"):
            met = np.flatnonzero((history.gradient_norm <= 1e-6) & (history.voltage_change <= 1e-6))
            return (int(met[0]), 1e3 * seconds * met[0] / result.iterations) if len(met) else None
        return (
            (result.iterations, 1e3 * interleave({"": call}, 3)[""]) if result.converged else None
        )

    def factors(self, size):
        """The paper's two load factors, or 70% and 95% of the limit if one of them is past it."""
        limit, factors = fastrlf.loadability(self.nets[size]).factor, published.FACTORS[size]
        if max(factors) < limit:
            return factors, ", ".join(map(str, factors))
        own = 0.7 * limit, 0.95 * limit
        return (
            own,
            f"{own[0]:.2f}, {own[1]:.2f} (the paper's {factors[1]} is past the limit, {limit:.2f})",
        )

    def table(self, title, reported, columns):
        """`columns` has a method, a start, and None or the place of a load factor."""
        rows, loaded = [], any(place is not None for _, _, place in columns)
        for size in (size for size in reported if size in self.nets):
            factors, note = self.factors(size) if loaded else ((), "")
            row = [self.nets[size].name] + [note] * loaded
            for (method, init, place), (count, ms) in zip(columns, reported[size], strict=True):
                ours = self.measure(size, method, init, 1 if place is None else factors[place])
                row.append(
                    f"{ours[0]:,} ({count:,}); {figure(ours[1])} ({figure(ms)})"
                    if ours
                    else f"fails ({count:,})"
                )
            rows.append(row)
        loading = {None: "", 0: ", medium", 1: ", high"}
        names = [
            method + ", flat" * (init == "flat") + loading[place] for method, init, place in columns
        ]
        return f"### {title}\n\n" + table(["Feeder"] + ["Load factors"] * loaded + names, rows)

    def tables(self):
        def warm(*methods, places=(None,)):
            return [(method, "warm", place) for place in places for method in methods]

        def flat(*methods):
            return [(method, "flat", None) for method in methods]

        yield self.table(
            "Table I: base case",
            published.BASE,
            warm("GD(BFM)", "P(BFM)", "GD(QE)", "N(QE)", "P(QE)"),
        )
        yield self.table("Table II: flat start", published.FLAT, flat("P(BFM)", "N(QE)", "P(QE)"))
        yield self.table(
            "Table III: the retraction R_QE1", published.QE1, flat("P(QE1)") + warm("P(QE1)")
        )
        yield self.table(
            "Table IV: Newton-Raphson", published.NEWTON_RAPHSON, flat("NR") + warm("NR")
        )
        yield self.table(
            "Table V: heavier loading", published.LOADED, warm("NR", "P(QE)", places=(0, 1))
        )
        yield self.table(
            "Table VI: large feeders", published.LARGE, warm("NR", "P(QE)", places=(None, 0, 1))
        )


def approximation_errors(net):
    exact = fastrlf.solve(net, tol=1e-12).vm_pu
    return [np.abs(fastrlf.approximate(net, kind).vm_pu - exact) for kind in KINDS]


def approximants(nets):
    rows = []
    for label, net in nets.items():
        *others, own = (errors.mean() for errors in approximation_errors(net))
        rows.append([label, *(f"{mean:.1e}" for mean in (*others, own)), figure(min(others) / own)])
    return "### Mean voltage error of the approximants, p.u.\n\n" + table(
        ["Feeder", *KINDS, "Gain on the better one"], rows
    )


def robustness(net):
    rows = []
    for share, factor in ((0.5, 15.1), (0.8, 8), (0.8, 9)):
        heavy = net.replace(
            p_load_mw=factor * net.p_load_mw,
            q_load_mvar=factor * net.q_load_mvar,
            const_z_p=share,
            const_z_q=share,
        )
        runs = [
            METHODS["BFS"],
            METHODS["BFS"] | {"max_iter": 1000},
            METHODS["P(BFM)"],
            METHODS["P(QE)"],
        ]
        results = [fastrlf.solve(heavy, check=False, **options) for options in runs]
        rows.append(
            [f"{share:.0%}", factor, *(r.iterations if r.converged else "fails" for r in results)]
        )
    header = ["Constant impedance", "Load factor", "Sweep", "Sweep, up to 1,000", "P(BFM)", "P(QE)"]
    return f"### Iterations under constant-impedance load on {net.name}\n\n" + table(header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("bench/out"))
    options = parser.parse_args()
    nets = feeders()
    study, small = Study(nets), {size: net for size, net in nets.items() if size in published.SMALL}
    everything = {net.name: net for net in nets.values()}
    text = "\n".join([*study.tables(), approximants(everything), robustness(nets[123]), machine()])
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "tables.md").write_text(text + "\n")
    print(text)
    for size in small:
        study.measure(size, "BFS")
    costs = {
        key[:2]: h.cost
        for key, h in study.histories.items()
        if key[2:] == ("warm", 1) and key[0] in small
    }
    paper_figures.trajectories(costs, small, options.out / "paper-costs.png")
    errors = {net.name: approximation_errors(net) for net in small.values()}
    paper_figures.approximants(
        [nets[13], nets[18]], errors, KINDS, options.out / "paper-approximants.png"
    )


if __name__ == "__main__":
    main()
