import pickle
from importlib.resources import files

import numpy as np
import pytest

import fastrlf
from fastrlf import InputError, Network, case
from fastrlf.cases import CASES
from fastrlf.cases.make import from_origin
from fastrlf.io.matpower import to_ppc
from tests.support import PAPER_CASES, assert_same_solution, two_buses


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bus_ids": [1, 1]}, "bus 1 is a duplicate"),
        ({"bus_ids": [1, 2.5]}, "whole number"),
        ({"to_bus": [9]}, r"branch 1-9 \(row 1\) names the unknown bus 9"),
        ({"to_bus": [1]}, "joins a bus to itself"),
        ({"to_bus": [2, 2]}, "differ in length"),
        ({"source_bus": []}, "no source"),
        ({"source_bus": [1, 1]}, "twice as a source"),
        ({"source_bus": "x"}, "unknown bus x"),
        ({"gen_bus": [3]}, "unknown bus 3"),
        ({"r_pu": np.nan}, r"r_pu of branch 1-2 \(row 1\) is nan"),
        ({"x_pu": [1, 2]}, "one value for each branch"),
        ({"tap": 0}, "tap of branch 1-2"),
        ({"in_service": 2}, "true or false"),
        ({"source_vm_pu": -1}, "the source at bus 1"),
        ({"base_mva": 0}, "base_mva"),
        ({"p_load": [0, 1]}, "no column 'p_load'"),
    ],
)
def test_faults_are_named(change, message):
    with pytest.raises(InputError, match=message):
        two_buses(**change)


def test_a_network_is_immutable_and_owns_its_data():
    loads = np.array([0.0, 1.0])
    net = two_buses(p_load_mw=loads)
    loads[1] = 5
    for network in (net, pickle.loads(pickle.dumps(net))):
        assert network.p_load_mw[1] == 1
        with pytest.raises(ValueError, match="read-only"):
            network.p_load_mw[1] = 2
        with pytest.raises(AttributeError, match="replace"):
            network.base_mva = 2


def test_replace_reconfigures_and_leaves_the_original():
    net = case("case33bw")
    before = fastrlf.solve(net)
    # Baran and Wu's feeder has its least loss with lines 7, 9, 14, 32 and 37 open.
    best = net.replace(
        in_service=dict.fromkeys([6, 8, 13, 31], False) | dict.fromkeys([32, 33, 34, 35], True)
    )
    assert fastrlf.solve(best).loss_mw == pytest.approx(0.13955, abs=1e-5)
    assert_same_solution(fastrlf.solve(best, init=before), fastrlf.solve(best))
    assert fastrlf.solve(net).loss_mw == before.loss_mw
    assert best.r_pu is net.r_pu
    with pytest.raises(InputError, match="id 99"):
        net.replace(tap={99: 1.02})


@pytest.mark.parametrize(
    ("matrix", "place", "value", "message"),
    [
        ("bus", (3, 1), 7, "type of bus 4"),
        ("bus", (0, 1), 1, "no source"),
        ("gen", (0, 7), 0, "no source"),
        ("gen", (0, 0), 77, "unknown bus 77"),
        ("gen", (0, 5), np.nan, "Vg"),
        ("bus", (4, 2), np.nan, "p_load_mw of bus 5"),
        ("branch", (2, 10), np.nan, "status of branch row 3"),
    ],
)
def test_faults_of_a_ppc_are_named(matrix, place, value, message):
    ppc = to_ppc(case("case33bw"))
    ppc[matrix][place] = value
    with pytest.raises(InputError, match=message):
        Network.from_ppc(ppc)


def test_an_isolated_bus_is_unsupplied():
    ppc = to_ppc(case("case33bw"))
    ppc["bus"][17, 1] = 4
    with pytest.warns(fastrlf.FastrlfWarning, match="bus 18 is unsupplied, with 0.09 MW"):
        assert np.isnan(fastrlf.solve(Network.from_ppc(ppc)).vm_pu).sum() == 1


@pytest.mark.parametrize("more", [{"dcline": [[1, 2, 1, 5]]}, {"branch_r_asym": [0.1]}])
def test_what_a_ppc_adds_is_refused(more):
    with pytest.raises(fastrlf.UnsupportedError, match="dcline rows|pandapower"):
        Network.from_ppc(to_ppc(two_buses()) | more)


@pytest.mark.parametrize("name", [*PAPER_CASES, "european_lv"])
def test_bundled_feeders_equal_their_origin(name):
    assert_same_solution(fastrlf.solve(case(name)), fastrlf.solve(from_origin(name)), 1e-12)


def test_every_bundled_feeder_is_credited():
    credits = (files("fastrlf.cases") / "CREDITS.md").read_text("utf-8")
    assert [name for name in CASES if f"`{name}`" not in credits] == []
