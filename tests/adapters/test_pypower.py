import copy
import inspect
import runpy

import numpy as np
import pytest
from pypower import api

import fastrlf
from fastrlf.adapters.pypower import runpf
from fastrlf.io.matpower import to_ppc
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
