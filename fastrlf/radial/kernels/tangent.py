"""The elimination of a plain tree, for methods that keep their points in other variables."""

import math

from fastrlf.compiled.jit import formula, routine
from fastrlf.compiled.rules import TINY_PIVOT
from fastrlf.compiled.types import Floats
from fastrlf.radial.kernels.elimination import eliminate, full_step
from fastrlf.radial.kernels.equations import cone
from fastrlf.radial.kernels.layout import POINT, A, B, Plan, V
from fastrlf.radial.kernels.slots import get_four, node_at, parent_v


@formula
def set_node(work: Floats, j: int, a: float, b: float, v: float) -> None:
    """Place node j of the first point, at which the functions below eliminate."""
    work[POINT * j + A] = a
    work[POINT * j + B] = b
    work[POINT * j + V] = v


@routine
def lowest_pivot(plan: Plan, work: Floats) -> float:
    """The lowest pivot, or 1 if all are higher. It is positive at the operating point."""
    _, lowest = eliminate(plan, None, None, work, (0, plan.point_size))
    return lowest


@routine
def step_on_tangent(plan: Plan, work: Floats) -> bool:
    """Solve the linear equations on the tangent plane. Returns whether the pivots were sound."""
    points = (0, plan.point_size)
    nearest_zero, _ = eliminate(plan, None, None, work, points)
    trial = full_step(plan, None, None, work, points, True, 0.0)
    return nearest_zero > TINY_PIVOT and math.isfinite(trial.cost)


@formula
def stepped_node(plan: Plan, work: Floats, j: int) -> tuple[float, float, float, float]:
    """P, Q, l and v of node j after that step, before any retraction."""
    node = node_at(plan, j)
    a, b, v, gap = get_four(work, plan.point_size + POINT * j)
    w = node.k * parent_v(work, plan.point_size, node)
    p, q = a * w, b * w
    return p, q, node.k * (cone(p, q, w) - gap), v
