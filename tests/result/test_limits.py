"""One solve's violations, and its customers' voltages against OpenDSS and closed forms."""

import pickle

import numpy as np
import pytest

import fastrlf
from fastrlf import FastrlfWarning, InputError, case, solve
from fastrlf.network import Generator, Line, Load, Reactor, Source, Switch, Transformer, Winding
from fastrlf.network.earthed import earthed_buses
from fastrlf.network.limits import with_voltage_limits
from fastrlf.result.single import violations_of
from tests.nodal.opendss import engine_for, network_for
from tests.support import two_bus_voltages, two_buses

WIRE = "r1=0.3 x1=0.1 r0=0.9 x0=0.3 c1=0 c0=0 units=km"
FOUR_WIRE = """new circuit.four basekv=11 bus1=mv
new transformer.t buses=[mv kiosk.1.2.3.4] conns=[delta wye] kvs=[11 .4] kvas=[315 315] xhl=4
new reactor.rod phases=1 bus1=kiosk.4 r=3 x=0
new line.lane phases=4 bus1=kiosk.1.2.3.4 bus2=barn.1.2.3.4 length=.4 units=km
~ rmatrix=[.35|.05 .35|.05 .05 .35|.05 .05 .05 .35] xmatrix=[.8|.7 .8|.7 .7 .8|.7 .7 .7 .8]
~ cmatrix=[0|0 0|0 0 0|0 0 0 0]
new load.house phases=1 bus1=barn.1.4 kv=.23 kw=16 vminpu=.5
new load.mill bus1=barn.1.2.3.4 kv=.4 kw=6 vminpu=.5 vmaxpu=1.5
new load.welder phases=1 bus1=barn.2.3 kv=.4 kw=5 vminpu=.5 vmaxpu=1.5
set voltagebases=[11 .4]
calcvoltagebases
"""
DELTA = f"""new circuit.delta basekv=12.47 bus1=mv
new transformer.t buses=[mv yard] conns=[delta delta] kvs=[12.47 .48] kvas=[500 500] xhl=4
new line.feed bus1=yard bus2=shop {WIRE} length=.3
new line.spur bus1=shop bus2=shed {WIRE} length=.1
new capacitor.stray phases=1 bus1=shop.1 kv=.277 kvar=.0003
new load.motor bus1=shop conn=delta kv=.48 kw=90 vminpu=.5
new load.oven phases=1 bus1=shop.3.1 conn=delta kv=.48 kw=40 vminpu=.5
set voltagebases=[12.47 .48]
calcvoltagebases
"""
CENTRE_TAP = f"""new circuit.split basekv=12.47 bus1=mv
new transformer.t phases=1 windings=3 buses=[mv.2 pole.1.0 pole.0.2] kvs=[7.2 .12 .12]
~ kvas=[25 25 25] xhl=2 xht=2 xlt=1.4
new line.drop phases=2 bus1=pole.1.2 bus2=home.1.2 {WIRE} length=.05
new load.lights phases=1 bus1=home.1 kv=.12 kw=7 vminpu=.5
new load.dryer phases=1 bus1=home.1.2 kv=.24 kw=9 vminpu=.5
new load.both phases=2 bus1=home.1.2 kv=.208 kw=4 vminpu=.5
set voltagebases=[12.47 {0.12 * 3**0.5}]
calcvoltagebases
"""
HIGH_LEG = f"""new circuit.high basekv=12.47 bus1=mv
new transformer.light phases=1 windings=3 buses=[mv.1 pole.1.0 pole.0.2] kvs=[7.2 .12 .12]
~ kvas=[50 50 50] xhl=2 xht=2 xlt=1.4
new transformer.power phases=1 buses=[mv.2 pole.2.3] kvs=[7.2 .24] kvas=[25 25] xhl=2
new line.drop bus1=pole bus2=shop {WIRE} length=.03
new load.lights phases=1 bus1=shop.1 kv=.12 kw=5 vminpu=.5
new load.motor bus1=shop conn=delta kv=.24 kw=15 vminpu=.5
set voltagebases=[12.47]
calcvoltagebases
setkvbase bus=pole kvll=.24
setkvbase bus=shop kvll=.24
"""


def volts_across(engine, load):
    """OpenDSS's voltage across each leg of a load."""
    engine.Loads.Name(load)
    volts = np.array(engine.CktElement.Voltages()).view(complex)
    if engine.Loads.IsDelta() and engine.Loads.Phases() == 3:
        return np.abs(volts - np.roll(volts, -1))
    return np.abs(volts[:-1] - volts[-1])


def broken(result):
    return [(violation.kind, violation.element) for violation in violations_of(result)]


@pytest.mark.parametrize(
    ("script", "nominal_volts"),
    [
        (FOUR_WIRE, {"house": 400 / 3**0.5, "mill": 400 / 3**0.5, "welder": 400}),
        (DELTA, {"motor": 480, "oven": 480}),
        (CENTRE_TAP, {"lights": 120, "dryer": 240, "both": 120}),
        (HIGH_LEG, {"lights": 120, "motor": 240}),
    ],
    ids=["four-wire", "delta", "centre tap", "high leg"],
)
def test_customers_have_the_voltage_across_their_terminals(script, nominal_volts, tmp_path):
    engine = engine_for(script)
    engine.Solution.Solve()
    expected = []
    for load, nominal in nominal_volts.items():
        legs = volts_across(engine, load) / nominal
        expected.append(legs[np.abs(legs - 1).argmax()])
    net = with_voltage_limits(network_for(script, tmp_path), 0.8, 1.1)
    result = solve(net)
    np.testing.assert_allclose(result.load_vm_pu, expected, atol=1e-6)
    assert [kind for kind, _ in broken(result) if "voltage" in kind] == []

    strict = with_voltage_limits(net, 0.999)
    worst = next(entry for entry in violations_of(solve(strict)) if entry.table == "load")
    assert (worst.kind, worst.value) == ("undervoltage", pytest.approx(min(expected), abs=1e-6))

    batch = fastrlf.solve_batch(strict, strict.p_load_mw[None], outputs=["voltages", "summary"])
    np.testing.assert_allclose(batch.load_vm_pu[0], expected, atol=2e-6)
    assert batch.undervoltage_pu[0] == pytest.approx(0.999 - min(expected), abs=2e-6)


def test_an_unearthed_bus_without_load_is_judged_between_phases(tmp_path):
    net = with_voltage_limits(network_for(DELTA, tmp_path), 0.99, 1.01)
    assert net.bus_ids[earthed_buses(net)].tolist() == ["mv"]
    result = solve(net)
    assert result.vm_pu.max() > 1.05  # to earth, which no customer sees
    at_shed = [found.value for found in violations_of(result) if "shed" in found.element]
    assert at_shed == pytest.approx(sorted(result.vm_ll_pu[net.bus_ids == "shed"][0]))
    assert "overvoltage" not in dict(broken(result))


@pytest.mark.parametrize("name", ["ieee13", "ieee123"])
def test_the_bundled_feeders_are_earthed(name):
    net = case(name, unbalanced=True)
    is_supplied = np.bincount(net.node_bus, solve(net).is_phase) > 0
    assert earthed_buses(net)[is_supplied].all()


def four_wire_lane(*devices):
    windings = [Winding("mv", 11, "delta"), Winding("kiosk", 0.4, neutral=4)]
    impedance = 0.05 + 0.7j + np.eye(4) * (0.3 + 0.08j)
    elements = [
        Source("grid", "mv", 11),
        Transformer("unit", windings, kva=315, r_percent=1.1, x_percent=4),
        Reactor("rod", "kiosk.4", 3),
        Line("lane", "kiosk.1.2.3.4", "barn.1.2.3.4", z_ohm=impedance, length=0.45, rate_a=100),
    ]
    return with_voltage_limits(fastrlf.UnbalancedNetwork([*elements, *devices]), 0.85, 1.1)


def test_a_node_without_load_is_judged_to_its_neutral_and_the_neutral_is_not_judged():
    result = solve(four_wire_lane(Generator("roof", "barn.1", kw=27, neutral=4)))
    phasors = result.vm_pu * np.exp(1j * np.radians(result.va_degree))
    at = dict(zip(result.network.node_ids, phasors, strict=True))
    assert abs(at["barn.1"]) < 1.1
    assert broken(result) == [
        ("overvoltage", "node barn.1"),
        ("overload", "branch lane (kiosk-barn)"),
    ]
    assert violations_of(result)[0].value == pytest.approx(abs(at["barn.1"] - at["barn.4"]))


def test_a_generator_is_judged_where_no_load_has_its_terminals():
    pump = Load("pump", "barn", kw=1, connection="delta")
    result = solve(four_wire_lane(pump, Generator("roof", "barn.1", kw=24, neutral=4)))
    assert broken(result) == [("overvoltage", "generator roof at bus barn")]


def test_the_table_gives_each_broken_limit_with_its_value():
    net = two_buses(vm_min_pu=0.97, vm_max_pu=1.0, rate_mva=2.0, max_loading_percent=50)
    result = solve(net)
    table = result.violations()
    vm_pu = two_bus_voltages(1.0, 0.5, 0.02, 0.04)[0]
    assert table.kind.tolist() == ["undervoltage", "overload"]  # the source is on its limit
    assert table.element.tolist() == ["bus 2", "branch 1-2 (row 1)"]
    assert table.value.tolist() == pytest.approx([vm_pu, 100 * abs(1 + 0.5j) / vm_pu / 2])
    assert table.limit.tolist() == [0.97, 50]
    assert table.attrs["unchecked"] == []
    assert result.load_vm_pu[1] == pytest.approx(vm_pu)


def test_a_limit_that_is_not_stated_is_not_reported_as_kept():
    result = solve(two_buses())
    assert result.unchecked_limits == ("undervoltage", "overvoltage", "overload")
    with pytest.warns(FastrlfWarning, match="no voltage was checked"):
        assert result.violations().attrs["unchecked"] == list(result.unchecked_limits)
    assert solve(two_buses(vm_min_pu=0.5)).violations().attrs["unchecked"] == [
        "overvoltage",
        "overload",
    ]


def test_a_failed_solve_has_checked_nothing():
    result = solve(two_buses(p=100, vm_min_pu=0.9), check=False)
    assert len(result.unchecked_limits) == 4
    assert np.isnan(result.unsupplied_mw)
    with pytest.warns(FastrlfWarning, match="no operating point"):
        assert result.violations().empty


@pytest.mark.filterwarnings("ignore:.*unsupplied")
def test_unsupplied_load_is_that_of_the_call_also_after_pickling():
    net = case("case33bw").replace(in_service={15: False}, vm_min_pu=0.8)
    p_load_mw = 2 * net.p_load_mw
    p_load_mw[16] = -0.5  # which must not cancel its neighbour's load
    result = solve(net, p_load_mw)
    for each in (result, pickle.loads(pickle.dumps(result))):
        assert each.unsupplied_mw == pytest.approx(0.18)
        assert broken(each) == [("unsupplied", "bus 18"), ("unsupplied", "bus 17")]
        assert np.flatnonzero(np.isnan(each.load_vm_pu)).tolist() == [16, 17]


@pytest.mark.filterwarnings("ignore:.*unsupplied")
def test_a_customer_that_is_cut_off_is_named():
    net = four_wire_lane(Load("house", "barn.1", kw=5, neutral=4))
    result = pickle.loads(pickle.dumps(solve(net.replace(in_service={"lane": False}))))
    assert result.unsupplied_mw == pytest.approx(0.005)
    assert broken(result) == [("unsupplied", "load house at bus barn")]
    assert np.isnan(result.load_vm_pu).all()


@pytest.mark.filterwarnings("ignore:.*(unsupplied|star point)")
@pytest.mark.parametrize("neutral", [0, 4])
def test_a_load_that_loses_one_phase_loses_a_third(neutral):
    net = four_wire_lane(Load("mill", "barn", kw=9, neutral=neutral, model=2, kv=0.4))
    is_closed = np.array(net.conductor_closed)
    is_closed[np.flatnonzero(net.branch_ids[net.conductor_branch] == "lane")[0]] = False
    net = net.replace(conductor_closed=is_closed)
    result = solve(net)
    assert result.unsupplied_mw == pytest.approx(0.003)
    assert not result.load_vm_pu[0] > 0.1
    assert ("unsupplied", "load mill at bus barn") in broken(result)
    batch = fastrlf.solve_batch(net, [[0.006]], outputs="summary")
    assert batch.unsupplied_mw[0] == pytest.approx(0.002)


@pytest.mark.parametrize("limits", [(1.1, 0.9), (-1, None), (None, np.nan), ("low", None)])
def test_senseless_voltage_limits_are_refused(limits):
    with pytest.raises(InputError, match="vm_m"):
        with_voltage_limits(two_buses(), *limits)


@pytest.mark.parametrize("factor", [0.3, 0.8, 1])
def test_an_open_three_pole_switch_with_a_solid_neutral_cuts_its_customers_off(factor):
    upstream = Load("house", "barn.1", kw=8, neutral=4)
    net = four_wire_lane(
        upstream,
        Switch("switch", "barn", "shed", closed=False),
        Line("neutral", "barn.4", "shed.4", z_ohm=[[0.1]]),
        Load("lamp", "shed.2", kw=5, neutral=4),
        Load("motor", "shed", kw=9, connection="delta"),
    )
    loads = factor * net.p_load_mw
    result = solve(net, loads)
    alone = solve(four_wire_lane(upstream), loads[:1])
    assert result.load_vm_pu == pytest.approx([alone.load_vm_pu[0], 0, 0], abs=1e-5)
    assert result.unsupplied_mw == pytest.approx(factor * 0.014)
    table = fastrlf.solve_batch(net, loads[None], outputs="summary").violations()
    assert set(zip(table.kind, table.element, strict=True)) == set(broken(result))
