"""The elimination, for methods that keep their points in variables of their own."""

import math

from fastrlf.compiled.jit import formula, routine
from fastrlf.compiled.rules import TINY_PIVOT
from fastrlf.compiled.types import Floats
from fastrlf.radial.kernels.elimination import eliminate, full_step
from fastrlf.radial.kernels.equations import cone
from fastrlf.radial.kernels.layout import GAP, POINT, A, B, Plan, V


@formula
def set_node(work: Floats, j: int, a: float, b: float, v: float) -> None:
    """Place node j of the point at which the next call eliminates."""
    work[POINT * j + A], work[POINT * j + B], work[POINT * j + V] = a, b, v


@routine
def lowest_pivot(plan: Plan, work: Floats) -> float:
    """It is positive at the operating point."""
    return eliminate(plan, None, None, work, 0, plan.point_size)[1]


@routine
def step_on_tangent(plan: Plan, work: Floats) -> bool:
    """Solve the linear equations on the tangent plane. Returns whether the pivots were sound."""
    nearest, _ = eliminate(plan, None, None, work, 0, plan.point_size)
    cost, _, _ = full_step(plan, None, None, work, (0, plan.point_size), True, 0.0)
    return nearest > TINY_PIVOT and math.isfinite(cost)


@formula
def stepped_node(plan: Plan, work: Floats, j: int) -> tuple[float, float, float, float]:
    """P, Q, l and v of node j after that step, before any retraction."""
    node, own = plan.nodes[j], plan.point_size + POINT * j
    w = node.k * work[plan.point_size + POINT * node.parent + V]
    p, q = work[own + A] * w, work[own + B] * w
    return p, q, node.k * (cone(p, q, w) - work[own + GAP]), work[own + V]
