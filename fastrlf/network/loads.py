"""Check the loads that a caller passes for one solve."""

from functools import partial
from typing import Any

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array, Floats, Inputs
from fastrlf.errors import InputError, listing, warn
from fastrlf.network.balanced import Network
from fastrlf.network.fields import FINITE
from fastrlf.network.internal import label_of, places


def bus_positions(net: Network, name: str, labels: Any) -> Array:
    """Where the buses of a pandas index stand in the network."""
    ids = checks.identifiers(f"the labels of {name}", list(labels))
    found = places(net).lookup.find(ids)
    if ids.dtype.kind == "U" and (found < 0).any():
        names, rows, counts = np.unique(net.bus_name, return_index=True, return_counts=True)
        named = checks.Lookup(names).find(ids)
        found = np.where(
            (found < 0) & (named >= 0) & (counts[named] == 1) & (ids != ""), rows[named], found
        )
    unknown = (found < 0) | (found >= len(net.bus_ids))
    if unknown.any():
        raise InputError(
            f"{name} names the unknown bus {ids[unknown.argmax()]}; label it with bus ids, or "
            "pass a plain array in the order of net.bus_ids"
        )
    if len(found) and np.bincount(found).max() > 1:
        raise InputError(f"{name} names bus {net.bus_ids[np.bincount(found).argmax()]} twice")
    return found


def _checked(net: Network, name: str, given: Any, own: Floats) -> Floats:
    if hasattr(given, "index") and hasattr(given, "iloc") and given.ndim == 1:
        values = own.copy()
        values[bus_positions(net, name, given.index)] = checks.real_array(name, given)
    else:
        array = checks.real_array(name, given)
        # One number would load every bus, and is more likely meant as a total or a factor.
        values = checks.column(name, array if array.ndim else array[None], len(own), "bus")
    checks.require(
        FINITE.holds(values), name, values, partial(label_of, net, "bus"), FINITE.wording
    )
    return values


def checked_inputs(net: Network, own: Inputs, p_load_mw: object, q_load_mvar: object) -> Inputs:
    """None stands for the network's own loads."""
    p, q = own.p, own.q
    if p_load_mw is not None:
        p = _checked(net, "p_load_mw", p_load_mw, p)
    if q_load_mvar is not None:
        q = _checked(net, "q_load_mvar", q_load_mvar, q)
    return Inputs(p, q, own.source_vm)


def warn_unsupplied(net: Network, rows: Array, amount: str) -> None:
    names = listing(net.bus_ids[rows], len(rows))
    subject = f"bus {names} is" if len(rows) == 1 else f"buses {names} are"
    warn(f"{subject} unsupplied, with {amount} of lost load; the voltage there is NaN")
