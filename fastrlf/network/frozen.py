"""What both kinds of network have in common."""

from collections.abc import Mapping
from typing import Any, NoReturn, Self

import numpy as np

from fastrlf.compiled.types import Array
from fastrlf.errors import InputError
from fastrlf.network.controls import Control


class Frozen:
    name: str
    controls: tuple[Control, ...]
    _store: dict[object, Any]

    def _shallow_copy(self) -> Self:
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__, _store={})
        return other

    def __setattr__(self, key: str, value: object) -> NoReturn:
        raise AttributeError(f"a {type(self).__name__} is immutable; use net.replace({key}=...)")

    def __delattr__(self, key: str) -> NoReturn:
        raise AttributeError(f"a {type(self).__name__} is immutable")


def patched(key: str, table: str, values: Array, ids: Array, rows: Mapping[Any, Any]) -> Array:
    """A column with other values in the rows that have these ids."""
    values, where = values.astype(object), dict[Any, list[int]]()
    for row in np.flatnonzero(np.isin(ids, list(rows))).tolist():
        where.setdefault(ids[row].item(), []).append(row)
    for label, value in rows.items():
        found = where.get(label) or np.flatnonzero(ids == label).tolist()
        if len(found) != 1:
            raise InputError(f"{key}: {len(found)} {table} rows have the id {label!r}, not one")
        values[found[0]] = value
    return values
