"""The branch flow model in the paper's variables: its residual, Jacobian and retractions.

`layout` describes a point x. Here j counts the branches, and i is the branch that feeds branch j.
"""

import math
from typing import NamedTuple

from fastrlf.compiled.jit import formula, kernel, routine
from fastrlf.compiled.types import Floats
from fastrlf.paper.kernels.layout import (
    ANGLE,
    ANGLE_BY_P,
    ANGLE_BY_Q,
    ANGLE_BY_V_PARENT,
    BLOCK_COLUMNS,
    COL_L,
    COL_P,
    COL_Q,
    COL_V,
    COL_V_PARENT,
    LINEAR_ROWS,
    ROW_CONE,
    ROW_DROP,
    ROW_P,
    ROW_Q,
    TOPIC,
    Problem,
    Retraction,
    Scratch,
)
from fastrlf.radial.kernels.equations import angle_slopes, angle_step, cone, far_voltage
from fastrlf.radial.kernels.layout import BorderKind


class Variables(NamedTuple):
    """Views of the parts of a point or a tangent vector, with an entry for each branch."""

    p: Floats
    q: Floats
    current: Floats  # l
    v: Floats
    rest: Floats  # the injections on BFM, or the borders' powers on QE


class Equations(NamedTuple):
    """Views of the parts of a residual."""

    p: Floats
    q: Floats
    drop: Floats
    borders: Floats


@formula
def branch_count(problem: Problem) -> int:
    return len(problem.nodes) - problem.roots


@formula
def variables_of(problem: Problem, x: Floats) -> Variables:
    n = branch_count(problem)
    return Variables(x[:n], x[n : 2 * n], x[2 * n : 3 * n], x[3 * n : 4 * n], x[4 * n :])


@formula
def equations_of(problem: Problem, residuals: Floats) -> Equations:
    n = branch_count(problem)
    return Equations(
        residuals[:n], residuals[n : 2 * n], residuals[2 * n : 3 * n], residuals[3 * n :]
    )


@formula
def parent_branch(problem: Problem, j: int) -> int:
    """The branch that feeds branch j. It is negative if a source does."""
    return problem.nodes[problem.roots + j].parent - problem.roots


@formula
def voltage(problem: Problem, point: Variables, node: int) -> float:
    """v at a node, be it a source or not."""
    if node < problem.roots:
        return problem.v_source[node]
    return point.v[node - problem.roots]


@formula
def drawn_power(problem: Problem, node: int, v: float) -> tuple[float, float]:
    """The p and q that a node's load and shunt take at the squared voltage v."""
    shunt = problem.nodes[node]
    vm = math.sqrt(abs(v))
    p = problem.power_loads[0, node] + problem.current_loads[0, node] * vm + shunt.g * v
    q = problem.power_loads[1, node] + problem.current_loads[1, node] * vm - shunt.b * v
    return p, q


@formula
def squared_norm(vector: Floats) -> float:
    total = 0.0
    for value in vector:
        total += value * value
    return total


@routine
def _trace_angles(problem: Problem, point: Variables, angles: Floats) -> None:
    """Fill in the angle of each node of the spine, and its branch's derivatives."""
    spine = problem.spine
    for s in range(problem.roots, len(spine)):
        node = problem.nodes[spine[s].node]
        j = spine[s].node - problem.roots
        w = node.k * voltage(problem, point, node.parent)
        a, b = point.p[j] / w, point.q[j] / w
        angles[s, ANGLE] = angles[spine[s].parent, ANGLE] + angle_step(node, a, b, 1.0)
        by_p, by_q, by_v_parent = angle_slopes(node, a, b, w)
        angles[s, ANGLE_BY_P] = by_p
        angles[s, ANGLE_BY_Q] = by_q
        angles[s, ANGLE_BY_V_PARENT] = by_v_parent


@routine
def _add_borders(problem: Problem, point: Variables, angles: Floats, out: Equations) -> None:
    """Add each border's power to the balances at its ends, and write its own mismatch."""
    for k in range(len(problem.borders)):
        border = problem.borders[k]
        power = point.rest[k]
        balances = out.p if border.kind == BorderKind.LOOP_P else out.q
        plus = problem.spine[border.plus].node
        balances[plus - problem.roots] += power
        reached = voltage(problem, point, plus)
        if border.kind != BorderKind.PV:
            minus = problem.spine[border.minus].node
            reached -= voltage(problem, point, minus)
            if minus >= problem.roots:
                balances[minus - problem.roots] -= power
        if border.kind == BorderKind.LOOP_Q:
            reached = angles[border.plus, ANGLE] - angles[border.minus, ANGLE]
        if math.isnan(problem.pinned[k]):
            out.borders[k] = reached - border.target
        else:
            out.borders[k] = power - problem.pinned[k]


@kernel(TOPIC)
def residual(problem: Problem, x: Floats, scratch: Scratch) -> float:
    """Fill scratch.residual with A u - b and the border conditions. Returns its squared norm."""
    point = variables_of(problem, x)
    out = equations_of(problem, scratch.residual)
    for j in range(branch_count(problem)):
        node = problem.nodes[problem.roots + j]
        p, q = point.p[j], point.q[j]
        v = point.v[j]
        series_current = point.current[j] / node.k
        w = node.k * voltage(problem, point, node.parent)
        p_drawn, q_drawn = drawn_power(problem, problem.roots + j, v)
        out.p[j] = p_drawn + node.r * series_current - p
        out.q[j] = q_drawn + node.x * series_current - q
        out.drop[j] = v - far_voltage(node, w, p, q, series_current)
        i = parent_branch(problem, j)
        if i >= 0:
            out.p[i] += p
            out.q[i] += q
    if len(problem.borders):
        _trace_angles(problem, point, scratch.angles)
        _add_borders(problem, point, scratch.angles, out)
    return squared_norm(scratch.residual)


@kernel(TOPIC)
def linearize(problem: Problem, x: Floats, blocks: Floats) -> None:
    """Fill each branch's block of the Jacobian at x. The entries that are not set must be zero.

    Beyond its block, a branch's P and Q enter its parent's balances with a factor of 1.
    """
    point = variables_of(problem, x)
    for j in range(branch_count(problem)):
        end = problem.roots + j
        node = problem.nodes[end]
        vm_by_v = 0.5 / math.sqrt(abs(point.v[j]))

        blocks[j, ROW_P, COL_P] = -1.0
        blocks[j, ROW_P, COL_L] = node.r / node.k
        blocks[j, ROW_P, COL_V] = problem.current_loads[0, end] * vm_by_v + node.g

        blocks[j, ROW_Q, COL_Q] = -1.0
        blocks[j, ROW_Q, COL_L] = node.x / node.k
        blocks[j, ROW_Q, COL_V] = problem.current_loads[1, end] * vm_by_v - node.b

        # The voltage drop is linear, so unit arguments give its coefficients.
        blocks[j, ROW_DROP, COL_P] = -far_voltage(node, 0.0, 1.0, 0.0, 0.0)
        blocks[j, ROW_DROP, COL_Q] = -far_voltage(node, 0.0, 0.0, 1.0, 0.0)
        blocks[j, ROW_DROP, COL_L] = -far_voltage(node, 0.0, 0.0, 0.0, 1.0 / node.k)
        blocks[j, ROW_DROP, COL_V] = 1.0
        blocks[j, ROW_DROP, COL_V_PARENT] = -node.k

        blocks[j, ROW_CONE, COL_P] = 2.0 * point.p[j]
        blocks[j, ROW_CONE, COL_Q] = 2.0 * point.q[j]
        blocks[j, ROW_CONE, COL_L] = -voltage(problem, point, node.parent)
        blocks[j, ROW_CONE, COL_V_PARENT] = -point.current[j]


@kernel(TOPIC)
def condense(blocks: Floats, out: Floats) -> None:
    """Write the linear rows of each block to `out`, with l taken out by the cone's row."""
    for j in range(len(blocks)):
        inverse = 1.0 / blocks[j, ROW_CONE, COL_L]
        for row in range(LINEAR_ROWS):
            factor = blocks[j, row, COL_L] * inverse
            for column in range(BLOCK_COLUMNS):
                out[j, row, column] = blocks[j, row, column] - factor * blocks[j, ROW_CONE, column]


@kernel(TOPIC)
def follow_cone(problem: Problem, blocks: Floats, direction: Floats) -> None:
    """Fill in the change of l that keeps a direction on the tangent plane."""
    change = variables_of(problem, direction)
    for j in range(branch_count(problem)):
        off_plane = blocks[j, ROW_CONE, COL_P] * change.p[j]
        off_plane += blocks[j, ROW_CONE, COL_Q] * change.q[j]
        i = parent_branch(problem, j)
        if i >= 0:
            off_plane += blocks[j, ROW_CONE, COL_V_PARENT] * change.v[i]
        change.current[j] = -off_plane / blocks[j, ROW_CONE, COL_L]


@formula
def _qe1_scale(p: float, q: float, current: float, v: float) -> float:
    """The factor by which R_QE1 scales P and Q: 2 v / (D - l + v), with the paper's D."""
    four_s2 = 4.0 * (p * p + q * q)
    d = math.sqrt(four_s2 + (current - v) * (current - v))
    if current <= v:
        return 2.0 * v / (d - current + v)
    return 2.0 * v / (four_s2 / (d + current - v))  # the same, without cancellation


@routine
def _balance_injections(problem: Problem, residuals: Floats, injections: Floats) -> None:
    """Set the injections that meet every balance, from the residual with the true loads."""
    count = branch_count(problem)
    for part in range(2):
        for j in range(count):
            load = problem.power_loads[part, problem.roots + j]
            injections[part * count + j] = residuals[part * count + j] - load


@kernel(TOPIC)
def retract(
    problem: Problem, retraction: int, x: Floats, tangent: Floats, step: float, scratch: Scratch
) -> float:
    """Put R_x(step * tangent) into scratch.trial.

    Every retraction sets l from the cone. R_QE1 first scales P and Q, and R_BFM also sets v and the
    injections from their equations. Returns the cost there, or NaN if a voltage is not positive.
    """
    for k in range(len(x)):
        scratch.trial[k] = x[k] + step * tangent[k]
    trial = variables_of(problem, scratch.trial)
    are_voltages_positive = True
    for j in range(branch_count(problem)):
        node = problem.nodes[problem.roots + j]
        p, q = trial.p[j], trial.q[j]
        v_parent = voltage(problem, trial, node.parent)
        if retraction == Retraction.QE1:
            scale = _qe1_scale(p, q, trial.current[j], v_parent)
            p, q = scale * p, scale * q
            trial.p[j], trial.q[j] = p, q
        current = cone(p, q, v_parent)
        trial.current[j] = current
        if retraction == Retraction.BFM:
            trial.v[j] = far_voltage(node, node.k * v_parent, p, q, current / node.k)
        are_voltages_positive &= trial.v[j] > 0.0
    cost = residual(problem, scratch.trial, scratch)
    if retraction == Retraction.BFM:
        _balance_injections(problem, scratch.residual, trial.rest)
    return cost if are_voltages_positive else math.nan
