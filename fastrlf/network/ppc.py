"""MATPOWER's case format: its columns, and its translation to the arguments of a Network."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Floats
from fastrlf.errors import InputError, UnsupportedError, warn
from fastrlf.network.costs import costs_of_matrix

PQ, PV, REF, ISOLATED = 1, 2, 3, 4
BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, VA, BASE_KV, ZONE, VMAX, VMIN = range(13)
GEN_BUS, PG, QG, QMAX, QMIN, VG, MBASE, GEN_STATUS, PMAX, PMIN = range(10)
F_BUS, T_BUS, BR_R, BR_X, BR_B, RATE_A, RATE_B, RATE_C, TAP, SHIFT, BR_STATUS = range(11)
ANGMIN, ANGMAX, PF, QF, PT, QT = range(11, 17)

# Columns that are the same in both formats.
BUS_COLUMNS = {
    "p_load_mw": PD,
    "q_load_mvar": QD,
    "g_shunt_mw": GS,
    "b_shunt_mvar": BS,
    "base_kv": BASE_KV,
    "vm_max_pu": VMAX,
    "vm_min_pu": VMIN,
}
BRANCH_COLUMNS = {"r_pu": BR_R, "x_pu": BR_X, "b_pu": BR_B, "shift_degree": SHIFT}
GEN_COLUMNS = {"gen_p_mw": PG, "gen_q_mvar": QG, "gen_q_max_mvar": QMAX, "gen_q_min_mvar": QMIN}

# Fields in which pandapower's `to_ppc` keeps what the three matrices cannot.
_SHUNT_FIELDS = ("branch_g", "branch_g_asym", "branch_b_asym")
_DEVICES = ("dcline", "svc", "tcsc", "ssc", "vsc", "bus_dc", "bus3p", "line3p")
# MATPOWER's branches have no conductance and no unequal end shunts. Those are added to the bus
# shunts, and this field says what was added, so that fastrlf can give it back to the branches.
LUMPED = "lumped_branch_shunts"
READ_FIELDS = (
    "baseMVA",
    "bus",
    "gen",
    "branch",
    "branch_r_asym",
    "branch_x_asym",
    LUMPED,
    *_SHUNT_FIELDS,
    *_DEVICES,
)


def _row(matrix: str) -> Callable[[int], str]:
    return lambda row: f"{matrix} row {row + 1}"


def _matrix(ppc: Mapping[str, Any], key: str, width: int) -> Floats:
    if key not in ppc:
        raise InputError(f"the case has no {key!r}; it needs baseMVA, bus, gen and branch")
    matrix = np.atleast_2d(checks.real_array(key, ppc[key])).astype(float)
    if matrix.size == 0:
        return np.zeros((0, width))
    if matrix.ndim != 2 or matrix.shape[1] < width:
        raise InputError(f"{key} has the shape {matrix.shape}; it needs at least {width} columns")
    return matrix


def _refuse_extensions(ppc: Mapping[str, Any], bus: Floats, branch: Floats) -> None:
    for key in _DEVICES:
        if np.size(ppc.get(key, ())):
            rows = np.atleast_2d(checks.real_array(key, ppc[key]))
            if key != "dcline" or rows.shape[1] < 3 or rows[:, 2].any():
                raise UnsupportedError(f"the case has {key} rows, which fastrlf does not model")
    lopsided = any(np.any(ppc.get(key, 0)) for key in ("branch_r_asym", "branch_x_asym"))
    # Only pandapower's cases have `internal`. MATPOWER keeps prices in these bus columns.
    has_shares = "internal" in ppc and bus[:, 13:15].any() | bus[:, 16:18].any()
    if lopsided or has_shares or branch[:, 21:26].any():
        raise UnsupportedError(
            "the case holds pandapower's extra bus or branch data; convert the net with "
            "fastrlf.adapters.pandapower.from_pandapower"
        )


def end_shunts(g: Floats, g_asym: Floats, b_asym: Floats) -> dict[str, Floats]:
    """A network's columns for pandapower's branch conductance, and for what its to end adds."""
    return {"g_from_pu": g / 2, "g_to_pu": (g + g_asym) / 2, "b_to_pu": b_asym / 2}


def arguments_from_ppc(ppc: Mapping[str, Any]) -> dict[str, Any]:
    """Follows MATPOWER: a source or PV bus with no running generator is a load bus."""
    if not isinstance(ppc, Mapping):
        raise InputError(f"a case is a dict of baseMVA, bus, gen and branch, not {type(ppc)}")
    bus, gen, branch = _matrix(ppc, "bus", 13), _matrix(ppc, "gen", 8), _matrix(ppc, "branch", 11)
    base = _matrix(ppc, "baseMVA", 1)
    if base.size != 1 or not len(bus):
        raise InputError("baseMVA must be one number" if len(bus) else "the case has no buses")
    _refuse_extensions(ppc, bus, branch)
    ids, kind = checks.identifiers("the bus number", bus[:, BUS_I]), bus[:, BUS_TYPE]
    known = (kind == PQ) | (kind == PV) | (kind == REF) | (kind == ISOLATED)
    checks.require(known, "the type", kind, lambda row: f"bus {ids[row]}", "1, 2, 3 or 4")
    status = branch[:, BR_STATUS]
    checks.require((status == 0) | (status == 1), "the status", status, _row("branch"), "0 or 1")
    status = gen[:, GEN_STATUS]
    checks.require(status == status, "the status", status, _row("gen"), "0 or 1")

    gen_bus = checks.identifiers("the generator's bus", gen[:, GEN_BUS])
    at = checks.Lookup(ids).find(gen_bus)
    if (at < 0).any():
        row = int(at.argmin())
        raise InputError(f"gen row {row + 1} names the unknown bus {gen_bus[row]}; correct it")
    running = (gen[:, GEN_STATUS] > 0) & (kind[at] != ISOLATED)
    holding = running & (kind[at] != PQ)
    checks.require((gen[:, VG] > 0) | ~holding, "Vg", gen[:, VG], _row("gen"), "positive")
    set_point = np.full(len(bus), np.nan)
    set_point[at[holding]] = gen[holding, VG]
    differs = holding & (gen[:, VG] != set_point[at])
    if differs.any():
        warn(
            f"the generators at bus {gen_bus[differs.argmax()]} ask for different voltages; "
            "the last one counts, as in MATPOWER"
        )
    source = (kind == REF) & (set_point > 0)
    if not source.any():
        raise InputError(
            "the case has no source: give the slack bus type 3 and a generator in service"
        )
    own_vm = np.where((kind[at] == PV) & (gen[:, VG] > 0), gen[:, VG], np.nan)

    closed = branch[:, BR_STATUS] == 1
    if (kind == ISOLATED).any():
        closed &= ~np.isin(branch[:, :2], ids[kind == ISOLATED]).any(axis=1)
    arguments = {
        "base_mva": base.item(),
        "bus_ids": ids,
        "from_bus": branch[:, F_BUS],
        "to_bus": branch[:, T_BUS],
        "tap": np.where(branch[:, TAP] == 0, 1.0, branch[:, TAP]),
        "rate_mva": branch[:, RATE_A],
        "in_service": closed,
        "source_bus": ids[source],
        "source_vm_pu": set_point[source],
        "source_va_degree": bus[source, VA],
        "gen_bus": gen_bus,
        "gen_vm_pu": np.where(holding & (kind[at] == PV), set_point[at], own_vm),
        "gen_in_service": running,
    }
    for matrix, columns in ((bus, BUS_COLUMNS), (branch, BRANCH_COLUMNS), (gen, GEN_COLUMNS)):
        arguments |= {key: matrix[:, column] for key, column in columns.items()}
    if any(key in ppc for key in _SHUNT_FIELDS):
        shunts = (
            checks.column(key, ppc.get(key, 0), len(branch), "branch") for key in _SHUNT_FIELDS
        )
        arguments |= end_shunts(*shunts)
    if gen.shape[1] > PMIN:
        low, high = gen[:, PMIN], gen[:, PMAX]
        arguments |= {"gen_p_min_mw": np.fmax(low, -np.inf), "gen_p_max_mw": np.fmin(high, np.inf)}
    if np.size(ppc.get("gencost", ())):
        arguments |= costs_of_matrix(ppc["gencost"], len(gen))
    names = ppc.get("bus_name")
    if isinstance(names, list | np.ndarray) and len(names) == len(bus):
        arguments["bus_name"] = [name.strip() if isinstance(name, str) else "" for name in names]
    # People type 0 for a limit that they do not care about.
    arguments["vm_max_pu"] = np.where(bus[:, VMAX] == 0, np.inf, bus[:, VMAX])
    return arguments
