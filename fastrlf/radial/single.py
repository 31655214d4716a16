"""One solve on the fast path. It takes a few microseconds, so every call here counts."""

import numpy as np

from fastrlf.compiled.types import CONVERGED, HANDED_OVER, Floats, Inputs, Stopping
from fastrlf.network import Network
from fastrlf.radial.kernels.fast_path import FROM_FLAT, solve_one
from fastrlf.radial.kernels.layout import POINT, A, B, V
from fastrlf.radial.solution import TreeSolution
from fastrlf.radial.tree import Tree, tree_of

# Across a smaller z², such as a breaker's, the voltages differ by rounding alone.
_LEAST_TELLING_Z2 = 1e-24


def solve_on_tree(
    net: Network,
    tree: Tree,
    inputs: Inputs,
    stopping: Stopping,
    q_limits: str,
    start: Floats | None,
) -> TreeSolution | None:
    """Solve from the warm start, or from a `start` that `start_from` made.

    Returns None if a pivot is unsound, so that a more general method must take over.
    """
    bus_count = len(inputs.p)
    voltages = (np.empty(bus_count), np.empty(bus_count))

    reduction = tree.reduction
    if reduction is not None and start is None:
        if inputs is tree.stored_inputs or reduction.holds_for(inputs.p, inputs.q):
            work = np.empty(reduction.plan.size)
            point, code, iterations, _ = solve_one(
                reduction.plan, None, reduction.blocks, work, inputs, voltages, FROM_FLAT, stopping
            )
            if code == CONVERGED:  # only the whole forest may declare a failure
                return TreeSolution(net, work, point, code, iterations, voltages, reduction)

    extras = tree.extras_for(q_limits)
    work = np.empty(tree.work_size)
    upright = FROM_FLAT
    if start is not None:
        upright = 1.0
        if extras is not None:  # only a pass at the flat point shows which orientation is upright
            no_steps = stopping._replace(max_iter=0)
            _, _, _, upright = solve_one(
                tree.plan, extras, tree.blocks, work, inputs, voltages, FROM_FLAT, no_steps
            )
        first_point = work[: POINT * len(start)].reshape(-1, POINT)
        first_point[:, [A, B, V]] = start
    point, code, iterations, _ = solve_one(
        tree.plan, extras, tree.blocks, work, inputs, voltages, upright, stopping
    )
    if code == HANDED_OVER:
        return None
    return TreeSolution(net, work, point, code, iterations, voltages)


def start_from(net: Network, vm_pu: Floats, va_degree: Floats) -> Floats:
    """(nodes, 3) of a, b and v, with the flows that these bus voltages would drive.

    Where a voltage is unknown, as at a junction, the start is flat.
    """
    tree = tree_of(net)
    nodes = tree.nodes
    at_buses = vm_pu * np.exp(1j * np.radians(va_degree))
    at_junctions = np.full(len(net.junction_base_kv), np.nan)
    phasors = np.append(at_buses, at_junctions)[tree.bus_of]
    turns = np.exp(1j * np.radians(nodes["turn"]))
    behind_tap = phasors[nodes["parent"]] * np.sqrt(nodes["k"]) * turns
    with np.errstate(all="ignore"):
        a_plus_jb = np.conj((1 - phasors / behind_tap) / (nodes["r"] + 1j * nodes["x"]))
    is_known = np.isfinite(a_plus_jb) & (nodes["z2"] > _LEAST_TELLING_Z2)
    a_plus_jb = np.where(is_known, a_plus_jb, 0)

    vm = np.abs(phasors)
    v = np.where(vm > 0, vm**2, 1.0)
    v[: tree.roots] = tree.stored_inputs.source_vm**2
    return np.array([a_plus_jb.real, a_plus_jb.imag, v]).T
