"""What the columns of a profile file mean."""

import re
from collections.abc import Sequence

import numpy as np

from fastrlf.errors import InputError
from fastrlf.io.tables.cells import Cell, name_key
from fastrlf.io.tables.headers import is_harmless, squash
from fastrlf.kernels.layout import Floats
from fastrlf.network import Network

_TIMES = frozenset(
    "time timestamp datetime date t step timestep hour index zeit datum scenario timeutc".split()
)
_FACTORS = frozenset(
    "factor loadfactor scale scaling multiplier loadmult mult loadmultiplier".split()
)
_SOURCE = frozenset("sourcevmpu vmpu sourcevoltagepu".split())
_SCALES = {"p": {"mw": 1.0, "kw": 1e-3, "w": 1e-6}, "q": {"mvar": 1.0, "kvar": 1e-3, "var": 1e-6}}
_GAP, _UNIT = r"[\s_:.-]", r"[(\[]?(?P<unit>[mk]?(?:w|var))[)\]]?"
_POWERS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(?P<part>[pq])(?:{_GAP}*load)?{_GAP}*{_UNIT}{_GAP}+(?P<bus>.+)",
        rf"(?P<bus>.+?){_GAP}+(?P<part>[pq])(?:{_GAP}*load)?{_GAP}*{_UNIT}",
        rf"(?P<part>[pq])(?:{_GAP}+|(?=\d))(?P<bus>.+?){_GAP}+{_UNIT}",
        rf"(?P<part>[pq])(?:{_GAP}+|(?=\d))(?P<bus>.+)(?P<unit>)",
        rf"(?P<bus>.+?){_GAP}+(?P<part>[pq])(?P<unit>)",
    )
]
_EXAMPLE = "name a column time, and others load_factor, or p_mw_BUS and q_mvar_BUS"


def _power(name: Cell) -> re.Match[str] | None:
    return next(filter(None, (pattern.fullmatch(str(name)[:250]) for pattern in _POWERS)), None)


def header_score(cells: Sequence[Cell]) -> int:
    known = _TIMES | _FACTORS | _SOURCE
    return sum(squash(cell) in known or bool(_power(cell)) for cell in cells[:50]) * (
        len(cells) > 1
    )


class Columns:
    """`times` and `values` are positions in the header, and `loads` takes the values."""

    def __init__(self, net: Network, header: Sequence[str], ignore: Sequence[str]) -> None:
        self.net, self.header = net, header
        keys = [squash(name) for name in header]
        self.times = [keys.index(key) for key in ("date", "time") if key in keys]
        self.times = self.times or [next((k for k, key in enumerate(keys) if key in _TIMES), 0)]
        self.values: list[int] = []
        self._factor = self.source = -1
        self._by_bus: dict[str, dict[int, tuple[int, float]]] = {"p": {}, "q": {}}
        self._exact = {str(bus): row for row, bus in enumerate(net.bus_ids.tolist())}
        self._loose: dict[str, int] = {}
        for name, row in self._exact.items():
            self._loose[name_key(name)] = -1 if name_key(name) in self._loose else row
        ignored = {squash(name) for name in ignore} | _TIMES | {"", "indexlevel0"}
        for position, key in enumerate(keys):
            if position in self.times and (key in _FACTORS or _power(header[position])):
                raise InputError(f"there is no time column; {_EXAMPLE}")
            skipped = key in ignored or (is_harmless(key, "") and not _power(header[position]))
            if position not in self.times and not skipped:
                self._add(header[position], key)
                self.values.append(position)
        p, q = self._by_bus.values()
        for row in p.keys() ^ q.keys():
            raise InputError(
                f"bus {net.bus_ids[row]} has a column for only one of P and Q; give both"
            )
        if (p and self._factor >= 0) or not self.values:
            raise InputError(f"give either a load factor or P and Q by bus: {_EXAMPLE}")
        self._parts = [
            (
                list(part),
                [column for column, _ in part.values()],
                np.array([s for _, s in part.values()]),
            )
            for part in (p, q)
        ]

    def _add(self, name: str, key: str) -> None:
        column, power = len(self.values), _power(name)
        if key in _FACTORS and self._factor < 0:
            self._factor = column
        elif key in _SOURCE and self.source < 0:
            self.source = column
        elif power is None:
            raise InputError(
                f"the column {name!r:.60} is not understood; {_EXAMPLE}, or use --ignore"
            )
        else:
            part, bus = power["part"].lower(), power["bus"]
            row = self._exact.get(bus, self._loose.get(name_key(bus), -1))
            if row < 0:
                row = self._loose.get(name_key(re.sub(rf"(?i)^bus{_GAP}*", "", bus)), -1)
            if row < 0:
                raise InputError(
                    f"the column {name!r:.60} names the unknown bus {bus!r:.60}; correct it"
                )
            scale = _SCALES[part].get(power["unit"].lower())
            if scale is None:
                units = " or ".join(f"{part}_{unit}_{bus}" for unit in list(_SCALES[part])[:2])
                raise InputError(
                    f"the column {name!r} states no unit of {part.upper()}; write {units}"
                )
            if self._by_bus[part].setdefault(row, (column, scale))[0] != column:
                raise InputError(
                    f"the column {name!r} gives {part.upper()} of bus {bus} a second time"
                )

    def loads(self, values: Floats) -> tuple[Floats, Floats, Floats | None]:
        """The inputs of a batch. Buses without columns keep the network's loads."""
        factor = values[:, self._factor] if self._factor >= 0 else np.ones(len(values))
        p, q = np.outer(factor, self.net.p_load_mw), np.outer(factor, self.net.q_load_mvar)
        for loads, (rows, columns, scales) in zip((p, q), self._parts, strict=True):
            loads[:, rows] = values[:, columns] * scales
        return p, q, values[:, self.source] if self.source >= 0 else None
