"""Find a table's header, and decide from it what each column holds."""

from collections.abc import Iterator, Sequence
from itertools import chain

from fastrlf.errors import InputError, warn
from fastrlf.io import limits
from fastrlf.io.tables import advice, headers
from fastrlf.io.tables.cells import Cell, count_numbers
from fastrlf.io.tables.headers import Meaning, recognise_all, squash
from fastrlf.io.tables.kinds import kind_of
from fastrlf.io.tables.options import Layout
from fastrlf.io.tables.rows import Row, take_header
from fastrlf.io.tables.vocabulary import NO_UNIT, TableKind, Unit, bus_quantities

_MAY_REPEAT = ("id", "name")  # the first such column counts


def split_header(rows: Iterator[Row], layout: Layout) -> tuple[list[Cell] | None, Iterator[Row]]:
    """The header and the rows below it. Columns that the user named take the place of any."""
    if layout.columns:
        return list(layout.columns), _from_first_data_row(rows, layout)
    header_row, rows = take_header(rows, headers.header_score)
    if header_row is None:
        return None, rows

    _, header = header_row
    next_row = next(rows, None)
    if next_row is None:
        return header, rows
    _, cells = next_row
    is_row_of_units = len(cells) <= len(header) and all(map(headers.is_unit, cells))
    if not is_row_of_units:
        return header, chain([next_row], rows)
    with_units = [f"{name} {unit}".strip() for name, unit in zip(header, cells, strict=False)]
    return [*with_units, *header[len(cells) :]], rows


def _from_first_data_row(rows: Iterator[Row], layout: Layout) -> Iterator[Row]:
    """Drop the titles and the table's own header, which have fewer numbers than a row of data."""
    kind = kind_of(layout.table_name, layout.columns) or TableKind.BUS
    meanings = recognise_all(layout.columns, kind)
    fewest_numbers = min(sum(meaning.is_measured for meaning in meanings if meaning), 2)
    short_row_numbers: list[int] = []
    for row in rows:
        number, cells = row
        if count_numbers(cells) >= fewest_numbers and 2 * len(cells) > len(layout.columns):
            if short_row_numbers:
                warn(f"row {short_row_numbers[0]} is too short for data, and is taken for a title")
            return chain([row], rows)
        if count_numbers(cells) == len(cells) > 1:
            short_row_numbers.append(number)
    if short_row_numbers or kind is TableKind.LINE:
        raise InputError(
            f"no row has numbers for the {len(layout.columns)} columns that were named; check "
            "their names, and that the file has one separator throughout"
        )
    return rows


def fit_to_columns(columns: Sequence[str], cells: Sequence[Cell]) -> int:
    """Stands in for `header_score` where the user named the columns: how well a row fits them."""
    return 1 + count_numbers(cells) if len(cells) == len(columns) else 0


class Columns:
    """Where each quantity stands in the header, and its unit.

    Where a bus has both a number and a name, the name is the quantity "bus_name", "from_name" or
    "to_name". `head` are the table's first rows, which the advice of errors takes into account.
    """

    def __init__(
        self, kind: TableKind, header: Sequence[Cell], head: Sequence[Row], layout: Layout
    ) -> None:
        if len(header) > limits.TABLE_COLUMNS:
            raise InputError(
                f"there are more than {limits.TABLE_COLUMNS} columns, which is the limit"
            )
        self.kind = kind
        self.header = header
        self.positions: dict[str, int] = {}
        self.units: dict[str, Unit] = {}
        self.unknown: list[int] = []  # the positions of the columns that are not understood
        self.descriptive: list[int] = []  # and of those that only describe their rows
        self._head = head
        self._layout = layout

        self._assign_all()
        if kind is TableKind.BUS and "bus" not in self.positions and "id" in self.positions:
            self.positions["bus"] = self.positions.pop("id")
            self.units["bus"] = self.units.pop("id")
        self._require_essentials()

    def _assign_all(self) -> None:
        ignored = {squash(name) for name in self._layout.ignore}
        meanings = recognise_all(self.header, self.kind)
        # Names come last, so that a bus's number is its id wherever the columns stand.
        for position in sorted(range(len(self.header)), key=self._holds_names):
            title = self.header[position]
            meaning = meanings[position]
            if squash(title) in ignored:
                continue
            if meaning is not None:
                self._assign(position, meaning)
            elif self._is_descriptive(title):
                self.descriptive.append(position)
            else:
                self.unknown.append(position)

    def _holds_names(self, position: int) -> bool:
        return squash(self.header[position]).endswith("name")

    def _is_descriptive(self, title: Cell) -> bool:
        is_place_of_bus = self.kind is TableKind.BUS and headers.is_coordinate(title)
        return is_place_of_bus or headers.is_descriptive(title)

    def _assign(self, position: int, meaning: Meaning) -> None:
        title = self.header[position]
        if self._holds_names(position):
            meaning = self._as_label_if_numbered(meaning)
        quantity, unit = meaning
        if unit is None:
            mend = advice.on_missing_unit(
                self.kind, quantity, self.header, self._head, self._layout
            )
            raise InputError(f"the column {title!r} states no unit; {mend}")
        if quantity not in self.positions:
            self.positions[quantity] = position
            self.units[quantity] = unit
        elif quantity not in _MAY_REPEAT:
            raise InputError(
                f"the columns {self.header[self.positions[quantity]]!r} and {title!r} give the "
                "same thing; merge them into one column"
            )

    def _as_label_if_numbered(self, meaning: Meaning) -> Meaning:
        """A column of names only labels the buses, if another column has numbered them."""
        is_name_of_bus = meaning.quantity == "id" and self.kind is TableKind.BUS
        quantity = "bus" if is_name_of_bus else meaning.quantity
        if quantity in bus_quantities(self.kind) and quantity in self.positions:
            return Meaning(f"{quantity}_name", NO_UNIT)
        return meaning

    def _require_essentials(self) -> None:
        impedance = ("r", "x") if self.kind is TableKind.LINE else ()
        for quantity in (*bus_quantities(self.kind), *impedance):
            if quantity not in self.positions:
                mend = advice.on_column_order(self.kind, self.header, self._head, self._layout)
                raise InputError(
                    f"the {self.kind} table has no column for {quantity!r} among "
                    f"{self.header!r:.200}; rename one, or {mend}"
                )
