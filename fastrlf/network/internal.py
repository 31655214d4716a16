"""All that the rest of fastrlf may know of a network beyond its public attributes.

Both kinds of network answer these questions, so callers need not test which kind they have.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar, cast

import numpy as np

from fastrlf.checks import Lookup
from fastrlf.compiled.types import Array, Integers
from fastrlf.errors import InputError, UnsupportedError
from fastrlf.network.balanced import Network, Places
from fastrlf.network.unbalanced import UnbalancedNetwork

AnyNetwork = Network | UnbalancedNetwork
SomeNetwork = TypeVar("SomeNetwork", bound=AnyNetwork)
Derived = TypeVar("Derived")
Row = int | np.integer


def require_network(net: object) -> None:
    """Raise an error for anything but a network."""
    if not isinstance(net, AnyNetwork):
        raise InputError(
            f"expected a Network, not {type(net).__name__}; make one with fastrlf.read, "
            "fastrlf.case, Network.from_ppc or from_pandapower"
        )


def require_balanced(net: AnyNetwork, user: str) -> Network:
    """The network, if it is balanced. `user` names what needs that."""
    require_network(net)
    if isinstance(net, UnbalancedNetwork):
        raise UnsupportedError(
            f"{user} takes balanced networks only, and this is an UnbalancedNetwork"
        )
    return net


def from_columns(columns: Mapping[str, object]) -> UnbalancedNetwork:
    """The network with these columns, as from a builder, and with a `name` and `controls`."""
    net = object.__new__(UnbalancedNetwork)
    net.__setstate__(columns)
    return net


def columns_of(net: AnyNetwork) -> dict[str, Any]:
    """All that it takes to make the network again: its columns, name, controls and so on."""
    return net.__getstate__()


def ids_of(net: AnyNetwork, table: str) -> Array:
    """The ids by which users refer to the rows of a table."""
    return net._ids(table)


def rows_of(net: AnyNetwork, name: str, table: str, labels: Iterable[object]) -> Integers:
    """The row of each id in a table. An unknown or repeated one is an error that blames `name`."""
    return net._rows_of(name, table, labels)


def id_lookup(net: AnyNetwork, table: str, ids: Array) -> Lookup:
    """A lookup for the ids of one table, made once."""
    return net._lookup(table, ids)


def voltage_table(net: AnyNetwork) -> str:
    """What has a voltage in results: "bus" or "node"."""
    return net._voltage_table


def voltage_ids(net: AnyNetwork) -> Array:
    """The ids of the buses, or of the nodes in an unbalanced network."""
    return net._ids(net._voltage_table)


def load_table(net: AnyNetwork) -> tuple[str, Array]:
    """What has an entry in `p_load_mw`, "bus" or "load", and their ids."""
    return net._load_table, net._ids(net._load_table)


def places(net: Network) -> Places:
    """The positions of the buses that its branches, sources and generators name."""
    return net._places


def label_of(net: AnyNetwork, table: str, row: Row) -> str:
    """An element's name in messages."""
    return net._label(table, int(row))


def bus_text(net: AnyNetwork, row: Row) -> str:
    """One of the `voltage_ids` in summaries, with its name if it has one."""
    if isinstance(net, UnbalancedNetwork):
        return str(net.node_ids[row])
    bus = str(net.bus_ids[row])
    name = net.bus_name[row]
    return bus if name in ("", bus) else f"{bus} ({name})"


def prepared(net: SomeNetwork, make: Callable[[SomeNetwork], Derived]) -> Derived:
    """What a solver derives from a network, made once. The network never looks into it."""
    try:
        return net._store[make]  # type: ignore[return-value]
    except KeyError:
        pass  # outside the handler, or it would show in the traceback of any error of `make`
    return cast(Derived, net._store.setdefault(make, make(net)))


def with_prepared(
    net: SomeNetwork, make: Callable[[SomeNetwork], Derived], derived: Derived
) -> SomeNetwork:
    """A copy of a network that shares all that is prepared, but has `derived` for `make`."""
    other = net._with_values({})
    other._store.update({**net._store, make: derived})
    return cast(SomeNetwork, other)


def on_base(net: Network, factor: float) -> Network:
    """The same network on a multiple of its MVA base, unchecked."""
    return net._rebased(factor)
