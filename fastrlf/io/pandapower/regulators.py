"""pandapower's tap controllers as regulators."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastrlf.errors import UnsupportedError
from fastrlf.io.pandapower.balanced import Grid
from fastrlf.io.pandapower.phases import Phases
from fastrlf.io.pandapower.transformers import SIDES, tap_kinds
from fastrlf.network import TapRegulator
from fastrlf.network.internal import AnyNetwork


def _regulators(
    grid: Grid, label: str, control: Any, delay: float
) -> Iterator[tuple[int, float, TapRegulator]]:
    """With the branch and the present ratio of each."""
    wiring, table, names = grid.wiring, grid.tables[control.element], grid.wiring.branch_names()
    indices = np.atleast_1d(control.element_index)
    for index, low, high in zip(
        *np.broadcast_arrays(indices, control.vm_lower_pu, control.vm_upper_pu), strict=True
    ):
        if index not in table.ids:
            continue
        row = int(np.argmax(table.ids == index))
        bus, side = wiring.at(table.name, f"{control.side}_bus")[row], table.text("tap_side")[row]
        if (
            not table.flag("in_service")[row]
            or bus in wiring.at("ext_grid")[wiring.is_on("ext_grid")]
        ):
            continue
        step = table.number("tap_step_percent", 0)[row] / 100
        is_plain = tap_kinds(table)[row] in ("Ratio", "Symmetrical") and step and side in SIDES
        if not is_plain or any(
            table.flag(key)[row]
            for key in ("tap_step_degree", "tap_dependency_table", "tap_at_star_point")
        ):
            raise UnsupportedError(
                f"{label} moves {table.label(row)}, whose tap is no plain ratio; take it out of "
                "service"
            )
        neutral = table.need("tap_neutral", table.ids == index)[row]
        now, *ends = (
            np.sign(step) * (table.number(f"tap_{key}", neutral)[row] - neutral)
            for key in ("pos", "min", "max")
        )
        branch = (
            wiring.rows[table.name].start
            + row
            + SIDES.index(side) * table.size * (table.name == "trafo3w")
        )
        ratio, tapped = 1 + now * abs(step), 0 if side == "hv" else 1
        yield (
            branch,
            ratio,
            TapRegulator(
                f"{label} {table.label(row)}",
                names[branch],
                (low + high) / 2,
                high - low,
                terminal=int(control.side != "hv"),
                bus=wiring.bus.ids[bus],
                phase="mean",
                step=abs(step),
                min_position=min(ends),
                max_position=max(ends),
                single_steps=True,
                delay_s=delay,
                tap_terminal=tapped,  # type: ignore[arg-type]
                neutral_tap=wiring.branches["tap"][branch] * ratio ** (2 * tapped - 1),
            ),
        )


def with_regulators(grid: Grid, unbalanced: bool) -> AnyNetwork:
    """A controller's level is its regulator's delay, so that lower levels settle first."""
    table, found = grid.tables["controller"], list[tuple[int, float, TapRegulator]]()
    for row in np.flatnonzero(table.flag("in_service")).tolist():
        control, label = table.cells("object")[row], table.label(row)
        if (kind := type(control).__name__) == "DiscreteTapControl":
            found += _regulators(grid, label, control, float(np.min(table.cells("level")[row])))
        elif kind != "ConstControl":  # which only sets profile values
            raise UnsupportedError(
                f"{label} is a {kind}, which fastrlf does not model; take it out of service"
            )
    if not unbalanced:
        return grid.network(controls=[control for _, _, control in found])
    ratios, tapped = np.ones((2, grid.wiring.count))
    for branch, ratio, control in found:
        ratios[branch], tapped[branch] = ratio, control.tap_terminal
    controls = [dataclasses.replace(control, bus=str(control.bus)) for _, _, control in found]
    return Phases(grid).network(ratios, tapped).replace(controls=controls)
