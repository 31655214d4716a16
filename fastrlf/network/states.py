"""Where the controls of a network stand, as its columns say, and a network with them elsewhere."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastrlf.compiled.types import Floats
from fastrlf.errors import InputError
from fastrlf.network.balanced import Network
from fastrlf.network.controls import CapacitorControl, Control, Id, Storage, TapRegulator
from fastrlf.network.fields import END_SHUNTS
from fastrlf.network.internal import AnyNetwork, N
from fastrlf.network.loads import rows_of


def row_for(net: AnyNetwork, control: Control, table: str, label: Id) -> int:
    return int(rows_of(net, f"the control {control.name}", table, [label])[0])


def step_branches(net: AnyNetwork, control: CapacitorControl) -> list[int]:
    """In an unbalanced network."""
    names = [control.capacitor] if isinstance(control.capacitor, str | int) else control.capacitor
    return [row_for(net, control, "branch", name) for name in names]


def closed_steps(net: Network, control: CapacitorControl) -> tuple[int, int]:
    """The position of a switched capacitor's bus, and how many of its steps are closed."""
    bus = int(rows_of(net, f"the control {control.name}", "bus", [control.capacitor])[0])
    steps = (
        (net.b_shunt_mvar[bus] - control.fixed_mvar) / control.step_mvar
        if control.step_mvar
        else -1
    )
    if not (abs(steps - round(steps)) < 1e-6 and 0 <= round(steps) <= control.steps):
        raise InputError(
            f"the control {control.name}: b_shunt_mvar of bus {net.bus_ids[bus]} must be "
            f"fixed_mvar and up to {control.steps} times step_mvar, which it needs"
        )
    return bus, round(steps)


def _state(net: AnyNetwork, control: Control) -> float:
    if isinstance(control, TapRegulator):
        ratio = net.tap[row_for(net, control, "branch", control.branch)]
        if isinstance(net, Network):
            ratio = (ratio / control.neutral_tap) ** (-1 if control.tap_terminal else 1)
        position = (ratio - 1) / control.step
        return round(position) if abs(position - round(position)) < 1e-7 else position
    if isinstance(control, CapacitorControl):
        if isinstance(net, Network):
            return closed_steps(net, control)[1]
        return net.in_service[step_branches(net, control)].sum()
    return control.stored_mwh if isinstance(control, Storage) else np.nan


def control_states(net: AnyNetwork) -> Floats:
    """For each control: its tap position, its closed steps or its stored MWh. NaN for inverters."""
    return np.array([_state(net, control) for control in net.controls], float)


def with_states(net: N, states: Floats, controls: Sequence[Control]) -> N:
    """The network with its taps and capacitors in these states, and with these controls."""
    changes = defaultdict[str, Any]()

    def column(key: str) -> Any:
        return changes.setdefault(key, np.array(getattr(net, key)))

    for control, old, new in zip(net.controls, control_states(net), states, strict=True):
        if isinstance(control, TapRegulator) and old != new:
            row = row_for(net, control, "branch", control.branch)
            ratio = 1 + new * control.step
            if not isinstance(net, Network):
                column("tap")[row] = ratio
                continue
            column("tap")[row] = control.neutral_tap * ratio ** (-1 if control.tap_terminal else 1)
            # The impedance is on the to side, and so follows a winding there.
            scale = (ratio / (1 + old * control.step)) ** (2 * control.tap_terminal)
            for key in ("r_pu", "x_pu", "r_back_pu", "x_back_pu", "b_pu", *END_SHUNTS):
                column(key)[row] *= scale if key[0] in "rx" else 1 / scale
        elif isinstance(control, CapacitorControl) and old != new:
            if isinstance(net, Network):
                column("b_shunt_mvar")[closed_steps(net, control)[0]] += (
                    new - old
                ) * control.step_mvar
            else:
                rows = step_branches(net, control)
                column("in_service")[rows] = np.arange(len(rows)) < new
    return net.replace(controls=controls, **changes)  # type: ignore[return-value]


def at_rest(net: AnyNetwork) -> dict[str, Any]:
    """A result's attributes for controls that did not act."""
    idle = np.zeros(len(net.controls), int)
    return {
        "control_state": control_states(net),
        "operations": idle,
        "final_network": net,
        "settled_network": net,
    }
