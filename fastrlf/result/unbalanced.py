"""The result of one solve of an unbalanced network."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.network import UnbalancedNetwork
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
    is_phase = Lazy[Array]("nodes")
    """For each node, whether it is a live phase, and not a neutral or cut off."""
    p_mw = Lazy[Floats]("conductors")
    """The active power of each of the network's `conductor_ids`."""
    q_mvar = Lazy[Floats]("conductors")
    """The reactive power of each conductor."""
    i_ka = Lazy[Floats]("conductors")
    """The current of each conductor."""
    i_degree = Lazy[Floats]("conductors")
    """The angle of that current."""
    p_load_mw = Lazy[Floats]("flows")
    """The active power that each load draws at its voltage."""
    q_load_mvar = Lazy[Floats]("flows")
    """Likewise the reactive power."""

    @cached_property
    def _phases(self) -> Array:
        """The phasors of nodes 1 to 3 of each bus, and NaN where it lacks one."""
        net, found = self.network, np.full((len(self.network.bus_ids), 3), np.nan, complex)
        own = (net.node_number >= 1) & (net.node_number <= 3)
        phasors = self.vm_pu * np.exp(1j * np.radians(self.va_degree))
        found[net.node_bus[own], net.node_number[own] - 1] = phasors[own]
        return found

    @property
    def vm_ll_pu(self) -> Floats:
        """For each bus, the voltages between its nodes 1-2, 2-3 and 3-1, on its `base_kv`."""
        return np.abs(self._phases - np.roll(self._phases, -1, axis=1)) / ROOT_3

    @property
    def unbalance_percent(self) -> Floats:
        """For each three-phase bus, the negative-sequence voltage over the positive one."""
        sequences = np.abs(self._phases @ np.array([POSITIVE_SEQUENCE, POSITIVE_SEQUENCE.conj()]).T)
        with np.errstate(invalid="ignore"):  # the smaller one, as a bus may be wired in reverse
            return 100 * sequences.min(axis=1) / sequences.max(axis=1)

    def _by_branch(self, values: Array) -> Array:
        return np.bincount(self.network.conductor_branch, values, len(self.network.branch_ids))

    @property
    def branch_loss_mw(self) -> Floats:
        """The active power that each branch takes in, over all its terminals."""
        return self._by_branch(self.p_mw)

    @property
    def i_neutral_ka(self) -> Floats:
        """For each branch, at its first and second terminal: the current in its neutral.

        Where it has none, that is the sum of its phases' currents, which returns through earth.
        """
        net, current = self.network, self.i_ka * np.exp(1j * np.radians(self.i_degree))
        is_dead = np.append(np.isnan(self.vm_pu), False)
        is_neutral, found = ~(np.append(self.is_phase, False) | is_dead)[net.conductor_node], []
        for end in range(2):
            own = net.conductor_terminal == end
            counted = own & (
                is_neutral == (self._by_branch(own & is_neutral) > 0)[net.conductor_branch]
            )
            found.append(
                np.hypot(
                    *(self._by_branch(part * counted) for part in (current.real, current.imag))
                )
            )
        return np.transpose(found)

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
        """What each load draws."""
        return as_frame(load_columns(self))


def bus_columns(result: UnbalancedResult) -> Columns:
    columns = {"bus": result.network.bus_ids}
    columns |= {f"vm_{k + 1}_pu": vm for k, vm in enumerate(np.abs(result._phases).T)}
    columns |= {f"vm_{k}_pu": vm for k, vm in zip((12, 23, 31), result.vm_ll_pu.T, strict=True)}
    return columns | {"unbalance_percent": result.unbalance_percent}


def conductor_columns(result: UnbalancedResult) -> Columns:
    net = result.network
    return {
        "conductor": net.conductor_ids,
        "branch": net.branch_ids[net.conductor_branch],
        "terminal": net.conductor_terminal + 1,
        "node": np.append(net.node_ids, "earth")[net.conductor_node],
        **{key: getattr(result, key) for key in ("i_ka", "i_degree", "p_mw", "q_mvar")},
    }


def load_columns(result: UnbalancedResult) -> Columns:
    net = result.network
    return {
        "load": net.load_ids,
        "bus": net.load_bus,
        "p_mw": result.p_load_mw,
        "q_mvar": result.q_load_mvar,
    }
