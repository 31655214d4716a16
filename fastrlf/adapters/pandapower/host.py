"""What the drop-ins share with pandapower itself: its nets, its errors and its result frames."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache

import numpy as np

from fastrlf.compiled.types import Floats
from fastrlf.errors import (
    ConvergenceError,
    InputError,
    MissingExtraError,
    UnsupportedError,
    optional,
)
from fastrlf.io.pandapower.settings import Settings, settings_of
from fastrlf.io.pandapower.tables import HostObject, Net, Tables, has_mag0_as_ratio, major_and_minor
from fastrlf.result import Result

pandapower = optional("pandapower", "pandapower")
pandas = optional("pandas", "pandapower")
if major_and_minor(pandapower.__version__) < (3,):
    raise MissingExtraError(
        f"this is pandapower {pandapower.__version__}, and fastrlf needs 3.0 or later; upgrade it"
    )

Keywords = Mapping[str, HostObject]  # the options that a caller passed to one of the drop-ins
# The columns of a result table, in order. One that costs time may be a function that gives it.
ResultColumns = Mapping[str, Floats | Callable[[], Floats]]


class NotConvergedError(ConvergenceError, pandapower.LoadflowNotConverged):  # type: ignore[name-defined]
    """pandapower's LoadflowNotConverged, and a fastrlf error too."""


class RefusedError(InputError, UserWarning):
    """An InputError that is also the UserWarning which pandapower raises for a faulty net."""


class NotModelledError(UnsupportedError, NotImplementedError):
    """An UnsupportedError that is also what pandapower raises for what it cannot do."""


@contextmanager
def errors_as_pandapowers() -> Iterator[None]:
    """Turn fastrlf's errors into those that programs written for pandapower catch."""
    try:
        yield
    except UnsupportedError as error:
        raise NotModelledError(str(error)) from None
    except InputError as error:
        raise RefusedError(str(error)) from None


def require_convergence(result: Result) -> None:
    if not result.converged:
        raise NotConvergedError(f"Power Flow did not converge: {result.message}", result)


def tables_of(net: Net, passed: Keywords) -> Tables:
    """The tables of a net, as the installed pandapower understands them."""
    if not isinstance(net, pandapower.pandapowerNet):
        raise InputError(f"expected a pandapower net, not {type(net).__name__}")
    tables = Tables(net, settings_of(net, passed))
    if has_mag0_as_ratio(pandapower.__version__):
        tables.mag0_unit = 1.0
    return tables


def changed_settings(arguments: Keywords) -> dict[str, HostObject]:
    """The arguments that differ from their defaults. Only those overrule a net's stored options."""
    defaults = Settings._field_defaults
    return {
        name: value
        for name, value in arguments.items()
        if name in defaults and not (np.isscalar(value) and value == defaults[name])
    }


def values_of(column: Floats | Callable[[], Floats]) -> Floats:
    """The values of one of the `ResultColumns`."""
    return column() if callable(column) else column


def store_results(net: Net, name: str, columns: ResultColumns | None, suffix: str = "") -> None:
    """Write the result table of the elements `name`. Without columns, it is filled with NaN."""
    key = f"res_{name}{suffix}"
    index = net[name].index
    if columns is not None:
        values = np.array([values_of(column) for column in columns.values()], float)
        header = _header(tuple(columns), by_phase=bool(suffix))
        net[key] = pandas.DataFrame(values.T, index, header.view(), copy=False)
    elif key in net:
        present = net[key]
        header = net.get(f"_empty_{key}", present).columns
        # Making a frame is slow, so an empty one that is right already stays.
        if len(index) or len(present.index) or not present.columns.equals(header):
            net[key] = pandas.DataFrame(np.nan, index, header)


@cache
def _header(names: tuple[str, ...], by_phase: bool) -> HostObject:
    if by_phase and _has_old_names_of_losses():
        names = tuple(re.sub(r"^([pq])l_([abc])_", r"\1_\2_l_", name) for name in names)
    return pandas.Index(names)


@cache
def _has_old_names_of_losses() -> bool:
    """Early versions write p_a_l_mw for pl_a_mw."""
    return "p_a_l_mw" in pandapower.create_empty_network().get("_empty_res_line_3ph", ())
