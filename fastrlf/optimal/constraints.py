"""The limits of a network and its generators, each as a function h <= 0 of one row of a point."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastrlf.compiled.types import Array, Booleans, Floats, Integers
from fastrlf.errors import InputError
from fastrlf.network import Network
from fastrlf.network.internal import label_of
from fastrlf.network.units import ratings_mva
from fastrlf.optimal.capability import capability_of
from fastrlf.optimal.feeder import Feeder
from fastrlf.optimal.generating_units import Units
from fastrlf.optimal.kernels.layout import LIMIT, Shape
from fastrlf.radial.flows import flows_for
from fastrlf.result.optimal import Limit

# Two kinds of constraint are no limit of the user's.
GUARD = "guard"  # keeps a power or a voltage finite where the user gave no limit
SEGMENT = "segment"  # keeps a piecewise linear cost above one of its lines

WIDEST_POWER = 100.0  # times the power base; a limit beyond this counts as none
_LOWEST_VM_PU = 0.3  # the guard on voltages
_HIGHEST_VM_PU = 1e3  # a limit beyond this counts as none
_NARROWEST_BAND_PU = 1e-6  # the method needs an interior, so a fixed voltage gets this width
_WIDEST_START_PU = 0.2  # a source starts in the upper part of a band that is wider than this
_WIDEST_ANGLE_DEGREE = 90.0  # no operating point has more across an impedance


class Constraints(NamedTuple):
    """Records for the kernels, and for each its kind and the position of its element."""

    records: Array
    kinds: Array  # a `Limit`, GUARD or SEGMENT, as text
    elements: Integers


def constraints(
    kind: str | Array, rows: Array, elements: ArrayLike, **fields: ArrayLike
) -> Constraints:
    """One constraint on each of these rows of a point. `fields` are those of a LIMIT record."""
    records = np.zeros(len(rows), LIMIT)
    records["row"] = rows
    for key, values in fields.items():
        records[key] = values
    return Constraints(records, np.full(len(rows), kind), np.full(len(rows), elements, np.int64))


def joined(parts: list[Constraints]) -> Constraints:
    """All of them as one table."""
    return Constraints(
        np.concatenate([part.records for part in parts], dtype=LIMIT),
        np.concatenate([part.kinds for part in parts]),
        np.concatenate([part.elements for part in parts]),
    )


def power_ranges(units: Units) -> list[Constraints]:
    """The bounds on each P and Q that is free."""
    parts = []
    for kind, slope, sign, bounds, is_free in (
        (Limit.P_MIN, "slope0", -1, units.p.low, units.p.is_free),
        (Limit.P_MAX, "slope0", 1, units.p.high, units.p.is_free),
        (Limit.Q_MIN, "slope1", -1, units.q.low, units.q.is_free),
        (Limit.Q_MAX, "slope1", 1, units.q.high, units.q.is_free),
    ):
        reach = sign * bounds[is_free]
        kinds = np.where(reach < WIDEST_POWER, kind, GUARD)
        fields: dict[str, ArrayLike] = {slope: sign, "offset": -np.minimum(reach, WIDEST_POWER)}
        parts.append(constraints(kinds, units.rows[is_free], units.elements[is_free], **fields))
    return parts


def inverter_ratings(units: Units) -> Constraints:
    """The limits on P and Q together: (p² + q²) / rating² - 1 <= 0."""
    is_rated = (units.ratings > 0) & (units.ratings < WIDEST_POWER)
    return constraints(
        Limit.INVERTER,
        units.rows[is_rated],
        units.elements[is_rated],
        curvature=units.ratings[is_rated] ** -2.0,
        offset=-1,
    )


def capability_curves(net: Network, units: Units, base_mva: float) -> list[Constraints]:
    """The lines around the convex hull of each curve, over its generator's range of P."""
    parts = []
    has_curve = units.take(net.gen_capability_points != "", False)
    for unit in np.flatnonzero(has_curve & (units.p.is_free | units.q.is_free)).tolist():
        generator = int(units.elements[unit])
        curve = capability_of(net, generator)
        p_range = np.clip([units.p.low[unit], units.p.high[unit]], -WIDEST_POWER, WIDEST_POWER)
        low_mw, high_mw = p_range * base_mva
        for kind, boundary, sign in (
            (Limit.CAPABILITY_MIN, curve.lower, -1),
            (Limit.CAPABILITY_MAX, curve.upper, 1),
        ):
            slopes, offsets_mvar = boundary.convex_lines(low_mw, high_mw, sign)
            rows = np.full(len(slopes), units.rows[unit])
            offsets = -sign * offsets_mvar / base_mva
            parts.append(
                constraints(
                    kind, rows, generator, slope0=-sign * slopes, slope1=sign, offset=offsets
                )
            )
    return parts


class VoltageBands:
    """The lowest and highest voltage of each node, and which sources keep theirs."""

    def __init__(self, net: Network, feeder: Feeder, units: Units) -> None:
        tree = feeder.tree
        self._bus_of = tree.bus_of
        self._is_copy = np.isin(np.arange(len(tree.nodes)), feeder.loops.copies)
        junctions = len(net.junction_ids)
        self.low = np.append(net.vm_min_pu, np.zeros(junctions))[tree.bus_of]
        self.high = np.append(net.vm_max_pu, np.full(junctions, np.inf))[tree.bus_of]
        is_crossed = self.low > self.high
        if is_crossed.any():
            bus = label_of(net, "bus", tree.bus_of[is_crossed.argmax()])
            raise InputError(f"vm_min_pu of {bus} is above its vm_max_pu; correct one")

        # A source moves between its bus's limits if it has both. It starts in their middle.
        low, high = self.low[: tree.roots], self.high[: tree.roots]
        has_band = (low > 0) & np.isfinite(high) & ~net.source_vm_fixed
        self.source_vm_pu = np.array(net.source_vm_pu)
        self.source_vm_pu[has_band] = (np.maximum(low, high - _WIDEST_START_PU) + high)[
            has_band
        ] / 2
        self.is_held: Booleans = np.zeros(len(tree.nodes), bool)
        self.is_held[: tree.roots] = ~has_band | (high - low < _NARROWEST_BAND_PU)

        self.set_points = np.full(len(tree.nodes), np.nan)  # of generators that are not dispatched
        holders = units.holds_voltage
        self.set_points[units.nodes[holders]] = net.gen_vm_pu[units.elements[holders]]

    def constraints(self) -> list[Constraints]:
        """The bounds on the squared voltage of each node that can move."""
        low = np.fmax(self.low, self.set_points)
        high = np.fmin(self.high, self.set_points)
        widening = np.where(high - low < _NARROWEST_BAND_PU, _NARROWEST_BAND_PU / 2, 0)
        nodes = np.flatnonzero(~self.is_held & ~self._is_copy)
        kinds = np.where(low[nodes] > _LOWEST_VM_PU, Limit.VM_MIN, GUARD)
        floors = np.maximum(low - widening, _LOWEST_VM_PU)[nodes] ** 2
        capped = nodes[high[nodes] < _HIGHEST_VM_PU]
        ceilings = (high + widening)[capped] ** 2
        return [
            constraints(kinds, nodes, self._bus_of[nodes], slope0=-1, offset=floors),
            constraints(Limit.VM_MAX, capped, self._bus_of[capped], slope0=1, offset=-ceilings),
        ]


def branch_ratings(net: Network, feeder: Feeder) -> list[Constraints]:
    """At each end, |S|² / rating² - 1 <= 0 for a power, and |S|² / rating² - v <= 0 for a current.

    A branch carries the complex `share` of its node's series flow, and the power of its own shunt.
    """
    branches = flows_for(net).branches
    share = branches["share_re"] + 1j * branches["share_im"]
    node = feeder.tree.branch_node
    carries_flow = (node >= 0) & (share != 0)
    # An infinite allowance is capped, as 0 for no rating times infinity would be NaN.
    usable = np.minimum(net.max_loading_percent, np.finfo(np.float32).max) / 100 / feeder.base_mva
    power, from_current, to_current = (rating * usable for rating in ratings_mva(net))
    near_current, far_current = feeder.near_and_far(from_current, to_current)

    def at_end(shape: Shape, ratings: Floats, **bound: float) -> Constraints:
        rated = np.flatnonzero(carries_flow & (ratings > 0) & (ratings < WIDEST_POWER))
        # At the far end the series flow leaves the branch, and the shunt's power enters it.
        shunts = feeder.near_shunts if shape is Shape.NEAR_END else -feeder.far_shunts
        shunts = shunts[rated] / share[rated]
        return constraints(
            Limit.RATING,
            feeder.rows.branches + node[rated],
            rated,
            shape=shape,
            curvature=(np.abs(share[rated]) / ratings[rated]) ** 2,
            shunt_p=shunts.real,
            shunt_q=shunts.imag,
            **bound,
        )

    return [
        at_end(Shape.NEAR_END, power, offset=-1),
        at_end(Shape.FAR_END, power, offset=-1),
        at_end(Shape.NEAR_END, near_current, slope2=-1),
        at_end(Shape.FAR_END, far_current, slope2=-1),
    ]


def angle_limits(net: Network, feeder: Feeder) -> list[Constraints]:
    """The bounds on the angle of a branch's from end less that of its to end.

    Across its impedance the voltage turns by δ, the angle of (k v - r P - x Q) + j (r Q - x P).
    A bound δ <= b is the half plane Im cos b - Re sin b <= 0, which is linear in P, Q and v.
    """
    closed = feeder.closed_branches
    is_crossed = net.angle_min_degree[closed] > net.angle_max_degree[closed]
    if is_crossed.any():
        branch = label_of(net, "branch", closed[is_crossed.argmax()])
        raise InputError(f"angle_min_degree of {branch} is above its angle_max_degree; correct one")
    parts = []
    for kind, sign, bounds in (
        (Limit.ANGLE_MIN, -1, net.angle_min_degree),
        (Limit.ANGLE_MAX, 1, net.angle_max_degree),
    ):
        room_degree = sign * (bounds - net.shift_degree)
        limited = closed[room_degree[closed] < _WIDEST_ANGLE_DEGREE]
        # The limit is side δ <= room, as δ leads from the near end to the far one.
        side = np.where(feeder.tree.entered_from_below[limited], sign, -sign)
        room = np.radians(np.maximum(room_degree[limited], -_WIDEST_ANGLE_DEGREE))
        by_im = side * np.cos(room)
        by_re = -np.sin(room)
        node = feeder.tree.branch_node[limited]
        r, x, k = (feeder.nodes[key][node] for key in ("r", "x", "k"))
        parts.append(
            constraints(
                kind,
                feeder.rows.branches + node,
                limited,
                slope0=-by_im * x - by_re * r,
                slope1=by_im * r - by_re * x,
                slope2=by_re * k,
            )
        )
    return parts
