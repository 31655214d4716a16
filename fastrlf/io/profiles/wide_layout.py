"""The wide layout: a row for each step, and a column for each load or for the load factor."""

from collections.abc import Iterator

import numpy as np

from fastrlf.compiled.types import Floats, Integers
from fastrlf.io.profiles.cells import CellSource, NumberBatch
from fastrlf.io.profiles.columns import Columns
from fastrlf.io.profiles.options import ProfileOptions
from fastrlf.io.profiles.timeline import Reading, RowTimes, Timeline
from fastrlf.io.profiles.times import Times


class WideLayout:
    """The `times` of a wide file, and the `powers` that its columns of numbers give."""

    def __init__(self, source: CellSource, columns: Columns, options: ProfileOptions) -> None:
        row_numbers, texts = _time_cells(source, columns)
        row_times = RowTimes(row_numbers, texts, columns, options)
        timelines = [
            Timeline(_in_file_order(reading), row_numbers) for reading in row_times.readings
        ]
        self.times = timelines[row_times.choose(timelines)].times
        self.powers = list(columns.powers.values())

    def by_step(self, batches: Iterator[NumberBatch]) -> Iterator[Floats]:
        """The file's numbers in blocks with a row for each step, as they already are."""
        return (batch.values for batch in batches)


def _time_cells(source: CellSource, columns: Columns) -> tuple[Integers, list[list[str]]]:
    """The numbers of all rows, and all cells of each time column."""
    row_numbers: list[int] = []
    texts: list[list[str]] = [[] for _ in columns.times]
    for batch in source.texts(list(columns.times.values()), columns.numbers):
        row_numbers += batch.row_numbers.tolist()
        for cells, column in zip(texts, batch.columns, strict=True):
            cells += column.texts()
    return np.array(row_numbers, np.int64), texts


def _in_file_order(reading: Reading) -> Times:
    """The hour that comes twice takes its later meaning once the clock has gone back."""
    earlier = reading.earlier.values
    latest_so_far = np.maximum.accumulate(earlier)
    has_gone_back = np.append(False, earlier[1:] <= latest_so_far[:-1])
    return Times(np.where(has_gone_back, reading.later.values, earlier), reading.earlier.zoned)
