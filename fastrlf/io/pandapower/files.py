"""Read the network of a file that pandapower's `to_json` wrote."""

from fastrlf.errors import InputError, UnsupportedError, optional, warn
from fastrlf.io.pandapower import fields
from fastrlf.io.pandapower.balanced import balanced_network, warn_of_enforced_limits
from fastrlf.io.pandapower.decoding import Entries, Foreign, PlainTable, decode_net
from fastrlf.io.pandapower.grid import Grid
from fastrlf.io.pandapower.settings import settings_of
from fastrlf.io.pandapower.tables import Net, Tables, has_mag0_as_ratio, major_and_minor
from fastrlf.io.pandapower.unbalanced import ThreePhaseModel
from fastrlf.network.internal import AnyNetwork

_OLDEST_DIRECT_FORMAT = (3,)  # pandapower itself must convert the older ones
# These hold objects that are not decoded, or fail in pandapower's conversion.
_NOT_CONVERTED = ("controller", "output_writer", "protection", "group", *fields.OLD_COSTS)


def network_of_text(text: str, name: str, unbalanced: bool) -> AnyNetwork:
    """The network of a file's content. `name` is the file's, for warnings."""
    entries = decode_net(text)
    grid = Grid(_tables_of(entries))
    if grid.tables["controller"].size:
        warn(f"the controllers of {name} are not run; taps and set points stay as stored")
    if not unbalanced:
        warn_of_enforced_limits(grid)
        return balanced_network(grid)
    if "mag0_percent" in grid.tables["trafo"] and has_mag0_as_ratio(entries.get("version")):
        warn(
            f"{name} is from a pandapower before 3.4, which took mag0_percent for a ratio. It "
            "is read in percent, as pandapower does now; multiply it by 100 for the old results"
        )
    return ThreePhaseModel(grid).network()


def _tables_of(entries: Entries) -> Tables:
    _require_tables(entries)
    is_recent = major_and_minor(entries.get("format_version")) >= _OLDEST_DIRECT_FORMAT
    net = entries if is_recent else _brought_up_to_date(entries)
    if not isinstance(net.get("user_pf_options") or {}, dict):
        raise InputError("user_pf_options is no dict; save the net again")
    settings = settings_of(net, {})
    if settings.distributed_slack:
        raise UnsupportedError(
            "the net asks for distributed_slack; open it with pandapower, and use fastrlf's runpp"
        )
    return Tables(net, settings)


def _require_tables(entries: Entries) -> None:
    """Raise an error if something else stands where the elements of a table should."""
    for key in (*fields.COLUMNS, *fields.EQUIPMENT):
        value = entries.get(key)
        if value and not isinstance(value, PlainTable) and key not in _NOT_CONVERTED:
            what = value.name if isinstance(value, Foreign) else type(value).__name__
            raise InputError(f"the entry {key!r} is no table, but {what}; save the net again")


def _brought_up_to_date(entries: Entries) -> Net:
    """Let pandapower convert an old net. It is handed nothing but tables and plain values."""
    pandapower = optional("pandapower", "pandapower")
    pandas = optional("pandas", "pandapower")
    net = pandapower.create_empty_network()
    net["format_version"] = entries.get("version", net["format_version"])
    for key, value in entries.items():
        if key in _NOT_CONVERTED:
            continue
        if isinstance(value, PlainTable):
            no_places = {"geo": None} if "geo" in value.columns else {}
            net[key] = pandas.DataFrame({**value.columns, **no_places}, value.rows)
        elif not hasattr(net.get(key), "columns"):
            net[key] = value
    try:
        net = pandapower.convert_format(net)
    except Exception as error:  # pandapower raises all kinds for a faulty net
        raise InputError(f"pandapower cannot bring this net up to date: {error!r:.200}") from None
    return {**net, **{key: entries[key] for key in _NOT_CONVERTED if key in entries}}
