"""The cells of a profile file, in batches of rows: text, a workbook or Parquet."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError, listing, optional
from fastrlf.io.files import encoding_of, require_file
from fastrlf.io.profiles import headers
from fastrlf.io.profiles.columns import Reading
from fastrlf.io.tables.cells import Numbers, is_number, text_of
from fastrlf.io.tables.grid import Row, data_rows, is_total, read_workbook, split_text, take_header
from fastrlf.io.tables.headers import squash

_TEXT_CELLS = 300_000  # held as strings at one time
_PARQUET_CELLS = 2_000_000
_LONGEST_LINE = 2**28

T = TypeVar("T")


class Labels(NamedTuple):
    """A column of text in a batch: its distinct cells, and which of them each row has."""

    texts: list[str]
    codes: Array


class Source(Protocol):
    header: list[str]
    place: str  # of the header, in messages

    def labels(
        self, positions: Sequence[int], values: Sequence[int]
    ) -> Iterator[tuple[Array, list[Labels]]]:
        """Row numbers, and these columns as text. This pass comes first, and surveys `values`."""

    def numbers(self, positions: Sequence[int]) -> Iterator[tuple[Array, Floats]]:
        """Row numbers, and these columns as rows of numbers."""


def _batched(items: Iterator[T], size: int) -> Iterator[list[T]]:
    while batch := list(islice(items, size)):
        yield batch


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
        self._numbers = Numbers(decimal, separator)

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

        return _batched(steps(), min(1 + _TEXT_CELLS // width, 4096))

    def labels(
        self, positions: Sequence[int], values: Sequence[int]
    ) -> Iterator[tuple[Array, list[Labels]]]:
        unnamed = [k for k, name in enumerate(self.header) if name == "" and k > 0]
        for batch in self._batches():
            for number, cells in batch:
                if any(is_number(cells[position]) for position in unnamed):
                    raise InputError(f"row {number}: a number stands in a column with no header")
                self._numbers.learn(cells[position] for position in values)
            columns = []
            for position in positions:
                seen: dict[Any, int] = {}
                codes = [seen.setdefault(cells[position], len(seen)) for _, cells in batch]
                columns.append(Labels(list(map(text_of, seen)), np.array(codes)))
            yield np.array([number for number, _ in batch]), columns

    def numbers(self, positions: Sequence[int]) -> Iterator[tuple[Array, Floats]]:
        pick = itemgetter(*positions, 0)

        def label(rows: Array, entry: int) -> str:
            row, column = divmod(entry, len(positions))
            return f"row {rows[row]}: {self.header[positions[column]]!r}"

        for batch in self._batches():
            rows = np.array([number for number, _ in batch])
            cells = list(chain.from_iterable(pick(row)[:-1] for _, row in batch))
            yield rows, self._numbers.read(cells, partial(label, rows), None).reshape(len(rows), -1)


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

    score = partial(headers.header_score, names)
    return _Rows(lambda: split_text(lines(), score), names, reading.decimal)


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


class _Parquet:
    place = ""

    def __init__(self, path: Path, decimal: str | None) -> None:
        self._arrow, self._decimal = optional("pyarrow", "tables"), decimal
        self._file = optional("pyarrow.parquet", "tables").ParquetFile(path)
        schema = self._file.schema_arrow
        self._names: list[str] = schema.names
        self.header = list(self._names)
        if len(set(self._names)) < len(self._names):
            raise InputError("two columns have the same name; rename one")
        # pandas stores its index last, and may leave it without a name.
        index = [
            n for n in (schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(n, str)
        ]
        stamped = [field.name for field in schema if self._arrow.types.is_temporal(field.type)]
        keys = {squash(name) for name in self._names}
        times = [n for n in stamped + index if squash(n) not in headers.BUSES]
        if (
            times
            and not keys & {*headers.STAMPS, *headers.DATES}
            and (stamped or not keys & headers.TIMES)
        ):
            self.header[self._names.index(times[0])] = "time"

    def _labels(self, column: Any) -> Labels:
        types = self._arrow.types
        coded = (
            column.dictionary_decode() if types.is_dictionary(column.type) else column
        ).dictionary_encode(null_encoding="encode")
        cells = coded.dictionary
        if types.is_duration(cells.type):
            seconds = (np.asarray(cells) / np.timedelta64(1, "s")).tolist()
            texts = [f"{s // 3600:.0f}:{s // 60 % 60:02.0f}:{s % 60:09.6f}" for s in seconds]
        else:
            texts = cells.cast("string").fill_null("").to_pylist()
        return Labels(texts, np.asarray(coded.indices))

    def labels(
        self, positions: Sequence[int], values: Sequence[int]
    ) -> Iterator[tuple[Array, list[Labels]]]:
        names, first = [self._names[position] for position in positions], 1
        for batch in self._file.iter_batches(65_536, columns=names or self._names[:1]):
            rows = np.arange(first, first := first + len(batch))
            yield rows, [self._labels(batch[name]) for name in names]

    def _floats(self, rows: range, name: str, column: Any) -> Floats:
        kind, types = column.type, self._arrow.types
        if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
            return np.asarray(column.cast("float64", safe=False))
        cells = ["" if cell is None else str(cell) for cell in column.to_pylist()]
        return Numbers(self._decimal, "").read(cells, lambda k: f"row {rows[k]}: {name!r}", None)

    def _group(self, group: int, rows: range, names: list[str]) -> Iterator[tuple[Array, Floats]]:
        """Parquet stores columns. Reading thousands side by side would hold a page of each, so
        they are turned into rows a few at a time, through a temporary file if need be."""
        height = max(_PARQUET_CELLS // len(names), 1)
        parts = [rows[start : start + height] for start in range(0, len(rows), height)]
        with tempfile.SpooledTemporaryFile(8 * _PARQUET_CELLS) as spool:
            done = 0
            for some in _batched(iter(names), max(_PARQUET_CELLS // len(rows), 1)):
                table = self._file.read_row_group(group, some, use_threads=False)
                block = np.array([self._floats(rows, name, table[name]) for name in some])
                for part in parts:
                    start = part.start - rows.start
                    spool.seek(8 * (start * len(names) + done * len(part)))
                    spool.write(block[:, start : start + height].tobytes())
                done += len(some)
            spool.seek(0)
            for part in parts:
                values = np.frombuffer(spool.read(8 * len(names) * len(part)))
                yield np.arange(part.start, part.stop), values.reshape(len(names), -1).T

    def numbers(self, positions: Sequence[int]) -> Iterator[tuple[Array, Floats]]:
        names, first = [self._names[position] for position in positions], 1
        for group in range(self._file.num_row_groups):
            if rows := range(first, first := first + self._file.metadata.row_group(group).num_rows):
                yield from self._group(group, rows, names)


def open_source(path: Path, names: headers.Names, reading: Reading) -> Source:
    require_file(path, limit=None)
    with path.open("rb") as file:
        mark = file.read(4)
    if mark == b"PAR1" or path.suffix.lower() in (".parquet", ".pq"):
        return _Parquet(path, reading.decimal)
    return (_workbook if mark == b"PK\x03\x04" else _text)(path, names, reading)
