"""Solve a net by pandapower's rules for slacks, ZIP loads and reactive limits."""

from typing import Any, NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import ConvergenceError, InputError, UnsupportedError
from fastrlf.io.pandapower.balanced import Grid
from fastrlf.io.pandapower.elements import zip_factor
from fastrlf.io.pandapower.tables import Settings
from fastrlf.network import Network
from fastrlf.network.fields import ZIP_FIELDS
from fastrlf.options import DEFAULT, Options, checked_options
from fastrlf.result import Result
from fastrlf.solving.dispatch import reach_of
from fastrlf.solving.single import solve_checked

_WIDE = 1e9  # pandapower's limit for a generator that has none


def options_of(settings: Settings) -> Options:
    most = None if settings.max_iteration == "auto" else settings.max_iteration
    return checked_options(tol=max(min(settings.tolerance_mva, DEFAULT.tol), 1e-10), max_iter=most)


def solve_quietly(network: Network, options: Options) -> Result:
    """pandapower has no word for unsupplied buses."""
    return solve_checked(network, reach_of(network).own, options, None, check=False)


def sum_by(groups: Array, values: Floats, count: int) -> Floats:
    """Over the last axis."""
    if values.ndim == 1:
        return np.bincount(groups, values, count).astype(float)
    total = np.zeros((count, len(values)))
    np.add.at(total, groups, values.T)
    return total.T


def made_at_buses(
    grid: Grid, network: Network, found: Any, loads: tuple[Floats, Floats]
) -> list[Floats]:
    """For each unit, the P and Q of all units at its bus. pandapower takes loads there as rated."""
    units, leader, totals = grid.units, grid.wiring.leader, []
    for made, load, part in zip((found.p_gen_mw, found.q_gen_mvar), loads, "pq", strict=True):
        total = sum_by(units.at[grid.listed], np.nan_to_num(made), len(leader))[..., units.at]
        if grid.shares is not None:
            i, z = (getattr(network, key) for key in ZIP_FIELDS if key[-1] == part)
            vm = np.nan_to_num(found.vm_pu)
            beyond = sum_by(leader, load * (zip_factor(i, z, vm) - 1), len(leader))
            total = total - beyond[..., leader[units.at]]
        totals.append(total)
    return totals


def _shares(at: Array, weights: Floats, members: Array) -> Floats:
    """Of each member among those at its bus: by weight, and equal if they have none."""
    total, count = (np.bincount(at, each * members)[at] for each in (weights, 1))
    return members * np.where(
        total > 0, weights / np.where(total > 0, total, 1), 1 / np.maximum(count, 1)
    )


def divide(grid: Grid, p: Floats, totals: list[Floats], free: Array) -> tuple[Floats, Floats]:
    """Slacks take the rest of P by their weights. Free units stand alike in their ranges of Q."""
    units, size = grid.units, len(grid.wiring.kv)
    low, high = np.maximum(units.q_min, -_WIDE), np.minimum(units.q_max, _WIDE)
    p, middle, at = p * units.on, (low + high) / 2 * free, units.at
    p = p + (totals[0] - sum_by(at, p, size)[..., at]) * _shares(
        at, units.weight, units.on & units.is_slack
    )
    return p, middle + (totals[1] - np.bincount(at, middle)[at]) * _shares(at, high - low, free)


class Solved(NamedTuple):
    result: Result
    p: Floats  # of each unit
    q: Floats
    iterations: int


class Slack:
    """Units share the balance by their weights. One source stays, and the others hold a voltage."""

    def __init__(self, grid: Grid, network: Network) -> None:
        units, self._grid = grid.units, grid
        self._reference = grid.sources[0]
        self.at_reference = units.at == units.at[self._reference]
        ends = {
            key: getattr(network, key)[:1]
            for key in ("source_bus", "source_vm_pu", "source_va_degree")
        }
        self.network = network.replace(
            **ends, gen_vm_pu=np.where(self.at_reference, np.nan, units.vm)[grid.listed]
        )
        lost = reach_of(self.network).unsupplied
        if len(lost) > len(reach_of(network).unsupplied):
            raise UnsupportedError("distributed_slack takes one island at a time; solve them apart")
        weights = units.weight * (units.on & ~np.isin(units.at, lost))
        if not weights.sum() > 1e-8:
            raise InputError(
                "distributed_slack needs slack_weight values with a positive sum; set some"
            )
        self.weights = weights / weights.sum()
        self._wards = units.rows.get("xward", slice(0, 0))  # theirs goes in at the bus itself
        sharing = np.isin(
            grid.wiring.leader[grid.wiring.at("xward")], grid.wiring.leader[units.at[units.on]]
        )
        for row in np.flatnonzero(sharing & (weights[self._wards] != 0)).tolist():
            raise UnsupportedError(
                f"{grid.tables['xward'].label(row)} has a slack_weight at a bus whose voltage is "
                "held; give that weight to the unit there"
            )
        self.amount = float(
            np.delete(network.p_load_mw, lost).sum()
            - units.p[units.on & ~np.isin(units.at, lost)].sum()
        )

    def moved(self, network: Network) -> Network:
        grid, extra, loads = self._grid, self.weights * self.amount, network.p_load_mw.copy()
        np.subtract.at(loads, grid.wiring.at("xward"), extra[self._wards])
        extra[self._wards] = 0
        return network.replace(gen_p_mw=network.gen_p_mw + extra[grid.listed], p_load_mw=loads)

    def solve(self, network: Network, options: Options) -> Result:
        """By secant steps on what the source supplies beyond its share."""
        units, before, slope = self._grid.units, None, -1.0
        for _ in range(30):
            result = solve_quietly(self.moved(network), options)
            if not result.converged:
                return result
            own = self.at_reference & units.on
            running = own[self._grid.listed] & network.gen_in_service
            share = network.gen_p_mw[running].sum() + self.weights[own].sum() * self.amount
            gap = result.p_source_mw[0] - share
            is_noise = before is not None and abs(gap) > abs(before[1]) / 2
            if abs(gap) < (1e-6 * max(abs(self.amount), 1) if is_noise else 1e-9):
                return result
            slope = slope if before is None else (gap - before[1]) / (self.amount - before[0])
            before, self.amount = (self.amount, gap), self.amount - gap / slope
        raise ConvergenceError(
            "the shares of the distributed slack do not settle; check the weights"
        )


def solve_as_host(grid: Grid) -> Solved:
    """A generator at its limit is switched off and taken from its bus's load, and stays there."""
    units, settings, listed = grid.units, grid.tables.settings, grid.listed
    first, options = grid.network(as_host=True), options_of(settings)
    slack = Slack(grid, first) if settings.distributed_slack else None
    network = first = slack.network if slack else first
    free, fixed, iterations = units.on.copy(), np.zeros(len(units.on)), 0
    while True:
        result = slack.solve(network, options) if slack else solve_quietly(network, options)
        iterations += result.iterations
        stated = units.p + slack.weights * slack.amount if slack else units.p
        totals = made_at_buses(grid, network, result, (network.p_load_mw, network.q_load_mvar))
        taken = units.p * (units.on & ~free)
        totals[0] = totals[0] + np.bincount(units.at, taken)[units.at]
        p, q = divide(grid, stated, totals, free)
        allowed = np.clip(q, units.q_min, units.q_max)
        broken = free & ~units.is_slack & (np.abs(allowed - q) > 1e-9)
        if not (settings.enforce_q_lims and result.converged and broken.any()):
            return Solved(result, p, np.where(free, q, fixed), iterations)
        fixed[broken], free = allowed[broken], free & ~broken
        held, size = units.on & ~free, len(first.bus_ids)
        gives_up = np.isin(units.at, units.at[held])
        network = first.replace(
            p_load_mw=first.p_load_mw - np.bincount(units.at, units.p * held, size),
            q_load_mvar=first.q_load_mvar - np.bincount(units.at, fixed, size),
            gen_in_service=(free | (units.on & bool(slack)))[listed],
            gen_p_mw=(units.p * free)[listed],
            gen_q_mvar=(q * free)[listed],
            gen_vm_pu=np.where(gives_up[listed], np.nan, first.gen_vm_pu),
        )
