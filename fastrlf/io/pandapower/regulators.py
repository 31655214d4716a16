"""pandapower's tap controllers as regulators."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastrlf.errors import UnsupportedError
from fastrlf.io.pandapower.balanced import balanced_network
from fastrlf.io.pandapower.grid import Grid
from fastrlf.io.pandapower.tables import HostObject, Table
from fastrlf.io.pandapower.taps import RATIO_TYPES, changer_types
from fastrlf.io.pandapower.transformers import THREE_SIDES
from fastrlf.io.pandapower.unbalanced import MovableTaps, ThreePhaseModel
from fastrlf.network import TapRegulator
from fastrlf.network.internal import AnyNetwork

_ADVICE = "let pandapower run the controllers, with runpp(net, run_control=True)"
_COMPLICATIONS = ("tap_step_degree", "tap_dependency_table", "tap_at_star_point")


class _Target(NamedTuple):
    """One transformer that a DiscreteTapControl moves, and the band that it keeps."""

    controller: str  # its label
    level: float
    table: Table
    row: int
    measured_side: str
    vm_lower_pu: float
    vm_upper_pu: float


class _Regulated(NamedTuple):
    branch: int
    ratio: float  # of the tap at its present position
    regulator: TapRegulator


def network_with_regulators(grid: Grid, unbalanced: bool) -> AnyNetwork:
    """The network of a net, with a regulator for each transformer under a DiscreteTapControl."""
    branch_names = grid.wiring.branch_names()
    regulated = [
        _regulated(grid, target, branch_names)
        for target in _targets(grid)
        if _can_act(grid, target)
    ]
    if not unbalanced:
        return balanced_network(grid, [regulator for _, _, regulator in regulated])
    taps = MovableTaps.none(len(branch_names))
    regulators = []
    for branch, ratio, regulator in regulated:
        taps.ratio[branch] = ratio
        taps.terminal[branch] = regulator.tap_terminal
        regulators.append(dataclasses.replace(regulator, bus=str(regulator.bus)))
    return ThreePhaseModel(grid).network(taps, regulators)


def _targets(grid: Grid) -> Iterator[_Target]:
    """The transformers of all controllers in service. Any that is not modelled is refused."""
    controllers = grid.tables["controller"]
    for row in np.flatnonzero(controllers.state("in_service")).tolist():
        control = controllers.cells("object")[row]
        label = controllers.label(row)
        kind = type(control).__name__
        if kind == "DiscreteTapControl":
            level = float(np.min(controllers.cells("level")[row]))
            yield from _targets_of(grid.tables[control.element], control, label, level)
        elif kind != "ConstControl":  # which only sets the values of profiles
            raise UnsupportedError(f"{label} is a {kind}, which fastrlf does not model; {_ADVICE}")


def _targets_of(table: Table, control: HostObject, label: str, level: float) -> Iterator[_Target]:
    """A controller may have several transformers, and a band for each or one for all."""
    indices = np.atleast_1d(control.element_index)
    columns = np.broadcast_arrays(indices, control.vm_lower_pu, control.vm_upper_pu)
    for index, lower_pu, upper_pu in zip(*columns, strict=True):
        if index in table.ids:
            row = int(np.argmax(table.ids == index))
            yield _Target(label, level, table, row, control.side, lower_pu, upper_pu)


def _measured_node(grid: Grid, target: _Target) -> int:
    return grid.wiring.nodes(target.table.name, f"{target.measured_side}_bus")[target.row]


def _can_act(grid: Grid, target: _Target) -> bool:
    """pandapower moves no tap that is out of service, or whose voltage an external grid holds."""
    grid_nodes = grid.wiring.nodes("ext_grid")[grid.wiring.is_on("ext_grid")]
    in_service = target.table.state("in_service")[target.row]
    return in_service and _measured_node(grid, target) not in grid_nodes


def _require_plain_ratio(target: _Target) -> None:
    table = target.table
    row = target.row
    is_plain = (
        changer_types(table)[row] in RATIO_TYPES
        and table.number("tap_step_percent", 0)[row] != 0
        and table.text("tap_side")[row] in THREE_SIDES
        and not any(table.flag(column)[row] for column in _COMPLICATIONS)
    )
    if not is_plain:
        raise UnsupportedError(
            f"{target.controller} moves {table.label(row)}, whose tap is no plain ratio; {_ADVICE}"
        )


def _regulated(grid: Grid, target: _Target, branch_names: list[str]) -> _Regulated:
    _require_plain_ratio(target)
    wiring = grid.wiring
    table = target.table
    row = target.row
    tap_side = table.text("tap_side")[row]
    branches = wiring.arm_rows(tap_side) if table.name == "trafo3w" else wiring.rows["trafo"]
    branch = branches.start + row

    # A regulator counts positions from neutral, in the direction in which the ratio rises.
    signed_step = table.number("tap_step_percent")[row] / 100
    neutral = table.required("tap_neutral", np.arange(table.size) == row)[row]

    def position(column: str) -> float:
        return np.sign(signed_step) * (table.number(column, neutral)[row] - neutral)

    lowest, highest = sorted([position("tap_min"), position("tap_max")])
    ratio = 1 + position("tap_pos") * abs(signed_step)
    present_tap = wiring.branches.tap[branch]
    regulator = TapRegulator(
        f"{target.controller} {table.label(row)}",
        branch_names[branch],
        vm_pu=(target.vm_lower_pu + target.vm_upper_pu) / 2,
        band_pu=target.vm_upper_pu - target.vm_lower_pu,
        terminal=0 if target.measured_side == "hv" else 1,
        bus=wiring.bus_ids[_measured_node(grid, target)],
        phase="mean",
        step=abs(signed_step),
        min_position=lowest,
        max_position=highest,
        single_steps=True,
        delay_s=target.level,  # so that lower levels settle first
        tap_terminal=0 if tap_side == "hv" else 1,
        neutral_tap=present_tap / ratio if tap_side == "hv" else present_tap * ratio,
    )
    return _Regulated(branch, ratio, regulator)
