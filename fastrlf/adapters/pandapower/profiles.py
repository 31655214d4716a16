"""Solve a net for profiles of its elements, as batches of the steps that share a network."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from fastrlf import checks
from fastrlf.adapters.pandapower import host
from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError, UnsupportedError
from fastrlf.io.pandapower.balanced import Grid
from fastrlf.io.pandapower.elements import SIGNS, active_power, powers
from fastrlf.io.pandapower.tables import Net, Tables
from fastrlf.network import Network
from fastrlf.network.fields import FINITE
from fastrlf.result.batch import BatchResult, require_converged
from fastrlf.solving.batch import solve_found
from fastrlf.solving.dispatch import reach_of
from fastrlf.solving.engine import merge_rows
from fastrlf.solving.tables import Weighted

Key = tuple[str, str]
_POWERS = ("p_mw", "q_mvar")
_SCALED = ("load", "sgen", "storage")
_SHAPING = {"in_service", "tap_pos", "closed", "step", "vm_pu", "va_degree", "scaling", *_POWERS}


class Profile(NamedTuple):
    rows: Array  # of its table
    values: Array  # (steps, rows)


def checked_profile(tables: Tables, key: Any, frame: Any) -> Profile:
    if not (isinstance(key, tuple) and len(key) == 2 and key[1] in _SHAPING):
        raise UnsupportedError(
            f"a profile for {key} cannot be solved as a batch; use run_timeseries"
        )
    name, table = ".".join(key), tables[key[0]]
    rows = host.pandas.Index(table.ids).get_indexer(frame.columns)
    if (rows < 0).any() or frame.columns.has_duplicates:
        wrong = frame.columns[(rows < 0) | frame.columns.duplicated()].tolist()[0]
        raise InputError(
            f"the profiles of {name} name {key[0]} {wrong!r}, which is unknown or repeated"
        )
    table.cells(key[1])
    values = checks.real_array(name, frame)
    if not np.isfinite(values.sum()):
        step, column = np.argwhere(~FINITE.holds(values))[0]
        raise InputError(
            f"{name} of {key[0]} {frame.columns[column]} at step {frame.index[step]} is "
            f"{values[step, column]}; it must be a finite number"
        )
    return Profile(rows, values)


def whole_column(tables: Tables, key: Key, profile: Profile, steps: Any) -> Floats:
    """With the profile's values at one step, or at several."""
    values, own = profile.values[steps], tables[key[0]].number(key[1])
    column = np.array(np.broadcast_to(own, (*values.shape[:-1], len(own))))
    column[..., profile.rows] = values
    return column


class Batch:
    """Steps that differ only in what their elements draw, and in the voltages of the grids."""

    def __init__(
        self, grid: Grid, network: Network, profiles: Mapping[Key, Profile], count: int
    ) -> None:
        self.grid, self.network, self.profiles, self.count = grid, network, profiles, count

    def _tables(self, name: str) -> Tables:
        own = self.grid.tables
        varied = {
            key: whole_column(own, key, each, slice(None))
            for key, each in self.profiles.items()
            if key[0] == name
        }
        return Tables(own.net, own.settings, {**own.changes, **varied})

    def drawn(self, name: str) -> tuple[Floats, Floats]:
        tables, wiring = self._tables(name), self.grid.wiring
        return powers(
            tables, name, tables[name].flag("in_service") & wiring.bus_on[wiring.at(name)]
        )

    def stated(self) -> Floats:
        """The P of the units."""
        units, tables = self.grid.units, self._tables("gen")
        if not any(name == "gen" for name, _ in self.profiles):
            return units.p
        p, rows = np.tile(units.p, (self.count, 1)), units.rows["gen"]
        p[:, rows] = active_power(tables, tables["gen"], units.on[rows]) * tables["gen"].number(
            "scaling", 1
        )
        return p

    def loads(self) -> list[Weighted]:
        """A generator's change is carried by the load of its bus."""
        grid = self.grid
        wiring = self.grid.wiring
        network = self.network
        settings = self.grid.tables.settings
        constants = [network.p_load_mw.copy(), network.q_load_mvar.copy()]
        size = len(network.bus_ids)
        terms: list[list[tuple[Array, Array, Floats]]] = [[], []]
        for name in _SCALED:
            keys = {column for table, column in self.profiles if table == name}
            is_clipped = name == "sgen" and (settings.enforce_p_lims or settings.enforce_q_lims)
            at, is_plain = wiring.at(name), keys <= set(_POWERS) and not is_clipped
            dense = None if is_plain or not keys else self.drawn(name)
            for part, column in enumerate(_POWERS):
                if dense is not None and dense[part].ndim == 2:
                    rows, values, weights = np.arange(len(at)), dense[part], np.ones(len(at))
                elif column in keys:  # the caller's values, which are never copied whole
                    rows, values = self.profiles[name, column]
                    weights = (grid.tables[name].number("scaling", 1) * wiring.is_on(name))[rows]
                else:
                    continue
                constants[part] -= SIGNS[name] * np.bincount(
                    at[rows], grid.drawn[name][part][rows], size
                )
                terms[part].append((values, at[rows], SIGNS[name] * weights))
        if (stated := self.stated()).ndim == 2:
            rows = np.flatnonzero(grid.units.on & (grid.units.at < size))
            terms[0].append(
                ((stated - grid.units.p)[:, rows], grid.units.at[rows], -np.ones(len(rows)))
            )
        return [Weighted(*parts, self.count) for parts in zip(constants, terms, strict=True)]

    def solve(self, options: Mapping[str, Any], warns: bool) -> dict[str, Any]:
        grid, given = self.grid, dict(zip(("p_load_mw", "q_load_mvar"), self.loads(), strict=True))
        source_vm = None
        if ("ext_grid", "vm_pu") in self.profiles:
            source_vm = self._tables("ext_grid")["ext_grid"].number("vm_pu")[:, grid.sources]
        found = solve_found(self.network, {"source_vm_pu": source_vm, **given, **options}, warns)
        if "p_gen_mw" in found:
            found |= {key: found[key][:, : grid.listed.sum()] for key in ("p_gen_mw", "q_gen_mvar")}
            is_live = ~np.isin(grid.units.at, reach_of(self.network).unsupplied)
            moved = (self.stated() - grid.units.p) * (grid.units.on & is_live)
            found["p_gen_mw"] += moved[..., grid.listed]
        return found


def _is_light(grid: Grid, key: Key, as_host: bool) -> bool:
    """Whether a profile leaves the network as it is."""
    (name, column), units, settings = key, grid.units, grid.tables.settings
    if key == ("ext_grid", "vm_pu"):  # unless a source shares its bus, or is a generator
        return grid.sources.max() < grid.tables[name].size and np.isin(
            units.at[units.on], units.at[grid.sources]
        ).sum() == len(grid.sources)
    if name == "gen":
        is_curved = (
            settings.enforce_q_lims and grid.tables[name].flag("reactive_capability_curve").any()
        )
        at_source = np.isin(units.at[units.rows[name]], units.at[grid.sources]).any()
        return (
            column in ("p_mw", "scaling") and grid.shares is None and not (at_source or is_curved)
        )
    if name not in _SCALED or (
        settings.enforce_q_lims and grid.tables[name].flag("reactive_capability_curve").any()
    ):
        return False
    if grid.shares is None:
        return True
    if as_host:
        return key != ("load", "in_service")
    for each in grid.drawn:  # a bus's shares stay only if all its elements have the same
        own = grid.shares if each == "load" else 0
        if not np.allclose(grid.mean_shares[:, grid.wiring.at(each)], own, 0, 1e-12):
            return False
    return True


def batches(
    tables: Tables, profiles: Mapping[Key, Profile], as_host: bool
) -> tuple[Grid, Iterator[tuple[Array, Batch]]]:
    """The net with all that ever runs, and each batch with its steps."""
    ever = {
        key: whole_column(
            tables, key, Profile(each.rows, each.values.max(axis=0, keepdims=True)), 0
        )
        for key, each in profiles.items()
        if key[1] == "in_service"
    }
    base = Grid(Tables(tables.net, tables.settings, ever))
    count = len(next(iter(profiles.values())).values)
    shaping = {key: each for key, each in profiles.items() if not _is_light(base, key, as_host)}

    def groups() -> Iterator[tuple[Array, Batch]]:
        if not shaping:
            yield np.arange(count), Batch(base, base.network(as_host), profiles, count)
            return
        kinds = np.unique(
            np.hstack([each.values for each in shaping.values()]), axis=0, return_inverse=True
        )[1].ravel()
        for steps in np.split(kinds.argsort(kind="stable"), np.cumsum(np.bincount(kinds))[:-1]):
            changes = {
                key: whole_column(tables, key, each, steps[0]) for key, each in shaping.items()
            }
            grid = Grid(Tables(tables.net, tables.settings, ever | changes), base.listed)
            rest = {
                key: Profile(each.rows, each.values[steps])
                for key, each in profiles.items()
                if key not in shaping
            }
            yield steps, Batch(grid, grid.network(as_host), rest, len(steps))

    return base, groups()


def solve_profiles(
    net: Net, profiles: Mapping[tuple[str, str], Any], *, check: bool = True, **options: Any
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
    if not isinstance(profiles, Mapping) or not all(
        hasattr(f, "columns") for f in profiles.values()
    ):
        raise InputError('profiles must be DataFrames by keys such as ("load", "p_mw")')
    frames = {key: frame for key, frame in profiles.items() if len(frame.columns)}
    indices = [frame.index for frame in frames.values()]
    if not indices or not all(index.equals(indices[0]) for index in indices):
        raise InputError("give at least one profile, and give all of them the same index")
    if tables.settings.distributed_slack:
        raise UnsupportedError("the net asks for distributed_slack, which needs run_timeseries")
    options.setdefault("enforce_q_limits", bool(tables.settings.enforce_q_lims))
    base, groups = batches(
        tables, {key: checked_profile(tables, key, frame) for key, frame in frames.items()}, False
    )
    found: dict[str, Any] = {}
    for steps, batch in groups:
        part = batch.solve(options, warns=True)
        if batch.grid is base:
            found, network = part, batch.network
            break
        network = network if found else base.network()
        is_same = batch.network.source_bus[:, None] == network.source_bus
        part |= {
            key: part[key] @ is_same for key in ("p_source_mw", "q_source_mvar") if key in part
        }
        merge_rows(found, len(indices[0]), steps, part)
    result = BatchResult(network, found, indices[0])
    if check:
        require_converged(result)
    return result
