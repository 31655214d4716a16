"""The race as a pytest-benchmark suite, for its statistics and saved runs: pytest bench"""

from pathlib import Path

import pytest

from bench.feeders import load
from bench.peers import SOLVERS, Fastrlf, NotSolvedError, distance, numbered_ppc, scenarios

BATCHED = [name for name in SOLVERS if name == "fastrlf" or name.startswith(("power", "light"))]


def run(benchmark, feeder, solver, call_of):
    ppc = numbered_ppc(load(feeder))
    try:
        peer = SOLVERS[solver](ppc)
        call = call_of(peer, ppc)
        answer = peer.polar(call())
    except (NotSolvedError, ImportError) as error:
        pytest.skip(f"{solver}: {error}")
    assert distance(call_of(Fastrlf(ppc), ppc)(), answer) < 1e-5
    benchmark(call)


@pytest.mark.parametrize("solver", SOLVERS)
def test_single(benchmark, feeder, solver):
    benchmark.group = f"one solve of {Path(feeder).name}"
    run(benchmark, feeder, solver, lambda peer, ppc: peer.single)


@pytest.mark.parametrize("solver", BATCHED)
def test_batch(benchmark, feeder, solver):
    benchmark.group = f"1,024 scenarios of {Path(feeder).name}"
    run(benchmark, feeder, solver, lambda peer, ppc: peer.batch(*scenarios(ppc, 1024)))
