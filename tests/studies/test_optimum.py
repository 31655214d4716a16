"""Optimal power flow against PYPOWER, pandapower, and the optimality conditions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pypower import api
from pypower.idx_brch import MU_SF, MU_ST
from pypower.idx_bus import LAM_P, LAM_Q, MU_VMAX, VM
from pypower.idx_gen import MU_PMAX, MU_PMIN, PG

import fastrlf
from fastrlf import ConvergenceError, InputError, Network
from fastrlf.adapters.pypower import runopf
from fastrlf.network.costs import COST_FIELDS

pytestmark = pytest.mark.usefixtures("quiet")

TIGHT_OPTIONS = api.ppoption(VERBOSE=0, OUT_ALL=0, PDIPM_COSTTOL=1e-9, PDIPM_COMPTOL=1e-9)


def random_feeder(seed):
    """A small feeder with limits and costs, four generators to dispatch, and perhaps loops.

    The sources are at the first buses, and the first generators hold their prices.
    """
    rng = np.random.default_rng(seed)
    bus_count = rng.integers(6, 40)
    loop_count = rng.choice([0, 0, 1, 3])
    source_count = rng.choice([1, 1, 2])
    unit_count = 4
    tree = [(rng.integers(max(bus - 4, 0), bus), bus) for bus in range(source_count, bus_count)]
    ties = [rng.permutation(bus_count)[:2] for _ in range(loop_count)]
    ends = rng.permuted(tree + ties, axis=1)
    branch_count = len(ends)
    gen_bus = np.append(np.arange(source_count), rng.integers(source_count, bus_count, unit_count))
    gen_mw = np.append(np.full(source_count, 50), rng.uniform(0.2, 3, unit_count))
    return Network(
        base_mva=10,
        bus_ids=np.arange(bus_count),
        base_kv=11,
        from_bus=ends[:, 0],
        to_bus=ends[:, 1],
        r_pu=rng.uniform(0.005, 0.06, branch_count),
        x_pu=rng.uniform(0.005, 0.05, branch_count),
        b_pu=rng.uniform(0, 1e-3, branch_count),
        g_to_pu=1e-4,
        tap=rng.choice([1, 1, 1, 0.995], branch_count),
        shift_degree=rng.choice([0, 0, 0.1], branch_count),
        rate_mva=rng.choice([0, 0, 2.5], branch_count),
        rate_to_ka=rng.choice([0, 0, 0.15], branch_count),
        p_load_mw=rng.uniform(0, 4 / bus_count, bus_count),
        q_load_mvar=rng.uniform(0, 2 / bus_count, bus_count),
        const_z_p=rng.choice([0, 0.4]),
        const_i_q=rng.choice([0, 0.5]),
        vm_min_pu=0.95,
        vm_max_pu=1.04,
        source_bus=np.arange(source_count),
        source_vm_fixed=rng.random() < 0.5,
        gen_bus=gen_bus,
        gen_p_min_mw=-gen_mw * (gen_bus < source_count),
        gen_p_max_mw=gen_mw,
        gen_q_min_mvar=-0.4 * gen_mw,
        gen_q_max_mvar=0.4 * gen_mw,
        gen_rating_mva=gen_mw * rng.choice([0, 1.02], len(gen_bus)),
        gen_cost_per_mw=np.append(np.full(source_count, 50), rng.choice([0, 45, 55], unit_count)),
        gen_cost_per_mw2=rng.choice([0, 3], len(gen_bus)),
    )


def objective_and_limits(result, best, objective):
    """At this load flow, the objective and then each limit that binds at the optimum `best`.

    A limit's sign is such that it grows towards being broken.
    """
    net = best.network
    p, q = result.p_gen_mw, result.q_gen_mvar
    objectives = {
        "cost": net.gen_cost_per_mw @ p + net.gen_cost_per_mw2 @ p**2,
        "losses": result.loss_mw,
        "curtailment": -p[len(net.source_bus) :].sum(),
    }
    limited = {
        "vm": result.vm_pu,
        "rating": result.loading_percent / 100,
        "p": p,
        "q": q,
        "inverter": np.hypot(p, q) / np.maximum(net.gen_rating_mva, 1e-9),  # 0 is no rating
    }
    values = [objectives[objective]]
    for limit, row in best.binding:
        quantity = limit.partition("_")[0]
        sign = -1 if limit.endswith("min") else 1
        values.append(sign * limited[quantity][row])
    return np.array(values)


def set_points(net):
    """The field and the row of everything that the optimum may choose."""
    units = range(len(net.source_bus), len(net.gen_bus))
    free_sources = np.flatnonzero(~net.source_vm_fixed).tolist()
    powers = [(field, row) for field in ("gen_p_mw", "gen_q_mvar") for row in units]
    return powers + [("source_vm_pu", row) for row in free_sources]


def nudged(net, field, row, step):
    return net.replace(**{field: {row: getattr(net, field)[row] + step}})


def slopes_by_load_flows(best, objective):
    """Central differences of `objective_and_limits`, with a row for each of the `set_points`."""
    step = 1e-6

    def values_after(field, row, change):
        result = fastrlf.solve(nudged(best.network, field, row, change), tol=1e-12)
        return objective_and_limits(result, best, objective)

    differences = [
        values_after(field, row, step) - values_after(field, row, -step)
        for field, row in set_points(best.network)
    ]
    return np.array(differences) / (2 * step)


@given(seed=st.integers(0, 2**32), objective=st.sampled_from(["cost", "losses", "curtailment"]))
def test_random_feeders_meet_the_optimality_conditions(seed, objective):
    net = random_feeder(seed)
    try:
        best = fastrlf.optimize(net, objective)
    except ConvergenceError as error:
        assert "no dispatch meets the limits" in str(error)  # noqa: PT017
        assume(False)
    assert ((best.vm_pu > 0.95 - 1e-7) & (best.vm_pu < 1.04 + 1e-7)).all()
    assert not (best.loading_percent > 100 + 1e-4).any()
    within_range = np.clip(best.p_gen_mw, net.gen_p_min_mw, net.gen_p_max_mw)
    assert within_range == pytest.approx(best.p_gen_mw, abs=1e-6)
    assert (best.limit_prices > 0).all()
    # By each set point, the slope of the objective and those of the priced limits add up to zero.
    terms = slopes_by_load_flows(best, objective) * np.append(1, best.limit_prices)
    # A rating that binds at both ends has a kink, where differences are no derivative.
    assume(np.abs(terms).max() < 1e4)
    assert_allclose(terms.sum(axis=1), 0, atol=2e-3 * max(np.abs(terms).max(), 1))


@pytest.mark.parametrize("objective", ["cost", "losses"])
def test_prices_are_the_slopes_of_the_objective(objective):
    net = random_feeder(3).replace(const_z_p=0, const_i_q=0)
    best = fastrlf.optimize(net, objective)
    bus = 5
    step = 1e-3
    for field, prices in (("p_load_mw", best.price_p), ("q_load_mvar", best.price_q)):
        above = fastrlf.optimize(nudged(net, field, bus, step), objective).objective
        below = fastrlf.optimize(nudged(net, field, bus, -step), objective).objective
        assert prices[bus] == pytest.approx((above - below) / (2 * step), rel=1e-3, abs=1e-5)
    assert pickle.loads(pickle.dumps(best)).binding == best.binding


@pytest.mark.parametrize("name", ["case9", "case14", "case30", "case39", "case57"])
def test_runopf_gives_pypowers_optimum(name):
    case = getattr(api, name)()
    ours = runopf(case, TIGHT_OPTIONS)
    theirs = api.runopf(case, TIGHT_OPTIONS)

    def assert_same(matrix, columns, **tolerances):
        assert_allclose(ours[matrix][:, columns], theirs[matrix][:, columns], **tolerances)

    assert ours["success"]
    assert ours["f"] == pytest.approx(theirs["f"], rel=1e-6)
    assert_same("gen", [PG, MU_PMAX, MU_PMIN], atol=2e-2)
    assert_same("bus", [VM, LAM_P, LAM_Q], atol=2e-3)
    assert_same("bus", slice(MU_VMAX, None), rtol=1e-2, atol=0.5)
    assert_same("branch", [MU_SF, MU_ST], atol=1e-2)


@pytest.mark.parametrize(("name", "cost"), [("case30Q", 623.01), ("case30pwl", 5835.07)])
def test_runopf_gives_matpowers_optimum(name, cost):
    """PYPOWER cannot solve these cases with today's NumPy."""
    case = getattr(api, name)()
    assert runopf(case, TIGHT_OPTIONS)["f"] == pytest.approx(cost, abs=0.01)


def test_pandapowers_limits_and_costs_are_read():
    pp = pytest.importorskip("pandapower")
    from fastrlf.adapters.pandapower import from_pandapower

    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20, min_vm_pu=0.95, max_vm_pu=1.03)
    pp.create_ext_grid(net, 0, 1.01)
    pp.create_lines_from_parameters(
        net, [0, 1], [1, 2], 8, 0.4, 0.3, 10, 0.2, max_loading_percent=60
    )
    flexible = {"controllable": True, "min_p_mw": 0, "min_q_mvar": -0.1, "max_q_mvar": 0.3}
    pp.create_sgen(net, 2, 1, max_p_mw=9, **flexible)
    pp.create_load(net, 1, 1, max_p_mw=2, **flexible)
    for kind, cost in (("ext_grid", 50), ("sgen", 10), ("load", -30)):
        pp.create_poly_cost(net, 0, kind, cost)
    network = from_pandapower(net)
    pp.runpp(net, numba=False)
    assert_allclose(fastrlf.solve(network).vm_pu, net.res_bus.vm_pu, atol=1e-7)
    pp.runopp(net, numba=False)
    best = fastrlf.optimize(network)
    assert best.objective == pytest.approx(net.res_cost, rel=1e-4)
    assert_allclose(best.vm_pu, net.res_bus.vm_pu, atol=1e-4)


@pytest.mark.parametrize("target", ["net.m", "net.xlsx", "tables", "net.npz"])
def test_costs_and_limits_are_written_back(target, tmp_path):
    net = random_feeder(3).replace(
        gen_rating_mva=0,
        rate_to_ka=0,
        const_z_p=0,
        const_i_q=0,
        gen_cost_per_mw2=0,
        source_vm_fixed=True,
    )
    net = net.replace(
        gen_cost_points=[""] * (len(net.gen_bus) - 1) + ["-1 -5; 0.1 0.5; 3 200"],
        gen_cost_per_mvar2=0.5,
    )
    fastrlf.write(net, tmp_path / target)
    assert fastrlf.optimize(fastrlf.read(tmp_path / target)).objective == pytest.approx(
        fastrlf.optimize(net).objective, rel=1e-7
    )
    fastrlf.write(net.replace(gen_cost_per_mw={2: np.nan}), tmp_path / f"bad{target}")
    with pytest.raises(InputError, match="the cost of the generator at bus"):
        fastrlf.optimize(fastrlf.read(tmp_path / f"bad{target}"))


@pytest.mark.parametrize(
    "gencost",
    [
        [[2, 0, 0, 4, 1, 1, 1, 1]] * 3,
        [[3, 0, 0, 1, 1]] * 3,
        [[2, 0, 0, 9, 1]] * 3,
        "none",
        [[2, 0]],
    ],
)
def test_a_cost_that_cannot_be_read_stops_no_load_flow(gencost):
    net = Network.from_ppc(api.case9() | {"gencost": gencost})
    assert_array_equal(fastrlf.solve(net).vm_pu, fastrlf.solve(Network.from_ppc(api.case9())).vm_pu)
    assert np.isnan([getattr(net, key) for key in COST_FIELDS]).any()
    with pytest.raises(InputError, match="could not be read"):
        fastrlf.optimize(net)


def test_an_infeasible_problem_names_its_limits():
    net = fastrlf.case("case33bw").replace(vm_min_pu=0.92, rate_mva={0: 4}, source_vm_fixed=True)
    flow = fastrlf.solve(net)
    with pytest.raises(ConvergenceError) as caught:
        fastrlf.optimize(net)
    assert f"vm_min of bus 18 by {0.92 - flow.vm_pu[17]:.3g} p.u." in str(caught.value)
    assert f"by {flow.loading_percent[0] - 100:.3g}%" in str(caught.value)
    with pytest.raises(fastrlf.UnsupportedError, match="UnbalancedNetwork"):
        fastrlf.optimize(fastrlf.case("ieee13", unbalanced=True))


def test_the_commands_write_their_tables(command):
    net = random_feeder(3)
    fastrlf.write(net, "net.npz")
    code, out, _ = command("optimize", "net.npz", "-o", "buses.csv", "--dispatched", "best.npz")
    assert code == 0
    assert f"{fastrlf.optimize(net).objective:.8g}, a local optimum" in out
    assert_allclose(
        pd.read_csv("buses.csv").vm_pu, fastrlf.solve(fastrlf.read("best.npz")).vm_pu, atol=1e-7
    )
    code, out, _ = command(
        "hosting-capacity", "case33bw", "--buses", "18,33", "-o", "c.csv", "--plot", "c.png"
    )
    assert code == 0
    assert_allclose(
        pd.read_csv("c.csv").p_mw,
        fastrlf.hosting_capacity(fastrlf.case("case33bw"), buses=[18, 33]).p_mw,
    )
