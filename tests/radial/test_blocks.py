"""Wide trees, on which one solve takes eight nodes at a time."""

import numpy as np
from hypothesis import assume, given

from fastrlf import Status, loadability, solve
from fastrlf.radial.tree import tree_of
from tests.support import admittance_residual, assert_same_solution, random_network, seeds


def wide_network(seed):
    """A third of them have borders, and half have so few loads that they are reduced."""
    borders = {"loops": 2, "pv": 1, "sources": 2} if seed % 3 == 0 else {}
    loaded = 1 if seed % 2 else 0.3
    return random_network(seed, 900, loaded=loaded, taps=0.02, reach=40 + seed % 200, **borders)


def uses_blocks(net):
    tree = tree_of(net)
    return (tree.reduction or tree).blocks is not None


def without_blocks(net):
    """The same network, with a tree of its own that takes every node by itself."""
    twin = net.replace(r_pu=net.r_pu.copy())
    tree = tree_of(twin)
    tree.blocks = None
    if tree.reduction is not None:
        tree.reduction = tree.reduction._replace(blocks=None)
    return twin


@given(seeds)
def test_blocks_give_the_iterates_of_single_nodes(seed):
    net = wide_network(seed)
    assume(uses_blocks(net))
    twin = without_blocks(net)
    assert uses_blocks(net)  # so the twin shares no tree with it

    in_blocks = solve(net, check=False)
    assume(in_blocks.converged)
    one_by_one = solve(twin)
    assert admittance_residual(net, in_blocks) < 1e-7
    assert_same_solution(in_blocks, one_by_one, vm=1e-13, degrees=1e-10, mw=1e-9)
    assert in_blocks.iterations == one_by_one.iterations


def test_blocks_reach_the_limit_and_fail_beyond_it():
    net = random_network(1, 900, reach=200)
    assert uses_blocks(net)
    limit = loadability(net).factor
    p, q = limit * net.p_load_mw, limit * net.q_load_mvar
    near = solve(net, 0.999 * p, 0.999 * q)
    expected = solve(net, 0.999 * p, 0.999 * q, linear_solver="superlu")
    np.testing.assert_allclose(near.vm_pu, expected.vm_pu, atol=1e-9)
    assert solve(net, 1.001 * p, 1.001 * q, check=False).status != Status.CONVERGED
