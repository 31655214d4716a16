"""The tables of a net as NumPy columns, and the options that shape its model."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError, UnsupportedError
from fastrlf.io.pandapower.decoding import PlainTable

Net = Any  # a pandapower net, or the entries of its file
Changes = Mapping[tuple[str, str], Array]  # columns to use in place of the net's

KNOWN = frozenset(
    """bus line trafo trafo3w impedance switch load sgen storage motor ward xward shunt gen ext_grid
    dcline asymmetric_load asymmetric_sgen controller protection output_writer""".split()
)
_NO_TABLE = PlainTable(np.zeros(0, np.int64), {})


class Settings(NamedTuple):
    """runpp's options, with its defaults."""

    algorithm: str = "nr"
    calculate_voltage_angles: bool | str = True
    init: Any = "auto"
    max_iteration: Any = "auto"
    tolerance_mva: float = 1e-8
    trafo_model: str = "t"
    trafo_loading: str = "current"
    enforce_p_lims: bool = False
    enforce_q_lims: bool = False
    check_connectivity: bool = True
    voltage_depend_loads: bool = True
    consider_line_temperature: bool = False
    distributed_slack: bool = False
    tdpf: bool = False
    trafo3w_losses: str = "hv"
    switch_rx_ratio: float = 2.0
    neglect_open_switch_branches: bool = False
    delta_q: float = 0.0


def settings_of(net: Net, passed: Mapping[str, Any]) -> Settings:
    """What is passed overrules what the net has stored."""
    given = dict(net.get("user_pf_options") or {}) | dict(passed)
    found = Settings(**{key: given[key] for key in given.keys() & Settings._fields})
    if found.tdpf:
        raise UnsupportedError("tdpf=True is not supported by fastrlf; leave it out")
    algorithms = ("nr", "iwamoto_nr", "bfsw", "gs", "fdbx", "fdxb", "helm")
    checks.choice("algorithm", found.algorithm, algorithms)
    checks.choice("trafo_model", found.trafo_model, ("t", "pi"))
    checks.choice("trafo_loading", found.trafo_loading, ("current", "power"))
    return found


class Table:
    """A table that is missing has no rows. A column may have a leading axis of steps."""

    def __init__(self, name: str, source: Any, changes: Changes) -> None:
        source = source if hasattr(source, "columns") else _NO_TABLE
        self.name, self._source = name, source
        self.ids: Array = source.rows if isinstance(source, PlainTable) else source.index.values
        self.size = len(self.ids)
        self._names = set(source.columns) if self.size else set()
        self._read = {key: values for (table, key), values in changes.items() if table == name}

    def __contains__(self, key: str) -> bool:
        return key in self._names or key in self._read

    def cells(self, key: str) -> Array:
        if key not in self._read:
            if not self.size:
                return self.ids
            if key not in self._names:
                raise InputError(f"the table {self.name} has no column {key}; add it")
            source = self._source
            cells: Any = (
                source.columns[key] if isinstance(source, PlainTable) else source[key].values
            )
            is_plain = isinstance(cells, np.ndarray)
            self._read[key] = cells if is_plain else cells.to_numpy(object, na_value=None)
        return self._read[key]

    def number(self, key: str, default: Any = np.nan) -> Floats:
        """The default stands in for a missing column and for empty cells."""
        if key not in self:
            return np.full(self.size, default, float)
        cells = self.cells(key)
        try:
            if cells.dtype.kind == "O":  # pandas has an empty value that float refuses
                cells = np.array([None if type(c).__name__ == "NAType" else c for c in cells])
            values = cells.astype(float, copy=False)
        except (TypeError, ValueError):
            raise InputError(f"{self.name}.{key} must hold numbers") from None
        if cells.dtype.kind in "iub" or default is np.nan:
            return values
        return np.where(np.isnan(values), default, values)

    def need(self, key: str, used: Any = True, positive: bool = False) -> Floats:
        """A column that must be filled in the rows that are used. Elsewhere a bad cell is 1."""
        self.cells(key)
        values = self.number(key)
        good = (values > 0) & (values < np.inf) if positive else np.isfinite(values)
        if good.all():
            return values
        self.require(good | ~np.asarray(used), f"{key} must be a {'positive ' * positive}number")
        return np.where(good, values, 1.0)

    def flag(self, key: str, default: bool = False) -> Array:
        if key in self and (cells := self.cells(key)).dtype == bool:
            return cells
        return self.number(key, default) != 0

    def text(self, key: str) -> Array:
        """As objects, to be compared with strings."""
        if key not in self:
            return np.full(self.size, "", object)
        return np.array([c if isinstance(c, str) else "" for c in self.cells(key).tolist()], object)

    def require(self, good: Any, complaint: str) -> None:
        if not good.all():
            raise InputError(f"{self.label(int(good.argmin()) % self.size)}: {complaint}")

    def label(self, row: Any) -> str:
        return f"{self.name} {self.ids[row]}"

    def rows_in(self, other: "Table", key: str, chosen: Any = slice(None)) -> Array:
        """The rows of another table that a column names."""
        wanted = self.need(key)[chosen].astype(np.int64)
        if not len(wanted):
            return wanted
        order = other.ids.argsort(kind="stable")
        rows = np.append(order, -1)[other.ids[order].searchsorted(wanted)]
        good = np.ones(self.size, bool)
        good[chosen] = np.append(other.ids, wanted.min() - 1)[rows] == wanted
        self.require(good, f"its {key} names no {other.name} of the net; correct it")
        return rows


def has_mag0_as_ratio(version: object) -> bool:
    """Before 3.4, pandapower took `mag0_percent` for a plain ratio."""
    return [int(part) for part in re.findall(r"\d{1,9}", str(version))[:2]] < [3, 4]


class Tables(dict[str, Table]):
    mag0_unit = 0.01

    def __init__(self, net: Net, settings: Settings, changes: Changes | None = None) -> None:
        self.net, self.settings, self.changes = net, settings, changes or {}

    def __missing__(self, name: str) -> Table:
        return self.setdefault(name, Table(name, self.net.get(name), self.changes))

    def refuse_unknown(self) -> None:
        for name, source in self.net.items():
            if name not in KNOWN and not name.startswith(("_", "res_")):
                is_table = hasattr(source, "columns") and "in_service" in source.columns
                if (
                    is_table
                    and (table := self[name]).size
                    and (on := table.flag("in_service")).any()
                ):
                    raise UnsupportedError(
                        f"{table.label(int(on.argmax()))} is not modelled by fastrlf; take it out "
                        "of service, or solve this net with pandapower"
                    )

    def by_step(self, table: Table, used: Array, steps: Floats, name: str, key: str) -> Floats:
        """A column of a table of characteristics, at the step of each element that is used."""
        source, found = self[name], np.full(table.size, np.nan)
        pairs = zip(source.number("id_characteristic"), source.number("step"), strict=True)
        values = dict(zip(pairs, source.number(key), strict=True))
        ids = table.number("id_characteristic_table")
        for row in np.flatnonzero(used).tolist():
            found[row] = values.get((ids[row], steps[row]), np.nan)
        table.require(
            ~(used & np.isnan(found)),
            f"{name} has no {key} for its id_characteristic_table and its step; add that row",
        )
        return found
