"""The limits and costs that pandapower's optimal power flow reads, as columns of generators."""

from typing import Any

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError
from fastrlf.io.pandapower.elements import SIGNS, Units
from fastrlf.io.pandapower.tables import Table, Tables
from fastrlf.network.costs import COST_FIELDS, points_text

FLEXIBLE = ("sgen", "load", "storage")
_POLYNOMIAL = (
    "cp0_eur",
    "cp1_eur_per_mw",
    "cp2_eur_per_mw2",
    "cq1_eur_per_mvar",
    "cq2_eur_per_mvar2",
)


def _range(table: Table, part: str, sign: float) -> Floats:
    """(2, elements), of what is generated."""
    ends = sign * np.array(
        [table.number(f"min_{part}", -np.inf), table.number(f"max_{part}", np.inf)]
    )
    return ends if sign > 0 else ends[::-1]


def _points(areas: Any, sign: float) -> str:
    """pandapower gives each piece its start, its end and its slope."""
    try:
        start, end, slope = np.array(areas, float).T
    except (TypeError, ValueError):
        return "unreadable"
    costs = np.cumsum(np.append(start[0] * slope[0], (end - start) * slope))
    points = np.c_[sign * np.append(start[0], end), costs][:: int(sign)]
    return points_text(points) if np.array_equal(start[1:], end[:-1]) else "not consecutive"


def _costs(tables: Tables, table: Table, sign: float) -> dict[str, Any]:
    values, texts = np.zeros((len(COST_FIELDS), table.size)), np.full(table.size, "", object)
    rows = {index: row for row, index in enumerate(table.ids.tolist())}
    for source in (tables["poly_cost"], tables["pwl_cost"]):
        for k in np.flatnonzero(source.text("et") == table.name).tolist():
            if (row := rows.get(source.cells("element")[k])) is None:
                continue
            if source.name == "poly_cost":
                own = np.array([source.number(key, 0)[k] for key in _POLYNOMIAL])
                values[:, row] += own * [1, sign, 1, sign, 1] + [
                    source.number("cq0_eur", 0)[k],
                    0,
                    0,
                    0,
                    0,
                ]
            elif source.text("power_type")[k] == "q":
                values[3, row] = np.nan
            else:
                texts[row] = _points(source.cells("points")[k], sign)
    return dict(zip(COST_FIELDS, values, strict=True)) | {"gen_cost_points": texts}


def _columns(tables: Tables, name: str, sign: float) -> dict[str, Any]:
    table = tables[name]
    low, high = _range(table, "p_mw", sign)
    try:
        costs = _costs(tables, table, sign)
    except (InputError, TypeError):  # which must not stop a load flow
        costs = {"gen_cost_per_mw": np.full(table.size, np.nan)}
    return costs | {"gen_p_min_mw": low, "gen_p_max_mw": high}


def usual_columns(count: int) -> dict[str, Array]:
    usual: dict[str, Any] = dict.fromkeys((*COST_FIELDS, "gen_q_mvar"), 0.0) | {
        "gen_vm_pu": np.nan,
        "gen_in_service": True,
    }
    usual |= {
        f"gen_{key}": far
        for end, far in (("min", -np.inf), ("max", np.inf))
        for key in (f"p_{end}_mw", f"q_{end}_mvar")
    }
    return {key: np.full(count, value) for key, value in usual.items()} | {
        "gen_cost_points": np.full(count, "", object)
    }


def unit_columns(tables: Tables, units: Units) -> dict[str, Array]:
    """A generator that is not controllable has no range of P, and so keeps its set points."""
    found = usual_columns(len(units.at)) | {
        "gen_q_min_mvar": units.q_min.copy(),
        "gen_q_max_mvar": units.q_max.copy(),
    }
    for name in units.rows.keys() & {"ext_grid", "gen"}:
        table, own = tables[name], _columns(tables, name, 1.0)
        if name == "ext_grid":
            own["gen_q_min_mvar"], own["gen_q_max_mvar"] = _range(table, "q_mvar", 1.0)
        else:
            for key, far in (("gen_p_min_mw", -np.inf), ("gen_p_max_mw", np.inf)):
                own[key] = np.where(table.flag("controllable", True), own[key], far)
        for key, values in own.items():
            found[key][units.rows[name]] = values
    return found


def flexible_columns(tables: Tables, name: str, drawn: tuple[Floats, Floats]) -> dict[str, Array]:
    """For all elements of a table, as if each were controllable."""
    sign, table = -SIGNS[name], tables[name]
    found = usual_columns(table.size) | _columns(tables, name, sign)
    found["gen_q_min_mvar"], found["gen_q_max_mvar"] = _range(table, "q_mvar", sign)
    return found | {"gen_p_mw": sign * drawn[0], "gen_q_mvar": sign * drawn[1]}
