"""Solve a pandapower net for profiles of its elements, as one batch."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError, UnsupportedError
from fastrlf.io import pandapower_internals as internals
from fastrlf.io.pandapower_internals import Net
from fastrlf.io.pandapower_net import converted
from fastrlf.network import Network
from fastrlf.network.fields import FINITE, ZIP_FIELDS
from fastrlf.network.internal import places
from fastrlf.result.batch import BatchResult, require_converged
from fastrlf.solving.batch import solve_batch
from fastrlf.solving.scenarios import Weighted

_SIGNS = {"load": 1.0, "storage": 1.0, "sgen": -1.0, "gen": -1.0}
_POWERS = ("p_mw", "q_mvar")
_KEYS = {(table, column) for table in _SIGNS for column in _POWERS} - {("gen", "q_mvar")}
_KEYS |= {("ext_grid", "vm_pu")}


def _checked(net: Net, key: Any, frame: Any) -> tuple[Any, Array]:
    """The rows of the net's table that a profile names, and the profile's values."""
    if key not in _KEYS:
        raise UnsupportedError(
            f"a profile for {key} cannot be solved as a batch; use run_timeseries with runpp"
        )
    name, table = ".".join(key), net[key[0]]
    rows = table.index.get_indexer(frame.columns)
    if (rows < 0).any() or frame.columns.has_duplicates:
        wrong = frame.columns[(rows < 0) | frame.columns.duplicated()].tolist()[0]
        raise InputError(
            f"the profiles of {name} name {key[0]} {wrong!r}, which is unknown or repeated"
        )
    values = checks.real_array(name, frame)
    if not np.isfinite(values.sum()):
        step, column = np.argwhere(~FINITE.holds(values))[0]
        raise InputError(
            f"{name} of {key[0]} {frame.columns[column]} at step {frame.index[step]} is "
            f"{values[step, column]}; it must be a finite number"
        )
    return table.iloc[rows], values


def _generator_rows(net: Net, network: Network, elements: Any, at: Array) -> Array:
    """Where profiled generators stand in the network. Their change is carried by the load."""
    awkward = np.isin(at, places(network).source)
    for key in ZIP_FIELDS:
        awkward |= getattr(network, key)[at] != 0
    if awkward.any():
        raise UnsupportedError(
            f"gen {elements.index[awkward][0]} shares its bus with a source or a ZIP load, so its "
            "profile cannot be solved as a batch; use run_timeseries with runpp"
        )
    return internals.ppc_rows(net, "gen")[net["gen"].index.get_indexer(elements.index)]


def solve_profiles(
    net: Net, profiles: Mapping[tuple[str, str], Any], *, check: bool = True, **options: Any
) -> BatchResult:
    """Solve all steps at once. The net is not changed, and its controllers are not run.

    Args:
        net: A pandapower net.
        profiles: DataFrames with a row for each step and element indices as columns, by
            (table, column), as `simbench.get_absolute_values` returns them. They take the place
            of p_mw or q_mvar of load, sgen and storage, p_mw of gen, or vm_pu of ext_grid.
        check: As in `solve_batch`.
        options: Those of `solve_batch`, such as `outputs` and `threads`.

    Returns:
        DataFrames with the profiles' index, and pandapower's bus indices as columns.
    """
    network, net = converted(net, {})
    if not isinstance(profiles, Mapping) or not all(
        hasattr(f, "columns") for f in profiles.values()
    ):
        raise InputError('profiles must be DataFrames by keys such as ("load", "p_mw")')
    frames = {key: frame for key, frame in profiles.items() if len(frame.columns)}
    indices = [frame.index for frame in frames.values()]
    if not indices or not all(index.equals(indices[0]) for index in indices):
        raise InputError("give at least one profile, and give all of them the same index")
    if net._options["enforce_p_lims"] or net._options["enforce_q_lims"]:
        raise UnsupportedError(
            "the net's user_pf_options enforce limits, which profiles do not follow"
        )
    steps, size = len(indices[0]), len(network.bus_ids)
    constants = [network.p_load_mw.copy(), network.q_load_mvar.copy()]
    terms: list[list[tuple[Array, Array, Floats]]] = [[], []]
    moved: list[tuple[Array, Floats]] = []
    ppc_row = internals.ppc_rows(net, "bus")
    for key, frame in frames.items():
        elements, values = _checked(net, key, frame)
        at = net["bus"].index.get_indexer(elements["bus"])
        live = elements["in_service"].to_numpy(bool) & net["bus"]["in_service"].to_numpy(bool)[at]
        if key[0] == "ext_grid":
            options["source_vm_pu"] = source_vm = np.tile(network.source_vm_pu, (steps, 1))
            for column, source in np.argwhere(ppc_row[at, None] == ppc_row[places(network).source]):
                source_vm[:, source] = values[:, column] if live[column] else source_vm[:, source]
            continue
        weights = _SIGNS[key[0]] * elements["scaling"].to_numpy(float) * live
        part, stored = _POWERS.index(key[1]), elements[key[1]].to_numpy(float)
        constants[part] -= np.bincount(at, weights * stored, size)
        terms[part].append((values, at, weights))
        if key[0] == "gen":
            rows = _generator_rows(net, network, elements[live], at[live])
            moved.append((rows[rows >= 0], ((stored - values) * weights)[:, live][:, rows >= 0]))
    p, q = (Weighted(*parts, steps) for parts in zip(constants, terms, strict=True))
    result = solve_batch(network, p, q, check=False, **options)
    for rows, change in moved if hasattr(result, "p_gen_mw") else ():
        result.p_gen_mw[:, rows] += change
    result.index = indices[0]
    if check:
        require_converged(result)
    return result
