"""The command line's plots. They need the extra `plot`, and no screen."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import optional
from fastrlf.io.files import whole_or_nothing
from fastrlf.network import UnbalancedNetwork
from fastrlf.network.internal import AnyNetwork, bus_text, require_balanced, voltage_table
from fastrlf.network.limits import branch_text
from fastrlf.radial.tree import tree_of
from fastrlf.result import Result
from fastrlf.result.single import phase_vm
from fastrlf.result.unbalanced import UnbalancedResult

if TYPE_CHECKING:  # these would load Matplotlib and SciPy for every command
    from matplotlib.axes import Axes

    from fastrlf.studies.hosting import HostingCapacity
    from fastrlf.studies.loadability import Loadability

BLUE = "#1f5fa8"
RED = "#c0392b"
GREY = "#777777"
_PHASE_COLOURS = {1: "#222222", 2: RED, 3: BLUE}

_MOST_DOTS = 200  # with more voltages than this, dots would hide the lines between them
_NEAR_LIMIT_PU = 0.02  # a limit further below the lowest voltage would only squeeze the plot


class Links(NamedTuple):
    """The closed conductors of an unbalanced network. Each array has an entry for each."""

    near_node: Array  # at the branch's first terminal
    far_node: Array  # at a later terminal
    branch: Array


class VoltageBand(NamedTuple):
    """The lowest and highest voltage of each step of a series, in p.u.; NaN if it failed."""

    times: Array
    lowest_pu: Floats
    highest_pu: Floats


def plain(text: str) -> str:
    """Text that Matplotlib prints as it is. It would take a name with $ signs for a formula."""
    return text.replace("$", r"\$")


@contextmanager
def figure(path: Path, title: str, x_label: str) -> Iterator[Axes]:
    """Axes for voltages to draw on. At the end they get a legend and are saved to `path`."""
    canvas = optional("matplotlib.figure", "plot").Figure((8, 4.2), dpi=110, layout="constrained")
    axes = canvas.subplots()
    axes.set(title=plain(title), xlabel=x_label, ylabel="Voltage (p.u.)")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    axes.ticklabel_format(axis="y", useOffset=False)

    yield axes

    labelled_lines, _ = axes.get_legend_handles_labels()
    if labelled_lines:
        canvas.legend(loc="outside lower center", ncols=3, frameon=False)
    # In memory first, as the PDF writer hides a full disk behind an error of its own.
    picture = io.BytesIO()
    canvas.savefig(picture, format=path.suffix[1:].lower())
    with whole_or_nothing(path) as partial:
        partial.write_bytes(picture.getbuffer())


def plot_profile(result: Result, path: Path) -> None:
    """Plot the voltages against their distance from the source, with a line for each branch."""
    title = f"Voltage profile of {result.network.name}"
    with figure(path, title, "Branches from the source") as axes:
        if isinstance(result, UnbalancedResult):
            _draw_phases(axes, result)
        else:
            _draw_balanced_feeder(axes, result)
        axes.locator_params(axis="x", integer=True)


def _draw_balanced_feeder(axes: Axes, result: Result) -> None:
    net = require_balanced(result.network, "this plot")
    tree = tree_of(net)
    parent = tree.nodes["parent"]
    depth = tree.from_roots(parent >= 0)
    junction_vm = np.full(len(net.junction_ids), np.nan)  # a result has none for junctions
    node_vm = np.append(result.vm_pu, junction_vm)[tree.bus_of]
    children = np.arange(tree.roots, len(node_vm))
    _draw_branches(axes, depth, node_vm, parent[children], children, BLUE, "Feeder")

    lowest_bus = _mark_lowest(axes, result, depth.take(tree.node_of, mode="clip"))
    limit = net.vm_min_pu[lowest_bus]
    if limit > result.vm_pu[lowest_bus] - _NEAR_LIMIT_PU:
        axes.axhline(limit, color=GREY, ls="--", lw=1, label="Its lower limit")


def _draw_phases(axes: Axes, result: UnbalancedResult) -> None:
    net = result.network
    links = _links(net)
    depth = _node_depths(net, links)
    vm_pu = phase_vm(result)
    for phase, colour in _PHASE_COLOURS.items():
        of_phase = net.node_number[links.far_node] == phase
        near_nodes = links.near_node[of_phase]
        far_nodes = links.far_node[of_phase]
        _draw_branches(axes, depth, vm_pu, near_nodes, far_nodes, colour, f"Phase {phase}")
    _mark_lowest(axes, result, depth)


def _draw_branches(
    axes: Axes, depth: Floats, vm_pu: Floats, starts: Array, ends: Array, colour: str, label: str
) -> None:
    """Draw a line from each start to its end. Both are positions in `depth` and `vm_pu`."""
    # One curve with a gap after each branch draws far faster than a curve for each.
    gaps = np.full(len(starts), np.nan)
    x = np.column_stack([depth[starts], depth[ends], gaps]).ravel()
    y = np.column_stack([vm_pu[starts], vm_pu[ends], gaps]).ravel()
    style = ".-" if len(vm_pu) < _MOST_DOTS else "-"
    axes.plot(x, y, style, color=colour, lw=1, label=label)


def _mark_lowest(axes: Axes, result: Result, depth: Floats) -> int:
    """Mark and name the lowest voltage, and return its row. `depth` goes by the same rows."""
    net = result.network
    row = int(np.nanargmin(phase_vm(result)))
    label = f"Lowest: {voltage_table(net)} {bus_text(net, row)}, {result.vm_pu[row]:.4f} p.u."
    axes.plot(depth[row], result.vm_pu[row], "o", color=RED, label=plain(label))
    return row


def _links(net: UnbalancedNetwork) -> Links:
    """Pair each conductor of a later terminal with the same one of its branch's first terminal."""
    in_service = net.in_service[net.conductor_branch]
    far = np.flatnonzero((net.conductor_terminal > 0) & in_service)
    branch = net.conductor_branch[far]

    # A branch lists its conductors terminal by terminal, with as many at each.
    branch_start = (np.cumsum(net.branch_size) - net.branch_size)[branch]
    terminal_size = np.bincount(net.conductor_branch[net.conductor_terminal == 0])[branch]
    near = branch_start + (far - branch_start) % terminal_size

    near_node = net.conductor_node[near]
    far_node = net.conductor_node[far]
    is_earthed = (near_node < 0) | (far_node < 0)
    is_link = net.conductor_closed[near] & net.conductor_closed[far] & ~is_earthed
    return Links(near_node[is_link], far_node[is_link], branch[is_link])


def _node_depths(net: UnbalancedNetwork, links: Links) -> Floats:
    """For each node, how many branches lie between its bus and the nearest source."""
    from scipy.sparse import coo_array, csgraph

    bus_count = len(net.bus_ids)
    near_bus = net.node_bus[links.near_node].astype(np.int32)
    far_bus = net.node_bus[links.far_node].astype(np.int32)
    graph = coo_array((np.ones(len(near_bus)), (near_bus, far_bus)), (bus_count, bus_count))
    source_buses = net.node_bus[net.source_node[net.source_node >= 0]]
    bus_depth = csgraph.dijkstra(
        graph.tocsr(), directed=False, indices=source_buses, unweighted=True, min_only=True
    )
    return bus_depth[net.node_bus]


def plot_map(result: UnbalancedResult, colour_by: str, path: Path) -> None:
    """Draw the branches at their coordinates, coloured by "voltage" or by "loading".

    A branch's voltage is that of the lowest phase at its far end.
    """
    net = result.network
    links = _links(net)
    bus_pairs = [net.node_bus[links.near_node], net.node_bus[links.far_node], links.branch]
    near_bus, far_bus, branch = np.unique(bus_pairs, axis=1)
    coordinates = np.column_stack([net.bus_x, net.bus_y])

    if colour_by == "voltage":
        lowest_phase_pu = np.full(len(net.bus_ids), np.nan)
        np.fmin.at(lowest_phase_pu, net.node_bus, phase_vm(result))
        values = lowest_phase_pu[far_bus]
        palette = "viridis"
        scale_label = "Lowest phase (p.u.)"
    else:
        values = result.loading_percent[branch]
        palette = "plasma"
        scale_label = "Loading (%)"

    lines = optional("matplotlib.collections", "plot").LineCollection(
        np.stack([coordinates[near_bus], coordinates[far_bus]], axis=1),
        array=values,
        cmap=optional("matplotlib", "plot").colormaps[palette].with_extremes(bad=GREY),
    )
    with figure(path, f"Map of {net.name}", "") as axes:
        axes.add_collection(lines)
        _mark_worst_on_map(axes, result, colour_by, links)
        axes.autoscale()
        axes.set_aspect("equal")
        axes.set_axis_off()
        axes.figure.colorbar(lines, label=scale_label)


def _mark_worst_on_map(axes: Axes, result: UnbalancedResult, colour_by: str, links: Links) -> None:
    """Ring and name the lowest voltage, or the far end of the branch with the highest loading."""
    net = result.network
    if colour_by == "voltage":
        node = int(np.nanargmin(phase_vm(result)))
        label = f"Lowest: node {bus_text(net, node)}, {result.vm_pu[node]:.4f} p.u."
    else:
        loading = result.loading_percent[links.branch]
        if np.isnan(loading).all():
            return
        link = np.nanargmax(loading)
        node = links.far_node[link]
        label = f"Highest: {branch_text(net, links.branch[link])}, {loading[link]:.1f}%"
    bus = net.node_bus[node]
    axes.plot(net.bus_x[bus], net.bus_y[bus], "o", color=RED, fillstyle="none", label=plain(label))


def plot_pv_curve(net: AnyNetwork, curve: Loadability, row: int, path: Path) -> None:
    """Plot the voltage of the bus or node in `row` against the load factor."""
    vm_pu = curve.vm_pu[:, row]
    name = f"{voltage_table(net).title()} {bus_text(net, row)}"
    with figure(path, f"PV curve of {net.name}", "Load factor") as axes:
        axes.plot(curve.load_factors, vm_pu, ".-", color=BLUE, label=plain(name))
        if np.isfinite(curve.factor):
            axes.plot(curve.factor, vm_pu[-1], "o", color=RED, label=f"Limit: {curve.factor:.4f}")
        axes.axvline(1, color=GREY, ls="--", lw=1, label="Present load")


def plot_capacity(net: AnyNetwork, capacity: HostingCapacity, path: Path) -> None:
    """Plot the finite capacities in rising order, with a colour for each kind of limit."""
    finite_count = np.isfinite(capacity.p_mw).sum()
    rising = np.argsort(capacity.p_mw)[:finite_count]
    p_mw = capacity.p_mw[rising]
    limits = capacity.limit[rising]
    with figure(path, f"Hosting capacity of {net.name}", "Buses, by their capacity") as axes:
        for limit in np.unique(limits):
            ranks = np.flatnonzero(limits == limit)
            axes.plot(ranks + 1, p_mw[ranks], ".", label=limit.capitalize())
        if finite_count:
            least = f"Least: bus {capacity.buses[rising[0]]}, {p_mw[0]:.4g} MW"
            axes.plot(1, p_mw[0], "o", color=RED, fillstyle="none", label=plain(least))
        all_positive = finite_count > 0 and p_mw[0] > 0
        axes.set(ylabel="Power (MW)", yscale="log" if all_positive else "linear")


def plot_series(
    net: AnyNetwork, band: VoltageBand, lowest_place: str, highest_place: str, path: Path
) -> None:
    """Plot the voltage band over time. The places say where its two extremes were reached."""
    times, x_label = _time_axis(band.times)
    with figure(path, f"Voltage range of {net.name}", x_label) as axes:
        for name, vm_pu, place, colour in (
            ("Highest", band.highest_pu, highest_place, BLUE),
            ("Lowest", band.lowest_pu, lowest_place, RED),
        ):
            label = f"{name} (extreme at {place})" if place else name
            axes.plot(times, vm_pu, color=colour, lw=0.8, label=plain(label))

        failed_times = times[np.isnan(band.lowest_pu)]
        if len(failed_times):
            near_bottom = np.full(len(failed_times), 0.02)  # as a share of the height
            transform = axes.get_xaxis_transform()
            axes.plot(failed_times, near_bottom, "kx", transform=transform, label="No solution")

        if np.issubdtype(times.dtype, np.datetime64):
            dates = optional("matplotlib.dates", "plot")
            formatter = dates.ConciseDateFormatter(axes.xaxis.get_major_locator())
            axes.xaxis.set_major_formatter(formatter)


def _time_axis(times: Array) -> tuple[Array, str]:
    """The x values and the label for dates, times of day, or step numbers."""
    if np.issubdtype(times.dtype, np.datetime64):
        return times, "Time"
    if np.issubdtype(times.dtype, np.timedelta64):
        hours = times / np.timedelta64(1, "h")
        midnights_passed = np.cumsum(np.diff(hours, prepend=hours[0]) < 0)
        return hours + 24 * midnights_passed, "Hours"
    return times, "Step"
