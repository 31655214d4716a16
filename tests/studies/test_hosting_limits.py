"""Each capacity, connected by `add` and solved by `solve`, just meets a limit of `violations`."""

import numpy as np
import pytest

import fastrlf
from fastrlf import FastrlfWarning, case, hosting_capacity, solve
from fastrlf.network import Generator, Load, TapRegulator
from tests.nodal.opendss import network_for
from tests.result.test_limits import DELTA, four_wire_lane
from tests.support import two_buses


def assert_just_fits(net, element, p_mw, kind, **options):
    def broken(factor):
        result = solve(net.add(element(1e3 * factor * p_mw)), tol=1e-9, **options)
        return set(result.violations().kind)

    assert broken(1 - 1e-5) == set()
    assert broken(1 + 1e-4) == {kind}


@pytest.mark.parametrize(
    ("site", "options", "element", "kind"),
    [
        ("barn.1", {}, lambda kw: Generator("new", "barn.1", kw=kw, neutral=4), "overvoltage"),
        (
            "barn.2",
            {"kind": "load"},
            lambda kw: Load("new", "barn.2", kw=kw, kvar=0, neutral=4),
            "undervoltage",
        ),
        (
            "barn.1.2",
            {"connection": "delta"},
            lambda kw: Generator("new", "barn.1.2", kw=kw, connection="delta"),
            "overvoltage",
        ),
    ],
)
def test_a_four_wire_feeder_is_judged_across_its_customers(site, options, element, kind):
    net = four_wire_lane(Load("house", "barn.3", kw=3, neutral=4))
    net = net.replace(vm_min_pu=0.94, vm_max_pu=1.04)
    capacity = hosting_capacity(net, buses=[site], **options)
    assert capacity.limit[0] == kind
    assert_just_fits(net, element, capacity.p_mw[0], kind)


def test_a_branch_may_be_loaded_as_far_as_it_allows():
    net = two_buses(vm_max_pu=1.5, rate_mva=4, max_loading_percent=50)
    capacity = hosting_capacity(net, buses=[2])
    assert_just_fits(net, lambda kw: Generator("new", 2, kw=kw), capacity.p_mw[0], "overload")


def test_reactive_limits_are_enforced_or_named():
    holder = Generator("mill", 18, kw=300, vm_pu=0.96)
    net = case("case33bw").add(holder).replace(vm_max_pu=1.02)
    net = net.replace(gen_q_min_mvar={"mill": -0.6}, gen_q_max_mvar={"mill": 0.6})
    capacity = hosting_capacity(net, buses=[15], enforce_q_limits=True)

    def unit(kw):
        return Generator("new", 15, kw=kw)

    assert_just_fits(net, unit, capacity.p_mw[0], "overvoltage", enforce_q_limits=True)
    with pytest.warns(FastrlfWarning, match="generator mill.*reactive limits.*enforce_q_limits"):
        assert hosting_capacity(net, buses=[15]).p_mw[0] > 1.5 * capacity.p_mw[0]


def test_a_regulator_that_spoils_a_capacity_is_told_of():
    """It holds the far end of one lateral, and lowers the other with it."""
    net = fastrlf.Network(
        base_mva=10,
        bus_ids=["grid", "bar", "farm", "town"],
        from_bus=["grid", "bar", "bar"],
        to_bus=["bar", "farm", "town"],
        r_pu=[0.001, 0.1, 0.1],
        x_pu=0.01,
        p_load_mw=[0, 0, 0, 3],
        source_bus="grid",
        vm_min_pu=0.95,
        vm_max_pu=1.05,
        controls=[TapRegulator("tap", 0, 1.0, 0.01, bus="farm")],
    )
    with pytest.warns(FastrlfWarning, match="undervoltage .* at bus town, once the controls"):
        acting = hosting_capacity(net, buses=["farm"])
    frozen = hosting_capacity(net, buses=["farm"], controls=False)
    assert frozen.p_mw == pytest.approx(acting.p_mw, rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*unsupplied")
def test_an_unsupplied_bus_has_no_capacity():
    net = case("case33bw").replace(in_service={16: False})
    assert np.isnan(hosting_capacity(net, buses=[17, 18]).p_mw).tolist() == [False, True]


def test_a_unit_goes_in_delta_where_there_is_no_earth(tmp_path):
    net = network_for(DELTA, tmp_path).replace(vm_min_pu=0.8, vm_max_pu=1.05)
    capacity = hosting_capacity(net, buses=["shed"], ratings=False)
    in_delta = hosting_capacity(net, buses=["shed"], ratings=False, connection="delta")
    assert capacity.p_mw == in_delta.p_mw > 0.1
    with pytest.raises(fastrlf.InputError, match="neither earth nor a neutral"):
        hosting_capacity(net, buses=["shed.1"])
