"""Join the equivalents of the elements into a network."""

import math
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from fastrlf.errors import UnsupportedError, warn
from fastrlf.io.opendss.comparison import band_note, compare
from fastrlf.io.opendss.elements import BASE_MVA, Branch, Circuit
from fastrlf.io.opendss.script import solved_circuit
from fastrlf.io.tables.cells import as_ids
from fastrlf.network import Network

_PRIMARY_KV_LN = 1 / math.sqrt(3)


def _bank(members: list[Branch]) -> Branch:
    """Single-phase transformers between two buses, and the jumpers beside them, as one branch."""
    first = next(member for member in members if member.winding)
    # The jumper of an open delta is its common phase, and no winding of its own.
    units = [each for each in members if each.winding or first.winding == "wye"]
    taps = [each.tap if each.ends == first.ends else 1 / each.tap for each in units]
    wound = [each for each in units if each.winding]
    turns = {each.turn if each.ends == first.ends else -each.turn % 360 for each in wound}
    return replace(
        first,
        shift=(turns.pop() + 180) % 360 - 180 if len(turns) == 1 < len(wound) else first.shift,
        z=len(wound) / len(units) / sum(1 / each.z for each in wound),
        tap=fmean(taps, [each.phases for each in units]),
        magnetising=sum(each.magnetising for each in units),
        rate_mva=sum(each.rate_mva for each in units) * all(each.winding for each in units),
        drawn={end: sum(each.drawn.get(end, 0) for each in members) for end in first.ends},
    )


def _with_banks(branches: list[Branch]) -> list[Branch]:
    groups = defaultdict[object, list[Branch]](list)
    for position, branch in enumerate(branches):
        is_part = branch.closed and branch.phases < 3
        groups[frozenset(branch.ends) if is_part else position].append(branch)
    joined = []
    for members in groups.values():
        is_bank = len(members) > 1 and any(member.winding for member in members)
        joined += [_bank(members)] if is_bank else members
    return joined


def _keep_primary(circuit: Circuit) -> None:
    """Move the loads, generators and losses below 1 kV to the primary bus that feeds them."""
    buses, names = circuit.buses, [*circuit.buses, *circuit.junctions]
    levels = {name: bus.kv_ln for name, bus in buses.items()} | circuit.junctions
    low = {name for name in names if levels[name] < _PRIMARY_KV_LN}
    if any(name in low for name, _, _ in circuit.sources):
        raise UnsupportedError("a source is below 1 kV, so primary_only does not apply")
    number = {name: position for position, name in enumerate(names)}
    closed = [branch for branch in circuit.branches if branch.closed]
    inner = np.array(
        [[number[end] for end in b.ends] for b in closed if low >= set(b.ends)], int
    ).reshape(-1, 2)
    graph = coo_matrix((np.ones(len(inner)), tuple(inner.T)), (len(names), len(names)))
    group = dict(zip(names, connected_components(graph, directed=False)[1].tolist(), strict=True))
    feeder, losses = dict[int, str](), defaultdict[str, complex](complex)
    for branch in closed:
        high, below = sorted(branch.ends, key=low.__contains__)
        if below in low and high not in low:
            if feeder.setdefault(group[below], high) != high or high not in buses:
                raise UnsupportedError(
                    f"{branch.name} is not the only tie between its secondary and one primary "
                    "bus, so primary_only cannot lump it; read the whole circuit"
                )
            losses[high] += branch.drawn[high]
    # A secondary that nothing feeds stays, so that its lost load is reported.
    home = {name: feeder[group[name]] for name in low if group[name] in feeder}
    for name, high in home.items():
        load = buses.pop(name).load if name in buses else 0
        circuit.junctions.pop(name, None)
        buses[high].load += load
        losses[high] -= load
    for bus, power in circuit.generators:
        if bus in home:
            losses[home[bus]] += power
    for high, lost in losses.items():
        if buses[high].mean_vm:
            buses[high].shunt += lost.conjugate() / buses[high].mean_vm ** 2
    circuit.generators = [(home.get(bus, bus), power) for bus, power in circuit.generators]
    circuit.branches = [b for b in circuit.branches if home.keys().isdisjoint(b.ends)]


def _network(circuit: Circuit, name: str) -> Network:
    buses, branches = circuit.buses.values(), circuit.branches
    bus_ids = as_ids(list(circuit.buses))
    junction_ids = np.array(list(circuit.junctions))
    if bus_ids.dtype.kind == "i":
        junction_ids = bus_ids.max() + 1 + np.arange(len(junction_ids))
    ids = dict(zip([*circuit.buses, *circuit.junctions], [*bus_ids, *junction_ids], strict=True))
    load, shunt = (np.array([getattr(b, key) for b in buses], complex) for key in ("load", "shunt"))
    z, core = (
        np.array([getattr(b, key) for b in branches], complex) for key in ("z", "magnetising")
    )
    generated = np.array([power for _, power in circuit.generators], complex)
    sources, source_vm, source_va = zip(*circuit.sources, strict=True)
    return Network(
        name=name,
        base_mva=BASE_MVA,
        bus_ids=bus_ids,
        base_kv=[bus.kv_ln * math.sqrt(3) for bus in buses],
        vm_min_pu=circuit.vm_min_pu,
        vm_max_pu=circuit.vm_max_pu,
        p_load_mw=load.real,
        q_load_mvar=load.imag,
        g_shunt_mw=shunt.real,
        b_shunt_mvar=shunt.imag,
        junction_ids=junction_ids,
        junction_base_kv=[kv * math.sqrt(3) for kv in circuit.junctions.values()],
        branch_ids=[branch.name for branch in branches],
        from_bus=[ids[branch.ends[0]] for branch in branches],
        to_bus=[ids[branch.ends[1]] for branch in branches],
        r_pu=z.real,
        x_pu=z.imag,
        b_pu=[branch.charging for branch in branches],
        g_to_pu=core.real,
        b_to_pu=core.imag,
        tap=[branch.tap for branch in branches],
        shift_degree=[branch.shift for branch in branches],
        in_service=[branch.closed for branch in branches],
        rate_mva=[branch.rate_mva for branch in branches],
        rate_from_ka=[branch.rate_ka for branch in branches],
        source_bus=[ids[source] for source in sources],
        source_vm_pu=source_vm,
        source_va_degree=source_va,
        gen_bus=[ids[bus] for bus, _ in circuit.generators],
        gen_p_mw=generated.real,
        gen_q_mvar=generated.imag,
    )


def read_dss(path: Path, primary_only: bool = False, encoding: str | None = None) -> Network:
    with solved_circuit(path, encoding) as engine:
        circuit, name = Circuit(engine), engine.Circuit.Name()
    if not circuit.sources:
        raise UnsupportedError("the circuit has no source in service; enable one")
    circuit.branches = _with_banks(circuit.branches)
    if primary_only:
        _keep_primary(circuit)
    net = _network(circuit, name)
    warn(
        f"{path.name} is read as a balanced single-phase equivalent: its voltages approximate the "
        "mean over the phases, and show no unbalance. For the phases, read it with "
        f"unbalanced=True (--unbalanced){band_note(circuit)}"
    )
    compare(net, circuit, path.name)
    return net
