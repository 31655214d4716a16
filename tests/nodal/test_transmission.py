"""Networks with many loops and PV buses, which go through the nodal solver."""

import numpy as np
import pytest
from hypothesis import assume, given

import fastrlf
from fastrlf.options import DEFAULT
from fastrlf.radial.tree import tree_of
from fastrlf.solving.dispatch import run_nodal
from tests.support import MATPOWER, admittance_residual, positions, random_network, seeds

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.mark.parametrize("limits", [False, True])
@pytest.mark.parametrize("name", ["case300", "case1354pegase", "case2383wp", "case2869pegase"])
def test_they_converge_from_no_load_in_a_few_steps(name, limits, monkeypatch):
    monkeypatch.setattr("fastrlf.paper.general.run_general", None)  # SciPy is not needed
    net = fastrlf.read(MATPOWER / f"{name}.m")
    result = fastrlf.solve(net, enforce_q_limits=limits)
    assert admittance_residual(net, result) < 1e-6
    assert result.iterations <= (30 if limits else 5)
    held = net.gen_in_service & (net.gen_vm_pu > 0)
    off = np.abs(result.vm_pu[positions(net, net.gen_bus)] - net.gen_vm_pu)[held] > 1e-9
    assert off.any() == limits


def test_a_batch_may_move_the_source():
    net = fastrlf.read(MATPOWER / "case300.m")
    batch = fastrlf.solve_batch(net, source_vm_pu=[1.02, 1.06])
    for source_vm, batch_vm_pu in zip((1.02, 1.06), batch.vm_pu, strict=True):
        np.testing.assert_allclose(
            batch_vm_pu, fastrlf.solve(net.replace(source_vm_pu=source_vm)).vm_pu
        )


@given(seeds)
def test_held_voltages_agree_with_the_tree_also_behind_a_breaker(seed):
    net = random_network(seed, loops=2, pv=3, sources=1 + seed % 2, zip_loads=seed % 3 == 0)
    is_breaker = np.arange(len(net.r_pu)) == np.argmax(net.to_bus == net.gen_bus[0])
    net = net.replace(r_pu=net.r_pu * ~is_breaker, x_pu=net.x_pu * ~is_breaker)
    try:
        expected = fastrlf.solve(net, tol=1e-10)
    except fastrlf.FastrlfError:
        assume(False)
    assume(np.abs(expected.q_gen_mvar).max() < 30)
    nodal = run_nodal(net, tree_of(net).stored_inputs, DEFAULT, None)
    np.testing.assert_allclose(nodal.vm_pu, expected.vm_pu, atol=1e-7)
