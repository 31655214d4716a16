"""A JSON file is pandapower's or power-grid-model's, as its content tells."""

import json
from pathlib import Path

from fastrlf.errors import InputError
from fastrlf.io.files import read_text
from fastrlf.io.grid_model.files import Json, is_dataset, network_of_document
from fastrlf.io.pandapower.files import network_of_text
from fastrlf.network.internal import AnyNetwork

_HEAD_CHARACTERS = 200  # pandapower names its class within these


def read_json(
    path: Path, frequency_hz: float | None = None, unbalanced: bool = False
) -> AnyNetwork:
    """The network in a file of either kind. `frequency_hz` is for power-grid-model's."""
    text = read_text(path)
    dataset = _grid_model_dataset(text)
    if dataset is not None:
        return network_of_document(dataset, unbalanced, frequency_hz)
    if frequency_hz is not None:
        raise InputError("frequency_hz does not apply to this kind of file; leave it out")
    return network_of_text(text, path.name, unbalanced)


def read_json_phases(path: Path, frequency_hz: float | None = None) -> AnyNetwork:
    return read_json(path, frequency_hz, unbalanced=True)


def _grid_model_dataset(text: str) -> Json | None:
    if '"pandapowerNet"' in text[:_HEAD_CHARACTERS]:  # parsing it twice would be slow
        return None
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        return None  # pandapower's reader names the fault
    return document if is_dataset(document) else None
