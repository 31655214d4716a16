"""Batches on Dask arrays: one task for each block of rows, and one copy of the network."""

import operator
from collections.abc import Mapping
from typing import Any

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array
from fastrlf.errors import InputError, optional
from fastrlf.network.internal import AnyNetwork
from fastrlf.network.loads import warn_unsupplied
from fastrlf.result.batch import OVER_SCENARIOS, BatchResult, require_converged
from fastrlf.solving.dispatch import reach_of
from fastrlf.solving.engine import Request, solve_scenarios
from fastrlf.solving.scenarios import VARYING, Scenarios, check_shape, common_length


def _solve_block(
    net: AnyNetwork, first: int, settings: tuple[Request, bool, Any], *inputs: object
) -> dict[str, Array]:
    request, check, buses = settings
    given = dict(zip(VARYING, inputs, strict=True), buses=buses)
    arrays = solve_scenarios(Scenarios(net, given, first), request, warns=False)
    if check:
        require_converged(BatchResult(net, arrays), first)
    return arrays


def _as_dask(net: AnyNetwork, name: str, given: Any, buses: Array | None) -> Any:
    arrays = optional("dask.array", "dask")
    if hasattr(given, "iloc") or hasattr(given, "npartitions") != isinstance(given, arrays.Array):
        raise InputError(f"with Dask, {name} must be an array in the network's order")
    array = given
    if not isinstance(given, arrays.Array):
        array = arrays.from_array(checks.real_array(name, given))
    if np.isnan(array.shape).any():
        raise InputError(f"{name} has unknown chunk sizes; call its compute_chunk_sizes() first")
    checks.real_array(name, np.empty(0, array.dtype))
    check_shape(net, name, array.shape, buses)
    return array


def solve_lazily(
    net: AnyNetwork, given: Mapping[str, Any], request: Request, check: bool
) -> BatchResult:
    dask, da = optional("dask", "dask"), optional("dask.array", "dask")
    buses, given = given.get("buses"), {name: given[name] for name in VARYING}
    varied = {name: own for name, own in given.items() if not (own is None or np.isscalar(own))}
    tables = {name: _as_dask(net, name, own, buses) for name, own in varied.items()}
    common_length({name: len(table) for name, table in tables.items()})
    rows = next(each.chunks[0] for each in given.values() if isinstance(each, da.Array))
    blocks = {name: [value] * len(rows) for name, value in given.items()}
    for name, table in tables.items():
        blocks[name] = table.rechunk((rows, *table.shape[1:])).to_delayed().ravel().tolist()
    reach = reach_of(net)
    if len(reach.unsupplied):  # the scenarios' loads are not known yet
        warn_unsupplied(
            net, reach.unsupplied, f"nominally {net.p_load_mw[reach.lost_loads].sum():.6g} MW"
        )

    shared = dask.delayed(net, traverse=False)
    settings = dask.delayed((request, check, buses), traverse=False)
    firsts = np.cumsum((0, *rows[:-1])).tolist()
    tasks = [
        dask.delayed(_solve_block)(shared, first, settings, *block)
        for first, *block in zip(firsts, *blocks.values(), strict=True)
    ]
    # An empty batch shows the names, types and widths of the results.
    empty = Scenarios(net, {"p_load_mw": np.empty((0, len(net.p_load_mw)))})
    arrays = {}
    for name, meta in solve_scenarios(empty, request, warns=False).items():
        parts = [dask.delayed(operator.getitem)(task, name) for task in tasks]
        if name in OVER_SCENARIOS:
            stacked = da.stack([da.from_delayed(part, meta.shape, float) for part in parts])
            reduce = OVER_SCENARIOS[name].reduce
            arrays[name] = da.reduction(stacked, reduce, reduce, axis=0, dtype=float)
        else:
            shapes = [(count, *meta.shape[1:]) for count in rows]
            pairs = zip(parts, shapes, strict=True)
            arrays[name] = da.concatenate([da.from_delayed(*pair, meta.dtype) for pair in pairs])
    return BatchResult(net, arrays)
