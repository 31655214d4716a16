"""What every kind of profile file offers: its cells, in batches of rows."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.io.tables.cells import Cell, text_of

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


def batched(items: Iterator[T], size: int) -> Iterator[list[T]]:
    while batch := list(islice(items, size)):
        yield batch


def labels_of(cells: Sequence[Cell]) -> Labels:
    seen: dict[Cell, int] = {}
    codes = [seen.setdefault(cell, len(seen)) for cell in cells]
    return Labels(list(map(text_of, seen)), np.array(codes))


def arrow_floats(batch: Any) -> Floats:
    """A PyArrow batch of number columns, column by column in memory, with NaN for nulls."""
    return batch.to_tensor(null_to_nan=True, row_major=False).to_numpy().astype(float, copy=False)
