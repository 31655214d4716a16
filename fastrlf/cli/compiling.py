"""The `compile` command: call every kernel with every type that it is ever given."""

import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, as_completed

import click
import numpy as np

import fastrlf
from fastrlf.cli.common import duration
from fastrlf.compiled import announcements, cache
from fastrlf.errors import InputError
from fastrlf.io.grid_model import output_kernels
from fastrlf.manifolds import QE
from fastrlf.network import Generator, Network, Source, UnbalancedNetwork
from fastrlf.optimal.interior import minimize
from fastrlf.optimal.objective import Objective
from fastrlf.optimal.problem import Program
from fastrlf.optimal.starts import swept_start, with_prices
from fastrlf.solving.input_tables import Weighted
from fastrlf.solving.threads import usable_cores


def _feeders() -> list[Network]:
    """One that is radial and can be reduced, and one with loops."""
    return [fastrlf.case("european_lv"), fastrlf.case("case33bw").replace(in_service=True)]


def _single_solves() -> None:
    wide = fastrlf.case("ieee9500")  # its nodes go in blocks
    set_points = np.where(wide.gen_bus == wide.gen_bus[-1], 1.0, np.nan)
    fastrlf.solve(wide.replace(gen_vm_pu=set_points), max_iter=1, check=False)
    for net in (*_feeders(), wide):
        float(fastrlf.solve(net).loss_mw)


def _batches() -> None:
    for net in _feeders():
        term = (np.zeros((1, 1)), np.zeros(1, np.int64), np.ones(1))
        fastrlf.solve_batch(net, Weighted(net.p_load_mw, [term, term], 1))


def _paper_methods() -> None:
    net = fastrlf.case("case33bw")
    fastrlf.solve(net, init="flat", linear_solver="superlu")
    manifold = QE(net)
    point = manifold.start()
    manifold.projection(point, manifold.gradient(point))


def _grid_model_outputs() -> None:
    table = np.zeros((0, 0))
    targets = output_kernels.Targets._make(
        [output_kernels.NOT_WANTED] * len(output_kernels.Targets._fields)
    )
    output_kernels.write_terminals(
        table, table, table, np.zeros(0, output_kernels.TERMINAL), 1, targets
    )
    output_kernels.write_scaled(table, np.zeros(0), output_kernels.NOT_WANTED)


def _nodal_feeder() -> UnbalancedNetwork:
    return UnbalancedNetwork(
        [Source("grid", "a", 1, z1_ohm=1j), Generator("unit", "a", kw=1, vm_pu=1)]
    )


def _nodal_solves() -> None:
    fastrlf.solve_batch(_nodal_feeder(), gen_p_mw=[[0.001]])
    fastrlf.sensitivities(fastrlf.solve(_nodal_feeder())).vm_by_p.sum()
    fastrlf.hosting_capacity(_nodal_feeder(), vm_max_pu=1.1)
    held = {"gen_bus": [18], "gen_p_mw": [0.1], "gen_vm_pu": [0.95]}
    fastrlf.solve_batch(fastrlf.case("case33bw").replace(**held), gen_p_mw=[[0.2]])


def _optimal_flows() -> None:
    program = Program(fastrlf.case("case33bw"), Objective.LOSSES)
    start = with_prices(program, swept_start(program))
    minimize(program.problem, program.feeder.loops, start, slack=0.01)


# The longest come first. Two jobs that use the same kernel would both compile it.
JOBS: list[Callable[[], None]] = [
    _nodal_solves,
    _batches,
    _single_solves,
    _paper_methods,
    _optimal_flows,
    _grid_model_outputs,
]


def run_compile() -> None:
    """Run the JOBS in parallel processes, which leave their kernels in the cache folder."""
    if not cache.folder():
        raise InputError("the cache folder cannot be written; name another in NUMBA_CACHE_DIR")
    started = time.perf_counter()
    context = multiprocessing.get_context("spawn")
    bar = click.progressbar(length=len(JOBS), label="Compiling", file=sys.stderr, show_eta=False)
    with (
        ProcessPoolExecutor(min(usable_cores(), len(JOBS)), context, announcements.silence) as pool,
        bar,
    ):
        for job in as_completed(map(pool.submit, JOBS)):
            job.result()
            bar.update(1)
    click.echo(
        f"All kernels are in {cache.folder()}, after {duration(time.perf_counter() - started)}."
    )
