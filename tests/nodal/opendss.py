"""OpenDSS as the oracle, and random circuits for it."""

import numpy as np
import opendssdirect

import fastrlf

TIGHT = "set tolerance=1e-10 maxiterations=500 maxcontroliter=500"
_ENGINE = opendssdirect.NewContext()


def engine_for(script):
    _ENGINE.Basic.ClearAll()
    _ENGINE.Text.Commands(f"{script}\n{TIGHT}")
    return _ENGINE


def network_for(script, folder):
    (path := folder / "circuit.dss").write_text(script)
    return fastrlf.read(path, unbalanced=True)


def phasors(result):
    return result.vm_pu * np.exp(1j * np.radians(result.va_degree))


def voltages(engine, net):
    assert engine.Solution.Converged()
    assert engine.Circuit.AllNodeNames() == net.node_ids.tolist()
    volts = np.array(engine.Circuit.AllBusVolts()).view(complex)
    return volts / (net.base_kv[net.node_bus] * 1e3 / 3**0.5)


def currents_ka(engine, net):
    found = []
    for name in net.branch_ids.tolist():
        engine.Circuit.SetActiveElement(name)
        found += engine.CktElement.Currents()
    return np.array(found).view(complex) / 1e3


def control_states(engine, net):
    found = []
    for control in net.controls:
        if control.name.startswith("RegControl."):
            engine.RegControls.Name(control.name.partition(".")[2])
            found.append(engine.RegControls.TapNumber())
        else:
            engine.Capacitors.Name(control.capacitor.partition(".")[2])
            is_open = engine.CktElement.IsOpen(1, 0)
            found.append(0 if is_open else sum(engine.Capacitors.States()))
    return found


def _device(rng, name, bus, phases, kv, kw):
    """A load, generator or PV system, in any connection that the bus allows."""
    picked = rng.permutation(phases)[: rng.integers(1, len(phases) + 1)]
    is_delta = len(picked) > 1 and rng.random() < 0.5
    count = 1 if is_delta and len(picked) == 2 else len(picked)
    rated = kv / 3**0.5 if len(picked) == 1 else kv
    text = f"bus1={bus}.{'.'.join(map(str, picked))} phases={count} kv={rated:.6g} "
    text += "conn=delta " * is_delta
    kind, kw = rng.choice(["load"] * 6 + ["generator", "pvsystem"]), kw * rng.uniform(0.2, 1)
    if kind == "pvsystem":
        text += f"model={rng.integers(1, 3)}"
        return f"new pvsystem.{name} {text} pmpp={kw} kva={kw * 1.1} pf=-0.95"
    if kind == "generator":
        return (
            f"new generator.{name} {text} kw={kw} kvar={kw / 4} model={rng.choice([1, 2, 4, 5, 7])}"
        )
    model = rng.integers(1, 9)
    # A law that jumps can leave no solution there, so those get bounds far from the voltages.
    low, high = (
        (1.3, 1.4) if rng.random() < 0.2 else (0.6, 0.7) if rng.random() < 0.2 else (0.6, 1.3)
    )
    low, high = (0.99, 1.01) if model in (1, 5, 8) and rng.random() < 0.5 else (low, high)
    text += f"model={model} vminpu={low} vmaxpu={high} zipv=[.2 .3 .5 .4 .1 .5 .3] cvrwatts=.7"
    return f"new load.{name} {text} kw={kw} kvar={kw * rng.uniform(-0.2, 0.5)}"


def random_circuit(seed):
    rng, buses = np.random.default_rng(seed), [("b0", [1, 2, 3])]
    lines = [f"new circuit.random basekv=12.47 bus1=b0 pu={rng.uniform(0.98, 1.04)} mvasc3=300"]
    wire = "r1=0.3 x1=0.6 r0=0.8 x0=1.9 c1=9 c0=4 units=km"
    for k in range(1, rng.integers(3, 10)):
        parent, phases = buses[rng.integers(len(buses))]
        own = sorted(rng.permutation(phases)[: rng.choice([1, 2, 3, 3, 3])].tolist())
        nodes = ".".join(map(str, own))
        lines += [
            f"new line.l{k} phases={len(own)} bus1={parent}.{nodes} bus2=b{k}.{nodes} {wire} "
            f"length={rng.uniform(0.1, 2)}",
            _device(rng, f"m{k}", f"b{k}", own, 12.47, 300),
        ]
        buses.append((f"b{k}", own))
        unit = f"new transformer.t{k} xhl=3 %loadloss=1 %noloadloss=.2 %imag=.5"
        if len(own) == 3 and rng.random() < 0.7:
            high, low = rng.choice(["wye", "delta"], 2)
            lines += [
                f"{unit} buses=[b{k} s{k}] conns=[{high} {low}] kvs=[12.47 .48] kvas=[500 500] "
                f"taps=[1 {rng.uniform(0.97, 1.03)}]",
                f"new reactor.e{k} bus1=s{k} kv=.48 kvar=40",
                _device(rng, f"s{k}", f"s{k}", own, 0.48, 100),
            ]
        elif rng.random() < 0.5:
            lines += [
                f"{unit} phases=1 windings=3 buses=[b{k}.{own[0]} s{k}.1.0 s{k}.0.2] xht=3 xlt=2 "
                "kvs=[7.2 .12 .12] kvas=[50 50 50]",
                f"new load.h{k} phases=1 bus1=s{k}.1 kv=.12 kw={rng.uniform(2, 15)}",
                f"new load.w{k} phases=1 bus1=s{k}.1.2 kv=.24 kw={rng.uniform(2, 15)}",
            ]
    whole = [bus for bus, phases in buses if len(phases) == 3]
    if len(whole) > 2:
        lines.append(f"new line.loop bus1={whole[0]} bus2={whole[-1]} {wire} length=3")
        lines += [f"open line.loop {rng.integers(1, 3)}"] * (rng.random() < 0.4)
        lines.append(
            f"new capacitor.c bus1={whole[1]} kvar=300 conn={rng.choice(['wye', 'delta'])}"
        )
        lines += [f"new vsource.b bus1={whole[2]} basekv=12.47 mvasc3=20 mvasc1=20"] * (
            rng.random() < 0.3
        )
    return "\n".join([*lines, "set voltagebases=[12.47 .48 .208]", "calcvoltagebases", ""])


def controlled_circuit(regulator="", capacitor="type=kvar onsetting=300 offsetting=-400", more=""):
    """A long feeder with a ganged regulator, a bank of three further on, and a capacitor."""
    wire = "r1=0.3 x1=0.6 r0=0.8 x0=1.9 units=km"
    lines = [
        "new circuit.long basekv=12.47 bus1=a pu=1.01 mvasc3=300 mvasc1=280",
        "new transformer.main buses=[a b] kvs=[12.47 12.47] kvas=[9000 9000] xhl=.5 %loadloss=.01",
        "new regcontrol.main transformer=main winding=2 vreg=122 band=2 ptratio=60 ctprim=400",
        f"~ {regulator}",
        f"new line.bc bus1=b bus2=c {wire} length=4",
        f"new line.de bus1=d bus2=e {wire} length=5",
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
    day = "new loadshape.day npts=8 interval=3 mult=[.3 .2 .7 1.1 .9 1.4 1 .4]"
    return "\n".join(
        [lines[0], day, *lines[1:], more, "set voltagebases=[12.47]", "calcvoltagebases", ""]
    )
