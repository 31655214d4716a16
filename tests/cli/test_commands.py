import json

import numpy as np
import pandas as pd
import pytest

import fastrlf
from fastrlf.cases import CASES
from fastrlf.cli import cli
from fastrlf.options import LINEAR_SOLVERS, METHODS, RETRACTIONS
from fastrlf.studies.approximants import KINDS
from tests.support import two_buses


def test_the_summary(command):
    code, out, _ = command("solve", "case33bw")
    assert code == 0
    for part in (
        "converged in 3 iterations",
        " ms",
        "0.91309 p.u. at bus 18",
        "1.00000 p.u. at bus 1",
        "202.677 kW",
    ):
        assert part in out
    assert "Limit violations   none found, but overload went unchecked\n" in out


def test_violations_come_worst_first(command):
    fastrlf.write(fastrlf.case("case33bw").replace(rate_mva={0: 4.5, 1: 3}), "rated.m")
    out = command("solve", "rated.m", "--load-factor", 1.2)[1]
    assert "undervoltage at 7 buses: 18, 17" in out
    assert "overload at 2 branches: 2-3 (row 2), 1-2 (row 1)" in out


def test_files(command, tmp_path):
    fastrlf.write(fastrlf.case("case33bw").replace(in_service={16: False}), "cut.m")
    code, _, errors = command(
        "solve", "cut.m", "-o", "bus.csv", "--branches", "branch.csv", "--plot", "v.png"
    )
    assert (code, errors.count("Warning: bus 18 is unsupplied")) == (0, 1)
    assert (tmp_path / "v.png").read_bytes().startswith(b"\x89PNG")
    command("solve", "cut.m", "-o", "all.json")
    document = json.loads((tmp_path / "all.json").read_text())
    assert document == json.loads(command("solve", "cut.m", "--json")[1])
    assert document["buses"][17] == {"bus": 18, "vm_pu": None, "va_degree": None}
    np.testing.assert_allclose(pd.read_csv("bus.csv"), pd.DataFrame(document["buses"]))
    assert pd.read_csv("branch.csv").loss_mw.sum() == pytest.approx(document["loss_mw"])


def test_the_papers_methods_and_studies(command, tmp_path):
    out = command("solve", "case22", "--method", "gradient", "--retraction", "bfm", "--history")[1]
    assert "Gradient" in out
    assert len(out.splitlines()) < 45
    assert (
        "0.91593 p.u. at bus 18" in command("approximate", "case33bw", "--kind", "lindistflow")[1]
    )
    assert "3.62218" in command("loadability", "case33bw", "-o", "pv.csv", "--plot", "pv.svg")[1]
    assert pd.read_csv("pv.csv").vm_pu.is_monotonic_decreasing
    assert "PV curve" in (tmp_path / "pv.svg").read_text()


def test_choices_match_the_library():
    choices = {
        p.name: getattr(p.type, "choices", None)
        for c in ("solve", "approximate")
        for p in cli.commands[c].params
    }
    expected = {
        "method": METHODS,
        "retraction": RETRACTIONS,
        "linear_solver": LINEAR_SOLVERS,
        "kind": KINDS,
    }
    assert {key: list(choices[key]) for key in expected} == {
        k: list(v) for k, v in expected.items()
    }


def test_cases_and_convert(command, tmp_path):
    assert [line.split()[0] for line in command("cases")[1].splitlines()[1:-2]] == list(CASES)
    (tmp_path / "raw.txt").write_text("1 2 2 4 1000 500\n")
    options = ["--base-kv", 10, "--columns", "from,to,r_ohm,x_ohm,p_kw,q_kvar"]
    assert command("convert", "raw.txt", "net.m", *options)[0] == 0
    assert fastrlf.solve(fastrlf.read("net.m")).vm_pu == pytest.approx(
        fastrlf.solve(two_buses()).vm_pu
    )


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("solve nowhere", 2, "neither a file nor a bundled feeder"),
        ("solve case18 --base-kv 11", 2, "does not apply"),
        ("solve case18 --method sweep --linear-solver tree", 2, "does not apply"),
        ("solve case18 --load-factor nan", 2, "finite"),
        ("solve case18 -o out.xyz", 2, "extension"),
        ("solve case18 -o a.csv --branches a.csv", 2, "another output"),
        ("solve case18 --plot missing/a.png", 2, "folder does not exist"),
        ("solve case18 --wrong", 2, "No such option"),
        ("convert case18 a.csv", 2, "folder of CSV"),
        ("solve case18 --load-factor 5 -o a.csv", 3, "2.02 times the most"),
    ],
)
def test_errors_have_their_exit_code_and_write_nothing(arguments, code, message, command, tmp_path):
    exit_code, out, errors = command(*arguments.split())
    assert (exit_code, out) == (code, "")
    assert message in errors
    assert not list(tmp_path.iterdir())
