"""Find the buses whose two phases are the halves of a centre-tapped winding."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from fastrlf.compiled.types import Array
from fastrlf.network.elements import Element, Transformer, joined_terminals
from fastrlf.network.schema import EARTH
from fastrlf.network.terminals import spread_levels, terminal_of


def centre_tapped_buses(elements: Sequence[Element], start: Mapping[str, Array] | None) -> set[str]:
    """Among those of some elements, and of the network with the columns `start` if there is one.

    They are the buses at which a transformer has two windings and no other has any, as a high-leg
    delta would, and those that lines lead to from there.
    """
    transformers: list[list[str]] = []  # the buses of each one's windings
    lines: list[tuple[str, str]] = []
    for element in elements:
        if isinstance(element, Transformer):
            transformers.append([terminal_of(winding.bus).bus for winding in element.windings])
        else:
            ends = joined_terminals(element)
            lines += [(terminal_of(near).bus, terminal_of(far).bus) for near, far in ends]
    if start is not None:
        for buses, is_line in _present_branches(start):
            if is_line:
                lines.append((buses[0], buses[1]))
            else:
                transformers.append(buses)

    winding_count = Counter(bus for buses in transformers for bus in buses[1:])
    tapped = [buses[1] for buses in transformers if len(buses) == 3 and buses[1] == buses[2]]
    return set(spread_levels(lines, [(bus, True) for bus in tapped if winding_count[bus] == 2]))


def _present_branches(columns: Mapping[str, Array]) -> Iterator[tuple[list[str], bool]]:
    """The buses at the terminals of each series branch, and whether it stays on one level."""
    nodes = columns["conductor_node"]
    branch = np.repeat(np.arange(len(columns["branch_size"])), columns["branch_size"])
    is_at_bus = (nodes != EARTH) & (columns["conductor_terminal"] < 3)
    buses = np.full((len(columns["branch_size"]), 3), -1)
    terminals = branch[is_at_bus], columns["conductor_terminal"][is_at_bus]
    buses[terminals] = columns["node_bus"][nodes[is_at_bus]]
    buses = buses[(buses[:, :2] >= 0).all(axis=1)]
    kv = columns["base_kv"][buses]
    is_line = (buses[:, 2] < 0) & np.isclose(kv[:, 0], kv[:, 1])
    ids = columns["bus_ids"].tolist()
    for rows, stays_on_level in zip(buses.tolist(), is_line.tolist(), strict=True):
        yield [ids[row] for row in rows if row >= 0], stays_on_level
