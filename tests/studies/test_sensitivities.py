"""Sensitivities against finite differences, and capacities against bisection."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastrlf
from fastrlf import FastrlfWarning, InputError, Network, UnbalancedNetwork
from fastrlf.network import Generator, Inverter, Line, Load, Source, Transformer, Winding
from tests.nodal.test_circuits import FOUR_WIRE


def balanced(kind):
    net = fastrlf.case("case33bw").replace(
        rate_mva=6.0, rate_to_ka={20: 0.05}, vm_max_pu=1.03, vm_min_pu=0.85
    )
    net = net.replace(in_service=True, tap={34: 1.01}, b_pu=1e-3) if kind == "meshed" else net
    if kind == "held":
        own = {
            "gen_p_mw": 0.2,
            "gen_q_mvar": 0,
            "gen_q_min_mvar": -9,
            "gen_q_max_mvar": 9,
            "gen_in_service": True,
        }
        net = net.replace(gen_bus=[25], gen_vm_pu=0.98, const_z_p=0.3, const_i_q=0.5, **own)
    return net


def phases(*more):
    windings = [Winding("2", 12.47, "delta"), Winding("3", 4.16)]
    elements = [
        Source("grid", "1", 12.47, z1_ohm=0.2 + 1j),
        Line("a", "1", "2", z_ohm=FOUR_WIRE, rate_a=400),
        Transformer("t", windings, kva=6000, r_percent=1, x_percent=6),
        Line("b", "3", "4", z_ohm=FOUR_WIRE, length=0.5),
        Line("c", "4.2", "5.2", z1_ohm=0.5 + 0.3j),
        Load("x", "4.1.2", kw=700, kvar=200, connection="delta", model=5),
        Load("y", "5.2", kw=200, vmin_pu=0.99, vlow_pu=0.5),
        Generator("sun", "4", kw=300),
    ]
    inverter = Inverter("i", "sun", 0.5, volt_var=[(0.9, 1), (1.1, -1)])
    return UnbalancedNetwork([*elements, *more], controls=[inverter]).replace(
        vm_max_pu=1.04, vm_min_pu=0.88
    )


def with_power(kind, bus, s):
    """The solution with s MVA injected, by a generator of its own."""
    if kind == "phases":
        net = phases(
            Generator("probe", {"5": "5.2"}.get(bus, bus), kw=1e3 * s.real, kvar=1e3 * s.imag)
        )
    else:
        net = balanced(kind)
        added = {
            "bus": bus,
            "p_mw": s.real,
            "q_mvar": s.imag,
            "vm_pu": np.nan,
            "q_min_mvar": 0,
            "q_max_mvar": 0,
            "in_service": 1,
        }
        net = net.replace(
            **{f"gen_{key}": [*getattr(net, f"gen_{key}"), value] for key, value in added.items()}
        )
    return fastrlf.solve(net, tol=1e-11, check=False)


CASES = {
    "radial": [18, 22, 2],
    "meshed": [18, 22, 7],
    "held": [18, 24, 2],
    "phases": ["2", "4", "5", "4.3"],
}


def network(kind):
    return phases() if kind == "phases" else balanced(kind)


@pytest.mark.parametrize("kind", CASES)
def test_sensitivities_are_the_finite_differences(kind):
    result = fastrlf.solve(network(kind))
    found = fastrlf.sensitivities(result, CASES[kind])
    for column, bus in enumerate(CASES[kind]):
        for by, step in (("p", 1e-3 + 0j), ("q", 1e-3j)):
            up, down = with_power(kind, bus, step), with_power(kind, bus, -step)
            for key in ("vm_pu", "va_degree", "p_from_mw", "q_from_mvar", "loss_mw"):
                exact = getattr(found, f"{key.rpartition('_')[0]}_by_{by}")[..., column]
                assert_allclose(
                    exact, (getattr(up, key) - getattr(down, key)) / 2e-3, rtol=1e-4, atol=1e-6
                )
    weights = np.random.default_rng(0).normal(size=len(result.vm_pu))
    every = fastrlf.sensitivities(result)
    assert_allclose(
        found.gradient(weights), [weights @ every.vm_by_p, weights @ every.vm_by_q], atol=1e-12
    )


def test_sensitivities_follow_the_loads_of_the_call():
    net = balanced("radial")
    loads = {"p_load_mw": 2 * net.p_load_mw, "q_load_mvar": 2 * net.q_load_mvar}
    found, expected = (
        fastrlf.sensitivities(each, [18]).vm_by_p
        for each in (fastrlf.solve(net, **loads), fastrlf.solve(net.replace(**loads)))
    )
    assert_allclose(found, expected, atol=1e-9)
    with pytest.raises(InputError, match="99"):
        fastrlf.sensitivities(fastrlf.solve(net), [99])


def test_the_admittance_matrix_gives_the_injections():
    result = fastrlf.solve(net := balanced("meshed"), tol=1e-10)
    v = result.vm_pu * np.exp(1j * np.radians(result.va_degree))
    s = v * (fastrlf.admittance_matrix(net) @ v).conj() * net.base_mva
    assert_allclose(-s[1:], (net.p_load_mw + 1j * net.q_load_mvar)[1:], atol=1e-8)
    result = fastrlf.solve(net := phases(), tol=1e-10)
    v = (
        result.vm_pu
        * np.exp(1j * np.radians(result.va_degree))
        * net.base_kv[net.node_bus]
        / 3**0.5
    )
    assert (v * (fastrlf.admittance_matrix(net) @ v).conj()).real.sum() == pytest.approx(
        result.loss_mw
    )


def first_broken(result, base, options):
    if not result.converged:
        return "no solution", None
    net = result.network
    ids = net.bus_ids if isinstance(net, Network) else net.node_ids
    for name, excess, labels in (
        ("overvoltage", result.vm_pu - net.vm_max_pu, ids),
        ("undervoltage", net.vm_min_pu - result.vm_pu, ids),
        (
            "voltage change",
            np.abs(result.vm_pu - base.vm_pu) - options.get("max_change_pu", 9),
            ids,
        ),
        ("overload", result.loading_percent - 100, net.branch_ids),
        (
            "reverse flow",
            -result.p_source_mw * (not options.get("reverse_flow", True)),
            net.source_bus,
        ),
    ):
        if (excess > 1e-12).any():
            return name, labels[np.nanargmax(excess)]
    return None


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"kind": "load", "power_factor": 0.9},
        {"power_factor": -0.95, "max_change_pu": 0.02},
        {"reverse_flow": False},
    ],
    ids=str,
)
@pytest.mark.parametrize("kind", CASES)
def test_capacities_are_those_of_bisection(kind, options):
    found = fastrlf.hosting_capacity(network(kind), buses=CASES[kind], **options)
    base = with_power(kind, CASES[kind][0], 0j)
    factor = options.get("power_factor", 1)
    unit = (-1 if "kind" in options else 1) * complex(
        1, np.sign(factor) * np.tan(np.arccos(abs(factor)))
    )
    for row, bus in enumerate(CASES[kind]):
        low, high = 0.0, 16.0
        for _ in range(26):
            middle = (low + high) / 2
            low, high = (
                (low, middle)
                if first_broken(with_power(kind, bus, middle * unit), base, options)
                else (middle, high)
            )
        assert found.p_mw[row] == pytest.approx(low, rel=1e-5)
        name, element = first_broken(with_power(kind, bus, high * unit), base, options)
        assert found.limit[row] == name
        assert (
            name == "voltage change" or found.element[row] == element
        )  # which whole laterals share


def test_the_worst_scenario_counts_and_a_broken_limit_is_reported():
    net = balanced("radial")
    found = fastrlf.hosting_capacity(net, np.outer([1, 0.3, 0.6], net.p_load_mw), buses=[18])
    alone = fastrlf.hosting_capacity(net.replace(p_load_mw=0.3 * net.p_load_mw)).table()
    assert (found.p_mw[0], found.scenario[0]) == (pytest.approx(alone.p_mw[18], rel=1e-5), 1)
    assert (alone.p_mw[1], alone.limit[1]) == (np.inf, "")
    with pytest.warns(FastrlfWarning, match="undervoltage at bus 18"):
        broken = fastrlf.hosting_capacity(net, vm_min_pu=0.95)
    assert broken.already_broken
    assert set(zip(broken.p_mw, broken.limit, broken.element, strict=True)) == {
        (0, "undervoltage", 18)
    }


def test_without_limits_the_capacity_is_the_closed_form():
    net = Network(
        bus_ids=[1, 2], from_bus=[1], to_bus=[2], r_pu=0, x_pu=0.1, source_bus=[1], base_mva=1
    )
    with pytest.warns(FastrlfWarning, match="ignore overvoltage.*vm_max_pu"):
        found = fastrlf.hosting_capacity(net, buses=[2])
    assert found.unchecked_limits == ("undervoltage", "overvoltage", "overload")
    assert (found.p_mw[0], found.limit[0]) == (pytest.approx(5, rel=1e-4), "no solution")
