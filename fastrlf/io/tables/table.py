"""One table, whose columns are read by their quantities, such as "r" or "status"."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fastrlf.compiled.types import Booleans, Floats
from fastrlf.errors import InputError
from fastrlf.io.tables.cells import Cell, Numbers, flag_of, text_of
from fastrlf.io.tables.columns import Columns
from fastrlf.io.tables.rows import Row
from fastrlf.io.tables.vocabulary import BaseUnit


class Table:
    """Rows of data under recognised columns. A row may be shorter than the header."""

    def __init__(self, columns: Columns, number_reader: Numbers) -> None:
        self.columns = columns
        self.kind = columns.kind
        self.number_reader = number_reader
        self.rows: list[Row] = []
        self.place = ""  # what its messages start with, such as "loads.csv, "

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, quantity: str) -> bool:
        return quantity in self.columns.positions

    def is_in(self, quantity: str, unit: BaseUnit) -> bool:
        """Whether the table has this quantity, and `values` gives it in this unit."""
        return quantity in self and self.columns.units[quantity].base is unit

    def row_number(self, row: int) -> int:
        """Where a row stands in its file."""
        number, _ = self.rows[row]
        return number

    def label(self, quantity: str, row: int) -> str:
        """A cell's name in messages."""
        title = self.columns.header[self.columns.positions[quantity]]
        return f"{self.place}row {self.row_number(row)}: {title!r}"

    def require(self, is_good: Booleans, quantity: str, complaint: str) -> None:
        """Raise an error about the cell of the first row that is not good."""
        if not is_good.all():
            raise InputError(f"{self.label(quantity, int(is_good.argmin()))} {complaint}")

    def cell_in(self, cells: Sequence[Cell], quantity: str) -> Cell:
        """What one row has for a quantity."""
        position = self.columns.positions[quantity]
        return cells[position] if position < len(cells) else ""

    def cells_at(self, position: int) -> list[Cell]:
        """The cells of the column at a position of the header."""
        return [cells[position] if position < len(cells) else "" for _, cells in self.rows]

    def cells(self, quantity: str) -> list[Cell]:
        return self.cells_at(self.columns.positions[quantity])

    def texts(self, quantity: str) -> list[str]:
        """A column as text. All are empty if there is no such column."""
        if quantity not in self:
            return [""] * len(self)
        return list(map(text_of, self.cells(quantity)))

    def bus_names(self, quantity: str) -> list[str]:
        """A column that must name a bus in every row."""
        names = self.texts(quantity)
        if "" in names:
            raise InputError(f"{self.label(quantity, names.index(''))} is empty; name the bus")
        return names

    def values(self, quantity: str, default: float | None) -> Floats:
        """A column in its base unit. `default` is for empty cells or no column; None needs all."""
        if quantity not in self:
            return np.full(len(self), default, float)
        label = partial(self.label, quantity)
        empty = None if default is None else np.nan
        values = self.number_reader.read(self.cells(quantity), label, empty)
        scale = self.columns.units[quantity].scale
        return np.where(np.isnan(values), default or 0.0, values * scale)

    def flags(self, quantity: str, default: bool) -> Booleans:
        """A column of states. `default` is for empty cells or no column."""
        if quantity not in self:
            return np.full(len(self), default)
        flags = [default if cell == "" else flag_of(cell) for cell in self.cells(quantity)]
        if None in flags:
            raise InputError(f"{self.label(quantity, flags.index(None))} must be 1 or 0")
        return np.array(flags, bool)
