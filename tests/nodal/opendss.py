"""OpenDSS as the oracle, and random circuits for it."""

import numpy as np
import opendssdirect

import fastrlf

TIGHT = "set tolerance=1e-10 maxiterations=500 maxcontroliter=500"
_ENGINE = opendssdirect.NewContext()
_ALL_PHASES = [1, 2, 3]
_WIRE = "r1=0.3 x1=0.6 r0=0.8 x0=1.9 units=km"
_CHARGED_WIRE = f"{_WIRE} c1=9 c0=4"
_LEAKAGE_AND_CORE = "xhl=3 %loadloss=1 %noloadloss=.2 %imag=.5"


def engine_for(script):
    """The one engine of the tests, with this circuit in place of its last."""
    _ENGINE.Basic.ClearAll()
    _ENGINE.Text.Commands(f"{script}\n{TIGHT}")
    return _ENGINE


def network_for(script, folder):
    path = folder / "circuit.dss"
    path.write_text(script)
    return fastrlf.read(path, unbalanced=True)


def phasors(result):
    return result.vm_pu * np.exp(1j * np.radians(result.va_degree))


def voltages(engine, net):
    """OpenDSS's phasor of each node, per unit."""
    assert engine.Solution.Converged()
    assert engine.Circuit.AllNodeNames() == net.node_ids.tolist()
    volts = np.array(engine.Circuit.AllBusVolts()).view(complex)
    return volts / (net.base_kv[net.node_bus] * 1e3 / 3**0.5)


def currents_ka(engine, net):
    """OpenDSS's current into each conductor."""
    amperes = []
    for name in net.branch_ids.tolist():
        engine.Circuit.SetActiveElement(name)
        amperes += engine.CktElement.Currents()
    return np.array(amperes).view(complex) / 1e3


def control_states(engine, net):
    """OpenDSS's tap position for each regulator, and its closed steps for each capacitor."""
    states = []
    for control in net.controls:
        if control.name.startswith("RegControl."):
            engine.RegControls.Name(control.name.partition(".")[2])
            states.append(engine.RegControls.TapNumber())
        else:
            engine.Capacitors.Name(control.capacitor.partition(".")[2])
            is_open = engine.CktElement.IsOpen(1, 0)
            states.append(0 if is_open else sum(engine.Capacitors.States()))
    return states


def _terminal(bus, nodes):
    return ".".join([bus, *map(str, nodes)])


def _random_connection(rng, bus, phases, line_kv):
    """The settings of any connection that a bus with these phases allows."""
    nodes = rng.permutation(phases)[: rng.integers(1, len(phases) + 1)]
    is_delta = len(nodes) > 1 and rng.random() < 0.5
    phase_count = 1 if is_delta and len(nodes) == 2 else len(nodes)
    kv = line_kv / 3**0.5 if len(nodes) == 1 else line_kv
    connection = "delta" if is_delta else "wye"
    return f"bus1={_terminal(bus, nodes)} phases={phase_count} kv={kv:.6g} conn={connection}"


def _random_load_law(rng):
    model = rng.integers(1, 9)
    if model in (1, 5, 8) and rng.random() < 0.5:
        vmin, vmax = 0.99, 1.01
    else:  # the other laws jump at their limits, which can leave no solution there
        vmin, vmax = rng.choice([(1.3, 1.4), (0.6, 0.7), (0.6, 1.3)], p=[0.2, 0.2, 0.6])
    return f"model={model} vminpu={vmin} vmaxpu={vmax} zipv=[.2 .3 .5 .4 .1 .5 .3] cvrwatts=.7"


def _random_device(rng, name, bus, phases, line_kv, most_kw):
    """A load, a generator or a PV system."""
    connection = _random_connection(rng, bus, phases, line_kv)
    kw = most_kw * rng.uniform(0.2, 1)
    kind = rng.choice(["load"] * 6 + ["generator", "pvsystem"])
    if kind == "pvsystem":
        settings = f"model={rng.integers(1, 3)} pmpp={kw} kva={kw * 1.1} pf=-0.95"
    elif kind == "generator":
        settings = f"kw={kw} kvar={kw / 4} model={rng.choice([1, 2, 4, 5, 7])}"
    else:
        settings = f"{_random_load_law(rng)} kw={kw} kvar={kw * rng.uniform(-0.2, 0.5)}"
    return f"new {kind}.{name} {connection} {settings}"


def _random_service(rng, number, phases):
    """Below a bus: a three-phase transformer, a centre-tapped one, or nothing."""
    primary = f"b{number}"
    secondary = f"s{number}"
    transformer = f"new transformer.t{number} {_LEAKAGE_AND_CORE}"
    if phases == _ALL_PHASES and rng.random() < 0.7:
        high, low = rng.choice(["wye", "delta"], 2)
        return [
            f"{transformer} buses=[{primary} {secondary}] conns=[{high} {low}] kvs=[12.47 .48]",
            f"~ kvas=[500 500] taps=[1 {rng.uniform(0.97, 1.03)}]",
            f"new reactor.e{number} bus1={secondary} kv=.48 kvar=40",
            _random_device(rng, secondary, secondary, phases, 0.48, 100),
        ]
    if rng.random() < 0.5:
        return [
            f"{transformer} phases=1 windings=3 xht=3 xlt=2 kvs=[7.2 .12 .12] kvas=[50 50 50]",
            f"~ buses=[{primary}.{phases[0]} {secondary}.1.0 {secondary}.0.2]",
            f"new load.h{number} phases=1 bus1={secondary}.1 kv=.12 kw={rng.uniform(2, 15)}",
            f"new load.w{number} phases=1 bus1={secondary}.1.2 kv=.24 kw={rng.uniform(2, 15)}",
        ]
    return []


def _random_mesh(rng, buses):
    """Among three-phase buses: a loop that may be open, a capacitor, and maybe a second source."""
    lines = [
        f"new line.loop bus1={buses[0]} bus2={buses[-1]} {_CHARGED_WIRE} length=3",
        f"new capacitor.c bus1={buses[1]} kvar=300 conn={rng.choice(['wye', 'delta'])}",
    ]
    if rng.random() < 0.4:
        lines.append(f"open line.loop {rng.integers(1, 3)}")
    if rng.random() < 0.3:
        lines.append(f"new vsource.b bus1={buses[2]} basekv=12.47 mvasc3=20 mvasc1=20")
    return lines


def random_circuit(seed):
    """The script of a feeder of up to nine buses, with laterals, services and devices."""
    rng = np.random.default_rng(seed)
    lines = [f"new circuit.random basekv=12.47 bus1=b0 pu={rng.uniform(0.98, 1.04)} mvasc3=300"]
    phases_at = {"b0": _ALL_PHASES}
    for number in range(1, rng.integers(3, 10)):
        bus = f"b{number}"
        parent = f"b{rng.integers(number)}"
        most_phases = rng.choice([1, 2, 3, 3, 3])
        phases = sorted(rng.permutation(phases_at[parent])[:most_phases].tolist())
        phases_at[bus] = phases
        lines += [
            f"new line.l{number} phases={len(phases)} bus1={_terminal(parent, phases)}",
            f"~ bus2={_terminal(bus, phases)} {_CHARGED_WIRE} length={rng.uniform(0.1, 2)}",
            _random_device(rng, f"m{number}", bus, phases, 12.47, 300),
            *_random_service(rng, number, phases),
        ]
    three_phase_buses = [bus for bus, phases in phases_at.items() if phases == _ALL_PHASES]
    if len(three_phase_buses) > 2:
        lines += _random_mesh(rng, three_phase_buses)
    return "\n".join([*lines, "set voltagebases=[12.47 .48 .208]", "calcvoltagebases", ""])


def controlled_circuit(regulator="", capacitor="type=kvar onsetting=300 offsetting=-400", more=""):
    """A long feeder with a ganged regulator, a bank of three further on, and a capacitor."""
    lines = [
        "new circuit.long basekv=12.47 bus1=a pu=1.01 mvasc3=300 mvasc1=280",
        "new loadshape.day npts=8 interval=3 mult=[.3 .2 .7 1.1 .9 1.4 1 .4]",
        "new transformer.main buses=[a b] kvs=[12.47 12.47] kvas=[9000 9000] xhl=.5 %loadloss=.01",
        "new regcontrol.main transformer=main winding=2 vreg=122 band=2 ptratio=60 ctprim=400",
        f"~ {regulator}",
        f"new line.bc bus1=b bus2=c {_WIRE} length=4",
        f"new line.de bus1=d bus2=e {_WIRE} length=5",
        "new capacitor.bank bus1=e kvar=600",
        "new capcontrol.bank capacitor=bank element=line.de ptratio=60 ctratio=1",
        f"~ delay=50 delayoff=50 {capacitor}",
    ]
    for phase, kw in ((1, 700), (2, 450), (3, 900)):
        lines += [
            f"new transformer.r{phase} phases=1 buses=[c.{phase} d.{phase}] kvs=[7.2 7.2]",
            "~ kvas=[2000 2000] xhl=.1 %loadloss=.01",
            f"new regcontrol.r{phase} transformer=r{phase} winding=2 vreg=121 band=2 ptratio=60",
            "~ ctprim=200 r=2 x=4 delay=30",
            f"new load.e{phase} phases=1 bus1=e.{phase} kv=7.2 kw={kw} kvar={kw / 2} daily=day",
        ]
    return "\n".join([*lines, more, "set voltagebases=[12.47]", "calcvoltagebases", ""])
