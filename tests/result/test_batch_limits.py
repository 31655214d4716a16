"""A batch's summary and violations are those of its scenarios, each solved alone."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

import fastrlf
from fastrlf import FastrlfWarning, case, solve, solve_batch
from fastrlf.network import Generator, Load
from fastrlf.result.batch import excesses
from tests.result.test_limits import four_wire_lane
from tests.support import random_network, seeds, two_buses

pytestmark = pytest.mark.filterwarnings("ignore:.*unsupplied")


def assert_as_single_solves(net, **inputs):
    batch = solve_batch(net, outputs=["voltages", "summary"], tol=1e-9, **inputs)
    tables = []
    for row in range(len(batch.vm_pu)):
        alone = solve(net.replace(**{key: rows[row] for key, rows in inputs.items()}), tol=1e-9)
        table = alone.violations()
        tables.append(table)
        assert_allclose(batch.load_vm_pu[row], alone.load_vm_pu, atol=1e-7)
        assert batch.unsupplied_mw[row] == pytest.approx(alone.unsupplied_mw)
        beyond = (table.value - table.limit).abs().groupby(table.kind).max()
        assert batch.undervoltage_pu[row] == pytest.approx(beyond.get("undervoltage", 0), abs=1e-7)
        assert batch.overvoltage_pu[row] == pytest.approx(beyond.get("overvoltage", 0), abs=1e-7)
        assert (excesses(batch)["overload"][row] > 0) == ("overload" in beyond)
        if np.nanmax(alone.loading_percent) > 1e-3:
            branch = net.branch_ids == batch.max_loading_branch[row]
            assert alone.loading_percent[branch] == pytest.approx(np.nanmax(alone.loading_percent))

    joined = pd.concat(tables)
    worst = (joined.value - joined.limit).abs().groupby([joined.kind, joined.element]).max()
    table = pickle.loads(pickle.dumps(batch)).violations().set_index(["kind", "element"])
    assert (table.value - table.limit).abs().to_dict() == pytest.approx(worst.to_dict(), abs=1e-5)
    return batch


@given(seed=seeds)
def test_balanced_scenarios_with_switching(seed):
    rng = np.random.default_rng(seed)
    net = random_network(seed, loops=int(rng.integers(2)))
    branches = len(net.branch_ids)
    net = net.replace(
        vm_min_pu=rng.uniform(0.95, 1, len(net.bus_ids)),
        vm_max_pu=rng.uniform(1, 1.03, len(net.bus_ids)),
        rate_mva=rng.uniform(0.3, 3, branches),
        max_loading_percent=rng.choice([50, 100, 150], branches),
    )
    assert_as_single_solves(
        net,
        p_load_mw=np.outer(rng.uniform(-1, 1, 3), net.p_load_mw),
        in_service=rng.random((3, branches)) > 0.05,
    )


def test_customers_of_a_four_wire_lane_that_starts_cut_off():
    net = four_wire_lane(
        Load("house", "barn.1", kw=9, neutral=4),
        Load("pump", "barn.2.3", kw=4, connection="delta"),
        Generator("roof", "barn.2", kw=0, neutral=4),
    ).replace(in_service={"lane": False}, vm_min_pu=0.95)
    batch = assert_as_single_solves(
        net,
        p_load_mw=np.outer([1, 2.4, 1, 0.5], net.p_load_mw),
        gen_p_mw=np.array([[0], [0], [0.03], [0]]),
        in_service=np.array([[1, 1, 1], [1, 1, 1], [1, 1, 1], [1, 1, 0]], bool),
    )
    kinds = {"undervoltage", "overvoltage", "overload", "unsupplied"}
    assert set(batch.violations().kind) == kinds


def test_a_blackout_does_not_look_best():
    net = two_buses(vm_min_pu=0.99)
    batch = solve_batch(net, in_service=[[True], [False]], outputs="summary")
    assert batch.unsupplied_mw.tolist() == [0, 1]
    assert batch.violations().kind.tolist() == ["undervoltage", "unsupplied"]


def test_failed_scenarios_are_not_reported_as_within_limits():
    net = two_buses(vm_min_pu=0.5)
    batch = solve_batch(net, [[0, 1], [0, 100]], outputs="summary", check=False)
    assert np.isnan([batch.unsupplied_mw[1], batch.undervoltage_pu[1]]).all()
    with pytest.warns(FastrlfWarning, match="1 of the scenarios failed"):
        assert batch.violations().empty
    assert len(solve_batch(net, [[0, 100]], outputs="summary", check=False).unchecked_limits) == 4


def test_violations_need_the_summary():
    with pytest.raises(fastrlf.InputError, match="summary"):
        solve_batch(two_buses(), [[0, 1]]).violations()


def test_lazy_and_labelled_batches_have_the_same_limits():
    da = pytest.importorskip("dask.array")
    net = case("ieee13", unbalanced=True)
    loads = np.outer([0.5, 1, 1.4], net.p_load_mw)
    outputs = ["voltages", "summary"]
    plain = solve_batch(net, loads, outputs=outputs)
    lazy = solve_batch(net, da.from_array(loads, (2, -1)), outputs=outputs)
    labelled = solve_batch(net, pd.DataFrame(loads, columns=net.load_ids), outputs=outputs)
    assert labelled.load_vm_pu.columns.tolist() == net.load_ids.tolist()
    for other in (lazy, labelled):
        assert_allclose(np.asarray(other.load_vm_pu), plain.load_vm_pu)
        pd.testing.assert_frame_equal(other.violations(), plain.violations())
