"""MATPOWER's gencost matrix, to and from the cost columns of a network.

The matrix has a row for the cost of each generator's P, and may have as many more for its Q.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastrlf.checks import LARGEST
from fastrlf.compiled.types import Floats
from fastrlf.errors import warn
from fastrlf.network.balanced import Network
from fastrlf.network.costs import points_of, points_text
from fastrlf.network.ppc import COST, MODEL, NCOST


class CostModel(IntEnum):
    PIECEWISE_LINEAR = 1
    POLYNOMIAL = 2


class _Cost(NamedTuple):
    """One row: a polynomial of at most the second degree, or else the text of its points."""

    constant: float = 0.0
    linear: float = 0.0
    quadratic: float = 0.0
    points: str = ""


_UNREADABLE = _Cost(np.nan, np.nan, np.nan)


def _cost_of_row(row: list[float]) -> _Cost:
    model = row[MODEL]
    if model not in tuple(CostModel) or not row[NCOST].is_integer():
        return _UNREADABLE
    count = int(row[NCOST]) * (2 if model == CostModel.PIECEWISE_LINEAR else 1)
    values = row[COST : COST + count]
    if len(values) != count or not all(abs(value) < LARGEST for value in values):
        return _UNREADABLE
    if model == CostModel.PIECEWISE_LINEAR:
        return _Cost(points=points_text(zip(values[::2], values[1::2], strict=True)))
    constant, linear, quadratic, *higher = [*reversed(values), 0.0, 0.0, 0.0]
    return _UNREADABLE if any(higher) else _Cost(constant, linear, quadratic)


def cost_columns(gencost: ArrayLike, generator_count: int) -> dict[str, ArrayLike]:
    """A network's cost columns. A cost that cannot be read is NaN, which stops only `optimize`."""
    try:
        rows = np.array(gencost, float, ndmin=2)
    except (TypeError, ValueError):
        return {"gen_cost_per_mw": np.nan}
    has_rows_for_all = len(rows) in (generator_count, 2 * generator_count)
    if rows.ndim != 2 or not has_rows_for_all or rows.shape[1] <= NCOST:
        return {"gen_cost_per_mw": np.nan}

    costs = [_cost_of_row(row) for row in rows.tolist()]
    of_p = costs[:generator_count]
    # A network has no piecewise linear cost of Q.
    of_q = [_UNREADABLE if cost.points else cost for cost in costs[generator_count:]]
    of_q = of_q or [_Cost()] * generator_count
    return {
        "gen_cost_fixed": [p.constant + q.constant for p, q in zip(of_p, of_q, strict=True)],
        "gen_cost_per_mw": [cost.linear for cost in of_p],
        "gen_cost_per_mw2": [cost.quadratic for cost in of_p],
        "gen_cost_per_mvar": [cost.linear for cost in of_q],
        "gen_cost_per_mvar2": [cost.quadratic for cost in of_q],
        "gen_cost_points": [cost.points for cost in of_p],
    }


def _polynomial_row(*coefficients: float) -> list[float]:
    """The coefficients run from the highest power down."""
    return [CostModel.POLYNOMIAL, 0, 0, len(coefficients), *coefficients]


def _row_for_p(net: Network, generator: int) -> list[float]:
    constant = net.gen_cost_fixed[generator]
    linear = net.gen_cost_per_mw[generator]
    quadratic = net.gen_cost_per_mw2[generator]
    if not net.gen_cost_points[generator]:
        return _polynomial_row(quadratic, linear, constant)
    points = points_of(net.gen_cost_points[generator])
    if points is None or quadratic != 0:
        warn(
            "a MATPOWER case cannot hold the cost of the generator at bus "
            f"{net.gen_bus[generator]}, so it is NaN"
        )
        return _polynomial_row(np.nan)
    points[:, 1] += constant + linear * points[:, 0]
    return [CostModel.PIECEWISE_LINEAR, 0, 0, len(points), *points.ravel()]


def gencost_matrix(net: Network, added_count: int) -> Floats | None:
    """The gencost matrix, with `added_count` more generators that are free. None without costs."""
    free_rows = [_polynomial_row(0, 0, 0)] * added_count
    rows = [_row_for_p(net, generator) for generator in range(len(net.gen_bus))] + free_rows
    if net.gen_cost_per_mvar.any() or net.gen_cost_per_mvar2.any():
        for quadratic, linear in zip(net.gen_cost_per_mvar2, net.gen_cost_per_mvar, strict=True):
            rows.append(_polynomial_row(quadratic, linear, 0))
        rows += free_rows
    width = max(map(len, rows))
    matrix = np.array([row + [0] * (width - len(row)) for row in rows], float)
    return matrix if matrix[:, COST:].any() else None
