"""`solve_batch` against single solves, and its threads, memory and forms of input."""

import multiprocessing
import os
import signal
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from numpy.testing import assert_allclose, assert_array_equal

import fastrlf
from fastrlf import ConvergenceError, InputError, Status, case, solve, solve_batch
from fastrlf.radial import batch as lanes
from fastrlf.radial.tree import tree_of
from tests.support import FLOWS, admittance_residual, python, random_network, seeds

ALL = ["voltages", "flows", "summary"]


def scenarios(net, count, seed=0):
    """P and Q by scenario and bus, with each load scaled on its own."""
    scale = np.random.default_rng(seed).uniform(0.3, 1.2, (count, len(net.bus_ids)))
    return scale * net.p_load_mw, scale * net.q_load_mvar


def single_solves(net, p, q, **options):
    """A result for each scenario, by `solve`."""
    return [solve(net, p_row, q_row, **options) for p_row, q_row in zip(p, q, strict=True)]


def assert_extremes_are_those_of_the_voltages(batch, net):
    vm_pu = batch.vm_pu
    assert_array_equal(batch.vm_min_pu, vm_pu.min(axis=1))
    assert_array_equal(batch.vm_max_pu, vm_pu.max(axis=1))
    assert_array_equal(batch.bus_vm_min_pu, vm_pu.min(axis=0))
    assert_array_equal(batch.bus_vm_max_pu, vm_pu.max(axis=0))
    assert_array_equal(batch.vm_min_bus, net.bus_ids[vm_pu.argmin(axis=1)])
    assert_array_equal(batch.vm_max_bus, net.bus_ids[vm_pu.argmax(axis=1)])


@given(seeds)
def test_each_scenario_equals_its_single_solve(seed):
    if seed % 2:
        net = random_network(seed)
    else:
        net = random_network(seed, loops=2, pv=1, sources=2, zip_loads=True)
    net = net.replace(rate_mva=5, rate_to_ka=0.14)
    count = 1 + seed % 19
    p, q = scenarios(net, count)
    source_vm_pu = np.outer(np.linspace(0.98, 1.02, count), net.source_vm_pu)
    batch = solve_batch(net, p, q, source_vm_pu=source_vm_pu, outputs=ALL)
    for row in range(count):
        single = solve(net.replace(source_vm_pu=source_vm_pu[row]), p[row], q[row])
        assert_allclose(batch.vm_pu[row], single.vm_pu, rtol=0, atol=1e-8)
        for key in ("va_degree", *FLOWS, "loss_mw", "p_source_mw", "q_source_mvar", "q_gen_mvar"):
            expected = getattr(single, key)
            assert_allclose(getattr(batch, key)[row], expected, rtol=0, atol=2e-6, err_msg=key)
        assert batch.max_loading_percent[row] == pytest.approx(single.loading_percent.max(), 1e-5)
    assert_extremes_are_those_of_the_voltages(batch, net)


@pytest.mark.parametrize("name", ["case33bw", "meshed", "european_lv"])
def test_a_failure_leaves_its_neighbours_alone(name):
    net = case("case33bw").replace(in_service=True) if name == "meshed" else case(name)
    p, q = scenarios(net, 21)
    before = solve_batch(net, p, q)
    limit = fastrlf.loadability(net).factor
    shares_of_the_limit = {2: 1.02, 9: 1e4, 20: 1.3, 3: 0.9999}  # by scenario
    for row, share in shares_of_the_limit.items():
        p[row] = share * limit * net.p_load_mw
        q[row] = share * limit * net.q_load_mvar
    complaint = "3 of 21 scenarios did not converge: 2, 9, 20"
    with pytest.raises(ConvergenceError, match=complaint) as caught:
        solve_batch(net, p, q)

    after = caught.value.result
    assert np.isnan([after.vm_pu[after.failed], after.va_degree[after.failed]]).all()
    assert (after.status == Status.CONVERGED).tolist() == after.converged.tolist()
    untouched = np.setdiff1d(range(21), list(shares_of_the_limit))
    for key in ("vm_pu", "va_degree", "iterations"):
        assert_array_equal(getattr(after, key)[untouched], getattr(before, key)[untouched])
    assert_allclose(after.vm_pu[3], solve(net, p[3], q[3]).vm_pu, atol=1e-9)

    unchecked = solve_batch(net, p, q, outputs=ALL, check=False)
    for key in ("loss_mw", "vm_min_pu", "p_to_mw", "p_source_mw"):
        assert np.isnan(getattr(unchecked, key)[9]).all(), key
    assert_array_equal(unchecked.bus_vm_min_pu, np.nanmin(unchecked.vm_pu, axis=0))


def test_results_do_not_depend_on_threads_or_callers():
    net = case("ieee9500")
    p, q = scenarios(net, 403)
    for outputs, key in (("voltages", "va_degree"), ("summary", "bus_vm_min_pu")):
        with ThreadPoolExecutor(4) as callers:
            calls = [
                callers.submit(solve_batch, net, p, q, threads=threads, outputs=outputs)
                for threads in (1, 2, 3, 8)
            ]
        on_one_thread, *others = (getattr(call.result(), key) for call in calls)
        for values in others:
            assert_array_equal(values, on_one_thread)


def lowest_of_a_batch():
    net = case("ieee9500")
    return solve_batch(net, *scenarios(net, 200), threads=2).vm_pu.min()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_can_solve():
    expected = lowest_of_a_batch()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(lowest_of_a_batch).get(120) == expected


@pytest.mark.parametrize("threads", [1, 3])
def test_ctrl_c_stops_the_run(threads, monkeypatch, request):
    net = case("european_lv")
    calls = []
    kernel = lanes.solve_many

    def interrupting(*arguments):
        calls.append(1)
        if len(calls) == 3:
            signal.raise_signal(signal.SIGINT)
        kernel(*arguments)

    monkeypatch.setattr(lanes, "solve_many", interrupting)
    # A process started in the background ignores the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    with pytest.raises(KeyboardInterrupt):
        solve_batch(
            net, np.broadcast_to(net.p_load_mw, (500_000, 907)), outputs="summary", threads=threads
        )
    assert len(calls) < 100  # of 1,839
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("fastrlf")]


@pytest.mark.parametrize(
    "form",
    [
        lambda a: a.astype("f4"),
        lambda a: a.astype("i2"),
        lambda a: a.astype(">f8"),
        np.asfortranarray,
        lambda a: a.tolist(),
        lambda a: np.repeat(a, 2, axis=1)[:, ::2],
        lambda a: a.astype(object),
    ],
)
def test_any_real_type_and_layout(form):
    net = case("case18")
    p = np.random.default_rng(0).integers(0, 2, (11, 18)).astype(float)
    assert_array_equal(solve_batch(net, form(p)).vm_pu, solve_batch(net, p).vm_pu)
    assert p.flags.writeable


def test_dataframes_go_by_bus_id_and_keep_their_index():
    net = case("case18")
    index = pd.date_range("2025-01-01", periods=5, freq="15min")
    p, q = scenarios(net, 5)
    frames = [pd.DataFrame(a, index, net.bus_ids).iloc[:, ::-1] for a in (p, q)]
    vm = pd.Series(1.01, index)
    batch = solve_batch(net, frames[0], frames[1].rename(columns=str), source_vm_pu=vm, outputs=ALL)
    expected = solve_batch(net, p, q, source_vm_pu=1.01)
    pd.testing.assert_frame_equal(batch.vm_pu, pd.DataFrame(expected.vm_pu, index, net.bus_ids))
    assert batch.converged.index.equals(index)
    assert batch.bus_vm_min_pu[51] == pytest.approx(1.01)
    one_bus = solve_batch(net, pd.DataFrame({5: [9.0]})).vm_pu.iloc[0]
    assert_allclose(one_bus, solve(net.replace(p_load_mw={5: 9})).vm_pu)


def test_what_is_not_asked_for_is_not_stored():
    net = case("european_lv")
    p = np.broadcast_to(net.p_load_mw, (8000, 907))
    solve_batch(net, p[:1], outputs="summary")
    tracemalloc.start()
    batch = solve_batch(net, p, outputs="summary", threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < p.size * 8 / 4
    with pytest.raises(InputError, match="with 'voltages' in outputs"):
        _ = batch.vm_pu


def test_no_scenarios_and_unsupplied_buses():
    net = case("case33bw")
    assert solve_batch(net, np.empty((0, 33)), outputs=ALL).vm_pu.shape == (0, 33)
    with pytest.warns(fastrlf.FastrlfWarning, match="bus 18 is unsupplied, with up to 0.18 MW"):
        batch = solve_batch(
            net.replace(in_service={16: False}), np.outer([1, 2], net.p_load_mw), outputs=ALL
        )
    assert np.argwhere(np.isnan(batch.vm_pu)).tolist() == [[0, 17], [1, 17]]
    assert np.flatnonzero(np.isnan(batch.bus_vm_max_pu)).tolist() == [17]
    assert np.isnan(batch.max_loading_percent).all()


@pytest.mark.parametrize("name", ["case33bw", "european_lv"])
@pytest.mark.parametrize("bus", [0, 5])
def test_a_load_that_is_not_finite_is_named(name, bus):
    net = case(name)
    p, q = scenarios(net, 20)
    q[13, bus] = np.nan
    with pytest.raises(
        InputError, match=f"q_load_mvar of bus {net.bus_ids[bus]} in scenario 13 is nan"
    ):
        solve_batch(net, p, q)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"p_load_mw": np.zeros(18)}, "scenarios, buses"),
        ({"p_load_mw": np.zeros((18, 3))}, "scenarios, buses"),
        ({"p_load_mw": None}, "none is given"),
        ({"q_load_mvar": np.zeros((4, 18))}, "same number of scenarios"),
        ({"p_load_mw": pd.DataFrame({99: [1.0]})}, "unknown bus 99"),
        ({"p_load_mw": pd.DataFrame([[1.0, 1.0]], columns=[2, 2])}, "bus 2 twice"),
        (
            {"p_load_mw": pd.DataFrame({2: [1.0]}), "q_load_mvar": pd.DataFrame({2: [1.0]}, [7])},
            "another index",
        ),
        ({"source_vm_pu": [1, -1, 1]}, "source at bus 51 in scenario 1"),
        ({"outputs": "currents"}, "outputs"),
        ({"threads": 0}, "threads"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        solve_batch(case("case18"), **{"p_load_mw": np.zeros((3, 18))} | arguments)


def test_a_generic_processor_gives_the_same_answers(tmp_path):
    code = """if True:
        import sys, numpy as np, fastrlf
        net = fastrlf.case("case33bw")
        loads = np.outer(np.linspace(0, 7, 19), net.p_load_mw)
        batch = fastrlf.solve_batch(net, loads, check=False)
        np.save(sys.argv[1], [batch.vm_pu, batch.va_degree])
    """
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_BOUNDSCHECK": "1"}
    python(code, tmp_path / "found.npy", NUMBA_CACHE_DIR=str(tmp_path), **generic)
    net = case("case33bw")
    batch = solve_batch(net, np.outer(np.linspace(0, 7, 19), net.p_load_mw), check=False)
    assert 0 < len(batch.failed) < 10
    assert_allclose(np.load(tmp_path / "found.npy"), [batch.vm_pu, batch.va_degree], atol=1e-10)


@given(seeds)
def test_a_reduced_forest_gives_the_flows_and_the_summary(seed):
    net = random_network(seed, 300, loaded=0.1, taps=0.05).replace(rate_mva=5, rate_to_ka=0.14)
    reduction = tree_of(net).reduction
    assume(reduction is not None)
    p, q = scenarios(net, 11)
    unreduced = 4  # a load at a removed bus makes this scenario need the whole forest
    p[unreduced, reduction.removed.argmax()] = 0.05
    batch = solve_batch(net, p, q, outputs=ALL, tol=1e-9)
    singles = single_solves(net, p, q, tol=1e-10)

    for key in ("vm_pu", *FLOWS, "loss_mw", "p_source_mw", "q_source_mvar"):
        expected = [getattr(single, key) for single in singles]
        assert_allclose(getattr(batch, key), expected, rtol=0, atol=1e-8, err_msg=key)
    assert admittance_residual(net, singles[unreduced], p[unreduced], q[unreduced]) < 1e-8
    loading = np.array([single.loading_percent for single in singles])
    assert_allclose(batch.max_loading_percent, loading.max(axis=1), atol=1e-6)
    assert_allclose(batch.branch_max_loading_percent, loading.max(axis=0), atol=1e-6)
    assert_array_equal(batch.bus_vm_min_pu, batch.vm_pu.min(axis=0))


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("meshed", [False, True])
def test_frozen_steps_end_far_within_the_tolerance(meshed, tol):
    net = case("case33bw")
    net = net.replace(in_service=net.in_service | meshed)
    factors = np.linspace(0, 0.999 * fastrlf.loadability(net).factor, 60)[:, None]
    p, q = factors * net.p_load_mw, factors * net.q_load_mvar
    batch = solve_batch(net, p, q, tol=tol)
    singles = single_solves(net, p, q, tol=tol)
    is_frozen = batch.iterations != [single.iterations for single in singles]
    assert is_frozen.any()
    assert not is_frozen[-1]
    exact = np.array([single.vm_pu for single in single_solves(net, p, q, tol=1e-12)])
    assert np.abs(batch.vm_pu - exact)[is_frozen].max() < tol / 50


@pytest.mark.parametrize("most", [1, 2, 3, 4])
def test_a_batch_needs_no_more_iterations_than_a_single_solve(most):
    net = case("case33bw").replace(in_service=True)
    p = np.outer(np.linspace(0, 5, 20), net.p_load_mw)
    batch = solve_batch(net, p, max_iter=most, check=False)
    alone = [solve(net, row, max_iter=most, check=False).converged for row in p]
    assert (batch.converged >= alone).all()
    assert batch.iterations.max() <= most


@pytest.mark.parametrize("name", ["european_lv", "ieee123"])
def test_loads_may_cover_some_buses_only(name):
    net = case(name)
    rows = np.flatnonzero(net.p_load_mw)[::-2]
    p, q = np.tile(net.p_load_mw, (13, 1)), np.tile(net.q_load_mvar, (13, 1))
    p[:, rows], q[:, rows] = (loads[:, rows] for loads in scenarios(net, 13))
    for varied_taps in ({}, {"tap": np.tile(net.tap, (13, 1))}):
        part = solve_batch(net, p[:, rows], q[:, rows], buses=net.bus_ids[rows], **varied_taps)
        assert_allclose(part.vm_pu, solve_batch(net, p, q).vm_pu, rtol=0, atol=1e-14)
    with pytest.raises(InputError, match=rf"\(n, {len(rows)}\)"):
        solve_batch(net, p, buses=net.bus_ids[rows])
    with pytest.raises(InputError, match="leave out buses"):
        solve_batch(net, {net.bus_ids[3]: [0.1]}, buses=net.bus_ids[3:4])


def test_loads_of_some_buses_are_not_copied():
    net = case("european_lv")
    rows = np.flatnonzero(net.p_load_mw)
    p = np.tile(net.p_load_mw[rows], (800, 1))
    peaks = []
    for count in (8, 8, 800):  # the first call prepares the network
        tracemalloc.start()
        solve_batch(net, p[:count], buses=net.bus_ids[rows], outputs="summary", threads=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < p.nbytes


@given(seeds)
def test_far_from_light_load_a_batch_ends_as_single_solves_do(seed):
    """Frozen steps can pass through v < 0 there, after which all is NaN and nothing changes."""
    net = random_network(seed, loops=seed % 2, pv=seed % 3 // 2, zip_loads=seed % 5 < 3)
    factors = np.array([-300, -20, 8, 15, 25, 40, 80, 200, 1e4])[:, None]
    p, q = factors * net.p_load_mw, factors * net.q_load_mvar
    batch = solve_batch(net, p, q, check=False)
    singles = single_solves(net, p, q, check=False)
    assert batch.converged.tolist() == [single.converged for single in singles]
    assert_allclose(batch.vm_pu, [single.vm_pu for single in singles], atol=1e-7)
