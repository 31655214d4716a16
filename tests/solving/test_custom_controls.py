"""Controls of the user's own, in single solves, batches and series."""

import pickle
from dataclasses import dataclass

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq

import fastrlf
from fastrlf import ConvergenceError, FastrlfWarning, InputError, case, solve
from fastrlf.network import Control, Generator, Storage
from tests.support import two_bus_voltages, two_buses

ALL_OUTPUTS = ["voltages", "flows", "summary"]


class Shed(Control):
    """Drops a tenth of all load while a voltage is low."""

    def act(self, result):
        if np.nanmin(result.vm_pu) < 0.93:
            return {"p_load_mw": 0.9 * result.network.p_load_mw}
        return None


@dataclass
class Does(Control):
    action: object

    def act(self, result):
        return self.action(result)


def shed_by_hand(net):
    rounds = 0
    while solve(net).vm_pu.min() < 0.93:
        net = net.replace(p_load_mw=0.9 * net.p_load_mw)
        rounds += 1
    return solve(net), rounds


def test_it_acts_on_the_loads_of_the_call_until_it_is_content():
    net = case("case33bw")
    expected, rounds = shed_by_hand(net.replace(p_load_mw=1.1 * net.p_load_mw))
    result = solve(net.add(Shed()), 1.1 * net.p_load_mw)
    for copy in (result, pickle.loads(pickle.dumps(result))):
        assert_array_equal(copy.vm_pu, expected.vm_pu)
        assert_array_equal(copy.final_network.p_load_mw, expected.network.p_load_mw)
        assert copy.control_table().operations.to_dict() == {"Shed": rounds}
    assert_array_equal(solve(net.add(Shed()), controls=False).vm_pu, solve(net).vm_pu)


def test_each_scenario_of_a_batch_starts_afresh():
    net = case("case33bw")
    loads = np.outer([1.2, 0.3, 1], net.p_load_mw)
    batch = fastrlf.solve_batch(net.add(Shed("shed")), loads, outputs=ALL_OUTPUTS)
    for row, p_load_mw in enumerate(loads):
        expected, rounds = shed_by_hand(net.replace(p_load_mw=p_load_mw))
        assert_array_equal(batch.vm_pu[row], expected.vm_pu)
        assert_array_equal(batch.p_from_mw[row], expected.p_from_mw)
        assert batch.vm_min_pu[row] == pytest.approx(expected.vm_pu.min())
        assert batch.operations[row].tolist() == [rounds]


def test_a_series_keeps_what_a_control_has_changed():
    trip = Does(lambda result: {"in_service": {16: False}} if result.vm_pu[17] < 0.92 else None)
    net = case("case33bw").add(trip)
    loads = np.outer([0.5, 1, 0.5], net.p_load_mw)
    with pytest.warns(FastrlfWarning, match="bus 18 is unsupplied in some scenarios"):
        series = fastrlf.solve_series(net, loads, outputs="summary")
    assert series.unsupplied_mw == pytest.approx([0, 0.09, 0.045])
    assert not series.final_network.in_service[16]
    assert_array_equal(series.final_network.p_load_mw, net.p_load_mw)
    with pytest.warns(FastrlfWarning, match="bus 18 is unsupplied"):
        assert solve(net).unsupplied_mw == pytest.approx(0.09)


def test_an_idle_control_leaves_the_built_in_ones_as_they_are():
    battery = Storage("cell", "battery", 0.5, 0.3, schedule_mw=[0.4, 0.4, -0.3], idle_mw=0.002)
    net = case("ieee13", unbalanced=True).add(Generator("battery", "675", kw=0), battery)
    loads = np.outer([1, 0.4, 0.7, 1.2, 0.3], net.p_load_mw)
    options = {"step_hours": 0.5, "outputs": [*ALL_OUTPUTS, "conductors"], "tol": 1e-9}
    plain = fastrlf.solve_series(net, loads, **options)
    beside = fastrlf.solve_series(net.add(Does(lambda result: None)), loads, **options)
    for name in ("vm_pu", "load_vm_pu", "p_gen_mw", "i_ka", "loss_mw", "overvoltage_pu"):
        assert_allclose(getattr(beside, name), getattr(plain, name), atol=1e-7)
    assert_allclose(beside.control_state[:, :-1], plain.control_state)
    assert_array_equal(beside.operations[:, :-1], plain.operations)
    assert beside.final_network.controls[:-1] == plain.final_network.controls


def test_a_battery_that_a_control_dispatches_runs_empty():
    net = two_buses().add(Generator("battery", 2, kw=0), Storage("cell", 0, 1, 0.5))
    net = net.add(Does(lambda result: {"gen_p_mw": 0.4}))
    series = fastrlf.solve_series(net, [[0, 1]] * 3, step_hours=1, outputs="flows")
    assert series.p_gen_mw[:, 0] == pytest.approx([0.4, 0.1, 0])
    assert series.control_state[:, 0] == pytest.approx([0.1, 0, 0])


def test_a_droop_settles_where_its_law_meets_the_load_flow():
    droop = Does(lambda result: {"gen_q_mvar": 5 * (1 - result.vm_pu[1])})
    result = solve(two_buses().add(Generator("unit", 2, kw=0), droop), tol=1e-9)
    exact = brentq(lambda vm: two_bus_voltages(1, 0.5 - 5 * (1 - vm), 0.02, 0.04)[0] - vm, 0.9, 1)
    assert result.vm_pu[1] == pytest.approx(exact, abs=1e-9)


def test_hunting_is_a_failure_that_names_the_control():
    flip = Does(lambda result: {"tap": 1.05 if result.vm_pu[1] > 0.95 else 1.0})
    flip.name = "flip"
    net = two_buses().add(flip)
    with pytest.raises(ConvergenceError, match="hunt, and never settle: flip") as caught:
        solve(net)
    assert np.isnan([*caught.value.result.vm_pu, caught.value.result.loss_mw]).all()
    batch = fastrlf.solve_batch(net, [[0, 1], [0, -4]], outputs=ALL_OUTPUTS, check=False)
    assert batch.status.tolist() == ["hunting", "converged"]


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ([1], "must return None"),
        ({"colour": 1}, "no column 'colour'"),
        ({"gen_bus": [2]}, "adds or removes"),
        ({"vm_min_pu": 0.9}, "by which its results are judged"),
    ],
)
def test_bad_changes_name_the_control(changes, complaint):
    with pytest.raises(InputError, match=f"the control Does.*{complaint}"):
        solve(two_buses().add(Does(lambda result: changes)))


def test_it_needs_act_and_cannot_be_archived(tmp_path):
    with pytest.raises(InputError, match="the control idle does nothing"):
        two_buses().add(Control("idle"))
    with pytest.raises(InputError, match="shed"):
        fastrlf.write(two_buses().add(Shed("shed")), tmp_path / "net.npz")
    assert not list(tmp_path.iterdir())


def test_a_schedule_moves_on_through_a_failed_step():
    battery = Storage("cell", 0, 9, 9, schedule_mw=[0.1, 0.2, 0.3])
    net = two_buses().add(Generator("battery", 2, kw=0), battery, Does(lambda result: None))
    loads = [[0, 1], [0, 50], [0, 1]]
    series = fastrlf.solve_series(net, loads, step_hours=1, outputs="flows", check=False)
    assert_allclose(series.p_gen_mw[:, 0], [0.1, np.nan, 0.3])
