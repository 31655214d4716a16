"""`add` and `remove`, against OpenDSS, pandapower and networks that were built whole."""

import pickle
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastrlf
from fastrlf import InputError, case, solve
from fastrlf.network import (
    Capacitor,
    Generator,
    Inverter,
    Line,
    Load,
    Source,
    TapRegulator,
    Transformer,
    Winding,
)
from tests.nodal.opendss import engine_for, phasors, voltages
from tests.support import ROOT, SHARED

CURVE = [(0.95, 1), (1.05, -1)]


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize(
    ("folder", "name", "count"),
    [(ROOT / "examples", "feeder.dss", 12), (SHARED / "opendss/8500-Node", "Master.dss", 1000)],
    ids=["example", "8500 nodes"],
)
def test_rooftop_units_agree_with_opendss(folder, name, count, tmp_path):
    if not folder.is_dir():
        pytest.skip("the reference folder ../shared is absent")
    script = shutil.copytree(folder, tmp_path / "circuit") / name
    net = fastrlf.read(script, unbalanced=True)
    nodes = np.random.default_rng(0).choice(net.load_legs[:, 0], count)
    units, lines = [], [f'redirect "{script}"']
    for number, node in enumerate(nodes):
        terminal = net.node_ids[node]
        kv = net.base_kv[net.node_bus[node]] / 3**0.5
        units.append(Generator(f"roof{number}", terminal, kw=4, kvar=-1))
        lines.append(
            f"new generator.roof{number} phases=1 bus1={terminal} kv={kv} kw=4 kvar=-1 "
            "vminpu=0.5 vmaxpu=2"
        )
    engine = engine_for("\n".join(lines))
    engine.Solution.Solve()
    larger = net.add(units)
    assert_allclose(phasors(solve(larger, tol=1e-9)), voltages(engine, larger), atol=1e-5)


@pytest.mark.slow
def test_a_balanced_spur_agrees_with_pandapower():
    pp = pytest.importorskip("pandapower")
    host = pytest.importorskip("pandapower.networks").case33bw()
    pole, house = pp.create_bus(host, 12.66), pp.create_bus(host, 0.4)
    pp.create_line_from_parameters(host, 17, pole, 2, 0.4, 0.3, 0, 0.1)
    pp.create_transformer_from_parameters(host, pole, house, 0.4, 12.66, 0.4, 3, 5, 0, 0)
    pp.create_load(host, house, 0.09, 0.02)
    pp.create_sgen(host, 29, 0.4)
    pp.create_shunt(host, 24, -0.3)
    pp.runpp(host, numba=False)
    windings = [Winding(34, 12.66), Winding(35, 0.4)]
    larger = case("case33bw").add(
        Line("spur", 18, 34, z1_ohm=0.4 + 0.3j, length=2, rate_a=100),
        Transformer("unit", windings, kva=400, r_percent=3, x_percent=4),
        [Load("ev", 35, kw=90, kvar=20), Generator("pv", 30, kw=400)],
        Capacitor("bank", 25, kvar=300),
    )
    result = solve(larger)
    assert_allclose(result.vm_pu, host.res_bus.vm_pu, atol=1e-7)
    loadings = [host.res_line.loading_percent.iloc[-1], host.res_trafo.loading_percent[0]]
    assert_allclose(result.loading_percent[-2:], loadings, rtol=1e-5)


@pytest.mark.parametrize(
    ("net", "bus"), [(case("case33bw"), 18), (case("ieee13", unbalanced=True), "675.1")]
)
def test_removing_what_was_added_restores_the_solution(net, bus, tmp_path):
    before = solve(net).vm_pu
    larger = net.add(
        Generator("roof", bus, kw=60),
        Inverter("curve", "roof", 0.07, volt_var=CURVE),
        Load("ev", bus, kw=20, kvar=5, model=2),
        Capacitor("bank", bus, kvar=30),
    )
    assert np.abs(solve(larger).vm_pu - before).max() > 1e-3
    fastrlf.write(larger, tmp_path / "net.npz")
    for stored in (larger, pickle.loads(pickle.dumps(larger)), fastrlf.read(tmp_path / "net.npz")):
        smaller = stored.remove(generators=["roof"], loads="ev", branches=["bank"])
        assert smaller.controls == net.controls
        assert_allclose(solve(smaller).vm_pu, before, atol=1e-12)
    assert_array_equal(solve(net).vm_pu, before)


def test_a_unit_beside_the_source_keeps_its_own_powers():
    net = case("case33bw")
    whole = solve(net)
    result = solve(net.add(Generator("roof", 1, kw=300, kvar=-50)))
    assert result.p_gen_mw == pytest.approx([whole.p_source_mw[0] - 0.3, 0.3])
    assert result.q_gen_mvar == pytest.approx([whole.q_source_mvar[0] + 0.05, -0.05])


def test_a_control_follows_its_generator_to_a_new_position():
    net = case("case33bw").add(Generator("first", 10, kw=0), Generator("second", 18, kw=50))
    net = net.add(Inverter("curve", len(net.gen_bus) - 1, 0.2, volt_var=CURVE))
    smaller = net.remove(generators="first")
    assert_allclose(solve(smaller).vm_pu, solve(net).vm_pu, atol=1e-9)


@pytest.mark.parametrize("net", [case("case33bw"), case("ieee13", unbalanced=True)])
def test_errors_name_what_is_unknown_or_repeated(net):
    bus = net.bus_ids[5].item()
    unit = Generator("roof", bus, kw=1)
    for edit, complaint in (
        (lambda: net.add(Load("ev", "nowhere", kw=1)), "load ev.*nowhere"),
        (lambda: net.add(unit).add(unit), "roof"),
        (lambda: net.add(Load("ev", bus, kw=1), Load("ev", bus, kw=2)), "ev"),
        (lambda: net.add(Inverter("curve", "ghost", 1)), "curve.*ghost"),
        (lambda: net.add(TapRegulator("tap", "ghost", 1, 0.02)), "tap.*ghost"),
        (lambda: net.add("a load"), "no element"),
        (lambda: net.remove(generators=["ghost"]), "ghost"),
        (lambda: net.remove(loads=["ghost"]), "ghost"),
        (lambda: net.remove(branches=["ghost"]), "ghost"),
        (lambda: net.remove(controls=["ghost"]), "ghost"),
    ):
        with pytest.raises(InputError, match=complaint):
            edit()


def test_a_generator_with_a_number_for_its_name_is_not_taken_for_another():
    net = case("case33bw").add(Generator("2", 10, kw=10), Generator("1", 18, kw=20))
    assert net.remove(generators="1").gen_name.tolist() == ["", "2"]
    assert net.remove(generators=1).gen_name.tolist() == ["", "1"]


def test_loads_that_cancel_keep_their_laws():
    heater, panel = Load("heater", 18, kw=500, model=2), Load("panel", 18, kw=-500)
    net = case("case33bw")
    assert_allclose(solve(net.add(heater, panel)).vm_pu, solve(net.add(heater).add(panel)).vm_pu)


def test_a_new_source_makes_no_generator_take_the_balance():
    with pytest.raises(InputError, match="source backup.*generator at bus 18"):
        case("case33bw").add(Generator("pv", 18, kw=100)).add(Source("backup", 18, 12.66))


@pytest.mark.parametrize(
    "heater",
    [
        Load("heater", "home.1.2", kw=5, model=2, connection="delta"),
        Load("heater", "home.1", kw=5, model=2, neutral=2),
        Load("heater", "home.1.0", kw=5, model=2),
    ],
)
def test_a_load_draws_its_rating_at_the_nominal_voltage_across_it(heater):
    windings = [Winding("mv.1", 7.2), Winding("pole.1.0", 0.12), Winding("pole.0.2", 0.12)]
    service = [
        Source("grid", "mv", 12.47),
        Transformer("unit", windings, kva=50, r_percent=[2, 2, 2], x_percent=[2, 2, 1.4]),
        Line("drop", "pole.1.2", "home.1.2", z_ohm=0.01 * np.eye(2)),
    ]
    built = fastrlf.UnbalancedNetwork([heater, *service])
    for net in (built, fastrlf.UnbalancedNetwork(service).add(heater)):
        result = solve(net)
        assert result.p_load_mw[0] == pytest.approx(0.005 * result.load_vm_pu[0] ** 2)
