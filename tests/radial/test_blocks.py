"""Wide trees, on which one solve takes eight nodes at a time."""

import numpy as np
from hypothesis import assume, given

from fastrlf import Status, loadability, solve
from fastrlf.radial.tree import tree_of
from tests.support import admittance_residual, assert_same_solution, random_network, seeds


@given(seeds)
def test_blocks_give_the_iterates_of_single_nodes(seed):
    extra = seed % 3 == 0
    shape = {"loops": 2 * extra, "pv": int(extra), "sources": 1 + extra, "reach": 40 + seed % 200}
    net = random_network(seed, 900, loaded=(0.3, 1)[seed % 2], taps=0.02, **shape)
    tree, twin = tree_of(net), net.replace(r_pu=net.r_pu.copy())
    assume((tree.reduction or tree).blocks is not None)
    plain = tree_of(twin)
    plain.blocks = None
    plain.reduction = plain.reduction and plain.reduction._replace(blocks=None)
    assert (tree.reduction or tree).blocks is not None
    found = solve(net, check=False)
    assume(found.converged)
    assert admittance_residual(net, found) < 1e-7
    assert_same_solution(found, solve(twin), vm=1e-13, degrees=1e-10, mw=1e-9)
    assert found.iterations == solve(twin).iterations


def test_blocks_reach_the_limit_and_fail_beyond_it():
    net = random_network(1, 900, reach=200)
    assert tree_of(net).blocks is not None
    limit = loadability(net).factor
    p, q = limit * net.p_load_mw, limit * net.q_load_mvar
    near = solve(net, 0.999 * p, 0.999 * q)
    expected = solve(net, 0.999 * p, 0.999 * q, linear_solver="superlu")
    np.testing.assert_allclose(near.vm_pu, expected.vm_pu, atol=1e-9)
    assert solve(net, 1.001 * p, 1.001 * q, check=False).status != Status.CONVERGED
