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
from fastrlf.options import Options
from fastrlf.paper.curvature import hessian_and_constraints
from fastrlf.paper.kernels import branch_flow, projection
from fastrlf.paper.kernels.layout import Retraction
from fastrlf.paper.riemannian import start_point
from fastrlf.paper.workspace import Workspace
from fastrlf.solving.dispatch import inputs_of, needs_nodal

__all__ = ["BFM", "QE"]


class _Manifold:
    """A manifold with the cost of one load flow. Use one instance in one thread at a time."""

    def __init__(
        self,
        net: Network,
        p_load_mw: ArrayLike | None,
        q_load_mvar: ArrayLike | None,
        retraction: Retraction,
    ) -> None:
        require_network(net)
        obstacle = needs_nodal(net, Options(controls=False))
        if obstacle:
            raise UnsupportedError(f"the manifolds cannot handle {obstacle}; use solve")
        self._space = Workspace(net, inputs_of(net, p_load_mw, q_load_mvar), retraction)
        self._space.require_plain(f"the {type(self).__name__} manifold")
        if not self._space.branch_count:
            raise InputError("the network has no supplied branch, so its manifold is empty")
        self.base_mva = self._space.tree.base_mva  # the network's, unless that is extreme

    def _checked(self, name: str, values: ArrayLike) -> Floats:
        """A copy of a point or a vector, which kernels may write to."""
        return checks.column(name, values, self._space.size, "coordinate")

    def start(self, init: Literal["warm", "flat"] = "warm") -> Floats:
        """One of the paper's two start points."""
        is_flat = checks.choice("init", init, ("warm", "flat")) == "flat"
        return start_point(self._space, Options(flat=is_flat))

    def cost(self, point: ArrayLike) -> float:
        """The squared mismatch, which is zero at a solution."""
        space = self._space
        x = self._checked("point", point)
        if space.retraction is not Retraction.BFM:
            return branch_flow.residual(space.problem, x, space.scratch)
        injections = space.variables(x).rest
        loads = space.problem.power_loads[:, space.problem.roots :].ravel()
        mismatch = injections + loads
        return float(mismatch @ mismatch)

    def projection(self, point: ArrayLike, vector: ArrayLike) -> Floats:
        """The orthogonal projection of a vector onto the tangent space at a point."""
        space = self._space
        x = self._checked("point", point)
        projected = self._checked("vector", vector)
        projection.project(space.problem, space.retraction, x, projected, space.scratch)
        return projected

    def gradient(self, point: ArrayLike) -> Floats:
        """The Riemannian gradient of the cost."""
        space = self._space
        x = self._checked("point", point)
        projection.gradient(space.problem, space.retraction, x, space.scratch)
        return space.scratch.gradient.copy()

    def hessian(self, point: ArrayLike, tangent_vector: ArrayLike) -> Floats:
        """The Riemannian Hessian of the cost, applied to a tangent vector."""
        matrix, _ = hessian_and_constraints(self._space, self._checked("point", point))
        return self.projection(point, matrix @ self._checked("tangent_vector", tangent_vector))

    def retraction(self, point: ArrayLike, tangent_vector: ArrayLike) -> Floats:
        """The point reached along a tangent vector. All NaN if a voltage falls to zero."""
        space = self._space
        x = self._checked("point", point)
        step = self._checked("tangent_vector", tangent_vector)
        cost = branch_flow.retract(space.problem, space.retraction, x, step, 1.0, space.scratch)
        if np.isnan(cost):
            return np.full(space.size, np.nan)
        return space.scratch.trial.copy()

    def vm_pu(self, point: ArrayLike) -> Floats:
        """The voltage magnitudes at a point, in the order of the network's buses."""
        return self._space.vm_pu(self._checked("point", point))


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
        name = checks.choice("retraction", retraction, ("qe2", "qe1"))
        super().__init__(net, p_load_mw, q_load_mvar, Retraction[name.upper()])


class BFM(_Manifold):
    """All branch flow equations with free injections w, the cost |w - w̄|² and R_BFM."""

    def __init__(
        self, net: Network, p_load_mw: ArrayLike | None = None, q_load_mvar: ArrayLike | None = None
    ) -> None:
        super().__init__(net, p_load_mw, q_load_mvar, Retraction.BFM)
