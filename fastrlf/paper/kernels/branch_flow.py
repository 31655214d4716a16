"""The branch flow model in the paper's variables: its residual, Jacobian and retractions.

For J branches a point is x = (P, Q, l, v), each of length J, followed on the BFM manifold by
the injections (p, q), and on the QE manifold by the power of each border.
"""

import math

from fastrlf.compiled.jit import formula, kernel, routine
from fastrlf.compiled.types import Floats
from fastrlf.paper.kernels.layout import (
    BFM,
    COL_L,
    COL_P,
    COL_Q,
    COL_V,
    COL_V_PARENT,
    QE1,
    ROW_CONE,
    ROW_DROP,
    ROW_P,
    ROW_Q,
    Problem,
    Scratch,
)
from fastrlf.radial.kernels.equations import angle_slopes, angle_step, cone, far_voltage
from fastrlf.radial.kernels.layout import LOOP_P, LOOP_Q, PV


@formula
def branch_count(problem: Problem) -> int:
    return len(problem.nodes) - problem.roots


@formula
def voltage(problem: Problem, x: Floats, node: int) -> float:
    """v at a node, be it a source or not."""
    if node < problem.roots:
        return problem.v_source[node]
    return x[3 * branch_count(problem) + node - problem.roots]


@formula
def drawn(problem: Problem, node: int, v: float) -> tuple[float, float]:
    """The power that a node's load and shunt take."""
    loads, shunt, vm = problem.loads, problem.nodes[node], math.sqrt(abs(v))
    p = loads[0, node] + loads[2, node] * vm + shunt.g * v
    return p, loads[1, node] + loads[3, node] * vm - shunt.b * v


@routine
def _border_residual(problem: Problem, x: Floats, scratch: Scratch) -> None:
    count, roots = branch_count(problem), problem.roots
    spine, angles = problem.spine, scratch.angles
    for s in range(roots, len(spine)):
        node, j = problem.nodes[spine[s].node], spine[s].node - roots
        w = node.k * voltage(problem, x, node.parent)
        a, b = x[j] / w, x[count + j] / w
        angles[s, 0] = angles[spine[s].up, 0] + angle_step(node, a, b, 1.0)
        angles[s, 1], angles[s, 2], angles[s, 3] = angle_slopes(node, a, b, w)
    for k in range(len(problem.borders)):
        border, power = problem.borders[k], x[4 * count + k]
        balance = (0 if border.kind == LOOP_P else count) - roots
        scratch.residual[balance + spine[border.plus].node] += power
        reached = voltage(problem, x, spine[border.plus].node)
        if border.kind != PV:
            reached -= voltage(problem, x, spine[border.minus].node)
            if border.minus >= roots:
                scratch.residual[balance + spine[border.minus].node] -= power
        if border.kind == LOOP_Q:
            reached = angles[border.plus, 0] - angles[border.minus, 0]
        free = math.isnan(problem.pinned[k])
        mismatch = reached - border.target if free else power - problem.pinned[k]
        scratch.residual[3 * count + k] = mismatch


@kernel("the paper's methods")
def residual(problem: Problem, x: Floats, scratch: Scratch) -> float:
    """Fill scratch.residual with A u - b and the border conditions. Returns its squared norm."""
    count, out = branch_count(problem), scratch.residual
    for j in range(count):
        node = problem.nodes[problem.roots + j]
        p, q, current, v = x[j], x[count + j], x[2 * count + j] / node.k, x[3 * count + j]
        p_out, q_out = drawn(problem, problem.roots + j, v)
        out[j], out[count + j] = p_out + node.r * current - p, q_out + node.x * current - q
        w = node.k * voltage(problem, x, node.parent)
        out[2 * count + j] = v - far_voltage(node, w, p, q, current)
        if node.parent >= problem.roots:
            out[node.parent - problem.roots] += p
            out[count + node.parent - problem.roots] += q
    _border_residual(problem, x, scratch)
    total = 0.0
    for value in out:
        total += value * value
    return total


@kernel("the paper's methods")
def linearize(problem: Problem, x: Floats, blocks: Floats) -> None:
    """Each branch's four equations by its own variables and v_i. Other entries stay zero.

    Beyond its block, a branch's P and Q enter its parent's balances with a factor of 1.
    """
    count = branch_count(problem)
    for j in range(count):
        own = problem.roots + j
        node, by_v = problem.nodes[own], 0.5 / math.sqrt(abs(x[3 * count + j]))
        blocks[j, ROW_P, COL_P] = blocks[j, ROW_Q, COL_Q] = -1.0
        blocks[j, ROW_P, COL_L], blocks[j, ROW_Q, COL_L] = node.r / node.k, node.x / node.k
        blocks[j, ROW_P, COL_V] = problem.loads[2, own] * by_v + node.g
        blocks[j, ROW_Q, COL_V] = problem.loads[3, own] * by_v - node.b
        # The voltage drop is linear, so unit arguments give its coefficients.
        blocks[j, ROW_DROP, COL_P] = -far_voltage(node, 0.0, 1.0, 0.0, 0.0)
        blocks[j, ROW_DROP, COL_Q] = -far_voltage(node, 0.0, 0.0, 1.0, 0.0)
        blocks[j, ROW_DROP, COL_L] = -far_voltage(node, 0.0, 0.0, 0.0, 1.0 / node.k)
        blocks[j, ROW_DROP, COL_V], blocks[j, ROW_DROP, COL_V_PARENT] = 1.0, -node.k
        blocks[j, ROW_CONE, COL_P], blocks[j, ROW_CONE, COL_Q] = 2.0 * x[j], 2.0 * x[count + j]
        blocks[j, ROW_CONE, COL_L] = -voltage(problem, x, node.parent)
        blocks[j, ROW_CONE, COL_V_PARENT] = -x[2 * count + j]


@kernel("the paper's methods")
def condense(blocks: Floats, out: Floats) -> None:
    """The linear rows of each block, with l taken out by the cone's row."""
    for j in range(len(blocks)):
        inverse = 1.0 / blocks[j, ROW_CONE, COL_L]
        for row in range(ROW_CONE):
            factor = blocks[j, row, COL_L] * inverse
            for column in range(COL_V_PARENT + 1):
                out[j, row, column] = blocks[j, row, column] - factor * blocks[j, ROW_CONE, column]


@kernel("the paper's methods")
def follow_cone(problem: Problem, blocks: Floats, direction: Floats) -> None:
    """Fill in the change of l that keeps a direction on the tangent plane."""
    count = branch_count(problem)
    for j in range(count):
        i = problem.nodes[problem.roots + j].parent - problem.roots
        rest = blocks[j, ROW_CONE, COL_P] * direction[j]
        rest += blocks[j, ROW_CONE, COL_Q] * direction[count + j]
        if i >= 0:
            rest += blocks[j, ROW_CONE, COL_V_PARENT] * direction[3 * count + i]
        direction[2 * count + j] = -rest / blocks[j, ROW_CONE, COL_L]


@formula
def _onto_sphere(p: float, q: float, current: float, v: float) -> float:
    """The factor by which R_QE1 scales P and Q: 2 v / (D - l + v), without cancellation."""
    squared = 4.0 * (p * p + q * q)
    d = math.sqrt(squared + (current - v) * (current - v))
    return 2.0 * v / (d - current + v if current <= v else squared / (d + current - v))


@kernel("the paper's methods")
def retract(
    problem: Problem, kind: int, x: Floats, tangent: Floats, step: float, scratch: Scratch
) -> float:
    """Put R_x(step * tangent) into scratch.trial, for R_QE2, R_QE1 or R_BFM.

    Returns the cost there, or NaN if a voltage is not positive.
    """
    count, out = branch_count(problem), scratch.trial
    for k in range(len(x)):
        out[k] = x[k] + step * tangent[k]
    positive = True
    for j in range(count):
        node = problem.nodes[problem.roots + j]
        p, q, v_parent = out[j], out[count + j], voltage(problem, out, node.parent)
        if kind == QE1:
            scale = _onto_sphere(p, q, out[2 * count + j], v_parent)
            out[j], out[count + j] = p, q = scale * p, scale * q
        out[2 * count + j] = current = cone(p, q, v_parent)
        if kind == BFM:
            out[3 * count + j] = far_voltage(node, node.k * v_parent, p, q, current / node.k)
        positive &= out[3 * count + j] > 0.0
    cost = residual(problem, out, scratch)
    if kind == BFM:
        for part in range(2):
            for j in range(count):
                load = problem.loads[part, problem.roots + j]
                out[(4 + part) * count + j] = scratch.residual[part * count + j] - load
    return cost if positive else math.nan
