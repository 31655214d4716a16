"""No load of a profile file is lost quietly or on our advice, and no error hides another."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.csv
import pyarrow.parquet
import pytest

import fastrlf
from fastrlf.io.profiles.options import ProfileOptions
from fastrlf.io.profiles.readers import Profiles
from fastrlf.io.profiles.writers import TableWriter, table_writer

NET = fastrlf.case("case33bw")


@pytest.fixture(autouse=True)
def scratch_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def open_text(text, net=NET, **options):
    Path("in.csv").write_text(text)
    return Profiles(Path("in.csv"), net, ProfileOptions(**options))


def refusal(text, net=NET, **options):
    with pytest.raises(fastrlf.InputError) as caught:
        open_text(text, net, **options)
    return str(caught.value)


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("title", ["", "Meter export\n\n"])
@pytest.mark.parametrize("name", ["Power(MW)", "Leistung", "Feeder head"])
def test_an_unfamiliar_header_is_named(name, title, separator):
    text = f"{title}LocalTime,{name}\n2024-03-15 00:00,0.21\n2024-03-15 00:30,0.24\n"
    assert f"the column {name!r} is not understood" in refusal(text.replace(",", separator))


def test_a_file_of_times_and_numbers_alone_has_no_header():
    assert "no header" in refusal("2024-03-15 00:00,0.21\n2024-03-15 00:30,0.24\n")


@pytest.mark.parametrize(
    "name", ["PV_18", "wind", "Bakery", "kWh_7", "Irrigation", "Geothermal_7", "Note_kW", "?"]
)
@pytest.mark.parametrize("layout", ["time,p_kw_18,q_kvar_18", "time,bus,p_kw"])
def test_no_advice_skips_a_column_that_may_be_a_load(name, layout):
    message = refusal(f"{layout},{name}\n1,18,2,3\n")
    assert repr(name) in message
    assert "ignore" not in message


@pytest.mark.parametrize("name", ["Temperature (°C)", "price_eur_per_mwh", "GHI"])
def test_weather_and_prices_may_be_left_out(name):
    text = f"time,factor,{name}\n1,1,20\n"
    assert "--ignore" in refusal(text)
    assert open_text(text, ignore=[name]).times.values.tolist() == [1]


@pytest.mark.parametrize("allow_gaps", [False, True])
@pytest.mark.parametrize(("name", "values"), [("PV_7", [1, 2, 3]), ("Bakery", [5, 9, 4])])
def test_a_first_column_of_loads_is_not_taken_for_the_time(name, values, allow_gaps):
    text = f"{name},p_kw_18,q_kvar_18\n" + "".join(f"{value},50,20\n" for value in values)
    assert f"{name!r} is not understood" in refusal(text, allow_gaps=allow_gaps)


def test_a_first_column_that_runs_evenly_is_the_time():
    assert open_text("Lauf,factor\n10,1\n20,1\n30,1\n").times.values.tolist() == [10, 20, 30]


def test_a_bus_named_as_an_hour_is_not_dropped():
    net = NET.replace(bus_name=["G", "H", *[""] * 31])
    options = {"unit": "kw", "power_factor": 1.0}
    assert "'H' may hold a time or the bus" in refusal("time,G,H\n1,5,7\n", net, **options)
    _, inputs = next(open_text("time,G,p_H\n1,5,7\n", net, **options).steps(1))
    assert inputs["p_load_mw"].rows(slice(None))[0, :2].tolist() == [0.005, 0.007]


def test_no_sheet_of_loads_is_lost():
    def open_workbook(second_sheet):
        with pd.ExcelWriter("in.xlsx") as book:
            first_sheet = pd.DataFrame({"time": [1], "p_kw_18": [9], "q_kvar_18": [3]})
            first_sheet.to_excel(book, sheet_name="North", index=False)
            pd.DataFrame(second_sheet).to_excel(book, sheet_name="South", index=False)
        return Profiles(Path("in.xlsx"), NET, ProfileOptions())

    with pytest.raises(fastrlf.InputError, match="North, South.*side by side") as caught:
        open_workbook({"time": [1], "p_kw_7": [4]})
    assert "ignore" not in str(caught.value)
    with pytest.warns(fastrlf.FastrlfWarning, match="If there are loads in South"):
        open_workbook({"p_kw_7": [4]})


def test_zoned_parquet_needs_no_database_of_zones():
    """No database has this zone, so PyArrow fails on it as it does on any zone on Windows."""
    times = pyarrow.array([0, 900_000], pyarrow.timestamp("ms", "Mars/Olympus"))
    with pytest.raises(pyarrow.ArrowInvalid):
        times.cast("string")
    pyarrow.parquet.write_table(pyarrow.table({"time": times, "factor": [1.0, 1.0]}), "in.parquet")
    read = Profiles(Path("in.parquet"), NET, ProfileOptions()).times
    assert read.zoned
    assert read.values.astype("datetime64[m]").astype(str).tolist() == [
        "1970-01-01T00:00",
        "1970-01-01T00:15",
    ]


@pytest.mark.parametrize("time", ["2025-03-30 01:00:00", "2025-03-30 01:00:00.250000"])
@pytest.mark.parametrize("zone_mark", ["", "Z"])
def test_times_in_csv_are_spelled_without_pyarrow(time, zone_mark, monkeypatch):
    monkeypatch.delattr("pyarrow.compute.cast")
    with table_writer(Path("out.csv"), times_are_utc=bool(zone_mark)) as writer:
        writer.append({"time": np.array([time], "datetime64[us]")})
    assert Path("out.csv").read_text().splitlines() == ['"time"', f'"{time}{zone_mark}"']


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_a_writer_does_not_flush_while_an_error_unwinds(name, monkeypatch):
    def write_and_stop():
        with table_writer(Path(name), times_are_utc=False) as writer:
            writer.append({"loss_mw": np.ones(3)})
            raise KeyboardInterrupt

    flushes = []
    monkeypatch.setattr(TableWriter, "flush", flushes.append)
    with pytest.raises(KeyboardInterrupt):
        write_and_stop()
    assert not flushes
    assert not os.listdir()


def exhaust_arrow(*_, **__):
    pyarrow.allocate_buffer(2**60)


def test_a_shortage_of_memory_passes_through_the_parquet_reader(monkeypatch):
    pd.DataFrame({"factor": [1.0]}).to_parquet("in.parquet")
    monkeypatch.setattr(pyarrow.parquet.ParquetFile, "read_row_group", exhaust_arrow)
    with pytest.raises(MemoryError):
        next(Profiles(Path("in.parquet"), NET, ProfileOptions()).steps(1))


def test_a_shortage_of_memory_passes_through_the_csv_reader(monkeypatch):
    header = ",".join(f"p_kw_{bus}" for bus in NET.bus_ids)
    profiles = open_text(f"time,{header}\n1{',5' * 33}\n", power_factor=1.0)
    monkeypatch.setattr(pyarrow.csv, "read_csv", exhaust_arrow)
    with pytest.raises(MemoryError):
        next(profiles.steps(1))


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("time,factor\n23:30,1\n23:45,1\n00:00,1\n00:15,1\n", 0.25),
        ("time,factor\n0:00,1\n36:00,1\n72:00,1\n", 36),
        ("day,hour,factor\n1,12,1\n2,12,1\n3,12,1\n", 24),
        ("day,hour,factor\n31,22,1\n31,23,1\n1,0,1\n", 1),
    ],
)
def test_the_length_of_a_step_without_dates(text, hours):
    assert open_text(text).step_hours == hours


def test_a_missing_day_is_a_gap():
    assert "row 4: the time moves by 1500 min" in refusal("day,hour,factor\n1,22,1\n1,23,1\n3,0,1")


@pytest.mark.parametrize("date", ["", "2025-01-31 "])
def test_times_that_run_backwards_give_no_length_of_a_step(date):
    text = f"time,factor\n{date}00:45,1\n{date}00:30,1\n{date}00:15,1\n"
    assert "row 3: the time moves by -15 min" in refusal(text)
    assert open_text(text, allow_gaps=True).step_hours is None
