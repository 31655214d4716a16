"""Check the settings of a built-in control by their annotations, and make plain values of them."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from numbers import Real
from typing import Literal, get_args, get_origin, get_type_hints

import numpy as np

from fastrlf.labels import column_labels, is_counting, is_pandas, row_labels

Curve = Sequence[tuple[float, float]]
Phases = int | Literal["mean", "max", "min"]
Require = Callable[[object, str], None]  # raises with the rule in words, unless the first holds


def checked_settings(control: object, require: Require) -> dict[str, object]:
    """The fields of a dataclass as numbers, text and tuples, which can be compared and stored."""
    settings = {}
    kind: type = type(control)
    for key, annotation in _annotations(kind).items():
        value = _without_labels(key, getattr(control, key), annotation == Curve, require)
        settings[key] = _plain(value)
        _check(key, settings[key], annotation, require)
    return settings


@cache
def _annotations(kind: type) -> dict[str, object]:
    hints = get_type_hints(kind)
    return {field.name: hints[field.name] for field in dataclasses.fields(kind)}


def _without_labels(key: str, value: object, is_curve: bool, require: Require) -> object:
    """A setting that came as a mapping or a pandas object, as plain values.

    For a curve, the keys or the index are the points' first coordinates. Any other labels are
    refused.
    """
    if isinstance(value, Mapping) and is_curve:
        return list(value.items())
    if not is_pandas(value):
        return value
    values = np.asarray(value)
    index = np.asarray(row_labels(value))
    columns = column_labels(value)
    has_plain_index = is_counting(index, len(index))
    if has_plain_index and (columns is None or is_counting(columns, len(columns))):
        return values
    require(
        is_curve and values.size == len(values) and not has_plain_index,
        f"{key} has labels that it cannot follow; put the values in order, and pass their "
        ".to_numpy()",
    )
    return np.column_stack([index, values])


def _plain(value: object) -> object:
    if isinstance(value, list | tuple | np.ndarray):
        return tuple(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _check(key: str, value: object, annotation: object, require: Require) -> None:
    if annotation is float or annotation is int:
        require(isinstance(value, Real) and not math.isnan(value), f"{key} must be a number")
    elif annotation == Phases:
        is_phase = isinstance(value, int) and value > 0
        is_join = value in ("mean", "max", "min")
        require(is_phase or is_join, f"{key} must be a phase from 1, mean, max or min")
    elif annotation == Curve:
        require(_is_curve(value), f"{key} must be pairs of numbers, with the first ones rising")
    elif get_origin(annotation) is Literal:
        choices = get_args(annotation)
        require(value in choices, f"{key} must be one of {choices}")


def _is_curve(value: object) -> bool:
    if not isinstance(value, tuple):
        return False
    try:
        points = np.array(value, float).reshape(len(value), 2)
    except (TypeError, ValueError):
        return False
    return bool(np.isfinite(points).all() and (np.diff(points[:, 0]) > 0).all())
