"""pandapower's JSON files."""

from typing import Any

from fastrlf.errors import InputError, UnsupportedError, optional, warn
from fastrlf.io.pandapower.balanced import Grid
from fastrlf.io.pandapower.decoding import Foreign, PlainTable, decode_net
from fastrlf.io.pandapower.phases import Phases
from fastrlf.io.pandapower.tables import KNOWN, Net, Tables, has_mag0_as_ratio, settings_of
from fastrlf.network.internal import AnyNetwork


def _brought_up_to_date(entries: dict[str, Any]) -> Net:
    """pandapower is handed nothing but tables and plain values."""
    pandapower, pandas = optional("pandapower", "pandapower"), optional("pandas", "pandapower")
    net = pandapower.create_empty_network()
    net["format_version"] = entries.get("version", net["format_version"])
    for key, value in entries.items():
        if isinstance(value, PlainTable):
            columns = value.columns | ({"geo": None} if "geo" in value.columns else {})
            net[key] = pandas.DataFrame(columns, value.rows)
        elif not hasattr(net.get(key), "columns"):
            net[key] = value
    try:
        return pandapower.convert_format(net)
    except Exception as error:  # pandapower raises all kinds for a faulty net
        raise InputError(f"pandapower cannot bring this net up to date: {error!r:.200}") from None


def network_of_text(text: str, name: str, unbalanced: bool) -> AnyNetwork:
    entries = decode_net(text)
    controllers = entries.pop("controller", None)
    for key in ("output_writer", "protection", "group", "polynomial_cost", "piecewise_linear_cost"):
        entries.pop(key, None)
    for key in KNOWN & entries.keys():
        if not isinstance(value := entries[key], PlainTable) and value:
            what = value.name if isinstance(value, Foreign) else type(value).__name__
            raise InputError(f"the entry {key!r} is no table, but {what}; save the net again")
    major = str(entries.get("format_version", "")).partition(".")[0]
    net = entries if major.isdecimal() and int(major) >= 3 else _brought_up_to_date(entries)
    if not isinstance(net.get("user_pf_options") or {}, dict):
        raise InputError("user_pf_options is no dict; save the net again")
    settings = settings_of(net, {})
    if settings.distributed_slack:
        raise UnsupportedError(
            "the net asks for distributed_slack; open it with pandapower, and use fastrlf's runpp"
        )
    grid = Grid(Tables(net, settings))
    if isinstance(controllers, PlainTable) and len(controllers.rows):
        warn(f"the controllers of {name} are not run; taps and set points stay as stored")
    if unbalanced:
        if "mag0_percent" in grid.tables["trafo"] and has_mag0_as_ratio(entries.get("version")):
            warn(
                f"{name} is from a pandapower before 3.4, which took mag0_percent for a ratio. It "
                "is read in percent, as pandapower does now; multiply it by 100 for the old results"
            )
        return Phases(grid).network()
    grid.warn_of_limits()
    return grid.network()
