"""A drop-in `runpp`, and faster ways to solve pandapower nets. See docs/pandapower.md."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastrlf.adapters import snapshot
from fastrlf.adapters.profiles import solve_profiles
from fastrlf.errors import ConvergenceError, optional, warn
from fastrlf.io import pandapower_internals as internals
from fastrlf.io.pandapower_internals import Case, Net
from fastrlf.io.pandapower_net import from_pandapower, network_of_ppci
from fastrlf.network import Network
from fastrlf.network import ppc as mp
from fastrlf.options import DEFAULT
from fastrlf.result import Result
from fastrlf.solving.single import solve

__all__ = ["from_pandapower", "runpp", "solve_profiles"]

_pandapower = optional("pandapower", "pandapower")
# What run_timeseries and run_control pass along, and that does not shape the model.
_LOOP_KEYWORDS = ("recycle", "only_v_results", "run", "progress_function", "output_writer")


class _NotConvergedError(ConvergenceError, _pandapower.LoadflowNotConverged):  # type: ignore[name-defined]
    """pandapower's LoadflowNotConverged, and a fastrlf error too."""


@dataclass
class _Memory:
    """What one call leaves in net._ppc for the next: the model, and never its solution."""

    call: str
    inputs: snapshot.Snapshot
    network: Network | None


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

    `algorithm` and `init` choose among pandapower's solvers and starts, so they have no effect.

    Raises:
        LoadflowNotConverged: No operating point was found. It is a ConvergenceError too.
        UnsupportedError: The net or the options hold something that fastrlf does not model.
    """
    arguments = {k: v for k, v in locals().items() if k not in ("net", "run_control", "kwargs")}
    internals.require_net(net)
    if run_control and net.controller.in_service.any():
        optional("pandapower.control", "pandapower").run_control(
            net, **arguments | kwargs | {"run": runpp}
        )
        return
    net["converged"] = False
    ppci, memory, recycled = _prepare(net, arguments, kwargs)
    try:
        started = time.perf_counter()
        result = _solve(net, ppci, memory)
    except BaseException:
        internals.abandon(net)
        raise
    ppci |= {"success": result.converged, "et": time.perf_counter() - started}
    ppci["internal"]["fastrlf"] = memory if result.converged else None
    internals.finish(
        net, ppci, result.converged and not (recycled and net._options["only_v_results"])
    )
    if not result.converged:
        if recycled:
            internals.clear_results(net)  # the last step's results must not pass for this one's
        raise _NotConvergedError(_failure(net, result), result)


def _failure(net: Net, result: Result) -> str:
    """The cause, with the weakest bus by pandapower's index."""
    text, weakest, rest = result.message.partition("the weakest bus is ")
    if weakest:
        row, stop, rest = rest.partition(".")
        buses = net.bus.index[internals.ppc_rows(net, "bus") == int(row)]
        text += weakest + (str(buses[0]) if len(buses) else "an auxiliary one") + stop + rest
    return f"Power Flow did not converge: {text}"


def _prepare(
    net: Net, arguments: dict[str, Any], kwargs: dict[str, Any]
) -> tuple[Case, _Memory, bool]:
    """The ppci. In a time series it comes from the last one, if no other input has changed."""
    call, inputs = "", {}
    if isinstance(kwargs.get("recycle"), dict):
        call = repr([arguments, {k: v for k, v in kwargs.items() if k not in _LOOP_KEYWORDS}])
        inputs = snapshot.take(net)
        memory = (net.get("_ppc") or {}).get("internal", {}).get("fastrlf")
        if memory is not None and memory.call == call:
            changed = snapshot.changes(memory.inputs, inputs)
            if kwargs.get("only_v_results") and internals.moves_branches(changed):
                warn(
                    f"{'.'.join(min(changed))} changed in a time series that logs only voltages "
                    "and derives its flows from the last step's branches; pass recycle=False"
                )
            if internals.can_refresh(net, changed):
                net._options["only_v_results"] = kwargs.get("only_v_results", False)
                net._ppc["internal"]["fastrlf"] = None  # in case this step breaks off
                network = memory.network if internals.only_loads(changed) else None
                return internals.refresh(net, changed), _Memory(call, inputs, network), True
    internals.set_options(net, arguments, kwargs)
    internals.clear_results(net)
    return internals.convert(net)[1], _Memory(call, inputs, None), False


def _solve(net: Net, ppci: Case, memory: _Memory) -> Result:
    """Solve into the ppci.

    Reactive limits follow pandapower to the letter, which differs from `enforce_q_limits` at
    sources and ZIP loads: a generator at its limit is switched off and taken from its bus's load.
    """
    options, bus, gen = net._options, ppci["bus"], ppci["gen"]
    tol = max(min(options["tolerance_mva"], DEFAULT.tol), 1e-10)
    only_v = options["only_v_results"] and not options["enforce_q_lims"]
    network = memory.network = memory.network or network_of_ppci(net, ppci)
    at = gen[:, mp.GEN_BUS].astype(int)
    kinds = bus[:, mp.BUS_TYPE].copy()
    loads = bus[:, [mp.PD, mp.QD]]
    held, limited, ppci["iterations"] = gen[:, [mp.PG, mp.QG]], np.zeros(len(gen), bool), 0
    while True:
        p, q = bus[:, mp.PD], bus[:, mp.QD]
        result = solve(network, p, q, tol=tol, max_iter=options["fastrlf_max_iter"], check=False)
        ppci["iterations"] += result.iterations
        bus[:, mp.PD], gen[:, mp.PG] = loads[:, 0], held[:, 0]
        rows = np.flatnonzero(limited).tolist()
        internals.store_solution(net, ppci, result.vm_pu, result.va_degree, only_v, rows)
        if not (options["enforce_q_lims"] and result.converged):
            break
        allowed = np.clip(gen[:, mp.QG], gen[:, mp.QMIN], gen[:, mp.QMAX])
        broken = (allowed != gen[:, mp.QG]) & ~limited
        broken[ppci["internal"]["ref_gens"]] = False
        if not broken.any():
            break
        limited |= broken
        held[broken, 1], gen[broken, mp.GEN_STATUS] = allowed[broken], 0
        bus[at[broken & (kinds[at] != mp.REF)], mp.BUS_TYPE] = mp.PQ
        bus[:, [mp.PD, mp.QD]] = loads
        np.subtract.at(bus[:, mp.PD : mp.QD + 1], at[limited], held[limited])
        network = network_of_ppci(net, ppci)
    bus[:, mp.BUS_TYPE], bus[:, [mp.PD, mp.QD]] = kinds, loads
    gen[limited, mp.QG], gen[limited, mp.GEN_STATUS] = held[limited, 1], 1
    return result
