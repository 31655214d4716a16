"""OpenDSS circuits, against OpenDSS's own solution."""

import os
import re
from typing import NamedTuple

import numpy as np
import pytest

import fastrlf
from fastrlf import ConvergenceError, InputError, UnsupportedError, read, solve
from fastrlf.io.opendss.script import solved_circuit
from tests.support import SHARED, needs_shared, voltages_by_bus

pytestmark = pytest.mark.usefixtures("quiet")

HEAD = """clear
new circuit.test bus1=hv basekv=66 pu=1.02 angle=10 mvasc3=900 mvasc1=900
new transformer.sub buses=[hv mv] conns=[delta wye] kvs=[66 11] kvas=[8000 8000] xhl=7
~ %loadloss=0.8 taps=[1 1.025] %noloadloss=0.2 %imag=0.5
new line.a bus1=mv bus2=a r1=0.3 x1=0.35 r0=0.9 x0=1.2 c1=250 c0=150 length=3
new load.a bus1=a kv=11 kw=1800 kvar=700 vminpu=0.5 vmaxpu=1.5
"""
TAIL = "set voltagebases=[66 11 3.3 0.4 0.208]\ncalcv\nset tolerance=1e-9\nsolve\n"
FREE = "vminpu=0.5 vmaxpu=1.5"  # so that a device keeps its power at any voltage


def for_each_phase(template):
    return "".join(template.format(k=phase, next=phase % 3 + 1) for phase in (1, 2, 3))


RING = """
    new line.b bus1=mv bus2=b r1=0.5 x1=0.3 length=2
    new line.s bus1=b bus2=a switch=yes
"""
REGULATORS = for_each_phase("""
    new transformer.r{k} phases=1 buses=[a.{k} r.{k}] kvs=[6.35 6.35] kvas=[2000 2000] xhl=0.5
    new regcontrol.r{k} transformer=r{k} winding=2 vreg=126 band=1 ptratio=52.9
""")
# What is added to HEAD. Each keeps the circuit balanced.
PARTS = {
    "plain": "",
    "capacitors": """
        new capacitor.c bus1=a kv=11 kvar=600 conn=delta
        new capacitor.off bus1=mv kv=11 kvar=900 states=[0]
    """,
    "reactors": f"""
        new reactor.r bus1=a bus2=b r=0.1 x=2
        new reactor.s bus1=b kv=11 kvar=300
        new load.b bus1=b kv=11 kw=500 {FREE}
    """,
    "generation": f"""
        new generator.g bus1=a kv=11 kw=400 pf=0.9 {FREE}
        new pvsystem.p bus1=a kv=11 kva=900 pmpp=800 {FREE}
        new storage.s bus1=mv kv=11 kwrated=300 kva=300 kwhrated=900 %stored=50
        ~ state=charging {FREE}
    """,
    "ring": RING,
    "open ring": f"{RING}open line.s 2\n",
    "regulator": f"{REGULATORS}new load.r bus1=r kv=11 kw=900 {FREE}\n",
    "three windings": f"""
        new transformer.t windings=3 buses=[a t2 t3] kvs=[11 3.3 0.4] kvas=[2000 2000 500]
        ~ xhl=6 xht=9 xlt=4
        new load.t2 bus1=t2 kv=3.3 kw=700 {FREE}
        new load.t3 bus1=t3 kv=0.4 kw=200 {FREE}
    """,
    "split phase": for_each_phase("""
        new transformer.s{k} phases=1 windings=3 buses=[a.{k} s{k}.1.0 s{k}.0.2]
        ~ kvs=[6.35 0.12 0.12] kvas=[50 50 50] %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4
        new line.s{k} phases=2 bus1=s{k}.1.2 bus2=h{k}.1.2
        ~ rmatrix=[0.02|0.005 0.02] xmatrix=[0.008|0.004 0.008]
        new load.h{k} phases=1 bus1=h{k}.1.2 kv=0.24 kw=30 vminpu=0.5 vmaxpu=1.5
    """),
    "source with its own negative sequence": "vsource.source.z1=[0.5 4] z2=[3 20] z0=[1 6]\n",
    "growth": "set year=2\n",
    "fixed Q": f"new load.q bus1=a kv=11 kw=500 kvar=200 model=6 {FREE}\nset loadmult=1.2\n",
    "settings": """
        set loadmult=1.3
        new load.off bus1=a kv=11 kw=900 enabled=no
        Load.a.kw=1500
        /* new load.x
           bus1=a */
    """,
}


def circuit(folder, body):
    (folder / "Master.dss").write_text(HEAD + body + TAIL)
    return folder / "Master.dss"


class Solution(NamedTuple):
    mean_vm: dict[str, float]  # over the phases, by bus
    source_mw: float
    nominal_load_mw: float


def opendss_solution(path):
    with solved_circuit(path, None) as dss:
        means = {}
        for name in dss.Circuit.AllBusNames():
            dss.Circuit.SetActiveBus(name)
            means[name] = np.mean(dss.Bus.puVmagAngle()[::2])
        load_kw = sum(load.kW() for load in dss.Loads)
        return Solution(means, -dss.Circuit.TotalPower()[0] / 1e3, load_kw / 1e3)


@pytest.mark.parametrize("part", PARTS)
def test_a_balanced_circuit_is_exact(part, tmp_path):
    path = circuit(tmp_path, PARTS[part])
    with pytest.warns(fastrlf.FastrlfWarning, match="single-phase equivalent"):
        net = read(path)
    result = solve(net)
    expected = opendss_solution(path)
    assert voltages_by_bus(net) == pytest.approx(expected.mean_vm, abs=1e-5)
    assert result.p_from_mw[0] == pytest.approx(expected.source_mw, abs=5e-3)
    assert -25 < result.va_degree[1] < -20  # the source's 10 degrees, less the transformer's 30


def test_an_open_switch_can_be_closed_later(tmp_path):
    closed = solve(read(circuit(tmp_path, PARTS["ring"])))
    opened = read(circuit(tmp_path, PARTS["open ring"]))
    np.testing.assert_allclose(
        solve(opened.replace(in_service={"Line.s": True})).vm_pu, closed.vm_pu
    )


def test_the_primary_alone_keeps_its_voltages_and_its_load(tmp_path):
    path = circuit(
        tmp_path,
        PARTS["split phase"] + f"new generator.g phases=1 bus1=h1.1.2 kv=0.24 kw=5 {FREE}\n",
    )
    whole = read(path)
    primary = read(path, primary_only=True)
    assert primary.bus_ids.tolist() == ["hv", "mv", "a"]
    assert primary.p_load_mw.sum() == pytest.approx(1.89)
    np.testing.assert_allclose(solve(primary).vm_pu, solve(whole).vm_pu[:3], atol=1e-6)


@pytest.mark.parametrize(
    ("body", "kind", "message"),
    [
        ("new isource.i bus1=a amps=5\n", UnsupportedError, "Isource.i"),
        ("new fault.f bus1=a.1 r=500\n", UnsupportedError, "Fault.f"),
        ("new line.x bus1=a bus2=b linecode=missing\n", InputError, "Master.dss, line 7"),
        ("redirect nowhere.dss\n", InputError, "line 7"),
        ("redirect master.dss\n", InputError, "redirect to itself"),
        ("doscmd touch ran\n", UnsupportedError, "line 7.*doscmd"),
        ("new generator.g bus1=a model=6 usermodel=evil.so\n", UnsupportedError, "user-written"),
        (
            "new load.big bus1=a kv=11 kw=9e4 vminpu=0 vlowpu=0\n",
            ConvergenceError,
            "OpenDSS itself cannot solve",
        ),
    ],
)
def test_refusals(body, kind, message, tmp_path):
    with pytest.raises(kind, match=message):
        read(circuit(tmp_path, body))
    assert os.listdir(tmp_path) == ["Master.dss"]


def test_reading_leaves_no_trace(tmp_path, monkeypatch):
    (tmp_path / "parts").mkdir()
    (tmp_path / "cwd").mkdir()
    monkeypatch.chdir(tmp_path / "cwd")
    (tmp_path / "parts" / "Shape.csv").write_text("1\n2\n")
    (tmp_path / "parts" / "More.DSS").write_text(
        "new loadshape.s npts=2 mult=(file=shape.csv) action=dblsave\n"
        "new load.b bus1=a kv=11 kw=200 daily=s\n"
    )
    settings = f"""
        set editor="touch {tmp_path}/ran" recorder=yes
        set datapath="{tmp_path}"
        set demandinterval=true
    """
    reports = f"""
        show voltages
        expo voltages {tmp_path}/out.csv
        save circuit dir=saved
        fileedit x
        plot profile
    """
    path = tmp_path / "Master.dss"
    path.write_text(HEAD + "Redirect PARTS\\more.dss ! Windows\n" + settings + TAIL + reports)
    before = sorted(tmp_path.rglob("*"))
    assert read(path).p_load_mw.sum() == pytest.approx(2)
    assert sorted(tmp_path.rglob("*")) == before
    assert os.getcwd() == str(tmp_path / "cwd")


@needs_shared
@pytest.mark.parametrize(
    ("name", "mean_error"),
    [
        ("13Bus/IEEE13Nodeckt.dss", 0.005),
        ("37Bus/ieee37.dss", 0.004),
        ("123Bus/IEEE123Master.dss", 0.004),
        ("LVTestCase/Master.dss", 0.001),
        ("8500-Node/Master.dss", 0.012),
    ],
)
def test_the_ieee_feeders_keep_their_load_and_stay_close(name, mean_error):
    net = read(SHARED / "opendss" / name)
    expected = opendss_solution(SHARED / "opendss" / name)
    assert net.p_load_mw.sum() == pytest.approx(expected.nominal_load_mw)
    expected_vm = [expected.mean_vm[str(bus)] for bus in net.bus_ids]
    assert np.abs(solve(net).vm_pu - expected_vm).mean() < mean_error


# These too keep the circuit balanced, but their nodes or their text do not show it plainly.
AWKWARD = {
    "bank beside a unit": f"""
        new transformer.p1 phases=1 buses=[a.1.3 b.1] kvs=[11 1.90526] kvas=[500 500] xhl=5
        new transformer.p2 phases=1 buses=[a.2.1 b.2] kvs=[11 1.90526] kvas=[500 500] xhl=5
        new transformer.p3 phases=1 buses=[a.3.2 b.3] kvs=[11 1.90526] kvas=[500 500] xhl=5
        new load.b bus1=b kv=3.3 kw=900 {FREE}
        new transformer.t buses=[a b] conns=[delta wye] kvs=[11 3.3] kvas=[1500 1500] xhl=5
    """,
    "capacitors between phases": for_each_phase(
        "new capacitor.c{k} phases=1 bus1=a.{k} bus2=a.{next} kv=11 kvar=300\n"
    ),
    "jumper within a bus": f"""
        new line.l phases=1 bus1=a.2 bus2=x.2 r1=.1 x1=.1
        new line.j phases=1 bus1=x.2 bus2=x.3 switch=yes
        new load.x phases=1 bus1=x.3 kv=6.35 kw=1 {FREE}
    """,
    "phases on high nodes": f"""
        new line.h bus1=a bus2=m.7.8.9 r1=.3 x1=.3
        new line.i bus1=m.7.8.9 bus2=b r1=.3 x1=.3
        new load.b bus1=b kv=11 kw=900 {FREE}
    """,
    "single-phase sources": """
        new vsource.s1 phases=1 bus1=a.1 basekv=6.35 angle=-20 r1=1 x1=9
        new vsource.s2 phases=1 bus1=a.2 basekv=6.35 angle=-140 r1=1 x1=9
        new vsource.s3 phases=1 bus1=a.3 basekv=6.35 angle=-260 r1=1 x1=9
    """,
    "xscarray": f"""
        new transformer.t buses=[a b] kvs=[11 3.3] kvas=[1500 1500] xscarray=[2]
        new load.b bus1=b kv=3.3 kw=900 {FREE}
    """,
    "quoted file": """
        new loadshape.s npts=2 mult="file=shape.csv"
        new loadshape.t npts=2 mult='file=shape.csv'
    """,
    "stray NUL": "\0\n",
}


@pytest.mark.parametrize("part", AWKWARD)
def test_awkward_circuits_keep_their_solution(part, tmp_path):
    (tmp_path / "shape.csv").write_text("1\n0.5\n")
    path = circuit(tmp_path, AWKWARD[part])
    with pytest.warns(fastrlf.FastrlfWarning) as said:
        net = read(path)
    assert len(said) == 1
    assert voltages_by_bus(net) == pytest.approx(opendss_solution(path).mean_vm, abs=1e-4)


@pytest.mark.parametrize("part", ["three windings", "split phase", "regulator"])
def test_missing_voltage_bases_are_worked_out(part, tmp_path):
    stated = read(circuit(tmp_path, PARTS[part]))
    (tmp_path / "Master.dss").write_text(HEAD + PARTS[part])
    derived = read(tmp_path / "Master.dss")
    np.testing.assert_allclose(derived.base_kv, stated.base_kv, rtol=1e-3)
    np.testing.assert_allclose(
        solve(derived).vm_pu * derived.base_kv, solve(stated).vm_pu * stated.base_kv, rtol=1e-4
    )


def test_an_equivalent_that_differs_says_so_with_the_figures(tmp_path):
    path = circuit(
        tmp_path, "new line.b bus1=a bus2=far r1=3 x1=3\nnew load.far bus1=far kv=11 kw=3000\n"
    )
    with pytest.warns(fastrlf.FastrlfWarning) as said:
        read(path)
    means, power, _ = opendss_solution(path)
    pattern = rf"in place of {power:.4g} .*worst bus, far, .*{means['far']:.4f}.*Load.far.*vminpu"
    assert re.search(pattern, str(said[1].message))


@needs_shared
def test_public_circuits_that_are_awkward():
    assert len(read(SHARED / "opendss/ckt5/Master_ckt5.dss").bus_ids) > 2900
    supplied = solve(read(SHARED / "opendss/NEVTestCase/NEVMASTER.DSS")).p_source_mw.sum()
    assert supplied == pytest.approx(27.8, rel=0.03)
