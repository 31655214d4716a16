"""Hosting capacity: the sensitivities give a first guess, and batches of load flows correct it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastrlf import checks
from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError, warn
from fastrlf.network import Inverter, Storage
from fastrlf.network.internal import (
    AnyNetwork,
    label_of,
    require_network,
    voltage_ids,
    voltage_table,
)
from fastrlf.result import Result
from fastrlf.result.single import as_frame, phase_vm
from fastrlf.solving.scenarios import Scenarios
from fastrlf.solving.single import solve
from fastrlf.studies.probes import Criteria, Probes
from fastrlf.studies.slopes import Sites

_PRECISION = 1e-6
_UNLIMITED_MW = 1e6


@dataclass(frozen=True, eq=False)
class HostingCapacity:
    """For each bus alone, the most that can connect, and the limit that it then meets."""

    buses: Array
    """Their ids."""
    p_mw: Floats
    """NaN at an unsupplied bus, and inf where no limit is met."""
    limit: Array
    """ "overvoltage", "undervoltage", "voltage change", "overload", "reverse flow", "no solution",
    or "" for none."""
    element: Array
    """The id of the bus, node or branch at that limit, or of the source's bus."""
    scenario: Array
    """The row of the loads that gives the least."""
    already_broken: bool
    """Whether a limit is broken with nothing added. Then every bus has 0, and names it."""

    def table(self) -> Any:
        """As a DataFrame, by bus id."""
        return as_frame(hosting_columns(self))


def hosting_columns(found: HostingCapacity) -> dict[str, Array]:
    return {"bus": found.buses} | {
        key: getattr(found, key) for key in ("p_mw", "limit", "element", "scenario")
    }


def _search(probes: Probes, sites: Array) -> tuple[Floats, Array]:
    """The largest power that keeps the limits, and which one is next; -1 if there is no solution.

    Each criterion's margin is followed by secant steps, within a bracket that bisection guards.
    """
    roots, slopes = probes.estimate(sites)
    x, count = np.clip(roots.min(axis=0), 1e-9, probes.scale_mw), len(sites)
    low, high, cause = np.zeros(count), np.full(count, np.inf), np.full(count, -1)
    last_x, last, going = np.full(count, np.nan), np.full(slopes.shape, np.nan), np.arange(count)
    for turn in range(200):
        at, margins = x[going], probes.margins(sites[going], x[going])
        holds = margins.max(axis=0) <= 0  # and not if it is NaN
        low[going[holds]], high[going[~holds]] = at[holds], at[~holds]
        cause[going[~holds]] = np.where(np.isnan(margins[0]), -1, margins.argmax(axis=0))[~holds]
        with np.errstate(invalid="ignore", divide="ignore"):
            secant = (margins - last[:, going]) / (at - last_x[going])
            slopes[:, going] = own = np.where(np.isnan(secant), slopes[:, going], secant)
            roots = np.where((own > 0) & np.isfinite(margins), at - margins / own, np.inf)
        last[:, going], last_x[going], guess = margins, at, roots.min(axis=0)
        is_near = holds & (guess - at <= _PRECISION * at)
        cause[going[is_near]] = roots.argmin(axis=0)[is_near]
        below, above, guess = low[going], high[going], guess * (1 - _PRECISION / 2)
        is_inside = (below < guess) & (guess < np.minimum(above, 8 * at))
        halfway = np.where(np.isinf(above), 8 * at, (below + above) / 2)
        x[going] = np.where(is_inside & (turn < 6 or turn % 2 == 0), guess, halfway)
        is_open = (above - below > _PRECISION * below + 1e-9) & (below < _UNLIMITED_MW)
        going = going[is_open & ~is_near]
        if not len(going):
            break
    return np.where(low < _UNLIMITED_MW, low, np.inf), cause


def _broken(result: Result, criteria: Criteria) -> tuple[str, Any, str] | None:
    """The worst limit that is broken with nothing added, its element, and both in words."""
    net, vm = result.network, phase_vm(result)
    backwards = -result.p_source_mw * (not criteria.reverse_flow)
    for name, excess, table, ids in (
        ("overvoltage", vm - net.vm_max_pu, voltage_table(net), voltage_ids(net)),
        ("undervoltage", net.vm_min_pu - vm, voltage_table(net), voltage_ids(net)),
        ("overload", (result.loading_percent - 100) * criteria.ratings, "branch", net.branch_ids),
        ("reverse flow", backwards, "source", net.source_bus),
    ):
        if (excess > 1e-9).any():
            row = int(np.nanargmax(excess))
            return name, ids[row].item(), f"{name} at {label_of(net, table, row)}"
    return None


def _one_scenario(
    result: Result, sites: Sites, criteria: Criteria
) -> tuple[Floats, Array, Array, str]:
    count = len(sites.ids)
    p, limit, element = np.full(count, np.nan), np.full(count, "", object), np.full(count, None)
    probes = Probes(result, sites, criteria)
    live = probes.live_sites()
    if broken := _broken(result, criteria):
        p[live], limit[live], element[live] = 0.0, *broken[:2]
        return p, limit, element, broken[2]
    if len(live):
        p[live], cause = _search(probes, live)
        is_met = np.isfinite(p[live])
        limit[live[is_met]], element[live[is_met]] = probes.names(live[is_met], cause[is_met])
    return p, limit, element, ""


def hosting_capacity(
    net: AnyNetwork,
    p_load_mw: Any = None,
    q_load_mvar: Any = None,
    *,
    buses: Iterable[Any] | None = None,
    kind: str = "generation",
    power_factor: float = 1.0,
    vm_min_pu: ArrayLike | None = None,
    vm_max_pu: ArrayLike | None = None,
    max_change_pu: float | None = None,
    ratings: bool = True,
    reverse_flow: bool = True,
    connection: str = "wye",
    threads: int | None = None,
) -> HostingCapacity:
    """Find the most power that can connect at each bus alone, to 1e-6 relative.

    Taps and capacitors settle with nothing added, and then stay. Inverters follow their curves.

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

    Raises:
        ConvergenceError: The network has no solution with nothing added.
    """
    require_network(net)
    sign = 1.0 if checks.choice("kind", kind, ("generation", "load")) == "generation" else -1.0
    if not isinstance(power_factor, int | float) or not 0 < abs(power_factor) <= 1:
        raise InputError(
            f"power_factor is {power_factor!r}; it must lie between -1 and 1, and not be 0"
        )
    power = sign * complex(1, np.sign(power_factor) * np.tan(np.arccos(abs(power_factor))))
    change = np.inf if max_change_pu is None else checks.positive("max_change_pu", max_change_pu)
    criteria = Criteria(power, change, bool(ratings), bool(reverse_flow), threads)
    limits = {"vm_min_pu": vm_min_pu, "vm_max_pu": vm_max_pu}
    net = net.replace(**{key: own for key, own in limits.items() if own is not None})
    loads = [(net.p_load_mw, net.q_load_mvar)]
    if p_load_mw is not None or q_load_mvar is not None:
        scenarios = Scenarios(net, {"p_load_mw": p_load_mw, "q_load_mvar": q_load_mvar})
        loads = list(zip(*scenarios.inputs(slice(0, scenarios.count))[:2], strict=True))
    parts, sites = [], None
    for p, q in loads:
        settled = solve(net.replace(p_load_mw=p, q_load_mvar=q), tol=1e-9)
        if net.controls:  # as they are now, with storage at what it can do
            kept = [each for each in net.controls if isinstance(each, Inverter | Storage)]
            settled = solve(settled.final_network.replace(controls=kept), tol=1e-9)
        sites = sites or Sites(settled, buses, connection)
        parts.append(_one_scenario(settled, sites, criteria))
    if sites is None:
        raise InputError("the loads have no scenario; give at least one")
    p_mw, limit, element, broken = map(np.array, zip(*parts, strict=True))
    for row in np.flatnonzero(broken != "")[:1]:
        warn(f"a limit is broken with nothing added, so every capacity is 0: {broken[row]}")
    worst = np.nan_to_num(p_mw).argmin(axis=0), np.arange(len(sites.ids))
    found = p_mw[worst], limit[worst].astype(str), element[worst], worst[0]
    return HostingCapacity(sites.ids, *found, bool((broken != "").any()))
