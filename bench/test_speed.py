"""The race as a pytest-benchmark suite, for its statistics and saved runs: pytest bench"""

from pathlib import Path

import pytest

from bench.feeders import load
from bench.peers import SOLVERS, TOL, Fastrlf, NotSolvedError, agreement, numbered_ppc, scenarios

BATCHED = [n for n in SOLVERS if n == "fastrlf" or n.startswith(("power", "light", "tensor"))]


def run(benchmark, feeder, solver, call_of):
    ppc = numbered_ppc(load(feeder))
    try:
        peer = SOLVERS[solver](ppc)
        reference = call_of(Fastrlf(ppc), ppc)()
        call = call_of(peer, ppc)
        gap = agreement(peer, call, reference)
    except (NotSolvedError, ImportError) as error:
        pytest.skip(f"{solver}: {error}")
    assert gap < TOL
    benchmark(call)


@pytest.mark.parametrize("solver", SOLVERS)
def test_single(benchmark, feeder, solver):
    benchmark.group = f"one solve of {Path(feeder).name}"
    run(benchmark, feeder, solver, lambda peer, ppc: peer.single)


@pytest.mark.parametrize("solver", BATCHED)
def test_batch(benchmark, feeder, solver):
    benchmark.group = f"1,024 scenarios of {Path(feeder).name}"
    run(benchmark, feeder, solver, lambda peer, ppc: peer.batch(*scenarios(ppc, 1024)))
