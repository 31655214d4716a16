"""The race as a pytest-benchmark suite, for its statistics and saved runs: pytest bench"""

from pathlib import Path

import pytest

from bench.feeders import load
from bench.peers import SOLVERS, TOL, Fastrlf, NotSolvedError, agreement, numbered_ppc, scenarios

PEERS_WITH_BATCHES = ("power-grid-model", "lightsim2grid", "tensorpowerflow")
BATCHED = [name for name in SOLVERS if name == "fastrlf" or name.startswith(PEERS_WITH_BATCHES)]


def check_and_time(benchmark, feeder, name, call_of):
    """Time the call that `call_of(solver, ppc)` returns, once its answer agrees with fastrlf's."""
    ppc = numbered_ppc(load(feeder))
    try:
        solver = SOLVERS[name](ppc)
        reference = call_of(Fastrlf(ppc), ppc)()
        call = call_of(solver, ppc)
        gap = agreement(solver, call, reference)
    except (NotSolvedError, ImportError) as error:
        pytest.skip(f"{name}: {error}")
    assert gap < TOL
    benchmark(call)


@pytest.mark.parametrize("solver", SOLVERS)
def test_single(benchmark, feeder, solver):
    benchmark.group = f"one solve of {Path(feeder).name}"
    check_and_time(benchmark, feeder, solver, lambda peer, ppc: peer.single)


@pytest.mark.parametrize("solver", BATCHED)
def test_batch(benchmark, feeder, solver):
    benchmark.group = f"1,024 scenarios of {Path(feeder).name}"
    check_and_time(benchmark, feeder, solver, lambda peer, ppc: peer.batch(*scenarios(ppc, 1024)))
