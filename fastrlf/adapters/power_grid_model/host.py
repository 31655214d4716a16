"""What the drop-in takes from power-grid-model, the host: its data types, enums and errors."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from numbers import Integral
from typing import Any

import numpy as np

from fastrlf.compiled.types import Array
from fastrlf.errors import (
    ConvergenceError,
    FastrlfError,
    InputError,
    UnsupportedError,
    listing,
    optional,
)
from fastrlf.io.grid_model.components import DatasetError, HostError

HostObject = Any  # its arrays of records, dicts of columns, enums and errors

pgm = optional("power_grid_model", "power-grid-model")
_errors = optional("power_grid_model.errors", "power-grid-model")


def name_of(key: HostObject) -> str:
    """The name of a component or an attribute, which may be given as a member of an enum."""
    return str(getattr(key, "value", key))


def columns_of(table: HostObject) -> dict[str, Array]:
    """The columns of a component, row-based or columnar. They are views of the caller's data."""
    if isinstance(table, Mapping):
        return {name_of(key): np.asarray(values) for key, values in table.items()}
    if not isinstance(table, np.ndarray) or table.dtype.names is None:
        raise DatasetError(
            "a component must be an array from initialize_array, or a dict of columns",
            HostError.DATASET,
        )
    return {attribute: table[attribute] for attribute in table.dtype.names}


def option_name(
    argument: str, value: HostObject, enum: HostObject, choices: list[str], error: HostError
) -> str:
    """The name of a choice that is given as a member of the host's enum, its name or its number."""
    if isinstance(value, Integral):
        value = next((member.name for member in enum if member == value), value)
    if value not in choices:
        raise DatasetError(f"{argument} is {value!r}; choose one of {', '.join(choices)}", error)
    return str(value)


@cache
def _class_of_both(host_error: HostError, fastrlf_class: type[FastrlfError]) -> type[FastrlfError]:
    name = host_error.value
    return type(name, (getattr(_errors, name), fastrlf_class), {"__module__": __name__})


def as_host_error(error: InputError) -> FastrlfError:
    """The same error, of a class that handlers for either library catch."""
    if isinstance(error, UnsupportedError):
        return _class_of_both(HostError.NOT_IMPLEMENTED, UnsupportedError)(str(error))
    host_error = error.host_error if isinstance(error, DatasetError) else HostError.GENERAL
    return _class_of_both(host_error, InputError)(str(error))


def convergence_error(host_error: HostError, message: str) -> FastrlfError:
    return _class_of_both(host_error, ConvergenceError)(message)


@contextmanager
def raising_host_errors() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise as_host_error(error) from None


def batch_error(errors: Mapping[int, FastrlfError], scenario_count: int) -> HostObject:
    """The host's error for a batch, from those of its failed scenarios."""
    failed = sorted(errors)
    reasons = (f"{scenario} ({errors[scenario]})" for scenario in failed)
    error = _errors.PowerGridBatchError(
        f"{len(failed):,} scenarios failed: {listing(reasons, len(failed), most=3)}"
    )
    error.failed_scenarios = np.array(failed)
    error.succeeded_scenarios = np.setdiff1d(np.arange(scenario_count), failed)
    error.errors = [errors[scenario] for scenario in failed]
    error.error_messages = [str(reason) for reason in error.errors]
    return error
