"""A control whose element is off, cut off or at a source does nothing, or says so."""

import numpy as np
import pytest

from fastrlf import FastrlfWarning, case, solve, solve_series
from fastrlf.network import Generator, Inverter, Storage, TapRegulator


@pytest.mark.filterwarnings("ignore:.*unsupplied")
@pytest.mark.parametrize("change", [{"gen_in_service": {1: False}}, {"in_service": {16: False}}])
def test_a_battery_that_cannot_run_keeps_its_charge(change):
    net = case("case33bw").add(Generator("battery", 18, kw=100), Storage("cell", "battery", 1, 1))
    series = solve_series(net.replace(**change), np.tile(net.p_load_mw, (3, 1)), step_hours=1)
    assert series.control_state[:, 0].tolist() == [1, 1, 1]


def test_a_regulator_on_an_open_branch_stays():
    assert solve(case("case33bw").add(TapRegulator("tie", 35, 1.0, 0.01))).operations[0] == 0


def test_an_inverter_at_a_source_is_told_of():
    net = case("case33bw").add(Generator("roof", 1, kw=1000), Inverter("curve", "roof", 0.5))
    with pytest.warns(FastrlfWarning, match="curve has no effect"):
        solve(net)
