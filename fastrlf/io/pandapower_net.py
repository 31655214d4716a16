"""pandapower nets and their JSON files, as networks."""

import copy
import inspect
import math
from pathlib import Path
from typing import Any

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import FastrlfError, InputError, optional, warn
from fastrlf.io import pandapower_internals as internals
from fastrlf.io.files import read_text
from fastrlf.io.pandapower_internals import Case, Net
from fastrlf.io.pandapower_json import Foreign, PlainTable, decode_net
from fastrlf.network import Network
from fastrlf.network import ppc as mp
from fastrlf.network.fields import FIELDS


def _arguments(case: Case) -> dict[str, Any]:
    """Those of a Network with the case's own bus numbers."""
    bus, gen, branch = case["bus"], case["gen"], case["branch"]
    at, running = gen[:, mp.GEN_BUS].astype(int), gen[:, mp.GEN_STATUS] > 0
    set_point = np.zeros(len(bus))
    set_point[at[running]] = gen[running, mp.VG]
    sources = np.flatnonzero(bus[:, mp.BUS_TYPE] == mp.REF)
    holds = bus[at, mp.BUS_TYPE] == mp.PV
    arguments = {
        "base_mva": float(case["baseMVA"]),
        "bus_ids": np.arange(len(bus)),
        "from_bus": branch[:, mp.F_BUS].astype(int),
        "to_bus": branch[:, mp.T_BUS].astype(int),
        "tap": np.where(branch[:, mp.TAP] == 0, 1.0, branch[:, mp.TAP]),
        "in_service": branch[:, mp.BR_STATUS] > 0,
        "source_bus": sources,
        "source_vm_pu": set_point[sources],
        "source_va_degree": bus[sources, mp.VA],
        "gen_bus": at,
        "gen_vm_pu": np.where(holds & running, set_point[at], np.nan),
        "gen_in_service": running,
        **internals.end_shunts(branch),
    }
    bus_columns = mp.BUS_COLUMNS | internals.ZIP_COLUMNS
    for matrix, columns in ((bus, bus_columns), (branch, mp.BRANCH_COLUMNS), (gen, mp.GEN_COLUMNS)):
        arguments |= {key: matrix[:, column] for key, column in columns.items()}
    return arguments


def _add_ties(arguments: dict[str, Any], start: Array, end: Array, name: str) -> None:
    """Append branches of no impedance."""
    count = len(arguments["from_bus"])
    added = {"from_bus": start, "to_bus": end}
    added |= {k: np.full(len(end), f.default) for k, f in FIELDS.items() if f.table == "branch"}
    added["branch_ids"] = np.array([f"{name} {each}" for each in end], str)
    for key in added.keys() & arguments.keys():
        arguments[key] = np.concatenate([arguments[key][:count], added[key]])


def _open_self_loops(arguments: dict[str, Any], first_free: int) -> None:
    """A branch beside a closed switch starts and ends at one bus. Give it an end of its own."""
    looped = np.flatnonzero(
        (arguments["from_bus"] == arguments["to_bus"]) & arguments["in_service"]
    )
    if len(looped):
        ends, new = arguments["to_bus"][looped], first_free + np.arange(len(looped))
        arguments["to_bus"][looped] = new
        ids = np.append(arguments["bus_ids"], arguments.get("junction_ids", new[:0]))
        kv = np.append(arguments["base_kv"], arguments.get("junction_base_kv", ()))
        arguments["junction_ids"] = np.append(ids[len(arguments["bus_ids"]) :], new)
        levels = [kv[np.argmax(ids == end)] for end in ends]
        arguments["junction_base_kv"] = np.append(kv[len(arguments["bus_ids"]) :], levels)
        _add_ties(arguments, ends, new, "tie to junction")


def network_of_ppci(net: Net, ppci: Case) -> Network:
    """The network that pandapower's solver would be given."""
    arguments = _arguments(ppci)
    _open_self_loops(arguments, len(ppci["bus"]))
    try:
        return Network(**arguments)
    except InputError:
        _by_bus_index(net, net["_ppc"])  # finds the same fault, and names it as pandapower does
        raise


def _ratings(net: Net, count: int) -> tuple[Floats, Floats]:
    """The current in kA at each end that pandapower calls a loading of 100%."""
    at_from, at_to = np.zeros(count), np.zeros(count)
    for name, rows in internals.branch_ranges(net).items():
        table = net[name]
        if name == "line":
            at_from[rows] = at_to[rows] = table["max_i_ka"] * table["df"] * table["parallel"]
        elif name == "trafo":
            power = table["sn_mva"] * table["df"] * table["parallel"] / math.sqrt(3)
            at_from[rows], at_to[rows] = power / table["vn_hv_kv"], power / table["vn_lv_kv"]
        elif name == "trafo3w":
            hv, mv, lv = (
                table[f"sn_{side}_mva"] / table[f"vn_{side}_kv"] / math.sqrt(3)
                for side in ("hv", "mv", "lv")
            )
            at_from[rows], at_to[rows] = np.r_[hv, 0 * mv, 0 * lv], np.r_[0 * hv, mv, lv]
    return np.nan_to_num(at_from), np.nan_to_num(at_to)


def _by_bus_index(net: Net, ppc: Case) -> Network:
    """The network of a ppc, with pandapower's buses. Its auxiliary buses become junctions.

    Buses that closed switches join share a row of the ppc. One of them takes that row's loads,
    and the others hang on it by branches of no impedance.
    """
    arguments, size = _arguments(ppc), len(ppc["bus"])
    ids, rows = net["bus"].index.to_numpy(), internals.ppc_rows(net, "bus")
    rank = sum(
        weight * np.isin(ids, net[t]["bus"])
        for t, weight in (("ext_grid", 4), ("gen", 2), ("load", 1))
    )
    order = np.argsort(rank, kind="stable")
    label = ids.max() + 1 + np.arange(size)
    label[rows[order]] = ids[order]
    leads = label[rows] == ids

    start, end = arguments["from_bus"], arguments["to_bus"]
    dead, off = ppc["bus"][:, mp.BUS_TYPE] == mp.ISOLATED, np.zeros(size, bool)
    off[rows] = ~net["bus"]["in_service"].to_numpy(bool)
    arguments["in_service"] &= (dead[start] == dead[end]) & ~off[start] & ~off[end]
    junctions = np.setdiff1d(np.concatenate([start, end, arguments["gen_bus"]]), rows)
    arguments["junction_ids"] = label[junctions]
    arguments["junction_base_kv"] = arguments["base_kv"][junctions]
    for key in (*mp.BUS_COLUMNS, *internals.ZIP_COLUMNS):
        is_power = key.endswith(("_mw", "_mvar"))
        arguments[key] = np.where(leads | (not is_power), arguments[key][rows], 0.0)
    for key, column in (("vm_min_pu", "min_vm_pu"), ("vm_max_pu", "max_vm_pu")):
        limits = net["bus"][column].to_numpy(float) if column in net["bus"] else np.nan
        arguments[key] = np.where(np.isnan(limits), FIELDS[key].default, limits)
    for key in ("from_bus", "to_bus", "source_bus", "gen_bus"):
        arguments[key] = label[arguments[key]]
    arguments["bus_ids"], arguments["branch_ids"] = ids, np.array(internals.branch_names(net), str)
    arguments["rate_from_ka"], arguments["rate_to_ka"] = _ratings(net, len(start))
    _add_ties(arguments, label[rows[~leads]], ids[~leads], "switch to bus")
    _open_self_loops(arguments, int(ids.max()) + 1 + size)
    arguments["bus_name"] = [name if isinstance(name, str) else "" for name in net["bus"]["name"]]
    return Network(name=net["name"] if isinstance(net.get("name"), str) else "", **arguments)


def converted(net: Net, options: dict[str, Any]) -> tuple[Network, Net]:
    """The network of a net, and the copy of that net which holds pandapower's lookups."""
    internals.require_net(net)
    pandapower = optional("pandapower", "pandapower")
    private = copy.copy(net)
    for key, table in net.items():
        if hasattr(table, "columns"):
            private[key] = table.copy()
    parameters = inspect.signature(pandapower.runpp).parameters.values()
    named = {p.name: p.default for p in parameters if p.default is not p.empty}
    del named["run_control"]
    extra = {key: value for key, value in options.items() if key not in named}
    try:
        internals.set_options(
            private, named | {k: options[k] for k in options.keys() - extra}, extra
        )
        return _by_bus_index(private, internals.convert(private)[0]), private
    except FastrlfError:
        raise
    except Exception as error:  # pandapower raises all kinds for a faulty net, even warnings
        raise InputError(f"pandapower cannot convert this net: {error!r}") from error


def from_pandapower(net: Net, **options: Any) -> Network:
    """The network of a pandapower net, whose `bus_ids` are `net.bus.index`. The net is not changed.

    The options are those of `runpp` that shape the model, such as `trafo_model`.
    """
    return converted(net, options)[0]


def _as_net(entries: dict[str, Any]) -> Net:
    """A net in today's format. pandapower is handed nothing but tables and plain values."""
    pandapower, pandas = optional("pandapower", "pandapower"), optional("pandas", "pandapower")
    net = pandapower.create_empty_network()
    net["format_version"] = entries.get("version", net["format_version"])
    for key, value in entries.items():
        if isinstance(value, PlainTable):
            columns = {name: cells for name, cells in value.columns.items() if name != "geo"}
            net[key] = pandas.DataFrame(columns, value.rows).assign(
                **{"geo": None} if "geo" in value.columns else {}
            )
        elif not hasattr(net.get(key), "columns"):
            net[key] = value
        elif value:
            what = value.name if isinstance(value, Foreign) else type(value).__name__
            raise InputError(f"the entry {key!r} is no table, but {what}; save the net again")
    try:
        return pandapower.convert_format(net)
    except Exception as error:  # pandapower raises all kinds for a faulty net
        raise InputError(f"pandapower cannot bring this net up to date: {error!r:.200}") from None


def read_json(path: Path) -> Network:
    entries = decode_net(read_text(path))
    controllers = entries.pop("controller", None)
    for key in ("output_writer", "protection", "group", "polynomial_cost", "piecewise_linear_cost"):
        entries.pop(key, None)
    network = from_pandapower(_as_net(entries))
    if isinstance(controllers, PlainTable) and len(controllers.rows):
        warn(f"the controllers of {path.name} are not run; taps and set points stay as stored")
    return network
