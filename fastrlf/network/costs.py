"""Generators' costs and curves. The points of a curve are text, as in "0 0; 1 20; 2 50"."""

from collections.abc import Iterable

import numpy as np

from fastrlf.compiled.types import Floats
from fastrlf.errors import InputError

# The coefficients of 1, P, P squared, Q and Q squared.
COST_FIELDS = (
    "gen_cost_fixed",
    "gen_cost_per_mw",
    "gen_cost_per_mw2",
    "gen_cost_per_mvar",
    "gen_cost_per_mvar2",
)
_SLOPE_ROUNDING = 1e-9  # of the steepest slope; points on one line may fall short of it by this


def points_text(points: Iterable[Iterable[float]]) -> str:
    """The text of some points, which keeps every digit."""
    return "; ".join(" ".join(repr(float(value)) for value in point) for point in points)


def points_of(text: str, width: int = 2) -> Floats | None:
    """The (points, width) values of a text. None unless it has two or more, with P rising."""
    try:
        points = np.array([point.split() for point in text.split(";")], float)
    except ValueError:
        return None
    is_curve = points.shape[1] == width and len(points) > 1 and np.isfinite(points).all()
    return points if is_curve and (np.diff(points[:, 0]) > 0).all() else None


def cost_segments(text: str, label: str) -> tuple[Floats, Floats]:
    """The slope of each segment of a piecewise linear cost, and its line's value at P = 0.

    `label` names the generator in errors.
    """
    points = points_of(text)
    if points is None:
        raise InputError(
            f"the cost of {label} is {text!r:.60}; write points with rising P, as in '0 0; 1 20'"
        )
    p_mw, cost = points.T
    slopes = np.diff(cost) / np.diff(p_mw)
    if (np.diff(slopes) < -_SLOPE_ROUNDING * np.abs(slopes).max()).any():
        raise InputError(f"the cost of {label} is not convex; its slopes must rise")
    return slopes, cost[:-1] - slopes * p_mw[:-1]
