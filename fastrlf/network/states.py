"""Where the controls of a network stand, as its columns say, and a network with them elsewhere."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.network.control_base import BuiltInControl, Control
from fastrlf.network.controls import CapacitorControl
from fastrlf.network.elements import Id
from fastrlf.network.internal import AnyNetwork, SomeNetwork, rows_of


def row_for(net: AnyNetwork, control: Control, table: str, label: Id) -> int:
    """The row of an element that a control names."""
    return int(rows_of(net, f"the control {control.name}", table, [label])[0])


def step_branches(net: AnyNetwork, control: CapacitorControl) -> list[int]:
    """The branches of a switched capacitor's steps, in an unbalanced network."""
    return control._switched_rows(net)


def closed_steps(net: AnyNetwork, control: CapacitorControl) -> tuple[int, int]:
    """The position of a switched capacitor's bus in a balanced network, and its closed steps."""
    return control._switched_rows(net)[0], int(control._position(net))


def control_states(net: AnyNetwork) -> Floats:
    """For each control: its tap position, its closed steps or its stored MWh. NaN for others."""
    states = np.full(len(net.controls), np.nan)
    for row, control in enumerate(net.controls):
        if isinstance(control, BuiltInControl):
            states[row] = control._position(net)
    return states


def with_states(net: SomeNetwork, states: Floats, controls: Sequence[Control]) -> SomeNetwork:
    """The network with its taps and capacitors in these states, and with these controls."""
    changes: dict[str, Array] = {}

    def column(key: str) -> Array:
        if key not in changes:
            changes[key] = np.array(getattr(net, key))
        return changes[key]

    for control, old, new in zip(net.controls, control_states(net), states, strict=True):
        if isinstance(control, BuiltInControl) and old != new:
            control._move(net, column, old, new)
    return cast(SomeNetwork, net.replace(controls=controls, **changes))


def at_rest(net: AnyNetwork) -> dict[str, Array | AnyNetwork]:
    """The results of the group "controls" for a solve in which no control acted."""
    return {
        "control_state": control_states(net),
        "operations": np.zeros(len(net.controls), int),
        "final_network": net,
        "settled_network": net,
    }
