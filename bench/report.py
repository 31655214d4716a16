"""How the benchmarks print: Markdown tables, rounded figures, and the machine that they ran on."""

import platform
from collections.abc import Iterable, Sequence
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import numpy as np

from fastrlf.solving.engine import usable_cores

Row = dict[str, object]  # the cells by the headings of their columns

PACKAGES = (
    "numba",
    "numpy",
    "scipy",
    "power-grid-model",
    "lightsim2grid",
    "tensorpowerflow",
    "OpenDSSDirect.py",
    "pandapower",
    "PYPOWER",
)


def table(rows: Sequence[Row], header: Iterable[str] | None = None) -> str:
    """A Markdown table. It needs a `header` only if it may have no rows."""
    headings = list(header or rows[0])
    lines = [headings, ["---"] * len(headings)]
    lines += [[str(row[heading]) for heading in headings] for row in rows]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def figure(value: float) -> str:
    """Three significant digits, without an exponent."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.10g}"


def microseconds(seconds: np.ndarray | None, per: int = 1) -> str:
    """The median of some rounds, for one of `per` scenarios. A dash if nothing was timed."""
    if seconds is None:
        return "-"
    return figure(np.median(seconds) * 1e6 / per)


def spread(ratios: np.ndarray) -> str:
    """The median in bold, and the quartiles."""
    low, middle, high = np.percentile(ratios, [25, 50, 75])
    return f"**{middle:.1f}** ({low:.1f} to {high:.1f})"


def machine() -> str:
    """The processor, and the versions of everything that is timed."""
    versions = [f"Python {platform.python_version()}", *map(_installed_version, PACKAGES)]
    return f"{_processor()}, {usable_cores()} cores; {', '.join(versions)}"


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    if cpuinfo.exists():
        for line in cpuinfo.read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(": ")[2]
    return platform.processor()


def _installed_version(package: str) -> str:
    try:
        return f"{package} {version(package)}"
    except PackageNotFoundError:
        return f"no {package}"
