"""A dataset's components as columns of floats, in which NaN is a value that is not given."""

from collections.abc import Mapping
from enum import StrEnum

import numpy as np
from numpy.typing import ArrayLike

from fastrlf.compiled.types import Array, Booleans, Floats, Integers
from fastrlf.errors import InputError, UnsupportedError
from fastrlf.io.grid_model.fields import COMPONENTS, WHOLE_NUMBERS, ComponentFields, value_shape
from fastrlf.network.field_roles import Role

NO_ROW = -1


class HostError(StrEnum):
    """The names of power-grid-model's error classes."""

    GENERAL = "PowerGridError"
    DATASET = "PowerGridDatasetError"
    NOT_IMPLEMENTED = "PowerGridNotImplementedError"
    CONFLICT_ID = "ConflictID"
    CONFLICT_VOLTAGE = "ConflictVoltage"
    ID_NOT_FOUND = "IDNotFound"
    ID_WRONG_TYPE = "IDWrongType"
    INVALID_CLOCK = "InvalidTransformerClock"
    INVALID_METHOD = "InvalidCalculationMethod"
    INVALID_REGULATED_OBJECT = "InvalidRegulatedObject"
    INVALID_TAP_CONTROL = "AutomaticTapInputError"
    UNKNOWN_CODE = "MissingCaseForEnumError"
    DIVERGED = "IterationDiverge"
    TOO_MANY_ITERATIONS = "MaxIterationReached"


class DatasetError(InputError):
    """A fault in a dataset. `host_error` is what power-grid-model raises for it."""

    def __init__(self, message: str, host_error: HostError = HostError.GENERAL) -> None:
        super().__init__(message)
        self.host_error = host_error


def fields_of(component: str) -> ComponentFields:
    """The table's entry for a component that has elements."""
    if component not in COMPONENTS:
        raise UnsupportedError(
            f"fastrlf does not know the component {component!r:.60}; correct its name, or "
            "calculate this grid with power-grid-model"
        )
    return COMPONENTS[component]


def _is_set(values: Array) -> bool:
    if values.dtype.kind == "f":
        return not np.isnan(values).all()
    if values.dtype.kind == "i":
        return bool((values != np.iinfo(values.dtype).min).any())
    return values.size > 0


def modelled_columns(
    component: str, columns: Mapping[str, Array], is_update: bool = False
) -> dict[str, Array]:
    """The columns that bear on a load flow. One that is set but not modelled is an error."""
    fields = fields_of(component)
    kept = {}
    for attribute, values in columns.items():
        if attribute not in (fields.updatable if is_update else fields.attributes):
            if _is_set(values):
                raise _unknown_attribute(component, attribute)
            continue
        role, reason = fields.attributes[attribute]
        if role is Role.MODELLED:
            kept[attribute] = values
        elif role is Role.REPORTED and _is_set(values):
            label = (
                f"{component} {np.ravel(columns['id'])[0]:.0f}" if "id" in columns else component
            )
            raise UnsupportedError(
                f"{label} {reason}, which fastrlf does not model; calculate this grid with "
                "power-grid-model"
            )
    return kept


def _unknown_attribute(component: str, attribute: str) -> DatasetError:
    if attribute in COMPONENTS[component].attributes:
        message = f"an update cannot change {attribute} of {component}; make a new model with it"
    else:
        message = f"{component} has no attribute {attribute!r:.60}; correct its name"
    return DatasetError(message, HostError.DATASET)


def as_floats(component: str, attribute: str, values: Array) -> Floats:
    """An attribute's values with NaN for those that are not given. Floats may not be copied."""
    if values.dtype.kind not in "biuf":
        raise DatasetError(f"{attribute} of {component} must hold numbers", HostError.DATASET)
    floats = values.astype(float, copy=False)
    if attribute not in WHOLE_NUMBERS:
        return floats
    if values.dtype.kind == "f" and (np.isinf(floats) | (floats > np.floor(floats))).any():
        raise DatasetError(f"{attribute} of {component} must hold whole numbers", HostError.DATASET)
    return np.where(floats <= WHOLE_NUMBERS[attribute], np.nan, floats)


class Component:
    """All elements of one kind. A column has a row for each, of three values if per phase."""

    def __init__(self, name: str, columns: Mapping[str, Floats]) -> None:
        self.name = name
        self._columns = dict(columns)
        self.size = len(next(iter(columns.values()), ()))
        ids = self.get("id")
        if np.isnan(ids).any():
            raise DatasetError(f"{name} in row {np.isnan(ids).argmax() + 1}: id must be a number")
        self.ids = ids.astype(np.int64)

    @classmethod
    def from_input(cls, name: str, columns: Mapping[str, Array]) -> "Component":
        """A checked copy of the modelled ones among an input's columns."""
        size = max((len(values) for values in columns.values() if values.ndim), default=0)
        if not size:
            return cls(name, {})
        floats = {"id": np.full(size, np.nan)}
        for attribute, values in modelled_columns(name, columns).items():
            shape = (size, *value_shape(name, attribute))
            if values.shape != shape:
                raise DatasetError(
                    f"{attribute} of {name} has the shape {values.shape}; it must have {shape}",
                    HostError.DATASET,
                )
            floats[attribute] = as_floats(name, attribute, values).copy()
        return cls(name, floats)

    def get(self, attribute: str, default: ArrayLike = np.nan) -> Floats:
        """A new array of an attribute, with `default` where it is not given."""
        values = self._columns.get(attribute)
        if values is None:
            return np.full((self.size, *value_shape(self.name, attribute)), default, float)
        return np.where(np.isnan(values), default, values)

    def need(self, attribute: str, positive: bool = False) -> Floats:
        """An attribute that every element must have."""
        values = self.get(attribute)
        if positive:
            self.require(
                np.isfinite(values) & (values > 0), f"{attribute} must be a positive number"
            )
        else:
            self.require(np.isfinite(values), f"{attribute} must be a number")
        return values

    def need_code(self, attribute: str, count: int) -> Integers:
        """An attribute that every element must have, and that is one of `count` codes from 0."""
        codes = self.need(attribute)
        is_known = (codes >= 0) & (codes < count)
        self.require(is_known, f"{attribute} must be from 0 to {count - 1}", HostError.UNKNOWN_CODE)
        return codes.astype(np.int64)

    def require(
        self, holds: Booleans, complaint: str, host_error: HostError = HostError.GENERAL
    ) -> None:
        """Raise an error that names the first element for which something does not hold."""
        if not holds.all():
            raise self.error(int(np.argwhere(~holds)[0, 0]), complaint, host_error)

    def error(
        self, row: int, complaint: str, host_error: HostError = HostError.GENERAL
    ) -> DatasetError:
        return DatasetError(f"{self.name} {self.ids[row]}: {complaint}", host_error)

    def rows_of(self, ids: Array) -> Integers:
        """The row of each id, or `NO_ROW` for one that no element has."""
        order = self.ids.argsort(kind="stable")
        # An id above all others is sorted past the end, so each array gets one more entry.
        nearest = np.append(order, NO_ROW)[self.ids[order].searchsorted(ids)]
        return np.where(np.append(self.ids, 0)[nearest] == ids, nearest, NO_ROW)

    def with_column(self, attribute: str, values: Floats) -> "Component":
        return Component(self.name, {**self._columns, attribute: values})


class Dataset(dict[str, Component]):
    """Components by their names. One that is absent has no elements."""

    def __missing__(self, name: str) -> Component:
        return Component(name, {})

    @classmethod
    def from_input(cls, tables: Mapping[str, Mapping[str, Array]]) -> "Dataset":
        """A checked copy of an input, which has the columns of each component."""
        dataset = cls({name: Component.from_input(name, table) for name, table in tables.items()})
        every_id = np.concatenate([dataset[name].ids for name in {"node", *dataset}])
        ids, counts = np.unique(every_id, return_counts=True)
        if (counts > 1).any():
            raise DatasetError(
                f"the id {ids[counts.argmax()]} is used twice; give each element its own",
                HostError.CONFLICT_ID,
            )
        return dataset

    def rows(self, name: str, ids: Array) -> Integers:
        """The row of each id in a component. An id that it lacks is an error."""
        rows = self[name].rows_of(ids)
        if (rows == NO_ROW).any():
            raise self.id_error(name, ids[rows == NO_ROW][0])
        return rows

    def id_error(self, name: str, wrong_id: float) -> DatasetError:
        is_of_another = any(wrong_id in component.ids for component in self.values())
        host_error = HostError.ID_WRONG_TYPE if is_of_another else HostError.ID_NOT_FOUND
        return DatasetError(f"no {name} has the id {wrong_id:.0f}; correct it", host_error)

    def node_rows(self, name: str, attribute: str = "node") -> Integers:
        """The rows of the nodes that an attribute of a component refers to."""
        return self.rows("node", self[name].need(attribute))
