"""The cells of a Parquet file, in bounded memory."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np

from fastrlf.compiled.types import Floats
from fastrlf.errors import InputError, optional
from fastrlf.io.profiles import headers
from fastrlf.io.profiles.cells import NumberBatch, TextBatch, TextColumn, arrow_floats
from fastrlf.io.profiles.headers import TimeRole
from fastrlf.io.tables.cells import Numbers
from fastrlf.io.tables.headers import squash

if TYPE_CHECKING:
    import pyarrow

_CELLS_A_BATCH = 2_000_000  # 16 MB of numbers
_CELLS_DECODED_AT_ONCE = 1_000_000  # decoding takes several times their size
_ROWS_A_TEXT_BATCH = 65_536
_FLOAT_BYTES = 8


class ParquetSource:
    """A `CellSource` for a Parquet file. Its rows are numbered from 1."""

    header_place = ""

    def __init__(self, path: Path, decimal: str | None) -> None:
        self._arrow = optional("pyarrow", "tables")
        self._decimal = decimal
        self._file = optional("pyarrow.parquet", "tables").ParquetFile(path)
        schema = self._file.schema_arrow
        self._names: list[str] = schema.names
        if len(set(self._names)) < len(self._names):
            raise InputError("two columns have the same name; rename one")
        time_name = self._time_by_other_name(schema)
        self.header = ["time" if name == time_name else name for name in self._names]

    def _time_by_other_name(self, schema: pyarrow.Schema) -> str | None:
        """The column that holds the times though no header says so: by its type, or the index."""
        keys = {squash(name) for name in self._names}
        if keys & {*headers.TIME_HEADERS[TimeRole.STAMP], *headers.TIME_HEADERS[TimeRole.DATE]}:
            return None
        candidates = [field.name for field in schema if self._arrow.types.is_temporal(field.type)]
        if not candidates and not keys & headers.ANY_TIME_HEADER:
            # A pandas index that is a mere range is listed as a dict, and has no column.
            index = (schema.pandas_metadata or {}).get("index_columns", ())
            candidates = [name for name in index if isinstance(name, str)]
        return next((name for name in candidates if squash(name) not in headers.BUS_HEADERS), None)

    def texts(
        self, positions: Sequence[int], number_positions: Sequence[int]
    ) -> Iterator[TextBatch]:
        """The columns at `positions` as text."""
        names = [self._names[position] for position in positions]
        names_to_read = names or self._names[:1]  # some column must count the rows
        first_row = 1
        for batch in self._file.iter_batches(_ROWS_A_TEXT_BATCH, columns=names_to_read):
            row_numbers = np.arange(first_row, first_row + len(batch))
            first_row += len(batch)
            yield TextBatch(row_numbers, [self._text_column(batch[name]) for name in names])

    def _text_column(self, column: pyarrow.Array) -> TextColumn:
        if self._arrow.types.is_dictionary(column.type):
            column = column.dictionary_decode()  # its dictionary may hold more than the batch does
        encoded = column.dictionary_encode(null_encoding="encode")
        codes = np.from_dlpack(encoded.indices).astype(np.int64)  # np.asarray would import pandas
        return TextColumn(self._as_texts(encoded.dictionary), codes)

    def _as_texts(self, cells: pyarrow.Array) -> list[str]:
        """Cells as a text file would have them. A null is empty."""
        types = self._arrow.types
        if types.is_duration(cells.type):
            seconds = (np.asarray(cells) / np.timedelta64(1, "s")).tolist()
            return [f"{s // 3600:.0f}:{s // 60 % 60:02.0f}:{s % 60:09.6f}" for s in seconds]
        zone_mark = ""
        if types.is_timestamp(cells.type) and cells.type.tz is not None:
            # They are stored in UTC. To spell them in their zone, PyArrow would need a database
            # of zones, which it lacks on Windows.
            cells = cells.view(self._arrow.timestamp(cells.type.unit))
            zone_mark = "Z"
        return [text + zone_mark if text else "" for text in cells.cast("string").to_pylist()]

    def numbers(self, positions: Sequence[int]) -> Iterator[NumberBatch]:
        """The columns at `positions` as numbers."""
        names = [self._names[position] for position in positions]
        first_row = 1
        for group in range(self._file.num_row_groups):
            row_count = self._file.metadata.row_group(group).num_rows
            if row_count:
                yield from self._read_group(group, range(first_row, first_row + row_count), names)
            first_row += row_count

    def _read_group(self, group: int, rows: range, names: list[str]) -> Iterator[NumberBatch]:
        """One row group, in batches of rows.

        Parquet stores columns, and reading thousands side by side would hold a page of each. So
        a few at a time are decoded and set aside, in a temporary file if they are many.
        """
        batch_height = min(max(_CELLS_A_BATCH // len(names), 1), len(rows))
        strip_width = max(_CELLS_DECODED_AT_ONCE // len(rows), 1)
        with tempfile.SpooledTemporaryFile(_FLOAT_BYTES * _CELLS_DECODED_AT_ONCE) as file:
            tiles = _TileFile(file, len(rows), batch_height)
            for first in range(0, len(names), strip_width):
                tiles.add_strip(self._decode(group, rows, names[first : first + strip_width]))
            self._arrow.default_memory_pool().release_unused()

            for batch, start in enumerate(range(0, len(rows), batch_height)):
                batch_rows = rows[start : start + batch_height]
                values = tiles.read_batch(batch)[: len(batch_rows)]
                yield NumberBatch(np.arange(batch_rows.start, batch_rows.stop), values)

    def _decode(self, group: int, rows: range, names: list[str]) -> Floats:
        """Some columns of a row group, as (rows, columns) in Fortran order."""
        table = self._file.read_row_group(group, names, use_threads=False).select(names)
        batch = table.combine_chunks().to_batches()[0]
        if set(batch.schema.types) == {self._arrow.float64()}:
            return arrow_floats(batch)
        return np.array([self._as_floats(batch[name], name, rows) for name in names]).T

    def _as_floats(self, column: pyarrow.Array, name: str, rows: range) -> Floats:
        types = self._arrow.types
        kind = column.type
        if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
            return np.asarray(column.cast("float64", safe=False))
        cells = ["" if cell is None else str(cell) for cell in column.to_pylist()]
        number_reader = Numbers(self._decimal, "")
        return number_reader.read(cells, lambda row: f"row {rows[row]}: {name!r}", None)


class _TileFile:
    """A table in a file, which is written in strips of columns and read in batches of rows.

    A tile is what one strip and one batch have in common. Each is stored in one piece, column by
    column. The tiles of the last batch are padded to the full height.
    """

    def __init__(self, file: IO[bytes], row_count: int, batch_height: int) -> None:
        self._file = file
        self._batch_height = batch_height
        self._batch_count = math.ceil(row_count / batch_height)
        self._strips: list[range] = []  # the columns of each
        self._width = 0

    def add_strip(self, strip: Floats) -> None:
        """Append the next columns, which are given as (rows, columns)."""
        row_count, width = strip.shape
        height = self._batch_height
        full_batches, rows_left = divmod(row_count, height)
        columns = strip.T

        tiles = np.zeros((self._batch_count, width, height))
        in_full_batches = columns[:, : full_batches * height].reshape(width, full_batches, height)
        tiles[:full_batches] = in_full_batches.swapaxes(0, 1)
        tiles[full_batches:, :, :rows_left] = columns[:, full_batches * height :]
        self._file.write(tiles.data)

        self._strips.append(range(self._width, self._width + width))
        self._width += width

    def read_batch(self, batch: int) -> Floats:
        """All columns of one batch, as (batch height, columns) in Fortran order."""
        columns = np.empty((self._width, self._batch_height))
        for strip in self._strips:
            columns_before = strip.start * self._batch_count + batch * len(strip)
            self._file.seek(columns_before * self._batch_height * _FLOAT_BYTES)
            tile = columns[strip.start : strip.stop]
            self._file.readinto(tile.data)  # type: ignore[attr-defined]
        return columns.T
