"""Write the results of a time series as they come, to Parquet or CSV.

Arrays are handed to PyArrow as buffers. `pyarrow.array` would import pandas, which takes most
of a second.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Booleans, Integers
from fastrlf.errors import optional
from fastrlf.io.files import whole_or_nothing
from fastrlf.io.tables.cells import escaped

if TYPE_CHECKING:
    import pyarrow
    from pyarrow.csv import CSVWriter
    from pyarrow.parquet import ParquetWriter

_FEWEST_ROWS_A_WRITE = 32_768  # each write is a row group of Parquet, and small ones read slowly


class Labels(NamedTuple):
    """A column that repeats a few values, such as ids or times, without a copy for each row."""

    distinct: Array
    codes: Integers  # for each row, the position of its value; -1 for an empty cell


Table = Mapping[str, Array | Labels]


class TableWriter:
    """Appends rows to a file. With `times_are_utc`, its dates are marked as being in UTC."""

    def __init__(self, path: Path, times_are_utc: bool) -> None:
        self._arrow = optional("pyarrow", "tables")
        self._times_are_utc = times_are_utc
        self._is_csv = path.suffix.lower() == ".csv"
        self._file = self._arrow.OSFile(str(path), "wb")
        self._encoder: CSVWriter | ParquetWriter | None = None  # made for the first rows
        self._waiting: list[pyarrow.Table] = []

    def append(self, table: Table) -> None:
        """Add rows. Every call must give the same columns."""
        columns = [self._column(values) for values in table.values()]
        self._waiting.append(self._arrow.Table.from_arrays(columns, list(table)))
        if sum(map(len, self._waiting)) >= _FEWEST_ROWS_A_WRITE:
            self.flush()

    def flush(self) -> None:
        """Write the rows that are waiting."""
        if not self._waiting:
            return
        rows = self._arrow.concat_tables(self._waiting)
        self._waiting = []
        if self._encoder is None:
            self._encoder = self._new_encoder(rows.schema)
        self._encoder.write_table(rows)

    def close(self) -> None:
        """End the file and release it. Rows that were not flushed are lost."""
        try:
            if self._encoder is not None:
                self._encoder.close()
        finally:
            self._file.close()

    def _new_encoder(self, schema: pyarrow.Schema) -> CSVWriter | ParquetWriter:
        if self._is_csv:
            return optional("pyarrow.csv", "tables").CSVWriter(self._file, schema)
        parquet = optional("pyarrow.parquet", "tables")
        repeating = [f.name for f in schema if not self._arrow.types.is_floating(f.type)]
        return parquet.ParquetWriter(self._file, schema, use_dictionary=repeating)

    def _column(self, values: Array | Labels) -> pyarrow.Array:
        if isinstance(values, Labels):
            codes = self._numbers(values.codes, is_present=values.codes >= 0)
            return self._column(values.distinct).take(codes)
        if np.issubdtype(values.dtype, np.str_):
            names = values.tolist()
            return self._texts(map(escaped, names) if self._is_csv else names)
        if np.issubdtype(values.dtype, np.datetime64):
            return self._dates(values)
        if np.issubdtype(values.dtype, np.timedelta64) and self._is_csv:
            seconds = (values // np.timedelta64(1, "s")).tolist()
            return self._texts(f"{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}" for s in seconds)
        return self._numbers(values, is_present=~np.isnan(values))

    def _dates(self, values: Array) -> pyarrow.Array:
        """Timestamps for Parquet, and texts such as "2025-01-31 18:00:00Z" for CSV."""
        values = values.astype("datetime64[us]")
        if not self._is_csv:
            zone = "UTC" if self._times_are_utc else None
            return self._numbers(values).view(self._arrow.timestamp("us", zone))
        # NumPy spells them. PyArrow needs a database of zones even for UTC, and Windows has none.
        whole_seconds = values.astype("datetime64[s]")
        texts = np.datetime_as_string(whole_seconds if (whole_seconds == values).all() else values)
        zone_mark = "Z" if self._times_are_utc else ""
        return self._texts(text.replace("T", " ") + zone_mark for text in texts.tolist())

    def _numbers(self, values: Array, is_present: Booleans | None = None) -> pyarrow.Array:
        """The values without a copy, and null where they are not present."""
        arrow = self._arrow
        values = np.ascontiguousarray(values)
        presence_bits = None
        if is_present is not None and not is_present.all():
            presence_bits = arrow.py_buffer(np.packbits(is_present, bitorder="little"))
        buffers = [presence_bits, arrow.py_buffer(values.view(np.uint8))]
        return arrow.Array.from_buffers(arrow.from_numpy_dtype(values.dtype), len(values), buffers)

    def _texts(self, texts: Iterable[str]) -> pyarrow.Array:
        arrow = self._arrow
        encoded = [text.encode() for text in texts]
        offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
        buffers = [None, arrow.py_buffer(offsets), arrow.py_buffer(b"".join(encoded))]
        return arrow.Array.from_buffers(arrow.string(), len(encoded), buffers)


@contextmanager
def table_writer(target: Path, times_are_utc: bool) -> Iterator[TableWriter]:
    """A writer whose file takes the target's place only if the block ends without an error."""
    with whole_or_nothing(target) as partial:
        writer = TableWriter(partial, times_are_utc)
        try:
            yield writer
            writer.flush()
        except BaseException:
            # Only release the file, so that it can be removed. Writing more rows would waste
            # time, and a second error would hide the first.
            with suppress(Exception):
                writer.close()
            raise
        writer.close()
