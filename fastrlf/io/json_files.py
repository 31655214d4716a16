"""A JSON file is pandapower's or power-grid-model's, as its content tells."""

import json
from contextlib import suppress
from pathlib import Path

from fastrlf.errors import InputError
from fastrlf.io.files import read_text
from fastrlf.io.grid_model.files import is_dataset, network_of_document
from fastrlf.io.pandapower.files import network_of_text
from fastrlf.network.internal import AnyNetwork


def read_json(
    path: Path, frequency_hz: float | None = None, unbalanced: bool = False
) -> AnyNetwork:
    text, document = read_text(path), None
    if '"pandapowerNet"' not in text[:200]:
        with suppress(ValueError, RecursionError):  # the other reader names the fault
            document = json.loads(text)
    if document is not None and is_dataset(document):
        return network_of_document(document, unbalanced, frequency_hz)
    if frequency_hz is not None:
        raise InputError("frequency_hz does not apply to this kind of file; leave it out")
    return network_of_text(text, path.name, unbalanced)


def read_json_phases(path: Path, frequency_hz: float | None = None) -> AnyNetwork:
    return read_json(path, frequency_hz, unbalanced=True)
