"""Outputs never harm an input or a protected file, and a full disk is a plain error."""

import os
import subprocess
import sys

import pytest

import fastrlf
from tests.io.test_opendss import circuit


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "arguments",
    [
        "solve f --out f/bus.csv",
        "solve f --out f/results.csv",
        "solve f --branches ./f/../f/line.csv",
        "solve f --out linked.csv",
        "solve f --out hard.csv",
        "loadability f --out f/curve.csv",
        "timeseries f steps.csv --out f/steps.csv",
        "timeseries case33bw steps.csv --voltages steps.csv",
        "convert f f",
        "solve Master.dss --out steps.csv",
        "solve Master.dss --out xy.csv",
    ],
)
def test_no_output_replaces_an_input_or_spoils_its_folder(arguments, command, tmp_path):
    assert command("convert", "case33bw", "f")[0] == 0
    (tmp_path / "steps.csv").write_text("1\n2\n" if "dss" in arguments else "time,factor\n1,1\n")
    (tmp_path / "xy.csv").write_text("a,0,0\n")
    circuit(tmp_path, "new loadshape.s npts=2 mult=(file=steps.csv)\nbuscoords xy.csv\n")
    os.symlink("f/bus.csv", "linked.csv")
    os.link("f/bus.csv", "hard.csv")
    before = contents(tmp_path)
    code, _, errors = command(*arguments.split())
    assert (code, "cannot write" in errors, contents(tmp_path)) == (2, True, before)


def test_a_plot_may_go_into_an_input_folder(command):
    command("convert", "case33bw", "f")
    assert command("solve", "f", "--plot", "f/profile.png", "--out", "f/all.json")[0] == 0
    assert command("solve", "f")[::2] == (0, "")


def test_a_read_only_file_stays_and_a_replaced_one_keeps_its_mode(command, tmp_path):
    for name, mode in (("kept.csv", 0o444), ("private.csv", 0o600), ("kept.m", 0o444)):
        (tmp_path / name).write_text("old")
        (tmp_path / name).chmod(mode)
    assert "read-only" in command("solve", "case18", "-o", "kept.csv")[2]
    with pytest.raises(fastrlf.InputError, match="read-only"):
        fastrlf.write(fastrlf.case("case18"), "kept.m")
    assert command("solve", "case18", "-o", "private.csv")[0] == 0
    assert (tmp_path / "kept.csv").read_text() == (tmp_path / "kept.m").read_text() == "old"
    assert (tmp_path / "private.csv").stat().st_mode & 0o777 == 0o600


FULL = """if True:
    import resource, signal, sys
    import matplotlib.font_manager
    from fastrlf.cli import main
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    sys.dont_write_bytecode = True  # it would be cut short, and break every later import
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
    for line in sys.argv[1:]:
        sys.argv[1:] = line.split()
        try:
            main()
        except SystemExit as stop:
            print(stop.code)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="the cap on file sizes is POSIX's")
def test_a_full_disk_is_a_plain_error_in_every_format(tmp_path):
    (tmp_path / "in.csv").write_text("time,factor\n1,1\n2,1\n")
    lines = [f"convert european_lv out{end}" for end in ("", ".m", ".xlsx")]
    lines += [f"solve european_lv -o out.{end}" for end in ("csv", "json")]
    lines += [f"solve european_lv --plot out.{end}" for end in ("png", "svg", "pdf")]
    lines += [f"timeseries european_lv in.csv --flows out.{end}" for end in ("csv", "parquet")]
    done = subprocess.run(
        [sys.executable, "-c", FULL, *lines], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.split() == ["2"] * len(lines)
    assert [line[:23] for line in done.stderr.splitlines()] == ["Error: cannot write out"] * len(
        lines
    )
    assert os.listdir(tmp_path) == ["in.csv"]
