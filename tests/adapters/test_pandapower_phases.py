"""runpp_3ph: against pandapower where that is right, and else against runpp and OpenDSS."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandapower.control import DiscreteTapControl

import fastrlf
from fastrlf.adapters.pandapower import from_pandapower, runpp_3ph
from tests.adapters.pandapower_nets import make, reference
from tests.nodal.opendss import engine_for

pytestmark = pytest.mark.usefixtures("quiet")
VM = ["vm_a_pu", "vm_b_pu", "vm_c_pu"]


def with_zero_sequence(net, group):
    net.ext_grid[["s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"]] = 200, 0.2, 1.5, 0.3
    for key in ("r{}_ohm_per_km", "x{}_ohm_per_km", "c{}_nf_per_km"):
        net.line[key.format(0)] = 2 * net.line[key.format("")]
    net.trafo[["vk0_percent", "vkr0_percent"]] = net.trafo[["vk_percent", "vkr_percent"]]
    net.trafo[["mag0_percent", "mag0_rx", "si0_hv_partial"]] = 100, 0.1, 0.8
    net.trafo["vector_group"] = group
    net.trafo3w["vector_group"] = "YNyn0d5"
    return net


def village(group, shift):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [20, 0.4, 0.4])
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_transformer_from_parameters(net, 0, 1, 0.4, 20, 0.4, 1, 4, 0, 0, shift)
    pp.create_line_from_parameters(net, 1, 2, 0.2, 0.2, 0.08, 200, 0.3)
    pp.create_asymmetric_load(net, 2, 0.03, 0.01, 0.02, 0.01)
    pp.create_asymmetric_load(net, 2, 0.02, 0, 0.01, type="delta")
    pp.create_asymmetric_sgen(net, 1, 0, 0.01, 0)
    pp.create_load(net, 2, 0.03, 0.01)
    return with_zero_sequence(net, group)


@pytest.mark.parametrize(
    "maker",
    [
        *(
            lambda s=s: pn.ieee_european_lv_asymmetric(s)
            for s in ("on_peak_566", "off_peak_1", "off_peak_1440")
        ),
        lambda: village("Dyn", 150),
        lambda: village("Yzn", 150),
        lambda: village("YNyn", 0),
    ],
)
def test_the_tables_equal_pandapowers(maker):
    net = maker()
    expected = copy.deepcopy(net)
    pp.runpp_3ph(expected, numba=False)
    runpp_3ph(net)
    # On the long feeder pandapower stops early: its current changes along unloaded lines.
    is_long = len(net.bus) > 3
    tolerances = {"atol": 1e-2, "rtol": 1e-3} if is_long else {"atol": 1e-5, "rtol": 1e-4}
    for name in ("line", "trafo", "asymmetric_load", "asymmetric_sgen", "load", "ext_grid", "bus"):
        theirs = expected[f"res_{name}_3ph"]
        ours = net[f"res_{name}_3ph"]
        misses_a_current = net.trafo.vector_group[0] == "YNyn" and name in ("ext_grid", "bus")
        if misses_a_current:  # then only pandapower's voltages are right
            theirs = theirs.filter(regex="^v")
            ours = ours.filter(regex="^v")
        if len(theirs):
            pd.testing.assert_frame_equal(ours, theirs, obj=name, **tolerances)
    assert_allclose(net.res_bus_3ph[VM], expected.res_bus_3ph[VM], rtol=0, atol=1e-5)
    assert_allclose(
        fastrlf.solve(from_pandapower(net, unbalanced=True)).vm_pu,
        net.res_bus_3ph[VM].to_numpy().ravel(),
        atol=1e-6,
    )


@pytest.mark.parametrize("name", ["multivoltage", "cigre_mv", "mv_oberrhein", "simple"])
def test_no_element_is_dropped(name):
    net = with_zero_sequence(make(name), "Dyn5")
    runpp_3ph(net)
    reference(net)
    for column in VM:
        assert_allclose(net.res_bus_3ph[column], net.res_bus.vm_pu, atol=1e-6)
    assert_allclose(3 * net.res_ext_grid_3ph.p_b_mw, net.res_ext_grid.p_mw, atol=1e-4)
    assert_allclose(3 * net.res_gen_3ph.q_c_mvar, net.res_gen.q_mvar, atol=1e-4)


@pytest.mark.parametrize(
    ("group", "shift", "windings"),
    [
        ("YNd", 30, "buses=[a b] conns=[wye delta]"),
        ("Dd0", 0, "buses=[a b] conns=[delta delta]"),
        ("Dy1", 30, "buses=[a b.1.2.3.4] conns=[delta wye]"),
        ("Yd", 30, "buses=[a.1.2.3.4 b] conns=[wye delta]"),
        ("Yyn", 0, "buses=[a.1.2.3.4 b] conns=[wye wye]"),
    ],
)
def test_other_vector_groups_agree_with_opendss(group, shift, windings):
    net = village(group, shift)
    net.asymmetric_load.loc[0, "in_service"] = False  # only the load in delta stays
    net.asymmetric_sgen["in_service"] = False
    net.load["in_service"] = False
    runpp_3ph(net)
    x = 1.1 * 20**2 / 200 / np.hypot(0.2, 1)  # the grid's ohms, from its short-circuit power
    law = "phases=1 kv=.4 kvar=0 vminpu=.5 vmaxpu=2"
    engine = engine_for(
        f"""new circuit.v bus1=a basekv=20 pu=1.02
        ~ z1=[0 1e-7] z2=[{0.2 * x} {x}] z0=[{0.45 * x} {1.5 * x}]
        new transformer.t {windings} kvs=[20 .4] kvas=[400 400] xhl={15**0.5} %loadloss=1
        new line.l bus1=b bus2=c r1=.04 x1=.016 r0=.08 x0=.032 c1=0 c0=0
        new load.ab bus1=c.1.2 kw=20 {law}
        new load.ca bus1=c.3.1 kw=10 {law}"""
    )
    engine.Solution.Solve()
    engine.Circuit.SetActiveBus("c")
    theirs = np.array(engine.Bus.Voltages()).view(complex) / (400 / 3**0.5)
    row = net.res_bus_3ph.loc[2]
    ours = np.array(
        [row[f"vm_{k}_pu"] * np.exp(1j * np.radians(row[f"va_{k}_degree"])) for k in "abc"]
    )
    assert_allclose(np.diff(ours), np.diff(theirs), atol=1e-5)


def test_an_overload_and_missing_data_are_errors():
    net = village("Dyn", 150)
    net.load["scaling"] = 100.0
    with pytest.raises(pp.LoadflowNotConverged, match="times the most"):
        runpp_3ph(net)
    with pytest.raises(fastrlf.InputError, match="line has no column r0_ohm_per_km"):
        runpp_3ph(make("case33bw"))


def test_tap_controllers_act_on_three_phases():
    net = with_zero_sequence(make("mv_oberrhein"), "Dyn")
    DiscreteTapControl(net, [114, 142], 1.04, 1.06)
    one, three = (
        fastrlf.solve(from_pandapower(net, controls=True, unbalanced=flag))
        for flag in (False, True)
    )
    assert three.operations.all()
    assert_allclose(three.vm_pu[::3][: len(one.vm_pu)], one.vm_pu, atol=2e-6)


def test_no_change_is_missed_between_calls():
    net = village("Dyn", 150)
    pp.create_gen(net, 1, 0.01, vm_pu=1.0)
    pp.create_shunt(net, 2, -0.01)
    runpp_3ph(net)
    for table, column, value in [
        ("asymmetric_load", "p_a_mw", 0.05),
        ("asymmetric_load", "type", "delta"),
        ("asymmetric_sgen", "p_b_mw", 0.04),
        ("load", "bus", 1),
        ("load", "const_z_p_percent", 90),
        ("line", "r0_ohm_per_km", 0.9),
        ("trafo", "vn_hv_kv", 21),
        ("trafo", "vector_group", "Yzn"),
        ("ext_grid", "vm_pu", 1.0),
        ("ext_grid", "s_sc_max_mva", 5),
        ("gen", "p_mw", 0.03),
        ("gen", "vm_pu", 0.93),
        ("shunt", "q_mvar", -0.03),
    ]:
        net[table].loc[0, column] = value
        runpp_3ph(net)
        expected = fastrlf.solve(from_pandapower(net, unbalanced=True), tol=1e-9).vm_pu
        assert_allclose(net.res_bus_3ph[VM].to_numpy().ravel(), expected, atol=2e-8)


def test_mag0_percent_means_what_the_installed_version_means(monkeypatch, tmp_path):
    net = pp.networks.ieee_european_lv_asymmetric()
    expected = fastrlf.solve(from_pandapower(net, unbalanced=True)).vm_pu
    net.trafo["mag0_percent"] /= 100
    net["version"] = "3.3.3"
    pp.to_json(net, str(tmp_path / "old.json"))
    with pytest.warns(fastrlf.FastrlfWarning, match="took mag0_percent for a ratio"):
        read = fastrlf.read(tmp_path / "old.json", unbalanced=True)
    assert np.abs(fastrlf.solve(read).vm_pu - expected).max() > 1e-4
    monkeypatch.setattr(pp, "__version__", "3.3.3")
    found = fastrlf.solve(from_pandapower(net, unbalanced=True)).vm_pu
    np.testing.assert_allclose(found, expected, atol=1e-12)
