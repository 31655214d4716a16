"""Give each node its place in the elimination, and find where the factors have entries."""

from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Booleans, Integers
from fastrlf.nodal.kernels.layout import Factors, Incidence, Wiring
from fastrlf.nodal.kernels.ordering import find_heights, find_islands, find_pattern
from fastrlf.nodal.model import Model
from fastrlf.nodal.ordering import elimination_order

_RUN = 4096  # places that are reordered together, so that they stay in the cache
_NO_ROWS = np.zeros(0, np.int32)


class Placement(NamedTuple):
    """The order of the nodes, and the pattern that follows from it."""

    is_live: Booleans  # for each node, whether a source reaches it
    place: Integers  # of each node, and last that of earth
    near_sources: int  # the first place at a source's bus
    parent: Integers  # of each place in the elimination tree
    incidence: Incidence
    factors: Factors  # with room for their values


def place_nodes(model: Model, wiring: Wiring, feeds: Integers, watched: Integers) -> Placement:
    """Order the nodes, and write the places into the wiring's conductors.

    `feeds` are the sources' conductors. The `watched` nodes are kept, though they have no load.
    """
    conductors = wiring.conductors
    branch_of = np.repeat(np.arange(len(wiring.branches)), wiring.branches["size"])
    is_live = _live_nodes(model, wiring, feeds)
    is_closed = (wiring.branches["scale"] > 0)[branch_of] & (conductors["closed"] > 0)
    used = np.flatnonzero(is_closed & np.append(is_live, False)[conductors["node"]])

    needed = _buses_of(model, np.append(model.legs, watched))
    has_source = _buses_of(model, conductors["node"][feeds])
    edges = _bus_edges(model.node_bus[conductors["node"][used]], branch_of[used])
    bus_rank, removed = elimination_order(edges, needed, has_source)

    live = np.flatnonzero(is_live)
    ranks = bus_rank[model.node_bus[live]]
    count = len(live)
    kept = int(np.sum(ranks < removed))
    near_sources = int(np.sum(ranks < np.count_nonzero(~has_source)))
    place = np.full(len(is_live) + 1, count)
    place[live[ranks.argsort(kind="stable")]] = np.arange(count)
    conductors["place"] = count
    conductors["place"][used] = place[conductors["node"][used]]

    moved = _by_height(wiring, _conductor_lists(wiring, branch_of, count), kept, near_sources)
    conductors["place"] = moved[conductors["place"]]
    parent, incidence, factors = _pattern(wiring, _conductor_lists(wiring, branch_of, count), kept)
    return Placement(is_live, moved[place], near_sources, parent, incidence, factors)


def _live_nodes(model: Model, wiring: Wiring, feeds: Integers) -> Booleans:
    leaders = np.arange(len(model.node_bus))
    find_islands(wiring, leaders)
    nodes = wiring.conductors["node"][feeds]
    driven = nodes[(nodes >= 0) & (wiring.conductors["emf"][feeds] != 0)]
    return np.isin(leaders, leaders[driven])


def _buses_of(model: Model, nodes: Array) -> Booleans:
    """For each bus, whether it has one of these nodes. Earth may be among them."""
    has_node = np.zeros(int(model.node_bus.max()) + 1, bool)
    has_node[model.node_bus[nodes[nodes >= 0].astype(int)]] = True
    return has_node


def _bus_edges(bus: Integers, branch: Integers) -> Integers:
    """The pairs of buses that branches join, from the bus and the branch of each conductor.

    Each bus of a branch meets the one before it and the first, which covers three windings.
    """
    is_first = np.diff(branch, prepend=-1) != 0
    first = np.maximum.accumulate(np.arange(len(bus)) * is_first)
    at_new_bus = np.flatnonzero(~is_first[1:] & (bus[1:] != bus[:-1])) + 1
    new = bus[at_new_bus]
    before = bus[at_new_bus - 1]
    leading = bus[first[at_new_bus]]
    to_leading = np.column_stack([new, leading])[before != leading]
    edges = np.concatenate([np.column_stack([new, before]), to_leading])
    return edges[edges[:, 0] != edges[:, 1]]


def _conductor_lists(wiring: Wiring, branch_of: Integers, count: int) -> Incidence:
    """An incidence that has the conductors at each place, but no rows of L yet."""
    places = wiring.conductors["place"]
    by_place = places.argsort(kind="stable")
    start = places[by_place].searchsorted(np.arange(count + 1))
    return Incidence(start, by_place, branch_of[by_place], start, _NO_ROWS, _NO_ROWS)


def _walk_tree(wiring: Wiring, incidence: Incidence, ends: Integers, rows: Array) -> Integers:
    """Run `find_pattern`, and return the elimination tree."""
    parent, seen_by = np.full((2, len(ends)), -1)
    find_pattern(wiring, incidence, parent, seen_by, ends, rows)
    return parent


def _by_height(wiring: Wiring, incidence: Incidence, kept: int, near_sources: int) -> Integers:
    """The new place of each, if they go by height in the elimination tree. The fill stays.

    Neighbouring columns then do not wait for each other, and are of one length.
    """
    count = len(incidence.start) - 1
    lengths, heights = np.zeros((2, count), np.int64)
    find_heights(_walk_tree(wiring, incidence, lengths, _NO_ROWS), heights)
    places = np.arange(count)
    section = np.searchsorted([kept, near_sources], places, "right")
    return np.append(np.lexsort((lengths, heights, places // _RUN, section)).argsort(), count)


def _pattern(
    wiring: Wiring, incidence: Incidence, kept: int
) -> tuple[Integers, Incidence, Factors]:
    """The elimination tree, the whole incidence, and empty factors."""
    count = len(incidence.start) - 1
    lengths = np.zeros(count, np.int64)
    _walk_tree(wiring, incidence, lengths, _NO_ROWS)
    start = np.append(0, np.cumsum(lengths))
    rows = np.empty(start[-1], np.int32)
    parent = _walk_tree(wiring, incidence, start[:-1].copy(), rows)

    by_row = rows.argsort(kind="stable")
    incidence = incidence._replace(
        row_start=rows[by_row].searchsorted(np.arange(count + 1)),
        row_entry=by_row.astype(np.int32),
        row_column=np.repeat(np.arange(count, dtype=np.int32), lengths)[by_row],
    )
    lower, upper = np.zeros((2, len(rows)), complex)
    factors = Factors(start.astype(np.int32), rows, lower, upper, np.zeros(count, complex), kept)
    return parent, incidence, factors
