"""What an optimal power flow minimises, as costs of its units."""

from enum import StrEnum

import numpy as np

from fastrlf.checks import has_any
from fastrlf.compiled.types import Floats
from fastrlf.errors import InputError
from fastrlf.network import Network
from fastrlf.network.costs import COST_FIELDS, cost_segments
from fastrlf.network.internal import label_of
from fastrlf.optimal.generating_units import Units


class Objective(StrEnum):
    """The quantity to minimise."""

    COST = "cost"
    LOSSES = "losses"
    CURTAILMENT = "curtailment"


def has_costs(net: Network) -> bool:
    """Whether any generator has a cost."""
    has_polynomial = any(has_any(getattr(net, column)) for column in COST_FIELDS)
    return has_polynomial or has_any(net.gen_cost_points != "")


class Costs:
    """A cost for each unit, by its MW and Mvar, whose sum is least where the objective is.

    For the losses, all generation costs 1 and all load earns `load_refund`.
    """

    def __init__(self, net: Network, units: Units, objective: Objective) -> None:
        nothing = np.zeros(len(units.nodes))
        self.fixed = self.per_mw = self.per_mw2 = self.per_mvar = self.per_mvar2 = nothing
        self.segments: dict[int, tuple[Floats, Floats]] = {}  # the slopes and offsets, by unit
        self.load_refund = 0.0
        if objective is Objective.LOSSES:
            self.per_mw = nothing + 1
            self.load_refund = 1.0
        elif objective is Objective.CURTAILMENT:
            available_mw = units.take(net.gen_p_max_mw, np.inf)
            is_curtailable = np.isfinite(available_mw) & ~units.is_at_source
            self.fixed = np.where(is_curtailable, available_mw, 0.0)
            self.per_mw = np.where(is_curtailable, -1.0, 0.0)
        else:
            self._read(net, units)

    def total(self, p_mw: Floats, q_mvar: Floats) -> float:
        """The cost of the units at these powers."""
        of_p = (self.per_mw + self.per_mw2 * p_mw) @ p_mw
        of_q = (self.per_mvar + self.per_mvar2 * q_mvar) @ q_mvar
        piecewise = sum(
            np.max(slopes * p_mw[unit] + offsets)
            for unit, (slopes, offsets) in self.segments.items()
        )
        return float(self.fixed.sum() + of_p + of_q + piecewise)

    def scale(self, base_mva: float) -> float:
        """The cost of `base_mva` at the steepest price. Dividing by it makes the prices about 1."""
        slopes = [self.per_mw, self.per_mvar, *(slopes for slopes, _ in self.segments.values())]
        linear = np.abs(np.concatenate(slopes)).max() * base_mva
        square = max(self.per_mw2.max(), self.per_mvar2.max()) * base_mva**2
        return float(linear or square or base_mva)

    def _read(self, net: Network, units: Units) -> None:
        def label(unit: int | np.integer) -> str:
            return label_of(net, "generator", units.elements[unit])

        columns = np.array([units.take(getattr(net, column), 0.0) for column in COST_FIELDS])
        self.fixed, self.per_mw, self.per_mw2, self.per_mvar, self.per_mvar2 = columns
        is_unread = np.isnan(columns).any(axis=0)
        if is_unread.any():
            raise InputError(
                f"the cost of {label(is_unread.argmax())} could not be read; give one that is "
                "linear, quadratic or piecewise linear in P"
            )
        is_concave = np.minimum(self.per_mw2, self.per_mvar2) < 0
        if is_concave.any():
            raise InputError(f"the cost of {label(is_concave.argmax())} is not convex; correct it")
        for unit, points in enumerate(net.gen_cost_points[units.generators].tolist()):
            if points:
                self.segments[unit] = cost_segments(points, label(unit))
