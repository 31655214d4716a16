import os
import subprocess
import sys
import warnings

import pytest
from hypothesis import HealthCheck, settings
from numba.core import event

from fastrlf.cli import main
from fastrlf.compiled.jit import TOPICS

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("FASTRLF_EXAMPLES", 60)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


# These start other processes, or wait for pandapower's and Dask's own work.
SLOW = (
    "adapters/test_pandapower",
    "adapters/test_pandapower_dispatch",
    "adapters/test_pandapower_nets",
    "adapters/test_pandapower_phases",
    "adapters/test_pandapower_series",
    "project/test_install",
    "project/test_docs",
    "solving/test_dask",
    "io/test_limits",
)


def pytest_collection_modifyitems(items):
    for item in items:
        if any(f"{name}.py" in item.nodeid for name in SLOW):
            item.add_marker(pytest.mark.slow)


def pytest_addoption(parser):
    parser.addoption(
        "--lazy-kernels",
        action="store_true",
        help="compile only the kernels that the chosen tests use, when they use them",
    )


def pytest_sessionstart(session):
    options = session.config.option
    if not (hasattr(session.config, "workerinput") or options.collectonly or options.lazy_kernels):
        subprocess.run(
            [sys.executable, "-m", "fastrlf", "compile"], check=True, capture_output=True
        )


@pytest.fixture(autouse=True)
def nothing_compiles(request):
    """After `fastrlf compile`, no use of fastrlf may compile. A new kernel needs a job there."""
    with event.install_recorder("numba:compile") as recorder:
        yield
    compiled = {started.data["dispatcher"] for _, started in recorder.buffer}
    assert request.config.option.lazy_kernels or not compiled & TOPICS.keys()


@pytest.fixture
def quiet():
    """For tests in which the reader's notices are not the subject."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="tests")
        warnings.simplefilter("ignore", UserWarning)
        yield


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Runs `fastrlf ...` in a scratch folder. Returns the exit code, the output and the errors."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["fastrlf", *map(str, arguments)])
        try:
            main()
            code = 0
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return run
