"""Batches on Dask arrays: one task for each block of rows, and one copy of the network."""

import operator
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array, Integers
from fastrlf.errors import InputError, optional
from fastrlf.labels import has_labels
from fastrlf.network.internal import AnyNetwork
from fastrlf.network.loads import warn_unsupplied
from fastrlf.result.batch import BatchArrays, BatchResult, Values, require_converged
from fastrlf.result.summary import OVER_SCENARIOS
from fastrlf.solving.dispatch import reach_of
from fastrlf.solving.engine import Request, solve_scenarios
from fastrlf.solving.scenarios import VARYING, Scenarios, check_shape, common_length

dask = optional("dask", "dask")
da = optional("dask.array", "dask")


class _Settings(NamedTuple):
    """What all tasks share, beside the network."""

    request: Request
    check: bool
    buses: Integers | None


def solve_lazily(
    net: AnyNetwork,
    inputs: Mapping[str, object],
    buses: Integers | None,
    request: Request,
    check: bool,
) -> BatchResult:
    """A result of Dask arrays, whose blocks are those of the first Dask array among the inputs."""
    tables = {
        name: _as_dask_array(net, name, argument, buses)
        for name, argument in inputs.items()
        if argument is not None and not np.isscalar(argument)
    }
    common_length({name: len(table) for name, table in tables.items()})
    heights = next(table.chunks[0] for table in inputs.values() if isinstance(table, da.Array))
    blocks = {name: [argument] * len(heights) for name, argument in inputs.items()}
    for name, table in tables.items():
        blocks[name] = table.rechunk((heights, *table.shape[1:])).to_delayed().ravel().tolist()
    _warn_of_unsupplied(net)

    shared_net = dask.delayed(net, traverse=False)
    settings = dask.delayed(_Settings(request, check, buses), traverse=False)
    tasks = []
    first = 0
    for number, height in enumerate(heights):
        block = [blocks[name][number] for name in VARYING]
        tasks.append(dask.delayed(_solve_block)(shared_net, first, settings, *block))
        first += height

    # An empty batch shows the names, types and widths of the results.
    no_rows = {name: np.empty((0, *table.shape[1:])) for name, table in tables.items()}
    samples = solve_scenarios(Scenarios(net, {**no_rows, "buses": buses}), request, warns=False)
    arrays = {name: _joined(name, sample, tasks, heights) for name, sample in samples.items()}
    return BatchResult(net, arrays)


def _solve_block(net: AnyNetwork, first: int, settings: _Settings, *block: object) -> BatchArrays:
    arguments = dict(zip(VARYING, block, strict=True), buses=settings.buses)
    arrays = solve_scenarios(Scenarios(net, arguments, first), settings.request, warns=False)
    if settings.check:
        require_converged(BatchResult(net, arrays), first)
    return arrays


def _as_dask_array(net: AnyNetwork, name: str, argument: object, buses: Integers | None) -> Values:
    is_dask_array = isinstance(argument, da.Array)
    if not is_dask_array and (has_labels(argument) or dask.is_dask_collection(argument)):
        raise InputError(f"with Dask, {name} must be an array in the network's order")
    array: Values = argument if is_dask_array else da.from_array(checks.real_array(name, argument))
    if np.isnan(array.shape).any():
        raise InputError(f"{name} has unknown chunk sizes; call its compute_chunk_sizes() first")
    checks.real_array(name, np.empty(0, array.dtype))
    check_shape(net, name, array.shape, buses)
    return array


def _warn_of_unsupplied(net: AnyNetwork) -> None:
    """The scenarios' loads are not known yet, so the network's own stand in."""
    reach = reach_of(net)
    if len(reach.unsupplied):
        lost_mw = np.nansum(reach.lost_mw(net.p_load_mw))
        warn_unsupplied(net, reach.unsupplied, f"nominally {lost_mw:.6g} MW")


def _joined(name: str, sample: Array, tasks: list[object], heights: tuple[int, ...]) -> Array:
    """One result of all tasks as a Dask array. `sample` is that of an empty batch."""
    parts = [dask.delayed(operator.getitem)(task, name) for task in tasks]
    if name in OVER_SCENARIOS:
        stacked = da.stack([da.from_delayed(part, sample.shape, float) for part in parts])
        reduce = OVER_SCENARIOS[name].reduce
        return da.reduction(stacked, reduce, reduce, axis=0, dtype=float)
    return da.concatenate(
        [
            da.from_delayed(part, (height, *sample.shape[1:]), sample.dtype)
            for part, height in zip(parts, heights, strict=True)
        ]
    )
