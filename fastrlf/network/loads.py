"""Check the loads that a caller passes for one solve."""

from functools import partial
from typing import Any

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array, Floats, Inputs
from fastrlf.errors import InputError, listing, warn
from fastrlf.network.balanced import Network
from fastrlf.network.fields import FINITE
from fastrlf.network.internal import (
    AnyNetwork,
    id_lookup,
    label_of,
    load_table,
    places,
    voltage_ids,
)


def rows_of(net: AnyNetwork, name: str, table: str, labels: Any) -> Array:
    """Where the labels of a pandas index stand in a table. A bus may go by its name."""
    wanted = checks.identifiers(f"the labels of {name}", list(labels))
    ids = {"bus": "bus_ids", "load": "load_ids", "branch": "branch_ids", "generator": "gen_ids"}
    own = getattr(net, ids.get(table, "source_ids"), None)
    if isinstance(net, Network) and own is None:
        own = net.source_bus if table == "source" else np.arange(len(net.gen_bus))
    known = np.asarray(own)
    lookup = places(net).lookup if isinstance(net, Network) and table == "bus" else None
    found = np.full(len(wanted), -1)
    if len(known):
        found = (lookup or id_lookup(net, table, known)).find(wanted)
    if isinstance(net, Network) and lookup and wanted.dtype.kind == "U" and (found < 0).any():
        names, rows, counts = np.unique(net.bus_name, return_index=True, return_counts=True)
        named = checks.Lookup(names).find(wanted)
        is_named = (found < 0) & (named >= 0) & (counts[named] == 1) & (wanted != "")
        found = np.where(is_named, rows[named], found)
    unknown = (found < 0) | (found >= len(known))
    if unknown.any():
        raise InputError(
            f"{name} names the unknown {table} {wanted[unknown.argmax()]}; label it with {table} "
            "ids, or pass a plain array in the network's order"
        )
    if len(found) and np.bincount(found).max() > 1:
        raise InputError(f"{name} names {table} {known[np.bincount(found).argmax()]} twice")
    return found


def _checked(net: AnyNetwork, name: str, given: Any, own: Floats) -> Floats:
    table = load_table(net)[0]
    if hasattr(given, "index") and hasattr(given, "iloc") and given.ndim == 1:
        values = own.copy()
        values[rows_of(net, name, table, given.index)] = checks.real_array(name, given)
    else:
        array = checks.real_array(name, given)
        # One number would load every bus, and is more likely meant as a total or a factor.
        values = checks.column(name, array if array.ndim else array[None], len(own), table)
    checks.require(
        FINITE.holds(values), name, values, partial(label_of, net, table), FINITE.wording
    )
    return values


def checked_inputs(net: AnyNetwork, own: Inputs, p_load_mw: object, q_load_mvar: object) -> Inputs:
    """None stands for the network's own loads."""
    p, q = own.p, own.q
    if p_load_mw is not None:
        p = _checked(net, "p_load_mw", p_load_mw, p)
    if q_load_mvar is not None:
        q = _checked(net, "q_load_mvar", q_load_mvar, q)
    return Inputs(p, q, own.source_vm)


def warn_unsupplied(net: AnyNetwork, rows: Array, amount: str, when: str = "") -> None:
    """`rows` are positions among the `voltage_ids`."""
    names = listing(voltage_ids(net)[rows], len(rows))
    one, many = ("bus", "buses") if isinstance(net, Network) else ("node", "nodes")
    subject = f"{one} {names} is" if len(rows) == 1 else f"{many} {names} are"
    warn(f"{subject} unsupplied{when}, with {amount} of lost load; the voltage there is NaN")
