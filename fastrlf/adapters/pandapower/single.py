"""The drop-in `runpp`, and the conversion of a net into a network."""

import time

import numpy as np

from fastrlf.adapters.pandapower import host
from fastrlf.adapters.pandapower.distributed_slack import DistributedSlack
from fastrlf.adapters.pandapower.private_entries import (
    StoredCase,
    store_options,
    store_start_voltage,
)
from fastrlf.adapters.pandapower.results import RESULT_TABLES, ResultTables
from fastrlf.adapters.pandapower.solver_calls import options_of, supplied_nodes
from fastrlf.adapters.pandapower.solving import solve_as_host
from fastrlf.errors import UnsupportedError, optional, warn
from fastrlf.io.pandapower.balanced import balanced_network, warn_of_enforced_limits
from fastrlf.io.pandapower.grid import Grid
from fastrlf.io.pandapower.regulators import network_with_regulators
from fastrlf.io.pandapower.tables import HostObject, Net, Tables
from fastrlf.io.pandapower.unbalanced import ThreePhaseModel
from fastrlf.io.pandapower.zip_loads import error_of_mean_shares
from fastrlf.network import Network
from fastrlf.network.internal import AnyNetwork

_ROUNDING_MVA = 1e-9  # a load that the mean shares misplace by less is not worth a warning


def from_pandapower(
    net: Net, *, unbalanced: bool = False, controls: bool = False, **options: HostObject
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
        network = network_with_regulators(grid, unbalanced)
    elif unbalanced:
        network = ThreePhaseModel(grid).network()
    else:
        network = balanced_network(grid)
    if not unbalanced:
        warn_of_enforced_limits(grid)
    if grid.settings.distributed_slack:
        return _with_slack_shared_out(grid, network)
    return network


def _with_slack_shared_out(grid: Grid, network: AnyNetwork) -> AnyNetwork:
    """The network whose generators have the powers that a distributed slack gives them now."""
    if not isinstance(network, Network) or len(network.gen_bus) > len(grid.generator_units):
        raise UnsupportedError(
            "this network cannot hold a distributed_slack; leave it out, or use runpp"
        )
    slack = DistributedSlack(grid, network)
    result = slack.solve(slack.network, options_of(grid.settings))
    host.require_convergence(result)
    warn(
        "the distributed slack is shared out for the present loads; any change goes to the first "
        "source"
    )
    return result.network


def runpp(
    net: Net,
    algorithm: str = "nr",
    calculate_voltage_angles: bool | str = True,
    init: HostObject = "auto",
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
    **kwargs: HostObject,
) -> None:
    """Run a load flow and fill the net's result tables, as `pandapower.runpp` does.

    `algorithm`, `init` and `lightsim2grid` choose among pandapower's solvers and starts, so they
    have no effect.

    Raises:
        LoadflowNotConverged: No operating point was found. It is a ConvergenceError too.
        UnsupportedError: The net or the options hold something that fastrlf does not model.
    """
    passed = host.changed_settings(locals()) | kwargs
    with host.errors_as_pandapowers():
        tables = host.tables_of(net, passed)
    if run_control and tables["controller"].state("in_service").any():
        optional("pandapower.control", "pandapower").run_control(net, **passed | {"run": runpp})
        return

    net["converged"] = net["OPF_converged"] = False
    store_options(net, tables.settings, passed)
    net.pop("res_cost", None)
    results = None
    try:
        results = _solve(tables, with_admittances=bool(kwargs.get("only_v_results")))
    finally:  # after a failure, an earlier call's results must not pass for this one's
        _store_tables(tables, results)
    net["converged"] = True


def _solve(tables: Tables, with_admittances: bool) -> ResultTables:
    """Solve the net, and leave in it the private entries that pandapower's own run would."""
    started = time.perf_counter()
    with host.errors_as_pandapowers():
        grid = Grid(tables)
        store_start_voltage(tables.net, grid.units.vm_pu[grid.units.is_on])
        result, unit_powers, iterations = solve_as_host(grid)
    assert isinstance(result.network, Network)
    case = StoredCase(grid.wiring, result, supplied_nodes(result.network))
    case.store(tables.net, iterations, time.perf_counter() - started, with_admittances)
    host.require_convergence(result)
    _warn_of_mean_shares(grid)
    return ResultTables(grid, result, grid.powers.__getitem__, unit_powers)


def _store_tables(tables: Tables, results: ResultTables | None) -> None:
    for name in RESULT_TABLES:
        if name in tables.net:
            columns = results.table(name) if results and tables[name].size else None
            host.store_results(tables.net, name, columns)


def _warn_of_mean_shares(grid: Grid) -> None:
    """Name the buses at which pandapower's ZIP shares are not those of the loads themselves."""
    if grid.zip_shares is None:
        return
    errors = error_of_mean_shares(grid.wiring, grid.zip_shares, grid.powers["load"], grid.bus_loads)
    is_affected = np.greater(errors, _ROUNDING_MVA)
    if is_affected.any():
        warn(
            f"at {grid.tables['bus'].listing(is_affected)}, pandapower applies the mean of the "
            "loads' ZIP shares to all elements, and these are its numbers; from_pandapower gives "
            "each load its own"
        )
