"""The paper's figures, drawn from the runs of bench.paper."""

import numpy as np
from matplotlib.figure import Figure

import fastrlf

FLOOR = 1e-20  # costs below this are rounding


def trajectories(costs, nets, path):
    picture = Figure((10, 7), 90, layout="constrained")
    panels = [("GD(BFM)",), ("GD(QE)",), ("N(QE)", "P(QE)"), ("BFS", "P(BFM)")]
    for axes, methods in zip(picture.subplots(2, 2).flat, panels, strict=True):
        for colour, (size, net) in enumerate(nets.items()):
            for method, style in zip(methods, ("-", "--"), strict=False):
                cost = costs[size, method]
                steps = np.arange(min(len(cost), 6))
                if len(methods) == 1:
                    steps = np.unique(np.geomspace(1, len(cost) - 1, 200).astype(int))
                label = net.name if method == "GD(BFM)" else None
                axes.plot(
                    steps,
                    np.maximum(cost[steps], FLOOR),
                    style,
                    color=f"C{colour}",
                    lw=1.2,
                    label=label,
                )
        title = methods[0] if len(methods) == 1 else "{} solid, {} dashed".format(*methods)
        axes.set(title=title, xlabel="Iteration", ylabel="Cost", yscale="log")
        axes.set_xscale("log" if len(methods) == 1 else "linear")
        axes.grid(alpha=0.25)
    picture.legend(loc="outside lower center", ncols=5, frameon=False)
    picture.savefig(path)


def approximants(profiled, errors, kinds, path):
    picture = Figure((10, 7), 90, layout="constrained")
    panels = picture.subplot_mosaic("ab;cc")
    for axes, net in zip((panels["a"], panels["b"]), profiled, strict=True):
        rows = np.arange(1, len(net.bus_ids) + 1)
        axes.plot(rows, fastrlf.solve(net).vm_pu, "k-", lw=1, label="exact")
        for kind, marker in zip(kinds, "^s.", strict=True):
            axes.plot(rows, fastrlf.approximate(net, kind).vm_pu, marker, mfc="none", label=kind)
        axes.set(
            title=net.name, xlabel="Bus, in file order", ylabel="Voltage (p.u.)", xticks=rows[::2]
        )
    axes, place = panels["c"], np.arange(len(errors))
    for k in range(len(kinds)):
        each, at = [found[k] for found in errors.values()], place + 0.25 * (k - 1)
        for x, values in zip(at, each, strict=True):
            axes.plot(
                np.full(len(values), x),
                np.where(values > 1e-13, values, np.nan),
                "_",
                color=f"C{k}",
                alpha=0.5,
            )
        axes.plot(at, [values.mean() for values in each], "kx")
    axes.set(
        yscale="log", ylabel="Voltage error (p.u.)", title="The error at each bus, and its mean (x)"
    )
    axes.set_xticks(place, list(errors))
    picture.legend(
        *panels["a"].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    picture.savefig(path)
