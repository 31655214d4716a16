"""Read power-grid-model's JSON files."""

from typing import Any

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Floats
from fastrlf.errors import InputError, listing, warn
from fastrlf.io.grid_model.balanced import balanced_network
from fastrlf.io.grid_model.components import Dataset, fields_of
from fastrlf.io.grid_model.fields import LABELS, TAP_REGULATOR, value_shape
from fastrlf.io.grid_model.grid import SET_POINTS, Grid
from fastrlf.io.grid_model.unbalanced import unbalanced_network
from fastrlf.network.internal import AnyNetwork

Json = Any  # whatever the file holds
Element = dict[str, Json]

_USUAL_FREQUENCY_HZ = 50.0  # the files hold none


def is_dataset(document: Json) -> bool:
    """Whether a JSON document is one of power-grid-model's."""
    return isinstance(document, dict) and {"type", "data"} <= document.keys()


def network_of_document(document: Json, unbalanced: bool, frequency_hz: float | None) -> AnyNetwork:
    """The network of a serialised input dataset."""
    tables = {}
    for name, rows in _input_components(document).items():
        elements = _elements(name, rows, document.get("attributes"))
        tables[name] = _columns(name, elements) if elements else {}
    dataset = Dataset.from_input(tables)

    for name, attribute in SET_POINTS:
        component = dataset[name]
        is_given = np.isfinite(component.get(attribute))
        is_off = component.need("status") == 0
        component.require((is_given.T | is_off).T, f"{attribute} must be a number")
    if dataset[TAP_REGULATOR].size:
        warn("the tap regulators are not run, and taps stay as stored; PowerGridModel runs them")

    if frequency_hz is None:
        frequency_hz = _USUAL_FREQUENCY_HZ
    grid = Grid(dataset, checks.positive("frequency_hz", frequency_hz))
    return unbalanced_network(grid) if unbalanced else balanced_network(grid)


def _input_components(document: Json) -> dict[str, Json]:
    if document["type"] != "input":
        raise InputError(
            f"this is a power-grid-model dataset of the type {document['type']!r:.30}; give its "
            "input"
        )
    components = document["data"]
    if isinstance(components, list) and len(components) == 1:  # a batch of one
        components = components[0]
    if not isinstance(components, dict):
        raise InputError("this power-grid-model input is not a single grid; give a file with one")
    return components


def _elements(name: str, rows: Json, attributes: Json) -> list[Element]:
    """A row is a dict, or a list in the order of its component's entry in `attributes`."""
    try:
        return [
            row if isinstance(row, dict) else dict(zip(attributes[name], row, strict=True))
            for row in rows
        ]
    except (TypeError, ValueError, KeyError) as error:
        raise InputError(
            f"the component {name!r:.60} is not as power-grid-model writes it ({error!s:.100})"
        ) from None


def _columns(name: str, elements: list[Element]) -> dict[str, Floats]:
    """The attributes that the format defines. Like power-grid-model, it passes over any others."""
    defined = fields_of(name).attributes
    stated = dict.fromkeys(["id", *(attribute for element in elements for attribute in element)])
    _warn_of_extra_numbers(name, elements, [key for key in stated if key not in defined])
    return {key: _column(name, key, elements) for key in stated if key in defined}


def _warn_of_extra_numbers(name: str, elements: list[Element], extras: list[str]) -> None:
    """Text and nested values are annotations, but a number may be a misspelt attribute."""
    doubtful = [
        f"{attribute!r:.40}"
        for attribute in extras
        if str(attribute).lower() not in LABELS
        and any(isinstance(element.get(attribute), int | float) for element in elements)
    ]
    if doubtful:
        warn(
            f"{name} has no attribute {listing(doubtful, len(doubtful))}, so those numbers have "
            "no effect, as in power-grid-model; check the spelling"
        )


def _column(name: str, attribute: str, elements: list[Element]) -> Floats:
    shape = value_shape(name, attribute)
    not_given = np.full(shape, np.nan).tolist()
    cells = [element.get(attribute) for element in elements]
    try:
        values = np.array([not_given if cell is None else cell for cell in cells], float)
        return values.reshape(len(elements), *shape)
    except (TypeError, ValueError, OverflowError):
        expected = "three numbers" if shape else "a number"
        raise InputError(
            f"{attribute} of each {name} must be {expected}, as power-grid-model writes it"
        ) from None
