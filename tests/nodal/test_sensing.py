"""The voltage that inverters and voltage-holding generators follow."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastrlf
from fastrlf import UnbalancedNetwork
from fastrlf.network import Generator, Inverter, Line, Load, Reactor, Source, Transformer, Winding
from tests.nodal.opendss import engine_for, network_for, phasors, voltages

CURVE = [(0.9, 1), (1.1, -1)]
ROOT_3 = 3**0.5


def four_wire(unit):
    return [
        Source("grid", "a", 0.4, vm_pu=1.02, neutral=4, z1_ohm=0.002j),
        Reactor("rod", "a.4", 2),
        Line("main", "a.1.2.3.4", "b.1.2.3.4", z_ohm=np.eye(4) * (0.2 + 0.15j)),
        Load("house", "b.2", kw=9, neutral=4),
        unit,
    ]


def centre_tap(unit):
    windings = [Winding("a.1", 7.2), Winding("b.1.0", 0.12), Winding("b.0.2", 0.12)]
    return [
        Source("grid", "a", 12.47, vm_pu=1.02),
        Transformer("pole", windings, kva=15, r_percent=2, x_percent=[5, 5, 4]),
        Load("lights", "b.1", kw=7),
        unit,
    ]


# The network, the generator's connection, the node numbers of its legs, and their nominal voltage.
CONNECTIONS = {
    "to the neutral": (four_wire, {"bus": "b.1", "neutral": 4}, [(1, 4)], 1),
    "in wye": (four_wire, {"bus": "b", "neutral": 4}, [(1, 4), (2, 4), (3, 4)], 1),
    "between phases": (four_wire, {"bus": "b.2.3", "connection": "delta"}, [(2, 3)], ROOT_3),
    "in delta": (four_wire, {"bus": "b", "connection": "delta"}, [(1, 2), (2, 3), (3, 1)], ROOT_3),
    "across a centre tap": (centre_tap, {"bus": "b.1.2", "connection": "delta"}, [(1, 2)], 2),
    "from earth": (centre_tap, {"bus": "b.0.2", "connection": "delta"}, [(0, 2)], 1),
}


def connected(name, **settings):
    """The network, and a function that gives the generator's own voltage in a result."""
    feeder, connection, legs, nominal = CONNECTIONS[name]
    net = UnbalancedNetwork(feeder(Generator("unit", kw=6, **connection, **settings)))

    def own_voltage(result):
        nodes = dict(zip(net.node_ids, phasors(result).ravel(), strict=True)) | {"b.0": 0}
        return np.mean([abs(nodes[f"b.{a}"] - nodes[f"b.{b}"]) for a, b in legs]) / nominal

    return net, own_voltage


@pytest.mark.parametrize("name", CONNECTIONS)
def test_an_inverter_follows_the_voltage_across_its_terminals(name):
    net, own_voltage = connected(name)
    net = net.replace(controls=[Inverter("droop", "unit", 0.01, volt_var=CURVE)])
    single = fastrlf.solve(net, tol=1e-10)
    batch = fastrlf.solve_batch(net, net.p_load_mw[None], tol=1e-10, outputs=["voltages", "flows"])
    for result in (single, batch):
        share = np.interp(own_voltage(result), *np.transpose(CURVE))
        assert 0.01 < abs(share) < 1
        assert result.q_gen_mvar.item() == pytest.approx(share * 0.008, abs=1e-9)


@pytest.mark.parametrize("name", CONNECTIONS)
def test_a_generator_holds_the_voltage_across_its_terminals(name):
    net, own_voltage = connected(name, vm_pu=1.01)
    free = fastrlf.solve(net, tol=1e-10)
    assert own_voltage(free) == pytest.approx(1.01, abs=1e-8)
    assert free.iterations < 10

    needed = free.q_gen_mvar[0]
    half = abs(needed) / 2
    limited = fastrlf.solve(net.replace(gen_q_min_mvar=-half, gen_q_max_mvar=half))
    assert limited.q_gen_mvar[0] == pytest.approx(needed / 2)


@pytest.mark.parametrize("name", ["to the neutral", "between phases"])
def test_sensitivities_keep_the_held_voltage(name):
    feeder, connection, _, _ = CONNECTIONS[name]
    elements = feeder(Generator("unit", kw=6, vm_pu=1.01, **connection))
    slopes = fastrlf.sensitivities(fastrlf.solve(UnbalancedNetwork(elements), tol=1e-10), ["b"])
    ends = [
        fastrlf.solve(UnbalancedNetwork([*elements, Load("x", "b", kw=kw, neutral=4)]), tol=1e-11)
        for kw in (-0.01, 0.01)
    ]
    assert_allclose(slopes.vm_by_p[:, 0], (ends[0].vm_pu - ends[1].vm_pu) / 2e-5, atol=1e-3)


CIRCUIT = """new circuit.farm basekv=0.4 bus1=a pu=1.02 r1=.01 x1=.03 r0=.01 x0=.03
new line.main phases=4 bus1=a.1.2.3.0 bus2=b.1.2.3.4 length=1
~ rmatrix=[.2|0 .2|0 0 .2|0 0 0 .2] xmatrix=[.15|0 .15|0 0 .15|0 0 0 .15]
~ cmatrix=[0|0 0|0 0 0|0 0 0 0]
new load.house bus1=b.2.4 phases=1 kv=.23 kw=9 vminpu=.7
{unit} vminpu=.7 vmaxpu=1.3
set voltagebases=[.4]
calcvoltagebases
"""
VOLT_VAR = """new xycurve.slope npts=4 xarray=[.5 .9 1.1 1.5] yarray=[1 1 -1 -1]
new invcontrol.droop mode=voltvar vvc_curve1=slope deltaq_factor=.2
~ varchangetolerance=1e-8 voltagechangetolerance=1e-9
"""
TERMINALS = [
    "bus1=b.1.4 phases=1 kv=.23",
    "bus1=b.1.2.3.4 kv=.4",
    "bus1=b.2.3 phases=1 kv=.4 conn=delta",
    "bus1=b kv=.4 conn=delta",
]


def inverter_circuit(terminal):
    return CIRCUIT.format(unit=f"new pvsystem.roof {terminal} pmpp=6 kva=10") + VOLT_VAR


@pytest.mark.parametrize("terminal", [*TERMINALS, "bus1=b.2.3 phases=1 kv=.4"])
def test_a_circuits_inverter_senses_as_in_opendss(terminal, tmp_path):
    net = network_for(inverter_circuit(terminal), tmp_path)
    engine = engine_for(inverter_circuit(terminal))
    engine.Solution.Solve()
    assert_allclose(phasors(fastrlf.solve(net, tol=1e-9)), voltages(engine, net), atol=1e-6)


@pytest.mark.parametrize("terminal", [TERMINALS[0], TERMINALS[1], TERMINALS[3]])
def test_a_circuits_generator_holds_its_voltage_as_in_opendss(terminal, tmp_path):
    unit = f"new generator.set {terminal} kw=6 model=3 vpu=1.01 maxkvar=40 minkvar=-40 pvfactor=.3"
    net = network_for(CIRCUIT.format(unit=unit), tmp_path)
    engine = engine_for(CIRCUIT.format(unit=unit))
    engine.Text.Command("set maxiterations=20000")
    engine.Solution.Solve()
    assert_allclose(phasors(fastrlf.solve(net, tol=1e-9)), voltages(engine, net), atol=1e-6)


def stored_without_senses(net, folder):
    """The network, back from an archive and a pickle of before inverters had that field."""
    fastrlf.write(net, folder / "new.npz")
    with np.load(folder / "new.npz") as archive:
        arrays = dict(archive)
    header = json.loads(arrays["header"].item())
    del header["controls"][0]["senses"]
    np.savez(folder / "old.npz", **arrays | {"header": json.dumps(header)})

    inverter = replace(net.controls[0])
    del vars(inverter)["senses"]
    pickled = pickle.dumps(net.replace(controls=[inverter]))
    assert b"senses" not in pickled
    return fastrlf.read(folder / "old.npz"), pickle.loads(pickled)


def test_stored_inverters_sense_as_their_origin_says(tmp_path):
    from_circuit = network_for(inverter_circuit(TERMINALS[0]), tmp_path)
    built_here = from_circuit.replace(controls=[Inverter("droop", "PVSystem.roof", 0.01)])
    for net, senses in ((from_circuit, "earth"), (built_here, "terminals")):
        for opened in stored_without_senses(net, tmp_path):
            assert opened.controls == net.controls
            assert opened.controls[0].senses == senses
