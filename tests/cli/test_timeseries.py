import os

import numpy as np
import pandas as pd
import pytest

import fastrlf
from fastrlf.cli import series
from fastrlf.io.profiles import parquet, rows

NET = fastrlf.case("case33bw")
TIMES = pd.date_range("2025-02-01 12:00", periods=5, freq="12h")
FACTORS = [0.5, 1.25, 1, 0.75, 2]


def text(spelling="%Y-%m-%d %H:%M", header="time,load_factor"):
    return (
        header
        + "\n"
        + "".join(f"{t:{spelling}},{k}\n" for t, k in zip(TIMES, FACTORS, strict=True))
    )


@pytest.fixture
def run(command, tmp_path):
    def run_profiles(content, *options, encoding="utf-8"):
        (tmp_path / "in.csv").write_bytes(content.encode(encoding))
        return command("timeseries", "case33bw", "in.csv", "-o", "out.parquet", *options)

    return run_profiles


@pytest.mark.parametrize(
    "content",
    [
        text(),
        text("%Y-%m-%dT%H:%M:%S.000", "Timestamp,Load Factor"),
        text("%Y/%m/%d %H:%M"),
        text("%d/%m/%Y %H:%M"),
        text("%m/%d/%y %I:%M:%S %p"),
        text("%d-%b-%Y %H:%M"),
        text('"%a, %B %d, %Y %H:%M"'),
        text("%Y-%m-%d,%H:%M", "Date,Time,Factor"),
        text().replace("02-02 00:00", "02-01 24:00"),
        text(header=",scale"),
        "time,factor\n" + "".join(f"{45689.5 + n / 2},{k}\n" for n, k in enumerate(FACTORS)),
        "Profil été\n;\n"
        + text("%d/%m/%Y %H:%M").replace(",", ";").replace(".", ",").replace("/", ".")
        + ";\nSumme;5,5\n",
        "FACTOR\tTIME\n" + "".join(f"{k}\t{t}\r\n\n" for t, k in zip(TIMES, FACTORS, strict=True)),
    ],
)
@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_every_spelling_gives_the_same_steps(content, encoding, run):
    code, out, errors = run(content, encoding=encoding)
    assert code == 0, errors
    steps = pd.read_parquet("out.parquet")
    assert steps.time.tolist() == TIMES.tolist()
    expected = [fastrlf.solve(NET, k * NET.p_load_mw, k * NET.q_load_mvar).loss_mw for k in FACTORS]
    np.testing.assert_allclose(steps.loss_mw, expected)
    assert "at bus 18, 2025-02-03 12:00" in out


def test_zones_clocks_and_step_numbers(run):
    run("time,factor\n2025-03-30T01:00+01:00,1\n2025-03-30 03:00:00+02:00,1\n2025-03-30T02:00Z,1\n")
    assert (
        pd.read_parquet("out.parquet").time.tolist()
        == pd.date_range("2025-03-30", periods=3, freq="h", tz="UTC").tolist()
    )
    assert "23:45" in run("time,factor\n23:45,2\n00:00,1\n00:15,1\n", "--plot", "p.png")[1]
    assert "step 7" in run("step,factor\n6,1\n7,2\n")[1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text().replace(",1.25", ","), "row 3: 'load_factor' is empty"),
        (text().replace("0.75", "n/a"), "row 5: 'load_factor' is 'n/a'"),
        (text().replace("0.75", "inf"), "row 5"),
        (text().replace("2025-02-02 12:00,1\n", ""), "row 4: the time moves by 1440 min"),
        (text().replace("2025-02-02 12:00", "noon"), "row 4: the time 'noon'"),
        (text().replace("2025-02-02 12:00", ""), "row 4: the time is empty"),
        ("time,factor\n01/02/2025 00:00,1\n01/02/2025 00:15,1\n", "row 2: .* --date-order"),
        ("time,p_kw_99,q_kvar_99\n0,1,1\n", "row 1: .*unknown bus '99'"),
        ("time,P_18,Q_18\n0,1,1\n", "no unit"),
        ("time,p_kw_18\n0,1\n", "only one of P and Q"),
        ("time,factor,wind\n0,1,1\n", "'wind' is not understood"),
        ("time,factor,source_vm_pu\n0,1,1\n1,1,0\n", "row 3: the source voltage"),
        ("time,factor\n", "no rows"),
        ("0,1\n1,1\n", "no header"),
    ],
)
def test_faults_are_named_and_an_old_output_stays(content, message, run, tmp_path):
    (tmp_path / "out.parquet").write_text("old")
    code, _, errors = run(content)
    assert code == 2
    assert pd.Series([errors]).str.contains(f"in.csv.*{message}")[0], errors
    assert sorted(os.listdir(tmp_path)) == ["in.csv", "out.parquet"]
    assert (tmp_path / "out.parquet").read_text() == "old"


def test_options_settle_gaps_and_date_order(run):
    assert run("time,factor\n0,1\n1,1\n5,1\n", "--allow-gaps")[0] == 0
    assert (
        "2025-01-02"
        in run("time,factor,wind\n01/02/2025,1,3\n", "--date-order", "mdy", "--ignore", "wind")[1]
    )


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_loads_by_bus_stream_in_chunks(suffix, command, monkeypatch):
    monkeypatch.setattr(rows, "_CELLS_A_BATCH", 60)
    monkeypatch.setattr(parquet, "_CELLS_A_BATCH", 60)
    monkeypatch.setattr(series, "_BUS_STEPS_A_CHUNK", 60)
    values = np.random.default_rng(0).uniform(0.95, 1.05, (50, 5))
    index = pd.date_range("2025-01-01", periods=50, freq="15min")
    frame = pd.DataFrame(
        values, index, ["p_mw_18", "Q 18 (kvar)", "7_P_kW", "Q_Mvar:7", "source_vm_pu"]
    )
    frame.to_csv("in.csv") if suffix == "csv" else frame.to_parquet("in.parquet", row_group_size=37)
    outputs = [
        "-o",
        f"out.{suffix}",
        "--voltages",
        f"v.{suffix}",
        "--flows",
        f"f.{suffix}",
        "--plot",
        "p.png",
    ]
    assert command("timeseries", "case33bw", f"in.{suffix}", *outputs)[0] == 0
    p = pd.DataFrame({18: values[:, 0], 7: values[:, 2] / 1e3})
    q = pd.DataFrame({18: values[:, 1] / 1e3, 7: values[:, 3]})
    expected = fastrlf.solve_batch(
        NET, p, q, source_vm_pu=values[:, 4], outputs=["voltages", "flows"]
    )
    load = getattr(pd, f"read_{suffix}")
    np.testing.assert_allclose(
        load(f"v.{suffix}").pivot(index="time", columns="bus", values="vm_pu"), expected.vm_pu
    )
    np.testing.assert_allclose(
        load(f"f.{suffix}").q_to_mvar, expected.q_to_mvar.to_numpy().ravel(), atol=1e-12
    )
    assert pd.to_datetime(load(f"out.{suffix}").time).tolist() == index.tolist()


def test_a_gap_in_parquet_is_named(command):
    pd.DataFrame({"time": TIMES, "load_factor": [1, 1, None, 1, 1]}).to_parquet("in.parquet")
    assert "row 3: 'load_factor' is empty" in command("timeseries", "case33bw", "in.parquet")[2]


def test_failed_steps_are_written_empty_and_change_the_exit_code(run):
    code, out, errors = run(text().replace("1.25", "9"), "--plot", "p.png")
    steps = pd.read_parquet("out.parquet")
    assert (code, "4 of 5 converged" in out, "2025-02-02 00:00" in errors) == (3, True, True)
    assert steps.vm_min_pu.isna().tolist() == steps.vm_min_bus.isna().tolist() == [0, 1, 0, 0, 0]


def test_an_interrupted_run_leaves_no_file(run, monkeypatch, tmp_path):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(series.Totals, "add", interrupt)
    assert run(text())[0] == 130
    assert os.listdir(tmp_path) == ["in.csv"]
