"""Read MATPOWER's .m and .mat files, and write .m files."""

import io
import re
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError, UnsupportedError, warn
from fastrlf.io import limits
from fastrlf.io.files import require_file
from fastrlf.io.matlab.evaluator import Opaque, evaluate
from fastrlf.network import Network
from fastrlf.network import ppc as mp
from fastrlf.network.costs import matrix_of_costs
from fastrlf.network.fields import BACK_FIELDS, END_SHUNTS, ZIP_FIELDS
from fastrlf.network.internal import label_of, places
from fastrlf.network.units import ratings_mva


def _lumped_on_buses(net: Network, shunts: Floats) -> tuple[Array, Array]:
    """The MW and Mvar that end shunts (four rows, as END_SHUNTS) put on each bus and junction."""
    size, weight = len(places(net).lookup.ids), net.in_service * net.base_mva
    g, b = (
        np.bincount(places(net).start, shunts[part] * weight / net.tap**2, size)
        + np.bincount(places(net).end, shunts[2 + part] * weight, size)
        for part in range(2)
    )
    return g, b


def network_of_case(case: dict[str, Any], name: str) -> Network:
    if np.ndim(case.get("bus", 0)) == 2 and len(case["bus"]) > limits.BUSES:
        raise InputError(f"the case has more than {limits.BUSES:,} buses, which is the limit")
    net = Network(**mp.arguments_from_ppc(case), name=name)
    if mp.LUMPED not in case:
        return net
    shunts = checks.real_array(mp.LUMPED, case[mp.LUMPED]).T
    if shunts.shape != (4, len(net.from_bus)):
        raise InputError(
            f"{mp.LUMPED} needs four values for each branch; add the rows or remove it"
        )
    ends = net.replace(**dict(zip(END_SHUNTS, shunts, strict=True)))
    g, b = _lumped_on_buses(net, shunts)
    return ends.replace(g_shunt_mw=net.g_shunt_mw - g, b_shunt_mvar=net.b_shunt_mvar - b)


def case_in(text: str) -> tuple[dict[str, Any] | None, dict[str, Floats]]:
    """The case that a .m file builds, if any, and its variables that have rows and columns."""
    case, variables = evaluate(text)
    if case is not None:
        case = {k: v.texts if isinstance(v, Opaque) else v for k, v in case.items()}
        case = {key: value for key, value in case.items() if value is not None}
    arrays = {k: v for k, v in variables.items() if isinstance(v, np.ndarray)}
    return case, {key: array for key, array in arrays.items() if len(array) and array.shape[1] > 1}


def _check_unpacked_size(data: bytes) -> None:
    """Inflate the compressed variables of a version 7 file in pieces, only to count."""
    at, total, order = 128, 0, ">" if data[126:128] == b"MI" else "<"
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind == 15:
            stream = zlib.decompressobj()
            for piece in range(at + 8, min(at + 8 + size, len(data)), 2**14):
                total += len(stream.decompress(data[piece : min(piece + 2**14, at + 8 + size)]))
                if total > limits.UNPACKED_BYTES:
                    raise InputError(
                        f"it unpacks past the limit of {limits.UNPACKED_BYTES >> 20} MiB"
                    )
        at += 8 + size


def read_mat(path: Path) -> Network:
    from scipy.io import loadmat

    require_file(path)
    data = path.read_bytes()
    try:
        _check_unpacked_size(data)
        variables = loadmat(io.BytesIO(data), simplify_cells=True)
    except InputError:
        raise
    except Exception as error:  # SciPy raises all kinds for a damaged file
        raise InputError(f"this is no readable .mat file ({error}); save it with -v7") from None
    cases = [each for each in (variables, *variables.values()) if isinstance(each, dict)]
    cases = [each for each in cases if "bus" in each and "branch" in each]
    if len(cases) != 1:
        raise InputError(f"the file holds {len(cases)} MATPOWER cases; save exactly one in it")
    case = cases[0]
    if mp.LUMPED in case:
        case[mp.LUMPED] = np.atleast_2d(case[mp.LUMPED])
    return network_of_case(case, path.stem)


def _generators(net: Network, numbers: Array, bus: Floats) -> Floats:
    """The gen matrix, with a row for each source that has none. Sets the bus types."""
    running = net.gen_in_service
    added = np.setdiff1d(places(net).source, places(net).gen[running])
    at, own = np.concatenate([places(net).gen, added]), slice(len(places(net).gen))
    gen = np.zeros((len(at), 10))
    gen[:, [mp.QMAX, mp.QMIN, mp.PMAX, mp.PMIN]] = np.inf, -np.inf, np.inf, -np.inf
    gen[:, mp.GEN_BUS], gen[:, mp.MBASE], gen[:, mp.GEN_STATUS] = numbers[at], net.base_mva, 1
    for key, column in mp.GEN_COLUMNS.items():
        gen[own, column] = getattr(net, key)
    gen[own, mp.GEN_STATUS] = running
    gen[own, mp.PMIN], gen[own, mp.PMAX] = net.gen_p_min_mw, net.gen_p_max_mw
    holds = ~np.isnan(net.gen_vm_pu)
    bus[places(net).gen[holds], mp.BUS_TYPE] = mp.PV
    bus[places(net).gen[running & ~holds], mp.BUS_TYPE] = mp.PQ
    bus[places(net).source, mp.BUS_TYPE] = mp.REF
    bus[places(net).gen[running & holds], mp.VM] = net.gen_vm_pu[running & holds]
    bus[places(net).source, mp.VM] = net.source_vm_pu
    bus[places(net).source, mp.VA] = net.source_va_degree
    gen[:, mp.VG] = bus[at, mp.VM]
    gen[own, mp.VG] = np.where(holds & ~running, net.gen_vm_pu, gen[own, mp.VG])
    mixed = running & holds & (bus[places(net).gen, mp.BUS_TYPE] == mp.PQ)
    if mixed.any():
        raise UnsupportedError(
            f"bus {net.gen_bus[mixed.argmax()]} has one generator that holds the voltage and one "
            "with a fixed Q, which a MATPOWER case cannot hold; write tables"
        )
    return gen


def to_ppc(net: Network) -> dict[str, Any]:
    """A MATPOWER case. Junctions become buses; ids that MATPOWER cannot take become bus_name."""
    for key in ZIP_FIELDS:
        if getattr(net, key).any():
            raise UnsupportedError(
                f"bus {net.bus_ids[np.flatnonzero(getattr(net, key))[0]]} has a voltage-dependent "
                "load, which a MATPOWER case cannot hold; write tables"
            )
    for key in BACK_FIELDS:
        for row in np.flatnonzero(getattr(net, key)).tolist():
            raise UnsupportedError(
                f"{label_of(net, 'branch', row)} has an impedance that differs by direction, "
                "which a MATPOWER case cannot hold; write tables"
            )
    ids = places(net).lookup.ids
    keeps_ids = ids.dtype.kind == "i" and ids.min() > 0 and ids.max() <= 2**53
    numbers = ids if keeps_ids else np.arange(1, len(ids) + 1)
    bus = np.zeros((len(ids), 13))
    bus[:, [mp.BUS_TYPE, mp.BUS_AREA, mp.VM, mp.ZONE, mp.VMAX]] = mp.PQ, 1, 1, 1, np.inf
    bus[:, mp.BUS_I], bus[len(net.bus_ids) :, mp.BASE_KV] = numbers, net.junction_base_kv
    for key, column in mp.BUS_COLUMNS.items():
        bus[: len(net.bus_ids), column] = getattr(net, key)
    branch = np.zeros((len(net.from_bus), 13))
    branch[:, mp.F_BUS], branch[:, mp.T_BUS] = numbers[places(net).start], numbers[places(net).end]
    for key, column in mp.BRANCH_COLUMNS.items():
        branch[:, column] = getattr(net, key)
    branch[:, mp.TAP] = np.where((net.tap == 1) & (net.shift_degree == 0), 0, net.tap)
    branch[:, mp.BR_STATUS], branch[:, [mp.ANGMIN, mp.ANGMAX]] = net.in_service, (-360, 360)
    ratings = np.array(ratings_mva(net))
    branch[:, mp.RATE_A] = np.nan_to_num(
        ratings.min(0, where=ratings > 0, initial=np.inf), posinf=0
    )
    case: dict[str, Any] = {
        "baseMVA": net.base_mva,
        "bus": bus,
        "gen": _generators(net, numbers, bus),
    }
    case["branch"] = branch
    if (costs := matrix_of_costs(net, len(case["gen"]) - len(net.gen_bus))) is not None:
        case["gencost"] = costs
    fixed = net.source_vm_fixed
    bus[places(net).source[fixed], mp.VMAX :] = net.source_vm_pu[fixed, None]
    if net.gen_rating_mva.any():
        warn("a MATPOWER case cannot hold gen_rating_mva, so it is left out; write tables")
    shunts = np.array([getattr(net, key) for key in END_SHUNTS])
    if shunts.any():
        bus[:, [mp.GS, mp.BS]] += np.transpose(_lumped_on_buses(net, shunts))
        case[mp.LUMPED] = shunts.T
    if not keeps_ids:
        case["bus_name"] = ids.astype(str).tolist()
    elif checks.has_any(net.bus_name):
        names = [" ".join(name.split()) for name in net.bus_name.tolist()]
        case["bus_name"] = names + [""] * len(net.junction_ids)
    return case


_COMMENTS = {
    "bus": "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin",
    "gen": "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin",
    "branch": "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax",
    "gencost": "model startup shutdown n, and then the points or the coefficients",
    mp.LUMPED: "g_from b_from g_to b_to (p.u.; Gs and Bs above already include these)",
}


def _lines(case: dict[str, Any], function: str) -> Iterator[str]:
    yield f"function mpc = {function}\n% Written by fastrlf.\nmpc.version = '2';"
    yield f"mpc.baseMVA = {case['baseMVA']!r};"
    for key, comment in _COMMENTS.items():
        if key in case:
            yield f"\n% {comment}\nmpc.{key} = ["
            for row in (case[key] + 0.0).tolist():
                cells = (repr(value).removesuffix(".0") for value in row)
                yield "\t" + "\t".join(cells).replace("inf", "Inf").replace("nan", "NaN") + ";"
            yield "];"
    if "bus_name" in case:
        yield "\nmpc.bus_name = {"
        for name in case["bus_name"]:
            if not name.isprintable():
                raise UnsupportedError(f"the bus name {name!r} has control characters; rename it")
            yield "\t'" + name.replace("'", "''") + "';"
        yield "};"


def write_m(net: Network, path: Path) -> None:
    function = re.sub(r"\W", "_", path.stem, flags=re.ASCII)
    function = function if function[:1].isalpha() else f"case_{function}"
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(line + "\n" for line in _lines(to_ppc(net), function))
