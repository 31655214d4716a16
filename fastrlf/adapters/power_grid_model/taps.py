"""The host's four strategies for tap regulators. All scenarios search side by side, in batches."""

from collections.abc import Callable, Iterator, Sequence
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from fastrlf.adapters.power_grid_model.host import as_host_error, convergence_error
from fastrlf.adapters.power_grid_model.solving import SolvedBatch
from fastrlf.adapters.power_grid_model.updates import Change, Changes, Updates
from fastrlf.compiled.types import Booleans, Complexes, Floats, Integers
from fastrlf.errors import FastrlfError
from fastrlf.io.grid_model.components import Dataset, DatasetError, HostError
from fastrlf.io.grid_model.fields import TAP_REGULATOR, THREE_WINDING
from fastrlf.io.grid_model.grid import Grid
from fastrlf.io.grid_model.output_kernels import TINY
from fastrlf.io.grid_model.transformers import tap_direction, tap_range

Solver = Callable[[Changes, Integers], Iterator[SolvedBatch]]

_UNREGULATED_LENGTH = 1e-9  # next to none, as SciPy takes a length of 0 for no branch


class Strategy(StrEnum):
    DISABLED = "disabled"
    ANY_VALID = "any_valid_tap"  # step from the present tap to the first in the band
    MIN_VOLTAGE = "min_voltage_tap"
    MAX_VOLTAGE = "max_voltage_tap"
    FAST_ANY = "fast_any_tap"  # bisect


class Regulator(NamedTuple):
    component: str  # of its transformer
    row: int  # of its transformer
    control_side: int
    tap_side: int
    lowest: float  # position
    highest: float
    raising_step: int  # 1 or -1: the change of position that raises the controlled voltage

    def terminal(self, grid: Grid, side: int) -> tuple[int, int]:
        """The branch and the end that stand for one side of its transformer."""
        branch = grid.branch_rows[self.component].start + self.row
        if self.component == THREE_WINDING:
            return branch + side * grid.dataset[THREE_WINDING].size, 0
        return branch, side


def regulators_of(dataset: Dataset) -> list[Regulator]:
    """The dataset's tap regulators, checked."""
    regulators = dataset[TAP_REGULATOR]
    transformer_ids = regulators.need("regulated_object")
    is_first = np.zeros(regulators.size, bool)
    is_first[np.unique(transformer_ids, return_index=True)[1]] = True
    regulators.require(is_first, "its transformer has a regulator already")

    has_three_windings = np.isin(transformer_ids, dataset[THREE_WINDING].ids)
    control_sides = regulators.need_code("control_side", 3)
    regulators.require(
        has_three_windings | (control_sides < 2),
        "control_side must be 0 or 1",
        HostError.UNKNOWN_CODE,
    )
    components = np.where(has_three_windings, THREE_WINDING, "transformer").tolist()
    return [
        _regulator(dataset, *settings)
        for settings in zip(components, transformer_ids, control_sides.tolist(), strict=True)
    ]


def _regulator(dataset: Dataset, name: str, transformer_id: float, control_side: int) -> Regulator:
    try:
        row = int(dataset.rows(name, np.array([transformer_id]))[0])
    except DatasetError as error:
        if error.host_error is HostError.ID_WRONG_TYPE:
            error.host_error = HostError.INVALID_REGULATED_OBJECT
        raise
    transformers = dataset[name]
    lowest, highest = tap_range(transformers)[:, row]
    tap_side = transformers.get("tap_side")[row]
    if tap_side not in range(3 if name == THREE_WINDING else 2):
        tap_side = control_side  # the grid refuses such a tap as soon as it moves
    # More turns raise the voltage of their own side, and lower that of the others.
    raising_step = tap_direction(transformers)[row] * (1 if tap_side == control_side else -1)
    return Regulator(name, row, control_side, int(tap_side), lowest, highest, raising_step)


def _distances(grid: Grid, arcs: Integers, lengths: Floats, directed: bool) -> Floats:
    """From the nearest source to each node, along (2, arcs). Infinite where none reaches."""
    from scipy.sparse import coo_array, csgraph

    arcs, kept = np.unique(arcs, axis=1, return_index=True)  # SciPy would add parallel ones up
    graph = coo_array((lengths[kept], tuple(arcs.astype(np.int32))), (len(grid.kv),) * 2)
    return csgraph.dijkstra(graph.tocsr(), directed, grid.sources.nodes, min_only=True)


def _ranks(grid: Grid, regulators: Sequence[Regulator], is_on: Booleans) -> Floats:
    """How many regulated transformers lie between each and a source. Infinite if it cannot act."""
    controlled = [regulator.terminal(grid, regulator.control_side) for regulator in regulators]
    branches, control_ends = np.transpose(controlled)
    tapped_branches = [regulator.terminal(grid, regulator.tap_side)[0] for regulator in regulators]
    is_closed = grid.closed[0] & grid.closed[1]
    lengths = np.full(grid.branch_count, _UNREGULATED_LENGTH)
    lengths[branches[is_on]] = 1
    arcs = np.sort(grid.ends[:, is_closed], axis=0)
    distances = _distances(grid, arcs, lengths[is_closed], directed=False)

    can_act = is_on & is_closed[branches] & is_closed[tapped_branches]
    to_controlled = distances[grid.ends[control_ends, branches]]
    to_opposite = distances[grid.ends[1 - control_ends, branches]]
    if (can_act & (to_controlled < to_opposite)).any():
        _require_fed_from_opposite(grid, branches, control_ends, can_act)
    for position in np.flatnonzero(can_act & np.isfinite(to_controlled)).tolist():
        _require_tap_in_path(grid, regulators[position], position)
    return np.where(can_act, np.rint(np.minimum(to_controlled, to_opposite)), np.inf)


def _is_fed(grid: Grid, can_leave: Booleans) -> Booleans:
    """Whether a source reaches each node. `can_leave` is (2, branches): the ways from each end."""
    can_leave = can_leave & grid.closed.all(axis=0)
    arcs = np.array([grid.ends[can_leave], grid.ends[::-1][can_leave]])
    return np.isfinite(_distances(grid, arcs, np.ones(arcs.shape[1]), directed=True))


def _require_tap_in_path(grid: Grid, regulator: Regulator, row: int) -> None:
    """Refuse, as the host does, a tap on a third winding that only takes power."""
    if regulator.component != THREE_WINDING or regulator.tap_side == regulator.control_side:
        return
    tapped_arm, outer_end = regulator.terminal(grid, regulator.tap_side)
    can_leave = np.ones((2, grid.branch_count), bool)
    can_leave[:, tapped_arm] = False
    if not _is_fed(grid, can_leave)[grid.ends[outer_end, tapped_arm]]:
        raise grid.dataset[TAP_REGULATOR].error(
            row,
            "its tap is on a winding that is neither fed nor controlled, so it cannot move the "
            "voltage; correct tap_side or control_side",
            HostError.INVALID_TAP_CONTROL,
        )


def _require_fed_from_opposite(
    grid: Grid, branches: Integers, control_ends: Integers, can_act: Booleans
) -> None:
    """Refuse, as the host does, a regulator whose only supply comes from the side it controls."""
    can_leave = np.ones((2, grid.branch_count), bool)
    can_leave[control_ends[can_act], branches[can_act]] = False
    is_fed = _is_fed(grid, can_leave)
    is_controlled_fed = is_fed[grid.ends[control_ends, branches]]
    is_opposite_fed = is_fed[grid.ends[1 - control_ends, branches]]
    grid.dataset[TAP_REGULATOR].require(
        ~(can_act & is_controlled_fed & ~is_opposite_fed),
        "it controls the side that feeds its transformer, which no tap can; correct control_side",
        HostError.INVALID_TAP_CONTROL,
    )


def _compensated_volts(batch: SolvedBatch, regulator: Regulator, z_ohm: Complexes) -> Floats:
    """In each scenario, the mean over the phases of |U + Z I| at the regulator's terminal."""
    branch, end = regulator.terminal(batch.grid, regulator.control_side)
    flows = batch.terminal_flows(np.array([branch]), end)
    phases = flows.columns[0] + np.arange(batch.phase_count)
    power = 1e6 * flows.is_on * (flows.p_mw[:, phases] + 1j * flows.q_mvar[:, phases])
    node = batch.grid.ends[end, branch]
    volts = batch.vm_pu[:, node].reshape(power.shape) * batch.grid.kv[node] * 1e3
    # Both phasors are turned so that the voltage is real. The current runs into the transformer,
    # and with three phases the host takes a third of the drop.
    drop = z_ohm[..., None] * power.conj() / (volts + TINY)
    return np.abs(volts + drop).mean(axis=1)


def _sides_of_band(batch: SolvedBatch, regulators: Sequence[Regulator]) -> Floats:
    """(scenarios, regulators): 1 above the band, -1 below it, and 0 within it."""

    def setting(attribute: str) -> Floats:
        return batch.column((TAP_REGULATOR, attribute))

    resistance = np.nan_to_num(setting("line_drop_compensation_r"))
    z_ohm = resistance + 1j * np.nan_to_num(setting("line_drop_compensation_x"))
    volts = [
        _compensated_volts(batch, regulator, z_ohm[..., position])
        for position, regulator in enumerate(regulators)
    ]
    excess = np.transpose(volts) - setting("u_set")
    return np.nan_to_num(np.sign(excess) * (np.abs(excess) > setting("u_band") / 2))


class TapSearch:
    """Moves the taps until every regulator is in its band or at its last position.

    Attributes:
        changes: Those that it was given, with the taps that it found.
        positions: (scenarios, regulators), those taps.
        is_acting: (scenarios, regulators), whether each is on and has a supply.
        errors: By scenario, where the search itself failed.
    """

    def __init__(
        self, dataset: Dataset, changes: Changes, scenario_count: int, solve: Solver
    ) -> None:
        self._solve = solve
        self._scenarios = np.arange(scenario_count)
        self._regulators = regulators_of(dataset)
        self._lowest = np.array([regulator.lowest for regulator in self._regulators])
        self._highest = np.array([regulator.highest for regulator in self._regulators])
        self._raising_step = np.array([regulator.raising_step for regulator in self._regulators])

        updates = Updates(scenario_count, dict(changes), {})
        self.changes = updates.changes
        for name in {regulator.component for regulator in self._regulators}:
            stated = updates.column(dataset, (name, "tap_pos"))
            writable = np.where(np.isnan(stated), dataset[name].get("tap_nom", 0), stated)
            self.changes[name, "tap_pos"] = Change(np.arange(dataset[name].size), writable)
        self.positions = self._within_range(np.transpose(self._tap_columns()))
        self.is_acting: Booleans = updates.column(dataset, (TAP_REGULATOR, "status")) != 0
        self.errors: dict[int, FastrlfError] = {}
        self._ranks = np.full(self.positions.shape, np.inf)

    def run(self, strategy: Strategy) -> None:
        self._rank_regulators()
        if strategy in (Strategy.ANY_VALID, Strategy.FAST_ANY):
            self._settle(bisects=strategy is Strategy.FAST_ANY)
            return
        # Start from the extreme voltage, so that each stops at the first position in its band.
        voltage_sign = 1 if strategy is Strategy.MAX_VOLTAGE else -1
        preferred_step = voltage_sign * self._raising_step * self.is_acting
        whole_range = self._highest - self._lowest
        self.positions = self._within_range(self.positions + preferred_step * whole_range)
        self._settle(bisects=False)
        if preferred_step.any():  # the others' moves may have left room for one more step
            self.positions = self._within_range(self.positions + preferred_step)
            self._settle(bisects=False)

    def _within_range(self, positions: Floats) -> Floats:
        return np.clip(positions, self._lowest, self._highest)

    def _tap_columns(self) -> list[Floats]:
        """For each regulator, a view of its tap in the changes."""
        return [
            self.changes[regulator.component, "tap_pos"].values[:, regulator.row]
            for regulator in self._regulators
        ]

    def _solved_at_positions(self, scenarios: Integers) -> Iterator[SolvedBatch]:
        for column, positions in zip(self._tap_columns(), self.positions.T, strict=True):
            column[:] = positions
        return self._solve(self.changes, scenarios)

    def _rank_regulators(self) -> None:
        for batch in self._solved_at_positions(self._scenarios):
            if not batch.has_source:
                continue
            statuses = self.is_acting[batch.scenarios]
            for is_on in np.unique(statuses, axis=0):
                alike = batch.scenarios[(statuses == is_on).all(axis=1)]
                try:
                    self._ranks[alike] = _ranks(batch.grid, self._regulators, is_on)
                except DatasetError as error:
                    self.errors |= dict.fromkeys(alike.tolist(), as_host_error(error))
        self.is_acting &= np.isfinite(self._ranks)

    def _wanted_steps(self, scenarios: Integers) -> Floats:
        """(all scenarios, regulators): the step towards the band. It is 0 in other scenarios."""
        sides = np.zeros(self.positions.shape)
        for batch in self._solved_at_positions(scenarios):
            sides[batch.scenarios] = _sides_of_band(batch, self._regulators)
        return -sides * self._raising_step * self.is_acting

    def _settle(self, bisects: bool) -> None:
        """In each round, those nearest a source move, among the regulators that want to."""
        scenarios = self._without_failed(self._scenarios)
        # The range in which bisection looks for each regulator's position.
        lower = np.broadcast_to(self._lowest, self.positions.shape)
        upper = np.broadcast_to(self._highest, self.positions.shape)
        visited: set[tuple[int, bytes]] = set()
        while len(scenarios):
            steps = self._wanted_steps(scenarios)
            targets = self._within_range(self.positions + steps)
            if bisects:
                lower = np.where(steps > 0, self.positions, lower)
                upper = np.where(steps < 0, self.positions, upper)
                middle = self._middle(lower, upper)
                targets = np.where((middle - self.positions) * steps > 0, middle, targets)

            wants_to_move = targets != self.positions
            moving_rank = np.where(wants_to_move, self._ranks, np.inf).min(axis=1, keepdims=True)
            moves = wants_to_move & (self._ranks == moving_rank)
            must_start_anew = self._ranks > moving_rank  # their voltages are about to shift
            lower = np.where(must_start_anew, self._lowest, lower)
            upper = np.where(must_start_anew, self._highest, upper)

            self._note_hunting(scenarios, np.hstack([self.positions, lower, upper]), visited)
            self.positions = np.where(moves, targets, self.positions)
            scenarios = self._without_failed(np.flatnonzero(moves.any(axis=1)))

    def _middle(self, lower: Floats, upper: Floats) -> Floats:
        """Rounded towards the higher voltage, as in the host."""
        middle = (lower + upper) / 2
        return np.where(self._raising_step > 0, np.ceil(middle), np.floor(middle))

    def _note_hunting(
        self, scenarios: Integers, states: Floats, visited: set[tuple[int, bytes]]
    ) -> None:
        """A search that comes back to a state would go round for ever."""
        for scenario in scenarios.tolist():
            visit = scenario, states[scenario].tobytes()
            if visit in visited:
                self.errors[scenario] = convergence_error(
                    HostError.TOO_MANY_ITERATIONS,
                    "the taps hunt, as no position lies within a band; widen u_band",
                )
            visited.add(visit)

    def _without_failed(self, scenarios: Integers) -> Integers:
        return scenarios[~np.isin(scenarios, list(self.errors))] if self.errors else scenarios
