"""Generators' costs. The points of a piecewise linear one are text, as in "0 0; 1 20; 2 50"."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from fastrlf.compiled.types import Floats
from fastrlf.errors import InputError, warn

COST_FIELDS = tuple(
    f"gen_cost_{key}" for key in ("fixed", "per_mw", "per_mw2", "per_mvar", "per_mvar2")
)


def points_text(points: Iterable[Iterable[float]]) -> str:
    return "; ".join(" ".join(repr(float(value)) for value in point) for point in points)


def points_of(text: str) -> Floats | None:
    """None unless it holds two or more points, with P rising."""
    try:
        points = np.array([part.split() for part in text.split(";")], float)
    except ValueError:
        return None
    is_curve = points.shape[1] == 2 and len(points) > 1 and np.isfinite(points).all()
    return points if is_curve and (np.diff(points[:, 0]) > 0).all() else None


def cost_segments(text: str, label: str) -> tuple[Floats, Floats]:
    """The slope and the offset of each."""
    if (points := points_of(text)) is None:
        raise InputError(
            f"the cost of {label} is {text!r:.60}; write points with rising P, as in '0 0; 1 20'"
        )
    slopes = np.diff(points[:, 1]) / np.diff(points[:, 0])
    if (np.diff(slopes) < -1e-9 * np.abs(slopes).max()).any():
        raise InputError(f"the cost of {label} is not convex; its slopes must rise")
    return slopes, points[:-1, 1] - slopes * points[:-1, 0]


def costs_of_matrix(gencost: Any, count: int) -> dict[str, Any]:
    """The columns for MATPOWER's gencost. What cannot be read is NaN, and stops no load flow."""
    found, texts = np.zeros((2 * count, 3)), [""] * count
    try:
        rows = np.array(gencost, float, ndmin=2)
    except (TypeError, ValueError):
        rows = np.zeros((0, 0))
    if rows.ndim != 2 or len(rows) not in (count, 2 * count) or rows.shape[1] < 4:
        return {"gen_cost_per_mw": np.nan}
    for k, (model, _, _, size, *values) in enumerate(rows.tolist()):
        length = int(size * (3 - model)) if model in (1, 2) and size in range(999) else -1
        own = values[:length]
        if len(own) != length or not all(abs(each) < 1e30 for each in own):
            found[k] = np.nan
        elif model == 2:
            found[k] = np.nan if any(own[:-3]) else [*own[::-1], 0, 0, 0][:3]
        elif k < count:
            texts[k] = points_text(zip(own[::2], own[1::2], strict=True))
        else:
            found[k] = np.nan
    of_p, of_q = found[:count].T, found[count:].T
    columns = dict(zip(COST_FIELDS, (of_p[0] + of_q[0], *of_p[1:], *of_q[1:]), strict=True))
    return columns | {"gen_cost_points": texts}


def matrix_of_costs(net: Any, added: int) -> Floats | None:
    """MATPOWER's gencost, with `added` more generators that cost nothing. None without costs."""
    fixed, linear, square, *of_q = (
        np.append(getattr(net, key), np.zeros(added)) for key in COST_FIELDS
    )
    rows = [[2, 0, 0, 3, *own] for own in zip(square, linear, fixed, strict=True)]
    for k, text in enumerate(net.gen_cost_points.tolist()):
        if text and (points := points_of(text)) is not None and square[k] == 0:
            points[:, 1] += fixed[k] + linear[k] * points[:, 0]
            rows[k] = [1, 0, 0, len(points), *points.ravel()]
        elif text:
            rows[k] = [2, 0, 0, 1, np.nan]
            warn(
                f"a MATPOWER case cannot hold the cost of the generator at bus {net.gen_bus[k]}, "
                "so it is NaN"
            )
    if np.any(of_q):
        rows += [[2, 0, 0, 3, second, first, 0] for first, second in zip(*of_q, strict=True)]
    width = max(map(len, rows))
    matrix = np.array([row + [0] * (width - len(row)) for row in rows], float)
    return matrix if matrix[:, 4:].any() else None
