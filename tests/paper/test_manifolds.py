"""The manifolds, against the paper's equations written out here and against finite differences."""

import numpy as np
import pytest
from hypothesis import given, settings

from fastrlf.manifolds import BFM, QE
from fastrlf.paper.kernels import branch_flow, projection
from fastrlf.paper.kernels.layout import QE2
from fastrlf.paper.problem import Workspace
from fastrlf.radial.tree import tree_of
from tests.support import random_network, seeds

pytestmark = pytest.mark.parametrize("kind", ["qe2", "qe1", "bfm"])
few = settings(max_examples=15)


def setting(kind, seed):
    """A network, its manifold, a point away from the solution, and two unit tangent vectors."""
    net, rng = random_network(seed), np.random.default_rng(seed)
    manifold = BFM(net) if kind == "bfm" else QE(net, retraction=kind)
    point = manifold.start()
    point = manifold.retraction(point, manifold.projection(point, rng.normal(0, 0.05, len(point))))
    vectors = [manifold.projection(point, rng.normal(size=len(point))) for _ in range(2)]
    return net, manifold, point, *(vector / np.linalg.norm(vector) for vector in vectors)


def equations(net, kind, point):
    """The cone of each branch, and on BFM the balances and the voltage drop too."""
    nodes = tree_of(net).nodes[1:]
    p, q, current, v, *injections = point.reshape(-1, len(nodes))
    parent, r, x, a2 = nodes["parent"], nodes["r"], nodes["x"], 1 / nodes["k"]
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


def test_a_step_to_no_voltage_gives_nan(kind):
    _, manifold, point, *_ = setting(kind, 1)
    step = np.full(len(point), np.nan) if kind == "bfm" else -2 * point
    assert np.isnan(manifold.retraction(point, step)).all()


def test_the_gradient_with_borders_matches_finite_differences(kind):
    rng = np.random.default_rng(len(kind) + ord(kind[-1]))
    net = random_network(rng.integers(99), 15, loops=2, pv=2, sources=2, zip_loads=True)
    space = Workspace(net, tree_of(net).own, QE2)
    space.problem.pinned[-1] = 0.1

    def moved(x, step):
        return branch_flow.retract(
            space.problem, QE2, x, step, 1.0, space.scratch
        ), space.scratch.trial.copy()

    point = moved(space.start(), rng.normal(0, 0.05, space.size))[1]
    vector = rng.normal(size=space.size)
    projection.project(space.problem, QE2, point, vector, space.scratch)
    projection.gradient(space.problem, QE2, point, space.scratch)
    assert space.scratch.gradient @ vector == pytest.approx(
        derivative(lambda t: moved(point, t * vector)[0])
    )
