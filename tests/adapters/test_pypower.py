import copy
import inspect
import runpy

import numpy as np
import pytest
from pypower import api

import fastrlf
from fastrlf.adapters.pypower import runopf, runpf
from fastrlf.io.matpower import to_ppc
from fastrlf.network import ppc as mp
from tests.support import MATPOWER

QUIET = api.ppoption(VERBOSE=0, OUT_ALL=0)


def feeder():
    """Shuffled rows, an isolated bus, ties, and generators of every kind."""
    ppc = to_ppc(fastrlf.case("case33bw")) | {"version": "2"}
    ppc["bus"][[17, 24, 29], 1] = 4, 2, 2
    ppc["bus"][:, 12], ppc["branch"][32, 10] = 0.9, 1
    rows = [
        (25, 0.3, 0, 3, -1, 0.98, 1),
        (1, 0, 0, 9, -9, 1, 1),
        (25, 0.1, 0, 1, -1, 0.98, 1),
        (1, 0.4, 0, 2, 0, 1, 1),
        (30, 1, 1, 1, -1, 1, 0),
        (8, 0.1, 0.2, 1, 0, 1, 1),
        (8, 0.1, 0, 3, 0, 1, 1),
    ]
    ppc["gen"] = np.zeros((len(rows), 21))
    ppc["gen"][:, [0, 1, 2, 3, 4, 5, 7]] = rows
    ppc["bus"] = ppc["bus"][::-1].copy()
    return ppc


def without_slack():
    ppc = api.case9()
    ppc["gen"][0, 7] = 0
    return ppc


@pytest.mark.parametrize(
    "make",
    [
        feeder,
        without_slack,
        api.case4gs,
        api.case9,
        api.case30,
        api.case57,
        api.case118,
        api.case300,
    ],
)
def test_results_equal_pypowers(make):
    ppc = make()
    before = copy.deepcopy(ppc)
    results, success = runpf(ppc, QUIET)
    expected, _ = api.runpf(
        ppc | {k: ppc[k].astype(float) for k in ("bus", "gen", "branch")}, QUIET
    )
    assert success == results["success"] == 1
    assert results.keys() == expected.keys()
    for key in ("bus", "gen", "branch"):
        np.testing.assert_allclose(results[key], expected[key], rtol=0, atol=1e-5)
        np.testing.assert_array_equal(ppc[key], before[key])


def test_arguments_reports_and_files(tmp_path, capsys):
    assert list(inspect.signature(runpf).parameters) == list(
        inspect.signature(api.runpf).parameters
    )
    assert runpf()[1] == 1
    assert "Bus Data" in capsys.readouterr().out
    runpf(
        feeder(),
        api.ppoption(VERBOSE=0),
        str(tmp_path / "report.txt"),
        str(tmp_path / "solved.mat"),
    )
    assert "Branch Data" in (tmp_path / "report.txt").read_text()
    assert (tmp_path / "solved.mat").exists()
    assert runpf(MATPOWER / "case33bw.m", QUIET)[0]["bus"][17, 7] == pytest.approx(
        0.91309, abs=1e-5
    )


def test_divergence_does_not_raise():
    ppc = feeder()
    ppc["bus"][:, 2:4] *= 50
    results, success = runpf(ppc)
    assert success == 0
    assert np.isnan(results["bus"][0, 7])


def test_reactive_limits_and_refusals():
    ppc = feeder()
    ppc["gen"][[0, 2], 4] = 0.05
    assert runpf(ppc, api.ppoption(QUIET, ENFORCE_Q_LIMS=1))[0]["gen"][[0, 2], 2] == pytest.approx(
        0.05
    )
    with pytest.raises(fastrlf.UnsupportedError, match="PF_DC"):
        runpf(ppc, api.ppoption(PF_DC=1))


def test_a_case_file_keeps_its_columns_and_saves_whole(tmp_path):
    fastrlf.write(fastrlf.case("case18"), tmp_path / "unlimited.m")
    for path in (tmp_path / "unlimited.m", MATPOWER / "case30.m"):
        results, _ = runpf(
            path, api.ppoption(VERBOSE=0, OUT_ALL=0), solvedcase=str(tmp_path / "solved")
        )
        # PYPOWER's own loadcase cannot read a .py file from Python 3.13 on.
        saved = runpy.run_path(str(tmp_path / "solved.py"), {"array": np.array})["solved"]()
        np.testing.assert_allclose(saved["gen"], results["gen"], rtol=1e-8)
    for key, columns in (("bus", [6, 10]), ("gen", [8, 9]), ("branch", [6, 7]), ("gencost", [4])):
        np.testing.assert_allclose(results[key][:, columns], api.case30()[key][:, columns])
    with pytest.raises(fastrlf.InputError, match="it is the input"):
        runpf(str(tmp_path / "solved"), solvedcase=str(tmp_path / "solved.py"))


def test_the_drop_in_never_releases_a_generator():
    net = fastrlf.Network(
        base_mva=10, bus_ids=[1, 2, 3], p_load_mw=[0, 2, 2], q_load_mvar=[0, 1, 1], source_bus=1,
        from_bus=[1, 2], to_bus=[2, 3], r_pu=[0.05, 0.01], x_pu=[0.1, 0.02], gen_bus=[2, 3],
        gen_p_mw=0.5, gen_vm_pu=[1, 1.02], gen_q_min_mvar=[-3, -1], gen_q_max_mvar=[4, 1],
    )  # fmt: skip
    results, _ = runpf(to_ppc(net), api.ppoption(VERBOSE=0, OUT_ALL=0, ENFORCE_Q_LIMS=1))
    assert results["gen"][:2, 2] == pytest.approx([-3, 1])
    assert fastrlf.solve(net, enforce_q_limits=True).vm_pu[1] == pytest.approx(1)


def test_a_case_files_own_constraints_stop_only_runopf(tmp_path):
    path = tmp_path / "constrained.m"
    path.write_text((MATPOWER / "case9.m").read_text() + "mpc.A = [1 0];\nmpc.u = 1;\n")
    assert runpf(path, QUIET)[1] == 1
    with pytest.raises(fastrlf.UnsupportedError, match="linear constraints in mpc.A"):
        runopf(path, QUIET)


@pytest.mark.parametrize(("limits", "ignored"), [((0, 30), False), ((-1, 1), True)])
def test_angle_limits_that_pypower_passes_over_do_not_bind(limits, ignored):
    case = api.case9()
    case["branch"][:, [mp.ANGMIN, mp.ANGMAX]] = limits
    results = runopf(case, api.ppoption(QUIET, OPF_IGNORE_ANG_LIM=ignored))
    assert results["f"] == pytest.approx(5296.69, abs=0.01)  # MATPOWER's, without limits


def price_of(case, key, row, columns, step):
    """By how much the least cost falls for each unit by which some limits are raised."""
    costs = []
    for change in (-step, step):
        changed = copy.deepcopy(case)
        changed[key][row, columns] += change
        costs.append(runopf(changed, QUIET)["f"])
    return (costs[0] - costs[1]) / (2 * step)


def test_an_angle_limit_binds_and_has_its_price():
    case = api.case9()
    case["branch"][6, mp.ANGMIN] = -3  # from bus 8 to bus 2, whose generator then gives less
    results = runopf(case, QUIET)
    assert results["bus"][7, mp.VA] - results["bus"][1, mp.VA] == pytest.approx(-3, abs=1e-4)
    price = -price_of(case, "branch", 6, mp.ANGMIN, 0.01)
    assert results["branch"][6, mp.MU_ANGMIN] == pytest.approx(price, rel=1e-3)


def test_a_capability_curve_binds_and_has_its_prices():
    case = api.case9()
    case["gen"] = case["gen"].astype(float)
    case["gen"][1, mp.PC1 : mp.QC2MAX + 1] = 0, 200, -300, 50, -300, -100
    results = runopf(case, QUIET)
    gen = results["gen"][1]
    assert gen[mp.QG] == pytest.approx(50 - 0.75 * gen[mp.PG], abs=1e-3)
    of_q = price_of(case, "gen", 1, [mp.QC1MAX, mp.QC2MAX], 0.1)
    of_p = price_of(case, "gen", 1, [mp.PC1, mp.PC2], 0.1)
    assert gen[[mp.MU_QMAX, mp.MU_PMAX]] == pytest.approx([of_q, of_p], rel=1e-2)
