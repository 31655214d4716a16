"""The generating units of an optimal power flow, and the ranges in which they may move."""

from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Booleans, Floats
from fastrlf.errors import InputError
from fastrlf.network import Inverter, Network
from fastrlf.network.internal import label_of, places
from fastrlf.network.states import row_for
from fastrlf.optimal.feeder import Feeder
from fastrlf.optimal.kernels.layout import UNIT

_NARROWEST_RANGE = 1e-10  # per unit; within less, a power counts as fixed


class Range(NamedTuple):
    """The least and the most of one power for each unit, per unit. A fixed power has both equal."""

    low: Floats
    high: Floats

    @property
    def is_free(self) -> Booleans:
        """Whether there is room to move."""
        return self.high - self.low > _NARROWEST_RANGE

    @property
    def middle(self) -> Floats:
        """The middle of the part that lies within the power base."""
        return (np.clip(-1, self.low, self.high) + np.clip(1, self.low, self.high)) / 2


class Units:
    """The generators that run and are supplied, and then one unit for each source that has none.

    A generator without a range keeps its power, as in a load flow. But the first at a source takes
    the balance there, and a rating, a capability curve or a voltage set point frees the Q of any.
    """

    def __init__(self, net: Network, feeder: Feeder) -> None:
        tree = feeder.tree
        node_of_generator = tree.node_of[places(net).gen]
        self.generators = np.flatnonzero(net.gen_in_service & (node_of_generator < len(tree.nodes)))
        self.bare_sources = np.setdiff1d(np.arange(tree.roots), node_of_generator[self.generators])
        self.nodes = np.append(node_of_generator[self.generators], self.bare_sources)
        self.rows = feeder.rows.units + np.arange(len(self.nodes))  # in a point
        self.elements = self.take(np.arange(len(net.gen_bus)), -1)
        self.is_at_source = self.nodes < tree.roots
        ratings_mva, q_min_mvar, q_max_mvar = _with_inverters(net)
        self.ratings = self.take(ratings_mva, 0.0) / feeder.base_mva
        self._base_mva = feeder.base_mva

        is_slack = self._first_at_each_node(self.is_at_source)
        has_set_point = self.take(net.gen_vm_pu > 0, False)
        has_curve = self.take(net.gen_capability_points != "", False)
        frees_q = is_slack | has_set_point | has_curve | (self.ratings > 0)
        self.p = self._range(net, "P", net.gen_p_min_mw, net.gen_p_max_mw)
        self.q = self._range(net, "Q", q_min_mvar, q_max_mvar)
        keeps_p = _is_unbounded(self.p) & ~is_slack
        self.p = self._fixed_where(keeps_p, self.p, net.gen_p_mw)
        self.q = self._fixed_where(_is_unbounded(self.q) & ~frees_q, self.q, net.gen_q_mvar)
        # One that is not dispatched goes on holding its voltage, unless a source sets that.
        self.holds_voltage = keeps_p & has_set_point & ~self.is_at_source

    def take(self, column: Array, for_sources: float) -> Array:
        """A value for each unit: its generator's in `column`, or `for_sources` if it has none."""
        return np.append(column[self.generators], np.full(len(self.bare_sources), for_sources))

    def records(self) -> Array:
        """The units as the kernels take them, without costs."""
        records = np.zeros(len(self.nodes), UNIT)
        records["node"] = self.nodes
        records["free_p"] = self.p.is_free
        records["free_q"] = self.q.is_free
        can_balance = self.is_at_source & self.p.is_free & self.q.is_free
        records["balances"] = self._first_at_each_node(can_balance)
        return records

    def _first_at_each_node(self, is_candidate: Booleans) -> Booleans:
        candidates = np.flatnonzero(is_candidate)
        _, first = np.unique(self.nodes[candidates], return_index=True)
        is_first = np.zeros(len(self.nodes), bool)
        is_first[candidates[first]] = True
        return is_first

    def _range(self, net: Network, power: str, minimum: Floats, maximum: Floats) -> Range:
        low = self.take(minimum, -np.inf) / self._base_mva
        high = self.take(maximum, np.inf) / self._base_mva
        is_empty = (low > high) | np.isposinf(low) | np.isneginf(high)
        if is_empty.any():
            generator = label_of(net, "generator", self.elements[is_empty.argmax()])
            raise InputError(f"the {power} limits of {generator} leave no range; widen them")
        return Range(low, high)

    def _fixed_where(self, is_fixed: Booleans, bounds: Range, set_points: Floats) -> Range:
        stated = self.take(set_points, 0.0) / self._base_mva
        return Range(
            np.where(is_fixed, stated, bounds.low), np.where(is_fixed, stated, bounds.high)
        )


def _is_unbounded(bounds: Range) -> Booleans:
    return np.isinf(bounds.low) & np.isinf(bounds.high)


def _with_inverters(net: Network) -> tuple[Floats, Floats, Floats]:
    """Each generator's rating (0 for none) and range of Q, within those of its inverter."""
    ratings = np.where(net.gen_rating_mva > 0, net.gen_rating_mva, np.inf)
    q_min = np.array(net.gen_q_min_mvar)
    q_max = np.array(net.gen_q_max_mvar)
    for control in net.controls:
        if isinstance(control, Inverter):
            row = row_for(net, control, "generator", control.generator)
            ratings[row] = min(ratings[row], control.rating_mva)
            q_min[row] = max(q_min[row], control.q_min_mvar)
            q_max[row] = min(q_max[row], control.q_max_mvar)
    return np.where(np.isfinite(ratings), ratings, 0.0), q_min, q_max
