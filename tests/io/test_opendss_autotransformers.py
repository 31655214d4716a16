"""Autotransformers, against OpenDSS's own solution."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastrlf
from tests.nodal.opendss import engine_for, network_for, phasors, voltages

SOURCE = "new circuit.auto bus1=high basekv=220 mvasc3=4000 mvasc1=3500"
LOADS = """
new load.even bus1=low kv=110 kw=40000 pf=0.95
new load.uneven phases=1 bus1=low.2 kv=63.5 kw=9000 pf=0.9
"""
BASES = "set voltagebases=[220 110 20]\ncalcvoltagebases"
UNIT = """
new autotrans.t phases=3 windings=2 xhx=8 %imag=0.3 %noloadloss=0.05
~ wdg=1 bus=high conn=s kv=220 kva=100000 %r=0.2
~ wdg=2 bus=low conn=w kv=110 kva=100000 %r=0.2
"""
UNITS = {
    "two windings": UNIT,
    "tapped": UNIT + "~ wdg=1 tap=1.04 wdg=2 tap=0.98",
    "delta tertiary": UNIT.replace("windings=2", "windings=3 xht=20 xxt=12")
    + "~ wdg=3 bus=third conn=d kv=20 kva=30000\nnew reactor.third bus1=third kv=20 kvar=5000",
    "earthed through a reactor": UNIT.replace("bus=low", "bus=low.1.2.3.4")
    + "new reactor.star phases=1 bus1=low.4 r=1 x=5",
    "crossed phases": UNIT.replace("bus=low", "bus=low.2.3.1"),
    "bank": "".join(
        f"new autotrans.t{phase} phases=1 windings=2 xhx=8 buses=[high.{phase} low.{phase}] "
        "kvs=[127 63.5] kvas=[33000 33000]\n"
        for phase in (1, 2, 3)
    ),
    "beside one that is disabled": UNIT + UNIT.replace(".t ", ".spare ") + "~ enabled=no",
}


@pytest.mark.parametrize("unit", UNITS)
def test_voltages_and_powers_are_those_of_opendss(unit, tmp_path):
    script = "\n".join([SOURCE, UNITS[unit], LOADS, BASES])
    net = network_for(script, tmp_path)
    result = fastrlf.solve(net, tol=1e-9)
    engine = engine_for(script)
    engine.Solution.Solve()
    assert_allclose(phasors(result), voltages(engine, net), atol=1e-7)

    is_unit = np.char.startswith(net.branch_ids, "AutoTrans.")
    supplied_mw = -engine.Circuit.TotalPower()[0] / 1e3
    assert result.p_from_mw[is_unit].sum() == pytest.approx(supplied_mw, rel=1e-6)


@pytest.mark.parametrize("unit", ["two windings", "bank"])
def test_the_low_side_gets_its_own_voltage_base(unit, tmp_path):
    net = network_for("\n".join([SOURCE, UNITS[unit], LOADS]), tmp_path)
    assert_allclose(net.base_kv, [220, 110], rtol=1e-3)


def test_an_open_high_side_leaves_the_low_side_dead(tmp_path):
    net = network_for("\n".join([SOURCE, UNIT, LOADS, BASES, "open autotrans.t 1"]), tmp_path)
    with pytest.warns(fastrlf.FastrlfWarning, match="low"):
        assert np.isnan(fastrlf.solve(net).vm_pu[3:]).all()


def test_an_open_low_side_is_refused_by_name(tmp_path):
    with pytest.raises(fastrlf.UnsupportedError, match="AutoTrans.t is open on its low side"):
        network_for("\n".join([SOURCE, UNIT, LOADS, BASES, "open autotrans.t 2"]), tmp_path)
