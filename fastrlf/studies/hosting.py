"""Hosting capacity: the sensitivities give a first guess, and batches of load flows correct it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastrlf import checks
from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError, warn
from fastrlf.network import Inverter, Storage
from fastrlf.network.controls import Id
from fastrlf.network.internal import AnyNetwork, label_of, require_network, voltage_ids
from fastrlf.network.limits import MARGIN, LimitKind, unstated_limits
from fastrlf.network.voltage_checks import VoltageChecks
from fastrlf.result import Result
from fastrlf.result.single import Columns, as_frame, violating_nodes, violations_of
from fastrlf.solving.batch import ByScenario
from fastrlf.solving.scenarios import Scenarios
from fastrlf.solving.single import solve
from fastrlf.studies.hosting_replay import replay
from fastrlf.studies.hosting_search import search
from fastrlf.studies.hosting_trials import Hosts, Question, Trials
from fastrlf.studies.injection_sites import InjectionSites, injection_sites

if TYPE_CHECKING:
    import pandas as pd

_BASE_TOL = 1e-9  # of the load flow with nothing added
# No first trial is larger than this many times the load, which counts as at least 0.1 MW.
_FIRST_TRIAL_LOADS = 20
_LEAST_LOAD_MW = 0.1


@dataclass(frozen=True, eq=False)
class HostingCapacity:
    """For each bus alone, the most that can connect, and the limit that it then meets."""

    buses: Array
    """Their ids."""
    p_mw: Floats
    """NaN at an unsupplied bus, and inf where no limit is met."""
    limit: Array
    """One of "overvoltage", "undervoltage", "voltage change", "overload", "reverse flow" and
    "no solution", or "" for none."""
    element: Array
    """The id of the bus, node or branch at that limit, or of the source's bus."""
    scenario: Array
    """The row of the loads that gives the least."""
    already_broken: bool
    """Whether a limit is broken with nothing added. Then every bus has 0, and names it."""
    unchecked_limits: tuple[str, ...] = ()
    """Those of "undervoltage", "overvoltage" and "overload" that had no limit, or were left out."""

    def table(self) -> pd.DataFrame:
        """As a DataFrame, by bus id."""
        return as_frame(hosting_columns(self))


def hosting_columns(capacity: HostingCapacity) -> Columns:
    """The columns of `HostingCapacity.table`."""
    return {
        "bus": capacity.buses,
        "p_mw": capacity.p_mw,
        "limit": capacity.limit,
        "element": capacity.element,
        "scenario": capacity.scenario,
    }


class _Broken(NamedTuple):
    """A limit that is broken with nothing added."""

    limit: str
    element: Id
    words: str


class _Capacities(NamedTuple):
    """The answer for one scenario of the loads. The arrays have an entry for each site."""

    p_mw: Floats
    limit: Array
    element: Array
    broken: _Broken | None
    checks: VoltageChecks  # the voltages that were judged


def hosting_capacity(
    net: AnyNetwork,
    p_load_mw: ByScenario = None,
    q_load_mvar: ByScenario = None,
    *,
    buses: Iterable[Id] | None = None,
    kind: str = "generation",
    power_factor: float = 1.0,
    vm_min_pu: ArrayLike | None = None,
    vm_max_pu: ArrayLike | None = None,
    max_change_pu: float | None = None,
    ratings: bool = True,
    reverse_flow: bool = True,
    connection: str = "wye",
    threads: int | None = None,
    enforce_q_limits: bool = False,
    controls: bool = True,
) -> HostingCapacity:
    """Find the most power that can connect at each bus alone, to 1e-6 relative.

    The limits are those of `Result.violations`. Taps and capacitors settle with nothing added, and
    then stay; inverters follow their curves. Each capacity is then solved once more, with all
    controls acting, and a warning tells if one does not hold.

    Args:
        net: The network.
        p_load_mw: Scenarios as in `solve_batch`. Each bus gets the worst of them.
        q_load_mvar: Likewise.
        buses: As in `sensitivities`; by default all.
        kind: "generation" or "load".
        power_factor: Positive if Q goes the way of P, and negative if a generator absorbs it.
        vm_min_pu: In place of the network's limits.
        vm_max_pu: Likewise.
        max_change_pu: The most by which any voltage may change.
        ratings: If false, branches may be overloaded.
        reverse_flow: If false, no power may flow back into a source.
        connection: As in `sensitivities`.
        threads: As in `solve_batch`.
        enforce_q_limits: As in `solve`.
        controls: As in `solve`.

    Raises:
        ConvergenceError: The network has no solution with nothing added.
    """
    require_network(net)
    change = np.inf if max_change_pu is None else checks.positive("max_change_pu", max_change_pu)
    question = Question(
        power=_power_for_each_mw(kind, power_factor),
        max_change_pu=change,
        ratings=bool(ratings),
        reverse_flow=bool(reverse_flow),
        enforce_q_limits=bool(enforce_q_limits),
        controls=bool(controls),
        threads=threads,
    )
    limits = {"vm_min_pu": vm_min_pu, "vm_max_pu": vm_max_pu}
    net = net.replace(**{key: limit for key, limit in limits.items() if limit is not None})
    _require_bands(net)

    loaded = list(_loaded_networks(net, p_load_mw, q_load_mvar))
    sites = None
    answers = []
    for scenario in loaded:
        settled = _settled(scenario, question)
        sites = sites or injection_sites(settled, buses, connection, needs_earth=True)
        answers.append(_capacities(settled, sites, question))
    if sites is None:
        raise InputError("the loads have no scenario; give at least one")

    capacity = _worst_of(answers, sites, _unchecked(net, question))
    _warn_of_limits(capacity, answers, question)
    _warn_unless_it_holds(capacity, loaded, answers, sites, question)
    return capacity


def _power_for_each_mw(kind: str, power_factor: float) -> complex:
    """The complex power that is injected for each MW of capacity. A load's is negative."""
    is_generation = checks.choice("kind", kind, ("generation", "load")) == "generation"
    if not isinstance(power_factor, Real) or not 0 < abs(power_factor) <= 1:
        raise InputError(
            f"power_factor is {power_factor!r}; it must lie between -1 and 1, and not be 0"
        )
    mvar = np.sign(power_factor) * np.tan(np.arccos(abs(float(power_factor))))
    return complex(1, mvar) * (1 if is_generation else -1)


def _require_bands(net: AnyNetwork) -> None:
    """Refuse limits that are swapped. A single bus with crossed limits is a violation instead."""
    is_crossed = net.vm_min_pu > net.vm_max_pu
    if is_crossed.all():
        raise InputError("vm_min_pu lies above vm_max_pu; correct one")


def _loaded_networks(
    net: AnyNetwork, p_load_mw: ByScenario, q_load_mvar: ByScenario
) -> Iterator[AnyNetwork]:
    """The network with the loads of each scenario."""
    if p_load_mw is None and q_load_mvar is None:
        yield net
        return
    scenarios = Scenarios(net, {"p_load_mw": p_load_mw, "q_load_mvar": q_load_mvar})
    for row in range(scenarios.count):
        scenarios.require_finite_powers(row)
        yield net.replace(
            p_load_mw=scenarios.row("p_load_mw", row), q_load_mvar=scenarios.row("q_load_mvar", row)
        )


def _settled(net: AnyNetwork, question: Question) -> Result:
    """The load flow with nothing added, once the controls have acted.

    Its network keeps only inverters and storage, so the taps and capacitors stay where they are.
    """
    q_limits = question.enforce_q_limits
    result = solve(net, tol=_BASE_TOL, enforce_q_limits=q_limits, controls=question.controls)
    if not net.controls:
        return result
    final = result.final_network
    following = [control for control in final.controls if isinstance(control, Inverter | Storage)]
    frozen = final.replace(controls=following if question.controls else ())
    return solve(frozen, tol=_BASE_TOL, enforce_q_limits=q_limits)


def _broken_limit(result: Result, question: Question) -> _Broken | None:
    """The worst limit of the first kind that is broken, if any."""
    net = result.network
    kinds = [LimitKind.OVERVOLTAGE, LimitKind.UNDERVOLTAGE]
    if question.ratings:
        kinds.append(LimitKind.OVERLOAD)
    violations = violations_of(result)
    for kind in kinds:
        worst = next((violation for violation in violations if violation.kind is kind), None)
        if worst is None:
            continue
        if kind is LimitKind.OVERLOAD:
            element = net.branch_ids[worst.row]
        else:
            element = voltage_ids(net)[violating_nodes(result, kind)[0]]
        return _Broken(str(kind), element.item(), f"{kind} at {worst.element}")
    if not question.reverse_flow and result.p_source_mw.min() < -MARGIN:
        source = int(result.p_source_mw.argmin())
        words = f"reverse flow at {label_of(net, 'source', source)}"
        return _Broken("reverse flow", net.source_bus[source].item(), words)
    return None


def _capacities(result: Result, sites: InjectionSites, question: Question) -> _Capacities:
    """The capacity of each site at one load flow, and the limit that ends it."""
    count = len(sites.ids)
    p_mw = np.full(count, np.nan)
    limit = np.full(count, "", object)
    element = np.full(count, None)
    trials = Trials(result, sites, question)
    supplied = trials.supplied_sites()

    broken = _broken_limit(result, question)
    if broken is not None:
        p_mw[supplied] = 0.0
        limit[supplied] = broken.limit
        element[supplied] = broken.element
        return _Capacities(p_mw, limit, element, broken, trials.checks)

    if len(supplied):
        load_mw = max(np.abs(result.network.p_load_mw).sum(), _LEAST_LOAD_MW)
        p_mw[supplied], causes = search(trials, supplied, _FIRST_TRIAL_LOADS * load_mw)
        is_met = np.isfinite(p_mw[supplied])
        limit[supplied[is_met]], element[supplied[is_met]] = trials.name_limits(
            supplied[is_met], causes[is_met]
        )
    for site, criterion in trials.blocked.items():
        p_mw[site] = 0.0
        limit[site] = criterion.words
        first_node = sites.legs[sites.site_of_leg.searchsorted(site), 0]
        element[site] = voltage_ids(result.network)[first_node].item()
    return _Capacities(p_mw, limit, element, None, trials.checks)


def _worst_of(
    answers: list[_Capacities], sites: InjectionSites, unchecked: tuple[str, ...]
) -> HostingCapacity:
    """For each site, the answer of the scenario that gives it the least capacity."""
    p_mw = np.array([answer.p_mw for answer in answers])
    scenario = np.nan_to_num(p_mw).argmin(axis=0)
    worst = scenario, np.arange(len(sites.ids))
    return HostingCapacity(
        buses=sites.ids,
        p_mw=p_mw[worst],
        limit=np.array([answer.limit for answer in answers])[worst].astype(str),
        element=np.array([answer.element for answer in answers])[worst],
        scenario=scenario,
        already_broken=any(answer.broken for answer in answers),
        unchecked_limits=unchecked,
    )


def _unchecked(net: AnyNetwork, question: Question) -> tuple[str, ...]:
    unchecked = list(unstated_limits(net))
    if not question.ratings and LimitKind.OVERLOAD not in unchecked:
        unchecked.append(LimitKind.OVERLOAD)
    return tuple(map(str, unchecked))


def _warn_of_limits(
    capacity: HostingCapacity, answers: list[_Capacities], question: Question
) -> None:
    """Warn if a limit is broken with nothing added, or if the decisive voltage limit is missing."""
    broken = next((answer.broken for answer in answers if answer.broken), None)
    if broken is not None:
        warn(f"a limit is broken with nothing added, so every capacity is 0: {broken.words}")
    if question.power.real > 0:
        kind, argument = LimitKind.OVERVOLTAGE, "vm_max_pu (--vm-max-pu)"
    else:
        kind, argument = LimitKind.UNDERVOLTAGE, "vm_min_pu (--vm-min-pu)"
    if kind in capacity.unchecked_limits and question.max_change_pu == np.inf:
        warn(f"these capacities ignore {kind}, as the network has no such limit; give {argument}")


def _warn_unless_it_holds(
    capacity: HostingCapacity,
    loaded: list[AnyNetwork],
    answers: list[_Capacities],
    sites: InjectionSites,
    question: Question,
) -> None:
    """Replay the capacities in every scenario of the loads."""
    if capacity.already_broken:
        return
    at_nose = capacity.limit == "no solution"
    faults: dict[int, str] = {}
    for net, answer in zip(loaded, answers, strict=True):
        hosts = Hosts(net, sites, question)
        faults |= replay(hosts, answer.checks, question, capacity.p_mw, at_nose)
    if faults:
        site = min(faults)
        warn(
            f"the capacity does not hold at {len(faults):,} of {len(sites.ids):,} buses: "
            f"{capacity.p_mw[site]:.4g} MW at bus {sites.ids[site]} {faults[site]}"
        )
