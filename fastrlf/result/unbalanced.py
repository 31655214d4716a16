"""The result of one solve of an unbalanced network."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fastrlf.compiled.types import Array, Booleans, Complexes, Floats
from fastrlf.network import UnbalancedNetwork
from fastrlf.network.limits import cut_off_shares
from fastrlf.network.matrices import POSITIVE_SEQUENCE, ROOT_3
from fastrlf.result.single import Columns, Lazy, Result, as_frame, voltage_columns

if TYPE_CHECKING:
    import pandas as pd


class UnbalancedResult(Result):
    """A `Result` with a voltage for each node, to earth and on its bus's line-to-neutral base.

    A branch's flows are the sums over its first and its second terminal, and its currents the
    highest there. Powers and currents point into the branch.
    """

    network: UnbalancedNetwork
    is_phase = Lazy[Booleans]("nodes")
    """For each node, whether it is a live phase, and not a neutral or cut off."""
    p_mw = Lazy[Floats]("conductors")
    """The active power of each of the network's `conductor_ids`."""
    q_mvar = Lazy[Floats]("conductors")
    """The reactive power of each conductor."""
    i_ka = Lazy[Floats]("conductors")
    """The current of each conductor."""
    i_degree = Lazy[Floats]("conductors")
    """The angle of each conductor's current."""
    p_load_mw = Lazy[Floats]("flows")
    """The active power that each load draws at its voltage."""
    q_load_mvar = Lazy[Floats]("flows")
    """The reactive power that each load draws at its voltage."""

    @property
    def vm_ll_pu(self) -> Floats:
        """For each bus, the voltages between its nodes 1-2, 2-3 and 3-1, on its `base_kv`."""
        next_phase = np.roll(self._bus_phasors, -1, axis=1)
        return np.abs(self._bus_phasors - next_phase) / ROOT_3

    @property
    def unbalance_percent(self) -> Floats:
        """For each three-phase bus, the negative-sequence voltage over the positive one."""
        forward = np.abs(self._bus_phasors @ POSITIVE_SEQUENCE.conj())
        backward = np.abs(self._bus_phasors @ POSITIVE_SEQUENCE)
        # The larger one is the positive sequence, as a bus may be wired in reverse order.
        with np.errstate(invalid="ignore"):
            return 100 * np.minimum(forward, backward) / np.maximum(forward, backward)

    @property
    def branch_loss_mw(self) -> Floats:
        """The active power that each branch takes in, over all its terminals."""
        return self._sum_by_branch(self.p_mw)

    @property
    def i_neutral_ka(self) -> Floats:
        """For each branch, at its first and second terminal: the current in its neutral.

        Where it has none, that is the sum of its phases' currents, which returns through earth.
        """
        return np.column_stack([self._neutral_current_ka(0), self._neutral_current_ka(1)])

    def node_table(self) -> pd.DataFrame:
        """Voltages, by node id."""
        return as_frame(voltage_columns(self))

    def bus_table(self) -> pd.DataFrame:
        """The voltages of nodes 1 to 3 and between them, and the unbalance, by bus id."""
        return as_frame(bus_columns(self))

    def conductor_table(self) -> pd.DataFrame:
        """Currents and powers, by conductor id."""
        return as_frame(conductor_columns(self))

    def load_table(self) -> pd.DataFrame:
        """What each load draws, and the voltage across it."""
        return as_frame(load_columns(self))

    @cached_property
    def _bus_phasors(self) -> Complexes:
        """The (buses, 3) voltages of nodes 1 to 3, with NaN where a bus lacks one."""
        net = self.network
        is_one_of_three = (net.node_number >= 1) & (net.node_number <= 3)
        buses = net.node_bus[is_one_of_three]
        columns = net.node_number[is_one_of_three] - 1
        node_phasors = self.vm_pu * np.exp(1j * np.radians(self.va_degree))
        phasors = np.full((len(net.bus_ids), 3), np.nan, complex)
        phasors[buses, columns] = node_phasors[is_one_of_three]
        return phasors

    def _sum_by_branch(self, by_conductor: Array) -> Array:
        net = self.network
        return np.bincount(net.conductor_branch, by_conductor, len(net.branch_ids))

    def _neutral_current_ka(self, terminal: int) -> Floats:
        net = self.network
        is_neutral_node = ~self.is_phase & ~np.isnan(self.vm_pu)
        is_neutral = np.append(is_neutral_node, True)[net.conductor_node]  # earth comes last
        is_at_terminal = net.conductor_terminal == terminal
        has_neutral = self._sum_by_branch(is_at_terminal & is_neutral) > 0
        is_counted = is_at_terminal & (is_neutral | ~has_neutral[net.conductor_branch])
        current = self.i_ka * np.exp(1j * np.radians(self.i_degree)) * is_counted
        return np.hypot(self._sum_by_branch(current.real), self._sum_by_branch(current.imag))

    def _phase_vm(self) -> Floats:
        return np.where(self.is_phase, self.vm_pu, np.nan)

    def _branch_losses_mw(self) -> Floats:
        return self.branch_loss_mw

    def _cut_off_shares(self) -> Floats:
        return cut_off_shares(self.network, self.vm_pu * np.exp(1j * np.radians(self.va_degree)))


def bus_columns(result: UnbalancedResult) -> Columns:
    """The columns of `UnbalancedResult.bus_table`."""
    to_earth = np.abs(result._bus_phasors)
    between_phases = result.vm_ll_pu
    return {
        "bus": result.network.bus_ids,
        "vm_1_pu": to_earth[:, 0],
        "vm_2_pu": to_earth[:, 1],
        "vm_3_pu": to_earth[:, 2],
        "vm_12_pu": between_phases[:, 0],
        "vm_23_pu": between_phases[:, 1],
        "vm_31_pu": between_phases[:, 2],
        "unbalance_percent": result.unbalance_percent,
    }


def conductor_columns(result: UnbalancedResult) -> Columns:
    """The columns of `UnbalancedResult.conductor_table`."""
    net = result.network
    return {
        "conductor": net.conductor_ids,
        "branch": net.branch_ids[net.conductor_branch],
        "terminal": net.conductor_terminal + 1,
        "node": np.append(net.node_ids, "earth")[net.conductor_node],
        "i_ka": result.i_ka,
        "i_degree": result.i_degree,
        "p_mw": result.p_mw,
        "q_mvar": result.q_mvar,
    }


def load_columns(result: UnbalancedResult) -> Columns:
    """The columns of `UnbalancedResult.load_table`."""
    return {
        "load": result.network.load_ids,
        "bus": result.network.load_bus,
        "p_mw": result.p_load_mw,
        "q_mvar": result.q_load_mvar,
        "vm_pu": result.load_vm_pu,
    }
