"""The host's outputs for scenarios that were solved together."""

from collections.abc import Callable, Mapping

import numpy as np

from fastrlf.adapters.power_grid_model.solving import Solved
from fastrlf.compiled.types import Array, Floats
from fastrlf.io.grid_model import records
from fastrlf.io.grid_model.components import THREE_WINDING
from fastrlf.io.grid_model.records import NOWHERE, TERMINAL, Targets
from fastrlf.network.matrices import ROOT_3

Columns = Mapping[str, Array]


def _by_phase(target: Array) -> Array:
    return target if target.ndim == 3 else target[..., None]


def _write_terminals(
    solved: Solved, powers: tuple[Floats, Floats, Array, Floats], nodes: Array, out: Columns
) -> tuple[Floats, Floats]:
    """`powers` are two tables, and each element's first column and factor to W.

    Returns the sum of each one's apparent powers, and its highest current.
    """
    terminals, volts = np.zeros(len(nodes), TERMINAL), 1e3 * solved.grid.kv[nodes]
    terminals["at"], terminals["scale"], terminals["node"] = *powers[2:], solved.width * nodes
    terminals["volts"] = volts * ROOT_3 if solved.width == 1 else volts / ROOT_3
    sums = np.empty((2, solved.count, len(nodes), 1))
    targets = [_by_phase(out.get(key, NOWHERE)) for key in "pqsi"] + list(sums)
    vm = solved.vm.reshape(solved.count, -1)
    records.write_terminals(*powers[:2], vm, terminals, solved.width, Targets._make(targets))
    return sums[0, ..., 0], sums[1, ..., 0]


def _write_nodes(solved: Solved, out: Columns) -> None:
    kv, ones = solved.grid.kv[: solved.grid.count], np.ones(solved.grid.count)
    sources: dict[str, Callable[[], tuple[Floats, Floats]]] = {
        "u_pu": lambda: (solved.vm, ones),
        "u": lambda: (solved.vm, kv * (1e3 if solved.width == 1 else 1e3 / ROOT_3)),
        "u_angle": lambda: (solved.degrees, np.radians(ones)),
        "p": lambda: (solved.injection(0), ones),
        "q": lambda: (solved.injection(1), ones),
    }
    for key in out.keys() & sources.keys():
        values, scales = sources[key]()
        records.write_scaled(values.reshape(solved.count, -1), scales, _by_phase(out[key]))


def _write_branches(solved: Solved, name: str, out: Columns) -> None:
    grid, own, rows = solved.grid, solved.grid.data[name], solved.grid.rows[name]
    sides, loading = {"_from": (rows, 0), "_to": (rows, 1)}, np.zeros(1)
    if name == THREE_WINDING:
        firsts = range(rows.start, rows.stop, own.size)
        sides = {f"_{k}": (slice(at, at + own.size), 0) for k, at in enumerate(firsts, 1)}
    for suffix, (part, end) in sides.items():
        p, q, at, is_on = solved.terminals(part, end)
        wanted = {key: out[key + suffix] for key in "pqsi" if key + suffix in out}
        s, i = _write_terminals(solved, (p, q, at, 1e6 * is_on), grid.ends[end, part], wanted)
        rating = own.get("sn" + suffix * (name == THREE_WINDING), np.inf)
        use = i / own.get("i_n") if name.endswith("line") else s / rating
        loading = np.maximum(loading, use)
        if f"loading{suffix}" in out:
            out[f"loading{suffix}"][:] = use
    if "loading" in out:
        out["loading"][:] = loading


def _write_appliances(solved: Solved, name: str, out: Columns) -> None:
    nodes, (p, q) = solved.grid.at[name], solved.appliance(name)
    p, q = p.reshape(solved.count, -1), q.reshape(solved.count, -1)
    powers = p, q, solved.width * np.arange(len(nodes)), np.ones(len(nodes))
    _write_terminals(solved, powers, nodes, out)
    if "pf" in out:
        factors = p / (np.sqrt(p * p + q * q) + 1e-300)
        records.write_scaled(factors, powers[3], _by_phase(out["pf"]))


def write_outputs(solved: Solved, name: str, out: Columns) -> None:
    """Fill some columns of one component, which have a row for each of the scenarios."""
    grid = solved.grid
    if "id" in out:
        out["id"][:] = grid.data[name].ids
    if "energized" in out:
        is_on = solved.column((name, "status")) != 0 if name in grid.at else True
        out["energized"][:] = solved.prepared.energized(name) & is_on
    if name == "node":
        _write_nodes(solved, out)
    elif out.keys() - {"id", "energized"}:
        (_write_branches if name in grid.rows else _write_appliances)(solved, name, out)
