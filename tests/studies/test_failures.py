"""Loadability, and what a failed solve says."""

import numpy as np
import pytest
from hypothesis import given

from fastrlf import ConvergenceError, Status, case, loadability, solve, solve_batch
from fastrlf.solving import loading_limit
from tests.support import (
    PAPER_CASES,
    admittance_residual,
    random_network,
    seeds,
    two_bus_voltages,
    two_buses,
)

LIMITS = dict(
    zip(PAPER_CASES, [2.480612, 10.42405, 3.622184, 3.211708, 2.600080, 4.215304], strict=True)
)


@pytest.mark.parametrize("name", LIMITS)
def test_limits_in_a_few_dozen_solves(name, monkeypatch):
    calls = []
    run = loading_limit.run

    def counted_run(*arguments):
        calls.append(1)
        return run(*arguments)

    monkeypatch.setattr(loading_limit, "run", counted_run)
    limit = loadability(case(name))
    assert limit.factor == pytest.approx(LIMITS[name], 1e-5)
    assert len(calls) <= 40
    assert limit.load_factors[-1] == limit.factor
    assert (np.diff(limit.vm_pu.min(axis=1)[1:]) <= 0).all()


@pytest.mark.parametrize("p", [1e-4, 1, 1e5])
def test_the_limit_of_two_buses_has_a_closed_form(p):
    limit = loadability(two_buses(p, p / 2))
    assert limit.factor == pytest.approx(0.5 / p / (0.04 + (0.002 * 1.25) ** 0.5), 1e-5)
    assert limit.weakest_bus == 2


def test_a_pv_bus_carries_load_past_the_fold_of_its_tree():
    assert loadability(
        two_buses(1, 0, r=0, x=0.1, gen_bus=[2], gen_vm_pu=1)
    ).factor == pytest.approx(10, 1e-5)


def test_a_solution_beyond_the_warm_starts_reach_is_not_denied():
    net = random_network(148, pv=1, loops=2)
    p, q = -300 * net.p_load_mw, -300 * net.q_load_mvar
    assert loadability(net, p, q).factor == pytest.approx(317.9 / 300, 1e-3)
    assert admittance_residual(net, solve(net, p, q), p, q) < 1e-6


def test_no_load_has_no_limit():
    assert loadability(two_buses(0, 0)).factor == np.inf


@given(seeds)
def test_whatever_converges_is_a_solution(seed):
    net = random_network(seed, loops=seed % 3, pv=seed % 2)
    limit = loadability(net)
    for share in (0.5, 0.9999):
        p, q = share * limit.factor * net.p_load_mw, share * limit.factor * net.q_load_mvar
        assert admittance_residual(net, solve(net, p, q), p, q) < 1e-5


def test_overload_says_by_how_much_and_where():
    net = case("case33bw")
    factor = 1.24 * LIMITS["case33bw"]
    message = "the load is 1.24 times the most this feeder can carry; the weakest bus is 18$"
    with pytest.raises(ConvergenceError, match=message) as caught:
        solve(net, factor * net.p_load_mw, factor * net.q_load_mvar)
    result = caught.value.result
    assert not result.converged
    assert result.iterations <= 50
    assert np.isnan(
        [*result.vm_pu, *result.va_degree, *result.p_from_mw, result.loss_mw, *result.p_gen_mw]
    ).all()


def test_the_cause_is_worked_out_only_when_asked(monkeypatch):
    monkeypatch.setattr(loading_limit.LimitSearch, "solves", None)
    assert solve(two_buses()).message == "converged after 3 iterations"
    assert solve(two_buses(p=100), check=False).status == Status.STALLED


@pytest.mark.parametrize(
    ("loads", "impedances", "message"),
    [
        (1e3, 1, "like loads in kW"),
        (1e3, 16.03, "like kW and ohms"),
        (1, 16.03, "like impedances in ohms"),
        (1e6, 1, "in W"),
    ],
)
def test_slips_of_units_are_recognised(loads, impedances, message):
    net = case("case33bw")
    net = net.replace(r_pu=net.r_pu * impedances, x_pu=net.x_pu * impedances)
    with pytest.raises(ConvergenceError, match=message):
        solve(net, net.p_load_mw * loads, net.q_load_mvar * loads)


def test_a_low_iteration_limit_is_blamed_only_if_it_is_to_blame():
    net = case("case33bw")
    with pytest.raises(ConvergenceError, match=r"iteration limit was too low \(max_iter=1\)"):
        solve(net, max_iter=1)
    with pytest.raises(ConvergenceError, match="times the most"):
        solve(net, 4 * net.p_load_mw, 4 * net.q_load_mvar, max_iter=1)


def beside_the_low_solution(net):
    """A start for `two_buses(4, 2)` that lies 2% above its low-voltage solution."""
    start = solve(net)
    low = 1.02 * two_bus_voltages(4, 2, 0.02, 0.04)[1]
    start.vm_pu[1] = low
    start.va_degree[1] = np.angle(low + (0.02 - 0.04j) * (4 + 2j) / low, deg=True)
    return start


@pytest.mark.parametrize("options", [{}, {"retraction": "bfm"}, {"linear_solver": "superlu"}])
@pytest.mark.parametrize("current", [0, 1e-9])
def test_a_start_beside_the_low_solution_ends_at_the_high_one(options, current):
    net = two_buses(4, 2, const_i_p=current * (options != {"retraction": "bfm"}))
    result = solve(net, init=beside_the_low_solution(net), **options)
    assert result.vm_pu[1] == pytest.approx(two_bus_voltages(4, 2, 0.02, 0.04)[0])


@pytest.mark.parametrize("method", ["newton", "newton-raphson"])
def test_other_methods_say_that_they_found_the_low_solution(method):
    net = two_buses(4, 2)
    low = two_bus_voltages(4, 2, 0.02, 0.04)[1]
    with pytest.raises(
        ConvergenceError, match=f"low-voltage solution, down to {low:.3f}"
    ) as caught:
        solve(net, init=beside_the_low_solution(net), method=method)
    assert caught.value.result.status == Status.LOW_VOLTAGE


@pytest.mark.parametrize("options", [{}, {"linear_solver": "superlu"}])
def test_the_far_side_of_a_pv_bus_is_not_returned(options):
    net = two_buses(5, 0, r=0, x=0.1, gen_bus=[2], gen_vm_pu=1)
    start = solve(net)
    start.va_degree[1] = -149
    assert solve(net, init=start, **options).va_degree[1] == pytest.approx(-30)


@pytest.mark.parametrize("method", ["newton", "gradient", "sweep", "newton-raphson"])
def test_no_method_takes_a_critical_point_for_a_solution(method):
    result = solve(two_buses(6, 3), method=method, check=False)
    assert not result.converged
    assert result.iterations < 200_000


@pytest.mark.parametrize("b", [2.6, 4, 9])
def test_a_cable_near_or_past_its_resonance_is_solved(b):
    z = 0.1 + 0.2j
    net = two_buses().replace(r_pu=z.real, x_pu=z.imag, p_load_mw=0, q_load_mvar=0)
    net = net.replace(b_shunt_mvar=[0, b * net.base_mva])
    expected = abs(1 / (1 + 1j * b * z))
    assert solve(net).vm_pu[1] == pytest.approx(expected)
    assert solve_batch(net, np.zeros((3, 2))).vm_pu[:, 1] == pytest.approx(expected)
