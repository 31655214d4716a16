"""Find and word the limits that a solution, or any step of a series, breaks."""

from collections.abc import Iterator, Mapping

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import listing
from fastrlf.network import Network
from fastrlf.network.internal import bus_text

MARGIN = 1e-9  # a source that is set to its own limit breaks none


def violations(net: Network, low: Floats, high: Floats, loading: Floats) -> dict[str, Array]:
    """The rows that break each kind of limit, the worst first."""
    excesses = {
        "undervoltage": net.vm_min_pu - low,
        "overvoltage": high - net.vm_max_pu,
        "overload": loading - 100,
    }
    return {key: np.argsort(-by)[: np.sum(by > MARGIN)] for key, by in excesses.items()}


def element_text(net: Network, kind: str, row: int) -> str:
    return f"{net.from_bus[row]}-{net.to_bus[row]}" if kind == "overload" else bus_text(net, row)


def violation_rows(
    net: Network, found: Mapping[str, Array], is_rated: bool, notes: Mapping[str, str] | None = None
) -> Iterator[tuple[str, str]]:
    """Lines of a summary. A kind's note follows its list."""
    label = "Limit violations"
    for key, rows in found.items():
        if len(rows):
            noun = ("branch" if key == "overload" else "bus") + "es" * (len(rows) > 1)
            names = listing((element_text(net, key, row) for row in rows), len(rows), 5)
            yield label, f"{key} at {len(rows):,} {noun}: {names}"
            label = ""
            if notes:
                yield label, f"  {notes[key]}"
    if label:
        limited = is_rated or net.vm_min_pu.any() or np.isfinite(net.vm_max_pu).any()
        yield label, "none" if limited else "the network states no limits"
