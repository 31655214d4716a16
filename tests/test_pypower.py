import copy
import inspect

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
