"""One solve on the fast path, and the work array as other methods may use it."""

import numpy as np

from fastrlf.compiled.types import BAD_PIVOT, CONVERGED, Floats, Inputs, Stopping
from fastrlf.network import Network
from fastrlf.radial.kernels import layout
from fastrlf.radial.kernels.fast_path import read_one, solve_one
from fastrlf.radial.kernels.layout import POINT
from fastrlf.radial.kernels.outputs import voltages_of_one
from fastrlf.radial.solution import TreeSolution
from fastrlf.radial.tree import Tree, tree_of


def solve_on_tree(
    net: Network,
    tree: Tree,
    inputs: Inputs,
    stopping: Stopping,
    q_limits: str,
    start: Floats | None,
) -> TreeSolution | None:
    """Solve, from `start_from`'s rows if they are given. None if a pivot is unsound."""
    voltages, reduction = (np.empty(len(inputs.p)), np.empty(len(inputs.p))), tree.reduction
    if (
        reduction is not None
        and start is None
        and (inputs is tree.own or reduction.holds_for(inputs.p, inputs.q))
    ):
        work = np.empty(reduction.plan.size)
        point, code, iterations, _ = solve_one(
            reduction.plan, None, reduction.blocks, work, inputs, voltages, 0.0, stopping
        )
        if code == CONVERGED:  # only the whole forest may declare a failure
            found = TreeSolution(net, work, point, code, iterations, voltages)
            found.reduction = reduction
            return found
    extras, work, upright = tree.extras_for(q_limits), np.empty(tree.work_size), 0.0
    case = tree.plan, extras, tree.blocks, work, inputs, voltages
    if start is not None:
        upright = 1.0
        if extras is not None:  # only a pass at the flat point shows which orientation is upright
            upright = solve_one(*case, 0.0, stopping._replace(max_iter=0))[3]
        work[: POINT * len(start)].reshape(-1, POINT)[:, [layout.A, layout.B, layout.V]] = start
    point, code, iterations, _ = solve_one(*case, upright, stopping)
    return None if code == BAD_PIVOT else TreeSolution(net, work, point, code, iterations, voltages)


def start_from(net: Network, vm_pu: Floats, va_degree: Floats) -> Floats:
    """Rows of (a, b, v) by node, with the flows that these bus voltages would drive."""
    tree = tree_of(net)
    phasor = np.append(vm_pu * np.exp(1j * np.radians(va_degree)), np.nan + net.junction_base_kv)
    own, nodes = phasor[tree.bus_of], tree.nodes
    behind_tap = own[nodes["parent"]] * np.sqrt(nodes["k"]) * np.exp(1j * np.radians(nodes["turn"]))
    with np.errstate(all="ignore"):
        ratio = np.conj((1 - own / behind_tap) / (nodes["r"] + 1j * nodes["x"]))
    # Across a breaker the voltages differ by rounding alone and tell nothing of the flow.
    ratio = np.where(np.isfinite(ratio) & (nodes["z2"] > 1e-24), ratio, 0)
    v = np.where(np.abs(own) > 0, np.abs(own) ** 2, 1.0)
    v[: tree.roots] = tree.own.source_vm**2
    return np.array([ratio.real, ratio.imag, v]).T


def loaded_work(tree: Tree, inputs: Inputs) -> Floats:
    """A work array with these loads and source voltages in it."""
    work = np.zeros(tree.work_size)
    read_one(tree.plan, work, inputs)
    return work


def net_loads(tree: Tree, work: Floats) -> Floats:
    """A view of the p and q that each node draws, in two rows."""
    return work[tree.plan.loads :][: 2 * len(tree.nodes)].reshape(-1, 2).T


def solution_at(
    net: Network, work: Floats, powers: Floats, code: int, iterations: int
) -> TreeSolution:
    """The solution whose nodes `tangent.set_node` has placed, with these powers of the borders."""
    plan, voltages = tree_of(net).plan, (np.empty(len(net.bus_ids)), np.empty(len(net.bus_ids)))
    work[plan.point_size - len(powers) : plan.point_size] = powers
    voltages_of_one(plan, work, code == CONVERGED, *voltages)
    return TreeSolution(net, work, 0, code, iterations, voltages)
