"""A shortage of memory is a plain error, and leaves the outputs as they were."""

import errno
import os
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import pytest

from fastrlf.cli import common, series, step_tables
from fastrlf.cli.totals import Totals

MORE_BYTES_THAN_ANY_ADDRESS_SPACE = 2**60


def exhaust_python(*_, **__):
    bytearray(MORE_BYTES_THAN_ANY_ADDRESS_SPACE)


def exhaust_numpy(*_, **__):
    np.empty(MORE_BYTES_THAN_ANY_ADDRESS_SPACE, np.uint8)


def exhaust_arrow(*_, **__):
    pyarrow.allocate_buffer(MORE_BYTES_THAN_ANY_ADDRESS_SPACE)


def exhaust_system(*_, **__):
    raise OSError(errno.ENOMEM, os.strerror(errno.ENOMEM))


SHORTAGES = [exhaust_python, exhaust_numpy, exhaust_arrow, exhaust_system]


@pytest.fixture
def assert_plain_error(command, tmp_path):
    """Runs a command beside a profile of 20 steps and an old out.csv, which must both stay."""
    pd.DataFrame({"step": range(20), "load_factor": 1.0}).to_parquet("in.parquet")
    Path("out.csv").write_text("old")

    def run(arguments):
        code, out, errors = command(*arguments.split())
        assert (code, out) == (2, "")
        assert errors.startswith("Error: there is not enough memory")
        assert "fewer --threads" in errors
        assert sorted(os.listdir(tmp_path)) == ["in.parquet", "out.csv"]
        assert Path("out.csv").read_text() == "old"

    return run


@pytest.mark.parametrize("exhaust", SHORTAGES)
def test_halfway_through_a_file(exhaust, assert_plain_error, monkeypatch):
    def write_half(columns, path):
        path.write_text("bus,vm_pu\n1,")
        exhaust()

    monkeypatch.setattr(common, "write_csv", write_half)
    assert_plain_error("solve case33bw --out out.csv")


@pytest.mark.parametrize("exhaust", SHORTAGES)
@pytest.mark.parametrize("thread", ["main", "writer"])
def test_in_a_later_chunk_of_a_series(thread, exhaust, assert_plain_error, monkeypatch):
    def failing_after_first_call(function):
        turns = iter([function])
        return lambda *arguments: next(turns, exhaust)(*arguments)

    monkeypatch.setattr(series, "_BUS_STEPS_A_CHUNK", 1)
    if thread == "main":
        monkeypatch.setattr(Totals, "add", failing_after_first_call(Totals.add))
    else:
        failing = failing_after_first_call(step_tables.flows_table)
        monkeypatch.setitem(step_tables.TABLES, "flows", failing)
    assert_plain_error("timeseries case33bw in.parquet --out out.csv --flows flows.parquet")


@pytest.mark.parametrize("exhaust", SHORTAGES)
def test_a_sound_file_is_not_called_damaged(exhaust, assert_plain_error, monkeypatch):
    monkeypatch.setattr(pyarrow.parquet.ParquetFile, "__init__", exhaust)
    assert_plain_error("timeseries case33bw in.parquet --out out.csv")


def test_with_no_room_for_a_thread(assert_plain_error, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert_plain_error("timeseries case33bw in.parquet --out out.csv")


def test_a_bug_keeps_its_traceback(command, monkeypatch):
    monkeypatch.setattr(common, "write_csv", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        command("solve", "case33bw", "--out", "out.csv")
