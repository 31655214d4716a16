"""A series against a loop of single solves, and its retries and iteration limits."""

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal

import fastrlf
from fastrlf import UnbalancedNetwork
from fastrlf.network import (
    Capacitor,
    CapacitorControl,
    Generator,
    Inverter,
    Line,
    Load,
    Source,
    Storage,
    TapRegulator,
    Transformer,
    Winding,
)
from tests.nodal.opendss import engine_for, network_for, phasors, voltages
from tests.support import seeds

VOLT_VAR = [(0.95, 1), (1.05, -1)]
VOLT_WATT = [(1.01, 1), (1.07, 0)]
STEP_HOURS = 0.25


def battery(rng, name, generator):
    return Storage(
        name,
        generator,
        capacity_mwh=0.3,
        stored_mwh=rng.uniform(0.05, 0.3),
        reserve_mwh=0.05,
        schedule_mw=rng.uniform(-0.4, 0.4, rng.integers(2, 9)),
        charge_efficiency=0.9,
        discharge_efficiency=0.95,
    )


def balanced_feeder(rng):
    """Every kind of control in a random order, on generators in a random order."""
    sun, wind, first, second, _plain = rng.permutation(5).tolist()
    controls = [
        TapRegulator("tap", 0, 0.99, 0.02, bus=6),
        CapacitorControl("bank", 30, 24, "mvar", 0.7, -0.2, step_mvar=0.3, steps=2),
        Inverter("sun", sun, 0.6, volt_var=VOLT_VAR),
        Inverter("wind", wind, 0.6, volt_watt=VOLT_WATT),
        battery(rng, "first", first),
        battery(rng, "second", second),
    ]
    return fastrlf.case("case33bw").replace(
        gen_bus=[18, 33, 22, 25, 12],
        gen_p_mw=rng.uniform(0.1, 0.5, 5),
        gen_q_mvar=rng.uniform(-0.05, 0.05, 5),
        gen_vm_pu=np.nan,
        gen_q_min_mvar=-9,
        gen_q_max_mvar=9,
        gen_in_service=True,
        controls=rng.permutation(controls).tolist(),
    )


def unbalanced_feeder(rng):
    wire = {"z1_ohm": 1 + 2j, "z0_ohm": 2.5 + 6j}
    windings = [Winding("a", 12.47), Winding("b", 12.47)]
    generators = [
        Generator("sun", "d.2", kw=rng.uniform(100, 400)),
        Generator("wind", "d.1.3", kw=rng.uniform(100, 500), connection="delta"),
        Generator("first", "c", kw=0),
        Generator("second", "d.3", kw=0),
        Generator("plain", "c", kw=rng.uniform(100, 500), kvar=40),
    ]
    elements = [
        Source("grid", "a", 12.47),
        Transformer("main", windings, kva=9000, r_percent=0.1, x_percent=2),
        Line("near", "b", "c", **wire),
        Line("far", "c", "d", **wire),
        Capacitor("bank", "d", kvar=600),
        *(Load(f"d{k}", f"d.{k}", kw=rng.uniform(500, 800), kvar=350) for k in (1, 2, 3)),
        *rng.permutation(generators),
    ]
    controls = [
        TapRegulator("tap", "main", 1.0, 0.02, bus="d", phase="mean"),
        CapacitorControl("bank", "bank", "far", "mvar", 0.7, -0.2),
        Inverter("sun", "sun", 0.5, volt_var=VOLT_VAR),
        Inverter("wind", "wind", 0.6, volt_watt=VOLT_WATT),
        battery(rng, "first", "first"),
        battery(rng, "second", "second"),
    ]
    return UnbalancedNetwork(elements).replace(controls=rng.permutation(controls).tolist())


def run_battery(control, stored, asked):
    """The power in one step, and the energy after it."""
    most_out = (stored - control.reserve_mwh) * control.discharge_efficiency / STEP_HOURS
    most_in = (control.capacity_mwh - stored) / control.charge_efficiency / STEP_HOURS
    power = np.clip(asked, -most_in, most_out)
    drawn = power / control.discharge_efficiency if power > 0 else power * control.charge_efficiency
    return power, stored - drawn * STEP_HOURS


def generator_row(net, control):
    if isinstance(net, UnbalancedNetwork):
        return net.gen_ids.tolist().index(control.generator)
    return control.generator


@pytest.mark.parametrize("feeder", [balanced_feeder, unbalanced_feeder])
@pytest.mark.parametrize("varies_generation", [False, True])
@settings(max_examples=6, deadline=None, derandomize=True)
@given(seed=seeds)
def test_a_series_equals_a_loop_of_single_solves(feeder, varies_generation, seed):
    rng = np.random.default_rng(seed)
    net = feeder(rng)
    steps = int(rng.integers(9, 21))
    factors = 0.75 + 0.6 * np.sin(np.arange(steps) * rng.uniform(0.4, 0.8))[:, None]
    p = factors * net.p_load_mw
    q = factors * net.q_load_mvar
    gen_p = np.tile(net.gen_p_mw, (steps, 1))
    generation = {}
    if varies_generation:
        gen_p += rng.uniform(-0.1, 0.1, gen_p.shape)
        generation = {"gen_p_mw": gen_p.copy()}
    series = fastrlf.solve_series(
        net, p, q, **generation, step_hours=STEP_HOURS, tol=1e-9, outputs=["voltages", "flows"]
    )

    # The loop runs the batteries itself, and gives the solver plain generators for them.
    is_storage = np.array([isinstance(control, Storage) for control in net.controls])
    batteries = [control for control in net.controls if isinstance(control, Storage)]
    stored = [control.stored_mwh for control in batteries]
    state = net.replace(controls=[c for c in net.controls if not isinstance(c, Storage)])
    for step in range(steps):
        for k, control in enumerate(batteries):
            row = generator_row(net, control)
            scheduled = control.schedule_mw[step % len(control.schedule_mw)]
            asked = gen_p[step, row] if varies_generation else scheduled
            gen_p[step, row], stored[k] = run_battery(control, stored[k], asked)
        single = fastrlf.solve(state.replace(gen_p_mw=gen_p[step]), p[step], q[step], tol=1e-9)
        state = single.final_network

        assert_allclose(series.vm_pu[step], single.vm_pu, atol=1e-8)
        assert_allclose(series.p_gen_mw[step], single.p_gen_mw, atol=1e-6)
        assert_allclose(series.q_gen_mvar[step], single.q_gen_mvar, atol=1e-6)
        assert_allclose(series.control_state[step, is_storage], stored, atol=1e-12)
        assert_array_equal(series.control_state[step, ~is_storage], single.control_state)
        assert_array_equal(series.operations[step, ~is_storage], single.operations)
    assert series.operations[1:].any()
    assert_allclose(series.final_network.tap, state.tap)


def street(seed):
    """Houses whose power jumps at 1.05 p.u., on a feeder whose voltage falls through that."""
    rng = np.random.default_rng(seed)
    lines = ["new circuit.street bus1=n0 basekv=0.4 pu=1.11 r1=.04 x1=.1 r0=.04 x0=.1"]
    for k in range(1, 13):
        lines += [
            f"new line.s{k} bus1=n{rng.integers(max(k - 3, 0), k)} bus2=n{k} r1=.25 x1=.1 r0=.9",
            f"~ x0=.4 c1=0 c0=0 length={rng.uniform(0.004, 0.03)}",
            f"new load.h{k} bus1=n{k}.1 phases=1 kv=.231 kw={rng.uniform(2, 6)} pf=.85",
            "~ model=4 cvrwatts=.8 cvrvars=3",
        ]
    return "\n".join([*lines, "set voltagebases=[.4]", "calcvoltagebases", ""])


@pytest.mark.parametrize("seed", [0, 3, 11])
def test_no_step_fails_at_a_jump_that_a_single_solve_gets_past(seed, tmp_path):
    net = network_for(street(seed), tmp_path)
    net = net.replace(controls=[TapRegulator("idle", "Line.s1", 1.0, band_pu=1.0)])
    factors = np.random.default_rng(seed).permutation(np.linspace(0.3, 1.2, 300))[:, None]
    p = factors * net.p_load_mw
    q = factors * net.q_load_mvar
    alone = [fastrlf.solve(net, *loads, check=False).converged for loads in zip(p, q, strict=True)]
    for solve in (fastrlf.solve_series, fastrlf.solve_batch):
        assert solve(net, p, q, check=False).converged[alone].all()


@pytest.mark.parametrize("seed", [0, 3, 11])
def test_a_solution_at_a_jump_is_found_wherever_opendss_finds_one(seed, tmp_path):
    net = network_for(street(seed), tmp_path)
    engine = engine_for(street(seed))
    for factor in np.linspace(0.3, 1.2, 300):
        engine.Solution.LoadMult(factor)
        engine.Solution.Solve()
        if engine.Solution.Converged():
            result = fastrlf.solve(net, factor * net.p_load_mw, factor * net.q_load_mvar)
            # Both sides of a jump may have a solution, and those lie this close.
            assert_allclose(phasors(result), voltages(engine, net), atol=1e-2)


@pytest.mark.parametrize("max_iter", [3, 49, 50, 51])
def test_a_stated_iteration_limit_is_kept(max_iter):
    elements = [Source("grid", "a", 11), Line("spur", "a", "b", z1_ohm=4 + 4j, z0_ohm=4 + 4j)]
    net = UnbalancedNetwork([*elements, Load("mill", "b", kw=6000)])
    factors = np.linspace(0.9, 1.3, 24)[:, None]
    batch = fastrlf.solve_batch(net, factors * net.p_load_mw, max_iter=max_iter, check=False)
    assert batch.iterations.max() <= max_iter
    for loads in factors * net.p_load_mw:
        assert fastrlf.solve(net, loads, max_iter=max_iter, check=False).iterations <= max_iter


def test_a_stated_limit_that_equals_the_default_counts(tmp_path):
    """In a jump the steps go to and fro until the limit ends them."""
    net = network_for(street(11), tmp_path)
    factors = np.linspace(0.3, 1.2, 300)[:, None]
    loads = factors * net.p_load_mw, factors * net.q_load_mvar
    assert fastrlf.solve_batch(net, *loads, check=False).iterations.max() > 50
    assert fastrlf.solve_batch(net, *loads, max_iter=50, check=False).iterations.max() == 50


@pytest.mark.parametrize("shift_degree", [90, 150, 180])
def test_parallel_branches_of_opposed_polarity_have_their_solution(shift_degree):
    z = np.array([0.05 + 0.03j, 0.14 + 0.12j])
    load = 0.15 + 0.05j
    net = fastrlf.Network(
        base_mva=1,
        bus_ids=[0, 1],
        p_load_mw=[0, load.real],
        q_load_mvar=[0, load.imag],
        source_bus=0,
        from_bus=[0, 0],
        to_bus=[1, 1],
        r_pu=z.real,
        x_pu=z.imag,
        shift_degree=[0, shift_degree],
    )
    thevenin_z = 1 / np.sum(1 / z)
    thevenin_v = thevenin_z * np.sum(np.exp(-1j * np.radians(net.shift_degree)) / z)
    half = abs(thevenin_v) ** 2 / 2 - (thevenin_z * load.conjugate()).real
    upper_root = np.sqrt(half + np.sqrt(half**2 - abs(thevenin_z * load) ** 2))
    assert fastrlf.solve(net).vm_pu[1] == pytest.approx(upper_root, abs=1e-6)
    batch = fastrlf.solve_batch(net, net.p_load_mw[None])
    assert batch.vm_pu[0, 1] == pytest.approx(upper_root, abs=1e-6)
