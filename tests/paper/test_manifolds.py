"""The manifolds, against the paper's equations written out here and against finite differences."""

import numpy as np
import pytest
from hypothesis import given, settings

from fastrlf.manifolds import BFM, QE
from fastrlf.paper.kernels import branch_flow, projection
from fastrlf.paper.kernels.layout import Retraction
from fastrlf.paper.workspace import Workspace
from fastrlf.radial.tree import tree_of
from tests.support import random_network, seeds

every_manifold = pytest.mark.parametrize("kind", ["qe2", "qe1", "bfm"])
few = settings(max_examples=15)


def setting(kind, seed):
    """A network, its manifold, a point away from the solution, and two unit tangent vectors."""
    net = random_network(seed)
    rng = np.random.default_rng(seed)
    manifold = BFM(net) if kind == "bfm" else QE(net, retraction=kind)
    point = manifold.start()
    point = manifold.retraction(point, manifold.projection(point, rng.normal(0, 0.05, len(point))))
    vectors = [manifold.projection(point, rng.normal(size=len(point))) for _ in range(2)]
    return net, manifold, point, *(vector / np.linalg.norm(vector) for vector in vectors)


def equations(net, kind, point):
    """The cone of each branch, and on BFM the balances and the voltage drop too."""
    nodes = tree_of(net).nodes[1:]
    p, q, current, v, *injections = point.reshape(-1, len(nodes))
    parent = nodes["parent"]
    r, x = nodes["r"], nodes["x"]
    a2 = 1 / nodes["k"]  # the squared tap
    v_i = np.r_[net.source_vm_pu**2, v][parent]
    cone = v_i * current - p**2 - q**2
    if kind != "bfm":
        return cone
    p_out, q_out = (np.bincount(parent, flow, len(nodes) + 1)[1:] for flow in (p, q))
    return np.r_[
        p_out - p + a2 * r * current + nodes["g"] * v - injections[0],
        q_out - q + a2 * x * current - nodes["b"] * v - injections[1],
        v_i / a2 - 2 * (r * p + x * q) + a2 * (r**2 + x**2) * current - v,
        cone,
    ]


def derivative(function, h=1e-5):
    return (function(h) - function(-h)) / (2 * h)


@every_manifold
@few
@given(seed=seeds)
def test_retractions_land_on_the_manifold_and_are_centred_and_rigid(kind, seed):
    net, manifold, point, vector, _ = setting(kind, seed)
    for x in (manifold.retraction(point, 0.2 * vector), manifold.start("flat"), manifold.start()):
        assert np.abs(equations(net, kind, x)).max() < 1e-13
    np.testing.assert_allclose(manifold.retraction(point, 0 * vector), point, atol=1e-14)
    np.testing.assert_allclose(
        derivative(lambda t: manifold.retraction(point, t * vector)), vector, atol=1e-8
    )


@every_manifold
@few
@given(seed=seeds)
def test_the_projection_is_the_dense_one(kind, seed):
    net, manifold, point, *_ = setting(kind, seed)
    units = np.eye(len(point))
    jacobian = np.transpose(
        [derivative(lambda t, e=e: equations(net, kind, point + t * e), 1e-2) for e in units]
    )
    vector = np.random.default_rng(0).normal(size=len(point))
    expected = vector - np.linalg.pinv(jacobian) @ jacobian @ vector
    np.testing.assert_allclose(manifold.projection(point, vector), expected, atol=1e-10)


@every_manifold
@few
@given(seed=seeds)
def test_gradient_and_hessian_match_finite_differences(kind, seed):
    _, manifold, point, vector, other = setting(kind, seed)
    slope = derivative(lambda t: manifold.cost(manifold.retraction(point, t * vector)))
    assert manifold.gradient(point) @ vector == pytest.approx(slope, abs=1e-8)
    change = derivative(lambda t: manifold.gradient(manifold.retraction(point, t * vector)))
    product = manifold.hessian(point, vector)
    np.testing.assert_allclose(product, manifold.projection(point, change), atol=1e-7)
    assert product @ other == pytest.approx(manifold.hessian(point, other) @ vector)


@every_manifold
def test_a_step_to_no_voltage_gives_nan(kind):
    _, manifold, point, *_ = setting(kind, 1)
    step = np.full(len(point), np.nan) if kind == "bfm" else -2 * point
    assert np.isnan(manifold.retraction(point, step)).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_gradient_with_borders_matches_finite_differences(seed):
    rng = np.random.default_rng(seed)
    net = random_network(seed, 15, loops=2, pv=2, sources=2, zip_loads=True)
    space = Workspace(net, tree_of(net).stored_inputs, Retraction.QE2)
    problem = space.problem
    scratch = space.scratch
    problem.pinned[-1] = 0.1

    def cost_after(x, step):
        return branch_flow.retract(problem, Retraction.QE2, x, step, 1.0, scratch)

    cost_after(space.flat_point(), rng.normal(0, 0.05, space.size))
    point = scratch.trial.copy()
    vector = rng.normal(size=space.size)
    projection.project(problem, Retraction.QE2, point, vector, scratch)
    projection.gradient(problem, Retraction.QE2, point, scratch)
    slope = derivative(lambda t: cost_after(point, t * vector))
    assert scratch.gradient @ vector == pytest.approx(slope)
