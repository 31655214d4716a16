"""Race power-grid-model through its own interface: python -m bench.grid_model [FEEDER ...]

Both get the same dataset, columnar updates, tolerance and outputs, on one thread.
"""

import argparse
import itertools
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import power_grid_model as pgm

import fastrlf
from bench.feeders import load
from bench.peers import TOL
from bench.report import Row, machine, microseconds, spread, table
from bench.timing import time_in_rounds
from fastrlf.adapters.power_grid_model import PowerGridModel
from fastrlf.network.internal import places

METHODS = ("newton_raphson", "iterative_current")
VOLTAGES_ONLY = {"node": ["u_pu", "u_angle"]}
AGREEMENT_PU = 2 * TOL  # each side may be off by its tolerance
LEAST_IMPEDANCE_PU = 1e-6  # stands for none, in a line
CLOSED = {"from_status": 1, "to_status": 1}
LOSSLESS_INSULATION = {"tan1": 0, "tan0": 0}
NO_TAPS = {f"tap_{key}": 0 for key in ("side", "pos", "min", "max", "nom", "size")}


class DatasetBuilder:
    """Collects the host's input arrays in `data`. Ids count from 0, so add the nodes first."""

    def __init__(self) -> None:
        self.data = {}
        self._ids = itertools.count()

    def add(self, kind: str, count: int, **columns) -> None:
        array = pgm.initialize_array("input", kind, count)
        array["id"] = [next(self._ids) for _ in range(count)]
        for key, values in columns.items():
            array[key] = values
        self.data[kind] = array


def as_lines(net: fastrlf.Network, symmetric: bool) -> dict:
    """A balanced feeder as lines at 10 kV. Its taps are left out, so it gets half its load."""
    bus_rows = places(net)
    closed = net.in_service
    r_ohm = np.maximum(net.r_pu[closed], LEAST_IMPEDANCE_PU) * 10**2 / net.base_mva
    x_ohm = np.maximum(net.x_pu[closed], LEAST_IMPEDANCE_PU) * 10**2 / net.base_mva
    loaded = np.flatnonzero(net.p_load_mw)
    watts = net.p_load_mw[loaded] * 0.5e6
    var = net.q_load_mvar[loaded] * 0.5e6
    if not symmetric:
        phase_shares = np.random.default_rng(0).dirichlet([2, 2, 2], len(loaded))
        watts = watts[:, None] * phase_shares
        var = var[:, None] * phase_shares

    builder = DatasetBuilder()
    builder.add("node", len(net.bus_ids), u_rated=1e4)
    builder.add(
        "line",
        closed.sum(),
        from_node=bus_rows.start[closed],
        to_node=bus_rows.end[closed],
        r1=r_ohm,
        x1=x_ohm,
        r0=3 * r_ohm,
        x0=3 * x_ohm,
        c1=0,
        c0=0,
        i_n=400,
        **CLOSED,
        **LOSSLESS_INSULATION,
    )
    builder.add("source", len(bus_rows.source), node=bus_rows.source, status=1, u_ref=1.03)
    kind = "sym_load" if symmetric else "asym_load"
    builder.add(
        kind, len(loaded), node=loaded, status=1, type=0, p_specified=watts, q_specified=var
    )
    return builder.data


def load_updates(data: dict, count: int) -> dict:
    """Columnar scenarios, with each load scaled on its own between 0.3 and 1.2."""
    kind = "sym_load" if "sym_load" in data else "asym_load"
    loads = data[kind]
    scale = np.random.default_rng(0).uniform(0.3, 1.2, (count, *loads["p_specified"].shape))
    return {kind: {key: scale * loads[key] for key in ("p_specified", "q_specified")}}


def race(data: dict, ours, our_vm_pu: np.ndarray, scenario_count: int, **options) -> Row:
    """The microseconds a scenario of the host's methods and of the call `ours`, and the ratio.

    The host gets the `options`, and must first reproduce the voltages that `ours` gives.
    """
    solve = partial(pgm.PowerGridModel(data).calculate_power_flow, error_tolerance=TOL, **options)
    calls = {method: partial(solve, calculation_method=method) for method in METHODS}
    for call in calls.values():
        host_vm_pu = call()["node"]["u_pu"]
        np.testing.assert_allclose(host_vm_pu.ravel(), our_vm_pu.ravel(), atol=AGREEMENT_PU)
    calls["fastrlf"] = ours
    times = time_in_rounds(calls, rounds=3 if scenario_count > 1 else 9, slice_s=0.1)
    fastest_method = min((times[method] for method in METHODS), key=np.median)
    return {
        **{name: microseconds(seconds, scenario_count) for name, seconds in times.items()},
        "Ratio": spread(fastest_method / times["fastrlf"]),
    }


def drop_in_rows(feeder: str, scenario_count: int) -> Iterator[Row]:
    """fastrlf's PowerGridModel against the host's, for both symmetries and two sets of outputs."""
    for symmetric, outputs in itertools.product((True, False), (VOLTAGES_ONLY, None)):
        data = as_lines(load(feeder), symmetric)
        options = {
            "symmetric": symmetric,
            "output_component_types": outputs,
            "update_data": load_updates(data, scenario_count),
        }
        ours = partial(PowerGridModel(data).calculate_power_flow, error_tolerance=TOL, **options)
        yield {
            "Feeder": feeder,
            "Symmetric": "yes" if symmetric else "no",
            "Outputs": "voltages" if outputs else "all",
            **race(data, ours, ours()["node"]["u_pu"].copy(), scenario_count, **options),
        }


def european_feeder():
    """pandapower's European LV feeder, changed so that both solvers model it alike."""
    from pandapower.networks import ieee_european_lv_asymmetric

    net = ieee_european_lv_asymmetric()
    # The host's source has one impedance for both rotating sequences, so both grids are made stiff.
    net.ext_grid["s_sc_max_mva"] = 1e9
    # The transformer gets no magnetising branch, and one impedance for all sequences.
    net.trafo["mag0_percent"] = 1e12
    net.trafo[["pfe_kw", "i0_percent"]] = 0.0
    net.trafo[["vk0_percent", "vkr0_percent"]] = net.trafo[["vk_percent", "vkr_percent"]]
    return net


def european_dataset(net) -> dict:
    """The `european_feeder` in the host's components."""
    line = net.line
    trafo = net.trafo.iloc[0]
    loads = net.asymmetric_load
    watts_per_mw = 1e6 * loads[["scaling"]].to_numpy()

    builder = DatasetBuilder()
    builder.add("node", len(net.bus), u_rated=1e3 * net.bus.vn_kv)
    builder.add(
        "line",
        len(line),
        from_node=line.from_bus,
        to_node=line.to_bus,
        r1=line.r_ohm_per_km * line.length_km,
        x1=line.x_ohm_per_km * line.length_km,
        c1=line.c_nf_per_km * line.length_km * 1e-9,
        r0=line.r0_ohm_per_km * line.length_km,
        x0=line.x0_ohm_per_km * line.length_km,
        c0=line.c0_nf_per_km * line.length_km * 1e-9,
        **CLOSED,
        **LOSSLESS_INSULATION,
    )
    builder.add(
        "transformer",
        1,
        from_node=trafo.hv_bus,
        to_node=trafo.lv_bus,
        u1=1e3 * trafo.vn_hv_kv,
        u2=1e3 * trafo.vn_lv_kv,
        sn=1e6 * trafo.sn_mva,
        uk=trafo.vk_percent / 100,
        pk=1e4 * trafo.vkr_percent * trafo.sn_mva,
        i0=0,
        p0=0,
        winding_from=pgm.WindingType.delta,
        winding_to=pgm.WindingType.wye_n,
        clock=1,
        **CLOSED,
        **NO_TAPS,
    )
    builder.add("source", 1, node=net.ext_grid.bus, status=1, u_ref=net.ext_grid.vm_pu, sk=1e15)
    builder.add(
        "asym_load",
        len(loads),
        node=loads.bus,
        status=1,
        type=0,
        p_specified=watts_per_mw * loads[["p_a_mw", "p_b_mw", "p_c_mw"]].to_numpy(),
        q_specified=watts_per_mw * loads[["q_a_mvar", "q_b_mvar", "q_c_mvar"]].to_numpy(),
    )
    return builder.data


def unbalanced_table(scenario_count: int) -> str:
    """`solve` and `solve_batch` on an UnbalancedNetwork, against the asymmetric methods."""
    from fastrlf.adapters.pandapower import from_pandapower

    feeder = european_feeder()
    data = european_dataset(feeder)
    net = from_pandapower(feeder, unbalanced=True)
    update = load_updates(data, scenario_count)
    p_mw = update["asym_load"]["p_specified"].reshape(scenario_count, -1) / 1e6
    q_mvar = update["asym_load"]["q_specified"].reshape(scenario_count, -1) / 1e6
    options = {"symmetric": False, "output_component_types": VOLTAGES_ONLY}

    single = partial(fastrlf.solve, net)
    single_cells = race(data, single, single().vm_pu, 1, **options)
    batch = partial(fastrlf.solve_batch, net, p_mw, q_mvar, threads=1)
    batch_cells = race(
        data, batch, batch().vm_pu.copy(), scenario_count, update_data=update, **options
    )
    heading = "European LV feeder, µs"
    return table([{heading: "One solve", **single_cells}, {heading: "In a batch", **batch_cells}])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("feeders", nargs="*", default=["european_lv", "ieee9500"])
    parser.add_argument("--scenarios", type=int, default=1024)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = [row for feeder in options.feeders for row in drop_in_rows(feeder, options.scenarios)]
    print(table(rows))
    print(machine())


if __name__ == "__main__":
    main()
