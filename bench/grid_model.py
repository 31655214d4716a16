"""Race power-grid-model through its own interface: python -m bench.grid_model [FEEDER ...]

Both get the same dataset, columnar updates, tolerance and outputs, on one thread.
"""

import argparse
import itertools
import warnings
from functools import partial

import numpy as np
import power_grid_model as pgm

import fastrlf
from bench.feeders import load
from bench.race import spread
from bench.timing import figure, machine, rounds_of, table
from fastrlf.adapters.power_grid_model import PowerGridModel
from fastrlf.network.internal import places

METHODS = ("newton_raphson", "iterative_current")
VOLTAGES = {"node": ["u_pu", "u_angle"]}
CLOSED = {"from_status": 1, "to_status": 1}


class Dataset(dict):
    def __init__(self):
        self._ids = itertools.count()

    def add(self, kind, size, *parts, **columns):
        self[kind] = found = pgm.initialize_array("input", kind, size)
        found["id"] = [next(self._ids) for _ in range(size)]
        for part in (*parts, columns):
            for key, values in part.items():
                found[key] = values


def as_lines(net, symmetric):
    """A balanced feeder as lines at 10 kV. Its taps are left out, so it gets half its load."""
    data, at, on = Dataset(), places(net), net.in_service
    r, x = (np.maximum(each[on], 1e-6) * 100 / net.base_mva for each in (net.r_pu, net.x_pu))
    data.add("node", len(at.lookup.ids), u_rated=1e4)
    ohms = {"r1": r, "x1": x, "r0": 3 * r, "x0": 3 * x, "c1": 0, "c0": 0, "tan1": 0, "tan0": 0}
    data.add("line", on.sum(), CLOSED, ohms, from_node=at.start[on], to_node=at.end[on], i_n=400)
    data.add("source", len(at.source), node=at.source, status=1, u_ref=1.03)
    buses = np.flatnonzero(net.p_load_mw)
    watts = {"p_specified": net.p_load_mw[buses] * 5e5, "q_specified": net.q_load_mvar[buses] * 5e5}
    if not symmetric:
        shares = np.random.default_rng(0).dirichlet([2, 2, 2], len(buses))
        watts = {key: each[:, None] * shares for key, each in watts.items()}
    data.add(f"{'' if symmetric else 'a'}sym_load", len(buses), watts, node=buses, status=1, type=0)
    return dict(data)


def updates(data, count):
    """Each load scaled on its own, between 0.3 and 1.2."""
    name = next(name for name in data if name.endswith("load"))
    scale = np.random.default_rng(0).uniform(0.3, 1.2, (count, *data[name]["p_specified"].shape))
    return {name: {key: scale * data[name][key] for key in ("p_specified", "q_specified")}}


def race(data, ours, voltages_of, per, **options):
    """The microseconds of the host's methods and of `ours`, and the ratio."""
    solve = partial(pgm.PowerGridModel(data).calculate_power_flow, error_tolerance=1e-6, **options)
    calls = {method: partial(solve, calculation_method=method) for method in METHODS}
    for call in calls.values():
        found = call()["node"]["u_pu"].ravel()
        np.testing.assert_allclose(found, voltages_of(ours()).ravel(), atol=2e-6)
    *theirs, own = rounds_of(calls | {"fastrlf": ours}, 3 if per > 1 else 9, 0.1).values()
    micro = (figure(np.median(each) * 1e6 / per) for each in (*theirs, own))
    return [*micro, spread(min(theirs, key=np.median) / own)]


def drop_in(name, count):
    for symmetric, wanted in itertools.product((True, False), (VOLTAGES, None)):
        data = as_lines(load(name), symmetric)
        options = {"symmetric": symmetric, "output_component_types": wanted}
        options["update_data"] = updates(data, count)
        ours = partial(PowerGridModel(data).calculate_power_flow, error_tolerance=1e-6, **options)
        labels = name, "yes" if symmetric else "no", "voltages" if wanted else "all"
        yield [*labels, *race(data, ours, lambda found: found["node"]["u_pu"], count, **options)]


def european(net):
    """pandapower's European feeder in the host's components."""
    data, line, load, unit = Dataset(), net.line, net.asymmetric_load, net.trafo.iloc[0]
    data.add("node", len(net.bus), u_rated=1e3 * net.bus.vn_kv)
    values = {"tan1": 0, "tan0": 0}
    for own, theirs in (("1", ""), ("0", "0")):
        values |= {k + own: line[f"{k}{theirs}_ohm_per_km"] * line.length_km for k in "rx"}
        values["c" + own] = line[f"c{theirs}_nf_per_km"] * line.length_km * 1e-9
    data.add("line", len(line), CLOSED, values, from_node=line.from_bus, to_node=line.to_bus)
    values = {"u1": 1e3 * unit.vn_hv_kv, "u2": 1e3 * unit.vn_lv_kv, "sn": 1e6 * unit.sn_mva}
    values |= {"uk": unit.vk_percent / 100, "pk": 1e4 * unit.vkr_percent * unit.sn_mva}
    values |= {"i0": 0, "p0": 0, "winding_from": 2, "winding_to": 1, "clock": 1}
    values |= {f"tap_{key}": 0 for key in ("side", "pos", "min", "max", "nom", "size")}
    data.add("transformer", 1, CLOSED, values, from_node=unit.hv_bus, to_node=unit.lv_bus)
    data.add("source", 1, node=net.ext_grid.bus, status=1, u_ref=net.ext_grid.vm_pu, sk=1e15)
    scale = 1e6 * load[["scaling"]].to_numpy()
    watts = {f"{k}_specified": scale * load.filter(regex=f"^{k}_[abc]").to_numpy() for k in "pq"}
    data.add("asym_load", len(load), watts, node=load.bus, status=1, type=0)
    return dict(data)


def native(count):
    """`solve` and `solve_batch` on an UnbalancedNetwork, against the asymmetric methods."""
    from pandapower.networks import ieee_european_lv_asymmetric

    from fastrlf.adapters.pandapower import from_pandapower

    # The host's source has one impedance for both rotating sequences, so both grids are made stiff.
    net = ieee_european_lv_asymmetric()
    net.ext_grid["s_sc_max_mva"], net.trafo["mag0_percent"] = 1e9, 1e12
    net.trafo[["pfe_kw", "i0_percent"]] = 0.0
    net.trafo[["vk0_percent", "vkr0_percent"]] = net.trafo[["vk_percent", "vkr_percent"]]
    data, ours = european(net), from_pandapower(net, unbalanced=True)
    update = updates(data, count)
    p, q = (each.reshape(count, -1) / 1e6 for each in update["asym_load"].values())
    run = partial(race, voltages_of=lambda found: found.vm_pu, output_component_types=VOLTAGES)
    one = run(data, lambda: fastrlf.solve(ours), per=1, symmetric=False)
    batch = partial(fastrlf.solve_batch, ours, p, q, threads=1)
    many = run(data, batch, per=count, symmetric=False, update_data=update)
    header = ["European LV feeder, µs", *METHODS, "fastrlf", "Ratio"]
    return table(header, [["One solve", *one], ["In a batch", *many]])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("feeders", nargs="*", default=["european_lv", "ieee9500"])
    parser.add_argument("--scenarios", type=int, default=1024)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = [row for name in options.feeders for row in drop_in(name, options.scenarios)]
    print(table(["Feeder", "Symmetric", "Outputs", *METHODS, "fastrlf", "Ratio"], rows))
    print(machine())


if __name__ == "__main__":
    main()
