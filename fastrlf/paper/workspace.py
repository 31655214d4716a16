"""One load flow in the paper's variables, with the work arrays to iterate on it."""

from typing import cast

import numpy as np

from fastrlf.compiled.types import Array, Floats, Inputs
from fastrlf.errors import UnsupportedError
from fastrlf.network import Network
from fastrlf.network.internal import places
from fastrlf.paper.kernels import branch_flow
from fastrlf.paper.kernels.branch_flow import Variables, variables_of
from fastrlf.paper.kernels.layout import (
    ANGLE_COLUMNS,
    BLOCK_COLUMNS,
    BLOCK_ROWS,
    LINEAR_ROWS,
    VARIABLES,
    Problem,
    Retraction,
    Scratch,
)
from fastrlf.paper.linear import SparseSolver
from fastrlf.paper.sparsity import Pattern
from fastrlf.radial.tree import Tree, tree_of
from fastrlf.radial.work_array import loaded_work, net_loads


class Workspace:
    """A Problem, its scratch arrays and its start points. Not for use by two threads at once.

    Attributes:
        size: The length of a point.
        is_plain: Whether the network has no borders and no constant-current loads.
        plan, work: For the elimination along the tree, which sees constant loads and shunts only.
        result_work: A work array with the loads as they were stated, for the result.
    """

    def __init__(self, net: Network, inputs: Inputs, retraction: Retraction) -> None:
        tree = tree_of(net)
        self.net = net
        self.tree = tree
        self.retraction = retraction
        self.branch_count = len(tree.nodes) - tree.roots
        border_count = len(tree.borders.records)

        self.result_work = loaded_work(tree, inputs)
        self.work = self.result_work.copy()
        loads = net_loads(tree, self.work)
        nodes, current_loads = _split_off_zip_loads(tree, loads)
        self.plan = tree.plan._replace(nodes=nodes)
        self.problem = Problem(
            nodes=nodes,
            roots=tree.roots,
            v_source=inputs.source_vm**2,
            power_loads=loads.copy(),
            current_loads=current_loads,
            borders=tree.borders.records,
            spine=tree.borders.spine,
            pinned=np.full(border_count, np.nan),
        )
        self.is_plain = not (border_count or current_loads.any())

        is_bfm = retraction is Retraction.BFM
        further_variables = 2 * self.branch_count if is_bfm else border_count
        self.size = VARIABLES * self.branch_count + further_variables
        self.scratch = self._new_scratch(is_bfm)

    def _new_scratch(self, is_bfm: bool) -> Scratch:
        count = self.branch_count
        count_on_bfm = count if is_bfm else 0
        return Scratch(
            residual=np.zeros(LINEAR_ROWS * count + len(self.problem.borders)),
            blocks=np.zeros((count, BLOCK_ROWS, BLOCK_COLUMNS)),
            angles=np.zeros((len(self.problem.spine), ANGLE_COLUMNS)),
            multipliers=np.zeros((BLOCK_ROWS, count)),
            gradient=np.zeros(self.size),
            trial=np.zeros(self.size),
            # `kernels.projection` explains the sizes of these four.
            siblings=np.zeros((count, 3)),
            from_children=np.zeros((count_on_bfm, 3, 4)),
            eliminated=np.zeros((count_on_bfm, 8, 4)),
            system=np.zeros((8, 12)),
        )

    def require_plain(self, user: str) -> None:
        """Refuse what only the proposed method on QE can solve. `user` names what was asked for."""
        if self.is_plain:
            return
        node = self.problem.current_loads.any(axis=0).argmax()
        bus = places(self.net).lookup.ids[self.tree.bus_of[node]]
        reason = self.tree.borders.example or f"bus {bus} has a constant-current load"
        raise UnsupportedError(
            f"{reason}, which {user} cannot handle; use solve with its default method and "
            "retraction"
        )

    def pattern(self, is_condensed: bool) -> Pattern:
        """The sparsity of the Jacobian, which all solves of this tree share."""
        key = "condensed pattern" if is_condensed else "full pattern"
        if key not in self.tree.cache:
            self.tree.cache[key] = Pattern(self.problem, is_condensed)
        return cast(Pattern, self.tree.cache[key])

    def sparse_solver(self, library: str) -> SparseSolver:
        """A new solver for the tangent systems, by "cholmod" or else by SuperLU."""
        problem = self.problem
        total_load = np.abs(problem.power_loads).sum() + np.abs(problem.current_loads).sum()
        return SparseSolver(self.pattern(is_condensed=True), library, float(total_load) or 1.0)

    def variables(self, x: Floats) -> Variables:
        """Views of the parts of a point."""
        return variables_of(self.problem, x)

    def linearize(self, x: Floats) -> None:
        """Leave the residual and the Jacobian at x in the scratch arrays."""
        branch_flow.residual(self.problem, x, self.scratch)
        branch_flow.linearize(self.problem, x, self.scratch.blocks)

    @property
    def start_retraction(self) -> Retraction:
        """The retraction that makes start points. Both of QE's share those of R_QE2."""
        return Retraction.BFM if self.retraction is Retraction.BFM else Retraction.QE2

    def flat_point(self) -> Floats:
        """The point with the source voltage everywhere, and no flow."""
        roots = self.problem.roots
        at_sources = np.zeros(len(self.problem.nodes))
        at_sources[:roots] = self.problem.v_source
        x = np.zeros(self.size)
        self.variables(x).v[:] = self.tree.from_roots(at_sources)[roots:]
        return self._onto_manifold(x)

    def point_at(self, iterate: Floats) -> Floats:
        """The point of the manifold at an iterate of the radial solver: (nodes, 3) of a, b, v."""
        roots = self.problem.roots
        nodes = self.problem.nodes
        a, b, v = iterate.T
        w = nodes["k"] * v[nodes["parent"]]
        x = np.zeros(self.size)
        point = self.variables(x)
        point.p[:] = (a * w)[roots:]
        point.q[:] = (b * w)[roots:]
        point.v[:] = v[roots:]
        return self._onto_manifold(x)

    def _onto_manifold(self, x: Floats) -> Floats:
        """Fill in what follows from P, Q and v, by retracting a step of length zero."""
        branch_flow.retract(self.problem, self.start_retraction, x, x, 0.0, self.scratch)
        return self.scratch.trial.copy()

    def vm_pu(self, x: Floats) -> Floats:
        """The voltage magnitude of each bus at x. It is NaN for a bus without supply."""
        v = np.concatenate([self.problem.v_source, self.variables(x).v, [np.nan]])
        return np.sqrt(v[self.plan.node_of])


def _split_off_zip_loads(tree: Tree, loads: Floats) -> tuple[Array, Floats]:
    """Leave only constant power in `loads`, which is (2, nodes) and is changed in place.

    Returns the nodes with the constant-impedance load in their shunts, and the constant-current
    load.
    """
    shares = tree.shares
    if not len(shares):
        return tree.nodes, np.zeros(loads.shape)
    nominal = loads + np.array([shares["generated_p"], shares["generated_q"]])
    current = nominal * np.array([shares["current_p"], shares["current_q"]])
    impedance = nominal * np.array([shares["impedance_p"], shares["impedance_q"]])
    loads -= current + impedance
    nodes = tree.nodes.copy()
    nodes["g"] += impedance[0]
    nodes["b"] -= impedance[1]
    return nodes, np.ascontiguousarray(current)
