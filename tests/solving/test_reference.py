"""Agreement with MATPOWER's model, and with loading limits that were found independently.

PYPOWER, which is MATPOWER in Python, solves each case beside fastrlf. tests/io/test_shared_files.py
compares with solutions from MATPOWER itself, if the folder that holds them is present.
"""

from functools import cache

import numpy as np
import pytest
from pypower import api
from pypower.idx_brch import BR_R, BR_X, PF, QT
from pypower.idx_bus import BUS_I, BUS_TYPE, PD, PQ, QD, REF, VA, VM
from pypower.idx_gen import PG, QG

import fastrlf
from fastrlf.io.matpower import case_in, to_ppc
from tests.support import FLOWS, MATPOWER, assert_agrees_with_matpower, random_network

pytestmark = pytest.mark.usefixtures("quiet")

# MATPOWER's radial cases, with their losses in kW as MATPOWER 8.1 finds them under Octave. These
# also check the reading of the files, most of which convert their own units.
LOSSES_KW = {
    "case10ba": 783.778,
    "case12da": 20.714,
    "case15nbr": 41.610,
    "case15da": 61.794,
    "case16ci": 312.777,
    "case16am": 511.400,
    "case17me": 950.677,
    "case18": 260.188,
    "case18nbr": 58.608,
    "case22": 17.743,
    "case28da": 68.819,
    "case33bw": 202.677,
    "case33mg": 210.998,
    "case34sa": 217.010,
    "case38si": 202.677,
    "case51ga": 129.556,
    "case51he": 34.292,
    "case69": 224.992,
    "case70da": 341.427,
    "case74ds": 145.136,
    "case85": 299.307,
    "case94pi": 362.858,
    "case118zh": 1298.092,
    "case136ma": 320.364,
    "case141": 632.696,
    "case533mt_lo": 93.538,
    "case533mt_hi": 175.124,
    "case1197": 54.835,
}
EQUIVALENTS = ["ieee13", "ieee123", "european_lv", "ieee9500"]


@cache
def network_and_case(name):
    """One of MATPOWER's files, or one of the bundled feeders by way of a case."""
    if name in EQUIVALENTS:
        case = to_ppc(fastrlf.case(name))
        return fastrlf.Network.from_ppc(case), case
    path = MATPOWER / f"{name}.m"
    case, _ = case_in(path.read_text("utf-8"))
    return fastrlf.read(path), case


def solved_by_pypower(case, start, load_factor=1.0):
    """PYPOWER's solved case, or None. It diverges on some feeders unless it starts nearby."""
    bus = case["bus"].copy()
    bus[:, [PD, QD]] *= load_factor
    is_load_bus = bus[:, BUS_TYPE] == PQ
    bus[is_load_bus, VM] = start.vm_pu[is_load_bus]
    has_free_angle = bus[:, BUS_TYPE] != REF
    bus[has_free_angle, VA] = start.va_degree[has_free_angle]
    gen = np.nan_to_num(case["gen"], posinf=1e3, neginf=-1e3)
    ppc = {
        "version": "2",
        "baseMVA": float(np.squeeze(case["baseMVA"])),
        "bus": bus,
        "gen": np.pad(gen, ((0, 0), (0, 21 - gen.shape[1]))),
        "branch": case["branch"].copy(),
    }
    # Rounding leaves a mismatch that grows with the largest admittance.
    tolerance = max(1e-9, 1e-15 / np.hypot(*case["branch"][:, [BR_R, BR_X]].T).min())
    solved, success = api.runpf(ppc, api.ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=tolerance))
    return solved if success else None


@pytest.mark.parametrize("name", [*LOSSES_KW, *EQUIVALENTS, "case4_dist"])
def test_solution_agrees_with_pypower(name):
    net, case = network_and_case(name)
    solved = solved_by_pypower(case, start=fastrlf.solve(net, 0.9 * net.p_load_mw))
    assert_agrees_with_matpower(
        net, solved["bus"][:, [BUS_I, VM, VA]], solved["branch"][:, PF : QT + 1]
    )


@pytest.mark.parametrize("name", LOSSES_KW)
def test_losses_are_matpowers(name):
    net, _ = network_and_case(name)
    assert 1e3 * fastrlf.solve(net).loss_mw == pytest.approx(LOSSES_KW[name], abs=2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_generators_shifts_and_rings_agree_with_pypower(seed):
    case = to_ppc(random_network(seed, 20, loops=seed % 3, pv=2, sources=1 + seed % 2, taps=0.3))
    net = fastrlf.Network.from_ppc(case)
    result = fastrlf.solve(net)
    solved = solved_by_pypower(case, start=fastrlf.solve(net, 0.9 * net.p_load_mw))
    np.testing.assert_allclose(result.vm_pu, solved["bus"][:, VM], rtol=0, atol=1e-7)
    flows = np.transpose([getattr(result, key) for key in FLOWS])
    np.testing.assert_allclose(flows, solved["branch"][:, PF : QT + 1], rtol=0, atol=1e-5)
    generated = np.c_[result.p_gen_mw, result.q_gen_mvar]
    np.testing.assert_allclose(generated, solved["gen"][:, [PG, QG]], rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", ["ieee13", "ieee123", "european_lv"])
def test_pypower_has_the_same_loading_limit(name):
    net, case = network_and_case(name)
    limit = fastrlf.loadability(net).factor
    start = fastrlf.solve(net, 0.999 * limit * net.p_load_mw, 0.999 * limit * net.q_load_mvar)
    assert solved_by_pypower(case, start, 0.9999 * limit) is not None
    assert solved_by_pypower(case, start, 1.0001 * limit) is None


@pytest.mark.parametrize("name", [*LOSSES_KW, *EQUIVALENTS])
def test_the_high_solution_is_found_up_to_the_limit_and_none_beyond(name):
    net, _ = network_and_case(name)
    curve = fastrlf.loadability(net)

    def solve_at(share_of_limit):
        factor = share_of_limit * curve.factor
        return fastrlf.solve(net, factor * net.p_load_mw, factor * net.q_load_mvar, check=False)

    near = solve_at(0.9999)
    assert near.converged
    assert np.nanmin(near.vm_pu) > np.nanmin(curve.vm_pu[-1])  # above the nose
    assert not solve_at(1.001).converged


def test_the_sweep_fails_under_heavy_constant_impedance_load():
    net = fastrlf.case("ieee123").replace(const_z_p=0.8, const_z_q=0.8)
    loads = 10 * net.p_load_mw, 10 * net.q_load_mvar
    assert not fastrlf.solve(net, *loads, method="sweep", max_iter=5000, check=False).converged
    assert fastrlf.solve(net, *loads).iterations <= 5
    assert fastrlf.solve(net, *loads, retraction="bfm").iterations <= 5


@pytest.mark.parametrize("retraction", ["qe2", "qe1"])
def test_riemannian_newton_runs_on_the_largest_feeder(retraction):
    net, case = network_and_case("ieee9500")
    result = fastrlf.solve(net, method="newton", retraction=retraction)
    solved = solved_by_pypower(case, start=fastrlf.solve(net, 0.9 * net.p_load_mw))
    np.testing.assert_allclose(result.vm_pu, solved["bus"][:, VM], rtol=0, atol=1e-7)
