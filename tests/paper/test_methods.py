"""The paper's other methods, its linear solvers and its approximants."""

import sys
from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import given

import fastrlf
from fastrlf import InputError, Network, UnsupportedError, approximate, case, solve
from fastrlf.cases import CASES
from fastrlf.io.matpower import to_ppc
from fastrlf.manifolds import QE
from fastrlf.paper import linear
from fastrlf.radial.tree import tree_of
from tests.support import (
    PAPER_CASES,
    admittance_residual,
    assert_same_solution,
    needs_cholmod,
    random_network,
    seeds,
    two_buses,
)

SPARSE = ["superlu", pytest.param("cholmod", marks=needs_cholmod)]
VARIANTS = [
    *({"retraction": r, "init": i} for r in ("qe2", "qe1", "bfm") for i in ("warm", "flat")),
    *({"method": "newton", "retraction": r} for r in ("qe2", "qe1", "bfm")),
    {"method": "sweep"},
    {"method": "sweep", "init": "flat"},
    {"method": "newton-raphson"},
]


@pytest.mark.parametrize("options", VARIANTS, ids=str)
@pytest.mark.parametrize("name", CASES)
def test_every_method_agrees_on_every_feeder(name, options):
    assert_same_solution(solve(case(name), **options), solve(case(name)), 1e-6, 1e-4, 1e-4)


@pytest.mark.parametrize("retraction", ["qe2", "qe1", "bfm"])
@pytest.mark.parametrize("name", ["case18", "case22", "case33bw", "case69", "ieee13"])
def test_gradient_descent_agrees(name, retraction):
    result = solve(case(name), method="gradient", retraction=retraction, history=True)
    assert_same_solution(result, solve(case(name)), 1e-5, 1e-3, 1e-3)
    assert (np.diff(result.history.cost) < 0).all()
    assert len(result.history.cost) == result.iterations + 1
    first_step = 4.5 if retraction == "bfm" else 1
    cuts = np.log(result.history.step_length[1:] / first_step) / np.log(0.3)
    np.testing.assert_allclose(cuts, cuts.round(), atol=1e-9)


@given(seeds)
def test_every_method_handles_taps_shifts_and_impedance_loads(seed):
    net = random_network(seed).replace(const_z_p=0.3, const_z_q=0.6)
    options = VARIANTS[seed % len(VARIANTS)]
    assert admittance_residual(net, solve(net, tol=1e-10, **options)) < 1e-7


@pytest.mark.parametrize(
    ("name", "factors", "counts"),
    [
        ("case18", (1.5, 2), [3, 4]),
        ("case22", (7, 10), [3, 5]),
        ("case33bw", (2.5, 3.5), [3, 5]),
        ("case69", (2, 3), [3, 5]),
        ("case85", (1.5, 2.5), [3, 5]),
        ("case141", (3, 4), [3, 5]),
    ],
)
@pytest.mark.parametrize("history", [False, True])
def test_iterations_under_the_papers_loading(name, factors, counts, history):
    net = case(name)
    results = [solve(net, k * net.p_load_mw, k * net.q_load_mvar, history=history) for k in factors]
    assert [result.iterations for result in results] == counts


def test_newton_raphson_takes_pypowers_steps():
    api = pytest.importorskip("pypower.api")
    net = case("case33bw")

    def vm_after(iterations):
        options = api.ppoption(PF_MAX_IT=iterations, VERBOSE=0, OUT_ALL=0)
        solved, _ = api.runpf(to_ppc(net), options)
        return solved["bus"][:, 7]

    steps = [np.ones(33), vm_after(1), vm_after(2)]
    history = solve(net, method="newton-raphson", init="flat", history=True).history
    assert history.voltage_change[1:3] == pytest.approx(np.abs(np.diff(steps, axis=0)).max(axis=1))
    np.testing.assert_allclose(approximate(net, "flat-tangent").vm_pu, steps[1], atol=1e-12)


@pytest.mark.parametrize("retraction", ["qe2", "qe1", "bfm"])
@pytest.mark.parametrize("method", ["approx-newton", "newton"])
def test_the_local_rate_is_quadratic(method, retraction):
    net = case("case33bw")
    start = solve(net, 2.9 * net.p_load_mw, 2.9 * net.q_load_mvar) if method == "newton" else "warm"
    loads = 3 * net.p_load_mw, 3 * net.q_load_mvar
    result = solve(
        net, *loads, method=method, retraction=retraction, init=start, tol=1e-12, history=True
    )
    errors = np.sqrt(result.history.cost)
    errors = errors[errors > 1e-13]
    assert np.log(errors[-1] / errors[-2]) / np.log(errors[-2] / errors[-3]) > 1.6


@pytest.mark.parametrize("retraction", ["qe2", "qe1", "bfm"])
def test_descent_is_monotone_where_steps_are_cut(retraction):
    net = case("case85")
    loads = 2.7 * net.p_load_mw, 2.7 * net.q_load_mvar
    history = solve(net, *loads, retraction=retraction, history=True, check=False).history
    assert (history.step_length[1:] < 1).any()
    assert (history.cost[1:] <= history.cost[:-1] * (1 - 0.1 * history.step_length[1:])).all()


@pytest.mark.parametrize("zip_loads", [False, True])
@pytest.mark.parametrize("loops", [0, 2])
def test_the_fast_path_cuts_the_same_steps(loops, zip_loads):
    net = random_network(3, 20, loops=loops, zip_loads=zip_loads)
    factor = 1.05 * fastrlf.loadability(net).factor
    loads = factor * net.p_load_mw, factor * net.q_load_mvar
    steps = solve(net, *loads, history=True, check=False).history.step_length
    cut = int(np.flatnonzero(steps < 1)[1])

    def iterate_after_two_cuts(history):
        result = solve(net, *loads, max_iter=cut, history=history, check=False)
        return result._solution.last_iterate()[tree_of(net).roots :]

    # Only the general path keeps a history.
    fast = iterate_after_two_cuts(history=False)
    np.testing.assert_allclose(fast, iterate_after_two_cuts(history=True), atol=1e-8)


@pytest.mark.parametrize("name", [*PAPER_CASES, "ieee13"])
def test_corollary_1_the_first_flat_iterate_is_the_warm_start(name):
    flat, warm = (solve(case(name), init=init, history=True).history for init in ("flat", "warm"))
    assert flat.cost[1:3] == pytest.approx(warm.cost[:2], rel=1e-6, abs=0)
    assert flat.gradient_norm[1] == pytest.approx(warm.gradient_norm[0])


@pytest.mark.parametrize("library", SPARSE)
@pytest.mark.parametrize("retraction", ["qe2", "qe1", "bfm"])
@pytest.mark.parametrize("name", ["case18", "case141", "ieee123", "european_lv", "ieee9500"])
def test_linear_solvers_give_the_same_iterates(name, retraction, library):
    tree = solve(case(name), retraction=retraction, linear_solver="tree", history=True)
    other = solve(case(name), retraction=retraction, linear_solver=library, history=True)
    assert other.iterations == tree.iterations
    np.testing.assert_allclose(
        other.history.voltage_change, tree.history.voltage_change, atol=1e-11
    )
    assert_same_solution(other, tree, 1e-11)


@pytest.mark.parametrize("library", SPARSE)
@pytest.mark.parametrize("base", [1e-3, 1e4])
def test_sparse_solvers_cope_with_extreme_bases(library, base):
    net = case("case69")
    other = net.replace(base_mva=base, r_pu=net.r_pu * base / 10, x_pu=net.x_pu * base / 10)
    assert_same_solution(solve(other, linear_solver=library), solve(net))


def test_a_bad_pivot_falls_back_to_superlu(monkeypatch):
    # At the flat point the leaf's pivot is 1 - 2 x B = 0, though the whole system is regular.
    net = Network(
        bus_ids=[1, 2, 3], from_bus=[1, 2], to_bus=[2, 3], r_pu=[0.01, 0], x_pu=[-0.09, 0.1],
        b_shunt_mvar=[0, 0, 5], p_load_mw=[0, 0.1, 0.1], base_mva=1, source_bus=1,
    )  # fmt: skip
    factorise = Mock(wraps=linear.splu)
    monkeypatch.setattr(linear, "splu", factorise)
    result = solve(net)
    assert 1 <= factorise.call_count < result.iterations
    assert admittance_residual(net, result) < 1e-9
    many = fastrlf.solve_batch(net, [net.p_load_mw] * 3, outputs=["voltages", "summary"])
    np.testing.assert_allclose(many.vm_pu, [result.vm_pu] * 3)
    assert (many.loss_mw[2], many.vm_min_pu[2]) == pytest.approx(
        (result.loss_mw, result.vm_pu.min())
    )


def test_cholmod_without_its_package_gives_the_install_commands(monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
    with pytest.raises(
        fastrlf.MissingExtraError, match=r"libsuitesparse-dev.*pip install.*cholmod"
    ):
        solve(two_buses(), linear_solver="cholmod")


@pytest.mark.parametrize(
    "options",
    [
        {"method": "sweep", "retraction": "qe1"},
        {"method": "sweep", "linear_solver": "superlu"},
        {"method": "gradient", "linear_solver": "tree"},
        {"method": "newton", "linear_solver": "cholmod"},
        {"method": "newton-raphson", "retraction": "bfm"},
        {"method": "newton", "enforce_q_limits": True},
    ],
)
def test_an_option_that_does_not_apply_is_an_error(options):
    with pytest.raises(InputError, match="does not apply"):
        solve(two_buses(), **options)


@pytest.mark.parametrize(
    "options",
    [
        {"retraction": "bfm"},
        *({"method": m} for m in ("newton", "gradient", "sweep", "newton-raphson")),
    ],
)
@pytest.mark.parametrize(
    ("net", "message"),
    [
        (case("case33bw").replace(in_service=True), r"branch \d+-\d+ .* closes a loop"),
        (two_buses(gen_bus=[2], gen_vm_pu=1), "bus 2 is a PV bus"),
        (two_buses(const_i_p=0.5), "bus 2 has a constant-current load"),
    ],
)
def test_comparison_methods_refuse_by_name(net, message, options):
    with pytest.raises(UnsupportedError, match=message):
        solve(net, **options)


def test_newton_raphson_refuses_a_branch_without_impedance():
    with pytest.raises(UnsupportedError, match="branch 1-2"):
        solve(two_buses(r=0, x=0), method="newton-raphson")


def test_approximants_of_two_buses_match_their_closed_forms():
    net = two_buses()
    drop = 0.02 * 1 + 0.04 * 0.5  # r P + x Q
    assert approximate(net, "lindistflow").vm_pu[1] == pytest.approx((1 - 2 * drop) ** 0.5)
    assert approximate(net, "flat-tangent").vm_pu[1] == pytest.approx(1 - drop)
    current = (2 * 1.25 - 1.25) / (1 - 2 * drop)  # on the tangent plane at P = 1, Q = 0.5
    assert approximate(net).vm_pu[1] == pytest.approx(
        (1 - 2 * drop - 0.002 * current) ** 0.5, 1e-12
    )
    with pytest.raises(fastrlf.ConvergenceError, match="too heavy"):
        approximate(two_buses(p=100), "lindistflow")


@pytest.mark.parametrize("name", CASES)
def test_the_one_step_approximant_is_by_far_the_best(name):
    net = case(name)
    exact = solve(net, tol=1e-12).vm_pu

    def mean_error(kind):
        return np.abs(approximate(net, kind).vm_pu - exact).mean()

    best_other = min(mean_error("lindistflow"), mean_error("flat-tangent"))
    assert 30 * mean_error("one-step") < best_other < 0.01
    manifold = QE(net)
    np.testing.assert_allclose(
        approximate(net, "lindistflow").vm_pu, manifold.vm_pu(manifold.start())
    )
