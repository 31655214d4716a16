"""power-grid-model's JSON files."""

from typing import Any

import numpy as np

from fastrlf import checks
from fastrlf.errors import InputError, warn
from fastrlf.io.grid_model.components import REGULATOR, SIGNS, Component, Dataset
from fastrlf.io.grid_model.grid import Grid
from fastrlf.network.internal import AnyNetwork


def is_dataset(document: Any) -> bool:
    return isinstance(document, dict) and {"type", "data"} <= document.keys()


def _component(name: str, rows: Any, attributes: Any) -> Component:
    """A row is a dict, or a list in the order of the attributes."""
    try:
        records = [
            row if isinstance(row, dict) else dict(zip(attributes[name], row, strict=True))
            for row in rows
        ]
        columns = {}
        for key in dict.fromkeys(["id", *(key for record in records for key in record)]):
            width = (3,) if name.startswith("asym") and key.endswith("_specified") else ()
            cells = [
                np.full(width, np.nan) if record.get(key) is None else record[key]
                for record in records
            ]
            if key != "name":
                columns[key] = np.array(cells, float).reshape(len(records), *width)
    except (TypeError, ValueError, KeyError, OverflowError) as error:
        raise InputError(
            f"the component {name!r:.60} is not as power-grid-model writes it ({error!s:.100})"
        ) from None
    return Component(name, columns)


def network_of_document(
    document: dict[str, Any], unbalanced: bool, frequency_hz: float | None
) -> AnyNetwork:
    if document["type"] != "input" or not isinstance(document["data"], dict):
        raise InputError(
            f"this is a power-grid-model dataset of the type {document['type']!r:.30}; give its "
            "input"
        )
    data = Dataset(
        {
            name: _component(name, rows, document.get("attributes"))
            for name, rows in document["data"].items()
        }
    )
    data.check()
    for name in SIGNS:
        data[name].need("p_specified"), data[name].need("q_specified")
    if data[REGULATOR].size:
        warn("the tap regulators are not run, and taps stay as stored; PowerGridModel runs them")
    grid = Grid(
        data, 50.0 if frequency_hz is None else checks.positive("frequency_hz", frequency_hz)
    )
    return grid.unbalanced() if unbalanced else grid.balanced()
