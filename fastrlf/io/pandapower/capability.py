"""The reactive power that a gen or an sgen can give: within two limits, or within a curve."""

from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Booleans, Floats
from fastrlf.errors import InputError
from fastrlf.io.pandapower.tables import Table, Tables
from fastrlf.network.costs import points_text

_LEVEL_STRETCH_MW = 1.0  # any length will do, as a network continues a curve's end segments


class Curve(NamedTuple):
    """The least and the most Q over P. It is straight between its points, and level beyond them."""

    p_mw: Floats
    q_min_mvar: Floats
    q_max_mvar: Floats

    def limits_at(self, p_mw: float) -> tuple[float, float]:
        """The least and the most Q at one P."""
        low = np.interp(p_mw, self.p_mw, self.q_min_mvar)
        high = np.interp(p_mw, self.p_mw, self.q_max_mvar)
        return float(low), float(high)

    @property
    def is_level(self) -> bool:
        return not (np.ptp(self.q_min_mvar) or np.ptp(self.q_max_mvar))

    @property
    def has_jump(self) -> bool:
        """Whether two points have the same P."""
        return bool((np.diff(self.p_mw) == 0).any())

    def text(self) -> str:
        """The curve as `gen_capability_points`, with a level segment added at each end."""
        points = np.transpose(self)
        stretch = [_LEVEL_STRETCH_MW, 0, 0]
        return points_text([points[0] - stretch, *points, points[-1] + stretch])


class Curves(NamedTuple):
    """The curves of a table's elements by their rows, and what is wrong with any other."""

    usable: dict[int, Curve]
    faults: dict[int, str]


def has_curve(table: Table) -> Booleans:
    """Which elements are in service and are meant to follow a curve."""
    return table.flag("reactive_capability_curve") & table.state("in_service")


def curves_of(tables: Tables, table: Table) -> Curves:
    """Look up the curve of each element that has one."""
    curves = Curves({}, {})
    rows = np.flatnonzero(has_curve(table))
    if not len(rows):
        return curves
    point_table = tables["q_capability_curve_table"]
    owners = point_table.number("id_q_capability_curve")
    all_points = np.transpose([point_table.number(column) for column in Curve._fields])
    ids = table.number("id_q_capability_characteristic")
    for row in rows.tolist():
        points = all_points[owners == ids[row]]
        if not len(points):
            curves.faults[row] = "is not in q_capability_curve_table"
        elif not np.isfinite(points).all():
            curves.faults[row] = "has an empty cell in q_capability_curve_table"
        elif (np.diff(points[:, 0]) < 0).any():
            curves.faults[row] = "is not in the order of p_mw in q_capability_curve_table"
        else:
            curves.usable[row] = Curve(*points.T)
    return curves


def reactive_limits(tables: Tables, table: Table, follow_curves: bool) -> tuple[Floats, Floats]:
    """The least and the most Mvar of each element.

    A curve that is followed takes the place of the stated limits. As in pandapower, it is read
    at the element's `p_mw` before any scaling.
    """
    low = table.number("min_q_mvar", -np.inf)
    high = table.number("max_q_mvar", np.inf)
    if not follow_curves or not has_curve(table).any():
        return low, high
    curves = curves_of(tables, table)
    if curves.faults and tables.settings.enforce_q_lims:
        row, fault = next(iter(curves.faults.items()))
        raise InputError(f"{table.label(row)}: its curve {fault}; correct that")
    low = low.copy()
    high = high.copy()
    p_mw = table.number("p_mw", 0)
    for row, curve in curves.usable.items():
        low[row], high[row] = curve.limits_at(p_mw[row])
    return low, high
