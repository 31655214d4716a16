"""run_timeseries and solve_profiles, against a loop over pandapower's runpp."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandapower import timeseries
from pandapower.control import ConstControl, DiscreteTapControl

import fastrlf
from fastrlf.adapters.pandapower import from_pandapower, run_timeseries, solve_profiles
from tests.adapters.pandapower_nets import make, reference, zip_loads

pytestmark = pytest.mark.usefixtures("quiet")


def profiles_of(net):
    """Six steps of powers and voltages, of two outages and of a tap."""
    rng = np.random.default_rng(0)
    steps = range(3, 9)
    profiles = {}
    for table, column in [
        ("load", "p_mw"),
        ("sgen", "scaling"),
        ("gen", "p_mw"),
        ("ext_grid", "vm_pu"),
    ]:
        stored = net[table][column].iloc[::-2]
        profiles[table, column] = (
            pd.DataFrame(rng.uniform(0.97, 1.02, (6, len(stored))), steps, stored.index) * stored
        )
    profiles["load", "in_service"] = pd.DataFrame({1: [True, False] * 3}, steps)
    profiles["line", "in_service"] = pd.DataFrame(
        {net.line.index[-1]: [True] * 4 + [False] * 2}, steps
    )
    profiles["trafo3w", "tap_pos"] = pd.DataFrame({0: [0, 1, 1, 0, -1, 0]}, steps)
    return profiles


def with_controls(net, profiles):
    for (table, column), frame in profiles.items():
        ConstControl(net, table, column, frame.columns, frame.columns, timeseries.DFData(frame))
    return net


@pytest.mark.parametrize(
    "change", [len, zip_loads, lambda net: DiscreteTapControl(net, 1, 1.0, 1.03)]
)
def test_run_timeseries_fills_the_writer_as_pandapower_does(change, tmp_path, monkeypatch):
    net = make("multivoltage")
    change(with_controls(net, profiles_of(net)))
    reference(net)
    tables = [key for key in net if key.startswith("res_") and len(net[key])]
    nets = [net, copy.deepcopy(net)]
    writers = []
    for twin, name in zip(nets, "ab", strict=True):
        logged = [(key, column) for key in tables for column in net[key]] + [("load", "p_mw")]
        writers.append(
            timeseries.OutputWriter(twin, output_path=str(tmp_path / name), log_variables=logged)
        )
        writers[-1].log_variable("res_line", "i_ka", [3, 1], np.max, "peak")
    timeseries.run_timeseries(nets[0], range(3, 9), verbose=False, run=reference)
    if len(net.controller) == len(profiles_of(net)):
        monkeypatch.setattr("pandapower.timeseries.run_time_series.run_loop", None)  # no stepping
    run_timeseries(nets[1], range(3, 9), verbose=False)
    assert writers[0].output.keys() == writers[1].output.keys()
    for key, expected in writers[0].output.items():
        pd.testing.assert_frame_equal(writers[1].output[key], expected, atol=1e-5, obj=key)
    assert_allclose(nets[1].res_bus, nets[0].res_bus, atol=1e-5)
    assert (tmp_path / "b" / "res_bus" / "vm_pu.p").exists()


@pytest.mark.parametrize("stepping", [{}, {"progress_function": lambda *_, **__: None}])
def test_a_failed_step_is_logged_as_failed(stepping):
    net = make("case33bw")
    with_controls(net, {("load", "scaling"): pd.DataFrame(np.outer([1, 99, 0.5, 99], np.ones(32)))})
    writer = timeseries.OutputWriter(net)
    run_timeseries(net, range(4), continue_on_divergence=True, verbose=False, **stepping)
    assert writer.output["Parameters"].powerflow_failed.tolist() == [False, True] * 2
    for key in ("res_bus.vm_pu", "res_line.loading_percent"):
        assert writer.output[key].isna().all(axis=1).tolist() == [False, True] * 2
    with pytest.raises(pp.LoadflowNotConverged):
        run_timeseries(net, range(4), verbose=False, **stepping)


@pytest.mark.parametrize("with_zip", [False, True])
def test_profiles_may_scale_switch_and_tap(with_zip):
    net = make("multivoltage")
    profiles = profiles_of(net) | {
        ("gen", "in_service"): pd.DataFrame({0: [1, 1, 0] * 2}, range(3, 9)) > 0
    }
    if with_zip:
        zip_loads(net)
    many = solve_profiles(net, profiles, outputs=["voltages", "flows"])
    for step in range(3, 9):
        for (table, column), frame in profiles.items():
            net[table].loc[frame.columns, column] = frame.loc[step]
        reference(net)
        one = fastrlf.solve(from_pandapower(net))
        assert_allclose(
            many.vm_pu.loc[step], one.vm_pu if with_zip else net.res_bus.vm_pu, atol=1e-7
        )
        assert_allclose(many.p_source_mw.loc[step], one.p_source_mw, atol=1e-5)
