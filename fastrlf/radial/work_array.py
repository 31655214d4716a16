"""The work array of one case, for methods that iterate in variables of their own."""

import numpy as np

from fastrlf.compiled.types import CONVERGED, Floats, Inputs
from fastrlf.network import Network
from fastrlf.radial.kernels.fast_path import read_one
from fastrlf.radial.kernels.outputs import voltages_of_one
from fastrlf.radial.solution import TreeSolution
from fastrlf.radial.tree import Tree, tree_of


def loaded_work(tree: Tree, inputs: Inputs) -> Floats:
    """A work array with these loads and source voltages in it."""
    work = np.zeros(tree.work_size)
    read_one(tree.plan, work, inputs)
    return work


def net_loads(tree: Tree, work: Floats) -> Floats:
    """A (2, nodes) view of the p and q that each node draws, less its constant generation."""
    return work[tree.plan.loads :][: 2 * len(tree.nodes)].reshape(-1, 2).T


def solution_at(
    net: Network, work: Floats, border_powers: Floats, code: int, iterations: int
) -> TreeSolution:
    """The solution whose nodes `tangent.set_node` has placed in the work array."""
    plan = tree_of(net).plan
    work[plan.point_size - len(border_powers) : plan.point_size] = border_powers
    vm_pu = np.empty(len(net.bus_ids))
    va_degree = np.empty(len(net.bus_ids))
    voltages_of_one(plan, work, code == CONVERGED, vm_pu, va_degree)
    return TreeSolution(net, work, 0, code, iterations, (vm_pu, va_degree))
