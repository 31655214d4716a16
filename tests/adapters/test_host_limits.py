"""Limits of pandapower nets and PYPOWER cases that were once lost on the way in."""

import pandapower as pp
import pytest
from pypower import api

import fastrlf
from fastrlf.adapters.pandapower import from_pandapower
from fastrlf.adapters.pypower import runopf

pytestmark = pytest.mark.slow


def two_cables():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, s_sc_max_mva=1000, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    zero_sequence = {"r0_ohm_per_km": 1, "x0_ohm_per_km": 1, "c0_nf_per_km": 100}
    pp.create_lines_from_parameters(net, [0, 1], [1, 2], 3, 0.3, 0.13, 200, 0.25, **zero_sequence)
    pp.create_load(net, 2, 6)
    return net


@pytest.mark.parametrize("unbalanced", [False, True])
def test_the_allowed_loading_comes_along(unbalanced):
    net = two_cables()
    net.line["max_loading_percent"] = [50.0, 90.0]
    table = fastrlf.solve(from_pandapower(net, unbalanced=unbalanced)).violations()
    assert table.limit.tolist() == [50]


def test_a_limit_that_binds_inside_an_extended_ward_is_named():
    net = two_cables()
    pp.create_xward(net, 1, 1, 0.2, 0.1, 0.1, 1, 5, 1.0)
    pp.create_poly_cost(net, 0, "ext_grid", 60)
    assert "junction" in " ".join(fastrlf.optimize(from_pandapower(net)).binding_names)


def test_a_slack_without_a_lower_limit_moves_as_in_pypower():
    case = api.case9()
    case["bus"][0, 12] = 0
    options = api.ppoption(VERBOSE=0, OUT_ALL=0)
    assert runopf(case, options)["f"] == pytest.approx(api.runopf(case, options)["f"], rel=1e-5)
