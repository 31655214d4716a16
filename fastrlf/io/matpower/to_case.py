"""Make the MATPOWER case of a network. What a case cannot hold is an error or a warning."""

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array, Floats, Integers
from fastrlf.errors import UnsupportedError, listing, warn
from fastrlf.io.files import on_one_line
from fastrlf.io.matpower.lumped_shunts import end_shunts_at_buses
from fastrlf.labels import is_counting
from fastrlf.network import Network
from fastrlf.network import ppc as mp
from fastrlf.network.costs import points_of
from fastrlf.network.internal import label_of, places
from fastrlf.network.ppc import BusType
from fastrlf.network.ppc.fields import LUMPED_SHUNTS, UNMODELLED_LIMITS
from fastrlf.network.ppc.gencost import gencost_matrix
from fastrlf.network.ppc.opf_limits import keeps_power_factor, power_factor_phrase
from fastrlf.network.schema import BACK_FIELDS, END_SHUNTS, ZIP_FIELDS
from fastrlf.network.units import ratings_mva

CaseField = float | Floats | list[str]

_LARGEST_BUS_NUMBER = 2**53  # up to here a float holds every whole number
_NEARLY_ZERO_DEGREE = 1e-12  # stands for two angle limits of 0, which a case takes for none


def to_ppc(net: Network) -> dict[str, CaseField]:
    """The case of a network. Junctions become buses, after the others."""
    _refuse_what_changes_the_load_flow(net)
    ids = places(net).lookup.ids
    keeps_ids = ids.dtype.kind == "i" and ids.min() > 0 and ids.max() <= _LARGEST_BUS_NUMBER
    bus_numbers = ids if keeps_ids else np.arange(1, len(ids) + 1)
    bus = _bus_matrix(net, bus_numbers)
    gen = _gen_matrix(net, bus)
    case: dict[str, CaseField] = {
        "baseMVA": net.base_mva,
        "bus": bus,
        "gen": gen,
        "branch": _branch_matrix(net, bus_numbers),
    }

    gencost = gencost_matrix(net, added_count=len(gen) - len(net.gen_bus))
    if gencost is not None:
        case["gencost"] = gencost
    end_shunts = np.transpose([getattr(net, key) for key in END_SHUNTS])
    if end_shunts.any():
        bus[:, [mp.GS, mp.BS]] += np.transpose(end_shunts_at_buses(net))
        case[LUMPED_SHUNTS] = end_shunts
    case |= _names(net, keeps_ids, generator_count=len(gen))

    lost_limits = _limits_left_out(net)
    if lost_limits:
        case[UNMODELLED_LIMITS] = lost_limits
        warn(
            f"the MATPOWER case lacks {listing(lost_limits, len(lost_limits))}. It names what is "
            "lost, so that optimize refuses it; a .npz file holds the whole network"
        )
    _warn_of_new_power_factors(net)
    return case


def _names(net: Network, keeps_ids: bool, generator_count: int) -> dict[str, list[str]]:
    """The fields that label the buses, generators and branches, as far as these have names."""

    def padded(names: Array, count: int) -> list[str]:
        return [on_one_line(name) for name in names.tolist()] + [""] * (count - len(names))

    ids = places(net).lookup.ids
    fields = {}
    if not keeps_ids:
        fields["bus_name"] = ids.astype(str).tolist()
        if ((net.bus_name != "") & (net.bus_name != net.bus_ids.astype(str))).any():
            warn(
                "the MATPOWER case lacks the network's bus_name, as it numbers the buses anew and "
                "holds their ids there; tables and a .npz file keep both"
            )
    elif checks.has_any(net.bus_name):
        fields["bus_name"] = padded(net.bus_name, len(ids))
    if checks.has_any(net.gen_name):
        fields["gen_name"] = padded(net.gen_name, generator_count)
    if not is_counting(net.branch_ids, len(net.branch_ids)):
        fields["branch_name"] = padded(net.branch_ids.astype(str), len(net.branch_ids))
    return fields


def _refuse_what_changes_the_load_flow(net: Network) -> None:
    for key in ZIP_FIELDS:
        rows = np.flatnonzero(getattr(net, key))
        if len(rows):
            raise UnsupportedError(
                f"bus {net.bus_ids[rows[0]]} has a voltage-dependent load, which a MATPOWER case "
                "cannot hold; write tables"
            )
    for key in BACK_FIELDS:
        rows = np.flatnonzero(getattr(net, key))
        if len(rows):
            raise UnsupportedError(
                f"{label_of(net, 'branch', rows[0])} has an impedance that differs by direction, "
                "which a MATPOWER case cannot hold; write tables"
            )


def _bus_matrix(net: Network, bus_numbers: Integers) -> Floats:
    bus = np.zeros((len(bus_numbers), mp.VMIN + 1))
    bus[:, mp.BUS_I] = bus_numbers
    bus[:, mp.BUS_TYPE] = _bus_types(net)
    bus[:, [mp.BUS_AREA, mp.ZONE, mp.VM]] = 1
    bus[:, mp.VMAX] = np.inf
    bus_count = len(net.bus_ids)
    bus[bus_count:, mp.BASE_KV] = net.junction_base_kv
    for key, column in mp.BUS_COLUMNS.items():
        bus[:bus_count, column] = getattr(net, key)

    holds_voltage = net.gen_in_service & ~np.isnan(net.gen_vm_pu)
    bus[places(net).gen[holds_voltage], mp.VM] = net.gen_vm_pu[holds_voltage]
    sources = places(net).source
    bus[sources, mp.VM] = net.source_vm_pu
    bus[sources, mp.VA] = net.source_va_degree
    for limit in (mp.VMIN, mp.VMAX):
        bus[sources[net.source_vm_fixed], limit] = net.source_vm_pu[net.source_vm_fixed]
    return bus


def _bus_types(net: Network) -> Integers:
    gen_buses = places(net).gen
    has_set_point = ~np.isnan(net.gen_vm_pu)
    types = np.full(len(places(net).lookup.ids), BusType.PQ)
    types[gen_buses[has_set_point]] = BusType.PV
    types[gen_buses[net.gen_in_service & ~has_set_point]] = BusType.PQ
    types[places(net).source] = BusType.REF
    is_overruled = net.gen_in_service & has_set_point & (types[gen_buses] == BusType.PQ)
    if is_overruled.any():
        raise UnsupportedError(
            f"bus {net.gen_bus[is_overruled.argmax()]} has one generator that holds the voltage "
            "and one with a fixed Q, which a MATPOWER case cannot hold; write tables"
        )
    return types


def _gen_matrix(net: Network, bus: Floats) -> Floats:
    """The network's generators, and then an unlimited one for each source that has none running."""
    positions = places(net)
    bare_sources = np.setdiff1d(positions.source, positions.gen[net.gen_in_service])
    bus_rows = np.concatenate([positions.gen, bare_sources])
    curves = _straight_capability_curves(net)
    gen = np.zeros((len(bus_rows), mp.APF + 1 if curves else mp.PMIN + 1))
    gen[:, mp.GEN_BUS] = bus[bus_rows, mp.BUS_I]
    gen[:, mp.VG] = bus[bus_rows, mp.VM]
    gen[:, mp.MBASE] = net.base_mva

    added = gen[len(net.gen_bus) :]
    added[:, mp.GEN_STATUS] = 1
    added[:, [mp.PMAX, mp.QMAX]] = np.inf
    added[:, [mp.PMIN, mp.QMIN]] = -np.inf

    stated = gen[: len(net.gen_bus)]
    for key, column in mp.GEN_COLUMNS.items():
        stated[:, column] = getattr(net, key)
    stated[:, mp.GEN_STATUS] = net.gen_in_service
    stated[:, mp.PMIN] = net.gen_p_min_mw
    stated[:, mp.PMAX] = net.gen_p_max_mw
    keeps_set_point = ~net.gen_in_service & ~np.isnan(net.gen_vm_pu)
    stated[keeps_set_point, mp.VG] = net.gen_vm_pu[keeps_set_point]
    for row, (first, second) in curves.items():
        stated[row, [mp.PC1, mp.QC1MIN, mp.QC1MAX]] = first
        stated[row, [mp.PC2, mp.QC2MIN, mp.QC2MAX]] = second
    return gen


def _straight_capability_curves(net: Network) -> dict[int, Floats]:
    """The curves of two points, which a case can hold, by their generators' rows."""
    curves = {}
    for row in np.flatnonzero(net.gen_capability_points != "").tolist():
        points = points_of(net.gen_capability_points[row], width=3)
        if points is not None and len(points) == 2:
            curves[row] = points
    return curves


def _branch_matrix(net: Network, bus_numbers: Integers) -> Floats:
    branch = np.zeros((len(net.from_bus), mp.ANGMAX + 1))
    branch[:, mp.F_BUS] = bus_numbers[places(net).start]
    branch[:, mp.T_BUS] = bus_numbers[places(net).end]
    for key, column in mp.BRANCH_COLUMNS.items():
        branch[:, column] = getattr(net, key)
    is_line = (net.tap == 1) & (net.shift_degree == 0)
    branch[:, mp.TAP] = np.where(is_line, 0, net.tap)
    branch[:, mp.BR_STATUS] = net.in_service
    branch[:, mp.RATE_A] = _lowest_ratings_mva(net)
    branch[:, mp.ANGMIN] = np.maximum(net.angle_min_degree, -mp.NO_ANGLE_LIMIT_DEGREE)
    branch[:, mp.ANGMAX] = np.minimum(net.angle_max_degree, mp.NO_ANGLE_LIMIT_DEGREE)
    is_pinned = (net.angle_min_degree == 0) & (net.angle_max_degree == 0)
    branch[is_pinned, mp.ANGMAX] = _NEARLY_ZERO_DEGREE
    return branch


def _lowest_ratings_mva(net: Network) -> Floats:
    """The least of each branch's power and current ratings at nominal voltage, or 0 for none."""
    ratings = np.array(ratings_mva(net))
    lowest = ratings.min(axis=0, where=ratings > 0, initial=np.inf)
    return np.nan_to_num(lowest, posinf=0)


def _limits_left_out(net: Network) -> list[str]:
    """A phrase for each kind of limit that the network has, or knows of, and a case cannot hold."""
    phrases = [on_one_line(phrase) for phrase in net.unmodelled_limits]
    kept_by_columns = {power_factor_phrase(row) for row in _rows_with_power_factor(net)}
    phrases = [phrase for phrase in phrases if phrase not in kept_by_columns]
    if net.gen_rating_mva.any():
        phrases.append("the generators' gen_rating_mva")
    if (_lowest_ratings_mva(net)[net.max_loading_percent != 100] > 0).any():
        phrases.append("the branches' max_loading_percent")
    if np.count_nonzero(net.gen_capability_points != "") > len(_straight_capability_curves(net)):
        phrases.append("the capability curves that are not straight lines between two points")
    return phrases


def _rows_with_power_factor(net: Network) -> list[int]:
    is_bound = keeps_power_factor(
        net.gen_p_min_mw, net.gen_p_max_mw, net.gen_q_min_mvar, net.gen_q_max_mvar
    )
    return np.flatnonzero(is_bound).tolist()


def _warn_of_new_power_factors(net: Network) -> None:
    """A flexible load whose Q is free would gain a constraint by being written."""
    for row in _rows_with_power_factor(net):
        if power_factor_phrase(row) not in net.unmodelled_limits:
            warn(
                f"in a MATPOWER case {label_of(net, 'generator', row)} counts as a dispatchable "
                "load with a constant power factor; a .npz file keeps its Q free"
            )
            return
