"""The calls into fastrlf's solvers, with the options that pandapower's stand for."""

import numpy as np

from fastrlf.adapters.tolerance import solver_tol
from fastrlf.compiled.types import Booleans
from fastrlf.io.pandapower.injections import Power
from fastrlf.io.pandapower.settings import Settings
from fastrlf.network import Network
from fastrlf.network.internal import AnyNetwork
from fastrlf.options import Options, checked_options
from fastrlf.result import Result
from fastrlf.solving.dispatch import reach_of
from fastrlf.solving.single import solve_checked


def options_of(settings: Settings) -> Options:
    """fastrlf's options for pandapower's."""
    tol = solver_tol(settings.tolerance_mva)
    max_iter = None if settings.max_iteration == "auto" else settings.max_iteration
    return checked_options(tol=tol, max_iter=max_iter)


def solve_quietly(network: AnyNetwork, options: Options, loads: Power | None = None) -> Result:
    """Solve without an error for a failure, and, like pandapower, with no word of lost loads."""
    inputs = reach_of(network).stored_inputs
    if loads is not None:
        inputs = inputs._replace(p=loads.p_mw, q=loads.q_mvar)
    return solve_checked(network, inputs, options, None, check=False)


def supplied_nodes(network: Network) -> Booleans:
    """Which of a network's buses and junctions a source reaches. Junctions always count."""
    is_supplied = np.ones(len(network.bus_ids) + len(network.junction_ids), bool)
    is_supplied[reach_of(network).unsupplied] = False
    return is_supplied
