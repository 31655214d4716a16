"""Bring the labelled columns of a new balanced network into the order of their tables.

A table's order is that of its leading column: `bus_ids`, `from_bus`, `source_bus` or `gen_bus`.
"""

from collections.abc import Mapping

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array, Integers
from fastrlf.errors import InputError
from fastrlf.labels import is_counting, row_labels
from fastrlf.network.schema import BALANCED

_ID_COLUMNS = {**BALANCED.leading, "branch": "branch_ids"}


def aligned_columns(columns: dict[str, object]) -> dict[str, object]:
    """The columns, with each pandas Series as an array in its table's order."""
    labels = {}
    for key, values in columns.items():
        labels_of_column = row_labels(values)
        if labels_of_column is not None:
            labels[key] = labels_of_column
    if not labels:
        return columns
    aligned = dict(columns)
    # The branches' ids come first, as the labels of other columns may refer to them.
    for key in sorted(labels, key=lambda key: key != "branch_ids"):
        order = _order(key, labels, aligned)
        aligned[key] = np.asarray(columns[key])[order]
    return aligned


def _order(key: str, labels: Mapping[str, Array], columns: Mapping[str, object]) -> Integers:
    """For each row of the column's table, the position of its value in the column."""
    table = BALANCED.columns[key].table
    leading = BALANCED.leading[table]
    as_given = np.arange(len(labels[key]))

    # Columns of one DataFrame share an index, whatever that holds.
    if leading in labels:
        if np.array_equal(labels[key], labels[leading]):
            return as_given
        if (order := _matching(labels[key], labels[leading])) is not None:
            return order

    ids = columns.get(_ID_COLUMNS[table])
    by_ids = None if ids is None else _matching(labels[key], np.array(ids, ndmin=1))
    if is_counting(labels[key], len(as_given)):
        # These labels may be ids, or pandas's numbering. If both fit, they must agree.
        if by_ids is None or np.array_equal(by_ids, as_given):
            return as_given
    elif by_ids is not None:
        return by_ids
    raise InputError(
        f"it is unclear which {table} each label of {key} stands for; give {leading} as a Series "
        f"with the same index, or {key} as a plain array in the order of {leading}"
    )


def _matching(labels: Array, wanted: Array) -> Integers | None:
    """The position of each wanted label. None unless both hold the same ones, each once."""
    if len(labels) != len(wanted):
        return None
    order = checks.Lookup(labels.astype(str), may_repeat=True).find(wanted.astype(str))
    return order if np.array_equal(np.sort(order), np.arange(len(order))) else None
