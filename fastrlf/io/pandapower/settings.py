"""The options of pandapower's load flow."""

from collections.abc import Mapping
from typing import NamedTuple

from fastrlf import checks
from fastrlf.errors import UnsupportedError

_ALGORITHMS = ("nr", "iwamoto_nr", "bfsw", "gs", "fdbx", "fdxb", "helm")


class Settings(NamedTuple):
    """The options of `runpp`, with its defaults."""

    algorithm: str = "nr"
    calculate_voltage_angles: bool | str = True
    init: object = "auto"
    max_iteration: int | str = "auto"
    tolerance_mva: float = 1e-8
    trafo_model: str = "t"
    trafo_loading: str = "current"
    enforce_p_lims: bool = False
    enforce_q_lims: bool = False
    check_connectivity: bool = True
    voltage_depend_loads: bool = True
    consider_line_temperature: bool = False
    distributed_slack: bool = False
    tdpf: bool = False
    trafo3w_losses: str = "hv"
    switch_rx_ratio: float = 2.0
    neglect_open_switch_branches: bool = False
    delta_q: float = 0.0


def settings_of(net: Mapping[str, object], passed: Mapping[str, object]) -> Settings:
    """The options that are stored in the net, overruled by those that were passed."""
    stored = net.get("user_pf_options")
    options = {**stored, **passed} if isinstance(stored, Mapping) else passed
    settings = Settings._make(
        options.get(name, default) for name, default in Settings._field_defaults.items()
    )
    if settings.tdpf:
        raise UnsupportedError("tdpf=True is not supported by fastrlf; leave it out")
    checks.choice("algorithm", settings.algorithm, _ALGORITHMS)
    checks.choice("trafo_model", settings.trafo_model, ("t", "pi"))
    checks.choice("trafo_loading", settings.trafo_loading, ("current", "power"))
    return settings
