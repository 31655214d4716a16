"""The tables poly_cost and pwl_cost, as the cost columns of a network's generators."""

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError
from fastrlf.io.pandapower import fields
from fastrlf.io.pandapower.tables import HostObject, Table, Tables
from fastrlf.network.costs import COST_FIELDS, points_text

_PRICED_TABLES = ("ext_grid", "gen", "sgen", "load", "storage", "dcline")
_CONSUMERS = ("load", "storage")  # their costs are of the power that they draw

Element = tuple[str, int]  # the name of a table, and a row of it


class Costs:
    """The costs of a net's elements, by the power that each generates.

    A faulty cost must not stop a load flow, so `faults` gets a phrase for it.
    """

    def __init__(self, tables: Tables) -> None:
        self.faults = [
            f"{role.reason} in {name}"
            for name, role in fields.OLD_COSTS.items()
            if tables[name].size
        ]
        self._tables = tables
        self._coefficients: dict[Element, Floats] = {}  # in the order of COST_FIELDS
        self._points: dict[Element, str] = {}
        self._priced: set[Element] = set()
        try:
            self._read_polynomials(tables["poly_cost"])
            self._read_piecewise(tables["pwl_cost"])
        except InputError as error:
            self.faults.append(f"the costs, which could not be read ({error})")

    def columns(self, table: Table) -> dict[str, Array]:
        """The cost columns for all elements of a table."""
        coefficients = np.zeros((len(COST_FIELDS), table.size))
        points = np.full(table.size, "", object)
        for (name, row), values in self._coefficients.items():
            if name == table.name:
                coefficients[:, row] = values
        for (name, row), text in self._points.items():
            if name == table.name:
                points[row] = text
        return {**dict(zip(COST_FIELDS, coefficients, strict=True)), "gen_cost_points": points}

    def _read_polynomials(self, costs: Table) -> None:
        if not costs.size:
            return
        sign = np.where(np.isin(costs.text("et"), _CONSUMERS), -1, 1)
        coefficients = np.column_stack(
            [
                costs.number("cp0_eur", 0) + costs.number("cq0_eur", 0),
                costs.number("cp1_eur_per_mw", 0) * sign,
                costs.number("cp2_eur_per_mw2", 0),
                costs.number("cq1_eur_per_mvar", 0) * sign,
                costs.number("cq2_eur_per_mvar2", 0),
            ]
        )
        for row, element in self._elements(costs).items():
            self._claim(element, costs.label(row))
            self._coefficients[element] = coefficients[row]

    def _read_piecewise(self, costs: Table) -> None:
        if not costs.size:
            return
        is_of_q = costs.text("power_type") == "q"
        for row, element in self._elements(costs).items():
            if is_of_q[row]:
                self.faults.append(f"the piecewise linear cost of Q in {costs.label(row)}")
                continue
            self._claim(element, costs.label(row))
            is_consumer = element[0] in _CONSUMERS
            self._points[element] = _points_text(costs.cells("points")[row], is_consumer)

    def _elements(self, costs: Table) -> dict[int, Element]:
        """The element that each row of costs names. A row that names none is a fault."""
        names = costs.text("et").tolist()
        rows_by_id = {
            name: {index: row for row, index in enumerate(self._tables[name].ids.tolist())}
            for name in _PRICED_TABLES
            if name in names
        }
        elements = {}
        for row, index in enumerate(costs.number("element").tolist()):
            name = names[row]
            if index in rows_by_id.get(name, ()):
                elements[row] = (name, rows_by_id[name][index])
            else:
                self.faults.append(
                    f"the cost in {costs.label(row)}, as the net has no {name:.20} {index:.0f} "
                    "that could bear it"
                )
        return elements

    def _claim(self, element: Element, cost_label: str) -> None:
        """Note that an element has a cost. pandapower refuses a second one."""
        if element in self._priced:
            name, row = element
            label = self._tables[name].label(row)
            self.faults.append(f"the cost in {cost_label}, as {label} has another one")
        self._priced.add(element)


def _points_text(pieces: HostObject, is_consumer: bool) -> str:
    """The points of a cost that is given as the start, the end and the slope of each piece.

    For faulty pieces the text says what is wrong, and the optimal power flow quotes it.
    """
    try:
        start_mw, end_mw, slope = np.array(pieces, float).T
        first_cost = start_mw[0] * slope[0]
    except (TypeError, ValueError, IndexError):
        return "unreadable"
    if not np.array_equal(start_mw[1:], end_mw[:-1]):
        return "not consecutive"
    p_mw = np.append(start_mw[0], end_mw)
    costs = np.cumsum(np.append(first_cost, (end_mw - start_mw) * slope))
    if is_consumer:
        return points_text(np.column_stack([-p_mw, costs])[::-1])
    return points_text(np.column_stack([p_mw, costs]))
