"""The command line's plots. They need the extra `plot`, and no screen."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import optional
from fastrlf.io.files import whole_or_nothing
from fastrlf.network import Network, UnbalancedNetwork
from fastrlf.network.internal import (
    AnyNetwork,
    bus_text,
    require_balanced,
    voltage_ids,
    voltage_table,
)
from fastrlf.radial.tree import tree_of
from fastrlf.result import Result
from fastrlf.result.unbalanced import UnbalancedResult
from fastrlf.studies.limit import Loadability

if TYPE_CHECKING:  # it would load SciPy for every command
    from fastrlf.studies.hosting import HostingCapacity

_BLUE, _RED, _GREY = "#1f5fa8", "#c0392b", "#777777"
_PHASES = ("#222222", _RED, _BLUE)
_GAP = np.array([1, 1, np.nan])  # breaks a line after each branch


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
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside lower center", ncols=3, frameon=False)
    # In memory first, as the PDF writer hides a full disk behind an error of its own.
    figure.savefig(picture := io.BytesIO(), format=path.suffix[1:].lower())
    with whole_or_nothing(path) as partial:
        partial.write_bytes(picture.getbuffer())


def _links(net: UnbalancedNetwork) -> tuple[Array, Array]:
    """The nodes of each conductor at its branch's first terminal and a later one; that branch."""
    branch, first = net.conductor_branch, np.cumsum(net.branch_size) - net.branch_size
    later = np.flatnonzero((net.conductor_terminal > 0) & net.in_service[branch])
    width = np.bincount(branch, net.conductor_terminal == 0).astype(int)[branch[later]]
    pairs = np.c_[first[branch[later]] + (later - first[branch[later]]) % width, later]
    nodes = net.conductor_node[pairs]
    used = (nodes >= 0).all(axis=1) & net.conductor_closed[pairs].all(axis=1)
    return nodes[used], branch[later][used]


def _plot_phases(result: UnbalancedResult, axes: Any) -> None:
    from scipy.sparse import coo_array, csgraph

    net, (nodes, _) = result.network, _links(result.network)
    ends, count = net.node_bus[nodes].astype(np.int32), len(net.bus_ids)
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), (count, count)).tocsr()
    sources = net.node_bus[net.source_node[net.source_node >= 0]]
    depth = csgraph.dijkstra(graph, False, sources, unweighted=True, min_only=True)[net.node_bus]
    vm = np.where(result.is_phase, result.vm_pu, np.nan)
    for phase, colour in enumerate(_PHASES, 1):
        own = nodes[net.node_number[nodes[:, 1]] == phase][:, [0, 1, 1]]
        style = ".-" if len(vm) < 200 else "-"
        lines = depth[own].ravel(), (vm[own] * _GAP).ravel()
        axes.plot(*lines, style, color=colour, lw=0.8, label=f"Phase {phase}")
    axes.locator_params(axis="x", integer=True)


def plot_map(result: UnbalancedResult, by: str, path: Path) -> None:
    """Each branch in the colour of its loading, or of the lowest phase at its far end."""
    net, (nodes, branch) = result.network, _links(result.network)
    lowest = np.full(len(net.bus_ids), np.nan)
    np.fmin.at(lowest, net.node_bus[result.is_phase], result.vm_pu[result.is_phase])
    links = np.unique(np.c_[net.node_bus[nodes], branch], axis=0)
    values = lowest[links[:, 1]] if by == "voltage" else result.loading_percent[links[:, 2]]
    colours = optional("matplotlib", "plot").colormaps["viridis" if by == "voltage" else "plasma"]
    lines = optional("matplotlib.collections", "plot").LineCollection(
        np.c_[net.bus_x, net.bus_y][links[:, :2]],
        array=values,
        cmap=colours.with_extremes(bad=_GREY),
    )
    with _axes(path, f"Map of {net.name}", "") as axes:
        axes.add_collection(lines)
        axes.autoscale()
        axes.set_aspect("equal")
        axes.set_axis_off()
        axes.figure.colorbar(
            lines, label="Lowest phase (p.u.)" if by == "voltage" else "Loading (%)"
        )


def plot_profile(result: Result, path: Path) -> None:
    with _axes(
        path, f"Voltage profile of {result.network.name}", "Branches from the source"
    ) as axes:
        if isinstance(result, UnbalancedResult):
            _plot_phases(result, axes)
        else:
            _plot_tree(require_balanced(result.network, "this plot"), result, axes)


def _plot_tree(net: Network, result: Result, axes: Any) -> None:
    """Each branch as a line between the voltages of its two buses."""
    tree = tree_of(net)
    depth = tree.from_roots(tree.nodes["parent"] >= 0)
    vm = np.append(result.vm_pu, np.nan + net.junction_base_kv)[tree.bus_of]
    child = np.arange(tree.roots, len(vm))
    ends = np.array([tree.nodes["parent"][child], child, child]).T
    lowest = int(np.nanargmin(result.vm_pu))
    style = ".-" if len(vm) < 200 else "-"
    axes.plot(
        depth[ends].ravel(), (vm[ends] * _GAP).ravel(), style, color=_BLUE, lw=1, label="Feeder"
    )
    label = _plain(f"Lowest: bus {bus_text(net, lowest)}, {result.vm_pu[lowest]:.4f} p.u.")
    axes.plot(depth[tree.node_of[lowest]], result.vm_pu[lowest], "o", color=_RED, label=label)
    axes.locator_params(axis="x", integer=True)
    limit = net.vm_min_pu[lowest]
    if limit > result.vm_pu[lowest] - 0.02:
        axes.axhline(limit, color=_GREY, ls="--", lw=1, label="Its lower limit")


def plot_pv_curve(net: AnyNetwork, found: Loadability, path: Path) -> None:
    vm = found.vm_pu[:, np.argmax(voltage_ids(net) == found.weakest_bus)]
    with _axes(path, f"PV curve of {net.name}", "Load factor") as axes:
        axes.plot(
            found.load_factors,
            vm,
            ".-",
            color=_BLUE,
            label=_plain(f"{voltage_table(net).title()} {found.weakest_bus}"),
        )
        if np.isfinite(found.factor):
            axes.plot(found.factor, vm[-1], "o", color=_RED, label=f"Limit: {found.factor:.4f}")
        axes.axvline(1, color=_GREY, ls="--", lw=1, label="Present load")


def plot_capacity(net: AnyNetwork, found: "HostingCapacity", path: Path) -> None:
    order = np.argsort(found.p_mw)[: np.isfinite(found.p_mw).sum()]
    with _axes(path, f"Hosting capacity of {net.name}", "Buses, by their capacity") as axes:
        for name in np.unique(found.limit[order]):
            own = np.flatnonzero(found.limit[order] == name)
            axes.plot(own + 1, found.p_mw[order[own]], ".", label=name.capitalize())
        axes.set(
            ylabel="Power (MW)",
            yscale="log" if len(order) and found.p_mw[order[0]] > 0 else "linear",
        )


def plot_series(net: AnyNetwork, times: Array, low: Floats, high: Floats, path: Path) -> None:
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
