"""A batch's summary, for every solver: what its kernels watch, and the results that follow."""

from collections.abc import Sequence

import numpy as np

from fastrlf.compiled import summary as columns
from fastrlf.compiled.summary import (
    NO_PAIRS,
    NODE_PAIR,
    SUMMARY_WIDTH,
    WHERE,
    RunningExtremes,
    new_extremes,
)
from fastrlf.compiled.types import Array, Floats
from fastrlf.network import Network
from fastrlf.network.internal import AnyNetwork, SomeNetwork, prepared, voltage_ids, with_prepared
from fastrlf.network.limits import has_voltage_limits, is_rated
from fastrlf.network.voltage_checks import VoltageChecks
from fastrlf.result.limits import voltage_checks
from fastrlf.result.single import Result, curtailed_mw, phase_vm

# Results that are not public.
LIMIT_USE = "limit_use"  # for each scenario: the highest loading as a share of what is allowed
WORST = "worst"  # (scenarios, 3): the sites furthest below and above a limit, and that branch
SITE_MIN = "site_vm_min_pu"  # over the scenarios; `network.voltage_checks` explains the sites
SITE_MAX = "site_vm_max_pu"
LOST_LOADS = "lost_load_mw"  # for each load, the most that was cut off, or NaN

# How the results that have no scenario axis are joined over several parts of a batch.
OVER_SCENARIOS = {
    "bus_vm_min_pu": np.fmin,
    "bus_vm_max_pu": np.fmax,
    "branch_max_loading_percent": np.fmax,
    SITE_MIN: np.fmin,
    SITE_MAX: np.fmax,
    LOST_LOADS: np.fmax,
}


class _Watched:
    """The voltages that the kernels follow: those of the buses or nodes, and then the `pairs`.

    A balanced network's limits apply to its buses. An unbalanced one's apply to pairs of nodes.
    """

    def __init__(self, net: AnyNetwork, checks: VoltageChecks | None = None) -> None:
        self.node_count = len(net.vm_min_pu)
        self.limits = np.column_stack([net.vm_min_pu, net.vm_max_pu])
        self.site = np.arange(self.node_count)  # of each voltage
        self.pairs = NO_PAIRS
        self.checks: VoltageChecks | None = None
        if isinstance(net, Network):
            if checks is not None:
                self.limits = np.column_stack([checks.vm_min_pu, checks.vm_max_pu])
        elif checks is not None or has_voltage_limits(net):
            self._watch_pairs(checks or voltage_checks(net))

    def _watch_pairs(self, checks: VoltageChecks) -> None:
        self.checks = checks
        self.pairs = np.zeros(len(checks.site), NODE_PAIR)
        self.pairs["first"] = checks.nodes[:, 0]
        self.pairs["second"] = checks.nodes[:, 1]
        self.pairs["per_nominal_squared"] = checks.nominal_pu**-2.0
        self.limits[:] = 0.0, np.inf
        pair_limits = np.column_stack([checks.vm_min_pu, checks.vm_max_pu])[checks.site]
        self.limits = np.concatenate([self.limits, pair_limits])
        self.site = np.concatenate([self.site, checks.site])

    def magnitudes(self, result: Result) -> Floats:
        """These voltages in one result."""
        if self.checks is None:
            return phase_vm(result)
        return np.append(phase_vm(result), self.checks.magnitudes(result.vm_pu, result.va_degree))


def judged_by(net: SomeNetwork, checks: VoltageChecks) -> SomeNetwork:
    """A copy of a network, whose summaries judge these voltages against these limits."""
    return with_prepared(net, _Watched, _Watched(net, checks))


class Summary:
    """Hands out the running extremes of one batch, one for each kernel, and joins them."""

    def __init__(self, net: AnyNetwork) -> None:
        self._net = net
        self._watched = prepared(net, _Watched)
        self._all_extremes: list[RunningExtremes] = []

    def new_extremes(self, in_lanes: bool) -> RunningExtremes:
        """Extremes for one thread's kernel."""
        allowed = self._net.max_loading_percent
        extremes = new_extremes(self._watched.limits, allowed, self._watched.pairs, in_lanes)
        self._all_extremes.append(extremes)
        return extremes

    def note(self, result: Result) -> Floats:
        """Add one result to the extremes, as a kernel would. Returns its row of the summary."""
        vm_pu = self._watched.magnitudes(result)
        use = np.nan_to_num(result.loading_percent) / 100
        extremes = self.new_extremes(in_lanes=False)
        extremes.voltages[::2] = np.nan_to_num(vm_pu**2, nan=np.inf)
        extremes.voltages[1::2] = np.nan_to_num(vm_pu**2)
        extremes.loadings[:] = use**2
        if not result.converged:
            return np.full(SUMMARY_WIDTH, np.nan)

        row = np.zeros(SUMMARY_WIDTH)
        row[columns.CURTAILED] = curtailed_mw(result)
        of_nodes = vm_pu[: self._watched.node_count]
        for column, values, find in (
            (columns.VM_MIN, of_nodes, np.nanargmin),
            (columns.VM_MAX, of_nodes, np.nanargmax),
            (columns.UNDER, np.fmax(extremes.limits[:, 0] - vm_pu, 0), np.argmax),
            (columns.OVER, np.fmax(vm_pu - extremes.limits[:, 1], 0), np.argmax),
            (columns.LOADING, 100 * use, np.argmax),
            (columns.LIMIT_USE, use * np.sqrt(extremes.per_allowed), np.argmax),
        ):
            if len(values):
                position = find(values)
                row[column] = values[position]
                row[WHERE + column] = position
        return row

    def results(self, table: Floats) -> dict[str, Array]:
        """The summary by the names of a BatchResult, from the table that the kernels filled."""
        return self._by_scenario(table) | self._over_scenarios()

    def _by_scenario(self, table: Floats) -> dict[str, Array]:
        """The results that have a value for each scenario, with positions turned into ids."""
        net = self._net
        positions = np.fmax(table.T[WHERE:], -1, order="C").astype(int)  # -1 where it failed
        buses = _ids_at(voltage_ids(net), positions[columns.VM_MIN : columns.VM_MAX + 1])
        worst = positions[[columns.UNDER, columns.OVER, columns.LIMIT_USE]]
        worst[:2] = self._watched.site[worst[:2]]

        loading = table[:, columns.LOADING] * (1.0 if is_rated(net).any() else np.nan)
        branches = np.where(loading > 0, positions[columns.LOADING], -1)
        return {
            "vm_min_pu": table[:, columns.VM_MIN],
            "vm_max_pu": table[:, columns.VM_MAX],
            "vm_min_bus": buses[0],
            "vm_max_bus": buses[1],
            "max_loading_percent": loading,
            "max_loading_branch": _ids_at(net.branch_ids, branches),
            "undervoltage_pu": table[:, columns.UNDER],
            "overvoltage_pu": table[:, columns.OVER],
            "curtailed_mw": table[:, columns.CURTAILED],
            LIMIT_USE: table[:, columns.LIMIT_USE],
            WORST: worst.T,
        }

    def _over_scenarios(self) -> dict[str, Array]:
        """The extremes of each bus, site and branch, joined over all threads and lanes."""
        squares = _by_lane([extremes.voltages for extremes in self._all_extremes])
        lowest = squares.min(axis=0)[::2]
        nan_if_unseen = np.where(lowest < np.inf, 1.0, np.nan)
        lowest = np.sqrt(lowest * nan_if_unseen)
        highest = np.sqrt(squares.max(axis=0)[1::2] * nan_if_unseen)

        rated = is_rated(self._net)
        loadings = np.full(len(rated), np.nan)
        if rated.any() and not np.isnan(highest).all():
            squares = _by_lane([extremes.loadings for extremes in self._all_extremes])
            loadings[rated] = 100 * np.sqrt(squares.max(axis=0)[rated])

        nodes = self._watched.node_count
        results = {
            "bus_vm_min_pu": lowest[:nodes],
            "bus_vm_max_pu": highest[:nodes],
            "branch_max_loading_percent": loadings,
        }
        checks = self._watched.checks
        if checks is not None:
            results[SITE_MIN] = checks.by_site(lowest[nodes:], np.fmin)
            results[SITE_MAX] = checks.by_site(highest[nodes:], np.fmax)
        return results


def summary_of(result: Result) -> dict[str, Array]:
    """The summary of a batch that has only this result."""
    summary = Summary(result.network)
    return summary.results(summary.note(result)[None])


def _ids_at(ids: Array, positions: Array) -> Array:
    """The ids at these positions. The position -1 gives "" or -1."""
    missing = np.array(["" if ids.dtype.kind == "U" else -1], ids.dtype)
    return np.concatenate([ids, missing]).take(positions)


def _by_lane(parts: Sequence[Floats]) -> Floats:
    """A row for each lane of all parts, as NumPy is slow to reduce a short last axis."""
    return np.column_stack(parts).T.copy()
