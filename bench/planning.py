"""Race the planner's studies: python -m bench.planning [CASE.m ...]

Without cases it puts generators on bundled feeders. Ipopt comes with the package casadi.
"""

import contextlib
import io
import logging
import sys
import warnings
from pathlib import Path

import numpy as np

import fastrlf
from bench.peers import SOLVERS, numbered_ppc, scenarios
from bench.race import spread
from bench.timing import figure, machine, rounds_of, table
from fastrlf.io.matpower import to_ppc
from fastrlf.network.internal import places

_HALVINGS = 20  # to the same 1e-6
_HOSTS_BUSES = 1000  # beyond this, one call of PYPOWER or pandapower takes minutes


def with_generators(name):
    net, rng = fastrlf.case(name), np.random.default_rng(0)
    buses = rng.choice(net.bus_ids[net.p_load_mw > 0], 8, replace=False)
    size = np.append(9, rng.uniform(0.05, 0.2, 8)) * net.p_load_mw.sum()
    p_range = {"p_min_mw": -size * (size == size[0]), "p_max_mw": size}
    q_range = {"q_min_mvar": -0.4 * size, "q_max_mvar": 0.4 * size}
    costs = {"cost_per_mw": np.append(50, rng.uniform(45, 55, 8))}
    costs["cost_per_mw2"] = np.append(0.1, 5 / size[1:])
    own = {"bus": [net.source_bus[0], *buses], "p_mw": 0, "q_mvar": 0, "vm_pu": np.nan}
    own |= {"in_service": True} | p_range | q_range | costs
    unrated = dict.fromkeys(("rate_mva", "rate_from_ka", "rate_to_ka"), 0)
    net = net.replace(**{f"gen_{key}": values for key, values in own.items()}, **unrated)
    return fastrlf.Network.from_ppc(to_ppc(net)).replace(vm_min_pu=0.9, vm_max_pu=1.1)


def ipopt(net):
    """The branch flow model, with angles only if there are loops. A call returns the cost."""
    import casadi

    at, on, base = places(net), net.in_service, net.base_mva
    n, m, gens = len(net.bus_ids), on.sum(), len(net.gen_bus)
    v, p, q, pg, qg, angle = (
        casadi.SX.sym("x", size) for size in (n, m, m, gens, gens, n * (m >= n))
    )

    def onto(rows):
        return casadi.DM(
            casadi.Sparsity.triplet(n, len(rows), rows.tolist(), list(range(len(rows)))), 1
        )

    start, end = onto(at.start[on]), onto(at.end[on])
    r, x, b = net.r_pu[on], net.x_pu[on], net.b_pu[on] / 2
    w, far = start.T @ v / net.tap[on] ** 2, end.T @ v
    current = (p * p + q * q) / w
    flows = (p, q - b * w), (r * current - p, x * current - q - b * far)
    drawn = net.p_load_mw + net.g_shunt_mw * v, net.q_load_mvar - net.b_shunt_mvar * v
    equal = [far - w + 2 * (r * p + x * q) - (r * r + x * x) * current]
    for near, beyond, load, made in zip(*flows, drawn, (pg, qg), strict=True):
        equal.append(start @ near + end @ beyond + load / base - onto(at.gen) @ made)
    if m >= n:
        turn = casadi.atan2(r * q - x * p, w - r * p - x * q) - np.radians(net.shift_degree[on])
        equal += [end.T @ angle - start.T @ angle - turn, angle[int(at.source[0])]]
    rated = np.flatnonzero(net.rate_mva[on]).tolist()
    below = [
        (a * a + c * c)[rated] / (net.rate_mva[on][rated] / base) ** 2 - 1
        for a, c in flows
        if rated
    ]
    cost = casadi.sum1(
        net.gen_cost_fixed + (net.gen_cost_per_mw + net.gen_cost_per_mw2 * base * pg) * base * pg
    )
    equal, below = casadi.vertcat(*equal), casadi.vertcat(*below)
    problem = {
        "x": casadi.vertcat(v, p, q, pg, qg, angle),
        "f": cost,
        "g": casadi.vertcat(equal, below),
    }
    solver = casadi.nlpsol(
        "opf", "ipopt", problem, {"print_time": 0, "ipopt": {"print_level": 0, "sb": "yes"}}
    )
    free, rest = np.full(2 * m, np.inf), np.full(angle.shape[0], np.inf)
    low = np.r_[net.vm_min_pu**2, -free, net.gen_p_min_mw / base, net.gen_q_min_mvar / base, -rest]
    high = np.r_[net.vm_max_pu**2, free, net.gen_p_max_mw / base, net.gen_q_max_mvar / base, rest]
    bounds = {
        "lbx": low,
        "ubx": high,
        "lbg": np.repeat([0, -np.inf], [equal.shape[0], below.shape[0]]),
        "ubg": 0,
    }
    return lambda: float(solver(x0=np.arange(len(low)) < n, **bounds)["f"])


def hosts(net):
    import pandapower
    from pandapower.converter.pypower import from_ppc
    from pypower import api

    case, options = to_ppc(net) | {"version": "2"}, api.ppoption(VERBOSE=0, OUT_ALL=0)
    case["gen"] = np.pad(case["gen"], ((0, 0), (0, 11)))
    unrated = case["branch"][:, 5] == 0  # PYPOWER needs ratings
    case["branch"][unrated, 5] = 1e4 * net.p_load_mw.sum()

    def with_pypower():
        found = api.opf(case, options)
        return found["f"] if found["success"] else np.nan

    def with_pandapower():
        if not converted:
            converted.append(from_ppc(case))
            converted[0].ext_grid["controllable"] = converted[0].sgen["controllable"] = True
        pandapower.runopp(converted[0])
        return converted[0].res_cost

    converted = []
    return {"PYPOWER": with_pypower, "pandapower": with_pandapower}


def optimum(label, net):
    ours, calls = fastrlf.optimize(net).objective, {"fastrlf": lambda: fastrlf.optimize(net)}
    peers = {"Ipopt": ipopt(net)} | (hosts(net) if len(net.bus_ids) <= _HOSTS_BUSES else {})
    for name, call in peers.items():
        # A failure is not timed.
        with contextlib.suppress(Exception), contextlib.redirect_stdout(io.StringIO()):
            calls |= {name: call} if abs(call() - ours) < 1e-4 * abs(ours) else {}
    times = rounds_of(calls, 3)
    cells = (
        figure(np.median(times[name]) * 1e3) if name in times else "-"
        for name in ("fastrlf", "Ipopt", "PYPOWER", "pandapower")
    )
    return [
        label,
        f"{len(net.bus_ids):,}",
        *cells,
        spread(times["Ipopt"] / times["fastrlf"]) if "Ipopt" in times else "",
    ]


def capacity():
    """A peer's bisection is timed as its load flows alone, and in batches, which favours it."""
    net = fastrlf.case("ieee9500").replace(vm_min_pu=0.9, vm_max_pu=1.1)
    ppc = numbered_ppc(net)
    peers = {
        name: make(ppc)
        for name, make in SOLVERS.items()
        if name.startswith(("power-grid", "lightsim"))
    }
    calls = {
        name: peer.batch(*scenarios(ppc, 8 * _HALVINGS))
        for name, peer in peers.items()
        if hasattr(peer, "batch")
    }
    assert not fastrlf.hosting_capacity(net, buses=net.bus_ids[:8]).already_broken
    times = rounds_of(calls | {"fastrlf": lambda: fastrlf.hosting_capacity(net, threads=1)}, 3)
    ours = times.pop("fastrlf")
    theirs = min(times.values(), key=np.median) / 8 * len(net.bus_ids)
    return table(
        ["All buses of ieee9500, s", "Bisection with the fastest peer", "Ratio"],
        [[figure(np.median(ours)), figure(np.median(theirs)), spread(theirs / ours)]],
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    cases = {Path(name).stem: fastrlf.read(name) for name in sys.argv[1:]}
    cases = cases or {
        name: with_generators(name) for name in ("ieee123", "case141", "european_lv", "ieee9500")
    }
    header = ["Case", "Buses", "fastrlf, ms", "Ipopt", "PYPOWER", "pandapower", "Ratio to Ipopt"]
    print(table(header, [optimum(*item) for item in cases.items()]), flush=True)
    print(capacity() + "\n" + machine())
