"""Find and word the limits that a solution, or any step of a series, breaks."""

from collections.abc import Iterator, Mapping

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import listing
from fastrlf.network import Network
from fastrlf.network.internal import AnyNetwork, bus_text, voltage_table

MARGIN = 1e-9  # a source that is set to its own limit breaks none


def violations(net: AnyNetwork, low: Floats, high: Floats, loading: Floats) -> dict[str, Array]:
    """The rows that break each kind of limit, the worst first."""
    excesses = {
        "undervoltage": net.vm_min_pu - low,
        "overvoltage": high - net.vm_max_pu,
        "overload": loading - 100,
    }
    return {key: np.argsort(-by)[: np.sum(by > MARGIN)] for key, by in excesses.items()}


def element_text(net: AnyNetwork, kind: str, row: int) -> str:
    if kind != "overload":
        return bus_text(net, row)
    if isinstance(net, Network):
        return f"{net.from_bus[row]}-{net.to_bus[row]}"
    return str(net.branch_ids[row])


def violation_rows(
    net: AnyNetwork,
    found: Mapping[str, Array],
    is_rated: bool,
    notes: Mapping[str, str] | None = None,
) -> Iterator[tuple[str, str]]:
    """Lines of a summary. A kind's note follows its list."""
    label = "Limit violations"
    for key, rows in found.items():
        if len(rows):
            noun = "branch" if key == "overload" else voltage_table(net)
            noun += ("s" if noun == "node" else "es") * (len(rows) > 1)
            names = listing((element_text(net, key, row) for row in rows), len(rows), 5)
            yield label, f"{key} at {len(rows):,} {noun}: {names}"
            label = ""
            if notes:
                yield label, f"  {notes[key]}"
    if label:
        limited = is_rated or net.vm_min_pu.any() or np.isfinite(net.vm_max_pu).any()
        yield label, "none" if limited else "the network states no limits"
