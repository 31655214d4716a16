"""One load flow of a net, and its conversion."""

import time
from typing import Any

import numpy as np

from fastrlf.adapters.pandapower import host
from fastrlf.adapters.pandapower.results import TABLES, Results
from fastrlf.adapters.pandapower.solving import Slack, options_of, solve_as_host
from fastrlf.errors import UnsupportedError, optional, warn
from fastrlf.io.pandapower.balanced import Grid
from fastrlf.io.pandapower.phases import Phases
from fastrlf.io.pandapower.regulators import with_regulators
from fastrlf.io.pandapower.tables import Net
from fastrlf.network import Network
from fastrlf.network.internal import AnyNetwork
from fastrlf.solving.dispatch import reach_of


def from_pandapower(
    net: Net, *, unbalanced: bool = False, controls: bool = False, **options: Any
) -> AnyNetwork:
    """The network of a pandapower net, whose `bus_ids` are `net.bus.index`. The net is not changed.

    Args:
        net: The net.
        unbalanced: Give an `UnbalancedNetwork`. The net needs its zero-sequence data.
        controls: Turn each `DiscreteTapControl` into a regulator.
        options: Those of `runpp` that shape the model, such as `trafo_model`.
    """
    grid = Grid(host.tables_of(net, options))
    if controls:
        network = with_regulators(grid, unbalanced)
    else:
        network = Phases(grid).network() if unbalanced else grid.network()
    if not unbalanced:
        grid.warn_of_limits()
    if not grid.tables.settings.distributed_slack:
        return network
    if not isinstance(network, Network) or len(network.gen_bus) > grid.listed.sum():
        raise UnsupportedError(
            "this network cannot hold a distributed_slack; leave it out, or use runpp"
        )
    slack = Slack(grid, network)
    if not (result := slack.solve(slack.network, options_of(grid.tables.settings))).converged:
        raise host.NotConvergedError(result.message, result)
    warn(
        "the distributed slack is shared out for the present loads; any change goes to the first "
        "source"
    )
    return result.network


def runpp(
    net: Net,
    algorithm: str = "nr",
    calculate_voltage_angles: bool | str = True,
    init: Any = "auto",
    max_iteration: int | str = "auto",
    tolerance_mva: float = 1e-8,
    trafo_model: str = "t",
    trafo_loading: str = "current",
    enforce_p_lims: bool = False,
    enforce_q_lims: bool = False,
    check_connectivity: bool = True,
    voltage_depend_loads: bool = True,
    consider_line_temperature: bool = False,
    run_control: bool = False,
    distributed_slack: bool = False,
    tdpf: bool = False,
    tdpf_delay_s: float | None = None,
    **kwargs: Any,
) -> None:
    """Run a load flow and fill the net's result tables, as `pandapower.runpp` does.

    `algorithm`, `init` and `lightsim2grid` choose among pandapower's solvers and starts, so they
    have no effect.

    Raises:
        LoadflowNotConverged: No operating point was found. It is a ConvergenceError too.
        UnsupportedError: The net or the options hold something that fastrlf does not model.
    """
    passed = host.not_default(locals()) | kwargs
    with host.hosts_errors():
        tables = host.tables_of(net, passed)
    if run_control and tables["controller"].flag("in_service").any():
        optional("pandapower.control", "pandapower").run_control(net, **passed | {"run": runpp})
        return
    net["converged"] = net["OPF_converged"] = False
    host.leave_options(net, tables.settings, passed)
    net.pop("res_cost", None)
    started, results = time.perf_counter(), None
    try:
        with host.hosts_errors():
            grid = Grid(tables)
            host.leave_start(net, grid.units.vm[grid.units.on])
            result, p, q, iterations = solve_as_host(grid)
        supplied = np.ones(len(result.vm_pu), bool)
        supplied[reach_of(result.network).unsupplied] = False
        case = host.leave_case(
            net,
            grid.wiring,
            result.vm_pu,
            result.va_degree,
            supplied,
            bool(kwargs.get("only_v_results")),
        )
        case |= {
            "success": result.converged,
            "iterations": iterations,
            "et": time.perf_counter() - started,
        }
        if not result.converged:
            raise host.NotConvergedError(f"Power Flow did not converge: {result.message}", result)
        host.add_powers(case, grid.wiring, result)
        grid.warn_of_mean_shares()
        results = Results(grid, result, grid.drawn, (p, q))
    finally:  # an earlier call's results must not pass for this one's
        for name in TABLES:
            if name in net:
                host.store(
                    net, name, results.table(name) if results and tables[name].size else None
                )
    net["converged"] = True
