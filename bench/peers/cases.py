"""The MATPOWER case and the load scenarios that all solvers get."""

import numpy as np

from fastrlf import Network
from fastrlf.checks import Lookup
from fastrlf.io.matpower import to_ppc
from fastrlf.network import ppc as mp
from fastrlf.radial.tree import tree_of

UNLIMITED = 1e6  # stands for an infinite limit of a generator
BUS_NUMBER_COLUMNS = (
    ("bus", mp.BUS_I),
    ("gen", mp.GEN_BUS),
    ("branch", mp.F_BUS),
    ("branch", mp.T_BUS),
)


def numbered_ppc(net: Network) -> dict:
    """The network as a MATPOWER case that every peer takes, with buses numbered from 1 in order."""
    ppc = to_ppc(net)
    _start_from_no_load(ppc["bus"], net)
    _turn_fixed_generators_into_loads(ppc)
    _renumber_buses(ppc)
    ppc["bus"][:, mp.VMAX] = 2
    return {
        "version": "2",
        "baseMVA": ppc["baseMVA"],
        "bus": ppc["bus"],
        "gen": with_version_2_columns(np.clip(ppc["gen"], -UNLIMITED, UNLIMITED)),
        "branch": ppc["branch"],
    }


def with_version_2_columns(gen: np.ndarray) -> np.ndarray:
    """The generators with the 11 columns of capability curves and ramp rates, all zero."""
    return np.pad(gen, ((0, 0), (0, 11)))


def _start_from_no_load(bus: np.ndarray, net: Network) -> None:
    """From a flat start, taps and phase shifts make the Newton-Raphson peers diverge.

    With PV buses, flat magnitudes serve them better.
    """
    tree = tree_of(net)
    # The appended values are for the buses that the tree leaves out.
    angles = np.append(tree.from_roots(tree.nodes["turn"]), 0)[tree.node_of]
    magnitudes = np.append(tree.no_load_vm(), 1)[tree.node_of]
    is_pq = bus[:, mp.BUS_TYPE] == mp.PQ
    bus[:, mp.VA] = angles
    bus[is_pq, mp.VM] = 1.0 if len(tree.borders.pv_nodes) else magnitudes[is_pq]


def _turn_fixed_generators_into_loads(ppc: dict) -> None:
    """Generators at PQ buses become negative loads: lightsim2grid would let them hold a voltage."""
    bus = ppc["bus"]
    gen = ppc["gen"]
    bus_rows = Lookup(bus[:, mp.BUS_I]).find(gen[:, mp.GEN_BUS])
    is_fixed = bus[bus_rows, mp.BUS_TYPE] == mp.PQ
    injects = is_fixed & (gen[:, mp.GEN_STATUS] > 0)
    np.subtract.at(bus[:, mp.PD], bus_rows[injects], gen[injects, mp.PG])
    np.subtract.at(bus[:, mp.QD], bus_rows[injects], gen[injects, mp.QG])
    ppc["gen"] = gen[~is_fixed]


def _renumber_buses(ppc: dict) -> None:
    old_numbers = Lookup(ppc["bus"][:, mp.BUS_I].copy())
    for matrix, column in BUS_NUMBER_COLUMNS:
        ppc[matrix][:, column] = old_numbers.find(ppc[matrix][:, column]) + 1


def loaded_rows(bus: np.ndarray) -> np.ndarray:
    """The rows of the buses that have a load."""
    return np.flatnonzero(bus[:, [mp.PD, mp.QD]].any(axis=1))


def scenarios(ppc: dict, count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """MW and Mvar by scenario and bus. Each load is scaled on its own, between 0.3 and 1.2."""
    bus = ppc["bus"]
    scale = np.random.default_rng(seed).uniform(0.3, 1.2, (count, len(bus)))
    return bus[:, mp.PD] * scale, bus[:, mp.QD] * scale
