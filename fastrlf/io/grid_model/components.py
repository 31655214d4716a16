"""A dataset's components as columns of floats, in which NaN is a value that is not given."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError, UnsupportedError

THREE_WINDING, REGULATOR = "three_winding_transformer", "transformer_tap_regulator"
TWO_SIDED = ("line", "asym_line", "link", "generic_branch", "transformer")
SIGNS = {"sym_load": 1.0, "asym_load": 1.0, "sym_gen": -1.0, "asym_gen": -1.0}
MODELLED = ("node", *TWO_SIDED, THREE_WINDING, "shunt", "source", *SIGNS, REGULATOR)


class FaultyError(InputError):
    """`kind` is the name of the error that power-grid-model raises for it."""

    def __init__(self, message: str, kind: str = "PowerGridError") -> None:
        super().__init__(message)
        self.kind = kind


def as_floats(values: Any) -> Floats:
    """The least integer of its type stands for NaN."""
    array = np.asarray(values)
    if array.dtype.kind == "i" and array.dtype.itemsize in (1, 4):
        return np.where(array == np.iinfo(array.dtype).min, np.nan, array)
    return array.astype(float, copy=False)


class Component:
    def __init__(self, name: str, columns: Mapping[str, Floats]) -> None:
        self.name, self.columns = name, dict(columns)
        self.size = len(next(iter(columns.values()), ()))
        self.ids = self.need("id").astype(np.int64)

    def get(self, key: str, default: Any = np.nan) -> Floats:
        values = self.columns.get(key, np.full(self.size, np.nan))
        return np.where(np.isnan(values), default, values)

    def need(self, key: str, positive: bool = False) -> Floats:
        values = self.get(key)
        good = np.isfinite(values) & ((values > 0) | (not positive))
        self.require(
            good.all(axis=tuple(range(1, good.ndim))),
            f"{key} must be a {'positive ' * positive}number",
        )
        return values

    def require(self, good: Any, complaint: str, kind: str = "PowerGridError") -> None:
        if not good.all():
            row = int(good.argmin())
            label = f"{self.ids[row]}" if hasattr(self, "ids") else f"in row {row + 1}"
            raise FaultyError(f"{self.name} {label}: {complaint}", kind)

    def rows_of(self, ids: Array) -> Array:
        """-1 for an id that it lacks."""
        order = self.ids.argsort(kind="stable")
        rows = np.append(order, -1)[self.ids[order].searchsorted(ids)]
        return np.where(np.append(self.ids, -1)[rows] == ids, rows, -1)

    def changed(self, columns: Mapping[str, Floats]) -> "Component":
        return Component(self.name, self.columns | dict(columns))


class Dataset(dict[str, Component]):
    def __missing__(self, name: str) -> Component:
        return Component(name, {})

    def check(self) -> None:
        for name, component in self.items():
            if name not in MODELLED and component.size and not name.endswith(("_sensor", "fault")):
                raise UnsupportedError(
                    f"{name} {component.ids[0]} is not modelled by fastrlf; leave it out"
                )
        ids, counts = np.unique(
            np.concatenate([self[name].ids for name in {"node", *self}]), return_counts=True
        )
        if (counts > 1).any():
            raise FaultyError(
                f"the id {ids[counts.argmax()]} is used twice; give each its own", "ConflictID"
            )

    def rows(self, name: str, ids: Array) -> Array:
        rows = self[name].rows_of(ids)
        for wrong in np.asarray(ids)[rows < 0].tolist():
            kind = (
                "IDWrongType" if any(wrong in each.ids for each in self.values()) else "IDNotFound"
            )
            raise FaultyError(f"no {name} has the id {wrong:.0f}; correct it", kind)
        return rows

    def nodes(self, name: str, key: str = "node") -> Array:
        return self.rows("node", self[name].need(key))
