"""The default method on radial networks, against closed forms and the admittance equations."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given

import fastrlf
from fastrlf import InputError, Network, case, solve
from fastrlf.radial.tree import tree_of
from tests.support import (
    PAPER_CASES,
    admittance_residual,
    assert_same_solution,
    random_network,
    seeds,
    two_bus_voltages,
    two_buses,
)


@pytest.mark.parametrize("load", [(1, 0.5), (-3, 0.2), (4.5, 2.2), (0, 0)])
def test_two_buses_match_the_closed_form(load):
    assert solve(two_buses(*load)).vm_pu[1] == pytest.approx(
        two_bus_voltages(*load, 0.02, 0.04)[0], 1e-11
    )


def test_case33bw_has_the_published_losses():
    result = solve(case("case33bw"))
    assert result.loss_mw == pytest.approx(0.202677, abs=1e-6)
    assert result.vm_pu.min() == pytest.approx(0.91309, abs=1e-5)


@given(seeds)
def test_random_trees_meet_the_admittance_equations(seed):
    net = random_network(seed)
    result = solve(net)
    assert admittance_residual(net, result) < 1e-8
    assert np.abs(result.va_degree).max() <= 180


@pytest.mark.parametrize(("name", "count"), [*zip(PAPER_CASES, [3, 2, 3, 3, 3, 3], strict=True)])
def test_iterations_are_the_papers(name, count):
    assert [solve(case(name), init=init).iterations for init in ("warm", "flat")] == [
        count,
        count + 1,
    ]


@pytest.mark.parametrize("base", [1e-3, 0.1, 100, 1e4])
@pytest.mark.parametrize(
    ("name", "factor"), [("case33bw", 1), ("case18", 2.4803), ("case141", 4.2148)]
)
@pytest.mark.parametrize("init", ["warm", "flat"])
def test_the_answer_does_not_depend_on_the_base(name, factor, base, init):
    net = case(name)
    net = net.replace(p_load_mw=factor * net.p_load_mw, q_load_mvar=factor * net.q_load_mvar)
    k = base / net.base_mva
    other = net.replace(base_mva=base, r_pu=net.r_pu * k, x_pu=net.x_pu * k, b_pu=net.b_pu / k)
    assert_same_solution(solve(other, init=init), solve(net), 1e-8, 1e-6, 1e-6)


@pytest.mark.parametrize("tiny", [0, 1e-13])
def test_breakers_carry_their_flow(tiny):
    net = Network(
        bus_ids=[1, 2, 3],
        from_bus=[1, 3, 2, 2],
        to_bus=[2, 2, 3, 3],
        source_bus=1,
        base_mva=1,
        r_pu=[0.02, tiny, tiny, 0.1],
        x_pu=[0.04, 0, 0, 0.1],
        p_load_mw=[0, 0, 1],
        q_load_mvar=[0, 0, 0.5],
    )
    result = solve(net)
    assert result.vm_pu[1:] == pytest.approx(two_bus_voltages(1, 0.5, 0.02, 0.04)[0])
    assert result.p_from_mw[1:] == pytest.approx([-0.5, 0.5, 0], abs=1e-9)


def test_islands_each_have_their_source_and_the_rest_is_reported():
    net = Network(
        bus_ids=list("abcdefg"),
        from_bus=list("adce"),
        to_bus=list("bcef"),
        in_service=[1, 1, 0, 1],
        r_pu=0.02,
        x_pu=0.04,
        base_mva=1,
        source_bus=list("dag"),
        source_va_degree=[10, 0, 0],
        p_load_mw=[0, 1, 2, 0, 0.25, 0.5, 0.1],
    )
    with pytest.warns(
        fastrlf.FastrlfWarning, match="buses e, f are unsupplied, with 0.75 MW"
    ) as caught:
        result = solve(net)
    assert caught[0].filename == __file__
    assert result.vm_pu[1:3] == pytest.approx(
        [two_bus_voltages(p, 0, 0.02, 0.04)[0] for p in (1, 2)]
    )
    assert (
        np.isnan(result.vm_pu).tolist()
        == np.isnan(result.va_degree).tolist()
        == [0, 0, 0, 0, 1, 1, 0]
    )
    assert result.p_from_mw[2:].tolist() == [0, 0]
    assert admittance_residual(net, result) < 1e-10


@pytest.mark.parametrize(
    "options", [{}, {"init": "flat"}, {"method": "newton-raphson"}, {"method": "sweep"}]
)
def test_a_lone_source(options):
    net = Network(bus_ids=[7], from_bus=[], to_bus=[], r_pu=[], x_pu=[], base_mva=1, source_bus=7)
    result = solve(net.replace(source_vm_pu=1.02, p_load_mw=0.3), **options)
    assert (result.vm_pu[0], result.loss_mw, result.p_source_mw[0]) == pytest.approx((1.02, 0, 0.3))


@pytest.mark.parametrize("shape", ["chain", "star"])
def test_long_chains_and_wide_stars(shape):
    size = 200_000
    child = np.arange(1, size)
    parent, z = (child - 1, 0.05 / size) if shape == "chain" else (np.minimum(child - 1, 1), 0.02)
    net = Network(
        bus_ids=np.arange(size),
        from_bus=parent,
        to_bus=child,
        r_pu=z,
        x_pu=z,
        base_mva=1,
        source_bus=0,
        p_load_mw=1 / size,
    )
    result = solve(net)
    assert admittance_residual(net, result) < 1e-6
    assert result.p_source_mw[0] == pytest.approx(1 + result.loss_mw)


def test_currents_and_loading():
    net = two_buses(base_kv=[20, 10], rate_mva=2)
    result = solve(net)
    assert result.i_to_ka[0] == pytest.approx(np.hypot(1, 0.5) / result.vm_pu[1] / 10 / 3**0.5)
    assert result.i_from_ka[0] == pytest.approx(result.i_to_ka[0] / 2)
    assert result.loading_percent[0] == pytest.approx(
        50 * np.hypot(result.p_from_mw, result.q_from_mvar)[0]
    )
    assert solve(net.replace(rate_to_ka=0.05)).loading_percent == pytest.approx(
        result.i_to_ka / 0.05 * 100
    )
    unrated = solve(two_buses())
    assert np.isnan([unrated.i_from_ka, unrated.loading_percent]).all()


def test_tables_are_indexed_by_id():
    result = solve(case("case18"))
    assert result.bus_table().loc[51, "vm_pu"] == 1.05
    assert result.branch_table()["loss_mw"].sum() == pytest.approx(result.loss_mw)
    assert result.generator_table()["p_mw"].sum() == pytest.approx(11.6 + result.loss_mw)


def test_given_loads_replace_the_networks_and_stay_untouched():
    net = random_network(1)
    p = (0.5 * net.p_load_mw).astype("f4")
    q = (2 * net.q_load_mvar).tolist()
    before = p.copy()
    assert admittance_residual(net, solve(net, p, q), p, np.array(q)) < 1e-8
    assert np.array_equal(p, before)
    by_label = pd.Series(p, net.bus_ids).sort_index()
    assert np.array_equal(solve(net, by_label, q).vm_pu, solve(net, p, q).vm_pu)


def test_an_earlier_result_is_a_start():
    net = case("case69")
    heavy = 3.1 * net.p_load_mw, 3.1 * net.q_load_mvar
    cold = solve(net, *heavy)
    again = solve(net, *heavy, init=solve(net, 0.99 * heavy[0], heavy[1]))
    assert again.iterations < cold.iterations
    assert_same_solution(again, cold)


def test_a_tolerance_below_rounding_still_converges():
    for options in ({}, {"init": "flat"}, {"retraction": "bfm"}, {"method": "newton-raphson"}):
        assert solve(case("case141"), tol=1e-30, **options).converged


def test_results_and_errors_survive_pickling():
    result = solve(case("european_lv"))
    assert_same_solution(pickle.loads(pickle.dumps(result)), result, 0, 0, 0)
    with pytest.raises(fastrlf.ConvergenceError) as caught:
        solve(two_buses(p=100))
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (str(copy), copy.result.status) == (str(caught.value), caught.value.result.status)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"p_load_mw": [0, np.nan]}, "p_load_mw of bus 2 is nan"),
        ({"q_load_mvar": [0, np.inf]}, "q_load_mvar of bus 2 is inf"),
        ({"p_load_mw": np.ma.array([0, 1], mask=[0, 1])}, "bus 2 is nan"),
        ({"p_load_mw": [1, 2, 3]}, r"shape \(3,\)"),
        ({"p_load_mw": 2.0}, "one value for each bus"),
        ({"p_load_mw": [0, 1j]}, "real numbers"),
        ({"p_load_mw": pd.Series([0.0, 1.0])}, "unknown bus 0"),
        ({"tol": 0}, "tol"),
        ({"tol": np.nan}, "tol"),
        ({"max_iter": 2.5}, "max_iter"),
        ({"init": "cold"}, "'warm', 'flat'"),
        ({"method": "nr"}, "newton-raphson"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        solve(two_buses(), **arguments)


class TestReduction:
    """Large feeders are solved without their unloaded nodes, and nobody can tell."""

    @given(seeds)
    def test_it_meets_the_admittance_equations(self, seed):
        net = random_network(seed, 260, loaded=0.15, taps=0.04)
        assert tree_of(net).reduction is not None
        result = solve(net)
        assert result._solution.reduction is not None
        assert admittance_residual(net, result) < 1e-7
        assert_same_solution(result, solve(net, history=True))

    def test_it_holds_with_breakers_series_capacitors_and_outages(self, quiet):
        net = random_network(5, 400, loaded=0.1, taps=0)
        kind = (net.from_bus + net.to_bus) % 4  # the same for parallel branches
        net = net.replace(
            r_pu=np.where(kind < 2, 0, net.r_pu),
            x_pu=np.select([kind == 0, kind == 1], [0, -0.001], 0.001),
            in_service=~np.isin(tree_of(net).branch_node, [390, 395]),
        )
        assert tree_of(net).reduction is not None
        assert_same_solution(solve(net), solve(net, history=True))

    def test_a_load_on_a_bus_that_was_empty_counts(self):
        net = case("european_lv")
        empty = np.flatnonzero(tree_of(net).reduction.removed)
        q = np.tile(net.q_load_mvar, (30, 1))
        q[np.arange(0, 30, 3), empty[::80][:10]] = 0.004
        for rows in (q, q[::3]):
            batch = fastrlf.solve_batch(net, None, rows)
            for row, vm in zip(rows, batch.vm_pu, strict=True):
                single = solve(net, None, row)
                assert admittance_residual(net, single, q=row) < 1e-9
                np.testing.assert_allclose(vm, single.vm_pu, rtol=0, atol=1e-12)
