"""The paper's two manifolds, for building other optimizers. See docs/manifolds.md.

Points and tangent vectors are flat arrays of per-unit values. For J branches, numbered breadth
first from the source, they hold (P, Q, l, v) on QE and (P, Q, l, v, p, q) on BFM.
"""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from fastrlf import checks
from fastrlf.compiled.types import Floats
from fastrlf.errors import InputError, UnsupportedError
from fastrlf.network import Network
from fastrlf.network.internal import require_network
from fastrlf.options import RETRACTIONS, Options
from fastrlf.paper.curvature import lagrangian
from fastrlf.paper.kernels import branch_flow, projection
from fastrlf.paper.kernels import layout as codes
from fastrlf.paper.problem import Workspace
from fastrlf.paper.riemannian import start_point
from fastrlf.radial.tree import tree_of
from fastrlf.solving.dispatch import inputs_of, needs_nodal

__all__ = ["BFM", "QE"]


class _Manifold:
    """A manifold with the cost of one load flow. Use one instance in one thread at a time."""

    def __init__(
        self, net: Network, p_load_mw: ArrayLike | None, q_load_mvar: ArrayLike | None, kind: int
    ) -> None:
        require_network(net)
        if reason := needs_nodal(net, Options(controls=False)):
            raise UnsupportedError(f"the manifolds cannot handle {reason}; use solve")
        self._space = space = Workspace(net, inputs_of(net, p_load_mw, q_load_mvar), kind)
        self.base_mva = tree_of(net).base_mva  # the network's own, unless that is extreme
        space.require_plain(f"the {type(self).__name__} manifold")
        if not space.count:
            raise InputError("the network has no supplied branch, so its manifold is empty")

    def _vector(self, name: str, values: ArrayLike) -> Floats:
        return checks.column(name, values, self._space.size, "coordinate")

    def start(self, init: Literal["warm", "flat"] = "warm") -> Floats:
        """One of the paper's two start points."""
        flat = checks.choice("init", init, ("warm", "flat")) == "flat"
        return start_point(self._space, Options(flat=flat))

    def cost(self, point: ArrayLike) -> float:
        """The squared mismatch, which is zero at a solution."""
        space, x = self._space, self._vector("point", point)
        if space.kind != codes.BFM:
            return branch_flow.residual(space.problem, x, space.scratch)
        mismatch = x[4 * space.count :] + space.problem.loads[:2, space.problem.roots :].ravel()
        return float(mismatch @ mismatch)

    def projection(self, point: ArrayLike, vector: ArrayLike) -> Floats:
        """The orthogonal projection of a vector onto the tangent space at a point."""
        space, x, out = self._space, self._vector("point", point), self._vector("vector", vector)
        projection.project(space.problem, space.kind, x, out, space.scratch)
        return out

    def gradient(self, point: ArrayLike) -> Floats:
        """The Riemannian gradient of the cost."""
        space = self._space
        projection.gradient(space.problem, space.kind, self._vector("point", point), space.scratch)
        return space.scratch.gradient.copy()

    def hessian(self, point: ArrayLike, tangent_vector: ArrayLike) -> Floats:
        """The Riemannian Hessian of the cost, applied to a tangent vector."""
        matrix, _ = lagrangian(self._space, self._vector("point", point))
        return self.projection(point, matrix @ self._vector("tangent_vector", tangent_vector))

    def retraction(self, point: ArrayLike, tangent_vector: ArrayLike) -> Floats:
        """The point reached along a tangent vector. All NaN if a voltage falls to zero."""
        space, x = self._space, self._vector("point", point)
        step = self._vector("tangent_vector", tangent_vector)
        cost = branch_flow.retract(space.problem, space.kind, x, step, 1.0, space.scratch)
        return space.scratch.trial + (np.nan if np.isnan(cost) else 0.0)

    def vm_pu(self, point: ArrayLike) -> Floats:
        """The voltage magnitudes at a point, in the order of the network's buses."""
        return self._space.vm_pu(self._vector("point", point))


class QE(_Manifold):
    """The cones v_i l = P² + Q², with the cost |A u - b|² and the retraction R_QE2 or R_QE1."""

    def __init__(
        self,
        net: Network,
        p_load_mw: ArrayLike | None = None,
        q_load_mvar: ArrayLike | None = None,
        *,
        retraction: Literal["qe2", "qe1"] = "qe2",
    ) -> None:
        kind = RETRACTIONS.index(checks.choice("retraction", retraction, ("qe2", "qe1")))
        super().__init__(net, p_load_mw, q_load_mvar, kind)


class BFM(_Manifold):
    """All branch flow equations with free injections w, the cost |w - w̄|² and R_BFM."""

    def __init__(
        self, net: Network, p_load_mw: ArrayLike | None = None, q_load_mvar: ArrayLike | None = None
    ) -> None:
        super().__init__(net, p_load_mw, q_load_mvar, codes.BFM)
