"""What single results and batches share in judging their limits."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fastrlf.compiled.types import Floats
from fastrlf.errors import optional, warn
from fastrlf.network import Network
from fastrlf.network.internal import AnyNetwork, prepared
from fastrlf.network.limits import LimitKind, Violation
from fastrlf.network.voltage_checks import VoltageChecks, balanced_checks, load_sites

if TYPE_CHECKING:
    import pandas as pd


def voltage_checks(net: AnyNetwork) -> VoltageChecks:
    """The voltages of a network that are held against its limits."""
    if isinstance(net, Network):
        return prepared(net, balanced_checks)
    # These follow from the no-load voltages. An unpickled result has no solver that it could ask
    # for those, so the one that knows them is found by its name.
    return prepared(net, importlib.import_module("fastrlf.solving.dispatch").find_voltage_checks)


def load_voltages(
    net: AnyNetwork, checks: VoltageChecks, vm_pu: Floats, va_degree: Floats
) -> Floats:
    """For each load, the voltage of its leg that is furthest from 1 p.u. Leading axes are kept."""
    loads = load_sites(net)
    of_loads = checks.only((checks.site >= loads.start) & (checks.site < loads.stop))
    lowest, highest = of_loads.site_range(vm_pu, va_degree)
    furthest = np.where(1 - lowest > highest - 1, lowest, highest)[..., loads]
    if not isinstance(net, Network) and len(net.load_ids):  # a dead leg has no check
        is_dead_leg = np.isnan(vm_pu[..., net.load_legs.max(axis=1)])
        first_legs = np.cumsum(net.load_size) - net.load_size
        furthest[np.logical_or.reduceat(is_dead_leg, first_legs, axis=-1)] = np.nan
    return furthest


def violation_table(
    violations: Sequence[Violation], unchecked: Sequence[str], failed_scenarios: int = 0
) -> pd.DataFrame:
    """The violations as a DataFrame. Warns if limits went unchecked, so that none could show."""
    columns = {
        "kind": np.array([str(violation.kind) for violation in violations], str),
        "element": np.array([violation.element for violation in violations], str),
        "value": np.array([violation.value for violation in violations], float),
        "limit": np.array([violation.limit for violation in violations], float),
    }
    table = optional("pandas", "tables").DataFrame(columns)
    table.attrs["unchecked"] = list(unchecked)
    was_solved = LimitKind.UNSUPPLIED not in unchecked
    no_voltage_checked = {LimitKind.UNDERVOLTAGE, LimitKind.OVERVOLTAGE} <= set(unchecked)
    if not was_solved:
        warn("no limit was checked, as no operating point was found")
    elif failed_scenarios:
        warn(f"{failed_scenarios:,} of the scenarios failed, so their limits were not checked")
    if was_solved and no_voltage_checked and not violations:
        warn(
            "no voltage was checked, as the network has no voltage limits; give it some, as in "
            "net.replace(vm_min_pu=0.9, vm_max_pu=1.1)"
        )
    return table
