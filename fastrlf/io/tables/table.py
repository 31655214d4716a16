"""One table, with its columns recognised and its rows sorted into data and the rest."""

import re
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from itertools import chain
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Floats
from fastrlf.errors import InputError, warn
from fastrlf.io import limits
from fastrlf.io.tables import headers
from fastrlf.io.tables.cells import Cell, Numbers, flag_of, is_number, name_key, text_of
from fastrlf.io.tables.grid import Row, data_rows, is_total, take_header
from fastrlf.io.tables.headers import KIND_WORDS, Column, recognise_all

_BY_WIDTH = {
    "line": {
        4: "from,to,r_ohm,x_ohm",
        5: "line,from,to,r_ohm,x_ohm",
        7: "line,from,to,r_ohm,x_ohm,p_kw,q_kvar",
    },
    "generator": {2: "bus,p_kw"},
    "source": {1: "bus", 2: "bus,vm_pu", 3: "bus,vm_pu,va_degree"},
}


_GEOGRAPHY = ("coords", "coordinates", "xy", "geo", "geodata", "layout", "positions")
_EQUIPMENT = tuple(
    "trafo transf xfmr shunt capac cap switch break react regul tap pv solar wind stor batt grid "
    "ext motor imped ward dcline".split()
)
_UNITS = re.compile(r"[km](?:w|var?)|ohm")


class Layout(NamedTuple):
    """What the caller says about one table. `name` is its key in `columns=`, if it needs one."""

    columns: Sequence[str]
    ignore: Collection[str]
    decimal: str | None
    name: str = ""

    def advice(self, columns: str) -> str:
        """How to name these columns, in Python and on the command line."""
        if not self.name:
            return f'columns="{columns}" (--columns {columns})'
        flag = f"{self.name}={columns}"
        flag = f'"{flag}"' if " " in flag else flag
        return f'columns={{"{self.name}": "{columns}"}} (--columns {flag})'


def usual_columns(kind: str, width: int) -> str:
    """The commonest order in a table of this kind and width."""
    usual = "from,to,r_ohm,x_ohm,p_kw,q_kvar" if kind == "line" else "bus,p_kw,q_kvar"
    names = _BY_WIDTH.get(kind, {}).get(width, usual).split(",")
    return ",".join(names + ["skip"] * (min(width, 30) - len(names)))


def _quantities(cells: Sequence[Cell], kind: str) -> set[str]:
    found = recognise_all(cells[: limits.TABLE_COLUMNS], kind)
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


def is_unrelated(name: str, header: Sequence[Cell] | None) -> bool:
    """Whether a table shows that it holds no equipment: coordinates, results, profiles, notes."""
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)}
    if header is None:
        return any(word.endswith(_GEOGRAPHY) for word in words)
    keys = [headers.squash(cell) for cell in header]
    if {"time", "timestamp", "date", "datetime", "hour"} & set(keys):
        return True
    stated = _quantities(header, "line") | _quantities(header, "load")
    is_electrical = stated & {"r", "b", "c", "p", "q", "s", "tap", "status", "from", "rating"}
    if is_electrical or any(map(_UNITS.search, keys)):
        return False
    return not any(word.startswith(_EQUIPMENT) for word in words)


def split_header(rows: Iterator[Row], layout: Layout) -> tuple[list[Cell] | None, Iterator[Row]]:
    """The header and the rows below it. Given columns take the place of any header."""
    if layout.columns:
        kind = kind_of(layout.name, layout.columns) or "bus"
        measured = sum(bool(each and each.form) for each in recognise_all(layout.columns, kind))
        for row in rows:  # titles and the old header have fewer numbers than a row of data
            if sum(map(is_number, row[1])) >= min(measured, 2) and 2 * len(row[1]) > len(
                layout.columns
            ):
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
        self._keys = ("from", "to") if kind == "line" else ("bus",)
        unknown = self._recognise(layout)
        for quantity in self._keys + (("r", "x") if kind == "line" else ()):
            if quantity not in self.columns:
                raise InputError(
                    f"the {kind} table has no column for {quantity!r} among {header!r:.200}; "
                    "rename one, or name them all with "
                    f"{layout.advice(usual_columns(kind, len(header)))}"
                )
        self._rows: list[Row] = []
        most = min(2 * limits.BUSES, limits.TABLE_CELLS // len(header))
        doubtful: list[Row] = []
        for number, cells in data_rows(rows, header, partial(self._set_aside, doubtful)):
            if len(self._rows) == most:
                raise InputError(f"there are more than {most:,} rows, which is the limit")
            if not self._is_labelled_total(cells, known):
                self._rows.append((number, cells))
        self._take_back(doubtful, known)
        measured = [
            q for q, (_, column) in self.columns.items() if column.form or q in ("tap", "pf")
        ]
        self._numbers.learn(chain.from_iterable(map(self.cells, measured)))
        self._drop_last_if_sum(measured)
        self._check_rows(unknown, known)

    def _recognise(self, layout: Layout) -> list[int]:
        """Fill `columns`, and return the positions of those that are not understood."""
        unknown, ignored = [], {headers.squash(name) for name in layout.ignore}
        found = recognise_all(self._header, self.kind)
        # Where a bus has a number and a name, the number is its id.
        is_name = [headers.squash(name).endswith("name") for name in self._header]
        for position in sorted(range(len(found)), key=is_name.__getitem__):
            name, column = self._header[position], found[position]
            if column and is_name[position] and self._is_label(column.quantity):
                column = Column(
                    f"{self._keys[0] if column.quantity == 'id' else column.quantity}_name", ""
                )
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
                    "name the columns with their units, as in "
                    f"{layout.advice(self._with_units(found))}"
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

    def _is_label(self, quantity: str) -> bool:
        """Whether a column of names only labels the buses that another column has numbered."""
        if quantity == "id" and self.kind == "bus":
            return "bus" in self.columns
        return quantity in self._keys and quantity in self.columns

    def _with_units(self, found: Sequence[Column | None]) -> str:
        if self.kind == "line" and not {"from", "to"} <= {c.quantity for c in found if c}:
            return usual_columns(self.kind, len(found))
        return ",".join(
            "skip"
            if c is None
            else headers.usual_header(c.quantity)
            if c.form is None
            else headers.squash(name)
            for name, c in zip(self._header, found, strict=True)
        )

    def _set_aside(self, doubtful: list[Row], row: Row) -> bool:
        fits = len(self._header) // 2 < len(row[1]) <= len(self._header)
        if fits and any(map(is_number, row[1])):
            doubtful.append(row)
        return False

    def _take_back(self, doubtful: list[Row], known: Collection[str]) -> None:
        """A row that starts like a comment is data if its first cell is the name of a bus."""
        if not doubtful:
            return

        def names(rows: Sequence[Row], start: int = 0) -> set[str]:
            places = [at for key in self._keys if (at := self.columns[key][0]) >= start]
            return {name_key(text_of(c[at])) for _, c in rows for at in places if at < len(c)}

        buses = {*known, *names(self._rows), *names(doubtful, 1)}
        for number, cells in doubtful:
            first = text_of(cells[0])
            if name_key(first) in buses:
                self._rows.append((number, cells))
            elif any(name.startswith(first[0]) for name in buses):
                raise InputError(
                    f"row {number}: {first!r:.40} may be a comment or a name; remove the row, or "
                    "start the name with an apostrophe"
                )
            elif name_key(first.lstrip("#%/ ")) not in buses or self.columns[self._keys[0]][0]:
                warn(
                    f"row {number}, {first!r:.40}, of the {self.kind} table is taken for a comment"
                )
        self._rows.sort(key=itemgetter(0))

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

    def _check_rows(self, unknown: Sequence[int], known: Collection[str]) -> None:
        marked = [row for row in self._rows if str(row[1][0]).startswith("#")]
        if 0 < len(marked) < len(self._rows):
            buses = {
                *known,
                *(name_key(text_of(c)) for key in self._keys[1:] for c in self.cells(key)),
            }
            marked = [row for row in marked if name_key(text_of(row[1][0])) not in buses]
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

    def number(self, row: int) -> int:
        """Where a row stands in its file."""
        return self._rows[row][0]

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
