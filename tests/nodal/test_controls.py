"""Controls and series against OpenDSS, their own curves, and loops over `solve`."""

import gc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastrlf
from fastrlf import ConvergenceError, InputError
from fastrlf.io.opendss.shapes import Shapes
from fastrlf.network import CapacitorControl, Inverter, Storage, TapRegulator
from tests.nodal.opendss import (
    control_states,
    controlled_circuit,
    engine_for,
    network_for,
    phasors,
    voltages,
)

EXPORT = "new generator.g bus1=c kv=12.47 kw=3500 kvar=0"
CURVES = """new xycurve.vv npts=4 xarray=[.5 .97 1.03 1.5] yarray=[1 1 -1 -1]
new xycurve.vw npts=4 xarray=[.5 1.0 1.06 1.5] yarray=[1 1 0 0]
new pvsystem.sun bus1=e kv=12.47 pmpp=2000 kva=2300
"""
SETTINGS = {
    "plain": {},
    "compensated": {"regulator": "r=3 x=6"},
    "remote": {"regulator": "bus=c"},
    "highest phase": {"regulator": "ptphase=max r=3 x=6"},
    "remote phase": {"regulator": "ptphase=max bus=c.3"},
    "one step": {"regulator": "maxtapchange=1 vreg=126"},
    "limited": {"regulator": "r=9 x=9 vlimit=124"},
    "by magnitude": {"regulator": "ldc_z=4"},
    "to neutral": {"regulator": "reversible=y revneutral=y", "more": EXPORT},
    "cogen": {"regulator": "cogen=y revvreg=118", "more": EXPORT},
    "by voltage": {"capacitor": "type=voltage onsetting=120.5 offsetting=126"},
    "by current": {"capacitor": "type=current onsetting=110 offsetting=60"},
    "override": {
        "capacitor": "type=kvar onsetting=9000 offsetting=-9000 voltoverride=y vmin=100 vmax=123.5"
    },
    "off": {"more": "set controlmode=off"},
}


@pytest.mark.parametrize("factor", [0.2, 0.7, 1.3])
@pytest.mark.parametrize("name", SETTINGS)
def test_controls_settle_as_in_opendss(name, factor, tmp_path):
    script = f"{controlled_circuit(**SETTINGS[name])}set loadmult={factor}"
    net = network_for(script, tmp_path)
    engine = engine_for(script)
    engine.Solution.Solve()
    result = fastrlf.solve(net)
    assert result.control_state.tolist() == control_states(engine, net)
    assert_allclose(phasors(result), voltages(engine, net), atol=1e-6)
    assert_allclose(
        fastrlf.solve(result.final_network, controls=False).vm_pu, result.vm_pu, atol=2e-6
    )


@pytest.mark.parametrize(
    "mode",
    ["mode=voltvar", "mode=voltwatt", "combimode=vv_vw", "mode=voltvar refreactivepower=varmax"],
)
def test_inverters_reach_the_fixed_point_that_opendss_creeps_to(mode, tmp_path):
    control = (
        f"new invcontrol.i {mode} vvc_curve1=vv voltwatt_curve=vw deltaq_factor=.1 "
        f"deltap_factor=.1 "
    )
    control += "varchangetolerance=1e-8 activepchangetolerance=1e-8 voltagechangetolerance=1e-9"
    fixed = (
        "batchedit regcontrol..* enabled=no\nbatchedit capcontrol..* enabled=no\nset loadmult=.3\n"
    )
    script = controlled_circuit(more=CURVES + fixed + control)
    net = network_for(script, tmp_path)
    engine = engine_for(script)
    engine.Text.Command("set maxcontroliter=5000")
    engine.Solution.Solve()
    result = fastrlf.solve(net, tol=1e-8)
    assert_allclose(phasors(result), voltages(engine, net), atol=2e-6)
    assert np.abs(result.vm_pu - fastrlf.solve(net, controls=False).vm_pu).max() > 1e-3


SHAPED = """new loadshape.sun npts=8 interval=3 mult=[0 .1 .6 1 .9 .3 0 0]
new loadshape.kw npts=4 interval=6 mult=[100 300 250 50] useactual=yes
new loadshape.pq npts=3 interval=0 hour=[3 12 24] mult=[.2 1 .4] qmult=[1 .1 .5]
new loadshape.grid npts=2 interval=12 mult=[1.02 .99]
new tshape.heat npts=4 interval=6 temp=[10 45 60 20]
new xycurve.pt npts=2 xarray=[0 100] yarray=[1.1 .7]
new xycurve.eff npts=3 xarray=[.1 .4 1] yarray=[.86 .93 .97]
new pvsystem.pv bus1=e kv=12.47 pmpp=900 kva=750 pf=.9 daily=sun
~ tdaily=heat p-tcurve=pt effcurve=eff
new pvsystem.pq bus1=e kv=12.47 pmpp=300 kva=300 kvar=-80 daily=sun
new load.actual bus1=c kv=12.47 kw=10 pf=.9 daily=kw
new load.bare bus1=c kv=12.47 kw=10 kvar=4 daily=kw
new load.stored_inputs bus1=c kv=12.47 kw=300 kvar=100 daily=pq
new load.fixed bus1=c kv=12.47 kw=200 status=fixed daily=day
new load.exempt bus1=c kv=12.47 kw=200 status=exempt daily=day
new generator.g bus1=c kv=12.47 kw=400 kvar=90 daily=sun
vsource.source.daily=grid
set loadmult=.9
"""


@pytest.mark.parametrize("kind", ["daily", "yearly"])
def test_a_circuits_own_shapes_step_as_in_opendss(kind, tmp_path):
    script = controlled_circuit(more=SHAPED)
    net = network_for(script, tmp_path)
    engine = engine_for(script)
    ((_, inputs),) = Shapes(tmp_path / "circuit.dss", net, kind, None).steps(100)
    steps = fastrlf.solve_series(net, **inputs, step_hours=3)
    engine.Text.Command(f"set mode={kind} stepsize=3h number=1 controlmode=static")
    assert len(steps.vm_pu) == 8
    for row in range(8):
        engine.Solution.Solve()
        assert steps.control_state[row].tolist() == control_states(engine, net)
        assert_allclose(phasors(steps)[row], voltages(engine, net), atol=1e-6)


def balanced():
    net = fastrlf.case("case33bw")
    net = net.replace(
        gen_bus=[18, 33],
        gen_p_mw=[1.2, 0.0],
        gen_q_mvar=0,
        gen_vm_pu=np.nan,
        gen_q_min_mvar=-9,
        gen_q_max_mvar=9,
        gen_in_service=True,
    )
    controls = [
        TapRegulator("tap", net.branch_ids[0], 1.0, 0.015, bus=6),
        CapacitorControl("bank", 30, net.branch_ids[24], "mvar", 0.6, -0.1, step_mvar=0.3, steps=2),
        Inverter("sun", 0, 1.3, volt_var=[(0.98, 1), (1.04, -1)], volt_watt=[(1.02, 1), (1.06, 0)]),
        Storage("battery", 1, 1.0, 0.5, schedule_mw=[0.3] * 9 + [-0.4] * 14, charge_efficiency=0.9),
    ]
    return net.replace(controls=controls)


def day_of(net, steps=60):
    factors = 0.75 + 0.55 * np.sin(np.arange(steps) / 5)
    return np.outer(factors, net.p_load_mw), np.outer(factors, net.q_load_mvar)


def test_balanced_controls_meet_their_own_rules_in_the_tree_solver():
    result = fastrlf.solve(balanced(), tol=1e-10)
    p, q, vm = result.p_gen_mw[0], result.q_gen_mvar[0], result.vm_pu[17]
    plain = result.final_network.replace(
        controls=(), gen_p_mw=result.p_gen_mw, gen_q_mvar=result.q_gen_mvar
    )
    assert_allclose(fastrlf.solve(plain, tol=1e-10).vm_pu, result.vm_pu, atol=1e-8)
    assert (
        abs(result.vm_pu[5] - 1)
        <= 0.0075
        < abs(fastrlf.solve(balanced(), controls=False).vm_pu[5] - 1)
    )
    assert p == pytest.approx(min(1.2, 1.3 * np.interp(vm, [1.02, 1.06], [1, 0])))
    assert q == pytest.approx(np.interp(vm, [0.98, 1.04], [1, -1]) * (1.3**2 - p**2) ** 0.5)
    assert result.control_table().loc["bank", "state"] == 2


@pytest.mark.parametrize(
    "make",
    [
        lambda: balanced().replace(controls=balanced().controls[:3]),
        lambda: fastrlf.case("ieee123", unbalanced=True),
    ],
)
def test_a_series_is_a_loop_over_solve(make):
    net = state = make()
    p, q = day_of(net)
    steps = fastrlf.solve_series(net, p, q, tol=1e-8)
    for row in range(len(p)):
        single = fastrlf.solve(state, p[row], q[row], tol=1e-8)
        assert_array_equal(steps.control_state[row], single.control_state)
        assert_array_equal(steps.operations[row], single.operations)
        assert_allclose(steps.vm_pu[row], single.vm_pu, atol=1e-7)
        state = single.final_network
    assert steps.operations[1:].sum() > 10
    assert_allclose(steps.final_network.tap, state.tap)


def test_a_series_goes_on_from_its_last_state():
    net = balanced()
    p, q = day_of(net)
    whole = fastrlf.solve_series(net, p, q, step_hours=0.25, outputs=["voltages", "flows"])
    first_part = fastrlf.solve_series(net, p[:13], q[:13], step_hours=0.25)
    second_part = fastrlf.solve_series(first_part.final_network, p[13:], q[13:], step_hours=0.25)
    assert_allclose(second_part.vm_pu, whole.vm_pu[13:], atol=2e-6)
    stored, power = whole.control_state[:, 3], whole.p_gen_mw[:, 1]
    assert_allclose(
        np.diff(stored, prepend=0.5), -0.25 * power * np.where(power < 0, 0.9, 1), atol=1e-12
    )
    assert (stored.min(), stored.max()) == pytest.approx((0, 1))
    with pytest.raises(InputError, match="step_hours"):
        fastrlf.solve_series(net, p, q)


def test_a_failed_step_leaves_the_state_as_it_was():
    net = balanced()
    p, q = day_of(net, 12)
    p[5] *= 40
    steps = fastrlf.solve_series(net, p, q, step_hours=0.25, check=False)
    assert steps.failed.tolist() == [5]
    assert_array_equal(steps.control_state[5], steps.control_state[4])
    assert not steps.operations[5].any()


def test_hunting_names_the_devices():
    net = fastrlf.case("case33bw")
    bank = CapacitorControl(
        "restless", 18, net.branch_ids[16], "voltage", 0.92, 0.93, terminal=1, step_mvar=0.9
    )
    with pytest.raises(ConvergenceError, match=r"hunt.*restless"):
        fastrlf.solve(net.replace(controls=[bank]))


def test_an_unknown_control_is_refused_by_name(tmp_path):
    with pytest.raises(fastrlf.UnsupportedError, match=r"CapControl\.bank switches by time"):
        network_for(controlled_circuit(capacitor="type=time"), tmp_path)


def varied_generators_taps_and_switches(net, count):
    """Scenarios by field, which vary all generators, the first tap and the last branch's switch."""
    rng = np.random.default_rng(0)
    fields = ("gen_p_mw", "gen_q_mvar", "tap", "in_service")
    scenarios = {field: np.tile(getattr(net, field), (count, 1)) for field in fields}
    scenarios["gen_q_mvar"] += rng.uniform(-0.2, 0.2, scenarios["gen_q_mvar"].shape)
    scenarios["gen_p_mw"] *= rng.random(scenarios["gen_p_mw"].shape)
    scenarios["tap"][:, 0] = rng.choice([0.98, 1.02], count)
    scenarios["in_service"][:, -1] = rng.random(count) < 0.5
    return scenarios


@pytest.mark.parametrize("unbalanced", [False, True])
def test_scenarios_may_vary_generators_taps_and_switches(unbalanced, tmp_path):
    tie = "new line.tie bus1=b bus2=e length=30\n"
    net = network_for(controlled_circuit(more=tie + EXPORT), tmp_path) if unbalanced else balanced()
    net = net.replace(controls=())
    count = 20
    scenarios = varied_generators_taps_and_switches(net, count)
    for solve_all in (fastrlf.solve_batch, fastrlf.solve_series):
        batch = solve_all(net, **scenarios, tol=1e-9, outputs=["voltages", "flows"])
        for row in range(count):
            scenario = {field: values[row] for field, values in scenarios.items()}
            single = fastrlf.solve(net.replace(**scenario), tol=1e-9)
            assert_allclose(batch.vm_pu[row], single.vm_pu, atol=1e-8)
            assert_allclose(batch.p_from_mw[row], single.p_from_mw, atol=1e-6)


def test_a_file_keeps_the_controls(tmp_path):
    fastrlf.write(balanced(), tmp_path / "net.npz")
    assert fastrlf.read(tmp_path / "net.npz").controls == balanced().controls
    with pytest.raises(fastrlf.UnsupportedError, match="controls"):
        fastrlf.write(balanced(), tmp_path / "tables")


def test_a_series_leaves_nothing_for_the_garbage_collector():
    """A year is many series, and a full collection is so rare that their memory would pile up."""
    net = fastrlf.case("ieee123", unbalanced=True)
    loads = np.linspace(0.3, 1, 20)[:, None] * net.p_load_mw
    fastrlf.solve_series(net, loads, outputs="summary")
    gc.collect()
    gc.disable()
    try:
        assert fastrlf.solve_series(net.replace(), loads, outputs="summary").operations.any()
        assert gc.collect() == 0
    finally:
        gc.enable()


OVERRIDES = {
    "closes": "type=kvar onsetting=9000 offsetting=-9000 voltoverride=y vmin=125 vmax=140",
    "opens": "type=current onsetting=9000 offsetting=0 voltoverride=y vmin=90 vmax=112",
    "at a bus": "type=kvar onsetting=9000 offsetting=-9000 voltoverride=y vmin=120 vmax=140 vbus=e",
    "by voltage": "type=voltage onsetting=100 offsetting=140 voltoverride=y vmin=125 vmax=126",
}


@pytest.mark.parametrize("closed", [0, 1])
@pytest.mark.parametrize("name", OVERRIDES)
def test_a_voltage_override_acts_as_in_opendss(name, closed, tmp_path):
    opening = "" if closed else "open capacitor.bank"
    script = controlled_circuit(capacitor=OVERRIDES[name], more=opening)
    if name == "at a bus":  # OpenDSS must know the bus before the control names it
        script = script.replace(" vbus=e", "") + "capcontrol.bank.vbus=e\n"
    net = network_for(script, tmp_path)
    engine = engine_for(script)
    engine.Solution.Solve()
    result = fastrlf.solve(net)
    assert result.control_state.tolist() == control_states(engine, net)
    assert_allclose(phasors(result), voltages(engine, net), atol=1e-6)
    expected = {"opens": 0, "by voltage": closed}.get(name, 1)
    assert result.control_table().loc["CapControl.bank", "state"] == expected


def test_an_override_of_a_control_by_voltage_is_reported_as_idle():
    bank = CapacitorControl("bank", 18, 16, "voltage", 0.8, 1.2, step_mvar=0.3, vm_min_pu=0.95)
    with pytest.warns(fastrlf.FastrlfWarning, match="bank.*no effect"):
        result = fastrlf.solve(fastrlf.case("case33bw").replace(controls=[bank]))
    assert result.control_state.tolist() == [0]


def test_curves_and_schedules_honour_or_refuse_labels():
    points = ((0.95, 1.0), (1.05, -1.0))
    series = pd.Series(dict(points))
    for curve in (series, series.to_frame("q"), pd.DataFrame(points), dict(points)):
        assert Inverter("sun", 0, 1, volt_var=curve).volt_var == points
    for curve in (pd.Series([1.0, -1.0]), pd.DataFrame(points, columns=["q", "v"])):
        with pytest.raises(InputError, match="sun: volt_var"):
            Inverter("sun", 0, 1, volt_var=curve)

    assert Storage("cell", 0, 1, 1, schedule_mw=pd.Series([0.1, 0.2])).schedule_mw == (0.1, 0.2)
    with pytest.raises(InputError, match="cell: schedule_mw has labels"):
        Storage("cell", 0, 1, 1, schedule_mw=pd.Series([0.1, 0.2], index=[1, 0]))
