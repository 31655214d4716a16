"""The profiles that a net's controllers would set, step by step."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from fastrlf.adapters.pandapower import host
from fastrlf.adapters.pandapower.batches import Profile, Profiles, checked_profile
from fastrlf.errors import optional
from fastrlf.io.pandapower.tables import ColumnKey, HostObject, Tables

_FEW_COLUMNS = 8  # up to this many, pandas picks columns faster than it converts whole rows
_UNSCALED_COLUMNS = ("in_service", "closed")


def profiles_of(
    tables: Tables, controllers: Sequence[HostObject], times: list[HostObject]
) -> Profiles:
    """The profiles of all controllers. There are none unless a batch can stand in for each.

    Any fault is left to the stepping, which does what pandapower does with it, or names it.
    """
    const_control = optional("pandapower.control", "pandapower").ConstControl
    frame_data = optional("pandapower.timeseries", "pandapower").DFData
    parts = defaultdict[ColumnKey, list[Profile]](list)
    for controller in controllers:
        # A subclass may do anything, so the types must be the very ones.
        if type(controller) is not const_control:
            return {}
        if controller.data_source is None:
            continue
        if type(controller.data_source) is not frame_data:
            return {}
        key = (controller.element, controller.variable)
        try:
            parts[key].append(checked_profile(tables, key, _frame_of(controller, times)))
        except (LookupError, ValueError, TypeError, host.pandas.errors.InvalidIndexError):
            return {}
    return {key: _merged(profiles) for key, profiles in parts.items()}


def _frame_of(controller: HostObject, times: list[HostObject]) -> HostObject:
    """What a ConstControl sets: a row for each time, and a column for each of its elements."""
    source = controller.data_source.df
    names = controller.profile_name
    rows = source.index.get_indexer(times)
    columns = source.columns.get_indexer(names if np.ndim(names) else [names])
    if min(rows.min(), columns.min()) < 0:
        raise LookupError("the data source lacks a time or a profile")
    if len(columns) > _FEW_COLUMNS:
        values = source.iloc[rows].to_numpy()[:, columns].astype(float)
    else:
        values = source.iloc[rows, columns].to_numpy().astype(float)
    if controller.variable not in _UNSCALED_COLUMNS:
        values = values * controller.scale_factor
    indices = np.atleast_1d(controller.element_index)
    for_each_element = np.broadcast_to(values, (len(times), len(indices)))
    return host.pandas.DataFrame(for_each_element, columns=indices, copy=False)


def _merged(profiles: list[Profile]) -> Profile:
    """One profile from those of several controllers. If two set one element, the later wins."""
    rows = np.concatenate([profile.rows for profile in profiles])
    values = np.hstack([profile.values for profile in profiles])
    _, from_the_end = np.unique(rows[::-1], return_index=True)
    if len(from_the_end) == len(rows):
        return Profile(rows, values)
    latest = len(rows) - 1 - from_the_end
    return Profile(rows[latest], values[:, latest])
