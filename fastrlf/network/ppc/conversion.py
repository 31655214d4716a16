"""Make the network of a MATPOWER case, by MATPOWER's own rules."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastrlf import checks
from fastrlf.compiled.types import Booleans, Floats, Integers
from fastrlf.errors import InputError, warn
from fastrlf.network import ppc as mp
from fastrlf.network.balanced import Network
from fastrlf.network.ppc import BusType, Case, fields, opf_limits, unmodelled
from fastrlf.network.ppc.gencost import cost_columns
from fastrlf.network.ppc.opf_limits import Columns

_LEAST_WIDTHS = {"bus": mp.VMIN + 1, "gen": mp.GEN_STATUS + 1, "branch": mp.BR_STATUS + 1}
_SOLVED_VERSION_1_WIDTHS = (15, 17)  # of its branch matrix: with flows, and with their prices


class _Generators(NamedTuple):
    """Which generators run, and the voltages that they hold."""

    bus_ids: Integers
    is_running: Booleans
    vm_pu: Floats  # NaN for one with a fixed Q
    bus_set_point_pu: Floats  # for each bus; NaN where no generator holds the voltage


def network_from_ppc(case: Case, name: str = "", kind: type[Network] = Network) -> Network:
    """The network of a case. A slack or PV bus with no running generator is a load bus."""
    if not isinstance(case, Mapping):
        raise InputError(f"a case is a dict of baseMVA, bus, gen and branch, not {type(case)}")
    matrices = _checked_matrices(case)
    base_mva = _matrix(case, "baseMVA", 1)
    if not len(matrices["bus"]):
        raise InputError("the case has no buses")
    if base_mva.size != 1:
        raise InputError("baseMVA must be one number")
    unmodelled.refuse_equipment(case)
    unmodelled.refuse_pandapower_extras(case, matrices["bus"], matrices["branch"])

    bus = _modelled_columns(matrices, "bus")
    gen = _modelled_columns(matrices, "gen")
    branch = _modelled_columns(matrices, "branch")
    bus_ids = checks.identifiers("the bus number", bus["BUS_I"])
    _check_codes(bus_ids, bus, gen, branch)
    generators = _generators(bus_ids, bus["BUS_TYPE"], gen)
    curves, faulty_curves = opf_limits.capability_curves(gen)
    unmodelled_limits = [
        *faulty_curves,
        *opf_limits.dispatchable_loads(gen),
        *unmodelled.unmodelled_extensions(case),
    ]
    net = kind(
        name=name,
        base_mva=base_mva.item(),
        bus_ids=bus_ids,
        controls=(),
        unmodelled_limits=list(dict.fromkeys(unmodelled_limits)),
        **_bus_columns(case, bus),
        **_source_columns(bus_ids, bus, generators.bus_set_point_pu),
        **_branch_columns(case, branch, bus_ids[bus["BUS_TYPE"] == BusType.ISOLATED]),
        **_generator_columns(case, gen, generators),
        **curves,
    )
    unmodelled.warn_of_unknown_fields(case, matrices)
    return net


def _matrix(case: Case, key: str, least_width: int) -> Floats:
    if key not in case:
        raise InputError(f"the case has no {key!r}; it needs baseMVA, bus, gen and branch")
    matrix = np.atleast_2d(checks.real_array(key, case[key])).astype(float)
    if matrix.size == 0:
        return np.zeros((0, least_width))
    if matrix.ndim != 2 or matrix.shape[1] < least_width:
        raise InputError(
            f"{key} has the shape {matrix.shape}; it needs at least {least_width} columns"
        )
    return matrix


def _checked_matrices(case: Case) -> dict[str, Floats]:
    """The bus, gen and branch matrices, with columns that mean what they do in version 2."""
    matrices = {key: _matrix(case, key, width) for key, width in _LEAST_WIDTHS.items()}
    if has_flows_after_status(case, matrices["gen"], matrices["branch"]):
        matrices["branch"] = matrices["branch"][:, : mp.BR_STATUS + 1]
    return matrices


def has_flows_after_status(case: Case, gen: Floats, branch: Floats) -> bool:
    """Whether this is a solved case of version 1, with flows where version 2 has angle limits."""
    if branch.shape[1] not in _SOLVED_VERSION_1_WIDTHS:
        return False
    if "version" in case:
        return np.ravel(case["version"]).tolist() in (["1"], [1])
    return gen.shape[1] <= mp.APF  # as MATPOWER tells the version


def _modelled_columns(matrices: Mapping[str, Floats], key: str) -> Columns:
    """Those of a matrix's columns that go into the network. The later ones may be absent."""
    matrix = matrices[key]
    return {
        name: matrix[:, position]
        for name, position in fields.MODELLED_COLUMNS[key].items()
        if position < matrix.shape[1]
    }


def _gen_row(row: int) -> str:
    return f"gen row {row + 1}"


def _branch_row(row: int) -> str:
    return f"branch row {row + 1}"


def _check_codes(bus_ids: Integers, bus: Columns, gen: Columns, branch: Columns) -> None:
    """Raise an error for a bus type or a status that the format does not have."""
    types = bus["BUS_TYPE"]
    is_type = (types >= min(BusType)) & (types <= max(BusType)) & (types == np.rint(types))
    checks.require(is_type, "the type", types, lambda row: f"bus {bus_ids[row]}", "1, 2, 3 or 4")
    status = branch["BR_STATUS"]
    checks.require((status == 0) | (status == 1), "the status", status, _branch_row, "0 or 1")
    status = gen["GEN_STATUS"]
    checks.require(~np.isnan(status), "the status", status, _gen_row, "0 or 1")


def _generators(bus_ids: Integers, bus_types: Floats, gen: Columns) -> _Generators:
    gen_bus_ids = checks.identifiers("the generator's bus", gen["GEN_BUS"])
    bus_rows = checks.Lookup(bus_ids).find(gen_bus_ids)
    if (bus_rows < 0).any():
        row = int(bus_rows.argmin())
        raise InputError(f"{_gen_row(row)} names the unknown bus {gen_bus_ids[row]}; correct it")

    types = bus_types[bus_rows]
    stated_pu = gen["VG"]
    is_running = (gen["GEN_STATUS"] > 0) & (types != BusType.ISOLATED)
    holds_voltage = is_running & (types != BusType.PQ)
    checks.require((stated_pu > 0) | ~holds_voltage, "Vg", stated_pu, _gen_row, "positive")

    bus_set_point_pu = np.full(len(bus_ids), np.nan)
    bus_set_point_pu[bus_rows[holds_voltage]] = stated_pu[holds_voltage]
    # One that is off keeps its own set point, for when it is switched on.
    set_point_pu = np.where(holds_voltage, bus_set_point_pu[bus_rows], stated_pu)
    is_overruled = holds_voltage & (set_point_pu != stated_pu)
    if is_overruled.any():
        warn(
            f"the generators at bus {gen_bus_ids[is_overruled.argmax()]} ask for different "
            "voltages; the last one counts, as in MATPOWER"
        )
    vm_pu = np.where((types == BusType.PV) & (set_point_pu > 0), set_point_pu, np.nan)
    return _Generators(gen_bus_ids, is_running, vm_pu, bus_set_point_pu)


def _bus_columns(case: Case, bus: Columns) -> dict[str, ArrayLike]:
    columns: dict[str, ArrayLike] = {
        "p_load_mw": bus["PD"],
        "q_load_mvar": bus["QD"],
        "g_shunt_mw": bus["GS"],
        "b_shunt_mvar": bus["BS"],
        "base_kv": bus["BASE_KV"],
        "vm_min_pu": bus["VMIN"],
        # People type 0 for a limit that they do not care about.
        "vm_max_pu": np.where(bus["VMAX"] == 0, np.inf, bus["VMAX"]),
    }
    return columns | _name_column(case, "bus_name", len(bus["PD"]))


def _name_column(case: Case, field: str, row_count: int) -> dict[str, ArrayLike]:
    """The network's column for a field of names, if that has one for each row."""
    names = case.get(field)
    if not isinstance(names, list | np.ndarray) or len(names) != row_count:
        return {}
    return {field: [name.strip() if isinstance(name, str) else "" for name in names]}


def _source_columns(bus_ids: Integers, bus: Columns, set_point_pu: Floats) -> dict[str, ArrayLike]:
    is_source = (bus["BUS_TYPE"] == BusType.REF) & (set_point_pu > 0)
    if not is_source.any():
        raise InputError(
            "the case has no source: give the slack bus type 3 and a generator in service"
        )
    return {
        "source_bus": bus_ids[is_source],
        "source_vm_pu": set_point_pu[is_source],
        "source_va_degree": bus["VA"][is_source],
    }


def _branch_columns(case: Case, branch: Columns, isolated_ids: Integers) -> dict[str, ArrayLike]:
    in_service = branch["BR_STATUS"] == 1
    if len(isolated_ids):
        in_service &= ~np.isin([branch["F_BUS"], branch["T_BUS"]], isolated_ids).any(axis=0)
    return {
        "from_bus": branch["F_BUS"],
        "to_bus": branch["T_BUS"],
        "r_pu": branch["BR_R"],
        "x_pu": branch["BR_X"],
        "b_pu": branch["BR_B"],
        "tap": np.where(branch["TAP"] == 0, 1.0, branch["TAP"]),  # 0 marks a line
        "shift_degree": branch["SHIFT"],
        "rate_mva": branch["RATE_A"],
        "in_service": in_service,
        **opf_limits.angle_limits(branch),
        **_pandapower_end_shunts(case, len(in_service)),
    }


def _pandapower_end_shunts(case: Case, branch_count: int) -> dict[str, ArrayLike]:
    """The network's columns for pandapower's branch conductance, and for what its to end adds."""
    if not any(key in case for key in fields.PANDAPOWER_SHUNTS):
        return {}
    g, more_g_to, more_b_to = (
        checks.column(key, case.get(key, 0), branch_count, "branch")
        for key in fields.PANDAPOWER_SHUNTS
    )
    return {"g_from_pu": g / 2, "g_to_pu": (g + more_g_to) / 2, "b_to_pu": more_b_to / 2}


def _generator_columns(case: Case, gen: Columns, generators: _Generators) -> dict[str, ArrayLike]:
    columns: dict[str, ArrayLike] = {
        "gen_bus": generators.bus_ids,
        "gen_in_service": generators.is_running,
        "gen_vm_pu": generators.vm_pu,
        "gen_p_mw": gen["PG"],
        "gen_q_mvar": gen["QG"],
        "gen_q_min_mvar": gen["QMIN"],
        "gen_q_max_mvar": gen["QMAX"],
        **opf_limits.active_power_limits(gen),
        **_name_column(case, "gen_name", len(generators.bus_ids)),
    }
    if unmodelled.is_set(case, "gencost"):
        columns |= cost_columns(case["gencost"], len(generators.bus_ids))
    return columns
