"""Load a case as PYPOWER does, make its network, and write a solution into it."""

import os
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from fastrlf.compiled.types import Floats
from fastrlf.errors import InputError, optional
from fastrlf.io.files import naming, read_text
from fastrlf.io.matpower import case_in, network_of_case
from fastrlf.network import Network
from fastrlf.network import ppc as mp
from fastrlf.network.generators import share_reactive
from fastrlf.network.ppc.fields import UNMODELLED_LIMITS
from fastrlf.result import Result

HostDict = dict[str, Any]  # a case or the options, as PYPOWER has them
CaseSource = HostDict | str | os.PathLike[str] | None

_BUS_NUMBER_COLUMNS = {"bus": [mp.BUS_I], "gen": [mp.GEN_BUS], "branch": [mp.F_BUS, mp.T_BUS]}


def pypower() -> ModuleType:
    """PYPOWER's functions. It is imported only when a drop-in is called."""
    return optional("pypower.api", "pypower")


def widened(matrix: Floats, last_column: int) -> Floats:
    """A copy with columns of zeros added, if it does not reach that far."""
    missing = max(last_column + 1 - matrix.shape[1], 0)
    return np.pad(matrix, ((0, 0), (0, missing)))


def load_case(source: CaseSource) -> tuple[HostDict, Network]:
    """A checked copy of a case with room for the flows, and its network in the same numbering."""
    if source is None:
        source = pypower().case9()
    elif isinstance(source, str | os.PathLike):
        path = os.fspath(source)
        source = _read_m_file(Path(path)) if path.endswith(".m") else path
    case = pypower().loadcase(source)
    if not isinstance(case, dict):
        raise InputError(f"PYPOWER cannot load the case {source!r:.80}")
    network = Network.from_ppc(_with_reference_bus(case))  # names a fault in the caller's numbering
    for key in _BUS_NUMBER_COLUMNS:
        case[key] = np.array(case[key], float, ndmin=2)
    case["branch"] = widened(case["branch"], mp.QT)
    return case, network


def _read_m_file(path: Path) -> HostDict:
    """The case in a MATPOWER file, with all its own columns, as PYPOWER's version 2 has them."""
    with naming(path):
        stored, _ = case_in(read_text(path))
        if stored is None:
            raise InputError("the file builds no MATPOWER case; it should set mpc.bus and its kin")
        network = network_of_case(_with_reference_bus(stored), path.stem)
    case = {
        "version": "2",
        "baseMVA": network.base_mva,
        "bus": stored["bus"],
        "gen": widened(stored["gen"], mp.APF),
        "branch": widened(stored["branch"], mp.ANGMAX),
        **{key: stored[key] for key in ("gencost", "areas") if key in stored},
    }
    if network.unmodelled_limits:  # they may stem from fields that are left behind here
        case[UNMODELLED_LIMITS] = list(network.unmodelled_limits)
    return case


def _with_reference_bus(case: mp.Case) -> mp.Case:
    """Without a running generator at a slack bus, PYPOWER makes the first PV bus the slack."""
    try:
        bus = np.array(case["bus"], float)
        gen = np.asarray(case["gen"], float)
        has_generator = np.isin(bus[:, mp.BUS_I], gen[gen[:, mp.GEN_STATUS] > 0, mp.GEN_BUS])
    except (KeyError, IndexError, ValueError):
        return case  # the conversion says what is wrong
    types = bus[:, mp.BUS_TYPE]
    if not (has_generator & (types == mp.REF)).any():
        pv_buses = np.flatnonzero(has_generator & (types == mp.PV))
        bus[pv_buses[:1], mp.BUS_TYPE] = mp.REF
    return {**case, "bus": bus}


def network_of_internal(case: HostDict) -> Network:
    """The network of a case from `ext2int`. It gets the caller's bus numbers, for its messages."""
    numbers = case["order"]["bus"]["i2e"]
    renumbered = dict(case)
    for key, columns in _BUS_NUMBER_COLUMNS.items():
        renumbered[key] = case[key].copy()
        renumbered[key][:, columns] = numbers[case[key][:, columns].astype(int)]
    return Network.from_ppc(_with_reference_bus(renumbered))


def store_solution(case: HostDict, result: Result) -> None:
    """Write the voltages, the flows and the generators' powers into a case from `ext2int`."""
    case["bus"][:, mp.VM] = result.vm_pu
    case["bus"][:, mp.VA] = result.va_degree
    case["branch"][:, mp.PF] = result.p_from_mw
    case["branch"][:, mp.QF] = result.q_from_mvar
    case["branch"][:, mp.PT] = result.p_to_mw
    case["branch"][:, mp.QT] = result.q_to_mvar
    case["gen"][:, mp.PG] = result.p_gen_mw
    case["gen"][:, mp.QG] = result.q_gen_mvar


def share_reactive_power(gen: Floats) -> None:
    """Divide the Q of each bus among its generators by range. PYPOWER does so at load buses too."""
    buses, counts = np.unique(gen[:, mp.GEN_BUS], return_counts=True)
    for bus in buses[counts > 1]:
        is_there = gen[:, mp.GEN_BUS] == bus
        total_mvar = gen[is_there, mp.QG].sum(keepdims=True)
        gen[is_there, mp.QG] = share_reactive(
            total_mvar, gen[is_there, mp.QMIN], gen[is_there, mp.QMAX]
        )
