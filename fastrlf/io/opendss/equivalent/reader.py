"""Read a circuit, and join the equivalents of its elements into a network."""

from pathlib import Path

import numpy as np

from fastrlf.errors import UnsupportedError, warn
from fastrlf.io.opendss.equivalent.banks import with_banks
from fastrlf.io.opendss.equivalent.circuit import BASE_MVA, Circuit
from fastrlf.io.opendss.equivalent.comparison import note_on_loads, warn_if_different
from fastrlf.io.opendss.equivalent.elements import read_circuit
from fastrlf.io.opendss.equivalent.primary import keep_primary
from fastrlf.io.opendss.script import solved_circuit
from fastrlf.io.tables.cells import as_ids
from fastrlf.network import Network
from fastrlf.network.matrices import ROOT_3


def read_dss(path: Path, primary_only: bool = False, encoding: str | None = None) -> Network:
    """The balanced equivalent of a script's circuit, with a warning that it is one."""
    with solved_circuit(path, encoding) as engine:
        circuit = read_circuit(engine)
    if not circuit.sources:
        raise UnsupportedError("the circuit has no source in service; enable one")
    circuit.branches = with_banks(circuit.branches)
    if primary_only:
        keep_primary(circuit)
    net = _network(circuit)
    warn(
        f"{path.name} is read as a balanced single-phase equivalent: its voltages approximate the "
        "mean over the phases, and show no unbalance. For the phases, read it with "
        f"unbalanced=True (--unbalanced){note_on_loads(circuit)}"
    )
    warn_if_different(net, circuit, path.name)
    return net


def _network(circuit: Circuit) -> Network:
    bus_ids = as_ids(list(circuit.buses))
    junction_ids = np.array(list(circuit.junction_kv))
    if bus_ids.dtype.kind == "i":  # all names are numbers, so the junctions get numbers too
        junction_ids = bus_ids.max() + 1 + np.arange(len(junction_ids))
    names = [*circuit.buses, *circuit.junction_kv]
    id_of = dict(zip(names, [*bus_ids, *junction_ids], strict=True))

    buses = circuit.buses.values()
    branches = circuit.branches
    return Network(
        name=circuit.name,
        base_mva=BASE_MVA,
        bus_ids=bus_ids,
        base_kv=[bus.phase_kv * ROOT_3 for bus in buses],
        vm_min_pu=circuit.vm_min_pu,
        vm_max_pu=circuit.vm_max_pu,
        p_load_mw=[bus.load_mva.real for bus in buses],
        q_load_mvar=[bus.load_mva.imag for bus in buses],
        g_shunt_mw=[bus.shunt_mva.real for bus in buses],
        b_shunt_mvar=[bus.shunt_mva.imag for bus in buses],
        junction_ids=junction_ids,
        junction_base_kv=[kv * ROOT_3 for kv in circuit.junction_kv.values()],
        branch_ids=[branch.name for branch in branches],
        from_bus=[id_of[branch.ends[0]] for branch in branches],
        to_bus=[id_of[branch.ends[1]] for branch in branches],
        r_pu=[branch.z.real for branch in branches],
        x_pu=[branch.z.imag for branch in branches],
        b_pu=[branch.charging for branch in branches],
        g_to_pu=[branch.magnetising.real for branch in branches],
        b_to_pu=[branch.magnetising.imag for branch in branches],
        tap=[branch.tap for branch in branches],
        shift_degree=[branch.shift_degree for branch in branches],
        in_service=[branch.closed for branch in branches],
        rate_mva=[branch.rate_mva for branch in branches],
        rate_from_ka=[branch.rate_ka for branch in branches],
        source_bus=[id_of[source.junction] for source in circuit.sources],
        source_vm_pu=[source.vm_pu for source in circuit.sources],
        source_va_degree=[source.va_degree for source in circuit.sources],
        gen_bus=[id_of[generator.bus] for generator in circuit.generators],
        gen_p_mw=[generator.power_mva.real for generator in circuit.generators],
        gen_q_mvar=[generator.power_mva.imag for generator in circuit.generators],
    )
