"""The paper's figures, drawn from the runs of bench.paper."""

import numpy as np
from matplotlib.figure import Figure

import fastrlf

COST_FLOOR = 1e-20  # costs below this are rounding
ERROR_FLOOR_PU = 1e-13  # and so are errors below this, as at the source
SHOWN_ITERATIONS = 6  # of the methods that converge fast


def draw_costs(costs, nets, path):
    """The cost by iteration, with a colour for each feeder.

    `costs` are by the size of the feeder and the method, and `nets` by size.
    """
    picture = Figure(figsize=(10, 7), dpi=90, layout="constrained")
    panels = picture.subplots(2, 2)
    _draw_slow_method(panels[0, 0], costs, nets, "GD(BFM)")
    _draw_slow_method(panels[0, 1], costs, nets, "GD(QE)")
    _draw_fast_methods(panels[1, 0], costs, nets, solid="N(QE)", dashed="P(QE)")
    _draw_fast_methods(panels[1, 1], costs, nets, solid="BFS", dashed="P(BFM)")
    for axes in panels.flat:
        axes.set(xlabel="Iteration", ylabel="Cost", yscale="log")
        axes.grid(alpha=0.25)
    names = [net.name for net in nets.values()]
    picture.legend(panels[0, 0].lines, names, loc="outside lower center", ncols=5, frameon=False)
    picture.savefig(path)


def _draw_slow_method(axes, costs, nets, method):
    """Up to 200 of its iterations, spread evenly on a logarithmic axis."""
    for colour, size in enumerate(nets):
        cost = costs[size, method]
        iterations = np.unique(np.geomspace(1, len(cost) - 1, 200).astype(int))
        _draw_cost(axes, cost, iterations, "-", colour)
    axes.set(title=method, xscale="log")


def _draw_fast_methods(axes, costs, nets, solid, dashed):
    for colour, size in enumerate(nets):
        for method, style in ((solid, "-"), (dashed, "--")):
            cost = costs[size, method]
            iterations = np.arange(min(len(cost), SHOWN_ITERATIONS))
            _draw_cost(axes, cost, iterations, style, colour)
    axes.set(title=f"{solid} solid, {dashed} dashed")


def _draw_cost(axes, cost, iterations, style, colour):
    axes.plot(
        iterations, np.maximum(cost[iterations], COST_FLOOR), style, color=f"C{colour}", lw=1.2
    )


def draw_approximants(profiled, errors, kinds, path):
    """The voltages of the two `profiled` networks, and below them the errors on all feeders.

    `errors` are by the name of the feeder, then by the kind of approximant, then by bus.
    """
    picture = Figure(figsize=(10, 7), dpi=90, layout="constrained")
    panels = picture.subplot_mosaic([["left", "right"], ["errors", "errors"]])
    for side, net in zip(("left", "right"), profiled, strict=True):
        _draw_profile(panels[side], net, kinds)
    _draw_errors(panels["errors"], errors, kinds)
    lines, labels = panels["left"].get_legend_handles_labels()
    picture.legend(lines, labels, loc="outside lower center", ncols=4, frameon=False)
    picture.savefig(path)


def _draw_profile(axes, net, kinds):
    buses = np.arange(1, len(net.bus_ids) + 1)
    axes.plot(buses, fastrlf.solve(net).vm_pu, "k-", lw=1, label="exact")
    for kind, marker in zip(kinds, "^s.", strict=True):
        axes.plot(buses, fastrlf.approximate(net, kind).vm_pu, marker, mfc="none", label=kind)
    axes.set(
        title=net.name, xlabel="Bus, in file order", ylabel="Voltage (p.u.)", xticks=buses[::2]
    )


def _draw_errors(axes, errors, kinds):
    """For each feeder, a column of dashes for each approximant."""
    feeder_positions = np.arange(len(errors))
    for number, kind in enumerate(kinds):
        positions = feeder_positions + 0.25 * (number - 1)
        errors_by_feeder = [by_kind[kind] for by_kind in errors.values()]
        for position, bus_errors in zip(positions, errors_by_feeder, strict=True):
            shown = np.where(bus_errors > ERROR_FLOOR_PU, bus_errors, np.nan)
            axes.plot(np.full(len(shown), position), shown, "_", color=f"C{number}", alpha=0.5)
        axes.plot(positions, [bus_errors.mean() for bus_errors in errors_by_feeder], "kx")
    axes.set_yscale("log")
    axes.set(ylabel="Voltage error (p.u.)", title="The error at each bus, and its mean (x)")
    axes.set_xticks(feeder_positions, list(errors))
