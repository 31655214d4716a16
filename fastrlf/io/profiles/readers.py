"""Stream a profile file in chunks. Only its times are held whole."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array, Floats
from fastrlf.errors import InputError
from fastrlf.io.files import naming
from fastrlf.io.profiles import times as clock
from fastrlf.io.profiles.cells import Labels
from fastrlf.io.profiles.columns import Columns, Loads, Reading
from fastrlf.io.profiles.headers import Names
from fastrlf.io.profiles.sources import open_source
from fastrlf.io.profiles.times import Times
from fastrlf.network import Network
from fastrlf.network.internal import AnyNetwork, load_table

_PIVOT_CELLS = 2_000_000
_DAY = np.timedelta64(1, "D")


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    with naming(path):
        try:
            yield
        except Exception as error:
            if not type(error).__module__.startswith("pyarrow"):
                raise
            raise InputError(f"this is no readable Parquet file ({error})") from None


def _joint(columns: Sequence[Labels], count: int) -> tuple[list[tuple[str, ...]], Array, Array]:
    """The distinct rows of some columns, where each first stands, and which one each row has."""
    key = np.zeros(count, np.int64)
    for column in columns:
        key = np.unique(key * len(column.texts) + column.codes, return_inverse=True)[1]
    first = np.unique(key, return_index=True)[1]
    order = first.argsort()
    texts = (
        [column.texts[code] for code in column.codes[first[order]].tolist()] for column in columns
    )
    return list(zip(*texts, strict=True)), first[order], order.argsort()[key]


class Profiles:
    """Opening checks the header and all the times. `chunks` then checks the numbers."""

    times: Times
    loads: Loads

    def __init__(self, path: Path, net: AnyNetwork, reading: Reading) -> None:
        self._path, self._reading, self._net = path, reading, net
        self._table, self._ids = load_table(net)
        names = net.bus_name.tolist() if isinstance(net, Network) else []
        self._names = Names(self._ids.tolist(), names, self._table)
        self._zone = clock.zone_of(reading.timezone) if reading.timezone else None
        with _reading(path):
            self._source = source = open_source(path, self._names, reading)
            try:
                self._columns = columns = Columns(source.header, self._names, reading.ignore)
                if columns.bus < 0:
                    self.loads = Loads(net, columns, list(columns.powers.values()), reading)
            except InputError as error:
                raise InputError(f"{source.place}{error}") from None
            self._open_long() if columns.bus >= 0 else self._open_wide()

    def _readings(self, rows: Array, texts: Sequence[Sequence[str]]) -> tuple[list[Times], str]:
        """The ways to read the times, and a cell on which they differ."""
        if not len(rows):
            raise InputError("there are no rows below the header")
        if not texts:
            return [Times(np.arange(1.0, len(rows) + 1))], ""
        by_role = dict(zip(self._columns.times, texts, strict=True))
        found = clock.readings_of(rows, by_role, self._reading.date_order)
        unequal = found[0].values != found[-1].values
        at = unequal.argmax()
        return found, f"row {rows[at]}: {texts[0][at]!r}" if unequal.any() else ""

    def _in_utc(self, rows: Array, found: Sequence[Times]) -> list[tuple[Times, Array]]:
        """For each reading that the zone allows, its earlier and its later meaning."""
        if self._zone is None or found[0].zoned:
            return [(each, each.values) for each in found]
        allowed, errors = [], []
        for each in found:
            try:
                early, late = clock.in_utc(rows, each.values, self._zone)
                allowed.append((Times(early, True), late))
            except InputError as error:
                errors.append(error)
        if not allowed:
            raise errors[0]
        return allowed

    def _open_wide(self) -> None:
        positions, numbers = list(self._columns.times.values()), [np.zeros(0, int)]
        texts: list[list[str]] = [[] for _ in positions]
        for rows, columns in self._source.labels(positions, self._columns.values):
            numbers.append(rows)
            for cells, column in zip(texts, columns, strict=True):
                cells += [column.texts[code] for code in column.codes.tolist()]
        rows = np.concatenate(numbers)
        found, example = self._readings(rows, texts)
        candidates = []
        for early, late in self._in_utc(rows, found):
            # The hour that comes twice takes its later meaning once the clock has gone back.
            again = np.append(False, early.values[1:] <= np.maximum.accumulate(early.values)[:-1])
            candidates.append((rows, Times(np.where(again, late, early.values), early.zoned)))
        self.times = candidates[clock.settle(candidates, self._reading, example)][1]

    def _keys(self) -> Iterator[tuple[Array, Array, Array]]:
        """For the rows of the long layout: their numbers, time stamps and buses."""
        columns = self._columns
        for rows, (buses, *labels) in self._source.labels(
            [columns.bus, *columns.times.values()], columns.values
        ):
            found = np.array([self._names.find(text) for text in buses.texts])[buses.codes]
            if (found < 0).any():
                at = found.argmin()
                name = buses.texts[buses.codes[at]]
                raise InputError(
                    f"row {rows[at]}: the {self._table} {name!r:.60} is unknown; correct it"
                )
            stamps, first, codes = _joint(labels, len(rows))
            pairs = zip(stamps, rows[first].tolist(), strict=True)
            known = [
                self._stamps.setdefault(stamp, (len(self._stamps), row))[0] for stamp, row in pairs
            ]
            yield rows, np.array(known)[codes], found

    def _open_long(self) -> None:
        self._stamps: dict[tuple[str, ...], tuple[int, int]] = {}  # their number and first row
        listed = np.zeros(len(self._ids), bool)
        for _, _, buses in self._keys():
            listed[buses] = True
        rows = np.array([row for _, row in self._stamps.values()], int)
        found, example = self._readings(rows, list(zip(*self._stamps, strict=True)))
        candidates, places = [], []
        for early, late in self._in_utc(rows, found):
            both = np.concatenate([early.values, late])
            steps, first, place = np.unique(both, return_index=True, return_inverse=True)
            candidates.append((np.tile(rows, 2)[first], Times(steps, early.zoned)))
            places.append(place.reshape(2, -1))
        chosen = clock.settle(candidates, self._reading, example)
        self.times, (self._early, self._late) = candidates[chosen][1], places[chosen]
        self._buses = np.flatnonzero(listed)
        powers = [
            p._replace(bus=bus)
            for p in self._columns.powers.values()
            for bus in self._buses.tolist()
        ]
        self.loads = Loads(self._net, self._columns, powers, self._reading)

    def _checked(self) -> Iterator[tuple[Array, Floats]]:
        columns, source = self._columns, self.loads.source
        for rows, values in self._source.numbers(columns.values):
            if not (values.max() < checks.LARGEST and values.min() > -checks.LARGEST):
                row, column = np.argwhere(~(np.abs(values) < checks.LARGEST))[0]
                name = columns.header[columns.values[column]]
                raise InputError(
                    f"row {rows[row]}: {name!r} is empty or not finite; fill in the gap"
                )
            if source >= 0 and (low := values[:, source] <= 0).any():
                raise InputError(f"row {rows[low.argmax()]}: the source voltage must be positive")
            yield rows, values

    def _placed(self) -> Iterator[tuple[Array, Array, Array]]:
        """Row numbers, steps and buses. Around a clock change, the order of the rows decides."""
        twice, values = self._early != self._late, self.times.values
        near = np.zeros(len(twice), bool)
        for moment in values[self._early[twice]]:
            near |= np.abs(values[self._early] - moment) < _DAY
        last: dict[int, int] = {}
        for rows, stamps, buses in self._keys():
            steps = self._early[stamps]
            for k in np.flatnonzero(near[stamps]).tolist():
                before = last.get(buses[k], -1)
                steps[k] = last[buses[k]] = steps[k] if steps[k] > before else self._late[stamps[k]]
                if steps[k] <= before:
                    raise InputError(
                        f"row {rows[k]}: an hour comes twice when the clocks go back, so the rows "
                        "of each bus must be in time order there; sort them"
                    )
            yield rows, steps, buses

    def _pivoted(self) -> Iterator[Floats]:
        """The long layout as rows of steps, through a temporary file."""
        count = len(self._buses)
        shared = int(self.loads.source >= 0)
        parts = len(self._columns.powers)
        steps, width = len(self.times.values), shared + parts * count
        with tempfile.TemporaryFile() as file:
            blank = np.full(width, np.nan).tobytes()
            # A full disk is an error here, and no crash later.
            file.writelines(blank for _ in range(steps))
            file.flush()
            batches, waiting = self._checked(), np.zeros((0, shared + parts))
            for rows, at, buses in self._placed():
                while len(waiting) < len(rows):
                    waiting = np.concatenate([waiting, next(batches)[1]])
                values, waiting = waiting[: len(rows)], waiting[len(rows) :]
                # Anew for each batch, to free its pages.
                table = np.memmap(file, float, "r+", shape=(steps, width))
                column = shared + self._buses.searchsorted(buses)
                repeated = np.ones(len(rows), bool)
                repeated[np.unique(at * width + column, return_index=True)[1]] = False
                repeated |= ~np.isnan(table[at, column])
                if repeated.any():
                    k = repeated.argmax()
                    raise InputError(
                        f"row {rows[k]}: {self._table} {self._ids[buses[k]]} has this time twice; "
                        "add the two up, or give --timezone if the clocks go back"
                    )
                for part in range(parts):
                    table[at, column + part * count] = values[:, shared + part]
                if shared:
                    table[at, 0] = np.where(np.isnan(table[at, 0]), values[:, 0], table[at, 0])
                    if (differs := table[at, 0] != values[:, 0]).any():
                        raise InputError(
                            f"row {rows[differs.argmax()]}: this time has two source voltages; "
                            "give one"
                        )
                del table
            file.seek(0)
            for start in range(0, steps, height := max(_PIVOT_CELLS // width, 1)):
                block = np.frombuffer(file.read(8 * width * height)).reshape(-1, width)
                for step, column in np.argwhere(np.isnan(block[:, shared:]))[:1]:
                    raise InputError(
                        f"{self._table} {self._ids[self._buses[column % count]]} has no row for "
                        f"the time {self.times.values[start + step].item()}; add it"
                    )
                yield block

    def chunks(self) -> Iterator[tuple[Array, Floats]]:
        """Times, and the rows of values that `loads` takes."""
        with _reading(self._path):
            start, is_long = 0, self._columns.bus >= 0
            for values in self._pivoted() if is_long else (v for _, v in self._checked()):
                yield self.times.values[start : (start := start + len(values))], values

    @property
    def step_hours(self) -> float | None:
        """The usual length of a step, unless the steps are only numbered."""
        values = self.times.values
        if values.dtype.kind not in "Mm" or len(values) < 2:
            return None
        hours = np.diff(values) / np.timedelta64(1, "h")
        return float(np.median(hours % 24 if values.dtype.kind == "m" else hours)) or None

    def steps(self, height: int) -> Iterator[tuple[Array, dict[str, Any]]]:
        """Times, and the arguments of `solve_series` for them."""
        for times, values in self.chunks():
            for start in range(0, len(values), height):
                yield times[start : start + height], self.loads(values[start : start + height])
