"""What counts as a broken limit. Summaries, the command and the studies all use this."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array, Booleans, Floats, Integers
from fastrlf.errors import InputError
from fastrlf.network.balanced import Network
from fastrlf.network.internal import AnyNetwork, SomeNetwork, label_of, prepared
from fastrlf.network.terminals import PHASE_NUMBERS
from fastrlf.network.unbalanced import UnbalancedNetwork
from fastrlf.network.units import ratings_mva
from fastrlf.network.voltage_checks import load_sites, site_element, site_limits, site_text

# A value must pass its limit by more than this, so that a source set to its own limit breaks none.
MARGIN = 1e-9
DEAD_PU = 0.1  # a customer with less across its terminals has no supply


class LimitKind(StrEnum):
    """The ways in which an operating point can be unacceptable."""

    UNDERVOLTAGE = "undervoltage"
    OVERVOLTAGE = "overvoltage"
    OVERLOAD = "overload"
    UNSUPPLIED = "unsupplied"


class Violation(NamedTuple):
    """One limit that one element breaks."""

    kind: LimitKind
    element: str  # in words
    value: float  # in p.u., in percent of the rating, or in MW
    limit: float
    table: str  # "bus", "node", "load", "generator" or "branch"
    row: int


class WorstValues(NamedTuple):
    """The values that limits apply to: of one operating point, or the worst of many.

    NaN stands where there is nothing to judge. `voltage_checks` explains the sites.
    """

    lowest_pu: Floats  # for each site
    highest_pu: Floats
    loading_percent: Floats  # for each branch
    unsupplied_mw: Floats  # for each entry of `p_load_mw`; NaN unless it was cut off under load

    def joined(self, other: "WorstValues") -> "WorstValues":
        """The worse of both, for every element."""
        return WorstValues(
            lowest_pu=np.fmin(self.lowest_pu, other.lowest_pu),
            highest_pu=np.fmax(self.highest_pu, other.highest_pu),
            loading_percent=np.fmax(self.loading_percent, other.loading_percent),
            unsupplied_mw=np.fmax(self.unsupplied_mw, other.unsupplied_mw),
        )


def _find_rated(net: AnyNetwork) -> Booleans:
    if isinstance(net, Network):
        return np.any(np.array(ratings_mva(net)) > 0, axis=0)
    has_rating = (net.conductor_rate_ka > 0) & (net.conductor_rate_ka < np.inf)
    return np.bincount(net.conductor_branch, has_rating, len(net.branch_ids)) > 0


def is_rated(net: AnyNetwork) -> Booleans:
    """For each branch, whether it has a rating that its loading can be worked out from."""
    return prepared(net, _find_rated)


def _find_unstated(net: AnyNetwork) -> tuple[LimitKind, ...]:
    is_stated = {
        LimitKind.UNDERVOLTAGE: (net.vm_min_pu > 0).any(),
        LimitKind.OVERVOLTAGE: (net.vm_max_pu < np.inf).any(),
        LimitKind.OVERLOAD: (is_rated(net) & (net.max_loading_percent < np.inf)).any(),
    }
    return tuple(kind for kind in is_stated if not is_stated[kind])


def unstated_limits(net: AnyNetwork) -> tuple[LimitKind, ...]:
    """The kinds for which no element of the network has a limit, so that none can be checked."""
    return prepared(net, _find_unstated)


def has_voltage_limits(net: AnyNetwork) -> bool:
    """Whether any bus has a lower or an upper limit."""
    return not {LimitKind.UNDERVOLTAGE, LimitKind.OVERVOLTAGE} <= set(unstated_limits(net))


def with_voltage_limits(
    net: SomeNetwork, vm_min_pu: float | None = None, vm_max_pu: float | None = None
) -> SomeNetwork:
    """The network with these limits at every bus. None keeps those that it has."""
    changes = {}
    if vm_min_pu is not None:
        changes["vm_min_pu"] = 0.0 if vm_min_pu == 0 else checks.positive("vm_min_pu", vm_min_pu)
    if vm_max_pu is not None:
        is_lifted = vm_max_pu == np.inf
        changes["vm_max_pu"] = np.inf if is_lifted else checks.positive("vm_max_pu", vm_max_pu)
    if len(changes) == 2 and changes["vm_min_pu"] > changes["vm_max_pu"]:
        raise InputError(f"vm_min_pu is {vm_min_pu}, above vm_max_pu of {vm_max_pu}; swap them")
    return net.replace(**changes) if changes else net  # type: ignore[return-value]


def lost_load_mw(p_load_mw: Floats) -> Floats:
    """The load that is lost if these loads are cut off: NaN if idle, and 0 if they feed in."""
    return np.where(p_load_mw == 0, np.nan, np.maximum(p_load_mw, 0))


def dead_legs(net: UnbalancedNetwork, legs: Integers, phasors: Array) -> Booleans:
    """For each leg of a load or generator, whether it is cut off at these voltages of the nodes.

    Behind an open phase, a node may still have the voltage of its neutral or of another phase.
    """
    ends = np.append(np.nan_to_num(phasors), 0)[legs]
    needs_supply = np.append(np.isnan(phasors) | np.isin(net.node_number, PHASE_NUMBERS), False)
    return (np.abs(ends[:, 0] - ends[:, 1]) < DEAD_PU) & needs_supply[legs].any(axis=1)


def cut_off_shares(net: UnbalancedNetwork, phasors: Array) -> Floats:
    """For each load, the share of its legs that is cut off at these voltages of the nodes."""
    load_of_leg = np.repeat(np.arange(len(net.load_ids)), net.load_size)
    is_dead = dead_legs(net, net.load_legs, phasors)
    return np.bincount(load_of_leg, is_dead, len(net.load_ids)) / net.load_size


def branch_text(net: AnyNetwork, row: int) -> str:
    """A branch in words, with the buses at its ends."""
    label = label_of(net, "branch", row)
    if isinstance(net, Network):
        return label
    ends = filter(None, (str(net.from_bus[row]), str(net.to_bus[row])))
    return f"{label} ({'-'.join(ends)})"


def worst_first(excess: Floats, margin: float = MARGIN) -> list[int]:
    """The positions at which the excess passes the margin, from the largest down."""
    rows: Integers = np.flatnonzero(excess > margin)
    return rows[np.argsort(-excess[rows], kind="stable")].tolist()


def find_violations(net: AnyNetwork, values: WorstValues) -> list[Violation]:
    """The limits that these values break, kind by kind and the worst first."""

    def at_site(kind: LimitKind, site: int, value: float, limit: float) -> Violation:
        words = site_text(net, site)
        return Violation(kind, words, float(value), float(limit), *site_element(net, site))

    violations = []
    vm_min_pu, vm_max_pu = site_limits(net)
    for site in worst_first(vm_min_pu - values.lowest_pu):
        vm_pu = values.lowest_pu[site]
        violations.append(at_site(LimitKind.UNDERVOLTAGE, site, vm_pu, vm_min_pu[site]))
    for site in worst_first(values.highest_pu - vm_max_pu):
        vm_pu = values.highest_pu[site]
        violations.append(at_site(LimitKind.OVERVOLTAGE, site, vm_pu, vm_max_pu[site]))

    allowed = net.max_loading_percent
    for row in worst_first(values.loading_percent - allowed):
        loading = float(values.loading_percent[row])
        words = branch_text(net, row)
        violations.append(
            Violation(LimitKind.OVERLOAD, words, loading, float(allowed[row]), "branch", row)
        )

    first_load = load_sites(net).start
    for row in worst_first(values.unsupplied_mw, margin=-np.inf):
        lost_mw = values.unsupplied_mw[row]
        violations.append(at_site(LimitKind.UNSUPPLIED, first_load + row, lost_mw, 0.0))
    return violations
