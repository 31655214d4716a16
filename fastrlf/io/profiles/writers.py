"""Write the results of a time series as they come, to Parquet or CSV."""

from collections.abc import Iterator, Mapping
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

    def _column(self, values: Array | tuple[Array, Array]) -> Any:
        arrow = self._arrow
        if isinstance(values, tuple):
            return self._column(values[0]).take(arrow.array(values[1], mask=values[1] < 0))
        if values.dtype.kind == "U":
            return arrow.array(safe_names(values) if self._is_csv else values.tolist(), "string")
        if values.dtype.kind == "M":
            column = arrow.array(values, arrow.timestamp("us", self._zone))
            whole = self._is_csv and not (values.astype(np.int64) % 1_000_000).any()
            column = column.cast(arrow.timestamp("s", self._zone)) if whole else column
            return column.cast("string") if self._is_csv else column
        if values.dtype.kind == "m" and self._is_csv:
            seconds = (values // np.timedelta64(1, "s")).tolist()
            return arrow.array([f"{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}" for s in seconds])
        return arrow.array(values, from_pandas=True)  # NaN becomes null

    def append(self, columns: Mapping[str, Any]) -> None:
        self._waiting.append(self._arrow.table({k: self._column(v) for k, v in columns.items()}))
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
