"""One table, with its columns recognised and its rows sorted into data and the rest."""

import re
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from fastrlf.errors import InputError, warn
from fastrlf.io import limits
from fastrlf.io.tables import headers
from fastrlf.io.tables.cells import Cell, Numbers, flag_of, is_number, name_key, text_of
from fastrlf.io.tables.grid import Row, data_rows, is_total, take_header
from fastrlf.io.tables.headers import KIND_WORDS, Column, recognise
from fastrlf.kernels.layout import Floats

COLUMNS_HINT = 'columns="from,to,r_ohm,x_ohm,p_kw,q_kvar" (--columns)'


class Layout(NamedTuple):
    """What the caller says about the tables."""

    columns: Sequence[str]
    ignore: Collection[str]
    decimal: str | None


def _quantities(cells: Sequence[Cell], kind: str) -> set[str]:
    found = (recognise(cell, kind) for cell in cells[: limits.TABLE_COLUMNS])
    return {column.quantity for column in found if column}


def header_score(cells: Sequence[Cell]) -> int:
    if sum(map(is_number, cells[:20])) > 1:
        return 0
    score = max(len(_quantities(cells, kind)) for kind in KIND_WORDS)
    return score if 2 * score >= len(cells) - cells.count("") or score > 1 else 0


def width_score(columns: Sequence[str], cells: Sequence[Cell]) -> int:
    """How well a row fits columns that the caller named."""
    return (len(cells) == len(columns)) * (1 + sum(map(is_number, cells)))


def kind_of(name: str, header: Sequence[Cell]) -> str | None:
    """What a table lists, by its headers and the last telling word of its name."""
    if {"from", "to"} <= _quantities(header, "line"):
        return "line"
    for word in reversed(re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)):
        for kind, words in KIND_WORDS.items():
            if word.lower().removesuffix("data") in words:
                return kind
    return "bus" if {"bus", "kv"} <= _quantities(header, "bus") else None


def split_header(rows: Iterator[Row], layout: Layout) -> tuple[list[Cell] | None, Iterator[Row]]:
    """The header and the rows below it. Given columns take the place of any header."""
    if layout.columns:
        for row in rows:  # titles and the old header have fewer numbers than r and x
            if sum(map(is_number, row[1])) >= 2 and 2 * len(row[1]) > len(layout.columns):
                return list(layout.columns), chain([row], rows)
        return list(layout.columns), rows
    found, rows = take_header(rows, header_score)
    if found is None:
        return None, rows
    header = found[1]
    for row in rows:  # units may have a row of their own
        if len(row[1]) > len(header) or not all(map(headers.is_unit, row[1])):
            return header, chain([row], rows)
        header[: len(row[1])] = [f"{a} {b}".strip() for a, b in zip(header, row[1], strict=False)]
        break
    return header, rows


class Table:
    """`place` goes in front of errors, and `known` are the keys of bus names in other tables."""

    def __init__(
        self,
        place: str,
        kind: str,
        header: list[Cell],
        rows: Iterator[Row],
        separator: str,
        layout: Layout,
        known: Collection[str],
    ) -> None:
        self.place, self.kind, self._header = place, kind, header
        self._numbers = Numbers(layout.decimal, separator)
        if len(header) > limits.TABLE_COLUMNS:
            raise InputError(
                f"there are more than {limits.TABLE_COLUMNS} columns, which is the limit"
            )
        self.columns: dict[str, tuple[int, Column]] = {}
        unknown = self._recognise(layout)
        self._keys = ("from", "to") if kind == "line" else ("bus",)
        for quantity in self._keys + (("r", "x") if kind == "line" else ()):
            if quantity not in self.columns:
                raise InputError(
                    f"the {kind} table has no column for {quantity!r} among {header!r:.200}; "
                    f"rename one, or name them all with {COLUMNS_HINT}"
                )
        self._rows: list[Row] = []
        most = min(2 * limits.BUSES, limits.TABLE_CELLS // len(header))
        for number, cells in data_rows(rows, header):
            if len(self._rows) == most:
                raise InputError(f"there are more than {most:,} rows, which is the limit")
            if not self._is_labelled_total(cells, known):
                self._rows.append((number, cells))
        measured = [
            q for q, (_, column) in self.columns.items() if column.form or q in ("tap", "pf")
        ]
        self._numbers.learn(chain.from_iterable(map(self.cells, measured)))
        self._drop_last_if_sum(measured)
        self._check_rows(unknown)

    def _recognise(self, layout: Layout) -> list[int]:
        """Fill `columns`, and return the positions of those that are not understood."""
        unknown, ignored = [], {headers.squash(name) for name in layout.ignore}
        for position, name in enumerate(self._header):
            column = recognise(name, self.kind)
            if headers.squash(name) in ignored or (
                not column and headers.is_harmless(name, self.kind)
            ):
                continue
            if column is None:
                unknown.append(position)
            elif column.form is None:
                units = headers.unit_examples(column.quantity, self.kind)
                raise InputError(
                    f"the column {name!r} states no unit; add one to its header ({units}, ...), or "
                    f"name the columns with {COLUMNS_HINT}"
                )
            elif self.columns.setdefault(column.quantity, (position, column))[0] != position:
                if column.quantity != "id":
                    other = self._header[self.columns[column.quantity][0]]
                    raise InputError(
                        f"the columns {other!r} and {name!r} give the same thing; leave one out "
                        "with ignore= (--ignore)"
                    )
        if self.kind == "bus" and "bus" not in self.columns and "id" in self.columns:
            self.columns["bus"] = self.columns.pop("id")
        return unknown

    def _at(self, cells: Sequence[Cell], quantity: str) -> Cell:
        position = self.columns[quantity][0]
        return cells[position] if position < len(cells) else ""

    def _is_labelled_total(self, cells: Sequence[Cell], known: Collection[str]) -> bool:
        """A row that names its buses is data, whatever else it says."""
        names = [self._at(cells, key) for key in self._keys]
        if "" in names or "-" in names:
            return any(map(is_total, cells))
        return (
            self.kind != "line" and is_total(names[0]) and name_key(text_of(names[0])) not in known
        )

    def _drop_last_if_sum(self, measured: Sequence[str]) -> None:
        """A total row may have no label, or may have added up the bus numbers as well."""
        last = self._rows[-1][1] if len(self._rows) > 1 else []
        unnamed = all(self._at(last, key) == "" for key in self._keys)
        if unnamed or (len(self._rows) > 2 and any(map(is_total, last))):
            filled = [
                q for q in (measured if unnamed else self._keys) if is_number(self._at(last, q))
            ]
            if all(is_number(cell) or cell == "" for q in filled for cell in self.cells(q)):
                columns = [self.values(quantity, 0.0) for quantity in filled]
                if columns and all(
                    np.isclose(each[:-1].sum(), each[-1], 1e-3 * unnamed) for each in columns
                ):
                    self._rows.pop()

    def _check_rows(self, unknown: Sequence[int]) -> None:
        marked = [row for row in self._rows if str(row[1][0]).startswith("#")]
        if 0 < len(marked) < len(self._rows):
            raise InputError(
                f"row {marked[0][0]}: this may be a comment or a name; start a comment with '# ' "
                'and a name with "\'#"'
            )
        empty = [q for q in ("p", "q") if q in self and not any(c != "" for c in self.cells(q))]
        if len(empty) == 1 and self._rows:
            warn(f"the column for {empty[0].upper()} of the {self.kind} table is empty; taking 0")
        for position in unknown:
            cells = [
                row[position]
                for _, row in self._rows
                if row[position : position + 1] not in ([], [""])
            ]
            name = self._header[position] or f"number {position + 1}"
            counts = [text_of(cell) for cell in cells] in (
                [str(k) for k in range(start, start + len(self))] for start in (0, 1)
            )
            if not cells or (counts and position == 0):
                continue
            if any(is_number(cell) or flag_of(cell) is not None for cell in cells):
                raise InputError(
                    f"the column {name!r:.60} is not understood; rename it, or leave it out with "
                    "ignore= (--ignore) if it has no bearing on the load flow"
                )
            warn(f"the text column {name!r:.60} of the {self.kind} table is unknown and left out")

    def __len__(self) -> int:
        return len(self._rows)

    def __contains__(self, quantity: str) -> bool:
        return quantity in self.columns

    def form(self, quantity: str) -> str:
        return self.columns[quantity][1].form or ""

    def label(self, quantity: str, row: int) -> str:
        """A cell's name in messages."""
        header = self._header[self.columns[quantity][0]]
        return f"{self.place}row {self._rows[row][0]}: {header!r}"

    def cells(self, quantity: str) -> list[Cell]:
        at = self.columns[quantity][0]
        return [cells[at] if at < len(cells) else "" for _, cells in self._rows]

    def names(self, quantity: str) -> list[str]:
        names = [text_of(cell) for cell in self.cells(quantity)]
        if "" in names:
            raise InputError(f"{self.label(quantity, names.index(''))} is empty; name the bus")
        return names

    def values(self, quantity: str, empty: float | None) -> Floats:
        """A column in the unit of its form. `empty` stands in for empty cells or no column."""
        if quantity not in self:
            return np.full(len(self), empty, float)
        label, scale = partial(self.label, quantity), self.columns[quantity][1].scale
        values = self._numbers.read(self.cells(quantity), label, None if empty is None else np.nan)
        return np.where(np.isnan(values), empty or 0.0, values * scale)

    def flags(self, quantity: str, empty: bool) -> Floats:
        if quantity not in self:
            return np.full(len(self), float(empty))
        flags = [float(empty) if cell == "" else flag_of(cell) for cell in self.cells(quantity)]
        if None in flags:
            raise InputError(f"{self.label(quantity, flags.index(None))} must be 1 or 0")
        return np.array(flags, float)
