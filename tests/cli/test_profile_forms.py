"""Profile files as people have them."""

import re

import numpy as np
import pandas as pd
import pytest

import fastrlf
from fastrlf.io.profiles import long_layout, parquet, rows

NET = fastrlf.case("case33bw")
TIMES = pd.date_range("2025-03-03 08:00", periods=4, freq="15min", name="time")
P = pd.DataFrame({18: [50.0, 120, 80, 10], 25: [400.0, 300, 500, -20]}, TIMES)
LONG = pd.DataFrame({"p_kw": P.stack(), "q_kvar": P.stack() / 2}).rename_axis(["time", "bus"])


def save(frame, name, **options):
    getattr(frame, {"csv": "to_csv", "xlsx": "to_excel", "parquet": "to_parquet"}[name[3:]])(
        name, **options
    )


@pytest.fixture
def run(command, tmp_path):
    def steps(content, *options, network="case33bw"):
        name = content if content.startswith("in.") else "in.csv"
        if name != content:
            (tmp_path / name).write_text(content)
        code, out, errors = command("timeseries", network, name, "-o", "out.parquet", *options)
        return pd.read_parquet("out.parquet") if code == 0 else errors, out

    return steps


def assert_solves(steps, q):
    assert isinstance(steps, pd.DataFrame), steps
    expected = fastrlf.solve_batch(NET, P / 1e3, q / 1e3, outputs="summary")
    np.testing.assert_allclose(steps.loss_mw, expected.loss_mw)
    assert steps.time.tolist() == TIMES.tolist()


@pytest.mark.parametrize("name", ["in.csv", "in.xlsx", "in.parquet"])
def test_the_long_layout_in_any_order(name, run, monkeypatch):
    monkeypatch.setattr(rows, "_CELLS_A_BATCH", 10)
    monkeypatch.setattr(parquet, "_CELLS_A_BATCH", 10)
    monkeypatch.setattr(long_layout, "_CELLS_A_BLOCK", 10)
    save(LONG.sample(frac=1, random_state=1).reset_index(), name, index=False)
    assert_solves(run(name)[0], P / 2)
    LONG.to_parquet("in.parquet")  # with both keys in its index
    assert_solves(run("in.parquet")[0], P / 2)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (LONG.iloc[:-1], "bus 25 has no row for the time 2025-03-03 08:45"),
        (pd.concat([LONG, LONG.iloc[:1]]), "row 10: bus 18 has this time twice"),
        (LONG.rename({25: 99}), "row 3: the bus '99' is unknown"),
    ],
)
def test_faults_of_the_long_layout(frame, message, run):
    assert message in run(frame.to_csv())[0]


@pytest.mark.parametrize("name", ["in.csv", "in.xlsx", "in.parquet"])
@pytest.mark.parametrize("pattern", ["Load_{}", "bus {}", "{}", "P{}", "Kunde-{}"])
@pytest.mark.parametrize("index", ["ts", None])
def test_headers_that_end_in_a_bus(name, pattern, index, run):
    save(P.rename(columns=pattern.format).rename_axis(index), name)
    assert re.search("--unit kw.*--power-factor 0.95", run(name)[0])
    assert_solves(run(name, "--unit", "kw", "--power-factor", 0.8)[0], 0.75 * P)


def test_each_bus_can_keep_its_power_factor(run):
    text = P.add_prefix("p_kw_").to_csv()
    assert "--power-factor" in run(text)[0]
    assert_solves(run(text, "--power-factor", "keep")[0], P * [40 / 90, 200 / 420])
    assert "no power factor to keep" in run("time,p_kw_1\n0,1\n", "--power-factor", "keep")[0]


@pytest.mark.parametrize(
    "header", ["PV_18", "Load_18,Wind_25", "V_18", "Load_18,Extra_25", "kWh_18"]
)
def test_what_may_be_no_load_is_refused(header, run):
    text = f"time,{header}\n0{',1' * len(header.split(','))}\n"
    assert re.search(
        "not understood|unknown bus", run(text, "--unit", "kw", "--power-factor", 1)[0]
    )


def test_profiles_know_bus_names(run):
    fastrlf.write(
        NET.replace(bus_name=[f"Farm {k}" if k == 18 else "" for k in range(1, 34)]), "net.m"
    )
    frame = pd.concat([P.add_prefix("p_kw_"), (P / 2).add_prefix("q_kvar_")], axis=1)
    steps, out = run(frame.to_csv().replace("_18", "_Farm 18"), network="net.m")
    assert_solves(steps, P / 2)
    assert "at bus 18 (Farm 18)" in out


@pytest.mark.parametrize("name", ["in.csv", "in.xlsx", "in.parquet"])
def test_without_a_time_column_the_rows_are_counted(name, run):
    save(pd.DataFrame({"load_factor": [0.62, 1]}), name, index=False)
    steps = run(name)[0]
    assert (steps.time.tolist(), steps.loss_mw[1]) == ([1, 2], pytest.approx(0.202677, abs=1e-6))


def test_a_pandas_index_in_parquet(run):
    pd.DataFrame({"load_factor": 1.0}, TIMES.rename("when")).to_parquet("in.parquet")
    assert run("in.parquet")[0].time.tolist() == TIMES.tolist()


def test_months_are_even_steps_and_never_days(run):
    text = "time,factor\n" + "".join(f"01/{month:02}/2025,1\n" for month in range(1, 13))
    assert "--date-order" in run(text)[0]
    assert run(text, "--date-order", "dmy")[0].time.dt.month.tolist() == list(range(1, 13))
    assert len(run("time,factor\n2024-01-31,1\n2024-02-29,1\n2024-03-31,1\n")[0]) == 3


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("date,hour", "2025-01-01,{}"),
        ("Hour,Date", "{},2025-01-01 00:00:00"),
        ("date,time", "20250101,{}"),
        ("date,hour", "2025-01-01,{}:00"),
        ("timestamp,hour", "2025-01-01,{}"),
        ("year,month,day,hour,minute", "2025,1,1,{},0"),
    ],
)
def test_no_hour_is_dropped(header, row, run):
    steps = run(f"{header},factor\n" + "".join(row.format(h) + ",1\n" for h in range(1, 25)))[0]
    assert steps.time.tolist() == pd.date_range("2025-01-01 01:00", periods=24, freq="h").tolist()


@pytest.mark.parametrize("day", ["2025-03-30", "2025-10-26"])
@pytest.mark.parametrize("rest", ["factor\n{},1", "bus,p_kw,q_kvar\n{0},18,9,1\n{0},7,9,1"])
def test_local_times_across_a_clock_change(day, rest, run):
    times = pd.date_range(day, periods=10, freq="30min", tz="Europe/Berlin")
    header, _, row = rest.partition("\n")
    text = f"time,{header}\n" + "".join(row.format(f"{t:%Y-%m-%d %H:%M}") + "\n" for t in times)
    assert "--timezone" in run(text)[0]
    assert run(text, "--timezone", "Europe/Berlin")[0].time.tolist() == times.tolist()
    assert "unknown" in run(text, "--timezone", "../Mars")[0]


def test_violations_are_counted_and_clock_times_are_plotted_in_hours(run, monkeypatch):
    rated = NET.replace(rate_mva={0: 5}, vm_min_pu=np.r_[[0.9] * 32, 0.95])
    fastrlf.write(rated, "net.m")
    factors = [0.4, 0.8, 1.5, 1.1]
    drawn = []
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda f, *_, **__: drawn.append(f))
    text = "time,factor\n" + "".join(f"{6 * h:02}:00,{k}\n" for h, k in enumerate(factors))
    out = run(text, "--plot", "p.png", network="net.m")[1]
    worst = fastrlf.solve(rated, 1.5 * NET.p_load_mw, 1.5 * NET.q_load_mvar)
    assert f"undervoltage at {np.sum(worst.vm_pu < rated.vm_min_pu)} buses: 33, 18" in out
    assert f"in 3 of 4 steps; worst {worst.vm_pu[32]:.5f} p.u. (limit 0.95) at bus 33, 12:00" in out
    loading = f"{worst.loading_percent[0]:.1f}%"
    assert f"in 2 of 4 steps; worst {loading} on branch 1-2 (row 1), 12:00" in out
    axes = drawn[0].axes[0]
    assert (axes.get_xlabel(), axes.lines[0].get_xdata().tolist()) == ("Hours", [0, 6, 12, 18])


def test_a_single_column_as_spreadsheets_save_it(run):
    for text in (
        '"load_factor"\n"0.5"\n"1"\n',
        "Load factor;\n0,5;\n1;\n",
        "load_factor\n0,5\n1\n",
    ):
        assert run(text)[0].loss_mw.tolist() == pytest.approx([0.047071, 0.202677], abs=1e-6)
    assert "row 2: 'load_factor' is '#DIV/0!'" in run("load_factor\n#DIV/0!\n1\n")[0]
