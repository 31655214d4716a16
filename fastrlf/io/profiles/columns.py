"""Sort the columns of a profile file, and turn their values into the inputs of a batch."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fastrlf.compiled.types import Floats, Sparse
from fastrlf.errors import InputError
from fastrlf.io.profiles import headers
from fastrlf.io.profiles.headers import SCALES, Names, Power
from fastrlf.io.tables.headers import is_harmless, squash
from fastrlf.network.internal import AnyNetwork, label_of, load_table
from fastrlf.solving.tables import Picked

_EXAMPLE = "name a column time, and others load_factor, or p_kw_BUS and q_kvar_BUS"


class Reading(NamedTuple):
    """What the user says about a profile file."""

    ignore: Sequence[str] = ()
    decimal: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    allow_gaps: bool = False
    unit: str | None = None  # of P; Q has the one that goes with it
    power_factor: float | str | None = None  # or "keep"
    timezone: str | None = None


def _time_columns(keys: Sequence[str]) -> dict[str, int]:
    """The columns that make up the time, by their role."""

    def first(words: Sequence[str]) -> int:
        return next((keys.index(word) for word in words if word in keys), -1)

    found = {"date": first(headers.DATES), "time": first(headers.STAMPS)}
    found |= {part: first(words.split()) for part, words in headers.PARTS.items()}
    found["counter"] = first(headers.COUNTERS)
    return {role: position for role, position in found.items() if position >= 0}


class Columns:
    """Positions in the header. `bus` is that of the long layout's buses, and else -1."""

    def __init__(self, header: Sequence[str], names: Names, ignore: Sequence[str]) -> None:
        ignored = {squash(name) for name in ignore} - {""}
        keys = ["" if squash(name) in ignored else squash(name) for name in header]
        self.header, self.times, self._table = header, _time_columns(keys), names.table
        labels = headers.BUSES | ({"load"} if names.table == "load" and len(keys) > 2 else set())
        self.bus = next((k for k, key in enumerate(keys) if key in labels), -1)
        self.factor = self.source = -1
        self.powers: dict[int, Power] = {}
        for position, (name, key) in enumerate(zip(header, keys, strict=True)):
            if position == self.bus or key in headers.TIMES or squash(name) in ignored:
                continue
            power = headers.bare_power(name) if self.bus >= 0 else headers.power_at_bus(name, names)
            if key in headers.FACTORS and self.factor < 0:
                self.factor = position
            elif key in headers.SOURCE and self.source < 0:
                self.source = position
            elif (
                key
                and power is not None
                and not (is_harmless(key, "") and (power.other or power.bus < 0))
            ):
                self.powers[position] = power
            elif position == 0 and not self.times:
                self.times = {"time": 0}
            elif key and not is_harmless(key, ""):
                raise self._not_understood(position)
        self._check_powers()
        self.values = [k for k in (self.factor, self.source) if k >= 0] + list(self.powers)
        if (self.powers and self.factor >= 0) or not self.values:
            raise InputError(f"give either a load factor or the loads by bus: {_EXAMPLE}")
        if self.bus >= 0 and not (self.times and self.powers):
            raise InputError("a table with a column of buses needs a time and P in each row too")

    def _not_understood(self, position: int) -> InputError:
        name = self.header[position]
        return InputError(
            f"the column {name!r:.60} is not understood; {_EXAMPLE} (negative for generation), or "
            "leave it out with --ignore"
        )

    def _check_powers(self) -> None:
        # An unknown word stands for "load" only if no column says otherwise.
        words = {power.other for power in self.powers.values()}
        seen: set[tuple[str, int]] = set()
        for position, power in self.powers.items():
            name = self.header[position]
            if power.other and len(words) > 1:
                raise self._not_understood(position)
            if power.bus < 0 and self.bus < 0:
                raise InputError(
                    f"the column {name!r:.60} names the unknown {self._table} "
                    f"{power.written!r:.60}; correct it"
                )
            if (power.part, power.bus) in seen:
                raise InputError(
                    f"the column {name!r:.60} gives {power.part.upper()} a second time"
                )
            seen.add((power.part, power.bus))


class Loads:
    """Takes rows of values: the factor and the source voltage if there are any, then the powers."""

    def __init__(
        self, net: AnyNetwork, columns: Columns, powers: Sequence[Power], reading: Reading
    ) -> None:
        self._net, self._has_factor = net, columns.factor >= 0
        self.source = int(self._has_factor) if columns.source >= 0 else -1
        first = self._has_factor + (columns.source >= 0)
        units = {"p": reading.unit, "q": reading.unit and reading.unit.replace("w", "var")}
        p, q = (
            {
                each.bus: (first + k, SCALES[part].get(each.unit or units[part] or ""))
                for k, each in enumerate(powers)
                if each.part == part
            }
            for part in "pq"
        )
        for bus in q.keys() - p.keys():
            raise InputError(f"{self._label(bus)} has only one of P and Q; add its P")
        lacking, wanted = [bus for bus in p if bus not in q], []
        if any(scale is None for _, scale in (*p.values(), *q.values())):
            wanted.append("the loads state no unit, so give it with --unit kw (or mw, w)")
        if lacking and reading.power_factor is None:
            wanted.append(
                f"{self._label(lacking[0])} has only one of P and Q, so give a power factor with "
                "--power-factor 0.95, or keep each bus's own with --power-factor keep"
            )
        if wanted:
            raise InputError("; ".join(wanted))
        for bus in lacking:
            q[bus] = p[bus][0], (p[bus][1] or 0.0) * self._ratio(bus, reading.power_factor)
        self._parts = [self._part(p, net.p_load_mw), self._part(q, net.q_load_mvar)]

    def _part(self, found: Mapping[int, tuple[int, float | None]], own: Floats) -> Sparse:
        """Without its values. Buses that have no column keep the network's loads."""
        if self._has_factor:
            found = {bus: (0, own[bus]) for bus in np.flatnonzero(own).tolist()}
        buses, constant = np.array(list(found), int), np.array(own)
        constant[buses] = 0.0
        columns, weights = np.array(list(found.values()), float).reshape(-1, 2).T
        return Sparse(np.zeros((0, 0)), columns.astype(int), weights, buses, constant)

    def _label(self, bus: int) -> str:
        return label_of(self._net, load_table(self._net)[0], bus)

    def _ratio(self, bus: int, power_factor: float | str | None) -> float:
        """Q over P."""
        if isinstance(power_factor, float):
            return math.tan(math.acos(power_factor))
        if not self._net.p_load_mw[bus]:
            raise InputError(
                f"{self._label(bus)} has no active load in the network, and so no power factor to "
                "keep; give one, as in --power-factor 0.95"
            )
        return float(self._net.q_load_mvar[bus] / self._net.p_load_mw[bus])

    def __call__(self, values: Floats) -> dict[str, Any]:
        """The arguments of `solve_series`."""
        p, q = (Picked(part._replace(values=values)) for part in self._parts)
        source = values[:, self.source] if self.source >= 0 else None
        return {"p_load_mw": p, "q_load_mvar": q, "source_vm_pu": source}
