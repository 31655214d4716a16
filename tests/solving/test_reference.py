"""Agreement with MATPOWER 8.1, and with the loading limits found independently."""

import numpy as np
import pytest

import fastrlf
from tests.support import FLOWS, SHARED, needs_shared, reference_file

pytestmark = [needs_shared, pytest.mark.usefixtures("quiet")]
NAMES = sorted(path.name.removesuffix(".bus.csv") for path in SHARED.glob("expected/*.bus.csv"))
RADIAL = [name for name in NAMES if name not in ("case4_dist", "generators", "ring_two_sources")]


def expected(name, table):
    return np.loadtxt(SHARED / "expected" / f"{name}.{table}.csv", delimiter=",", skiprows=1)


@pytest.mark.parametrize("name", NAMES)
def test_solution_agrees_with_matpower(name):
    net = fastrlf.read(reference_file(name))
    bus, branch = expected(name, "bus"), expected(name, "branch")
    assert net.bus_ids.tolist() == bus[:, 0].tolist()
    loads = net.p_load_mw[None], net.q_load_mvar[None]
    many = fastrlf.solve_batch(net, *loads, outputs=["voltages", "flows"])
    for result in (fastrlf.solve(net), fastrlf.solve(net, init="flat"), many):
        np.testing.assert_allclose(result.vm_pu.ravel(), bus[:, 1], rtol=0, atol=1e-7)
        np.testing.assert_allclose(result.va_degree.ravel(), bus[:, 2], rtol=0, atol=1e-5)
        flows = np.transpose([getattr(result, key).ravel() for key in FLOWS])
        np.testing.assert_allclose(flows, branch[:, 2:], rtol=0, atol=1e-5)


def test_generators_agree_with_matpower():
    result = fastrlf.solve(fastrlf.read(reference_file("generators")))
    found = np.c_[result.p_gen_mw, result.q_gen_mvar]
    np.testing.assert_allclose(found, expected("generators", "gen")[:, 1:], rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("ieee13", 3.4268),
        ("ieee37", 2.5528),
        ("ieee123", 4.4747),
        ("ieee906", 17.312),
        ("ieee2500", 1.5345),
    ],
)
def test_limits_of_the_equivalents(name, limit):
    assert fastrlf.loadability(fastrlf.read(reference_file(name))).factor == pytest.approx(
        limit, 5e-5
    )


@pytest.mark.parametrize("name", RADIAL)
def test_the_high_solution_is_found_up_to_the_limit_and_none_beyond(name):
    net = fastrlf.read(reference_file(name))
    found = fastrlf.loadability(net)
    near, beyond = (
        fastrlf.solve(
            net, k * found.factor * net.p_load_mw, k * found.factor * net.q_load_mvar, check=False
        )
        for k in (0.9999, 1.001)
    )
    assert near.converged
    assert np.nanmin(near.vm_pu) > np.nanmin(found.vm_pu[-1])  # above the nose
    assert not beyond.converged


def test_the_sweep_fails_under_heavy_constant_impedance_load():
    net = fastrlf.read(reference_file("ieee123"))
    heavy = net.replace(
        p_load_mw=8 * net.p_load_mw, q_load_mvar=8 * net.q_load_mvar, const_z_p=0.8, const_z_q=0.8
    )
    assert not fastrlf.solve(heavy, method="sweep", check=False).converged
    assert fastrlf.solve(heavy).iterations == 4
    assert fastrlf.solve(heavy, retraction="bfm").converged
    # At this load its oscillation still dies away slowly. At the next factor it never does.
    assert fastrlf.solve(heavy, method="sweep", max_iter=1000).iterations == 136
    loads = 9 * net.p_load_mw, 9 * net.q_load_mvar
    assert not fastrlf.solve(heavy, *loads, method="sweep", max_iter=5000, check=False).converged
    assert fastrlf.solve(heavy, *loads, retraction="bfm").iterations == 4


@pytest.mark.parametrize("retraction", ["qe2", "qe1"])
def test_riemannian_newton_runs_on_the_largest_feeder(retraction):
    result = fastrlf.solve(
        fastrlf.read(reference_file("ieee2500")), method="newton", retraction=retraction
    )
    np.testing.assert_allclose(result.vm_pu, expected("ieee2500", "bus")[:, 1], rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "options", "atol"),
    [
        ("lines_with_loads.csv", {"base_kv": 11}, 1e-9),
        ("excel_export.csv", {"base_kv": 11}, 1e-9),
        ("three_tables", {}, 1e-9),
        ("workbook.xlsx", {}, 1e-9),
        ("balanced.dss", {}, 1e-5),
        ("no_header.txt", {"base_kv": 11, "columns": "from,to,p_kw,q_kvar,r_ohm,x_ohm"}, 1e-9),
    ],
)
def test_inputs_give_the_typed_network(name, options, atol):
    net = fastrlf.read(SHARED / "inputs" / name, **options)
    found = dict(zip(net.bus_ids.tolist(), fastrlf.solve(net).vm_pu, strict=True))
    assert found == pytest.approx(
        {row[0]: row[1] for row in expected("typed_by_hand", "bus")}, abs=atol
    )


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("lines_with_loads.csv", "base_kv"),
        ("no_header.txt", "column order"),
        ("needs_matlab.m", "line 31"),
        ("forgot_units.m", "look like kW and ohms"),
    ],
)
def test_inputs_that_must_be_refused(name, message):
    with pytest.raises(fastrlf.FastrlfError, match=message):
        fastrlf.solve(fastrlf.read(SHARED / "inputs" / name))
