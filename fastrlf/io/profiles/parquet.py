"""Profiles in Parquet, in bounded memory."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError, optional
from fastrlf.io.profiles import headers
from fastrlf.io.profiles.cells import Labels, arrow_floats
from fastrlf.io.tables.cells import Numbers
from fastrlf.io.tables.headers import squash

_PARQUET_CELLS = 2_000_000  # in a batch of rows
_DECODED_CELLS = 1_000_000


class Parquet:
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
        plain = column.dictionary_decode() if types.is_dictionary(column.type) else column
        coded = plain.dictionary_encode(null_encoding="encode")
        cells = coded.dictionary
        if types.is_duration(cells.type):
            seconds = (np.asarray(cells) / np.timedelta64(1, "s")).tolist()
            texts = [f"{s // 3600:.0f}:{s // 60 % 60:02.0f}:{s % 60:09.6f}" for s in seconds]
        else:
            texts = [text or "" for text in cells.cast("string").to_pylist()]
        return Labels(texts, np.from_dlpack(coded.indices))  # np.asarray would import pandas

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

    def _block(self, rows: range, batch: Any) -> Floats:
        if set(batch.schema.types) == {self._arrow.float64()}:
            return arrow_floats(batch)
        columns = zip(batch.schema.names, batch.columns, strict=True)
        return np.array([self._floats(rows, name, column) for name, column in columns]).T

    def _group(self, group: int, rows: range, names: list[str]) -> Iterator[tuple[Array, Floats]]:
        """Parquet stores columns. Reading thousands side by side would hold a page of each, so
        they are cut into batches of rows a few at a time, through a temporary file if need be."""
        height = min(max(_PARQUET_CELLS // len(names), 1), len(rows))
        width, (whole, rest) = max(_DECODED_CELLS // len(rows), 1), divmod(len(rows), height)
        batches, firsts = whole + bool(rest), range(0, len(names), width)
        with tempfile.SpooledTemporaryFile(8 * _DECODED_CELLS) as spool:
            room = np.zeros(batches * min(width, len(names)) * height)
            for some in (names[first : first + width] for first in firsts):
                table = self._file.read_row_group(group, some, use_threads=False).select(some)
                block = self._block(rows, table.combine_chunks().to_batches()[0]).T
                cut = room[: batches * len(some) * height].reshape(batches, len(some), height)
                cut[:whole] = block[:, : whole * height].reshape(-1, whole, height).swapaxes(0, 1)
                cut[whole:, :, :rest] = block[:, whole * height :]
                spool.write(cut.data)
            del room, cut, block, table
            self._arrow.default_memory_pool().release_unused()
            for batch in range(batches):
                values, part = np.empty((len(names), height)), rows[batch * height :][:height]
                for first in firsts:
                    columns = values[first : first + width]
                    spool.seek(8 * height * (first * batches + batch * len(columns)))
                    spool.readinto(columns.data)
                yield np.arange(part.start, part.stop), values[:, : len(part)].T

    def numbers(self, positions: Sequence[int]) -> Iterator[tuple[Array, Floats]]:
        names, first = [self._names[position] for position in positions], 1
        for group in range(self._file.num_row_groups):
            if rows := range(first, first := first + self._file.metadata.row_group(group).num_rows):
                yield from self._group(group, rows, names)
