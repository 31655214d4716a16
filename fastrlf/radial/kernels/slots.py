"""Small steps that every pass over the work array takes, and what the passes report."""

from typing import Any, NamedTuple

import numpy as np

from fastrlf.compiled.jit import formula
from fastrlf.compiled.lanes import Real, get, put
from fastrlf.compiled.types import Floats
from fastrlf.radial.kernels.layout import POINT, Plan, V

Record = Any  # one entry of an array of records, whose fields only compiled code sees
Points = tuple[int, int]  # the slots at which the old point and the new one start
Span = tuple[int, int]  # the first of some nodes, and the one after the last


class Pivots(NamedTuple):
    """What an elimination has seen of its pivots. Each figure starts from 1."""

    nearest_zero: Real  # the least absolute value
    lowest: Real
    sign: Real  # of their product; it is kept only with Extras


class Trial(NamedTuple):
    """What decides whether a new point is accepted, and whether it is the last."""

    cost: Real
    lowest_v: Real
    excess: Real  # the largest `voltage_excess`


@formula
def node_at(plan: Plan, j: int) -> Record:
    """The record of node j. Here and elsewhere, an unsigned index spares a test for wrapping."""
    return plan.nodes[np.uint64(j)]


@formula
def parent_v(work: Floats, point: int, node: Record) -> Real:
    return get(work, point + POINT * node.parent + V)


@formula
def ring_slot(plan: Plan, j: int, sums: int) -> int:
    """Where the children of node j add up their flows, in a pass with so many sums a node."""
    return plan.ring + sums * (j & plan.ring_mask)


@formula
def clear(work: Floats, first: int, count: int) -> None:
    for slot in range(first, first + count):
        put(work, slot, 0.0)


@formula
def add(work: Floats, slot: int, value: Real) -> None:
    put(work, slot, get(work, slot) + value)


@formula
def get_four(work: Floats, slot: int) -> tuple[Real, Real, Real, Real]:
    return get(work, slot), get(work, slot + 1), get(work, slot + 2), get(work, slot + 3)
