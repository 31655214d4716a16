"""Race the planner's studies: python -m bench.planning [CASE.m ...]

Without cases it puts generators on bundled feeders. Ipopt comes with the package casadi.
"""

import contextlib
import functools
import io
import logging
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

import fastrlf
from bench.peers import SOLVERS, ipopt, numbered_ppc, scenarios
from bench.peers.cases import with_version_2_columns
from bench.report import Row, figure, machine, spread, table
from bench.timing import time_in_rounds
from fastrlf import Network
from fastrlf.io.matpower import to_ppc
from fastrlf.network import ppc as mp

FEEDERS = ("ieee123", "case141", "european_lv", "ieee9500")
VOLTAGE_BAND = {"vm_min_pu": 0.9, "vm_max_pu": 1.1}  # wide enough that each feeder starts within it
GENERATOR_COUNT = 8
SAME_COST = 1e-4  # relative; a peer whose cost is further from ours has failed
MOST_BUSES_FOR_HOSTS = 1000  # beyond this, one call of PYPOWER or pandapower takes minutes
HALVINGS = 20  # of a peer's bisection, to the same 1e-6 as `hosting_capacity`
SAMPLED_BUSES = 8  # a peer is timed on the load flows of so many bisections


def with_generators(name: str) -> Network:
    """A bundled feeder without ratings, with a price for its source and for random generators."""
    net = fastrlf.case(name)
    rng = np.random.default_rng(0)
    buses = rng.choice(net.bus_ids[net.p_load_mw > 0], GENERATOR_COUNT, replace=False)
    total_load_mw = net.p_load_mw.sum()
    source_mw = 9 * total_load_mw
    generator_mw = rng.uniform(0.05, 0.2, GENERATOR_COUNT) * total_load_mw
    p_max_mw = np.append(source_mw, generator_mw)
    net = net.replace(
        gen_bus=[net.source_bus[0], *buses],
        gen_p_mw=0,
        gen_q_mvar=0,
        gen_vm_pu=np.nan,
        gen_in_service=True,
        gen_p_min_mw=np.append(-source_mw, np.zeros(GENERATOR_COUNT)),
        gen_p_max_mw=p_max_mw,
        gen_q_min_mvar=-0.4 * p_max_mw,
        gen_q_max_mvar=0.4 * p_max_mw,
        gen_cost_per_mw=np.append(50, rng.uniform(45, 55, GENERATOR_COUNT)),
        gen_cost_per_mw2=np.append(0.1, 5 / generator_mw),
        rate_mva=0,
        rate_from_ka=0,
        rate_to_ka=0,
    )
    # The way through a MATPOWER case drops what the peers would not see.
    return Network.from_ppc(to_ppc(net)).replace(**VOLTAGE_BAND)


def host_calls(net: Network) -> dict[str, Callable[[], float]]:
    """Calls that return the least cost by PYPOWER and by pandapower."""
    import pandapower
    from pandapower.converter.pypower import from_ppc
    from pypower import api

    ppc = to_ppc(net) | {"version": "2"}
    ppc["gen"] = with_version_2_columns(ppc["gen"])
    is_unrated = ppc["branch"][:, mp.RATE_A] == 0
    ppc["branch"][is_unrated, mp.RATE_A] = 1e4 * net.p_load_mw.sum()  # PYPOWER needs ratings
    options = api.ppoption(VERBOSE=0, OUT_ALL=0)

    def with_pypower():
        optimum = api.opf(ppc, options)
        return optimum["f"] if optimum["success"] else np.nan

    @functools.cache  # made in the first call, which is not timed and may fail
    def pandapower_net():
        converted = from_ppc(ppc)
        converted.ext_grid["controllable"] = True
        converted.sgen["controllable"] = True
        return converted

    def with_pandapower():
        pandapower.runopp(pandapower_net())
        return pandapower_net().res_cost

    return {"PYPOWER": with_pypower, "pandapower": with_pandapower}


def reaches_cost(call: Callable[[], float], cost: float) -> bool:
    """Whether a peer finds this optimum. They fail with errors of many kinds, and print them."""
    with contextlib.suppress(Exception), contextlib.redirect_stdout(io.StringIO()):
        return abs(call() - cost) < SAME_COST * abs(cost)
    return False


def optimum_row(label: str, net: Network) -> Row:
    """A peer that fails is not timed."""
    least_cost = fastrlf.optimize(net).objective
    peers = {"Ipopt": ipopt.prepare(net)}
    if len(net.bus_ids) <= MOST_BUSES_FOR_HOSTS:
        peers |= host_calls(net)
    calls = {"fastrlf": lambda: fastrlf.optimize(net)}
    calls |= {name: call for name, call in peers.items() if reaches_cost(call, least_cost)}
    times = time_in_rounds(calls, rounds=3)

    def milliseconds(name):
        return figure(np.median(times[name]) * 1e3) if name in times else "-"

    return {
        "Case": label,
        "Buses": f"{len(net.bus_ids):,}",
        "fastrlf, ms": milliseconds("fastrlf"),
        "Ipopt": milliseconds("Ipopt"),
        "PYPOWER": milliseconds("PYPOWER"),
        "pandapower": milliseconds("pandapower"),
        "Ratio to Ipopt": spread(times["Ipopt"] / times["fastrlf"]) if "Ipopt" in times else "",
    }


def capacity_row() -> Row:
    """A peer's bisection is timed as its load flows alone, and in batches, which favours it."""
    net = fastrlf.case("ieee9500").replace(**VOLTAGE_BAND)
    if fastrlf.hosting_capacity(net, buses=net.bus_ids[:SAMPLED_BUSES]).already_broken:
        raise SystemExit(
            "ieee9500 breaks a limit with nothing added, so there is no search to time"
        )
    ppc = numbered_ppc(net)
    calls = {
        name: make_solver(ppc).batch(*scenarios(ppc, SAMPLED_BUSES * HALVINGS))
        for name, make_solver in SOLVERS.items()
        if name.startswith(("power-grid-model", "lightsim2grid"))
    }
    calls["fastrlf"] = lambda: fastrlf.hosting_capacity(net, threads=1)
    times = time_in_rounds(calls, rounds=3)
    ours = times.pop("fastrlf")
    fastest_sample = min(times.values(), key=np.median)
    theirs = fastest_sample / SAMPLED_BUSES * len(net.bus_ids)
    return {
        "All buses of ieee9500, s": figure(np.median(ours)),
        "Bisection with the fastest peer": figure(np.median(theirs)),
        "Ratio": spread(theirs / ours),
    }


def main() -> None:
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    cases = {Path(name).stem: fastrlf.read(name) for name in sys.argv[1:]}
    if not cases:
        cases = {name: with_generators(name) for name in FEEDERS}
    print(table([optimum_row(label, net) for label, net in cases.items()]), flush=True)
    print(table([capacity_row()]))
    print(machine())


if __name__ == "__main__":
    main()
