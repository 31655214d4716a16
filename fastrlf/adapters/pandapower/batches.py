"""Group the steps of some profiles into batches, each of which shares one network.

A profile of powers usually changes only the loads of a network. One of switches or taps shapes
the network, so the net is converted anew for each set of values that those take.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from fastrlf import checks
from fastrlf.adapters.pandapower import host
from fastrlf.adapters.pandapower.solver_calls import supplied_nodes
from fastrlf.compiled.types import Array, Floats, Integers
from fastrlf.errors import InputError, UnsupportedError
from fastrlf.io.pandapower.balanced import balanced_network, host_network
from fastrlf.io.pandapower.grid import Grid
from fastrlf.io.pandapower.injections import SIGNS, Power, active_power, rated_power
from fastrlf.io.pandapower.tables import ColumnKey, HostObject, Tables
from fastrlf.io.pandapower.zip_loads import mean_shares
from fastrlf.network import Network
from fastrlf.solving.batch import solve_to_arrays
from fastrlf.solving.input_tables import Weighted

_POWERS = Power._fields
_PROFILE_COLUMNS = {*_POWERS, *"scaling in_service tap_pos closed step vm_pu va_degree".split()}
_LOAD_TABLES = ("load", "sgen", "storage")  # whose profiles can go into the loads of a batch
_SAME_SHARE = 1e-12  # ZIP shares that differ by less differ by rounding


class Profile(NamedTuple):
    """The values that some elements of a table have in one column, step by step."""

    rows: Integers  # of the table
    values: Array  # (steps, rows)

    def at(self, steps: Integers | slice | int) -> "Profile":
        return Profile(self.rows, self.values[steps])


Profiles = Mapping[ColumnKey, Profile]


def checked_profile(tables: Tables, key: object, frame: HostObject) -> Profile:
    """The profile in a DataFrame that has a row for each step, and elements' indices as columns."""
    if not (isinstance(key, tuple) and len(key) == 2 and key[1] in _PROFILE_COLUMNS):
        raise UnsupportedError(
            f"a profile for {key} cannot be solved as a batch; use run_timeseries"
        )
    name, column = key
    table = tables[name]
    rows = host.pandas.Index(table.ids).get_indexer(frame.columns)
    if (rows < 0).any() or frame.columns.has_duplicates:
        wrong = frame.columns[(rows < 0) | frame.columns.duplicated()].tolist()[0]
        raise InputError(
            f"the profiles of {name}.{column} name {name} {wrong!r}, which is unknown or repeated"
        )
    table.cells(column)  # an error if it is missing
    values = checks.real_array(f"{name}.{column}", frame)
    if not np.isfinite(values.sum()):  # quicker than a look at each
        step, position = np.argwhere(~(np.abs(values) < checks.LARGEST))[0]
        raise InputError(
            f"{name}.{column} of {name} {frame.columns[position]} at step {frame.index[step]} is "
            f"{values[step, position]}; it must be a finite number"
        )
    return Profile(rows, values)


def whole_column(stored: Floats, rows: Integers, values: Array) -> Floats:
    """A table's column with other values in some rows. They may have a leading axis of steps."""
    column = np.array(np.broadcast_to(stored, (*values.shape[:-1], len(stored))))
    column[..., rows] = values
    return column


def _overrides(
    tables: Tables, profiles: Profiles, pick: Callable[[Array], Array] = np.asarray
) -> dict[ColumnKey, Floats]:
    """The columns that have profiles, with all their steps or with what `pick` takes of them."""
    return {
        (name, column): whole_column(tables[name].number(column), rows, pick(values))
        for (name, column), (rows, values) in profiles.items()
    }


class _Term(NamedTuple):
    """Profiles that add to the loads of a network, each at a node and with a factor."""

    values: Array  # (steps, profiles)
    nodes: Integers
    factors: Floats


class Batch:
    """Steps that differ only in the powers of elements, and in the voltages of external grids."""

    def __init__(self, grid: Grid, network: Network, profiles: Profiles, step_count: int) -> None:
        self.grid = grid
        self.network = network
        self._profiles = profiles
        self.step_count = step_count

    def _profiles_of(self, name: str) -> Profiles:
        return {key: profile for key, profile in self._profiles.items() if key[0] == name}

    def _tables_with_steps(self, name: str) -> Tables:
        """The net, with an axis of steps in those columns of one table that have profiles."""
        tables = self.grid.tables
        return tables.with_overrides(_overrides(tables, self._profiles_of(name)))

    def rated_power(self, name: str) -> Power:
        """The power of a table's elements. P and Q each have an axis of steps if they vary."""
        tables = self._tables_with_steps(name)
        wiring = self.grid.wiring
        is_on = tables[name].state("in_service") & wiring.bus_is_on[wiring.nodes(name)]
        return rated_power(tables, name, is_on)

    def stated_unit_mw(self) -> Floats:
        """The set points of the units, with an axis of steps if those of generators vary."""
        units = self.grid.units
        if not self._profiles_of("gen"):
            return units.p_mw
        tables = self._tables_with_steps("gen")
        rows = units.rows["gen"]
        p_mw = np.tile(units.p_mw, (self.step_count, 1))
        unscaled_mw = active_power(tables, tables["gen"], units.is_on[rows])
        p_mw[:, rows] = unscaled_mw * tables["gen"].number("scaling", 1)
        return p_mw

    def loads(self) -> tuple[Weighted, Weighted]:
        """The P and the Q of the network's loads in each step."""
        network = self.network
        constants = {"p_mw": network.p_load_mw.copy(), "q_mvar": network.q_load_mvar.copy()}
        terms: dict[str, list[_Term]] = {"p_mw": [], "q_mvar": []}
        for name in _LOAD_TABLES:
            for column, rows, term in self._varying_powers(name):
                stored = getattr(self.grid.powers[name], column)[rows]
                node_count = len(constants[column])
                constants[column] -= SIGNS[name] * np.bincount(term.nodes, stored, node_count)
                terms[column].append(term)
        if self._profiles_of("gen"):
            terms["p_mw"].append(self._changes_of_generators())
        p, q = (Weighted(constants[column], terms[column], self.step_count) for column in _POWERS)
        return p, q

    def _varying_powers(self, name: str) -> Iterator[tuple[str, Integers, _Term]]:
        """For P and for Q, if it varies in a table: the column, the rows that vary, and how."""
        columns = {column for _, column in self._profiles_of(name)}
        if not columns:
            return
        settings = self.grid.settings
        wiring = self.grid.wiring
        nodes = wiring.nodes(name)
        is_clipped = name == "sgen" and (settings.enforce_p_lims or settings.enforce_q_lims)
        if columns <= set(_POWERS) and not is_clipped:  # then the caller's values need no copy
            factors = SIGNS[name] * self.grid.tables[name].number("scaling", 1) * wiring.is_on(name)
            for column in sorted(columns):
                rows, values = self._profiles[name, column]
                yield column, rows, _Term(values, nodes[rows], factors[rows])
            return
        signs = np.full(len(nodes), SIGNS[name])
        for column, values in self.rated_power(name)._asdict().items():
            if values.ndim == 2:
                yield column, np.arange(len(nodes)), _Term(values, nodes, signs)

    def _changes_of_generators(self) -> _Term:
        """What a generator gives beyond its stored power is taken off the load of its bus."""
        units = self.grid.units
        rows = np.flatnonzero(units.is_on & (units.node < len(self.network.bus_ids)))
        changes_mw = self.stated_unit_mw() - units.p_mw
        return _Term(changes_mw[:, rows], units.node[rows], -np.ones(len(rows)))

    def solve(self, options: host.Keywords, warns: bool) -> dict[str, Array]:
        """The outputs of `solve_batch` by their names. With `warns`, a lost load is told."""
        p_load_mw, q_load_mvar = self.loads()
        arguments = {"p_load_mw": p_load_mw, "q_load_mvar": q_load_mvar, "source_vm_pu": None}
        if ("ext_grid", "vm_pu") in self._profiles:
            vm_pu = self._tables_with_steps("ext_grid")["ext_grid"].number("vm_pu")
            options = {"source_vm_pu": vm_pu[:, self.grid.units.sources], **options}
        outputs = solve_to_arrays(self.network, {**arguments, **options}, warns)
        if "p_gen_mw" in outputs:
            self._restore_generators(outputs)
        return outputs

    def _restore_generators(self, outputs: dict[str, Array]) -> None:
        """Keep the generators that are units, and give them back what the loads took over."""
        units = self.grid.units
        generators = self.grid.generator_units
        for name in ("p_gen_mw", "q_gen_mvar"):
            outputs[name] = outputs[name][:, : len(generators)]
        is_running = units.is_on & supplied_nodes(self.network)[units.node]
        changes_mw = (self.stated_unit_mw() - units.p_mw) * is_running
        outputs["p_gen_mw"] += changes_mw[..., generators]


class Batches:
    """The batches of some profiles, each with the positions of its steps.

    Attributes:
        whole_grid: The net with every element in service that is so in any step.
        is_single: Whether all steps share the network of that.
    """

    def __init__(self, tables: Tables, profiles: Profiles, as_host: bool) -> None:
        """With `as_host`, the networks are those that pandapower's solver would see."""
        self._as_host = as_host
        self._step_count = len(next(iter(profiles.values())).values)
        statuses = {key: profile for key, profile in profiles.items() if key[1] == "in_service"}
        ever_on = _overrides(tables, statuses, lambda values: values.max(axis=0))
        self.whole_grid = Grid(tables.with_overrides(ever_on))
        self._shaping: dict[ColumnKey, Profile] = {}  # these change the network
        self._injecting: dict[ColumnKey, Profile] = {}  # these only its loads and source voltages
        for key, profile in profiles.items():
            if self._keeps_network(*key):
                self._injecting[key] = profile
            else:
                self._shaping[key] = profile
        self.is_single = not self._shaping

    def network_of(self, grid: Grid) -> Network:
        """The network on which the batches of one shape are solved."""
        if self._as_host:
            return host_network(grid)
        return balanced_network(grid, dispatches_elements=False)

    def __iter__(self) -> Iterator[tuple[Integers, Batch]]:
        whole = self.whole_grid
        if self.is_single:
            batch = Batch(whole, self.network_of(whole), self._injecting, self._step_count)
            yield np.arange(self._step_count), batch
            return
        for steps in self._steps_by_shape():
            first_step = {key: profile.at(steps[0]) for key, profile in self._shaping.items()}
            tables = whole.tables.with_overrides(_overrides(whole.tables, first_step))
            grid = Grid(tables, whole.generator_units)
            injecting = {key: profile.at(steps) for key, profile in self._injecting.items()}
            yield steps, Batch(grid, self.network_of(grid), injecting, len(steps))

    def _steps_by_shape(self) -> list[Integers]:
        """The steps, grouped by the values of the profiles that shape the network."""
        values = np.hstack([profile.values for profile in self._shaping.values()])
        _, shapes, counts = np.unique(values, axis=0, return_inverse=True, return_counts=True)
        return np.split(shapes.ravel().argsort(kind="stable"), np.cumsum(counts)[:-1])

    def _keeps_network(self, name: str, column: str) -> bool:
        """Whether a profile can be solved as loads or source voltages of the same network."""
        grid = self.whole_grid
        units = grid.units
        if (name, column) == ("ext_grid", "vm_pu"):
            all_are_grids = units.sources.max() < grid.tables["ext_grid"].size
            all_stand_alone = (units.is_on & units.is_at_source).sum() == len(units.sources)
            return bool(all_are_grids and all_stand_alone)
        has_curves = grid.tables[name].flag("reactive_capability_curve").any()
        if grid.settings.enforce_q_lims and has_curves:  # the limits then move with P
            return False
        if name == "gen":
            is_at_source = units.is_at_source[units.rows["gen"]].any()
            return column in ("p_mw", "scaling") and grid.zip_shares is None and not is_at_source
        return name in _LOAD_TABLES and self._keeps_zip_shares(name, column)

    def _keeps_zip_shares(self, name: str, column: str) -> bool:
        """Whether the ZIP shares of every bus stay the same through the steps of a profile."""
        grid = self.whole_grid
        if grid.zip_shares is None:
            return True
        if self._as_host:  # the mean is over the loads in service, whatever their size
            return (name, column) != ("load", "in_service")
        # The true shares of a bus stay only if all its elements have the same.
        of_buses = np.array(mean_shares(grid.wiring, grid.zip_shares))
        return all(
            np.allclose(
                of_buses[:, grid.wiring.nodes(table)],
                grid.zip_shares if table == "load" else 0,
                rtol=0,
                atol=_SAME_SHARE,
            )
            for table in grid.powers
        )
