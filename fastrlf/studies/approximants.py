"""Approximate load flows."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fastrlf import checks
from fastrlf.compiled.types import STALLED, Floats
from fastrlf.errors import ConvergenceError, UnsupportedError
from fastrlf.network import Network
from fastrlf.network.internal import require_network
from fastrlf.options import Options
from fastrlf.radial.tree import tree_of
from fastrlf.result import Result
from fastrlf.solving.dispatch import inputs_of, needs_nodal, run

_FROZEN = Options(controls=False)
KINDS = ("one-step", "lindistflow", "flat-tangent")


@dataclass(frozen=True, eq=False)
class Approximation:
    """Approximate voltage magnitudes, in the order of the network's buses."""

    kind: str
    vm_pu: Floats


def approximate(
    net: Network,
    kind: str = "one-step",
    *,
    p_load_mw: ArrayLike | None = None,
    q_load_mvar: ArrayLike | None = None,
) -> Approximation:
    """Approximate the voltages of a radial network. This does not show that a solution exists.

    Args:
        net: The network.
        kind: "lindistflow" leaves out the losses. "one-step" is the first iteration of the
            proposed method from there. "flat-tangent" is the tangent plane at the flat profile
            in polar coordinates (Bolognani and Dörfler).
        p_load_mw: Loads for this call, as in `solve`.
        q_load_mvar: Likewise.
    """
    require_network(net)
    checks.choice("kind", kind, KINDS)
    reason = needs_nodal(net, _FROZEN)
    if reason:
        raise UnsupportedError(f"approximate cannot handle {reason}; use solve")
    inputs = inputs_of(net, p_load_mw, q_load_mvar)
    tree = tree_of(net)
    if tree.borders.example:
        raise UnsupportedError(
            f"{tree.borders.example}, which approximate cannot handle; use solve"
        )
    steps = 1 if kind == "one-step" else 0  # the start point is LinDistFlow
    solution = run(net, inputs, _FROZEN._replace(max_iter=steps))
    if solution.code == STALLED:
        raise ConvergenceError(
            f"the load is too heavy for the {kind} approximation to give positive voltages; "
            "check its units, or see loadability",
            Result(net, solution),
        )
    vm = solution.iterate_vm_pu()
    if kind == "flat-tangent":
        # LinDistFlow is the same tangent plane, in the coordinate v = vm².
        flat = np.append(tree.no_load_vm(), np.nan)[tree.plan.node_of]
        vm = flat + (vm**2 - flat**2) / (2 * flat)
    return Approximation(kind, vm)
