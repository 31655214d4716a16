"""The drop-in `runopf`."""

import time

import numpy as np

from fastrlf.adapters.pypower.cases import (
    CaseSource,
    HostDict,
    load_case,
    network_of_internal,
    pypower,
    store_solution,
    widened,
)
from fastrlf.adapters.pypower.outputs import Outputs
from fastrlf.compiled.types import Floats
from fastrlf.errors import ConvergenceError, UnsupportedError
from fastrlf.network import Network
from fastrlf.network import ppc as mp
from fastrlf.result.optimal import Limit, OptimalResult
from fastrlf.studies.optimum import optimize

_PRICE_COLUMNS = {
    "bus": slice(mp.LAM_P, mp.MU_VMIN + 1),
    "gen": slice(mp.MU_PMAX, mp.MU_QMIN + 1),
    "branch": slice(mp.MU_SF, mp.MU_ANGMAX + 1),
}
# The matrix and the column for the price of each plain bound.
_MULTIPLIERS: dict[str, tuple[str, int]] = {
    Limit.VM_MAX: ("bus", mp.MU_VMAX),
    Limit.VM_MIN: ("bus", mp.MU_VMIN),
    Limit.P_MAX: ("gen", mp.MU_PMAX),
    Limit.P_MIN: ("gen", mp.MU_PMIN),
    Limit.Q_MAX: ("gen", mp.MU_QMAX),
    Limit.Q_MIN: ("gen", mp.MU_QMIN),
    Limit.ANGLE_MAX: ("branch", mp.MU_ANGMAX),
    Limit.ANGLE_MIN: ("branch", mp.MU_ANGMIN),
}
# For each side of a capability curve: its Q at PC1 and at PC2, and 1 if it bounds Q from above.
_CURVE_SIDES: dict[str, tuple[int, int, int]] = {
    Limit.CAPABILITY_MAX: (mp.QC1MAX, mp.QC2MAX, 1),
    Limit.CAPABILITY_MIN: (mp.QC1MIN, mp.QC2MIN, -1),
}


def runopf(
    casedata: CaseSource = None,
    ppopt: HostDict | None = None,
    fname: str = "",
    solvedcase: str = "",
) -> HostDict:
    """Run an optimal power flow, with the arguments and return value of `pypower.api.runopf`.

    If no optimum is found, `success` is false, and `f`, the voltages and the dispatch are NaN.

    Raises:
        InputError: The case is faulty, or asks for something that fastrlf does not model.
    """
    options = pypower().ppoption(ppopt)
    outputs = Outputs(casedata, fname, solvedcase)
    case, network = load_case(casedata)
    started = time.perf_counter()
    for key, columns in _PRICE_COLUMNS.items():
        case[key] = widened(case[key], columns.stop - 1)
        case[key][:, columns] = 0
    _refuse_unmodelled(case, network, options)

    case = pypower().ext2int(case)
    network = _with_pypowers_angle_limits(network_of_internal(case), options)
    # PYPOWER lets a source's voltage move also if its VMIN is 0, and `optimize` needs more.
    network = network.replace(vm_min_pu=np.maximum(network.vm_min_pu, np.finfo(float).eps))
    try:
        best = optimize(network, "cost")
    except ConvergenceError as error:
        message = str(error)
        _store_failure(case)
    else:
        message = best.message
        _store_optimum(case, best)
    case["et"] = time.perf_counter() - started
    return outputs.finish(case, options, message)


def _refuse_unmodelled(case: HostDict, network: Network, options: HostDict) -> None:
    gen = case["gen"]
    is_load = (gen[:, mp.PMIN] < 0) & (gen[:, mp.PMAX] == 0)
    unmodelled = [name for name in ("PF_DC", "OPF_FLOW_LIM") if options[name]]
    if gen[is_load][:, [mp.QMIN, mp.QMAX]].any():
        unmodelled.append("a dispatchable load with Q")
    unmodelled += network.unmodelled_limits
    if unmodelled:
        raise UnsupportedError(
            f"fastrlf's runopf does not support {'; '.join(unmodelled)}; use PYPOWER's own"
        )


def _with_pypowers_angle_limits(network: Network, options: HostDict) -> Network:
    """PYPOWER takes any 0 for no limit, where MATPOWER does so only if both are 0."""
    low = network.angle_min_degree
    high = network.angle_max_degree
    are_ignored = bool(options["OPF_IGNORE_ANG_LIM"])
    return network.replace(
        angle_min_degree=np.where((low == 0) | are_ignored, -np.inf, low),
        angle_max_degree=np.where((high == 0) | are_ignored, np.inf, high),
    )


def _store_failure(case: HostDict) -> None:
    case["success"] = False
    case["f"] = np.nan
    case["bus"][:, [mp.VM, mp.VA]] = np.nan
    case["gen"][:, [mp.PG, mp.QG]] = np.nan


def _store_optimum(case: HostDict, best: OptimalResult) -> None:
    """Write the solution, the prices at the buses, and the multipliers of the limits that bind."""
    store_solution(case, best)
    case["success"] = True
    case["f"] = best.objective
    case["gen"][:, mp.VG] = best.vm_pu[case["gen"][:, mp.GEN_BUS].astype(int)]
    case["bus"][:, mp.LAM_P] = best.price_p
    case["bus"][:, mp.LAM_Q] = best.price_q
    row_of_bus = {bus: row for row, bus in enumerate(best.network.bus_ids.tolist())}
    prices = list(zip(best.binding, best.limit_prices, strict=True))
    for (limit, element), price in prices:
        if limit in _MULTIPLIERS:
            key, column = _MULTIPLIERS[limit]
            case[key][row_of_bus[element] if key == "bus" else element, column] = price
        elif limit == Limit.RATING:
            _store_price_of_rating(case["branch"][element], price)
    for (limit, generator), price in prices:  # these add to the prices of the plain bounds
        if limit in _CURVE_SIDES:
            _add_price_of_curve(case["gen"][generator], limit, price)


def _store_price_of_rating(branch: Floats, price: float) -> None:
    """Put the price of a whole rating into a branch's row: per MVA, at the end that has more."""
    from_mva = np.hypot(branch[mp.PF], branch[mp.QF])
    to_mva = np.hypot(branch[mp.PT], branch[mp.QT])
    branch[mp.MU_ST if to_mva > from_mva else mp.MU_SF] = price / branch[mp.RATE_A]


def _add_price_of_curve(gen: Floats, limit: str, price: float) -> None:
    """A case has no column for a sloped limit, so its price goes into those of P and of Q."""
    first, second, sign = _CURVE_SIDES[limit]
    slope = (gen[second] - gen[first]) / (gen[mp.PC2] - gen[mp.PC1])
    for upper, lower, share in (
        (mp.MU_PMAX, mp.MU_PMIN, -sign * slope),
        (mp.MU_QMAX, mp.MU_QMIN, sign),
    ):
        net_price = gen[upper] - gen[lower] + share * price
        gen[upper] = max(net_price, 0)
        gen[lower] = max(-net_price, 0)
