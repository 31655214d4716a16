"""The command line's plots. They need the extra `plot`, and no screen."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import optional
from fastrlf.io.files import whole_or_nothing
from fastrlf.network import Network
from fastrlf.network.internal import bus_text
from fastrlf.radial.tree import tree_of
from fastrlf.result import Result
from fastrlf.studies.limit import Loadability

_BLUE, _RED, _GREY = "#1f5fa8", "#c0392b", "#777777"


def _plain(text: object) -> str:
    return str(text).replace("$", r"\$")  # names are not formulas


@contextmanager
def _axes(path: Path, title: str, x_label: str) -> Iterator[Any]:
    figure = optional("matplotlib.figure", "plot").Figure((8, 4.2), 110, layout="constrained")
    axes = figure.subplots()
    axes.set(title=_plain(title), xlabel=x_label, ylabel="Voltage (p.u.)")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    axes.ticklabel_format(axis="y", useOffset=False)
    yield axes
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    # In memory first, as the PDF writer hides a full disk behind an error of its own.
    figure.savefig(picture := io.BytesIO(), format=path.suffix[1:].lower())
    with whole_or_nothing(path) as partial:
        partial.write_bytes(picture.getbuffer())


def plot_profile(result: Result, path: Path) -> None:
    """Each branch as a line between the voltages of its two buses."""
    net, tree = result.network, tree_of(result.network)
    depth = tree.from_roots(tree.nodes["parent"] >= 0)
    vm = np.append(result.vm_pu, np.nan + net.junction_base_kv)[tree.bus_of]
    child = np.arange(tree.roots, len(vm))
    ends = np.array([tree.nodes["parent"][child], child, child]).T
    gap = np.array([1, 1, np.nan])  # breaks the line after each branch
    lowest = int(np.nanargmin(result.vm_pu))
    with _axes(path, f"Voltage profile of {net.name}", "Branches from the source") as axes:
        style = ".-" if len(vm) < 200 else "-"
        axes.plot(
            depth[ends].ravel(), (vm[ends] * gap).ravel(), style, color=_BLUE, lw=1, label="Feeder"
        )
        label = _plain(f"Lowest: bus {bus_text(net, lowest)}, {result.vm_pu[lowest]:.4f} p.u.")
        axes.plot(depth[tree.node_of[lowest]], result.vm_pu[lowest], "o", color=_RED, label=label)
        axes.locator_params(axis="x", integer=True)
        limit = net.vm_min_pu[lowest]
        if limit > result.vm_pu[lowest] - 0.02:
            axes.axhline(limit, color=_GREY, ls="--", lw=1, label="Its lower limit")


def plot_pv_curve(net: Network, found: Loadability, path: Path) -> None:
    vm = found.vm_pu[:, np.argmax(net.bus_ids == found.weakest_bus)]
    with _axes(path, f"PV curve of {net.name}", "Load factor") as axes:
        axes.plot(
            found.load_factors, vm, ".-", color=_BLUE, label=_plain(f"Bus {found.weakest_bus}")
        )
        if np.isfinite(found.factor):
            axes.plot(found.factor, vm[-1], "o", color=_RED, label=f"Limit: {found.factor:.4f}")
        axes.axvline(1, color=_GREY, ls="--", lw=1, label="Present load")


def plot_series(net: Network, times: Array, low: Floats, high: Floats, path: Path) -> None:
    dated = times.dtype.kind == "M"
    x_label = {"M": "Time", "m": "Hours"}.get(times.dtype.kind, "Step")
    if times.dtype.kind == "m":  # a clock that passes midnight goes on counting
        hours = times / np.timedelta64(1, "h")
        times = hours + 24 * np.cumsum(np.diff(hours, prepend=hours[0]) < 0)
    with _axes(path, f"Voltage range of {net.name}", x_label) as axes:
        axes.plot(times, high, color=_BLUE, lw=0.8, label="Highest bus")
        axes.plot(times, low, color=_RED, lw=0.8, label="Lowest bus")
        if np.isnan(low).any():
            failed = times[np.isnan(low)]
            at_bottom = axes.get_xaxis_transform()
            axes.plot(
                failed, np.full(len(failed), 0.02), "kx", transform=at_bottom, label="No solution"
            )
        if dated:
            dates = optional("matplotlib.dates", "plot")
            axes.xaxis.set_major_formatter(
                dates.ConciseDateFormatter(axes.xaxis.get_major_locator())
            )
