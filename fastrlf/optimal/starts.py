"""Points from which the interior-point method can start. None of them needs to be feasible."""

import numpy as np

from fastrlf.compiled.types import Floats
from fastrlf.optimal.kernels.sweeps import sweep
from fastrlf.optimal.problem import Program
from fastrlf.result import Result

_SWEEPS = 3  # enough for the flows to be roughly right


def swept_start(program: Program) -> Floats:
    """Every unit in the middle of its range, with the flows that this gives on the tree."""
    point = _point_with(program, program.units.p.middle, program.units.q.middle)
    return _swept(program, point, _SWEEPS)


def flat_start(program: Program) -> Floats:
    """The voltages at no load and no flows, with the load shared among the units by their ranges.

    It owes nothing to the stored dispatch, nor to whether the network could carry this one.
    """
    units, nodes = program.units, program.feeder.nodes
    load = sum(nodes[key].sum() for key in ("p_power", "p_current", "p_impedance"))
    low = np.clip(0, units.p.low, units.p.high)
    room = np.clip(1, units.p.low, units.p.high) - low
    share = np.clip((load - low.sum()) / room.sum(), 0, 1) if room.any() else 0.0
    point = _point_with(program, low + share * room, np.clip(0, units.q.low, units.q.high))
    return _swept(program, point, 0)


def load_flow_start(program: Program, flow: Result) -> Floats:
    """The point of a load flow. Junctions, which results leave out, start at 1 p.u."""
    feeder, units = program.feeder, program.units
    tree = feeder.tree
    p = units.take(flow.p_gen_mw, 0.0) / feeder.base_mva
    q = units.take(flow.q_gen_mvar, 0.0) / feeder.base_mva
    point = _point_with(
        program,
        np.where(units.p.is_free, p, units.p.middle),
        np.where(units.q.is_free, q, units.q.middle),
    )

    v = point[: feeder.rows.branches, 0]
    of_buses = np.append(flow.vm_pu**2, np.ones(len(tree.node_of) - len(flow.vm_pu)))
    v[:] = np.where(program.voltages.is_held, v, of_buses[tree.bus_of])
    branches = point[feeder.rows.branches : feeder.rows.prices]
    branches[tree.roots :, 2] = v[feeder.nodes["parent"][tree.roots :]]

    closed = feeder.closed_branches
    nodes = tree.branch_node[closed]
    entering_mva, _ = feeder.near_and_far(
        flow.p_from_mw + 1j * flow.q_from_mvar, flow.p_to_mw + 1j * flow.q_to_mvar
    )
    series = entering_mva[closed] / feeder.base_mva
    series -= feeder.near_shunts[closed] * branches[nodes, 2]
    np.add.at(branches[:, 0], nodes, series.real)
    np.add.at(branches[:, 1], nodes, series.imag)
    return point


def with_prices(program: Program, point: Floats) -> Floats:
    """A copy with the source's price at every node, and piecewise costs above all their lines."""
    rows, units = program.feeder.rows, program.units
    point = point.copy()
    source_price = program.problem.units["p_linear"][units.nodes.argmin()]  # node 0 is a source
    point[rows.prices : rows.units] = source_price, 0, 0
    p_mw, _ = program.dispatch(point)
    for unit, (slopes, offsets) in program.costs.segments.items():
        cost = np.max(slopes * p_mw[unit] + offsets)
        point[units.rows[unit], 2] = cost / program.cost_scale + 1
    return point


def _point_with(program: Program, p: Floats, q: Floats) -> Floats:
    """A point with the sources' voltages and these powers of the units, and nothing else."""
    first_unit = program.feeder.rows.units
    point = np.zeros((first_unit + len(p), 3))
    point[: program.feeder.tree.roots, 0] = program.voltages.source_vm_pu**2
    point[first_unit:, 0] = p
    point[first_unit:, 1] = q
    return point


def _swept(program: Program, point: Floats, count: int) -> Floats:
    sweep(program.problem, point, np.empty((len(program.feeder.nodes), 2)), count)
    return point
