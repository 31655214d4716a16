"""The cells of a profile file, in batches of rows: text or a workbook."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.util import find_spec
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError, listing, optional
from fastrlf.io.files import encoding_of, require_file
from fastrlf.io.profiles import headers
from fastrlf.io.profiles.cells import Labels, Source, arrow_floats, batched, labels_of
from fastrlf.io.profiles.columns import Reading
from fastrlf.io.profiles.parquet import Parquet
from fastrlf.io.tables.cells import Cell, Numbers, is_number, text_of
from fastrlf.io.tables.grid import Row, data_rows, is_total, read_workbook, split_text, take_header
from fastrlf.io.tables.headers import squash

_TEXT_CELLS = 300_000  # held as strings at one time
_PLAIN_CELLS = 2_000_000  # parsed at one time
_WIDE = 16  # columns
_LABEL = re.compile(r' *+(?:"([^"]*+)"|([^"]*+))')
_LONGEST_LINE = 2**28


class _Rows:
    """A text file or a sheet. `open_rows` starts a pass, and gives the separator too."""

    def __init__(
        self,
        open_rows: Callable[[], tuple[str, Iterator[Row]]],
        names: headers.Names,
        decimal: str | None,
    ) -> None:
        self._open, self._names = open_rows, names
        separator, rows = open_rows()
        found, _ = take_header(rows, partial(headers.header_score, names))
        if found is None:
            raise InputError("no header row was found; start with one such as time,load_factor")
        self._first, self._cells = found
        self.header, self.place = list(map(text_of, self._cells)), f"row {self._first}: "
        self._numbers, self._separator = Numbers(decimal, separator), separator

    def _is_data(self, row: Row) -> bool:
        return squash(self.header[0]) in headers.BUSES and self._names.find(text_of(row[1][0])) >= 0

    def _batches(self) -> Iterator[list[Row]]:
        """The rows padded to the header's width, without a last one of totals."""
        (separator, rows), width = self._open(), len(self.header)
        rows = (row for row in rows if row[0] > self._first)
        if width == 1 and separator == ",":  # then that is a decimal mark
            rows = ((number, [",".join(map(str, cells))]) for number, cells in rows)
        rows = data_rows(rows, self._cells, self._is_data)

        def steps() -> Iterator[Row]:
            row = next(rows, None)
            for following in chain(rows, [None]):
                if row and (following is not None or not any(map(is_total, row[1]))):
                    yield row[0], row[1] + [""] * (width - len(row[1]))
                row = following

        return batched(steps(), min(1 + _TEXT_CELLS // width, 4096))

    def labels(
        self, positions: Sequence[int], values: Sequence[int]
    ) -> Iterator[tuple[Array, list[Labels]]]:
        unnamed = [k for k, name in enumerate(self.header) if name == "" and k > 0]
        for batch in self._batches():
            for number, cells in batch:
                if any(is_number(cells[position]) for position in unnamed):
                    raise InputError(f"row {number}: a number stands in a column with no header")
                self._numbers.learn(cells[position] for position in values)
            columns = [labels_of([cells[k] for _, cells in batch]) for k in positions]
            yield np.array([number for number, _ in batch]), columns

    def _read(self, batch: list[Row], positions: Sequence[int]) -> tuple[Array, Floats]:
        rows, pick = np.array([number for number, _ in batch]), itemgetter(*positions, 0)

        def label(entry: int) -> str:
            row, column = divmod(entry, len(positions))
            return f"row {rows[row]}: {self.header[positions[column]]!r}"

        cells = list(chain.from_iterable(pick(row)[:-1] for _, row in batch))
        return rows, self._numbers.read(cells, label, None).reshape(len(rows), -1)

    def numbers(self, positions: Sequence[int]) -> Iterator[tuple[Array, Floats]]:
        return (self._read(batch, positions) for batch in self._batches())


class _Text(_Rows):
    """A wide file whose lines are all plain goes to PyArrow, which is many times as fast.

    A line is plain if it starts with a digit, has a cell for each column, and quotes none but its
    times. Any other file, and any batch that PyArrow cannot read, is read cell by cell.
    """

    _is_plain = False

    def __init__(
        self, lines: Callable[[], Iterator[str]], names: headers.Names, decimal: str | None
    ) -> None:
        score, self._lines = partial(headers.header_score, names), lines
        super().__init__(lambda: split_text(lines(), score), names, decimal)

    def _below(self) -> Iterator[tuple[int, str]]:
        numbered = islice(enumerate(self._lines(), 1), self._first, None)
        return (each for each in numbered if not each[1].isspace())

    def _cells_of(self, line: str) -> list[Cell]:
        return [cell.strip().strip('"') for cell in line.split(self._separator)]

    def _plain_rows(self, count: int, values: Sequence[int]) -> list[Row] | None:
        """The first `count` cells of each line, if all are plain."""
        separator, rows, line = self._separator, list[Row](), ""
        for number, line in self._below():
            *cells, rest = line.split(separator, count)
            found = list(map(_LABEL.fullmatch, cells))
            if not all(found) or '"' in rest or line.count(separator) + 1 != len(self.header):
                return None
            labels: list[Cell] = [(each[1] or each[2] or "").strip() for each in found if each]
            if not str(labels[0])[:1].isdigit() or any(map(is_total, labels)):
                return None
            rows.append((number, labels))
            if self._numbers.decimal is None and any(m in line for m in {".", ","} - {separator}):
                self._numbers.learn(itemgetter(*values)(self._cells_of(line)))
        return None if any(map(is_total, self._cells_of(line))) else rows

    def labels(
        self, positions: Sequence[int], values: Sequence[int]
    ) -> Iterator[tuple[Array, list[Labels]]]:
        count, header = max(positions, default=0) + 1, self.header
        is_wide = len(values) >= _WIDE and count < len(header) and "" not in header[1:]
        if is_wide and self._separator in ",;\t|" and find_spec("pyarrow"):
            if rows := self._plain_rows(count, values):
                self._is_plain = True
                columns = [labels_of([cells[k] for _, cells in rows]) for k in positions]
                return iter([(np.array([number for number, _ in rows]), columns)])
        return super().labels(positions, values)

    def _parsed(self, lines: Sequence[str], positions: Sequence[int]) -> list[Floats] | None:
        arrow, csv = optional("pyarrow", "tables"), optional("pyarrow.csv", "tables")
        text, mark = "".join(lines).encode(), self._numbers.decimal
        if mark is None and self._separator == ";" and b"." in text:
            return None  # it may part thousands
        names = list(map(str, range(len(self.header))))
        wanted = [names[position] for position in positions]
        try:
            table = csv.read_csv(
                arrow.BufferReader(text),
                csv.ReadOptions(column_names=names, block_size=len(text) // 2 + len(lines[0]) + 1),
                csv.ParseOptions(delimiter=self._separator),
                csv.ConvertOptions(
                    include_columns=wanted,
                    column_types=dict.fromkeys(wanted, arrow.float64()),
                    null_values=[],
                    decimal_point=mark or ".",
                ),
            )
        except arrow.ArrowException:
            return None
        return [arrow_floats(batch) for batch in table.to_batches() if len(batch)]

    def numbers(self, positions: Sequence[int]) -> Iterator[tuple[Array, Floats]]:
        if not self._is_plain:
            yield from super().numbers(positions)
            return
        for batch in batched(self._below(), 1 + _PLAIN_CELLS // len(self.header)):
            numbers, lines = zip(*batch, strict=True)
            if (blocks := self._parsed(lines, positions)) is None:
                for some in batched(iter(batch), 1 + _TEXT_CELLS // len(self.header)):
                    rows = [(number, self._cells_of(line)) for number, line in some]
                    yield self._read(rows, positions)
            for block in blocks or ():
                yield np.array(numbers[: len(block)]), block
                numbers = numbers[len(block) :]


def _text(path: Path, names: headers.Names, reading: Reading) -> Source:
    with path.open("rb") as file:
        head = file.read(2**22)
    name = encoding_of(head, reading.encoding, complete=False)
    if "\0" in head[:4096].decode(name, "ignore"):
        raise InputError("this is not a text file; save the profiles as CSV, Parquet or .xlsx")

    def lines() -> Iterator[str]:
        # Only headers hold more than ASCII, and a damaged one is reported as an unknown bus.
        with path.open(encoding=name, errors="replace") as file:
            while line := file.readline(_LONGEST_LINE):
                yield line.lstrip("\ufeff").replace("\x1a", "")

    return _Text(lines, names, reading.decimal)


def _workbook(path: Path, names: headers.Names, reading: Reading) -> Source:
    sheets = read_workbook(path)
    ignored, marks = set(map(squash, reading.ignore)), headers.TIMES | headers.FACTORS
    titles = [title for title in sheets if squash(title) not in ignored]
    if len(titles) > 1:
        titles = [
            t for t in titles if any(squash(c) in marks for _, row in sheets[t][:10] for c in row)
        ]
    if len(titles) != 1:
        raise InputError(
            f"{len(titles)} of the sheets ({listing(sheets, len(sheets))}) hold profiles; keep one "
            "with a time column, or name the others with --ignore"
        )
    source = _Rows(lambda: ("", iter(sheets[titles[0]])), names, reading.decimal)
    source.place = f"sheet {titles[0]!r}, {source.place}"
    return source


def open_source(path: Path, names: headers.Names, reading: Reading) -> Source:
    require_file(path, limit=None)
    with path.open("rb") as file:
        mark = file.read(4)
    if mark == b"PAR1" or path.suffix.lower() in (".parquet", ".pq"):
        return Parquet(path, reading.decimal)
    return (_workbook if mark == b"PK\x03\x04" else _text)(path, names, reading)
