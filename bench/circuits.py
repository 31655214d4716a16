"""Comparing a three-phase solution with that of OpenDSS on the same circuit."""

import numpy as np

from bench.peers.interface import phasors
from fastrlf import UnbalancedNetwork

# For checking answers. No timed solve of OpenDSS has this tolerance.
TIGHT_SETTINGS = "set tolerance=1e-10 maxiterations=500 maxcontroliter=500"


def gap_to_opendss(
    engine, net: UnbalancedNetwork, vm_pu: np.ndarray, va_degree: np.ndarray
) -> float:
    """The largest distance of these node voltages from the engine's last solution, per unit."""
    base_volts = net.base_kv[net.node_bus] * 1e3 / 3**0.5
    theirs = np.array(engine.Circuit.AllBusVolts()).view(complex) / base_volts
    ours = np.nan_to_num(phasors(vm_pu, va_degree))  # OpenDSS gives an unsupplied node 0 V
    return np.abs(theirs - ours).max()
