"""The cells of a text file. A wide file of plain lines goes to PyArrow, which is far faster.

A line is plain if it starts with a digit, has a cell for each column, and quotes none but its
times. Any other file, and any batch that PyArrow cannot read, is read row by row.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from importlib.util import find_spec
from itertools import islice

import numpy as np

from fastrlf.compiled.types import Floats
from fastrlf.errors import optional
from fastrlf.io.profiles.cells import NumberBatch, TextBatch, arrow_floats, batched
from fastrlf.io.profiles.headers import BusFinder
from fastrlf.io.profiles.rows import RowSource, text_batch
from fastrlf.io.tables.cells import Cell
from fastrlf.io.tables.delimited import split_text
from fastrlf.io.tables.rows import Row, is_total

_CELLS_A_PLAIN_BATCH = 2_000_000  # 16 MB of numbers
_FEWEST_WIDE_COLUMNS = 16  # with fewer, the times take longer to read than the numbers
_PLAIN_SEPARATORS = ",;\t|"
_PLAIN_CELL = re.compile(r' *+(?:"(?P<quoted>[^"]*+)"|(?P<bare>[^"]*+))')

Line = tuple[int, str]  # its number in the file, and its text


class TextSource(RowSource):
    """A `CellSource` for a text file. Each call of `read_lines` starts a pass over it."""

    def __init__(
        self, read_lines: Callable[[], Iterator[str]], buses: BusFinder, decimal: str | None
    ) -> None:
        super().__init__(lambda score: split_text(read_lines(), score), buses, decimal)
        self._read_lines = read_lines
        self._is_plain = False  # the pass over the texts finds out

    def texts(
        self, positions: Sequence[int], number_positions: Sequence[int]
    ) -> Iterator[TextBatch]:
        """The columns at `positions` as text. It also finds out whether all lines are plain."""
        leading_count = max(positions, default=0) + 1
        if self._suits_arrow(leading_count, len(number_positions)):
            rows = self._leading_cells_if_plain(leading_count, number_positions)
            if rows:
                self._is_plain = True
                return iter([text_batch(rows, positions)])
        return super().texts(positions, number_positions)

    def _suits_arrow(self, leading_count: int, number_count: int) -> bool:
        return (
            number_count >= _FEWEST_WIDE_COLUMNS
            and leading_count < len(self.header)
            and all(self.header[1:])
            and self._separator in _PLAIN_SEPARATORS
            and find_spec("pyarrow") is not None
        )

    def _data_lines(self) -> Iterator[Line]:
        below_header = islice(enumerate(self._read_lines(), 1), self._header_row, None)
        return ((number, line) for number, line in below_header if not line.isspace())

    def _split(self, line: str) -> list[Cell]:
        return [cell.strip().strip('"') for cell in line.split(self._separator)]

    def _leading_cells_if_plain(
        self, count: int, number_positions: Sequence[int]
    ) -> list[Row] | None:
        """The first `count` cells of every line, or None if any line is not plain."""
        rows = []
        line = ""
        for line_number, line in self._data_lines():
            cells = self._leading_cells(line, count)
            if cells is None:
                return None
            rows.append((line_number, cells))
            self._learn_decimal_mark(line, number_positions)
        ends_in_totals = any(map(is_total, self._split(line)))
        return None if ends_in_totals else rows

    def _leading_cells(self, line: str, count: int) -> list[Cell] | None:
        """The first `count` cells of a line, or None if it is not plain."""
        *leading_texts, rest = line.split(self._separator, count)
        if '"' in rest or line.count(self._separator) + 1 != len(self.header):
            return None
        cells: list[Cell] = []
        for text in leading_texts:
            match = _PLAIN_CELL.fullmatch(text)
            if match is None:
                return None
            cells.append((match["quoted"] or match["bare"] or "").strip())
        starts_with_digit = str(cells[0])[:1].isdigit()
        return cells if starts_with_digit and not any(map(is_total, cells)) else None

    def _learn_decimal_mark(self, line: str, number_positions: Sequence[int]) -> None:
        """Splitting a wide line is slow, so it is done only if the line can settle the mark."""
        if self._number_reader.decimal is not None:
            return
        if any(mark in line for mark in ".," if mark != self._separator):
            cells = self._split(line)
            self._number_reader.learn(cells[position] for position in number_positions)

    def numbers(self, positions: Sequence[int]) -> Iterator[NumberBatch]:
        """The columns at `positions` as numbers."""
        if not self._is_plain:
            yield from super().numbers(positions)
            return
        lines_a_batch = 1 + _CELLS_A_PLAIN_BATCH // len(self.header)
        for lines in batched(self._data_lines(), lines_a_batch):
            blocks = self._parse_with_arrow([line for _, line in lines], positions)
            if blocks is None:
                yield from self._parse_row_by_row(lines, positions)
                continue
            line_numbers = np.array([line_number for line_number, _ in lines])
            for block in blocks:
                yield NumberBatch(line_numbers[: len(block)], block)
                line_numbers = line_numbers[len(block) :]

    def _parse_row_by_row(
        self, lines: Sequence[Line], positions: Sequence[int]
    ) -> Iterator[NumberBatch]:
        """The slow way reads more spellings of numbers, and names a cell that it cannot read."""
        rows = ((line_number, self._split(line)) for line_number, line in lines)
        for batch in batched(rows, self._rows_a_batch):
            yield self._number_batch(batch, positions)

    def _parse_with_arrow(
        self, lines: Sequence[str], positions: Sequence[int]
    ) -> list[Floats] | None:
        """The numbers as blocks of (rows, columns), or None if PyArrow cannot be sure of them."""
        arrow = optional("pyarrow", "tables")
        csv = optional("pyarrow.csv", "tables")
        text = "".join(lines).encode()
        decimal_mark = self._number_reader.decimal
        if decimal_mark is None and self._separator == ";" and b"." in text:
            return None  # the point may part thousands

        column_names = [str(position) for position in range(len(self.header))]
        wanted_names = [column_names[position] for position in positions]
        half_of_text = len(text) // 2 + len(lines[0]) + 1  # so that two threads share the work
        try:
            table = csv.read_csv(
                arrow.BufferReader(text),
                csv.ReadOptions(column_names=column_names, block_size=half_of_text),
                csv.ParseOptions(delimiter=self._separator),
                csv.ConvertOptions(
                    include_columns=wanted_names,
                    column_types=dict.fromkeys(wanted_names, arrow.float64()),
                    null_values=[],
                    decimal_point=decimal_mark or ".",
                ),
            )
        except MemoryError:  # PyArrow's is an ArrowException too, and the slow way needs more
            raise
        except arrow.ArrowException:
            return None
        return [arrow_floats(batch) for batch in table.to_batches() if len(batch)]
