"""All the controls of a circuit, in the network's units."""

from collections.abc import Mapping

from fastrlf.io.opendss.classes import UNMODELLED_CONTROLS, unmodelled_control
from fastrlf.io.opendss.engine import Engine, acting_names, enabled_names
from fastrlf.io.opendss.unbalanced.capacitor_controls import capacitor_controls
from fastrlf.io.opendss.unbalanced.inverters import inverters, storage_control
from fastrlf.io.opendss.unbalanced.regulators import tap_regulators
from fastrlf.network.controls import Control


def read_controls(engine: Engine, base_kv: Mapping[str, float]) -> list[Control]:
    """The controls that act, and storage. `base_kv` has the line-to-line base of each bus."""
    for control_class in UNMODELLED_CONTROLS:
        unmodelled = acting_names(engine, control_class)
        if unmodelled:
            raise unmodelled_control(unmodelled[0], "is a kind of control")
    return [
        *tap_regulators(engine, base_kv),
        *capacitor_controls(engine, base_kv),
        *inverters(engine, base_kv),
        *(storage_control(engine, name) for name in enabled_names(engine, "Storage")),
    ]
