"""A generator's capability curve: the least and the most Q at each P."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Floats
from fastrlf.errors import InputError
from fastrlf.network import Network
from fastrlf.network.costs import points_of
from fastrlf.network.internal import label_of


class Boundary(NamedTuple):
    """One side of a curve: straight lines between points, which go on beyond the first and last."""

    p_mw: Floats
    q_mvar: Floats

    def at(self, p_mw: float) -> float:
        """The Q of the boundary at this P."""
        right = self._right_point(p_mw)
        left = right - 1
        slope = (self.q_mvar[right] - self.q_mvar[left]) / (self.p_mw[right] - self.p_mw[left])
        return float(self.q_mvar[left] + slope * (p_mw - self.p_mw[left]))

    def piece_at(self, p_mw: float) -> tuple[float, float]:
        """The range of P over which the boundary is the same straight line as at this P."""
        right = self._right_point(p_mw)
        ends = [-np.inf, *self.p_mw[1:-1].tolist(), np.inf]
        return ends[right - 1], ends[right]

    def _right_point(self, p_mw: float) -> int:
        return int(np.clip(self.p_mw.searchsorted(p_mw), 1, len(self.p_mw) - 1))

    def convex_lines(self, low_mw: float, high_mw: float, sign: int) -> tuple[Floats, Floats]:
        """The slopes and offsets of the lines that enclose the boundary over a range of P.

        `sign` is 1 for an upper boundary and -1 for a lower one. The lines bridge any dent.
        """
        if low_mw == high_mw:
            return np.zeros(1), np.array([self.at(low_mw)])
        inner = self.p_mw[(self.p_mw > low_mw) & (self.p_mw < high_mw)].tolist()
        hull: list[complex] = []  # of the points P + j sign Q, from above
        for p_mw in (low_mw, *inner, high_mw):
            point = complex(p_mw, sign * self.at(p_mw))
            while len(hull) > 1 and _slope(hull[-2], hull[-1]) <= _slope(hull[-1], point):
                hull.pop()
            hull.append(point)
        slopes = np.array([_slope(left, right) for left, right in pairwise(hull)])
        starts = np.array(hull[:-1])
        return sign * slopes, sign * (starts.imag - slopes * starts.real)


class Capability(NamedTuple):
    """Both sides of a curve."""

    lower: Boundary
    upper: Boundary


def capability_of(net: Network, generator: int) -> Capability:
    """Read the curve of a generator that has one."""
    text = str(net.gen_capability_points[generator])
    points = points_of(text, width=3)
    if points is None:
        raise InputError(
            f"the capability curve of {label_of(net, 'generator', generator)} is {text!r:.60}; "
            "write two or more points of P, least Q and most Q with P rising, as in "
            "'0 -1 1; 2 -0.5 0.5'"
        )
    p_mw, q_min_mvar, q_max_mvar = points.T
    return Capability(Boundary(p_mw, q_min_mvar), Boundary(p_mw, q_max_mvar))


def _slope(left: complex, right: complex) -> float:
    return (right.imag - left.imag) / (right.real - left.real)
