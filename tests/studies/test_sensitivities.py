"""Sensitivities against finite differences, and the admittance matrix against load flows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fastrlf
from fastrlf import InputError
from tests.studies.feeders import SITES, feeder, solve_with_injection

STEP_MVA = 1e-3
# Each field of a result, by the name that its sensitivities start with.
FIELDS = {
    "vm": "vm_pu",
    "va": "va_degree",
    "p_from": "p_from_mw",
    "q_from": "q_from_mvar",
    "loss": "loss_mw",
}


def phasors(result):
    return result.vm_pu * np.exp(1j * np.radians(result.va_degree))


@pytest.mark.parametrize("kind", SITES)
@pytest.mark.parametrize(("power", "step"), [("p", STEP_MVA + 0j), ("q", STEP_MVA * 1j)])
def test_sensitivities_are_the_finite_differences(kind, power, step):
    slopes = fastrlf.sensitivities(fastrlf.solve(feeder(kind)), SITES[kind])
    for column, site in enumerate(SITES[kind]):
        above = solve_with_injection(kind, site, step)
        below = solve_with_injection(kind, site, -step)
        for name, field in FIELDS.items():
            exact = getattr(slopes, f"{name}_by_{power}")[..., column]
            central = (getattr(above, field) - getattr(below, field)) / (2 * STEP_MVA)
            assert_allclose(exact, central, rtol=1e-4, atol=1e-6, err_msg=f"{field} at {site}")


@pytest.mark.parametrize("kind", SITES)
def test_the_gradient_covers_all_sites_whichever_were_asked_for(kind):
    result = fastrlf.solve(feeder(kind))
    weights = np.random.default_rng(0).normal(size=len(result.vm_pu))
    gradient = fastrlf.sensitivities(result, SITES[kind]).gradient(weights)
    all_sites = fastrlf.sensitivities(result)
    expected = [weights @ all_sites.vm_by_p, weights @ all_sites.vm_by_q]
    assert_allclose(gradient, expected, atol=1e-12)


def test_sensitivities_follow_the_loads_of_the_call():
    net = feeder("radial")
    loads = {"p_load_mw": 2 * net.p_load_mw, "q_load_mvar": 2 * net.q_load_mvar}
    by_call = fastrlf.sensitivities(fastrlf.solve(net, **loads), [18])
    by_network = fastrlf.sensitivities(fastrlf.solve(net.replace(**loads)), [18])
    assert_allclose(by_call.vm_by_p, by_network.vm_by_p, atol=1e-9)


def test_an_unknown_bus_is_named():
    result = fastrlf.solve(feeder("radial"))
    with pytest.raises(InputError, match="99"):
        fastrlf.sensitivities(result, [99])


def test_the_balanced_admittance_matrix_gives_the_loads():
    net = feeder("meshed")
    v_pu = phasors(fastrlf.solve(net, tol=1e-10))
    injected_mva = v_pu * (fastrlf.admittance_matrix(net) @ v_pu).conj() * net.base_mva
    load_mva = net.p_load_mw + 1j * net.q_load_mvar
    assert_allclose(-injected_mva[1:], load_mva[1:], atol=1e-8)  # the first bus is the source


def test_the_unbalanced_admittance_matrix_gives_the_losses():
    net = feeder("phases")
    result = fastrlf.solve(net, tol=1e-10)
    v_kv = phasors(result) * net.base_kv[net.node_bus] / 3**0.5
    injected_mva = v_kv * (fastrlf.admittance_matrix(net) @ v_kv).conj()
    assert injected_mva.real.sum() == pytest.approx(result.loss_mw)
