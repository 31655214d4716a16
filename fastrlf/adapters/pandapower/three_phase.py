"""The drop-in `runpp_3ph`."""

from fastrlf.adapters.pandapower import host
from fastrlf.adapters.pandapower.phase_results import PHASE_TABLES, Columns, phase_tables
from fastrlf.adapters.pandapower.solver_calls import options_of, solve_quietly
from fastrlf.errors import UnsupportedError
from fastrlf.io.pandapower.grid import Grid
from fastrlf.io.pandapower.tables import HostObject, Net, Tables
from fastrlf.io.pandapower.unbalanced import ThreePhaseModel
from fastrlf.network import UnbalancedNetwork
from fastrlf.result.unbalanced import UnbalancedResult

# The last network with its fingerprint. It is not kept in the net, which users copy and save.
_last_network: list[tuple[list[object], UnbalancedNetwork]] = []


def runpp_3ph(
    net: Net,
    calculate_voltage_angles: bool | str = True,
    init: HostObject = "auto",
    max_iteration: int | str = "auto",
    tolerance_mva: float = 1e-8,
    trafo_model: str = "t",
    trafo_loading: str = "current",
    enforce_q_lims: bool = False,
    numba: bool = True,
    recycle: HostObject = None,
    check_connectivity: bool = True,
    switch_rx_ratio: float = 2.0,
    v_debug: bool = False,
    **kwargs: HostObject,
) -> None:
    """Run an unbalanced load flow and fill the `_3ph` tables, as `pandapower.runpp_3ph` does.

    It raises what `runpp` raises. docs/pandapower.md lists where its results differ.
    """
    passed = host.changed_settings(locals()) | kwargs
    with host.errors_as_pandapowers():
        tables = host.tables_of(net, passed)
    net["converged"] = False
    results = {}
    try:
        results = _solve(tables)
    finally:  # after a failure, an earlier call's results must not pass for this one's
        for name in PHASE_TABLES:
            host.store_results(net, name, results.get(name), "_3ph")
    net["converged"] = True


def _solve(tables: Tables) -> dict[str, Columns]:
    with host.errors_as_pandapowers():
        if tables.settings.distributed_slack:
            raise UnsupportedError(
                "distributed_slack is for balanced load flows only; leave it out"
            )
        model = ThreePhaseModel(Grid(tables))
        result = solve_quietly(_network_of(model), options_of(tables.settings), model.loads())
    host.require_convergence(result)
    assert isinstance(result, UnbalancedResult)
    return phase_tables(model, result)


def _network_of(model: ThreePhaseModel) -> UnbalancedNetwork:
    """Ordering and factorising take most of a call, so the last network serves again if it can."""
    fingerprint = model.fingerprint()
    for last_fingerprint, network in _last_network:
        if last_fingerprint == fingerprint:
            return network
    network = model.network()
    _last_network[:] = [(fingerprint, network)]
    return network
