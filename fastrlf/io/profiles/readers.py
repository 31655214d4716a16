"""Stream a profile file in chunks, in memory that does not grow with its length."""

import tempfile
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastrlf import checks
from fastrlf.errors import InputError, optional
from fastrlf.io.files import encoding_of, naming, require_file
from fastrlf.io.profiles.columns import Columns, header_score
from fastrlf.io.profiles.times import Clock, settle
from fastrlf.io.tables.cells import Numbers, is_number
from fastrlf.io.tables.grid import Row, data_rows, is_total, split_text, take_header
from fastrlf.kernels.layout import Array, Floats
from fastrlf.network import Network

_TEXT_CELLS = 300_000  # held as strings at one time
_PARQUET_CELLS = 2_000_000
_LONGEST_LINE = 2**28

Chunk = tuple[Array, Floats]  # times, and the values in the order of Columns.values


class Reading(NamedTuple):
    ignore: Sequence[str] = ()
    decimal: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    allow_gaps: bool = False


def _batched(items: Iterator[Any], size: int) -> Iterator[list[Any]]:
    while batch := list(islice(items, size)):
        yield batch


class Profiles:
    """Opening checks the header and all the times. `chunks` then checks the numbers."""

    columns: Columns
    clock: Clock
    count: int

    def __init__(self, path: Path, net: Network, reading: Reading) -> None:
        self.path, self.reading = path, reading
        with naming(path):
            require_file(path, limit=None)
            self._open(net)
            if not self.count:
                raise InputError("there are no rows below the header")
            if self.clock.uneven and not reading.allow_gaps:
                raise InputError(self.clock.uneven)

    def _open(self, net: Network) -> None:
        raise NotImplementedError

    def _chunks(self) -> Iterator[tuple[Sequence[int], Array, Floats]]:
        raise NotImplementedError

    def _label(self, rows: Sequence[int], entry: int) -> str:
        row, column = divmod(entry, len(self.columns.values))
        return f"row {rows[row]}: {self.columns.header[self.columns.values[column]]!r}"

    def chunks(self) -> Iterator[Chunk]:
        with naming(self.path):
            for rows, times, values in self._chunks():
                bad = ~(np.abs(values) < checks.LARGEST)
                if bad.any():
                    place = self._label(rows, int(bad.argmax()))
                    raise InputError(f"{place} is empty or not finite; fill in the gap")
                if self.columns.source >= 0 and (low := values[:, self.columns.source] <= 0).any():
                    raise InputError(
                        f"row {rows[int(low.argmax())]}: the source voltage must be positive"
                    )
                yield times, values


class _Text(Profiles):
    def _lines(self) -> Iterator[str]:
        with self.path.open("rb") as file:
            name = encoding_of(file.read(2**22), self.reading.encoding, complete=False)
        # Only headers hold more than ASCII, and a damaged one is reported as an unknown bus.
        with self.path.open(encoding=name, errors="replace") as file:
            while line := file.readline(_LONGEST_LINE):
                yield line.lstrip("\ufeff").replace("\x1a", "")

    def _table(self) -> tuple[str, Row, Iterator[Row]]:
        separator, rows = split_text(self._lines(), header_score)
        header, rows = take_header(rows, header_score)
        if header is None:
            raise InputError("no header row was found; start with one such as time,load_factor")
        return separator, header, data_rows(rows, header[1])

    def _steps(self, rows: Iterator[Row], width: int) -> Iterator[Row]:
        """The rows padded to the header's width, without a last one of totals."""
        row = next(rows, None)
        for following in chain(rows, [None]) if row else ():
            assert row is not None
            if following is not None or not any(map(is_total, row[1])):
                yield row[0], row[1] + [""] * (width - len(row[1]))
            row = following

    def _time(self, cells: Sequence[Any]) -> str:
        return " ".join(cells[position] for position in self.columns.times).strip()

    def _open(self, net: Network) -> None:
        separator, (number, header), rows = self._table()
        try:
            self.columns = Columns(net, [str(cell) for cell in header], self.reading.ignore)
        except InputError as error:
            raise InputError(f"row {number}: {error}") from None
        self._numbers = Numbers(self.reading.decimal, separator)
        unnamed = [
            k for k, name in enumerate(header) if name == "" and k not in (0, *self.columns.times)
        ]

        def times() -> Iterator[tuple[int, str]]:
            for number, cells in self._steps(rows, len(header)):
                if any(is_number(cells[position]) for position in unnamed):
                    raise InputError(f"row {number}: a number stands in a column with no header")
                self._numbers.learn(cells[position] for position in self.columns.values)
                yield number, self._time(cells)

        batches = (([n for n, _ in b], [t for _, t in b]) for b in _batched(times(), 4096))
        self.clock, self.count = settle(batches, self.reading.date_order, self.reading.allow_gaps)

    def _chunks(self) -> Iterator[tuple[Sequence[int], Array, Floats]]:
        _, (_, header), rows = self._table()
        clock, pick = Clock(self.clock.spelling), itemgetter(*self.columns.values, 0)
        for batch in _batched(
            self._steps(rows, len(header)), min(1 + _TEXT_CELLS // len(header), 4096)
        ):
            numbers = [number for number, _ in batch]
            cells = list(chain.from_iterable(pick(row)[:-1] for _, row in batch))
            values = self._numbers.read(cells, lambda entry: self._label(numbers, entry), None)  # noqa: B023
            times = clock.read(numbers, [self._time(row) for _, row in batch])
            yield numbers, times, values.reshape(len(batch), -1)


class _Parquet(Profiles):
    def _open(self, net: Network) -> None:
        self._arrow = arrow = optional("pyarrow", "tables")
        try:
            self._file = optional("pyarrow.parquet", "tables").ParquetFile(self.path)
        except arrow.ArrowException as error:
            raise InputError(f"this is no readable Parquet file ({error})") from None
        schema = self._file.schema_arrow
        # pandas stores its index last, and without a name if it has none.
        stamped = [field.name for field in schema if arrow.types.is_temporal(field.type)]
        renamed = "__index_level_0__" if "time" not in schema.names and stamped else None
        header = ["time" if name == renamed and name in stamped else name for name in schema.names]
        self.columns, self.count = (
            Columns(net, header, self.reading.ignore),
            self._file.metadata.num_rows,
        )
        self._time_names = [schema.names[position] for position in self.columns.times]
        kind = schema.field(self.columns.times[0]).type
        numeric = arrow.types.is_integer(kind) or arrow.types.is_floating(kind)
        self._is_text = not (numeric or arrow.types.is_timestamp(kind)) or len(self._time_names) > 1
        batches = self._file.iter_batches(4096, columns=self._time_names)
        numbered = ((range(1 + 4096 * k, 1 + 4096 * k + len(b)), b) for k, b in enumerate(batches))
        if self._is_text:
            texts = ((list(rows), self._texts(batch)) for rows, batch in numbered)
            self.clock = settle(texts, self.reading.date_order, self.reading.allow_gaps)[0]
            return
        self.clock = Clock("number" if numeric else "ymd")
        self.clock.zoned = getattr(kind, "tz", None) is not None
        for rows, batch in numbered:
            self.clock.watch(rows, self._times(rows, batch))

    def _texts(self, batch: Any) -> list[str]:
        columns = (column.cast("string").fill_null("").to_pylist() for column in batch.columns)
        return [" ".join(parts).strip() for parts in zip(*columns, strict=True)]

    def _times(self, rows: Sequence[int], batch: Any) -> Array:
        if self._is_text:
            return Clock(self.clock.spelling).read(rows, self._texts(batch))
        times = np.asarray(batch.column(0)).astype(
            float if self.clock.spelling == "number" else "M8[us]"
        )
        if np.isnan(times).any():
            raise InputError(
                f"row {rows[np.isnan(times).argmax()]}: the time is empty; fill in the gap"
            )
        return times

    def _floats(self, rows: Sequence[int], name: str, column: Any) -> Floats:
        kind, types = column.type, self._arrow.types
        if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
            return np.asarray(column.cast("float64", safe=False))
        cells = ["" if cell is None else str(cell) for cell in column.to_pylist()]
        return Numbers(self.reading.decimal, "").read(
            cells, lambda k: f"row {rows[k]}: {name!r}", None
        )

    def _group(self, group: int, rows: range) -> Iterator[tuple[range, Floats]]:
        """Parquet stores columns. Reading thousands side by side would hold a page of each, so
        they are turned into rows a few at a time, through a temporary file if need be."""
        names = [self._file.schema_arrow.names[position] for position in self.columns.values]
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
                yield (
                    part,
                    np.frombuffer(spool.read(8 * len(names) * len(part))).reshape(len(names), -1).T,
                )

    def _chunks(self) -> Iterator[tuple[Sequence[int], Array, Floats]]:
        first = 1
        try:
            for group in range(self._file.num_row_groups):
                stamps = self._file.read_row_group(group, self._time_names)
                rows = range(first, first := first + len(stamps))
                for part, values in self._group(group, rows) if rows else ():
                    yield (
                        part,
                        self._times(part, stamps.slice(part.start - rows.start, len(part))),
                        values,
                    )
        except self._arrow.ArrowException as error:
            raise InputError(f"this is no readable Parquet file ({error})") from None


def open_profiles(path: Path, net: Network, reading: Reading) -> Profiles:
    return (_Parquet if path.suffix.lower() in (".parquet", ".pq") else _Text)(path, net, reading)
