"""The package as it is installed: from a wheel, elsewhere, and with its cache."""

import shutil
import subprocess
import sys
import zipfile

import pytest

import fastrlf
from fastrlf.compiled import announcements
from fastrlf.errors import optional
from tests.support import ROOT, python


def test_import_and_help_load_neither_numba_nor_numpy():
    code = """if True:
        import sys, fastrlf.cli
        for sys.argv[1:] in (["--help"], ["solve", "--help"]):
            fastrlf.cli.main()
        print(sorted({"numba", "numpy", "pandas", "scipy"} & set(sys.modules)))
    """
    assert python(code).endswith("[]\n")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(fastrlf.MissingExtraError, match=r'pip install ".\[plot\]"'):
        optional("matplotlib", "plot")


def test_kernels_run_where_no_cache_can_be_written():
    code = """if True:
        import tempfile
        def refuse(*a, **k):
            raise PermissionError
        tempfile.TemporaryFile = refuse  # how a folder is probed; root could write anywhere
        import numpy as np
        from fastrlf.radial.kernels import layout, topology
        nodes, values = np.zeros(2, layout.NODE), np.ones(2)
        nodes["parent"] = -1, 0
        topology.sum_from_roots(nodes, values)
        from fastrlf.compiled import cache
        print(values, repr(cache.folder()))
    """
    assert python(code) == "[1. 2.] ''\n"


def test_a_wheel_compiles_once_and_says_so(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT / "fastrlf", source / "fastrlf", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = "from setuptools import build_meta; build_meta.build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site)
    assert (site / "fastrlf" / "py.typed").exists()
    environment = {
        "PYTHONPATH": str(site),
        "HOME": str(tmp_path),
        "XDG_CACHE_HOME": str(tmp_path / "cache"),
    }
    command = [sys.executable, "-m", "fastrlf", "solve", "case33bw"]
    first, second = (
        subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True
        )
        for _ in range(2)
    )
    assert "for single solves. 'fastrlf compile'" in first.stderr
    assert second.stderr == ""
    assert "0.91309" in second.stdout
    assert list((tmp_path / "cache").rglob("*.nbc"))
    assert not list(site.rglob("*.nb?"))


def test_numba_disable_jit_gets_a_clear_error():
    code = """if True:
        import fastrlf
        try:
            fastrlf.solve(fastrlf.case("case33bw"))
        except fastrlf.UnsupportedError as error:
            print(error)
    """
    assert "NUMBA_DISABLE_JIT is set" in python(code, NUMBA_DISABLE_JIT="1")


@pytest.mark.parametrize(("watched", "lines"), [(False, 0), (True, 1)])
def test_a_program_hears_of_compiling_once_and_only_if_watched(watched, lines, monkeypatch, capsys):
    monkeypatch.setattr(announcements, "_announced_topics", set())
    monkeypatch.setattr(sys.stderr, "isatty", lambda: watched)
    for topic in ("batches", "single solves"):
        announcements.compiling(topic, is_cached=True)
    assert capsys.readouterr().err.count("fastrlf compile") == lines
