"""Decode pandapower's JSON files into plain data.

A file tags each object with a module and a class. The few that are listed here become numbers,
lists and tables. Every other stays a `Foreign` label: nothing is imported, called or opened.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError
from fastrlf.io.pandapower.fields import PRIVATE_PREFIXES

Json = Any  # whatever a file holds in some place
Tagged = dict[str, Json]  # an object with its `_module`, `_class` and `_object`
Entries = dict[str, object]  # the tables and the other values of a net, by name

# What the decoders raise if the file is not as they expect.
_FAULTS = (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError)
_VERSION_1_BOOKKEEPING = ("dtypes", "parameters")
_INTEGER_TYPES = "int8 int16 int32 int64 uint8 uint16 uint32 uint64 intc longlong".split()


class PlainTable(NamedTuple):
    """A DataFrame without pandas."""

    rows: Array  # the index
    columns: dict[str, Array]


@dataclass(frozen=True)
class Foreign:
    """An object that was not decoded, such as a controller."""

    name: str


@dataclass(frozen=True, eq=False)
class Characteristic:
    """A curve, by which older nets give a transformer's impedance for each tap position."""

    x: Floats
    y: Floats
    shape: str  # "clamped" for straight lines that level off, "pchip", or a kind of interp1d

    def __call__(self, x: float) -> np.float64:
        from scipy.interpolate import PchipInterpolator, interp1d

        if self.shape == "clamped":
            return np.float64(np.interp(x, self.x, self.y))
        if self.shape == "pchip":
            return np.float64(PchipInterpolator(self.x, self.y)(x))
        return np.float64(interp1d(self.x, self.y, self.shape, fill_value="extrapolate")(x))


def decode_net(text: str) -> Entries:
    """The entries of the net in a file of pandapower 1.6 or later, without results and maps."""
    entries = {}
    for key, value in _stored_entries(text).items():
        # A private entry from a file must not pass for one of pandapower's own.
        is_left_out = key.startswith(PRIVATE_PREFIXES) or key.endswith("_geodata")
        if is_left_out or key in _VERSION_1_BOOKKEEPING:
            continue
        try:
            is_table = key != "std_types" and _is_untagged_table(value)
            entries[key] = _table_by_columns(value, {}) if is_table else _decode(value)
        except _FAULTS as error:
            raise InputError(
                f"the entry {key!r:.60} is not as pandapower.to_json writes it ({error!s:.100}); "
                "save the net again"
            ) from None
    return entries


def _stored_entries(text: str) -> dict[str, Json]:
    """Unwrap the net, which some versions wrote as a string inside a tag."""
    try:
        document = json.loads(text)
        while isinstance(document, str) or document.get("_class") == "pandapowerNet":
            document = json.loads(document) if isinstance(document, str) else document["_object"]
        stored = document | document.get("parameters", {}).get("parameter", {})
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: this is no valid JSON ({error.msg})") from None
    except _FAULTS:
        stored = {}
    if not {"bus", "line"} <= stored.keys():
        raise InputError(
            "this is no pandapower net, nor a power-grid-model input; save one with "
            "pandapower.to_json"
        )
    return stored


def _is_untagged_table(value: Json) -> bool:
    """Whether this is a table of pandapower 1, which wrote no tags."""
    if not isinstance(value, dict) or not value or "_module" in value:
        return False
    return all(
        isinstance(cells, dict) and all(index.isdecimal() for index in cells)
        for cells in value.values()
    )


def _decode(value: Json) -> Json:
    """The same value, with each tagged object in it replaced."""
    if isinstance(value, list):
        return [_decode(member) for member in value]
    if not isinstance(value, dict):
        return value
    if "_module" not in value or "_class" not in value:
        return {key: _decode(member) for key, member in value.items()}
    module = str(value["_module"])
    class_name = str(value["_class"])
    package = module.partition(".")[0]
    decoder = _DECODERS.get((package, class_name))
    return decoder(value) if decoder else Foreign(f"{module}.{class_name}"[:80])


def _content(tagged: Tagged) -> Json:
    """The `_object` of a tag, which may be JSON inside JSON."""
    content = tagged["_object"]
    return json.loads(content) if isinstance(content, str) else content


def _table(tagged: Tagged) -> PlainTable | Foreign:
    if tagged.get("is_multiindex") or tagged.get("is_multicolumn"):
        return Foreign("a table with several levels")
    content = _content(tagged)
    dtypes = tagged["dtype"] if isinstance(tagged.get("dtype"), dict) else {}
    layout = tagged.get("orient", "split" if "data" in content else "columns")
    if layout == "split":
        return _table_by_rows(content, dtypes)
    return _table_by_columns(content, dtypes)


def _table_by_rows(content: dict[str, Json], dtypes: dict[str, str]) -> PlainTable:
    """The layout in which the column names, the index and the rows are three lists."""
    names = [str(name) for name in content["columns"]]
    rows = content["data"]
    if len(rows) != len(content["index"]) or any(len(row) != len(names) for row in rows):
        raise ValueError("its rows do not match its columns and index")
    cells_by_column = zip(*rows, strict=True) if rows else [()] * len(names)
    columns = {
        name: _column(list(cells), str(dtypes.get(name, "")))
        for name, cells in zip(names, cells_by_column, strict=True)
    }
    return PlainTable(_column(content["index"], "int"), columns)


def _table_by_columns(content: dict[str, dict[str, Json]], dtypes: dict[str, str]) -> PlainTable:
    """The layout of pandapower 1, in which each column maps the index to its cells."""
    indices = sorted({index for cells in content.values() for index in cells}, key=int)
    columns = {
        name: _column([cells.get(index) for index in indices], str(dtypes.get(name, "")))
        for name, cells in content.items()
    }
    return PlainTable(np.array([int(index) for index in indices], np.int64), columns)


def _column(cells: list[Json], dtype: str) -> Array:
    """An array of flags, numbers or objects. The cells decide, and the stated `dtype` helps."""
    types = set(map(type, cells))
    has_gaps = type(None) in types
    types.discard(type(None))
    if not has_gaps and (types == {bool} or (dtype == "bool" and types <= {int, float})):
        return np.array(cells, bool)
    is_said_numeric = dtype.lower().startswith(("float", "int", "uint"))
    if types <= {int, float} and (types or is_said_numeric):
        is_whole = not (has_gaps or float in types or dtype.lower().startswith("float"))
        return np.array(cells, np.int64 if is_whole else float)
    return np.fromiter(map(_decode, cells), object, len(cells))


def _characteristic(tagged: Tagged) -> Characteristic:
    attributes = _decode(_content(tagged))
    if tagged["_class"] == "Characteristic":
        shape = "clamped"
    elif attributes.get("interpolator_kind") == "Pchip":
        shape = "pchip"
    else:
        shape = attributes.get("kind") or attributes.get("kwargs", {}).get("kind", "quadratic")
    x = np.array(attributes["x_vals"], float)
    y = np.array(attributes["y_vals"], float)
    return Characteristic(x, y, str(shape))


def _sequence(tagged: Tagged) -> list[Json]:
    return [_decode(member) for member in _content(tagged)]


def _integer(tagged: Tagged) -> int:
    return int(tagged["_object"])


def _float(tagged: Tagged) -> float:
    return float(tagged["_object"])


def _flag(tagged: Tagged) -> bool:
    return tagged["_object"] in ("true", True)


_DECODERS: dict[tuple[str, str], Callable[[Tagged], object]] = {
    ("pandas", "DataFrame"): _table,
    ("pandapower", "Characteristic"): _characteristic,
    ("pandapower", "SplineCharacteristic"): _characteristic,
    ("numpy", "array"): _sequence,
    **{("builtins", name): _sequence for name in ("tuple", "set", "frozenset")},
    **{("numpy", name): _integer for name in _INTEGER_TYPES},
    **{("numpy", name): _float for name in ("float16", "float32", "float64")},
    **{("numpy", name): _flag for name in ("bool", "bool_")},
}
