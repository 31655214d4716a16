"""The optimizer keeps every limit or names it. Ipopt checks its optima and its refusals."""

import numpy as np
import pytest

import fastrlf
from fastrlf import ConvergenceError, FastrlfWarning, UnsupportedError, optimize
from fastrlf.network import Generator, Inverter
from tests.studies.ipopt import least_cost
from tests.studies.test_optimum import random_feeder
from tests.support import two_buses


def tightened(seed):
    """A feeder whose limits are about as often impossible as not."""
    net = random_feeder(seed)
    rng = np.random.default_rng(seed)
    branches = len(net.branch_ids)
    return net.replace(
        vm_min_pu=rng.uniform(0.985, 0.999),
        vm_max_pu=rng.uniform(1.0, 1.01),
        max_loading_percent=rng.uniform(5, 60),
        angle_min_degree=np.where(rng.random(branches) < 0.3, -0.15, -np.inf),
        angle_max_degree=np.where(rng.random(branches) < 0.3, 0.15, np.inf),
    )


def test_optima_and_verdicts_of_infeasibility_are_ipopts():
    verdicts = []
    for seed in range(24):
        net = tightened(seed)
        expected = least_cost(net)
        verdicts.append(expected is None)
        if expected is None:
            with pytest.raises(ConvergenceError, match="no dispatch meets the limits"):
                optimize(net)
        else:
            assert optimize(net).objective == pytest.approx(expected, rel=1e-4, abs=1e-3), seed
    assert 5 <= sum(verdicts) <= 19


def two_plants(**changes):
    """A cheap plant at the source, and a dear one beside the load."""
    columns = {
        "gen_bus": [1, 2],
        "gen_p_min_mw": 0,
        "gen_p_max_mw": 5,
        "gen_q_min_mvar": -5,
        "gen_q_max_mvar": 5,
        "gen_cost_per_mw": [10, 40],
        "vm_min_pu": 0.9,
        "vm_max_pu": 1.1,
    }
    return two_buses(**columns | changes)


def test_an_angle_limit_binds_and_is_named():
    net = two_plants(angle_max_degree=1)
    best = optimize(net)
    assert best.va_degree[0] - best.va_degree[1] == pytest.approx(1, abs=1e-5)
    assert best.objective == pytest.approx(least_cost(net), rel=1e-6)
    assert ("angle_max", 0) in best.binding
    assert "greatest angle of branch 1-2 (row 1)" in best.binding_names


def test_a_stored_dispatch_without_a_load_flow_does_not_matter():
    net = two_plants(gen_p_mw=[0, 900], gen_p_max_mw=2000, gen_vm_pu=1, gen_cost_per_mw2=1)
    assert not fastrlf.solve(net, check=False).converged
    assert optimize(net).objective == pytest.approx(least_cost(net), rel=1e-6)


def test_a_second_unit_at_the_source_keeps_its_power_unless_it_has_a_range():
    net = two_plants().add(Generator("fixed", 1, kw=300))
    net = net.replace(gen_cost_per_mw={2: 1})
    assert optimize(net).p_gen_mw[2] == pytest.approx(0.3)
    ranged = net.replace(gen_p_min_mw={2: 0}, gen_p_max_mw={2: 0.6})
    assert optimize(ranged).p_gen_mw[2] == pytest.approx(0.6, abs=1e-6)


@pytest.mark.parametrize(
    ("points", "p_max_mw", "q_mvar"),
    [
        ("0 -0.2 0.2; 1 -0.1 0.1", 0.5, 0.15),
        ("0 0 0; 0.4 0 0.05; 0.5 -0.3 0.3; 1 -0.3 0.3", 0.2, 0.025),
    ],
    ids=["convex", "dented"],
)
def test_a_capability_curve_bounds_the_reactive_power(points, p_max_mw, q_mvar):
    net = two_plants(gen_capability_points=["", points], gen_p_max_mw=[5, p_max_mw])
    best = optimize(net, "losses")
    assert (best.p_gen_mw[1], best.q_gen_mvar[1]) == pytest.approx((p_max_mw, q_mvar), abs=1e-6)
    assert ("capability_max", 1) in best.binding


def test_an_optimum_is_kept_out_of_a_dent():
    points = "0 0 0; 0.4 0 0.02; 0.5 -0.3 0.3; 1 -0.3 0.3"
    net = two_plants(gen_capability_points=["", points], rate_mva=0.9, gen_p_max_mw=[5, 1])
    best = optimize(net)
    p_mw, q_mvar = best.p_gen_mw[1], best.q_gen_mvar[1]
    assert q_mvar == pytest.approx(np.interp(p_mw, [0, 0.4, 0.5], [0, 0.02, 0.3]), abs=1e-6)
    assert best.loading_percent[0] == pytest.approx(100, abs=1e-3)


def test_the_replay_tells_of_a_limit_that_no_dispatch_can_mend():
    fixed = {"gen_p_max_mw": [5, 0], "gen_q_min_mvar": [-5, 0.3], "gen_q_max_mvar": [5, 0.3]}
    net = two_plants(gen_capability_points=["", "0 -0.1 0.1; 1 -0.1 0.1"], **fixed)
    with pytest.warns(FastrlfWarning, match="capability_max of the generator at bus 2 by 0.2"):
        optimize(net)


def test_a_limit_that_is_not_modelled_is_refused_by_name():
    with pytest.raises(UnsupportedError, match="a ramp limit"):
        optimize(two_plants(unmodelled_limits=["a ramp limit"]))


@pytest.mark.filterwarnings("ignore:optimize leaves taps")
def test_an_inverter_adds_its_limits_to_those_of_its_generator():
    net = two_buses().add(Generator("roof", 2, kw=0), Inverter("curve", "roof", 2, q_max_mvar=0.2))
    assert optimize(net).q_gen_mvar[0] == pytest.approx(0.2, abs=1e-6)
    assert optimize(net.replace(gen_rating_mva=0.1)).q_gen_mvar[0] == pytest.approx(0.1, abs=1e-6)
