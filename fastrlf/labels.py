"""Read the labels of pandas, xarray and Arrow objects, without importing those packages."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fastrlf.compiled.types import Array

Index: TypeAlias = Any  # a pandas index; pandas is optional and has no types

_UNLABELLED = (np.ndarray, list, tuple, float, int, str)


class Labelled(NamedTuple):
    """Values for some rows of a table, and the label of each."""

    labels: list[object]
    values: object


def is_pandas(values: object) -> bool:
    """Whether it is a Series or a DataFrame."""
    return hasattr(values, "iloc")


def _axis_labels(values: object, axis: int) -> Array | None:
    if isinstance(values, _UNLABELLED):
        return None
    if is_pandas(values):
        axes = getattr(values, "axes", ())
        return np.asarray(axes[axis]) if axis < len(axes) else None
    dimensions = getattr(values, "dims", ())  # as in xarray, where only some have labels
    indexes = getattr(values, "indexes", {})
    if axis < len(dimensions) and dimensions[axis] in indexes:
        return np.asarray(indexes[dimensions[axis]])
    return None


def row_labels(values: object) -> Array | None:
    """The labels along the first axis, or None if it has none."""
    return _axis_labels(values, 0)


def column_labels(values: object) -> Array | None:
    """The labels along the second axis, or None. Tables of Polars and Arrow have them too."""
    if isinstance(values, _UNLABELLED) or is_pandas(values):
        return _axis_labels(values, 1)
    names = getattr(values, "column_names", None) or getattr(values, "columns", None)
    return _axis_labels(values, 1) if names is None else np.asarray(names)


def has_labels(values: object) -> bool:
    """Whether anything but its order tells what a table's rows or columns stand for."""
    if isinstance(values, list | tuple):
        return any(map(has_labels, values))
    is_labelled_array = row_labels(values) is not None or column_labels(values) is not None
    return is_labelled_array or isinstance(values, Mapping)


def is_lazy(values: object) -> bool:
    """Whether Dask has yet to compute it. Some arrays have Dask's method also when in memory."""
    graph = getattr(values, "__dask_graph__", None)
    return graph is not None and graph() is not None


def labelled_rows(values: object) -> Labelled | None:
    """The keys and values of a mapping or a Series. None for what has no labels."""
    if isinstance(values, Mapping):
        return Labelled(list(values), list(values.values()))
    labels = row_labels(values)
    return None if labels is None else Labelled(labels.tolist(), np.asarray(values))


def is_counting(labels: Array, count: int) -> bool:
    """Whether labels are 0, 1, 2 and so on, which pandas puts on values that have none."""
    return labels.dtype.kind in "iu" and np.array_equal(labels, np.arange(count))
