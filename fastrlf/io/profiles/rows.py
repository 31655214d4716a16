"""The cells of a text file or a sheet, read row by row."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from fastrlf.errors import InputError
from fastrlf.io.profiles import headers
from fastrlf.io.profiles.cells import NumberBatch, TextBatch, batched, text_column
from fastrlf.io.profiles.headers import BusFinder
from fastrlf.io.tables.cells import Numbers, is_number, text_of
from fastrlf.io.tables.headers import is_unnamed, squash
from fastrlf.io.tables.rows import Row, Score, data_rows, is_total, take_header

_CELLS_A_BATCH = 300_000  # they are held as Python strings, at some 60 bytes each
_MOST_ROWS_A_BATCH = 4096

# Starts a pass over a file. It returns the separator under which the header scores best, which
# is "" for a sheet, and the rows.
OpenRows = Callable[[Score], tuple[str, Iterator[Row]]]


class RowSource:
    """A `CellSource` for tables as people save them, with titles, comments and totals."""

    def __init__(self, open_rows: OpenRows, buses: BusFinder, decimal: str | None) -> None:
        self._open_rows = open_rows
        self._buses = buses
        self._find_header()
        self.header = ["" if is_unnamed(cell) else text_of(cell) for cell in self._header_cells]
        self.header_place = f"row {self._header_row}: "
        self._number_reader = Numbers(decimal, self._separator)
        self._rows_a_batch = min(1 + _CELLS_A_BATCH // len(self.header), _MOST_ROWS_A_BATCH)

    def _find_header(self) -> None:
        """Look for headers that we know, and then for any row of words, so errors can name them."""
        scores: list[Score] = [
            partial(headers.header_score, self._buses),
            headers.unfamiliar_header_score,
        ]
        for score in scores:
            separator, rows = self._open_rows(score)
            header, _ = take_header(rows, score)
            if header is not None:
                self._score = score
                self._separator = separator
                self._header_row, self._header_cells = header
                return
        raise InputError("no header row was found; start with one such as time,load_factor")

    def texts(
        self, positions: Sequence[int], number_positions: Sequence[int]
    ) -> Iterator[TextBatch]:
        """The columns at `positions` as text. It also finds the decimal mark of the numbers."""
        # The first column may lack a header, as the index of a pandas table does.
        unnamed = [position for position, name in enumerate(self.header) if position and not name]
        for rows in self._batches():
            for row_number, cells in rows:
                if any(is_number(cells[position]) for position in unnamed):
                    raise InputError(
                        f"row {row_number}: a number stands in a column with no header"
                    )
                self._number_reader.learn(cells[position] for position in number_positions)
            yield text_batch(rows, positions)

    def numbers(self, positions: Sequence[int]) -> Iterator[NumberBatch]:
        """The columns at `positions` as numbers."""
        return (self._number_batch(rows, positions) for rows in self._batches())

    def _number_batch(self, rows: Sequence[Row], positions: Sequence[int]) -> NumberBatch:
        row_numbers = np.array([row_number for row_number, _ in rows])

        def place_of(cell_index: int) -> str:
            row, column = divmod(cell_index, len(positions))
            return f"row {row_numbers[row]}: {self.header[positions[column]]!r}"

        wanted_cells = [cells[position] for _, cells in rows for position in positions]
        values = self._number_reader.read(wanted_cells, place_of, None)
        return NumberBatch(row_numbers, values.reshape(len(rows), -1))

    def _batches(self) -> Iterator[list[Row]]:
        """The rows of data, each with a cell for every column."""
        width = len(self.header)
        _, rows = self._open_rows(self._score)
        rows = ((number, cells) for number, cells in rows if number > self._header_row)
        if width == 1 and self._separator == ",":  # then a comma is a decimal mark
            rows = ((number, [",".join(map(str, cells))]) for number, cells in rows)
        rows = _without_last_totals(data_rows(rows, self._header_cells, self._starts_with_bus))
        padded_rows = ((number, cells + [""] * (width - len(cells))) for number, cells in rows)
        return batched(padded_rows, self._rows_a_batch)

    def _starts_with_bus(self, row: Row) -> bool:
        """Whether a row's first cell is a bus. It is then data, even if it looks like a comment."""
        _, cells = row
        return squash(self.header[0]) in headers.BUS_HEADERS and self._buses.knows(cells[0])


def text_batch(rows: Sequence[Row], positions: Sequence[int]) -> TextBatch:
    """The cells at `positions` of some rows, as text."""
    row_numbers = np.array([row_number for row_number, _ in rows])
    columns = [text_column([cells[position] for _, cells in rows]) for position in positions]
    return TextBatch(row_numbers, columns)


def _without_last_totals(rows: Iterator[Row]) -> Iterator[Row]:
    """All rows, but for the last if it is labelled as a total."""
    last_row = next(rows, None)
    if last_row is None:
        return
    for row in rows:
        yield last_row
        last_row = row
    _, last_cells = last_row
    if not any(map(is_total, last_cells)):
        yield last_row
