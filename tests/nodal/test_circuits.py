"""Unbalanced solves against OpenDSS, published answers and the balanced solver."""

import pickle

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fastrlf
from fastrlf import ConvergenceError, FastrlfWarning, InputError, UnbalancedNetwork
from fastrlf.network import (
    Capacitor,
    Generator,
    Line,
    Load,
    Reactor,
    Source,
    Switch,
    Transformer,
    Winding,
)
from tests.nodal.opendss import (
    currents_ka,
    engine_for,
    network_for,
    phasors,
    random_circuit,
    voltages,
)

FOUR_WIRE = [
    [0.4576 + 1.078j, 0.1559 + 0.5017j, 0.1535 + 0.3849j],
    [0.1559 + 0.5017j, 0.4666 + 1.0482j, 0.158 + 0.4236j],
    [0.1535 + 0.3849j, 0.158 + 0.4236j, 0.4615 + 1.0651j],
]
# The kW and the power factor of each phase.
EVEN = [(1800, 0.9)] * 3
UNEVEN = [(1275, 0.85), (1800, 0.9), (2375, 0.95)]


def four_node(high="wye", loads=UNEVEN):
    """The IEEE 4-node test feeder. `high` is the connection of its transformer's high side."""
    return UnbalancedNetwork(
        [
            Source("grid", "1", 12.47),
            Line("1-2", "1", "2", z_ohm=FOUR_WIRE, length=2000 / 5280),
            Transformer(
                "t",
                [Winding("2", 12.47, high), Winding("3", 4.16)],
                kva=6000,
                r_percent=1,
                x_percent=6,
            ),
            Line("3-4", "3", "4", z_ohm=FOUR_WIRE, length=2500 / 5280, rate_a=1000),
            *(
                Load(f"p{k}", f"4.{k}", kw=kw, kvar=kw * np.tan(np.arccos(pf)))
                for k, (kw, pf) in enumerate(loads, 1)
            ),
        ]
    )


@pytest.mark.parametrize(
    ("high", "loads", "volts", "degrees"),
    [  # at node 4, from the IEEE PES Distribution System Analysis Subcommittee's results
        ("wye", EVEN, (1918, 2061, 1981), (-9.1, -128.3, 110.9)),
        ("wye", UNEVEN, (2175, 1930, 1833), (-4.1, -126.8, 102.8)),
        ("delta", EVEN, (1920, 2054, 1986), (-39.1, -158.3, 80.9)),
        ("delta", UNEVEN, (2157, 1936, 1849), (-34.2, -157.0, 73.4)),
    ],
)
def test_the_four_node_feeder_gives_its_published_answers(high, loads, volts, degrees):
    result = fastrlf.solve(four_node(high, loads))
    assert_allclose(result.vm_pu[-3:] * 4160 / 3**0.5, volts, atol=1)
    assert_allclose(result.va_degree[-3:], degrees, atol=0.1)


@given(seed=st.integers(0, 2**32))
def test_random_circuits_agree_with_opendss(seed, tmp_path):
    script = random_circuit(seed)
    net = network_for(script, tmp_path)
    engine = engine_for(script)
    engine.Solution.Solve()
    assume(engine.Solution.Converged())
    expected = voltages(engine, net)
    result = fastrlf.solve(net, tol=1e-9)
    # Below its vminpu, a load's law may jump at 0.5 p.u., and then has a solution on each side.
    are_across_jump = (result.vm_pu > 0.5) != (np.abs(expected) > 0.5)
    assume(not ("vminpu=1.3" in script and are_across_jump.any()))
    assert_allclose(phasors(result), expected, atol=1e-7)
    assert_allclose(phasors(fastrlf.solve(net)), expected, atol=1e-6)
    assert_allclose(
        result.i_ka * np.exp(1j * np.radians(result.i_degree)), currents_ka(engine, net), atol=1e-6
    )
    assert result.loss_mw == pytest.approx(engine.Circuit.Losses()[0] / 1e6, abs=1e-6)
    used = result.p_load_mw.sum() + result.branch_loss_mw.sum() - result.p_gen_mw.sum()
    assert result.p_source_mw.sum() == pytest.approx(used, abs=1e-6)


@pytest.mark.parametrize("limit", [200, 5000])
def test_a_generator_holds_its_voltage_within_its_limits(limit):
    feeder = [
        Source("s", "a", 11),
        Line("l", "a", "b", z1_ohm=1 + 2j, z0_ohm=3 + 6j),
        Load("d", "b.1", kw=900),
    ]
    unit = Generator("g", "b", kw=100, vm_pu=1.0, kvar_max=limit)
    result = fastrlf.solve(UnbalancedNetwork([*feeder, unit]), tol=1e-9)
    fixed = UnbalancedNetwork(
        [*feeder, Generator("g", "b", kw=100, kvar=1e3 * result.q_gen_mvar[0])]
    )
    assert_allclose(phasors(result), phasors(fastrlf.solve(fixed, tol=1e-9)), atol=1e-8)
    assert (result.q_gen_mvar[0] == pytest.approx(0.2)) == (limit == 200)
    assert (result.vm_pu[3:].mean() == pytest.approx(1, abs=1e-8)) == (limit > 200)


def in_three_phases(net):
    ohms = net.base_kv[0] ** 2 / net.base_mva * (net.r_pu + 1j * net.x_pu)
    ends = zip(net.from_bus, net.to_bus, ohms, net.in_service, strict=True)
    loads = zip(net.bus_ids, net.p_load_mw, net.q_load_mvar, strict=True)
    return UnbalancedNetwork(
        [
            Source("s", str(net.source_bus[0]), net.base_kv[0]),
            *(Load(str(bus), str(bus), kw=1e3 * p, kvar=1e3 * q) for bus, p, q in loads),
            *(
                Line(f"{a}-{b}", str(a), str(b), z1_ohm=z, z0_ohm=3 * z)
                for a, b, z, on in ends
                if on
            ),
        ]
    )


@pytest.mark.parametrize("meshed", [False, True])
def test_a_balanced_network_in_three_phases_gives_the_balanced_answer(meshed):
    net = fastrlf.case("case33bw")
    net = net.replace(in_service=True) if meshed else net
    expected = fastrlf.solve(net, tol=1e-10)
    result = fastrlf.solve(in_three_phases(net), tol=1e-10)
    assert_allclose(phasors(result)[::3], phasors(expected), atol=1e-8)
    assert_allclose(result.vm_ll_pu, np.repeat(expected.vm_pu[:, None], 3, 1), atol=1e-8)
    assert result.loss_mw == pytest.approx(expected.loss_mw, abs=1e-8)
    assert result.unbalance_percent.max() < 1e-7


def constant_power(net):
    return net.replace(
        load_model=1, load_vmin_pu=0, load_vlow_pu=0, load_vmax_pu=np.inf, controls=()
    )


@pytest.mark.parametrize("name", ["ieee13", "ieee123"])
def test_a_cold_start_converges_just_below_the_limit(name):
    net = constant_power(fastrlf.case(name, unbalanced=True))
    limit = fastrlf.loadability(net)
    p = limit.factor * net.p_load_mw
    q = limit.factor * net.q_load_mvar
    result = fastrlf.solve(net, 0.999 * p, 0.999 * q)
    weakest = net.node_ids == limit.weakest_bus
    assert result.vm_pu[weakest] > limit.vm_pu[-1, weakest]  # the upper branch
    assert_allclose(result.p_load_mw, 0.999 * p, rtol=1e-9)
    with pytest.raises(ConvergenceError, match=r"1\.01 times the most"):
        fastrlf.solve(net, 1.01 * p, 1.01 * q)


def test_one_phase_has_the_closed_form_and_never_its_low_root():
    net = UnbalancedNetwork(
        [Source("s", "a.1", 1), Line("l", "a.1", "b.1", z1_ohm=1), Load("d", "b.1", kw=240)]
    )
    assert fastrlf.solve(net, tol=1e-10).vm_pu[1] == pytest.approx(0.6, abs=1e-8)
    assert fastrlf.loadability(net).factor == pytest.approx(250 / 240, rel=1e-4)
    low = fastrlf.solve(net.replace(source_vm_pu=0.4, p_load_mw=1e-9))
    assert fastrlf.solve(net, init=low).vm_pu[1] == pytest.approx(0.6, abs=1e-5)


@pytest.mark.parametrize("tol", [1e-3, 1e-5, 1e-7])
@pytest.mark.parametrize("factor", [0.2, 1.0, 1.1])
def test_tol_bounds_the_error(tol, factor):
    net = four_node()
    loads = factor * net.p_load_mw, factor * net.q_load_mvar
    exact = phasors(fastrlf.solve(net, *loads, tol=1e-12))
    assert np.abs(phasors(fastrlf.solve(net, *loads, tol=tol)) - exact).max() < tol


@pytest.mark.parametrize(("low", "clock"), [("wye", 5), ("wye", 11), ("zigzag", 6), ("delta", 0)])
def test_a_winding_lags_by_its_clock_number(low, clock):
    windings = [Winding("a", 20, "delta"), Winding("b", 0.4, low, clock=clock)]
    net = UnbalancedNetwork(
        [Source("s", "a", 20), Transformer("t", windings, kva=400, r_percent=1, x_percent=4)]
    )
    expected = np.exp(-1j * np.radians(30 * clock + np.array([0, 120, 240])))
    assert_allclose(phasors(fastrlf.solve(net))[3:], expected, atol=1e-6)


def test_an_explicit_neutral_carries_the_return_current():
    z = np.eye(4) * (0.1 + 0.05j)
    net = UnbalancedNetwork(
        [
            Source("s", "a", 0.4, neutral=4),
            Reactor("rod", "a.4", 5),
            Line("l", "a.1.2.3.4", "b.1.2.3.4", z_ohm=z),
            Load("d", "b.1", kw=10, neutral=4, model=2),
        ]
    )
    result = fastrlf.solve(net, tol=1e-10)
    load_ohm = 400**2 / 3 / 10e3
    amperes = 400 / 3**0.5 / abs(2 * z[0, 0] + load_ohm)
    assert_allclose(result.i_neutral_ka[1], amperes / 1e3, rtol=1e-6)
    assert result.node_table().loc["b.4", "vm_pu"] == pytest.approx(
        amperes * abs(z[0, 0]) / 230.94, rel=1e-5
    )
    assert net.node_ids[~result.is_phase].tolist() == ["a.4", "b.4"]
    assert result.load_table().loc["d", "p_mw"] == pytest.approx(
        amperes**2 * load_ohm / 1e6, rel=1e-6
    )


def test_an_island_has_no_voltages_and_is_named():
    net = UnbalancedNetwork(
        [
            Source("s", "a", 11),
            Switch("tie", "a", "b", closed=False),
            Load("d", "b", kw=50),
            Capacitor("c", "b", kvar=9),
        ]
    )
    with pytest.warns(FastrlfWarning, match=r"b\.1.*0\.05 MW"):
        assert_array_equal(np.isnan(fastrlf.solve(net).vm_pu), [0, 0, 0, 1, 1, 1])
    assert_allclose(fastrlf.solve(net.replace(in_service={"tie": True})).vm_pu, 1, atol=1e-6)


def test_a_part_without_earth_is_named():
    net = UnbalancedNetwork(
        [
            Source("s", "a", 11, neutral=4),
            Line("l", "a", "b", z1_ohm=1 + 1j, z0_ohm=3 + 3j),
            Load("d", "b.1.2", kw=500, connection="delta", model=2),
        ]
    )
    with pytest.warns(FastrlfWarning, match="no path to earth"):
        result = fastrlf.solve(net, tol=1e-10)
    assert result.vm_ll_pu[1, 0] == pytest.approx(242 / abs(244 + 2j), abs=1e-7)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_batch_is_a_loop_over_solve(threads):
    net = fastrlf.case("ieee123", unbalanced=True)
    factors = np.random.default_rng(1).uniform(0.2, 1.3, (19, len(net.load_ids)))
    p = factors * net.p_load_mw
    q = factors * net.q_load_mvar
    groups = ["voltages", "flows", "summary", "conductors"]
    for controls in (False, True):
        batch = fastrlf.solve_batch(
            net, p, q, outputs=groups, threads=threads, tol=1e-9, controls=controls
        )
        for row in range(len(p)):
            one = fastrlf.solve(net, p[row], q[row], tol=1e-9, controls=controls)
            for key in ("vm_pu", "p_from_mw", "i_ka", "p_load_mw", "loss_mw", "control_state"):
                assert_allclose(getattr(batch, key)[row], getattr(one, key), atol=1e-6)
            assert batch.vm_min_bus[row] == net.node_ids[one.vm_pu.argmin()]


def test_a_failed_scenario_is_nan_beside_good_ones():
    net = four_node()
    batch = fastrlf.solve_batch(net, np.outer([1, 9, 1.1], net.p_load_mw), check=False)
    assert_array_equal(np.isnan(batch.vm_pu).all(axis=1), [False, True, False])
    assert_allclose(batch.vm_pu[2], fastrlf.solve(net, 1.1 * net.p_load_mw).vm_pu, atol=2e-6)


def test_dask_arrays_give_the_same_voltages():
    array = pytest.importorskip("dask.array")
    net = four_node()
    p = np.outer(np.linspace(0.5, 1, 20), net.p_load_mw)
    lazy = fastrlf.solve_batch(net, array.from_array(p, (8, 3)))
    assert_array_equal(lazy.vm_pu.compute(), fastrlf.solve_batch(net, p).vm_pu)


def test_networks_and_results_survive_a_file_and_a_pickle(tmp_path):
    net = fastrlf.case("ieee123", unbalanced=True)
    fastrlf.write(net, tmp_path / "net.npz")
    expected = fastrlf.solve(net)
    for other in (fastrlf.read(tmp_path / "net.npz"), pickle.loads(pickle.dumps(net))):
        assert other.controls == net.controls
        assert_array_equal(fastrlf.solve(other).vm_pu, expected.vm_pu)
    assert_array_equal(pickle.loads(pickle.dumps(expected)).i_ka, expected.i_ka)
    with pytest.raises(fastrlf.UnsupportedError, match="npz"):
        fastrlf.write(net, tmp_path / "net.m")
    with pytest.raises(ValueError, match="read-only"):
        net.tap[0] = 2


@given(cut=st.integers(0, 10**6), byte=st.integers(0, 255))
def test_a_damaged_file_is_refused_or_whole(cut, byte, tmp_path):
    net = four_node()
    path = tmp_path / "net.npz"
    fastrlf.write(net, path)
    data = bytearray(path.read_bytes())
    data[cut % len(data)] = byte
    path.write_bytes(data)
    try:
        other = fastrlf.read(path)
    except InputError:
        return
    assert_array_equal(fastrlf.solve(other).vm_pu, fastrlf.solve(net).vm_pu)


@pytest.mark.parametrize(
    ("element", "message"),
    [
        (Load("d", "elsewhere", kw=1), "load d: no line joins bus elsewhere"),
        (Line("l", "a", "b", z1_ohm=1), "line l: give z_ohm, or z1_ohm and z0_ohm"),
        (Line("l", "a.1.2", "b.1", z1_ohm=1, z0_ohm=1), "different numbers of nodes"),
        (Load("d", "a", kw=np.nan), "load d"),
        (Source("s", "a", 11), "used twice"),
    ],
)
def test_a_wrong_element_is_named(element, message):
    with pytest.raises(InputError, match=message):
        UnbalancedNetwork([Source("s", "a", 11), element])


@pytest.mark.parametrize("element", ["isource.i bus1=b0 amps=5", "indmach012.m bus1=b0 kw=50"])
def test_what_is_not_modelled_is_refused_by_name(element, tmp_path):
    with pytest.raises(fastrlf.UnsupportedError, match=f"(?i){element.split()[0]}"):
        network_for(f"{random_circuit(1)}new {element}", tmp_path)
