"""The records by which the kernels run inverters, and generators that hold a voltage."""

import math

import numpy as np

from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import warn
from fastrlf.network import Inverter, Network
from fastrlf.network.internal import AnyNetwork
from fastrlf.network.states import row_for
from fastrlf.nodal.controls.group import require_one_control_each
from fastrlf.nodal.kernels.layout import DRIVE, Priority
from fastrlf.nodal.model import Model

_PRIORITIES = {"var": Priority.VAR, "watt": Priority.WATT, "power factor": Priority.POWER_FACTOR}
_AVAILABLE_POWER = -1  # in place of a rated P


def drives_of(net: AnyNetwork, model: Model) -> tuple[Array, Floats]:
    """The generators that hold a voltage and then the inverters, with their curves' points.

    Each leg counts as having 1 p.u. across it, until `Prepared` knows better.
    """
    holders = model.holders
    inverters = [control for control in net.controls if isinstance(control, Inverter)]
    generators = holders.generators.tolist()
    names = [f"gen_vm_pu {generator}" for generator in generators]
    for inverter in inverters:
        generators.append(row_for(net, inverter, "generator", inverter.generator))
        names.append(inverter.name)
        if isinstance(net, Network) and net.gen_bus[generators[-1]] in net.source_bus:
            warn(
                f"the control {inverter.name} has no effect, as its generator is at a source and "
                "keeps its stated power there; connect it through a Switch"
            )
    require_one_control_each(generators, names, "generator")

    drives = np.zeros(len(generators), DRIVE)
    drives["unit"] = model.load_count + np.array(generators, int)
    drives["per_vm"] = 1 / model.units["legs"][drives["unit"]]
    held = drives[: len(holders.vm)]
    held["holds"] = 1
    held["target"] = holders.vm
    held["q_min"] = holders.q_min
    held["q_max"] = holders.q_max
    points: list[tuple[float, float]] = []
    for drive, inverter in zip(drives[len(held) :], inverters, strict=True):
        _set_inverter(drive, inverter, points)
    return drives, np.array(points, float).reshape(-1, 2)


def _set_inverter(drive: np.void, control: Inverter, points: list[tuple[float, float]]) -> None:
    """Fill in an inverter's record, and append its curves to `points`."""
    rating = control.rating_mva
    drive["per_vm"] /= control.rated_pu
    drive["to_earth"] = control.senses == "earth"
    drive["rating"] = rating
    drive["q_min"] = max(control.q_min_mvar, -rating)
    drive["q_max"] = min(control.q_max_mvar, rating)
    follows_available = control.p_rated_mw == math.inf
    drive["p_rated"] = _AVAILABLE_POWER if follows_available else control.p_rated_mw or rating
    drive["by_limits"] = control.q_reference == "limits"
    drive["priority"] = _PRIORITIES[control.priority]
    off_unity = [(p, math.copysign(1 - abs(pf), pf)) for p, pf in control.watt_pf]
    for key, curve in (("var", control.volt_var), ("watt", control.volt_watt), ("pf", off_unity)):
        drive[key] = len(points)
        points += curve
    drive["end"] = len(points)
