"""All that the rest of fastrlf may know of a network beyond its public attributes."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from fastrlf.errors import InputError
from fastrlf.network.balanced import Network, Places

T = TypeVar("T")
Row = int | np.integer[Any]


def require_network(net: object) -> None:
    if not isinstance(net, Network):
        raise InputError(
            f"expected a Network, not {type(net).__name__}; make one with fastrlf.read, "
            "fastrlf.case, Network.from_ppc or from_pandapower"
        )


def places(net: Network) -> Places:
    """Where the buses that its elements name stand."""
    return net._places


def label_of(net: Network, table: str, row: Row) -> str:
    """An element's name in messages."""
    return net._label(table, int(row))


def bus_text(net: Network, row: Row) -> str:
    """A bus in summaries: its id, and its name if it has one."""
    bus, name = str(net.bus_ids[row]), net.bus_name[row]
    return f"{bus} ({name})" if name not in ("", bus) else bus


def prepared(net: Network, make: Callable[[Network], T]) -> T:
    """What a solver derives from a network, made once. The network never looks into it."""
    try:
        return net._store[make]
    except KeyError:
        return net._store.setdefault(make, make(net))


def on_base(net: Network, factor: float) -> Network:
    """The same network on a multiple of its MVA base, unchecked."""
    return net._rebased(factor)
