"""The drop-in and the converter, against pandapower itself."""

import copy
import inspect

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower.control import ConstControl, DiscreteTapControl, run_control
from pandapower.control.basic_controller import Controller
from pandapower.converter.pypower import to_ppc
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import fastrlf
from fastrlf.adapters.pandapower import from_pandapower, runpp, solve_profiles
from tests.adapters.pandapower_nets import NETS, assert_same_tables, make, reference, zip_loads

pytestmark = pytest.mark.usefixtures("quiet")


def compare(net, network_too=True, **options):
    expected = copy.deepcopy(net)
    reference(expected, **options)
    runpp(net, numba=False, **options)
    assert_same_tables(net, expected)
    if network_too:
        network = from_pandapower(net, **options)
        result = fastrlf.solve(network, enforce_q_limits=options.get("enforce_q_lims", False))
        assert network.bus_ids.tolist() == net.bus.index.tolist()
        np.testing.assert_allclose(result.vm_pu, expected.res_bus.vm_pu, rtol=0, atol=1e-7)
        np.testing.assert_allclose(result.va_degree, expected.res_bus.va_degree, rtol=0, atol=1e-5)
        for kind in ("line", "trafo"):
            table = result.branch_table().loc[[f"{kind} {k}" for k in net[kind].index]]
            np.testing.assert_allclose(
                table.loss_mw, expected[f"res_{kind}"].pl_mw.fillna(0), atol=1e-6
            )
            loading = expected[f"res_{kind}"].loading_percent.fillna(0)
            np.testing.assert_allclose(table.loading_percent, loading, atol=1e-3)


def close_ties(net):
    net.switch["closed"] = net.line["in_service"] = True


def outage(net):
    net.line.loc[net.line.index[[len(net.line) // 2, -1]], "in_service"] = False


@pytest.mark.parametrize("change", [None, close_ties, zip_loads, outage])
@pytest.mark.parametrize("name", NETS)
def test_every_table_equals_pandapowers(name, change):
    net = make(name)
    if change:
        change(net)
    compare(net, network_too=change is not zip_loads or name in ("case33bw", "kerber"))


@pytest.mark.parametrize(
    "maker", [name for name in dir(pn) if name.startswith(("create_kerber_", "kb_extrem_"))]
)
def test_the_kerber_family(maker):
    compare(getattr(pn, maker)(), network_too=False)


@pytest.mark.parametrize("case", ["good", "average", "bad"])
@pytest.mark.parametrize(
    "kind",
    [
        ("short", "cable", "single"),
        ("short", "cable", "multiple"),
        ("middle", "cable", "multiple"),
        ("middle", "C&OHL", "multiple"),
        ("long", "cable", "multiple"),
        ("long", "C&OHL", "multiple"),
    ],
)
def test_the_dickert_family(kind, case):
    compare(pn.create_dickert_lv_network(*kind, case), network_too=False)


@pytest.mark.parametrize("with_zip", [False, True])
@pytest.mark.parametrize("name", ["simple", "multivoltage", "cigre_mv"])
def test_reactive_limits(name, with_zip):
    net = make(name)
    if name == "cigre_mv":  # it has no generators; two get one bus, and one the source's
        far_bus = net.load.bus.iloc[-1]
        pp.create_gens(net, [far_bus, far_bus, net.ext_grid.bus.iloc[0]], 0.1, 1.03)
    net.gen["min_q_mvar"] = -0.2
    net.gen["max_q_mvar"] = np.linspace(0.1, 0.3, len(net.gen))
    if with_zip:
        zip_loads(net)
    compare(net, network_too=not with_zip, enforce_q_lims=True)
    assert (
        np.isclose(net.res_gen.q_mvar, net.gen.max_q_mvar).any()
        or np.isclose(net.res_gen.q_mvar, -0.2).any()
    )


def test_rare_elements():
    net = make("cigre_mv")
    pp.create_dcline(net, 5, 13, 0.3, 2, 0.01, 0.96, 0.99)
    pp.create_ward(net, 4, 0.1, 0.05, 0.02, 0.01)
    pp.create_motor(net, 7, 0.1, 0.9)
    pp.create_impedance(net, 6, 14, 0.4, 0.5, 10, gf_pu=1e-3, bt_pu=2e-3)
    fused, behind, off = pp.create_buses(net, 3, 20, in_service=[True, True, False])
    pp.create_switch(net, 3, fused, "b")
    pp.create_switch(net, 3, behind, "b", z_ohm=0.5)
    for bus in (fused, behind, off):
        pp.create_load(net, bus, 0.2)
        pp.create_line(net, 3, bus, 1, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_ext_grid(net, 10, 0.97, -36)
    compare(net)


@pytest.mark.parametrize(
    "options",
    [
        {"trafo_model": "pi"},
        {"calculate_voltage_angles": False},
        {"init": "results"},
        {"neglect_open_switch_branches": True},
    ],
    ids=str,
)
def test_options_reach_the_model(options):
    net = make("multivoltage")
    reference(net)
    compare(net, network_too=False, **options)


def test_stored_options_and_the_signature():
    net = make("simple")
    pp.set_user_pf_options(net, trafo_model="pi", trafo_loading="power")
    compare(net, network_too=False)
    found, expected = (inspect.signature(f).parameters.values() for f in (runpp, pp.runpp))
    assert [(p.name, p.default) for p in found] == [(p.name, p.default) for p in expected]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda net: pp.create_svc(net, 3, 1, -10, 1.0, 90), {}, "svc 0"),
        (lambda net: pp.create_ssc(net, 3, 0, 5), {}, "ssc 0"),
        (
            lambda net: net.update(fuel_cell=pd.DataFrame({"in_service": [False, True]})),
            {},
            "fuel_cell 1",
        ),
        (len, {"tdpf": True}, "tdpf"),
    ],
)
def test_what_is_not_modelled_is_refused_by_name(change, options, message):
    net = make("case33bw")
    change(net)
    for call in (runpp, from_pandapower):
        with pytest.raises(fastrlf.UnsupportedError, match=message):
            call(net, **options)


def test_a_failure_raises_pandapowers_error_and_spoils_nothing():
    net = make("cigre_mv")
    pp.create_dcline(net, 5, 13, 0.3, 2, 0.01, 0.96, 0.99)
    net.load["scaling"] = 50.0
    with pytest.raises(pp.LoadflowNotConverged, match=r"times the most .* weakest bus is \d+"):
        runpp(net, numba=False)
    assert (net.converged, len(net.gen)) == (False, 0)
    assert net.res_bus.vm_pu.isna().all()
    net.load["scaling"] = 1.0
    compare(net)


def series(run, scales, taps=False, logged=None, controller=None, **options):
    net = make("mv_oberrhein")
    pp.create_line(net, 0, 5, 1, "NA2XS2Y 1x95 RM/25 12/20 kV", in_service=False)
    profile = pd.DataFrame(np.outer(scales, net.load.p_mw), columns=net.load.index)
    ConstControl(net, "load", "p_mw", net.load.index, net.load.index, DFData(profile))
    for trafo in net.trafo.index if taps else ():
        DiscreteTapControl(net, trafo, 1.0, 1.02)
    if controller:
        controller(net)
    writer = OutputWriter(net, output_path=None, log_variables=logged)
    run_timeseries(net, range(len(scales)), verbose=False, run=run, numba=False, **options)
    return {key: frame for key, frame in writer.output.items() if key.startswith("res_")}


@pytest.mark.parametrize(
    "setting",
    [
        {},
        {"taps": True},
        {"logged": [("res_bus", "vm_pu"), ("res_ext_grid", "p_mw"), ("res_load", "p_mw")]},
    ],
    ids=str,
)
def test_time_series_equal_pandapowers(setting, monkeypatch):
    scales = [1, 0.2, 1.5, 0.6, 1.2]
    expected = series(pp.runpp, scales, **copy.deepcopy(setting), lightsim2grid=False)
    # pandapower's stored solver must not be reached.
    monkeypatch.setattr("pandapower.pf.run_newton_raphson_pf.newtonpf", None)
    found = series(runpp, scales, **copy.deepcopy(setting))
    assert found.keys() == expected.keys()
    for key in expected:
        np.testing.assert_allclose(found[key], expected[key], atol=1e-6)


@pytest.mark.parametrize("logged", [None, [("res_bus", "vm_pu"), ("res_load", "p_mw")]])
def test_a_failed_step_does_not_spoil_the_next(logged):
    vm = series(runpp, [1, 99, 1, 0.5, 99], logged=logged, continue_on_divergence=True)[
        "res_bus.vm_pu"
    ]
    np.testing.assert_array_equal(vm.loc[2], vm.loc[0])
    assert vm.loc[0].min() > 0.9
    assert not (vm.loc[[1, 4]] > 0).any(axis=None)


def test_no_change_is_missed_while_recycling():
    net = make("multivoltage")
    recycle = {"bus_pq": True, "trafo": False, "gen": False}
    net.switch.loc[net.switch.et == "t", "closed"] = True
    runpp(net, recycle=recycle, numba=False)
    for table, column, value in [
        ("load", "p_mw", 5.0),
        ("trafo", "tap_pos", 2),
        ("trafo3w", "tap_pos", -3),
        ("ext_grid", "vm_pu", 1.01),
        ("ext_grid", "va_degree", 5.0),
        ("gen", "p_mw", 60.0),
        ("gen", "vm_pu", 1.02),
        ("line", "length_km", 9.0),
        ("shunt", "step", 0),
        ("sgen", "in_service", False),
        ("load", "const_z_p_percent", 50.0),
        ("line", "in_service", False),
        ("switch", "closed", False),
        ("load", "scaling", 0.5),
    ]:
        row = -1 if table == "switch" else 0
        net[table][column].values[row] = value  # in place, behind pandas's back
        expected = copy.deepcopy(net)
        reference(expected)
        runpp(net, recycle=recycle, numba=False)
        assert_same_tables(net, expected)


def test_a_change_that_spoils_logged_flows_is_reported():
    class Stretch(Controller):
        def __init__(self, net):
            super().__init__(net, recycle={"bus_pq": True, "trafo": False, "gen": False})

        def time_step(self, net, time):
            net.line["length_km"] *= 1.1

        def is_converged(self, net):
            return True

    with pytest.warns(fastrlf.FastrlfWarning, match="branches changed"):
        series(runpp, [1, 1], controller=Stretch)


def test_tap_control():
    nets = [make("mv_oberrhein") for _ in range(3)]
    for net in nets:
        DiscreteTapControl(net, 114, 1.04, 1.06)
    run_control(nets[0], lightsim2grid=False, numba=False)
    run_control(nets[1], run=runpp, numba=False)
    runpp(nets[2], run_control=True, numba=False)
    assert nets[0].trafo.tap_pos[114] != make("mv_oberrhein").trafo.tap_pos[114]
    for net in nets[1:]:
        assert_same_tables(net, nets[0])


def test_conversion_leaves_the_net_alone_and_reports_lost_load():
    net = make("case33bw")
    net.line.loc[16, "in_service"] = False
    before = pp.to_json(net)
    with pytest.warns(fastrlf.FastrlfWarning, match="bus 17 is unsupplied, with 0.09 MW"):
        fastrlf.solve(from_pandapower(net))
    assert pp.to_json(net) == before
    assert net._ppc is None


def test_a_ppc_from_pandapower_keeps_its_iron_losses():
    net = make("mv_oberrhein")
    reference(net)
    result = fastrlf.solve(fastrlf.Network.from_ppc(to_ppc(copy.deepcopy(net), init="flat")))
    assert result.loss_mw == pytest.approx(net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum())


def test_json_files_and_their_conversion(tmp_path):
    net = make("multivoltage")
    DiscreteTapControl(net, 1, 0.99, 1.01)
    pp.to_json(net, str(tmp_path / "net.json"))
    reference(net)
    with pytest.warns(fastrlf.FastrlfWarning, match="controllers"):
        network = fastrlf.read(tmp_path / "net.json")
    for name in ("net.m", "net.xlsx"):
        fastrlf.write(network, tmp_path / name)
        result = fastrlf.solve(fastrlf.read(tmp_path / name))
        np.testing.assert_allclose(result.vm_pu[: len(net.bus)], net.res_bus.vm_pu, atol=1e-7)


def test_profiles_equal_a_loop_of_runpp():
    net = make("multivoltage")
    rng = np.random.default_rng(0)
    net.load["scaling"] = 0.9
    net.sgen.loc[1, "in_service"] = False
    pp.create_storage(net, 35, 0.5, 1)
    keys = [
        ("load", "p_mw"),
        ("load", "q_mvar"),
        ("sgen", "p_mw"),
        ("storage", "p_mw"),
        ("gen", "p_mw"),
        ("ext_grid", "vm_pu"),
    ]
    profiles = {}
    for table, column in keys:
        stored = net[table][column].iloc[::-1].iloc[:20]
        profiles[table, column] = (
            pd.DataFrame(rng.uniform(0.97, 1.02, (3, len(stored))), list("abc"), stored.index)
            * stored
        )
    many = solve_profiles(
        net, profiles | {("ward", "ps_mw"): pd.DataFrame()}, outputs=["voltages", "flows"]
    )
    for step in "abc":
        for (table, column), frame in profiles.items():
            net[table].loc[frame.columns, column] = frame.loc[step]
        reference(net)
        np.testing.assert_allclose(many.vm_pu.loc[step], net.res_bus.vm_pu, atol=1e-7)
        np.testing.assert_allclose(
            many.p_gen_mw.loc[step][:2], [net.res_ext_grid.p_mw[0], net.gen.p_mw[0]], atol=1e-5
        )
    for key, frame, message in [
        (("trafo", "hv_bus"), pd.DataFrame({0: [1]}), "hv_bus"),
        (("load", "p_mw"), pd.DataFrame({99: [1.0]}), "load 99"),
        (("load", "p_mw"), pd.DataFrame({3: [1, np.nan]}), "load 3 at step 1"),
    ]:
        with pytest.raises(fastrlf.InputError, match=message):
            solve_profiles(net, {key: frame})


@pytest.mark.parametrize(("table", "column"), [("load", "in_service"), ("switch", "closed")])
def test_an_element_without_a_state_is_not_taken_to_be_off(table, column):
    net = pn.example_simple()
    net[table][column] = net[table][column].astype(float)
    net[table].loc[0, column] = np.nan
    with pytest.raises(fastrlf.InputError, match=f"{table} 0: {column} is empty"):
        runpp(net)
    del net[table][column]
    with pytest.raises(fastrlf.InputError, match=f"{table} has no column {column}"):
        runpp(net)
