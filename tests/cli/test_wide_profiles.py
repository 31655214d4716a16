"""Wide profiles take quicker ways through the readers, which must read the same."""

from unittest.mock import create_autospec

import numpy as np
import pandas as pd
import pytest

import fastrlf
from fastrlf.io.profiles import parquet
from fastrlf.io.profiles.text import TextSource

NET = fastrlf.case("case33bw")


def frame(steps=45):
    """Profiles with kW and kvar of every bus, and the lowest voltage of each step."""
    scale = np.random.default_rng(0).uniform(0.3, 1.2, (steps, 33))
    p, q = (np.round(1e3 * scale * loads, 2) for loads in (NET.p_load_mw, NET.q_load_mvar))
    columns = {"time": pd.date_range("2025-01-01", periods=steps, freq="15min").astype(str)}
    for row, bus in enumerate(NET.bus_ids):
        columns |= {f"p_kw_{bus}": p[:, row], f"q_kvar_{bus}": q[:, row]}
    return pd.DataFrame(columns), fastrlf.solve_batch(NET, p / 1e3, q / 1e3).vm_pu.min(axis=1)


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr("fastrlf.io.profiles.text._CELLS_A_PLAIN_BATCH", 1000)
    monkeypatch.setattr(parquet, "_CELLS_A_BATCH", 1000)
    monkeypatch.setattr(parquet, "_CELLS_DECODED_AT_ONCE", 300)


def lowest(command, name):
    code, _, error = command("timeseries", "case33bw", name, "-o", "out.parquet")
    assert code == 0, error
    return pd.read_parquet("out.parquet").vm_min_pu


@pytest.mark.parametrize(
    ("options", "edit", "is_plain"),
    [
        ({}, str, True),
        ({"sep": ";", "decimal": ","}, str, True),
        ({"sep": "\t", "lineterminator": "\r\n"}, lambda text: f"Loads\n\n{text}\n\n", True),
        ({"quoting": 2}, str, True),
        ({}, lambda text: text.replace(",0.0,", ", 0.0 ,").replace(",0.0,", ",\u22120,"), True),
        ({"quoting": 1}, str, False),
        ({}, lambda text: text + "Total" + ",1" * 66, False),
        ({}, lambda text: text.replace("\n2025-01-01 03", "\n# a note\n2025-01-01 03"), False),
    ],
)
def test_text(options, edit, is_plain, command, tmp_path, monkeypatch):
    table, expected = frame()
    parse = create_autospec(TextSource._parse_with_arrow, side_effect=TextSource._parse_with_arrow)
    monkeypatch.setattr(TextSource, "_parse_with_arrow", parse)
    (tmp_path / "in.csv").write_bytes(edit(table.to_csv(index=False, **options)).encode())
    np.testing.assert_allclose(lowest(command, "in.csv"), expected, atol=1e-9)
    assert parse.called == is_plain


@pytest.mark.parametrize("cell", ["", "nan", "inf", "12 kW", "1e999"])
def test_a_bad_cell_is_named(cell, command):
    table = frame()[0].astype(str)
    table.loc[37, "q_kvar_18"] = cell
    table.to_csv("in.csv", index=False)
    code, _, error = command("timeseries", "case33bw", "in.csv")
    assert code == 2
    assert "row 39: 'q_kvar_18'" in error


@pytest.mark.parametrize("group", [7, 30, 100])
def test_parquet(group, command):
    table, expected = frame()
    table["p_kw_1"] = table["p_kw_1"].astype(int)
    table.to_parquet("in.parquet", row_group_size=group)
    np.testing.assert_allclose(lowest(command, "in.parquet"), expected, atol=1e-9)
    table.loc[37, "q_kvar_18"] = None
    table.to_parquet("in.parquet", row_group_size=group)
    assert "row 38: 'q_kvar_18'" in command("timeseries", "case33bw", "in.parquet")[2]
