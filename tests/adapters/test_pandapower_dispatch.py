"""The limits and costs that a network takes from a net, against pandapower's optimal power flow."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

import fastrlf
from fastrlf.adapters.pandapower import from_pandapower, solve_profiles

SOURCE, MIDDLE, FAR = range(3)
NO_Q = {"min_q_mvar": 0, "max_q_mvar": 0}
ON_CURVE = {
    "reactive_capability_curve": True,
    "id_q_capability_characteristic": 0,
    "curve_style": "straightLineYValues",
}


@pytest.fixture(scope="module")
def template():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, SOURCE, min_p_mw=-30, max_p_mw=30, min_q_mvar=-30, max_q_mvar=30)
    pp.create_lines_from_parameters(
        net, [SOURCE, MIDDLE], [MIDDLE, FAR], 6, 0.4, 0.3, 10, 0.5, max_loading_percent=100
    )
    pp.create_loads(net, [MIDDLE, FAR], [2.0, 1.2], [0.7, 0.4])
    pp.create_poly_cost(net, 0, "ext_grid", 50)
    return net


@pytest.fixture
def net(template):
    """A feeder of three buses that buys its power at 50 for each MW."""
    return copy.deepcopy(template)


def add_unit(net, kind, bus, cost, p_mw=1.0, **columns):
    """Add a controllable element with a linear cost, of 0 to 6 MW unless `columns` differ."""
    columns = {"controllable": True, "min_p_mw": 0, "max_p_mw": 6} | columns
    index = getattr(pp, f"create_{kind}")(net, bus, p_mw=p_mw, **columns)
    pp.create_poly_cost(net, index, kind, cost)


def add_curve(net, p_mw, q_max_mvar):
    net["q_capability_curve_table"] = pd.DataFrame(
        {
            "id_q_capability_curve": 0,
            "p_mw": p_mw,
            "q_min_mvar": np.negative(q_max_mvar),
            "q_max_mvar": q_max_mvar,
        }
    )
    create_q_capability_characteristics_object(net)


def generator_with_voltage_limit(net):
    add_unit(net, "gen", FAR, 10, min_q_mvar=-0.1, max_q_mvar=0.1, max_vm_pu=1.015)


def dear_generator_with_voltage_floor(net):
    add_unit(net, "gen", FAR, 90, min_vm_pu=0.995, **NO_Q)


def fixed_generator_at_the_source(net):
    add_unit(net, "gen", SOURCE, 10, controllable=False, min_q_mvar=-1, max_q_mvar=1)


def fixed_generator_at_a_free_source(net):
    net.ext_grid["controllable"] = True
    fixed_generator_at_the_source(net)


def fixed_slack_generator(net):
    net.ext_grid["in_service"] = False
    net.poly_cost.drop(0, inplace=True)
    add_unit(net, "gen", SOURCE, 50, slack=True, controllable=False, min_q_mvar=-9, max_q_mvar=9)
    add_unit(net, "sgen", FAR, 10, **NO_Q)


def sgen_at_the_source(net):
    add_unit(net, "sgen", SOURCE, 10, max_p_mw=2, **NO_Q)


def storage_at_the_source(net):
    add_unit(net, "storage", SOURCE, -20, max_e_mwh=5, min_p_mw=-1.5, max_p_mw=1.5, **NO_Q)


def sgen_without_reactive_limits(net):
    add_unit(net, "sgen", FAR, 10, max_p_mw=1)


def sgen_on_a_curve_wider_than_its_limits(net):
    add_unit(net, "sgen", FAR, 10, max_p_mw=2, min_q_mvar=-0.1, max_q_mvar=0.1, **ON_CURVE)
    add_curve(net, [0.0, 2.0], [0.3, 0.3])


def generator_on_a_curve(net):
    add_unit(net, "gen", FAR, 10, max_p_mw=2, min_q_mvar=-3, max_q_mvar=3, **ON_CURVE)
    add_curve(net, [0.0, 2.0], [0.2, 0.2])


def sgen_behind_an_impedance(net):
    behind = pp.create_bus(net, 20, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_impedance(net, FAR, behind, 0.001, 0.004, sn_mva=1.5)
    add_unit(net, "sgen", behind, 10, **NO_Q)


@pytest.mark.parametrize(
    "change",
    [
        generator_with_voltage_limit,
        dear_generator_with_voltage_floor,
        fixed_generator_at_the_source,
        fixed_generator_at_a_free_source,
        fixed_slack_generator,
        sgen_at_the_source,
        storage_at_the_source,
        sgen_without_reactive_limits,
        sgen_on_a_curve_wider_than_its_limits,
        generator_on_a_curve,
        sgen_behind_an_impedance,
    ],
)
def test_the_optimum_is_pandapowers(net, change):
    change(net)
    best = fastrlf.optimize(from_pandapower(net))
    pp.runopp(net, numba=False)
    assert best.objective == pytest.approx(net.res_cost, rel=1e-4)
    assert_allclose(best.vm_pu, net.res_bus.vm_pu, atol=1e-4)


@pytest.mark.parametrize(("p_mw", "q_mvar"), [(0.5, 0.5), (1.5, 0.35), (3, 0.2)])
def test_a_curve_holds_at_the_dispatched_power_and_is_level_beyond_its_ends(net, p_mw, q_mvar):
    add_unit(net, "sgen", FAR, 10, max_p_mw=p_mw, **ON_CURVE)
    add_curve(net, [1.0, 2.0], [0.5, 0.2])
    best = fastrlf.optimize(from_pandapower(net))
    assert [best.p_gen_mw[1], best.q_gen_mvar[1]] == pytest.approx([p_mw, q_mvar], abs=1e-4)


def test_a_load_flow_of_the_network_keeps_to_a_generators_curve(net):
    pp.create_gen(net, FAR, 1.5, vm_pu=1.02, min_q_mvar=-3, max_q_mvar=3, **ON_CURVE)
    add_curve(net, [1.0, 2.0], [0.5, 0.2])
    result = fastrlf.solve(from_pandapower(net), enforce_q_limits=True)
    pp.runpp(net, enforce_q_lims=True, numba=False)
    assert result.q_gen_mvar[1] == pytest.approx(0.35)
    assert_allclose(result.vm_pu, net.res_bus.vm_pu, atol=1e-7)


def test_the_limits_of_a_stopped_generator_do_not_count(net):
    pp.create_gen(net, FAR, 1, min_vm_pu=0.97, max_vm_pu=1.2)
    pp.create_gen(net, FAR, 1, min_vm_pu=0.99, max_vm_pu=1.01, in_service=False)
    network = from_pandapower(net)
    assert network.vm_min_pu.tolist() == [0.9, 0.9, 0.97]
    assert network.vm_max_pu.tolist() == [1.1, 1.1, 1.1]
    assert net.bus.min_vm_pu.tolist() == [0.9] * 3


def test_a_slack_generator_takes_the_balance_whatever_its_row(net):
    net.ext_grid["in_service"] = False
    pp.create_gen(net, SOURCE, 0.5)
    pp.create_gen(net, SOURCE, 0, slack=True)
    network = from_pandapower(net)
    pp.runpp(net, numba=False)
    assert network.gen_name.tolist() == ["gen 1", "gen 0"]
    assert_allclose(fastrlf.solve(network).p_gen_mw, net.res_gen.p_mw[[1, 0]], atol=1e-6)


def test_profiles_give_the_grids_own_power_beside_a_controllable_unit(net):
    sgen_at_the_source(net)
    many = solve_profiles(net, {("sgen", "p_mw"): pd.DataFrame({0: [2.0]})}, outputs="flows")
    net.sgen["p_mw"] = 2.0
    pp.runpp(net, numba=False)
    assert_allclose(many.p_source_mw.iloc[0], net.res_ext_grid.p_mw, atol=1e-6)


def stray_cost(net):
    pp.create_poly_cost(net, 7, "gen", 300)


def cost_of_a_ward(net):
    pp.create_pwl_cost(net, pp.create_ward(net, FAR, 0, 0, 0, 0), "ward", [[0, 1, 5]])


def second_cost(net):
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 9, 5]], check=False)


def piecewise_cost_of_q(net):
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 9, 5]], power_type="q", check=False)


def cost_in_words(net):
    net.poly_cost["cp1_eur_per_mw"] = "dear"


def dc_line(net):
    pp.create_dcline(net, SOURCE, FAR, 0.5, 1, 0, 1, 1, max_p_mw=2)


def controllable_zip_load(net):
    add_unit(net, "load", FAR, -80, const_z_p_percent=50, const_z_q_percent=50)


def missing_curve(net):
    add_unit(net, "gen", FAR, 10, **ON_CURVE)


def unordered_curve(net):
    missing_curve(net)
    add_curve(net, [2.0, 1.0], [0.5, 0.2])


def stepped_curve(net):
    add_unit(net, "sgen", FAR, 10, **ON_CURVE | {"curve_style": "constantYValue"})
    add_curve(net, [1.0, 2.0], [0.5, 0.2])


@pytest.mark.parametrize(
    ("change", "phrase"),
    [
        (stray_cost, "poly_cost 1, as the net has no gen 7"),
        (cost_of_a_ward, "pwl_cost 0, as the net has no ward 0 that could bear it"),
        (second_cost, "pwl_cost 0, as ext_grid 0 has another"),
        (piecewise_cost_of_q, "cost of Q in pwl_cost 0"),
        (cost_in_words, "cp1_eur_per_mw must hold numbers"),
        (dc_line, "the dispatch of dcline 0"),
        (controllable_zip_load, "the dispatch of load 2"),
        (missing_curve, "curve of gen 0, which is not in q_capability_curve_table"),
        (unordered_curve, "curve of gen 0, which is not in the order"),
        (stepped_curve, "curve of sgen 0, which has steps"),
    ],
)
def test_what_a_network_cannot_hold_stops_only_the_optimal_power_flow(net, change, phrase):
    change(net)
    network = from_pandapower(net)
    assert fastrlf.solve(network).converged
    [stored] = network.unmodelled_limits
    assert phrase in stored
    with pytest.raises(fastrlf.UnsupportedError, match=phrase):
        fastrlf.optimize(network)
