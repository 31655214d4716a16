"""Loops, several sources, PV buses and voltage-dependent loads."""

import numpy as np
import pytest
from hypothesis import given
from pypower.api import ppoption, runpf
from pypower.idx_brch import PF, QT
from pypower.idx_bus import BUS_TYPE, REF, VA, VM

import fastrlf
from fastrlf import InputError, Network, case, solve, solve_batch
from fastrlf.io.matpower import to_ppc
from fastrlf.radial.tree import tree_of
from tests.support import (
    FLOWS,
    admittance_residual,
    assert_same_solution,
    needs_cholmod,
    positions,
    random_network,
    seeds,
    two_buses,
)


def meshed(seed, **more):
    """The seeds cover every mix of 0 to 3 loops, 0 to 2 PV buses and 1 or 2 sources."""
    return random_network(
        seed, loops=seed % 4, pv=seed // 4 % 3, sources=1 + seed // 12 % 2, **more
    )


@given(seeds)
def test_random_meshed_feeders_agree_with_pypower(seed):
    net = meshed(seed)
    result = solve(net)
    ppc = to_ppc(net)
    # Across phase shifts PYPOWER diverges unless it starts with rough angles.
    is_source = ppc["bus"][:, BUS_TYPE] == REF
    ppc["bus"][:, VA] = np.where(is_source, ppc["bus"][:, VA], result.va_degree.round())
    # It also needs finite limits, and all 21 columns of the generators.
    ppc["gen"] = np.pad(np.clip(ppc["gen"], -1e4, 1e4), ((0, 0), (0, 11)))
    expected, success = runpf(ppc | {"version": "2"}, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))
    assert success
    np.testing.assert_allclose(result.vm_pu, expected["bus"][:, VM], rtol=0, atol=1e-8)
    flows = np.transpose([getattr(result, key) for key in FLOWS])
    np.testing.assert_allclose(flows, expected["branch"][:, PF : QT + 1], rtol=0, atol=1e-6)
    assert result.iterations <= 4


@given(seeds)
def test_zip_loads_in_meshes_meet_the_admittance_equations(seed):
    net = meshed(seed, zip_loads=True)
    result = solve(net)
    assert admittance_residual(net, result) < 1e-7
    held = ~np.isnan(net.gen_vm_pu)
    assert result.vm_pu[positions(net, net.gen_bus[held])] == pytest.approx(net.gen_vm_pu[held])
    assert result.va_degree[positions(net, net.source_bus)] == pytest.approx(
        (net.source_va_degree + 180) % 360 - 180
    )


@pytest.mark.parametrize(
    "options",
    [
        {"init": "flat"},
        {"retraction": "qe1"},
        {"linear_solver": "superlu"},
        pytest.param({"linear_solver": "cholmod"}, marks=needs_cholmod),
    ],
    ids=str,
)
@given(seed=seeds)
def test_the_general_path_agrees_with_the_fast_one(options, seed):
    net = meshed(seed, zip_loads=True).replace(gen_q_min_mvar=-1, gen_q_max_mvar=1)
    limits = {"enforce_q_limits": seed % 5 < 3}
    assert_same_solution(solve(net, **options, **limits), solve(net, **limits), 1e-8, 1e-6, 1e-5)


@given(seeds)
def test_reactive_limits_hold_in_single_solves_and_in_lanes(seed):
    net = random_network(seed, pv=3, loops=seed % 2).replace(gen_q_min_mvar=-1.5, gen_q_max_mvar=2)
    p = np.outer(np.linspace(0, 1.5, 11), net.p_load_mw)
    many = solve_batch(net, p, outputs=["voltages", "flows"], enforce_q_limits=True)
    for row in (0, 5, 10):
        result = solve(net, p[row], enforce_q_limits=True)
        assert admittance_residual(net, result, p[row]) < 1e-7
        q = result.q_gen_mvar[:3]
        vm = result.vm_pu[positions(net, net.gen_bus[:3])]
        assert ((q > -1.5 - 1e-9) & (q < 2 + 1e-9)).all()
        assert (np.isclose(q, -1.5) | np.isclose(q, 2) | np.isclose(vm, net.gen_vm_pu[:3])).all()
        np.testing.assert_allclose(many.q_gen_mvar[row], result.q_gen_mvar, atol=2e-6)


@given(seeds)
def test_a_batch_closes_a_short_spine_as_single_solves_do(seed):
    net = meshed(seed, size=300, reach=300, zip_loads=seed % 5 == 0)
    factors = np.random.default_rng(seed).uniform(0, 6, (11, 1))
    p, q = factors * net.p_load_mw, factors * net.q_load_mvar
    many = solve_batch(net, p, q, outputs=["voltages", "flows"], check=False)
    for row in range(len(p)):
        exact = solve(net, p[row], q[row], tol=1e-10, check=False)
        np.testing.assert_allclose(many.vm_pu[row], exact.vm_pu, rtol=0, atol=3e-8)
        for key in FLOWS:
            np.testing.assert_allclose(getattr(many, key)[row], getattr(exact, key), atol=1e-5)


def test_generators_on_one_bus_share_by_range():
    net = two_buses(
        gen_bus=[2, 2, 2, 2, 1, 1],
        gen_vm_pu=[1, 1, np.nan, 1, 1, 1],
        gen_in_service=[1, 1, 1, 0, 1, 1],
        gen_p_mw=[0.1, 0.2, 0, 9, 9, 0.25],
        gen_q_mvar=[0, 0, 0.05, 0, 0, 0],
        gen_q_min_mvar=[-3, -1, 0, 0, -np.inf, -1],
        gen_q_max_mvar=[3, 1, 0, 0, np.inf, 1],
    )
    result = solve(net)
    p, q = result.p_gen_mw, result.q_gen_mvar
    assert q[0] == pytest.approx(3 * q[1])  # the two that hold the voltage
    assert q[2] == pytest.approx(0.05)  # the one with a stated Q
    assert (p[3], q[3]) == (0, 0)  # the one out of service
    assert p[5] == pytest.approx(0.25)  # at the source, the first alone takes up the slack
    assert p.sum() == pytest.approx(1 + result.loss_mw)
    assert q[4:].sum() == pytest.approx(result.q_source_mvar[0])
    assert admittance_residual(net, result) < 1e-10


def test_a_constant_impedance_load_is_a_voltage_divider():
    result = solve(two_buses(p=30, q=10, const_z_p=1, const_z_q=1))
    assert result.vm_pu[1] == pytest.approx(1 / abs(1 + (0.02 + 0.04j) * (30 - 10j)))


def test_convergence_stays_quadratic():
    net = random_network(7, 25, loops=3, pv=2, sources=2, zip_loads=True)
    cost = solve(net, 20 * net.p_load_mw, tol=1e-12, history=True).history.cost
    errors = np.sqrt(cost[cost > 1e-26])
    assert np.log(errors[-1] / errors[-2]) / np.log(errors[-2] / errors[-3]) > 1.6


def test_many_loops_go_to_the_sparse_solver():
    net = random_network(2, 150, loops=120, pv=3)
    assert not tree_of(net).fits_dense
    result = solve(net)
    assert admittance_residual(net, result) < 1e-7
    many = solve_batch(net, [net.p_load_mw] * 2, outputs=["voltages", "flows"])
    np.testing.assert_array_equal(many.vm_pu[1], result.vm_pu)
    np.testing.assert_array_equal(many.q_gen_mvar[1], result.q_gen_mvar)


def test_an_earlier_result_starts_a_meshed_solve():
    radial = case("case33bw")
    net = radial.replace(in_service=True)
    assert solve(net).loss_mw == pytest.approx(0.12329, abs=1e-4)
    assert solve(net, init=solve(net)).iterations == 1
    assert_same_solution(solve(net, init=solve(radial)), solve(net))


def test_a_loop_closed_by_a_breaker():
    net = case("case33bw").replace(in_service=True, r_pu={35: 0}, x_pu={35: 0})
    assert_same_solution(solve(net), solve(net.replace(x_pu={35: 1e-10})), 1e-9, 1e-7, 1e-7)


@pytest.mark.parametrize(
    ("net", "message"),
    [
        (two_buses(r=0, x=0, gen_bus=[2], gen_vm_pu=1.01), "branch 1-2 .* zero impedance"),
        (two_buses(r=0, x=0, source_bus=[1, 2]), "branch 1-2 .* zero impedance"),
        (
            Network(
                bus_ids=[1, 2, 3],
                from_bus=[1, 2, 3],
                to_bus=[2, 3, 1],
                r_pu=0,
                x_pu=0,
                base_mva=1,
                source_bus=1,
            ),
            "flow is undetermined",
        ),
        (two_buses(gen_bus=[2, 2], gen_vm_pu=[1, 1.01]), "bus 2 hold different voltages"),
        (two_buses(gen_bus=[2], gen_vm_pu=1, gen_q_min_mvar=1, gen_q_max_mvar=0), "leave no range"),
    ],
)
def test_undetermined_networks_are_named(net, message):
    with pytest.raises(InputError, match=message):
        solve(net, enforce_q_limits=True)


def assert_limits_are_consistent(net, vm, q):
    """Each regulating generator holds its voltage, or stands at the limit that explains why not."""
    holds = ~np.isnan(net.gen_vm_pu)
    error = (vm[positions(net, net.gen_bus)] - net.gen_vm_pu)[holds]
    q = q[holds]
    low, high = net.gen_q_min_mvar[holds], net.gen_q_max_mvar[holds]
    assert ((q > low - 1e-7) & (q < high + 1e-7)).all()
    assert (q > high - 1e-7)[error <= -2e-6].all()
    assert (q < low + 1e-7)[error >= 2e-6].all()
    assert np.isfinite(error).all()


@given(seeds)
def test_a_generator_is_released_when_its_voltage_comes_back(seed):
    net = random_network(seed, pv=4, loops=seed % 2).replace(gen_q_min_mvar=-3, gen_q_max_mvar=2)
    for options in ({}, {"linear_solver": "superlu"}):
        result = fastrlf.solve(net, enforce_q_limits=True, **options)
        assert_limits_are_consistent(net, result.vm_pu, result.q_gen_mvar)
    scales = np.linspace(0.5, 1.2, 9)[:, None]
    many = fastrlf.solve_batch(
        net, scales * net.p_load_mw, enforce_q_limits=True, outputs=["voltages", "flows"]
    )
    for vm, q in zip(many.vm_pu, many.q_gen_mvar, strict=True):
        assert_limits_are_consistent(net, vm, q)


def test_limits_that_cycle_end_with_a_warning():
    """Behind a capacitor more Q lowers the voltage, so neither state is consistent."""
    net = two_buses(0.1, 0, 0.001, -0.1, gen_bus=[2], gen_vm_pu=0.97, gen_q_max_mvar=0.1)
    with pytest.warns(fastrlf.FastrlfWarning, match="bus 2 stays at a reactive limit"):
        result = fastrlf.solve(net, enforce_q_limits=True)
    with pytest.warns(fastrlf.FastrlfWarning, match="bus 2 stays at a reactive limit"):
        many = fastrlf.solve_batch(net, net.p_load_mw[None], enforce_q_limits=True)
    assert (result.q_gen_mvar[0], many.vm_pu[0, 1]) == pytest.approx((0.1, result.vm_pu[1]))


def test_a_solution_behind_a_series_capacitor_is_found():
    net = fastrlf.Network(
        base_mva=1, bus_ids=[0, 1, 2], from_bus=[0, 1], to_bus=[1, 2], source_bus=0,
        r_pu=[0.001, 0.13], x_pu=[-0.13, 0.1], p_load_mw=[0, 0.75, 0.38],
        q_load_mvar=[0, 0.19, 0.14], gen_bus=[2], gen_p_mw=1.25, gen_vm_pu=1.02,
    )  # fmt: skip
    result = fastrlf.solve(net)
    assert admittance_residual(net, result) < 1e-8
    assert result.vm_pu[1] == pytest.approx(0.71454, abs=1e-5)  # pandapower's
    assert fastrlf.solve_batch(net, net.p_load_mw[None]).vm_pu[0] == pytest.approx(result.vm_pu)
