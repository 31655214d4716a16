"""Write the results of a time series as they come, to Parquet or CSV."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fastrlf.compiled.types import Array
from fastrlf.errors import optional
from fastrlf.io.files import whole_or_nothing
from fastrlf.io.tables.writer import safe_names

_GROUP_ROWS = 32_768


class TableWriter:
    """Appends rows. A column is an array, or a pair of labels and positions among them."""

    def __init__(self, path: Path, zoned: bool) -> None:
        self._arrow = optional("pyarrow", "tables")
        self._path = path
        self._zone = "UTC" if zoned else None
        self._is_csv = path.suffix.lower() == ".csv"
        self._writer: Any = None
        self._waiting: list[Any] = []

    def _array(self, values: Array, kind: Any = None, known: Array | None = None) -> Any:
        """Without a copy. pyarrow.array would import pandas, which takes most of a second."""
        arrow, values = self._arrow, np.ascontiguousarray(values)
        bits = None
        if known is not None and not known.all():
            bits = arrow.py_buffer(np.packbits(known, bitorder="little"))
        kind = kind or arrow.from_numpy_dtype(values.dtype)
        return arrow.Array.from_buffers(
            kind, len(values), [bits, arrow.py_buffer(values.view("u1"))]
        )

    def _texts(self, texts: Iterable[str]) -> Any:
        arrow, coded = self._arrow, [text.encode() for text in texts]
        starts = np.cumsum([0, *map(len, coded)], dtype=np.int32)
        buffers = [None, arrow.py_buffer(starts), arrow.py_buffer(b"".join(coded))]
        return arrow.Array.from_buffers(arrow.string(), len(coded), buffers)

    def _column(self, values: Array | tuple[Array, Array]) -> Any:
        arrow = self._arrow
        if isinstance(values, tuple):
            return self._column(values[0]).take(self._array(values[1], known=values[1] >= 0))
        if values.dtype.kind == "U":
            return self._texts(safe_names(values) if self._is_csv else values.tolist())
        if values.dtype.kind == "M":
            column = self._array(values.astype("M8[us]"), arrow.timestamp("us", self._zone))
            whole = self._is_csv and not (values.astype(np.int64) % 1_000_000).any()
            column = column.cast(arrow.timestamp("s", self._zone)) if whole else column
            return column.cast("string") if self._is_csv else column
        if values.dtype.kind == "m" and self._is_csv:
            seconds = (values // np.timedelta64(1, "s")).tolist()
            return self._texts(f"{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}" for s in seconds)
        return self._array(values, known=values == values)  # NaN becomes null

    def append(self, columns: Mapping[str, Any]) -> None:
        arrays = [self._column(values) for values in columns.values()]
        self._waiting.append(self._arrow.Table.from_arrays(arrays, list(columns)))
        if sum(map(len, self._waiting)) >= _GROUP_ROWS:
            self._flush()

    def _flush(self) -> None:
        if self._waiting:
            table, self._waiting = self._arrow.concat_tables(self._waiting), []
            if self._writer is None and self._is_csv:
                self._writer = optional("pyarrow.csv", "tables").CSVWriter(self._path, table.schema)
            elif self._writer is None:
                labels = [f.name for f in table.schema if not self._arrow.types.is_floating(f.type)]
                parquet = optional("pyarrow.parquet", "tables")
                self._writer = parquet.ParquetWriter(
                    self._path, table.schema, use_dictionary=labels
                )
            self._writer.write_table(table)

    def close(self) -> None:
        self._flush()
        if self._writer is not None:
            self._writer.close()


@contextmanager
def table_writer(target: Path, zoned: bool) -> Iterator[TableWriter]:
    with whole_or_nothing(target) as partial:
        writer = TableWriter(partial, zoned)
        try:
            yield writer
        finally:
            writer.close()
