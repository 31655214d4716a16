"""The tables of a net as checked NumPy columns."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastrlf.compiled.types import Array, Booleans, Floats, Integers
from fastrlf.errors import InputError, listing
from fastrlf.io.pandapower import fields
from fastrlf.io.pandapower.decoding import PlainTable
from fastrlf.io.pandapower.settings import Settings

HostObject = Any  # of pandapower or pandas, which have no types: a frame, a controller, a writer
Net = HostObject  # a pandapower net, or the entries of its file
ColumnKey = tuple[str, str]  # a table and one of its columns
Overrides = Mapping[ColumnKey, Array]  # columns to use in place of the net's

_NO_TABLE = PlainTable(np.zeros(0, np.int64), {})
_STATUS_ONLY = frozenset({"in_service"})  # all that is read of a table that is not modelled


class Table:
    """The modelled columns of one table. A table that the net lacks has no rows.

    A column that overrides the net's may have a leading axis of steps.
    """

    def __init__(
        self, name: str, frame: HostObject, overrides: Overrides, shows_all: bool = False
    ) -> None:
        """With `shows_all`, the columns that are not modelled can be read too."""
        self.name = name
        self._frame: HostObject = frame if hasattr(frame, "columns") else _NO_TABLE
        self.ids = _index_of(self._frame)
        self.size = len(self.ids)
        self.all_columns: set[str] = set(self._frame.columns) if self.size else set()
        modelled = fields.MODELLED_COLUMNS.get(name, _STATUS_ONLY)
        self._shown = self.all_columns if shows_all else self.all_columns & modelled
        self._cells = {
            column: values for (table, column), values in overrides.items() if table == name
        }

    def __contains__(self, column: str) -> bool:
        return column in self._shown or column in self._cells

    def cells(self, column: str) -> Array:
        """A column as it is stored. It must exist, unless the table is empty."""
        if column not in self._cells:
            if not self.size:
                return self.ids
            if column not in self._shown:
                raise InputError(f"the table {self.name} has no column {column}; add it")
            self._cells[column] = self._stored(column)
        return self._cells[column]

    def _stored(self, column: str) -> Array:
        if isinstance(self._frame, PlainTable):
            return self._frame.columns[column]
        cells = self._frame[column].values
        return cells if isinstance(cells, np.ndarray) else cells.to_numpy(object, na_value=None)

    def number(self, column: str, default: float | Floats = np.nan) -> Floats:
        """A column of numbers. The default stands in for a missing column and for empty cells."""
        if column not in self:
            return np.full(self.size, default, float)
        cells = self.cells(column)
        try:
            if cells.dtype.kind == "O":
                cells = np.array([None if _is_pandas_na(cell) else cell for cell in cells])
            values = cells.astype(float, copy=False)
        except (TypeError, ValueError):
            raise InputError(f"{self.name}.{column} must hold numbers") from None
        if cells.dtype.kind in "iub" or default is np.nan:
            return values
        return np.where(np.isnan(values), default, values)

    def required(self, column: str, used: Booleans | bool = True, positive: bool = False) -> Floats:
        """A column that must have a number in each row that is used. Other bad cells become 1."""
        self.cells(column)  # an error if it is missing
        values = self.number(column)
        is_valid = (values > 0) & (values < np.inf) if positive else np.isfinite(values)
        if is_valid.all():
            return values
        wanted = "a positive number" if positive else "a number"
        self.require(is_valid | ~np.asarray(used), f"{column} must be {wanted}")
        return np.where(is_valid, values, 1.0)

    def flag(self, column: str, default: bool = False) -> Booleans:
        """A column of true and false. The default is for a missing column and for empty cells."""
        if column in self and self.cells(column).dtype == bool:
            return self.cells(column)
        return self.number(column, default) != 0

    def state(self, column: str) -> Booleans:
        """A flag that every row must have, as a default would switch the element on or off."""
        cells = self.cells(column)
        if cells.dtype == bool:
            return cells
        values = self.number(column)
        self.require(~np.isnan(values), f"{column} is empty; set it to True or False")
        return values != 0

    def text(self, column: str) -> Array:
        """A column of strings, as objects. Whatever is no string becomes an empty one."""
        if column not in self:
            return np.full(self.size, "", object)
        cells = self.cells(column).tolist()
        return np.array([cell if isinstance(cell, str) else "" for cell in cells], object)

    def require(self, holds: Booleans, complaint: str) -> None:
        """Raise an error that names the first element for which a condition does not hold."""
        if not holds.all():
            row = int(holds.argmin()) % self.size  # `holds` may have an axis of steps
            raise InputError(f"{self.label(row)}: {complaint}")

    def label(self, row: int | np.integer) -> str:
        """An element's name in messages, such as "line 3"."""
        return f"{self.name} {self.ids[row]}"

    def labels(self) -> list[str]:
        """The label of each element."""
        return [f"{self.name} {index}" for index in self.ids.tolist()]

    def listing(self, is_meant: Booleans) -> str:
        """The labels of the first few of some elements, for a message."""
        rows = np.flatnonzero(is_meant)
        return listing(map(self.label, rows), len(rows))

    def rows_in(
        self, other: "Table", column: str, chosen: Integers | slice = slice(None)
    ) -> Integers:
        """The rows of another table whose ids stand in a column, for the chosen rows of this."""
        wanted = self.required(column)[chosen].astype(np.int64)
        if not len(wanted):
            return wanted
        exists = np.ones(self.size, bool)
        exists[chosen] = False
        rows = wanted
        if other.size:
            order = other.ids.argsort(kind="stable")
            rows = order.take(other.ids[order].searchsorted(wanted), mode="clip")
            exists[chosen] = other.ids[rows] == wanted
        self.require(exists, f"its {column} names no {other.name} of the net; correct it")
        return rows


def _index_of(frame: HostObject) -> Array:
    return frame.rows if isinstance(frame, PlainTable) else frame.index.values


def _is_pandas_na(cell: object) -> bool:
    """Whether this is the empty value of pandas, which `float` refuses."""
    return type(cell).__name__ == "NAType"


def major_and_minor(version: object) -> tuple[int, ...]:
    """The first two numbers of a version."""
    return tuple(int(part) for part in re.findall(r"\d{1,9}", str(version))[:2])


def has_mag0_as_ratio(version: object) -> bool:
    """Whether this version of pandapower takes `mag0_percent` for a plain ratio."""
    return major_and_minor(version) < (3, 4)


class Tables(dict[str, Table]):
    """The tables of a net by name, each read when it is first used, and the options of its run."""

    mag0_unit = 0.01  # the ratio for which a `mag0_percent` of 1 stands

    def __init__(self, net: Net, settings: Settings, overrides: Overrides | None = None) -> None:
        self.net = net
        self.settings = settings
        self.overrides = overrides or {}

    def __missing__(self, name: str) -> Table:
        return self.setdefault(name, Table(name, self.net.get(name), self.overrides))

    def with_overrides(self, overrides: Overrides) -> "Tables":
        """The same net with other values in some columns."""
        changed = Tables(self.net, self.settings, {**self.overrides, **overrides})
        changed.mag0_unit = self.mag0_unit
        return changed

    def with_all_columns(self, name: str) -> Table:
        """A table that also shows the columns that are not modelled, to report or log them."""
        return Table(name, self.net.get(name), self.overrides, shows_all=True)


def characteristic_at(
    steps: Floats, elements: Table, used: Booleans, characteristics: Table, column: str
) -> Floats:
    """A column of a table of characteristics, at the step of each element that uses that table."""
    keys = zip(
        characteristics.number("id_characteristic"), characteristics.number("step"), strict=True
    )
    by_id_and_step = dict(zip(keys, characteristics.number(column), strict=True))
    ids = elements.number("id_characteristic_table")
    values = np.full(elements.size, np.nan)
    for row in np.flatnonzero(used).tolist():
        values[row] = by_id_and_step.get((ids[row], steps[row]), np.nan)
    elements.require(
        ~(used & np.isnan(values)),
        f"{characteristics.name} has no {column} for its id_characteristic_table and its step; "
        "add that row",
    )
    return values
