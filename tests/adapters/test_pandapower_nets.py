"""Random nets with every element and option, and what a network keeps of a net."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandapower.control import ContinuousTapControl, DiscreteTapControl, run_control

import fastrlf
from fastrlf import FastrlfWarning
from fastrlf.adapters.pandapower import from_pandapower, runpp
from tests.adapters.pandapower_nets import assert_same_tables, make, random_net, reference

pytestmark = pytest.mark.usefixtures("quiet")


@settings(max_examples=settings().max_examples // 2)
@given(seed=st.integers(0, 2**32))
def test_random_nets_give_pandapowers_tables(seed):
    net, options = random_net(seed)
    expected = copy.deepcopy(net)
    try:
        reference(expected, **options | {"tolerance_mva": 1e-9})
    except (pp.LoadflowNotConverged, NotImplementedError, IndexError):
        assume(False)
    assume(expected.res_bus.vm_pu.min() > 0.7)
    runpp(net, **options)
    for key in ("res_bus", "res_load"):  # a ZIP load at a dead bus spreads NaN through its sums
        expected[key] = expected[key].fillna(net[key][["p_mw", "q_mvar"]])
    assert_same_tables(net, expected)
    if seed % 3 and not options.get("enforce_q_lims"):
        result = fastrlf.solve(from_pandapower(net, **options), tol=1e-9)
        assert_allclose(result.vm_pu, expected.res_bus.vm_pu, atol=1e-7)


def feeder(buses=2):
    net = make()
    pp.create_buses(net, buses, 20)
    pp.create_ext_grid(net, 0, 1.03)
    pp.create_line_from_parameters(net, 0, 1, 10, 0.4, 0.3, 0, 0.4)
    return net


@pytest.mark.parametrize("bus", [0, 1])
@pytest.mark.parametrize("plant", [5.0, 0.1, 0.101])
def test_each_load_keeps_its_own_shares(plant, bus):
    net, twin = feeder(), feeder()
    pp.create_sgen(net, bus, plant)
    pp.create_sgen(twin, bus, plant)
    pp.create_load(net, bus, 0.1, const_z_p_percent=100)
    pp.create_shunt(twin, bus, 0, 0.1)  # the same device
    reference(twin)
    assert fastrlf.solve(from_pandapower(net)).p_source_mw[0] == pytest.approx(
        twin.res_ext_grid.p_mw[0], abs=1e-7
    )
    with pytest.warns(FastrlfWarning, match=f"at bus {bus}, pandapower applies the mean"):
        runpp(net)


def test_closed_switches_and_jumpers_carry_their_flow():
    net = feeder(4)
    pp.create_switches(net, [1, 2], [2, 1], "b", in_ka=0.1)
    pp.create_line_from_parameters(net, 2, 3, 1e-6, 1e-6, 1e-6, 0, 0.6)
    pp.create_load(net, 3, 2.0)
    result = fastrlf.solve(from_pandapower(net))
    assert_allclose(result.branch_table().p_from_mw[["switch 0", "switch 1"]], [2, 0], atol=1e-8)
    assert result.branch_table().loading_percent["switch 0"] == pytest.approx(
        100 / 3**0.5 / result.vm_pu[1]
    )
    runpp(net)
    assert net.res_line.p_to_mw[1] == pytest.approx(-2, abs=1e-8)


@pytest.mark.parametrize("call", [runpp, from_pandapower])
def test_a_tap_without_effect_is_reported(call):
    net = make("cigre_mv")
    net.trafo.loc[1, ["tap_pos", "tap_neutral", "tap_step_percent"]] = 2, 0, 2.5
    with pytest.warns(FastrlfWarning, match="tap_pos of trafo 1 has no effect"):
        call(net)


def test_stored_limits_are_reported_and_a_file_needs_no_pandapower(tmp_path):
    net = feeder()
    pp.create_gen(net, 1, 1, 1.0, min_q_mvar=-0.5, max_q_mvar=0.5)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    runpp(net, lightsim2grid=True, only_v_results=True)
    assert b"fastrlf" not in pickle.dumps(net)
    pp.to_json(net, str(tmp_path / "net.json"))
    code = "import sys; sys.modules['pandapower'] = None; from fastrlf.cli import main; main()"
    arguments = [sys.executable, "-c", code, "solve", tmp_path / "net.json", "--enforce-q-limits"]
    done = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert f"{net.res_bus.vm_pu[1]:.5f} p.u. at bus 1" in done.stdout
    assert "enforce_q_lims is set" in done.stderr


def test_tables_of_characteristics():
    net = make("cigre_mv")
    steps = {"id_characteristic": 0, "step": [0, 1]}
    net["trafo_characteristic_table"] = pd.DataFrame(
        steps
        | {
            "voltage_ratio": [1, 0.97],
            "angle_deg": [0, 2],
            "vk_percent": [12, 14.0],
            "vkr_percent": 0.2,
        }
    )
    net["shunt_characteristic_table"] = pd.DataFrame(steps | {"p_mw": 0.01, "q_mvar": [0, -0.7]})
    net.trafo["tap_dependency_table"] = [True, False]
    net.trafo.loc[0, ["id_characteristic_table", "tap_pos", "tap_neutral", "tap_side"]] = (
        0,
        1,
        0,
        "hv",
    )
    pp.create_shunt(net, 5, 1, step_dependency_table=True, id_characteristic_table=0)
    expected = copy.deepcopy(net)
    reference(expected)
    runpp(net)
    assert_same_tables(net, expected)
    net.trafo.loc[0, "tap_pos"] = 2
    with pytest.raises(fastrlf.InputError, match="trafo 0: trafo_characteristic_table has no"):
        runpp(net)


def test_an_impedance_that_differs_by_direction_survives_tables(tmp_path):
    net = make("case33bw")
    pp.create_impedance(net, 3, 9, 0.1, 0.1, 1, rtf_pu=0.2)
    fastrlf.write(from_pandapower(net), tmp_path / "tables")
    reference(net)
    assert_allclose(
        fastrlf.solve(fastrlf.read(tmp_path / "tables")).vm_pu, net.res_bus.vm_pu, atol=1e-6
    )
    with pytest.raises(fastrlf.UnsupportedError, match="impedance 0"):
        fastrlf.write(from_pandapower(net), tmp_path / "net.m")


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("line", "r_ohm_per_km", np.nan, "line 0: r_ohm_per_km must be a number"),
        ("load", "bus", 99, "load 0: its bus names no bus"),
        ("trafo", "vkr_percent", 50, "trafo 0: vk_percent is less"),
        ("ext_grid", "in_service", False, "no source in service"),
    ],
)
def test_a_fault_is_named_and_leaves_no_old_results(table, column, value, message):
    net = make("cigre_mv")
    runpp(net)
    net[table].loc[0, column] = value
    with pytest.raises(UserWarning, match=message):
        runpp(net)
    assert net.res_bus.isna().all(axis=None)
    assert not net.converged


@pytest.mark.parametrize(("side", "step"), [("hv", 1.5), ("lv", 1.5), ("hv", -1.5)])
def test_tap_controllers_can_be_asked_for(side, step):
    net = make("mv_oberrhein")
    net.trafo = net.trafo.assign(tap_side=side, tap_step_percent=step)
    DiscreteTapControl(net, [114, 142], 1.04, 1.06)
    assert not from_pandapower(net).controls
    result = fastrlf.solve(from_pandapower(net, controls=True), tol=1e-9)
    run_control(net, numba=False, lightsim2grid=False)
    assert_allclose(result.control_state, np.sign(step) * net.trafo.tap_pos)
    assert_allclose(result.vm_pu, net.res_bus.vm_pu, atol=1e-7)
    ContinuousTapControl(net, 114, 1.0)
    with pytest.raises(fastrlf.UnsupportedError, match="controller 1 is a ContinuousTapControl"):
        from_pandapower(net, controls=True)
