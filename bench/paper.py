"""The paper's tables and figures: python -m bench.paper [--out FOLDER]

Bundled equivalents stand in for four of the paper's five IEEE feeders. A feeder is known by its
size, the paper's count of its nodes. A cell holds our iterations and milliseconds, each with the
paper's in brackets.
"""

import argparse
import time
from enum import Enum
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import fastrlf
from bench import paper_figures, published
from bench.report import Row, figure, machine, table
from bench.timing import median_seconds_alone
from fastrlf import Network

CASES = {18: "case18", 22: "case22", 33: "case33bw", 69: "case69", 85: "case85", 141: "case141"}
STAND_INS = {13: "ieee13", 123: "ieee123", 906: "european_lv", 2500: "ieee9500"}
# The options of `solve`, by the paper's name for the method.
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
APPROXIMANTS = ("flat-tangent", "lindistflow", "one-step")
PAPER_TOL = 1e-6  # of both its stopping tests: the gradient's norm, and the change of voltage
EXACT_TOL = 1e-12  # of the solution that the approximants are compared with


class Loading(Enum):
    BASE = "base"
    MEDIUM = "medium"
    HIGH = "high"


class Column(NamedTuple):
    method: str
    init: str = "warm"
    loading: Loading = Loading.BASE

    @property
    def heading(self) -> str:
        words = [self.method]
        if self.init == "flat":
            words.append("flat")
        if self.loading is not Loading.BASE:
            words.append(self.loading.value)
        return ", ".join(words)


class PaperTable(NamedTuple):
    title: str
    reported: dict  # one of the tables of `published`
    columns: list[Column]


def nr_against_pqe(*loadings: Loading) -> list[Column]:
    return [Column(method, loading=loading) for loading in loadings for method in ("NR", "P(QE)")]


TABLES = (
    PaperTable(
        "Table I: base case",
        published.BASE,
        [Column(method) for method in ("GD(BFM)", "P(BFM)", "GD(QE)", "N(QE)", "P(QE)")],
    ),
    PaperTable(
        "Table II: flat start",
        published.FLAT,
        [Column(method, "flat") for method in ("P(BFM)", "N(QE)", "P(QE)")],
    ),
    PaperTable(
        "Table III: the retraction R_QE1",
        published.QE1,
        [Column("P(QE1)", "flat"), Column("P(QE1)")],
    ),
    PaperTable(
        "Table IV: Newton-Raphson",
        published.NEWTON_RAPHSON,
        [Column("NR", "flat"), Column("NR")],
    ),
    PaperTable(
        "Table V: heavier loading",
        published.LOADED,
        nr_against_pqe(Loading.MEDIUM, Loading.HIGH),
    ),
    PaperTable(
        "Table VI: large feeders",
        published.LARGE,
        nr_against_pqe(Loading.BASE, Loading.MEDIUM, Loading.HIGH),
    ),
)


class Effort(NamedTuple):
    iterations: int
    milliseconds: float


class Study:
    """Runs the methods on feeders by size, and keeps the costs that the figures show."""

    def __init__(self, nets: dict[int, Network]) -> None:
        self.nets = nets
        self.costs = {}  # of each iteration, by size and method, from a warm start at base load

    def measure(self, size: int, column: Column, load_factor: float = 1) -> Effort | None:
        """What the method needs, or None if it fails."""
        net = self.nets[size]
        loads = ()
        if load_factor != 1:
            loads = load_factor * net.p_load_mw, load_factor * net.q_load_mvar
        options = METHODS[column.method]
        solve = partial(fastrlf.solve, net, *loads, init=column.init, check=False, **options)
        solve(max_iter=1)  # to load the kernels and prepare the network
        started = time.perf_counter()
        result = solve(history=True)
        seconds = time.perf_counter() - started
        if column.init == "warm" and column.loading is Loading.BASE:
            self.costs[size, column.method] = result.history.cost
        if options.get("method") == "gradient":
            return effort_to_papers_tests(result, seconds)
        if not result.converged:
            return None
        return Effort(result.iterations, 1e3 * median_seconds_alone(solve, rounds=3))

    def load_factors(self, size: int) -> tuple[dict[Loading, float], str]:
        """The paper's two factors, or 70% and 95% of the limit if one is past it; and a note."""
        limit = fastrlf.loadability(self.nets[size]).factor
        medium, high = published.FACTORS[size]
        if high < limit:
            return {Loading.MEDIUM: medium, Loading.HIGH: high}, f"{medium}, {high}"
        reason = f"the paper's {high} is past the limit, {limit:.2f}"
        medium, high = 0.7 * limit, 0.95 * limit
        return {Loading.MEDIUM: medium, Loading.HIGH: high}, f"{medium:.2f}, {high:.2f} ({reason})"

    def row(self, size: int, paper_table: PaperTable) -> Row:
        row = {"Feeder": self.nets[size].name}
        factors = {Loading.BASE: 1}
        if any(column.loading is not Loading.BASE for column in paper_table.columns):
            heavier_factors, note = self.load_factors(size)
            factors |= heavier_factors
            row["Load factors"] = note
        for column, reported in zip(paper_table.columns, paper_table.reported[size], strict=True):
            ours = self.measure(size, column, factors[column.loading])
            row[column.heading] = cell(ours, Effort(*reported))
        return row

    def section(self, paper_table: PaperTable) -> str:
        rows = [self.row(size, paper_table) for size in paper_table.reported if size in self.nets]
        return f"### {paper_table.title}\n\n{table(rows)}"


def effort_to_papers_tests(result: fastrlf.Result, seconds: float) -> Effort | None:
    """The part of a gradient descent until it meets the paper's two tests. Ours goes on."""
    history = result.history
    meets_both = (history.gradient_norm <= PAPER_TOL) & (history.voltage_change <= PAPER_TOL)
    if not meets_both.any():
        return None
    iterations = int(meets_both.argmax())
    return Effort(iterations, 1e3 * seconds * iterations / result.iterations)


def cell(ours: Effort | None, paper: Effort) -> str:
    if ours is None:
        return f"fails ({paper.iterations:,})"
    iterations = f"{ours.iterations:,} ({paper.iterations:,})"
    milliseconds = f"{figure(ours.milliseconds)} ({figure(paper.milliseconds)})"
    return f"{iterations}; {milliseconds}"


def approximation_errors(net: Network) -> dict[str, np.ndarray]:
    """By approximant, the error of each bus's voltage, per unit."""
    exact = fastrlf.solve(net, tol=EXACT_TOL).vm_pu
    return {kind: np.abs(fastrlf.approximate(net, kind).vm_pu - exact) for kind in APPROXIMANTS}


def approximants_section(nets: dict[int, Network]) -> str:
    rows = []
    for net in nets.values():
        means = {kind: errors.mean() for kind, errors in approximation_errors(net).items()}
        gain = min(means["flat-tangent"], means["lindistflow"]) / means["one-step"]
        cells = {kind: f"{mean:.1e}" for kind, mean in means.items()}
        rows.append({"Feeder": net.name, **cells, "Gain on the better one": figure(gain)})
    return f"### Mean voltage error of the approximants, p.u.\n\n{table(rows)}"


def robustness_section(net: Network) -> str:
    """The sweep against the paper's methods, under heavy loads of partly constant impedance."""
    options_by_heading = {
        "Sweep": METHODS["BFS"],
        "Sweep, up to 1,000": METHODS["BFS"] | {"max_iter": 1000},
        "P(BFM)": METHODS["P(BFM)"],
        "P(QE)": METHODS["P(QE)"],
    }
    rows = []
    for impedance_share, load_factor in ((0.5, 15.1), (0.8, 8), (0.8, 9)):
        heavy = net.replace(
            p_load_mw=load_factor * net.p_load_mw,
            q_load_mvar=load_factor * net.q_load_mvar,
            const_z_p=impedance_share,
            const_z_q=impedance_share,
        )
        row = {"Constant impedance": f"{impedance_share:.0%}", "Load factor": load_factor}
        for heading, options in options_by_heading.items():
            result = fastrlf.solve(heavy, check=False, **options)
            row[heading] = result.iterations if result.converged else "fails"
        rows.append(row)
    return f"### Iterations under constant-impedance load on {net.name}\n\n{table(rows)}"


def draw_figures(study: Study, folder: Path) -> None:
    """Call it after the tables, whose runs it draws."""
    small = {size: net for size, net in study.nets.items() if size in published.SMALL}
    for size in small:
        study.measure(size, Column("BFS"))  # the one method that is in no table
    paper_figures.draw_costs(study.costs, small, folder / "paper-costs.png")
    errors = {net.name: approximation_errors(net) for net in small.values()}
    profiled = small[13], small[18]
    paper_figures.draw_approximants(
        profiled, errors, APPROXIMANTS, folder / "paper-approximants.png"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("bench/out"))
    options = parser.parse_args()
    nets = {size: fastrlf.case(name) for size, name in sorted((CASES | STAND_INS).items())}
    study = Study(nets)
    sections = [study.section(paper_table) for paper_table in TABLES]
    sections += [approximants_section(nets), robustness_section(nets[123]), machine()]
    text = "\n".join(sections)
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "tables.md").write_text(text + "\n")
    print(text)
    draw_figures(study, options.out)


if __name__ == "__main__":
    main()
