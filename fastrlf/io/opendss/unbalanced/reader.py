"""Walk through a circuit's elements, and hand each to the reader of its class."""

from pathlib import Path

from fastrlf.io.opendss import classes
from fastrlf.io.opendss.bases import phase_bases
from fastrlf.io.opendss.engine import Engine, class_of
from fastrlf.io.opendss.script import OpenCircuit, circuit_as_left
from fastrlf.io.opendss.unbalanced.branches import BranchReader
from fastrlf.io.opendss.unbalanced.controls import read_controls
from fastrlf.io.opendss.unbalanced.coordinates import read_coordinates
from fastrlf.io.opendss.unbalanced.devices import DeviceReader
from fastrlf.io.opendss.unbalanced.nodes import Nodes
from fastrlf.network import UnbalancedNetwork
from fastrlf.network.builder import UnbalancedBuilder
from fastrlf.network.internal import from_columns
from fastrlf.network.matrices import ROOT_3


def read_unbalanced(path: Path, encoding: str | None = None) -> UnbalancedNetwork:
    """The network in the state that a script leaves."""
    with circuit_as_left(path, encoding) as circuit:
        return _network_of(circuit, encoding)


def _network_of(circuit: OpenCircuit, encoding: str | None) -> UnbalancedNetwork:
    engine = circuit.engine
    builder = UnbalancedBuilder()
    base_kv = {bus: kv * ROOT_3 for bus, kv in phase_bases(engine).items()}
    bus_x, bus_y = read_coordinates(circuit.coordinate_files, base_kv, encoding)
    builder.add_rows(
        "bus",
        len(base_kv),
        bus_ids=list(base_kv),
        base_kv=list(base_kv.values()),
        bus_x=bus_x,
        bus_y=bus_y,
    )
    nodes = Nodes(engine, builder, base_kv)
    branches = BranchReader(engine, builder, nodes)
    _read_elements(engine, branches, DeviceReader(engine, builder, nodes))
    controls = read_controls(engine, base_kv)

    # Up to here the engine's circuit is as the script left it. This step closes what is open.
    branches.add_all()
    return from_columns({**builder.columns(), "name": engine.Circuit.Name(), "controls": controls})


def _read_elements(engine: Engine, branches: BranchReader, devices: DeviceReader) -> None:
    for name in engine.Circuit.AllElementNames():
        engine.Circuit.SetActiveElement(name)
        element_class = class_of(name)
        if element_class in classes.BRANCHES:
            branches.note_state(name)
        elif element_class in classes.CARRYING_NO_POWER or not engine.CktElement.Enabled():
            continue
        elif element_class == "vsource":
            devices.add_source(name)
        elif element_class == "load":
            devices.add_load(name)
        elif element_class in classes.GENERATORS:
            devices.add_generator(name)
        else:
            raise classes.unmodelled_element(name)
