"""pandapower's distributed slack: the units share the balance of power by their weights."""

import numpy as np

from fastrlf.adapters.pandapower.solver_calls import solve_quietly, supplied_nodes
from fastrlf.compiled.types import Booleans, Floats
from fastrlf.errors import ConvergenceError, InputError, UnsupportedError
from fastrlf.io.pandapower.grid import Grid
from fastrlf.network import Network
from fastrlf.options import Options
from fastrlf.result import Result

_MOST_ROUNDS = 30
_SETTLED_MW = 1e-9  # by which the source may miss its share
_NOISE = 1e-6  # of the balance; a gap below this is accepted once it has stopped shrinking
_LEAST_TOTAL_WEIGHT = 1e-8  # pandapower takes less for none


class DistributedSlack:
    """Finds the balance at which the first source supplies just its share.

    Attributes:
        network: The network with that source only. The others hold a voltage, as generators.
        balance_mw: The latest estimate of what the units must supply on top of their set points.
    """

    def __init__(self, grid: Grid, network: Network) -> None:
        self._grid = grid
        units = grid.units
        self._is_at_reference = units.node == units.node[units.sources[0]]
        self.network = network.replace(
            source_bus=network.source_bus[:1],
            source_vm_pu=network.source_vm_pu[:1],
            source_va_degree=network.source_va_degree[:1],
            gen_vm_pu=np.where(self._is_at_reference, np.nan, units.vm_pu)[grid.generator_units],
        )
        is_supplied = supplied_nodes(self.network)
        if is_supplied.sum() < supplied_nodes(network).sum():
            raise UnsupportedError("distributed_slack takes one island at a time; solve them apart")
        is_running = units.is_on & is_supplied[units.node]
        self._weights = self._checked_weights(is_running)
        load_mw = network.p_load_mw[is_supplied[: len(network.bus_ids)]].sum()
        self.balance_mw = float(load_mw - units.p_mw[is_running].sum())

    def _checked_weights(self, is_running: Booleans) -> Floats:
        """The units' weights, scaled to a sum of 1."""
        units = self._grid.units
        wiring = self._grid.wiring
        weights = units.slack_weight * is_running
        if not weights.sum() > _LEAST_TOTAL_WEIGHT:
            raise InputError(
                "distributed_slack needs slack_weight values with a positive sum; set some"
            )
        held_buses = wiring.leader[units.node[units.is_on]]
        is_at_held_bus = np.isin(wiring.leader[wiring.nodes("xward")], held_buses)
        is_refused = is_at_held_bus & (weights[units.rows_of("xward")] != 0)
        if is_refused.any():
            raise UnsupportedError(
                f"{self._grid.tables['xward'].label(is_refused.argmax())} has a slack_weight at a "
                "bus whose voltage is held; give that weight to the unit there"
            )
        return weights / weights.sum()

    @property
    def shares_mw(self) -> Floats:
        """What each unit supplies on top of its set point."""
        return self._weights * self.balance_mw

    def solve(self, network: Network, options: Options) -> Result:
        """Solve `self.network`, or a variant of it, by secant steps on the balance."""
        last_balance_mw = last_gap_mw = np.nan
        slope = -1.0  # each MW more of balance closes the gap by one, but for the losses
        for round_number in range(_MOST_ROUNDS):
            result = solve_quietly(self._with_shares(network), options)
            if not result.converged:
                return result
            gap_mw = result.p_source_mw[0] - self._due_at_reference_mw(network)
            has_stalled = abs(gap_mw) > abs(last_gap_mw) / 2
            tolerance_mw = _NOISE * max(abs(self.balance_mw), 1) if has_stalled else _SETTLED_MW
            if abs(gap_mw) < tolerance_mw:
                return result
            if round_number:
                slope = (gap_mw - last_gap_mw) / (self.balance_mw - last_balance_mw)
            last_balance_mw = self.balance_mw
            last_gap_mw = gap_mw
            self.balance_mw -= gap_mw / slope
        raise ConvergenceError(
            "the shares of the distributed slack do not settle; check the weights"
        )

    def _with_shares(self, network: Network) -> Network:
        """An extended ward feeds its share in at its bus, and not behind its impedance."""
        grid = self._grid
        shares_mw = self.shares_mw
        wards = grid.units.rows_of("xward")
        p_load_mw = network.p_load_mw.copy()
        np.subtract.at(p_load_mw, grid.wiring.nodes("xward"), shares_mw[wards])
        shares_mw[wards] = 0
        gen_p_mw = network.gen_p_mw + shares_mw[grid.generator_units]
        return network.replace(gen_p_mw=gen_p_mw, p_load_mw=p_load_mw)

    def _due_at_reference_mw(self, network: Network) -> float:
        """What the units at the source's bus should supply together."""
        is_there = self._is_at_reference & self._grid.units.is_on
        is_counted = is_there[self._grid.generator_units] & network.gen_in_service
        return network.gen_p_mw[is_counted].sum() + self.shares_mw[is_there].sum()
