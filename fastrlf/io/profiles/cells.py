"""What every kind of profile file offers: its cells, in batches of rows."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar

import numpy as np

from fastrlf.compiled.types import Floats, Integers
from fastrlf.io.tables.cells import Cell, text_of

if TYPE_CHECKING:
    import pyarrow

T = TypeVar("T")


class TextColumn(NamedTuple):
    """A column of text, with each distinct text stored once."""

    distinct: list[str]
    codes: Integers  # for each row, the position of its text in `distinct`

    def texts(self) -> list[str]:
        """The text of each row."""
        return [self.distinct[code] for code in self.codes.tolist()]


class TextBatch(NamedTuple):
    """Some rows of the columns that hold times or buses."""

    row_numbers: Integers  # as messages give them
    columns: list[TextColumn]


class NumberBatch(NamedTuple):
    """Some rows of the columns that hold numbers."""

    row_numbers: Integers
    values: Floats  # (rows, columns)


class CellSource(Protocol):
    """A text file, a sheet or a Parquet file. Each call passes over all rows below the header."""

    header: list[str]
    header_place: str  # what messages about the header start with, such as "row 3: "

    def texts(
        self, positions: Sequence[int], number_positions: Sequence[int]
    ) -> Iterator[TextBatch]:
        """The columns at `positions`, as text.

        This pass comes first. On its way it finds the decimal mark of the `number_positions`.
        """

    def numbers(self, positions: Sequence[int]) -> Iterator[NumberBatch]:
        """The columns at `positions`, as numbers."""


def batched(elements: Iterator[T], size: int) -> Iterator[list[T]]:
    """Lists of `size` elements. The last may be shorter."""
    while batch := list(islice(elements, size)):
        yield batch


def text_column(cells: Sequence[Cell]) -> TextColumn:
    """The cells of a column, as text."""
    code_of: dict[Cell, int] = {}
    codes = [code_of.setdefault(cell, len(code_of)) for cell in cells]
    return TextColumn([text_of(cell) for cell in code_of], np.array(codes))


def arrow_floats(batch: "pyarrow.RecordBatch") -> Floats:
    """A batch of number columns as (rows, columns) in Fortran order, with NaN for nulls."""
    tensor = batch.to_tensor(null_to_nan=True, row_major=False)
    return tensor.to_numpy().astype(float, copy=False)
