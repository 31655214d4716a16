"""Solve a net for profiles of its elements, without pandapower's controllers and writer."""

from collections.abc import Mapping

from fastrlf.adapters.pandapower import host
from fastrlf.adapters.pandapower.batches import Batches, checked_profile
from fastrlf.compiled.types import Array
from fastrlf.errors import InputError, UnsupportedError
from fastrlf.io.pandapower.tables import ColumnKey, HostObject, Net
from fastrlf.network import Network
from fastrlf.result.batch import BatchResult, merge_rows, require_converged


def solve_profiles(
    net: Net,
    profiles: Mapping[ColumnKey, HostObject],
    *,
    check: bool = True,
    **options: HostObject,
) -> BatchResult:
    """Solve all steps at once. The net is not changed, and its controllers are not run.

    Args:
        net: A pandapower net.
        profiles: DataFrames with a row for each step and element indices as columns, by
            (table, column), as `simbench.get_absolute_values` returns them. The columns may be
            p_mw, q_mvar, scaling, in_service, tap_pos, closed, step, vm_pu and va_degree.
        check: As in `solve_batch`.
        options: Those of `solve_batch`, such as `outputs` and `threads`.

    Returns:
        DataFrames with the profiles' index, and pandapower's bus indices as columns.
    """
    tables = host.tables_of(net, {})
    frames = _filled_frames(profiles)
    step_index = next(iter(frames.values())).index
    if tables.settings.distributed_slack:
        raise UnsupportedError("the net asks for distributed_slack, which needs run_timeseries")
    options.setdefault("enforce_q_limits", bool(tables.settings.enforce_q_lims))

    checked = {key: checked_profile(tables, key, frame) for key, frame in frames.items()}
    network, outputs = _solve(Batches(tables, checked, as_host=False), len(step_index), options)
    result = BatchResult(network, outputs, step_index)
    if check:
        require_converged(result)
    return result


def _filled_frames(profiles: Mapping[ColumnKey, HostObject]) -> dict[ColumnKey, HostObject]:
    """The frames that have any column. They must all have the same steps."""
    is_mapping = isinstance(profiles, Mapping)
    if not is_mapping or not all(hasattr(frame, "columns") for frame in profiles.values()):
        raise InputError('profiles must be DataFrames by keys such as ("load", "p_mw")')
    frames = {key: frame for key, frame in profiles.items() if len(frame.columns)}
    indices = [frame.index for frame in frames.values()]
    if not indices or not all(index.equals(indices[0]) for index in indices):
        raise InputError("give at least one profile, and give all of them the same index")
    return frames


def _solve(
    batches: Batches, step_count: int, options: host.Keywords
) -> tuple[Network, dict[str, Array]]:
    """The outputs of all steps, and the network whose elements their columns stand for."""
    if batches.is_single:
        [(_, batch)] = batches
        return batch.network, batch.solve(options, warns=True)
    network = batches.network_of(batches.whole_grid)
    outputs: dict[str, Array] = {}
    for steps, batch in batches:
        part = batch.solve(options, warns=True)
        # A batch lacks the sources that are off in its steps. They get columns of zeros.
        is_same_source = batch.network.source_bus[:, None] == network.source_bus
        for name in part.keys() & {"p_source_mw", "q_source_mvar"}:
            part[name] = part[name] @ is_same_source
        merge_rows(outputs, step_count, steps, part)
    return network, outputs
