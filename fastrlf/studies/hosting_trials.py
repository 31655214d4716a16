"""Trials for hosting capacity: batches of load flows, each with power added at one site."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import CONVERGED, Array, Booleans, Floats, Integers
from fastrlf.network import Network, UnbalancedNetwork
from fastrlf.network.columns import default_values
from fastrlf.network.internal import AnyNetwork, columns_of, from_columns, places, voltage_ids
from fastrlf.network.limits import MARGIN
from fastrlf.network.matrices import ROOT_3
from fastrlf.network.schema import BALANCED, UNBALANCED, ZIP_FIELDS, Schema
from fastrlf.network.voltage_checks import VoltageChecks
from fastrlf.options import DEFAULT
from fastrlf.radial.tree import tree_of
from fastrlf.result import Result
from fastrlf.result.batch import BatchArrays
from fastrlf.result.limits import voltage_checks
from fastrlf.result.summary import LIMIT_USE, WORST, judged_by
from fastrlf.solving.batch import solve_to_arrays
from fastrlf.solving.dispatch import needs_nodal
from fastrlf.solving.input_tables import Spiked
from fastrlf.studies.injection_sites import InjectionSites
from fastrlf.studies.sensitivities import linear_at

NO_SOLUTION = -1  # in place of a criterion

# A summary has the excess over a voltage limit, but not the room below it. So the limits are
# drawn in by this much, and it is taken off again.
_INSET_PU = 0.25
_NODE_SITES_AT_ONCE = 400_000  # in one block of sensitivities
_FEWEST_SITES_AT_ONCE = 8
# The balanced solver ends far within its tolerance, and the nodal one just within it.
_BALANCED_TOL = 1e-7
_NODAL_TOL = 1e-8


class Criterion(IntEnum):
    """The rows of a table of margins."""

    OVERVOLTAGE = 0
    UNDERVOLTAGE = 1
    OVERLOAD = 2
    REVERSE_FLOW = 3

    @property
    def words(self) -> str:
        return self.name.lower().replace("_", " ")


class Question(NamedTuple):
    """What the caller asks of each site."""

    power: complex  # the MVA that are injected for each MW of capacity
    max_change_pu: float
    ratings: bool
    reverse_flow: bool
    enforce_q_limits: bool
    controls: bool
    threads: int | None


class Hosts:
    """A network that can take power at each of some sites.

    At a bus of a balanced network the power goes into the load. If that load follows the voltage,
    or the network is unbalanced, `net` gets an idle generator for the site. `columns` has each
    site's position among the loads or the generators.
    """

    def __init__(self, net: AnyNetwork, sites: InjectionSites, question: Question) -> None:
        self._question = question
        self.net = net
        if isinstance(net, Network):
            self.columns = sites.legs[:, 0].copy()
            self._by_generator = _has_voltage_dependent_load(net, question)[self.columns]
            buses = self.columns[self._by_generator]
            if len(buses):
                self.columns[self._by_generator] = len(net.gen_bus) + np.arange(len(buses))
                self.net = _with_generators_at_buses(net, buses)
        else:
            has_legs = np.bincount(sites.site_of_leg, minlength=len(sites.ids)) > 0
            self.columns = len(net.gen_ids) + np.cumsum(has_legs) - 1
            self._by_generator = np.ones(len(sites.ids), bool)
            self.net = _with_generators_on_legs(net, sites)

    def inputs(self, sites: Integers, p_mw: Floats) -> dict[str, Spiked]:
        """The arguments of a batch that has a scenario for each site, with its power."""
        power = p_mw * self._question.power
        by_generator = self._by_generator[sites]
        inputs = {}
        for p_name, q_name, is_chosen, sign in (
            ("p_load_mw", "q_load_mvar", ~by_generator, -1),
            ("gen_p_mw", "gen_q_mvar", by_generator, 1),
        ):
            if is_chosen.any():
                columns = self.columns[sites] * is_chosen
                added = sign * power * is_chosen
                inputs[p_name] = Spiked(getattr(self.net, p_name), columns, added.real)
                inputs[q_name] = Spiked(getattr(self.net, q_name), columns, added.imag)
        return inputs

    def solver_options(self) -> dict[str, object]:
        """The other arguments of that batch."""
        is_nodal = needs_nodal(self.net, DEFAULT) or self._by_generator.any()
        return {
            "tol": _NODAL_TOL if is_nodal else _BALANCED_TOL,
            "threads": self._question.threads,
            "enforce_q_limits": self._question.enforce_q_limits,
            "controls": self._question.controls,
        }


def _has_voltage_dependent_load(net: Network, question: Question) -> Booleans:
    """For each bus, whether what is added to its load would follow the voltage too."""
    is_dependent = np.any([getattr(net, key) for key in ZIP_FIELDS], axis=0)
    # A source's power includes the generators at its bus, so only a load shows reverse flow there.
    is_dependent[_source_buses(net)] &= question.reverse_flow
    return is_dependent


def _source_buses(net: Network) -> Integers:
    sources = places(net).source
    return sources[sources < len(net.bus_ids)]


def _with_rows(
    net: AnyNetwork, schema: Schema, table: str, count: int, stated: dict[str, Array]
) -> dict[str, Array]:
    """The columns of a table with `count` more rows, which have the defaults unless stated."""
    columns = {}
    for key in {*schema.columns_of(table), *stated}:
        added = stated[key] if key in stated else default_values(schema.columns[key], count)
        present = getattr(net, key)
        columns[key] = np.concatenate([present, added]) if len(present) else added
    return columns


def _with_generators_at_buses(net: Network, buses: Integers) -> Network:
    stated = {"gen_bus": net.bus_ids[buses]}
    return net.replace(**_with_rows(net, BALANCED, "generator", len(buses), stated))


def _with_generators_on_legs(net: UnbalancedNetwork, sites: InjectionSites) -> UnbalancedNetwork:
    used, first_legs, sizes = np.unique(sites.site_of_leg, return_index=True, return_counts=True)
    stated = {
        "gen_ids": np.array([f"added at {name} ({k})" for k, name in enumerate(sites.ids[used])]),
        "gen_size": sizes,
        "gen_legs": sites.legs,
        "gen_kv": net.base_kv[net.node_bus[sites.legs[first_legs, 0]]] / ROOT_3,
    }
    return from_columns(
        columns_of(net) | _with_rows(net, UNBALANCED, "generator", len(used), stated)
    )


class Trials:
    """Measures how far each site's power takes the network beyond each `Criterion`.

    A table of margins has a row for each criterion, and is positive where a limit is broken.
    `result` is the load flow with nothing added, on a network whose taps and capacitors stay.
    """

    def __init__(self, result: Result, sites: InjectionSites, question: Question) -> None:
        self._result = result
        self._question = question
        self._hosts = Hosts(result.network, sites, question)
        self._linear = linear_at(result)
        currents, self._is_supplied = sites.unit_currents(self._linear)
        self._currents = (currents * question.power.conjugate()).tocsc()
        self._worst = np.zeros((len(Criterion), len(sites.ids)), int)  # at the last trial

        self.checks, self.blocked = _usable_checks(result, self._hosts)
        vm_pu = self.checks.magnitudes(result.vm_pu, result.va_degree)
        self._stated_low = self.checks.vm_min_pu[self.checks.site]
        self._stated_high = self.checks.vm_max_pu[self.checks.site]
        lowest = np.where(self._stated_low > 0, self._stated_low, -np.inf)
        self._low = np.fmax(lowest, vm_pu - question.max_change_pu) - MARGIN
        self._high = np.fmin(self._stated_high, vm_pu + question.max_change_pu) + MARGIN
        if isinstance(result.network, Network):  # these never move, and may sit on their limits
            self._low[_source_buses(result.network)] = -np.inf
            self._high[_source_buses(result.network)] = np.inf

        drawn_in = self.checks._replace(
            site=np.arange(len(vm_pu)),
            vm_min_pu=np.maximum(self._low + _INSET_PU, 0),
            vm_max_pu=self._high - _INSET_PU,
        )
        self._net = judged_by(self._hosts.net, drawn_in)
        above = self._room_of_nodes(self._high - vm_pu)
        below = self._room_of_nodes(vm_pu - self._low)
        self._gauges = self._linear.gauges(above, below, question.ratings)

    def supplied_sites(self) -> Integers:
        """The sites that a source reaches.

        Those at buses that the exact reduction keeps come first, so that they share lanes on the
        reduced tree.
        """
        sites = np.flatnonzero(self._is_supplied)
        reduction = tree_of(self._net).reduction if isinstance(self._net, Network) else None
        if reduction is None:
            return sites
        return sites[reduction.removed[self._hosts.columns[sites]].argsort(kind="stable")]

    def estimate(self, sites: Integers) -> tuple[Floats, Floats]:
        """Estimate from the sensitivities the MW at which each site meets each criterion.

        Returns those MW and the slopes of the margins there, both (criteria, sites).
        """
        roots = np.full((len(Criterion), len(sites)), np.inf)
        slopes = np.zeros(roots.shape)
        height = max(_NODE_SITES_AT_ONCE // len(self._result.vm_pu), _FEWEST_SITES_AT_ONCE)
        for start in range(0, len(sites), height):
            part = slice(start, start + height)
            limits = self._linear.first_limits(self._gauges, self._currents[:, sites[part]])
            inverse_roots, slopes[: Criterion.REVERSE_FLOW, part] = np.split(limits, 2)
            with np.errstate(divide="ignore", over="ignore"):
                roots[: Criterion.REVERSE_FLOW, part] = 1 / inverse_roots
        if not self._question.reverse_flow and self._question.power.real > 0:
            roots[Criterion.REVERSE_FLOW] = self._result.p_source_mw.sum()
            slopes[Criterion.REVERSE_FLOW] = 1.0
        return roots, slopes

    def margins(self, sites: Integers, p_mw: Floats) -> Floats:
        """The margins with this much at each site alone. NaN where there is no solution."""
        arguments = {**self._hosts.inputs(sites, p_mw), **self._hosts.solver_options()}
        summary = solve_to_arrays(self._net, arguments | {"outputs": "summary"}, warns=False)
        is_solved = summary["code"] == CONVERGED
        self._worst[:, sites[is_solved]] = worst_elements(summary)[:, is_solved]
        margins = margins_in(summary, self._question)
        margins[[Criterion.OVERVOLTAGE, Criterion.UNDERVOLTAGE]] -= _INSET_PU
        return margins

    def name_limits(self, sites: Integers, causes: Integers) -> tuple[Array, Array]:
        """The limit that each site met in its last trial, and the id of its element."""
        net = self._result.network
        node_of_check = voltage_ids(net)[self.checks.nodes[:, 0]]
        limits = np.full(len(sites), "no solution", object)
        elements = np.full(len(sites), None)
        for criterion, ids, is_by_change in (
            (Criterion.OVERVOLTAGE, node_of_check, self._high < self._stated_high),
            (Criterion.UNDERVOLTAGE, node_of_check, self._low > self._stated_low),
            (Criterion.OVERLOAD, net.branch_ids, None),
            (Criterion.REVERSE_FLOW, net.source_bus, None),
        ):
            chosen = np.flatnonzero(causes == criterion)
            rows = self._worst[criterion, sites[chosen]]
            limits[chosen] = criterion.words
            elements[chosen] = ids[rows]
            if is_by_change is not None:
                limits[chosen[is_by_change[rows]]] = "voltage change"
        return limits, elements

    def _room_of_nodes(self, room_of_checks: Floats) -> Floats:
        """For the estimate, each node has the least room of the checks that start at it."""
        room = np.full(len(self._result.vm_pu), np.nan)
        np.fmin.at(room, self.checks.nodes[:, 0], room_of_checks)
        return room


def _usable_checks(result: Result, hosts: Hosts) -> tuple[VoltageChecks, dict[int, Criterion]]:
    """The voltages to judge, and the sites whose own terminals lie beyond a limit already.

    The terminals of an added generator may differ from all that were judged so far. If they start
    beyond a limit, that counts only against its own site.
    """
    checks = voltage_checks(hosts.net)
    vm_pu = checks.magnitudes(result.vm_pu, result.va_degree)
    is_high = vm_pu > checks.vm_max_pu[checks.site] + MARGIN
    is_low = vm_pu < checks.vm_min_pu[checks.site] - MARGIN
    first_generator_site = len(checks.vm_min_pu) - len(hosts.net.gen_bus)
    generators = checks.site - first_generator_site  # of each check; negative for other sites
    is_dropped = (is_high | is_low) & (generators >= len(result.network.gen_bus))
    if isinstance(hosts.net, Network):
        is_dropped[:] = False
    blocked = {}
    for check in np.flatnonzero(is_dropped):
        site = int(np.argmax(hosts.columns == generators[check]))
        blocked[site] = Criterion.OVERVOLTAGE if is_high[check] else Criterion.UNDERVOLTAGE
    return checks.only(~is_dropped), blocked


def margins_in(summary: BatchArrays, question: Question) -> Floats:
    """The margins that a batch's summary shows. Those of voltages are never below 0."""
    margins = np.full((len(Criterion), len(summary["code"])), -np.inf)
    margins[Criterion.OVERVOLTAGE] = summary["overvoltage_pu"]
    margins[Criterion.UNDERVOLTAGE] = summary["undervoltage_pu"]
    if question.ratings:
        margins[Criterion.OVERLOAD] = summary[LIMIT_USE] - 1
    if not question.reverse_flow:
        margins[Criterion.REVERSE_FLOW] = -summary["p_source_mw"].min(axis=1)
    return np.where(summary["code"] == CONVERGED, margins, np.nan)


def worst_elements(summary: BatchArrays) -> Integers:
    """For each margin, the position of the site, branch or source that has it."""
    under, over, branch = summary[WORST].T
    return np.array([over, under, branch, summary["p_source_mw"].argmin(axis=1)])
