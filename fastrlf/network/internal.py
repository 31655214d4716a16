"""All that the rest of fastrlf may know of a network beyond its public attributes."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from fastrlf.checks import Lookup
from fastrlf.compiled.types import Array
from fastrlf.errors import InputError, UnsupportedError
from fastrlf.network.balanced import Network, Places
from fastrlf.network.unbalanced import UnbalancedNetwork

T = TypeVar("T")
AnyNetwork = Network | UnbalancedNetwork
N = TypeVar("N", bound=AnyNetwork)
Row = int | np.integer[Any]


def require_network(net: object) -> None:
    if not isinstance(net, Network | UnbalancedNetwork):
        raise InputError(
            f"expected a Network, not {type(net).__name__}; make one with fastrlf.read, "
            "fastrlf.case, Network.from_ppc or from_pandapower"
        )


def require_balanced(net: AnyNetwork, user: str) -> Network:
    require_network(net)
    if isinstance(net, UnbalancedNetwork):
        raise UnsupportedError(
            f"{user} takes balanced networks only, and this is an UnbalancedNetwork"
        )
    return net


def from_columns(columns: Mapping[str, Any]) -> UnbalancedNetwork:
    net = object.__new__(UnbalancedNetwork)
    net.__setstate__(columns)
    return net


def columns_of(net: AnyNetwork) -> dict[str, Any]:
    """All that it takes to make the network again."""
    return net.__getstate__()


def voltage_ids(net: AnyNetwork) -> Array:
    """What has a voltage in results: the buses, or the nodes."""
    return net.bus_ids if isinstance(net, Network) else net.node_ids


def voltage_table(net: AnyNetwork) -> str:
    return "bus" if isinstance(net, Network) else "node"


def load_table(net: AnyNetwork) -> tuple[str, Array]:
    """What has an entry in `p_load_mw`, and their ids."""
    return ("bus", net.bus_ids) if isinstance(net, Network) else ("load", net.load_ids)


def id_lookup(net: AnyNetwork, table: str, ids: Array) -> Lookup:
    """For the ids of one table, made once."""
    if table not in net._store:
        net._store[table] = Lookup(ids, table)
    return net._store[table]


def places(net: Network) -> Places:
    """Where the buses that its elements name stand."""
    return net._places


def label_of(net: AnyNetwork, table: str, row: Row) -> str:
    """An element's name in messages."""
    return net._label(table, int(row))


def bus_text(net: AnyNetwork, row: Row) -> str:
    """One of the `voltage_ids` in summaries, with its name if it has one."""
    if isinstance(net, UnbalancedNetwork):
        return str(net.node_ids[row])
    bus, name = str(net.bus_ids[row]), net.bus_name[row]
    return f"{bus} ({name})" if name not in ("", bus) else bus


def prepared(net: N, make: Callable[[N], T]) -> T:
    """What a solver derives from a network, made once. The network never looks into it."""
    try:
        return net._store[make]
    except KeyError:
        pass  # or it would show in the traceback of any error of `make`
    return net._store.setdefault(make, make(net))


def on_base(net: Network, factor: float) -> Network:
    """The same network on a multiple of its MVA base, unchecked."""
    return net._rebased(factor)
