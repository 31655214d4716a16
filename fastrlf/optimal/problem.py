"""The optimal power flow of a network, put together and scaled for the interior-point method."""

import numpy as np

from fastrlf.compiled.types import Array, Floats, Integers
from fastrlf.network import Network
from fastrlf.optimal import constraints as limits
from fastrlf.optimal.constraints import SEGMENT, Constraints, VoltageBands
from fastrlf.optimal.feeder import Feeder
from fastrlf.optimal.generating_units import Units
from fastrlf.optimal.kernels.layout import Problem, Shape
from fastrlf.optimal.objective import Costs, Objective
from fastrlf.result.optimal import Limit

_VOLTAGES = (Limit.VM_MIN, Limit.VM_MAX)
_RATINGS = (Limit.RATING, Limit.INVERTER)
_ANGLES = (Limit.ANGLE_MIN, Limit.ANGLE_MAX)


class Program:
    """The kernels' `problem`, and what it takes to read its points in the network's terms.

    Powers are per unit on `feeder.base_mva`, and costs are divided by `cost_scale`. If the ranges
    of `net` were narrowed, `available` is the network against which curtailment counts.
    """

    def __init__(
        self, net: Network, objective: Objective, available: Network | None = None
    ) -> None:
        self.objective = objective
        self.feeder = feeder = Feeder(net)
        self.units = units = Units(net, feeder)
        self.voltages = VoltageBands(net, feeder, units)
        self.costs = Costs(available or net, units, objective)
        self.cost_scale = self.costs.scale(feeder.base_mva)
        self.constraints = limits.joined(
            [
                *limits.power_ranges(units),
                limits.inverter_ratings(units),
                *limits.capability_curves(net, units, feeder.base_mva),
                *self.voltages.constraints(),
                *limits.branch_ratings(net, feeder),
                *limits.angle_limits(net, feeder),
                *self._cost_segments(),
            ]
        )
        feeder.nodes["held"] = self.voltages.is_held
        self.problem = Problem(
            feeder.nodes, self._priced_units(), self.constraints.records, self.costs.load_refund
        )

    def least_violation_problem(self) -> Problem:
        """The problem of breaking the network's and the sources' limits as little as will do."""
        kinds = self.constraints.kinds
        records = self.constraints.records.copy()
        is_of_network = records["row"] < self.feeder.rows.prices
        is_of_source = np.isin(records["row"], self.units.rows[self.units.is_at_source])
        is_soft = is_of_network | is_of_source | (kinds == Limit.INVERTER)
        is_soft |= np.isin(kinds, (Limit.CAPABILITY_MIN, Limit.CAPABILITY_MAX))
        records["penalty"] = is_soft & np.isin(kinds, list(Limit))
        records["slope0"][kinds == SEGMENT] = 0
        units = self.problem.units.copy()
        for key in ("p_linear", "p_square", "q_linear", "q_square"):
            units[key] = 0
        return Problem(self.problem.nodes, units, records, 0.0)

    def dispatch(self, point: Floats) -> tuple[Floats, Floats]:
        """The MW and the Mvar of each unit."""
        powers = point[self.feeder.rows.units :] * self.feeder.base_mva
        return powers[:, 0], powers[:, 1]

    def vm_pu(self, point: Floats) -> Floats:
        """The voltage of each bus, and then of each junction."""
        return self.feeder.by_bus(np.sqrt(point[: self.feeder.rows.branches, 0]))

    def bus_prices(self, point: Floats) -> tuple[Floats, Floats]:
        """What one more MW, and one more Mvar, of load adds to the objective at each bus."""
        feeder = self.feeder
        multipliers = point[feeder.rows.prices : feeder.rows.units]
        scale = self.cost_scale / feeder.base_mva
        price_p = (multipliers[:, 0] - self.costs.load_refund) * scale
        return feeder.by_bus(price_p), feeder.by_bus(multipliers[:, 1] * scale)

    def relief(self, point: Floats, chosen: Integers) -> Floats:
        """By how much h of these limits falls for one more p.u., MW, Mvar, degree or rating."""
        kinds = self.constraints.kinds[chosen]
        records = self.constraints.records.take(chosen)
        relief = np.full(len(chosen), 1 / self.feeder.base_mva)
        is_voltage = np.isin(kinds, _VOLTAGES)
        relief[is_voltage] = 2 * np.sqrt(np.abs(records["offset"][is_voltage]))
        relief[np.isin(kinds, _RATINGS)] = 2.0

        is_current = (kinds == Limit.RATING) & (records["slope2"] != 0)
        near_v, far_v, _ = self._at_branch_ends(point, records[is_current])
        is_far = records["shape"][is_current] == Shape.FAR_END
        relief[is_current] *= np.where(is_far, far_v, near_v)

        is_angle = np.isin(kinds, _ANGLES)
        near_v, far_v, k = self._at_branch_ends(point, records[is_angle])
        relief[is_angle] = np.radians(np.sqrt(k * near_v * far_v))
        return relief

    def excess(self, point: Floats, constraint: int, h: float) -> float:
        """By how much a limit with this value of h is broken, in the unit of its `Limit`."""
        kind = self.constraints.kinds[constraint]
        record = self.constraints.records[constraint]
        if kind in _VOLTAGES:
            return float(abs(point[record["row"], 0] ** 0.5 - abs(record["offset"]) ** 0.5))
        linear = h / self.relief(point, np.array([constraint]))[0]
        if kind in _RATINGS:
            return float(100 * (np.sqrt(1 + 2 * linear) - 1))
        if kind in _ANGLES:
            return float(np.degrees(np.arcsin(min(np.radians(linear), 1.0))))
        return float(linear)

    def _at_branch_ends(self, point: Floats, records: Array) -> tuple[Floats, Floats, Floats]:
        """For constraints on branches: v at the near end and at the far end, and k."""
        nodes = records["row"] - self.feeder.rows.branches
        return point[records["row"], 2], point[nodes, 0], self.feeder.nodes["k"][nodes]

    def _priced_units(self) -> Array:
        base, costs = self.feeder.base_mva, self.costs
        records = self.units.records()
        records["p_linear"] = costs.per_mw * base / self.cost_scale
        records["q_linear"] = costs.per_mvar * base / self.cost_scale
        records["p_square"] = costs.per_mw2 * base**2 / self.cost_scale
        records["q_square"] = costs.per_mvar2 * base**2 / self.cost_scale
        records["piecewise"][list(costs.segments)] = 1
        return records

    def _cost_segments(self) -> list[Constraints]:
        """A piecewise linear cost is an unknown that lies above each of its lines."""
        return [
            limits.constraints(
                SEGMENT,
                np.full(len(slopes), self.units.rows[unit]),
                self.units.elements[unit],
                slope0=slopes * self.feeder.base_mva / self.cost_scale,
                slope2=-1,
                offset=offsets / self.cost_scale,
            )
            for unit, (slopes, offsets) in self.costs.segments.items()
        ]
