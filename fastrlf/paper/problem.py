"""One load flow in the paper's variables, with the work arrays to iterate on it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fastrlf.compiled.types import Floats, Inputs
from fastrlf.errors import UnsupportedError
from fastrlf.network import Network
from fastrlf.network.internal import places
from fastrlf.paper.kernels import branch_flow
from fastrlf.paper.kernels.layout import BFM, QE2, Problem, Scratch
from fastrlf.radial.single import loaded_work, net_loads
from fastrlf.radial.tree import tree_of

if TYPE_CHECKING:
    from fastrlf.paper.linear import Pattern, SparseSolver


class Workspace:
    """A Problem, its scratch arrays and its start points. Not for use by two threads at once."""

    def __init__(self, net: Network, inputs: Inputs, kind: int) -> None:
        tree = self.tree = tree_of(net)
        self.net, self.kind, self.count = net, kind, len(tree.nodes) - tree.roots
        # `state` becomes the result. `work` is for the tree solver, which sees no ZIP loads.
        self.state = loaded_work(tree, inputs)
        self.work = self.state.copy()
        drawn = net_loads(tree, self.work)
        nodes, loads, shares = tree.nodes, np.zeros((4, len(tree.nodes))), tree.shares
        if len(shares):
            p_load, q_load = nominal = drawn + np.array([shares["p"], shares["q"]])
            loads[2:] = p_load * shares["ip"], q_load * shares["iq"]
            impedance = nominal * np.array([shares["zp"], shares["zq"]])
            nodes = nodes.copy()
            nodes["g"] += impedance[0]
            nodes["b"] -= impedance[1]
            drawn -= loads[2:] + impedance
        loads[:2] = drawn
        borders = tree.borders
        pinned = np.full(len(borders.records), np.nan)
        self.problem = Problem(
            nodes, tree.roots, inputs.source_vm**2, loads, borders.records, borders.spine, pinned
        )
        self.plan = tree.plan._replace(nodes=nodes)
        self.is_plain = not (len(pinned) or loads[2:].any())
        count = self.count
        self.size = 6 * count if kind == BFM else 4 * count + len(pinned)
        self.scratch = Scratch(
            residual=np.zeros(3 * count + len(pinned)),
            blocks=np.zeros((count, 4, 5)),
            angles=np.zeros((len(borders.spine), 4)),
            multipliers=np.zeros((4, count)),
            sums=np.zeros((count, 3, 4)),
            local=np.zeros((count * (kind == BFM), 8, 4)),
            system=np.zeros((8, 12)),
            gradient=np.zeros(self.size),
            trial=np.zeros(self.size),
        )

    def require_plain(self, user: str) -> None:
        """Refuse by name what only the proposed method on the QE manifold can solve."""
        if self.is_plain:
            return
        node = self.problem.loads[2:].any(axis=0).argmax()
        bus = places(self.net).lookup.ids[self.tree.bus_of[node]]
        reason = self.tree.borders.first or f"bus {bus} has a constant-current load"
        raise UnsupportedError(
            f"{reason}, which {user} cannot handle; use solve with its default method and "
            "retraction"
        )

    def pattern(self, condensed: bool) -> Pattern:
        from fastrlf.paper.linear import Pattern

        if (key := f"pattern {condensed}") not in self.tree.cache:
            self.tree.cache[key] = Pattern(self.problem, condensed)
        return self.tree.cache[key]

    def sparse_solver(self, library: str) -> SparseSolver:
        from fastrlf.paper.linear import SparseSolver

        power = float(np.abs(self.problem.loads).sum()) or 1.0
        return SparseSolver(self.pattern(condensed=True), library, power)

    def linearize(self, x: Floats) -> None:
        """Leave the residual and the Jacobian at x in the scratch arrays."""
        branch_flow.residual(self.problem, x, self.scratch)
        branch_flow.linearize(self.problem, x, self.scratch.blocks)

    @property
    def start_retraction(self) -> int:
        return BFM if self.kind == BFM else QE2

    def start(self, point: Floats | None = None) -> Floats:
        """The flat start, or the point of the manifold at given rows of (a, b, v) by node."""
        problem, x = self.problem, np.zeros(self.size)
        rows, nodes = x[: 4 * self.count].reshape(4, self.count), problem.nodes
        if point is None:
            at_sources = np.zeros(len(nodes))
            at_sources[: problem.roots] = problem.v_source
            rows[3] = self.tree.from_roots(at_sources)[problem.roots :]
        else:
            w = nodes["k"] * point[nodes["parent"], 2]
            rows[:2] = (point[:, :2].T * w)[:, problem.roots :]
            rows[3] = point[problem.roots :, 2]
        branch_flow.retract(problem, self.start_retraction, x, x, 0.0, self.scratch)
        return self.scratch.trial.copy()

    def vm_pu(self, x: Floats) -> Floats:
        """The voltage magnitude of each bus at x."""
        v = np.concatenate([self.problem.v_source, x[3 * self.count : 4 * self.count], [np.nan]])
        return np.sqrt(v[self.plan.node_of])
