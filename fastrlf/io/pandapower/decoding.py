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

Tagged = dict[str, Any]


class PlainTable(NamedTuple):
    rows: Array  # the index
    columns: dict[str, Array]


@dataclass(frozen=True)
class Foreign:
    """An object that was not decoded, such as a controller."""

    name: str


@dataclass(frozen=True, eq=False)
class Curve:
    """A characteristic, by which older nets give a transformer's impedance for each tap."""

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


def _content(tagged: Tagged) -> Any:
    """The `_object` of a tag, which may be JSON inside JSON."""
    content = tagged["_object"]
    return json.loads(content) if isinstance(content, str) else content


def _column(cells: list[Any], dtype: str = "") -> Array:
    kinds = set(map(type, cells))
    if kinds <= {bool} and (cells or dtype == "bool"):
        return np.array(cells, bool)
    numeric = dtype.lower().startswith(("float", "int", "uint"))
    if kinds <= {int, float, type(None)} and (numeric or kinds - {type(None)}):
        if dtype == "bool" and type(None) not in kinds:
            return np.array(cells, bool)
        whole = kinds <= {int} and not dtype.lower().startswith("float")
        return np.array(cells, np.int64 if whole else float)
    return np.fromiter(map(_decode, cells), object, len(cells))


def _by_columns(columns: dict[str, dict[str, Any]], dtypes: dict[str, str]) -> PlainTable:
    """The layout of pandapower 1, in which each column maps the index to its cells."""
    keys = sorted({key for cells in columns.values() for key in cells}, key=int)
    return PlainTable(
        np.array(list(map(int, keys)), np.int64),
        {
            name: _column([cells.get(key) for key in keys], str(dtypes.get(name, "")))
            for name, cells in columns.items()
        },
    )


def _table(tagged: Tagged) -> PlainTable | Foreign:
    if tagged.get("is_multiindex") or tagged.get("is_multicolumn"):
        return Foreign("a table with several levels")
    content, dtypes = _content(tagged), tagged.get("dtype")
    dtypes = dtypes if isinstance(dtypes, dict) else {}
    if tagged.get("orient", "split" if "data" in content else "") != "split":
        return _by_columns(content, dtypes)
    names, rows = list(map(str, content["columns"])), content["data"]
    if len(rows) != len(content["index"]) or any(len(row) != len(names) for row in rows):
        raise ValueError("its rows do not match its columns and index")
    cells = zip(*rows, strict=True) if rows else [()] * len(names)
    return PlainTable(
        _column(content["index"], "int"),
        {n: _column(list(c), str(dtypes.get(n, ""))) for n, c in zip(names, cells, strict=True)},
    )


def _curve(tagged: Tagged) -> Curve:
    fields = _decode(_content(tagged))
    shape = fields.get("kind") or fields.get("kwargs", {}).get("kind", "quadratic")
    if fields.get("interpolator_kind") == "Pchip":
        shape = "pchip"
    x, y = (np.array(fields[key], float) for key in ("x_vals", "y_vals"))
    return Curve(x, y, "clamped" if tagged["_class"] == "Characteristic" else str(shape))


def _items(tagged: Tagged) -> list[Any]:
    return [_decode(item) for item in _content(tagged)]


_WHOLE = "int8 int16 int32 int64 uint8 uint16 uint32 uint64 intc longlong".split()
_DECODERS: dict[tuple[str, str], Callable[[Tagged], Any]] = {
    ("pandas", "DataFrame"): _table,
    ("pandapower", "Characteristic"): _curve,
    ("pandapower", "SplineCharacteristic"): _curve,
    ("numpy", "array"): _items,
    **{("builtins", name): _items for name in ("tuple", "set", "frozenset")},
    **{("numpy", name): lambda t: int(t["_object"]) for name in _WHOLE},
    **{("numpy", f"float{bits}"): lambda t: float(t["_object"]) for bits in (16, 32, 64)},
    **{("numpy", name): lambda t: t["_object"] in ("true", True) for name in ("bool", "bool_")},
}


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return [_decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "_module" not in value or "_class" not in value:
        return {key: _decode(item) for key, item in value.items()}
    module, name = str(value["_module"]), str(value["_class"])
    decoder = _DECODERS.get((module.partition(".")[0], name))
    return decoder(value) if decoder else Foreign(f"{module}.{name}"[:80])


def _entry(value: Any) -> Any:
    is_bare_table = isinstance(value, dict) and "_module" not in value
    for cells in value.values() if is_bare_table else ():
        is_bare_table &= isinstance(cells, dict) and all(key.isdecimal() for key in cells)
    return _by_columns(value, {}) if is_bare_table and value else _decode(value)


_FAULTS = (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError)


def decode_net(text: str) -> dict[str, Any]:
    """The entries of the net in a file of pandapower 1.6 or later."""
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
    entries = {}
    for key, value in stored.items():
        # Results and geography have no bearing, and private entries would pass for pandapower's.
        if (
            key.startswith(("_", "res_"))
            or key.endswith("_geodata")
            or key in ("dtypes", "parameters")
        ):
            continue
        try:
            entries[key] = _decode(value) if key == "std_types" else _entry(value)
        except _FAULTS as error:
            raise InputError(
                f"the entry {key!r:.60} is not as pandapower.to_json writes it ({error!s:.100}); "
                "save the net again"
            ) from None
    return entries
