"""Stream a profile file in chunks of steps. Only its times are held whole."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Array
from fastrlf.errors import InputError
from fastrlf.io.files import naming
from fastrlf.io.profiles.cells import NumberBatch
from fastrlf.io.profiles.columns import Columns
from fastrlf.io.profiles.headers import BusFinder
from fastrlf.io.profiles.loads import Loads, SeriesInputs
from fastrlf.io.profiles.long_layout import LongLayout
from fastrlf.io.profiles.options import ProfileOptions
from fastrlf.io.profiles.sources import open_source
from fastrlf.io.profiles.timeline import usual_step_hours
from fastrlf.io.profiles.wide_layout import WideLayout
from fastrlf.network import Network
from fastrlf.network.internal import AnyNetwork, load_table


class Profiles:
    """A profile file. Opening it checks the header and all times; `steps` checks the numbers."""

    def __init__(self, path: Path, net: AnyNetwork, options: ProfileOptions) -> None:
        self._path = path
        buses = _bus_finder(net)
        with _naming_file(path):
            self._source = open_source(path, buses, options)
            with self._naming_header():
                self._columns = Columns(self._source.header, buses, options.ignore)

            self._layout: WideLayout | LongLayout
            if self._columns.bus is None:
                self._layout = WideLayout(self._source, self._columns, options)
            else:
                self._layout = LongLayout(self._source, self._columns, buses, options)
            with self._naming_header():
                self._loads = Loads(net, self._columns, self._layout.powers, options)

        self.times = self._layout.times
        self.step_hours = usual_step_hours(self.times)

    def steps(self, most_steps: int) -> Iterator[tuple[Array, SeriesInputs]]:
        """The times of up to `most_steps` steps at a time, with their arguments."""
        first_step = 0
        with _naming_file(self._path):
            for block in self._layout.by_step(self._checked_numbers()):
                for start in range(0, len(block), most_steps):
                    numbers = block[start : start + most_steps]
                    times = self.times.values[first_step : first_step + len(numbers)]
                    first_step += len(numbers)
                    yield times, self._loads.inputs(numbers)

    def _checked_numbers(self) -> Iterator[NumberBatch]:
        positions = self._columns.numbers
        for batch in self._source.numbers(positions):
            self._require_finite(batch)
            if self._columns.source_voltage is not None:
                is_bad = batch.values[:, positions.index(self._columns.source_voltage)] <= 0
                if is_bad.any():
                    row_number = batch.row_numbers[is_bad.argmax()]
                    raise InputError(f"row {row_number}: the source voltage must be positive")
            yield batch

    def _require_finite(self, batch: NumberBatch) -> None:
        if batch.values.min() > -checks.LARGEST and batch.values.max() < checks.LARGEST:
            return
        row, column = np.argwhere(~(np.abs(batch.values) < checks.LARGEST))[0]
        name = self._columns.header[self._columns.numbers[column]]
        raise InputError(
            f"row {batch.row_numbers[row]}: {name!r} is empty or not finite; fill in the gap"
        )

    @contextmanager
    def _naming_header(self) -> Iterator[None]:
        """Put the header's row in front of the errors raised inside."""
        try:
            yield
        except InputError as error:
            raise InputError(f"{self._source.header_place}{error}") from None


def _bus_finder(net: AnyNetwork) -> BusFinder:
    """For the buses of a balanced network, or the loads of an unbalanced one."""
    noun, ids = load_table(net)
    names = net.bus_name.tolist() if isinstance(net, Network) else []
    return BusFinder(ids.tolist(), names, noun)


@contextmanager
def _naming_file(path: Path) -> Iterator[None]:
    """Put the file's name in front of the errors raised inside, and explain PyArrow's."""
    with naming(path):
        try:
            yield
        except MemoryError:  # PyArrow has one too, and it says nothing about the file
            raise
        except Exception as error:
            # Told by its module, as PyArrow is optional and slow to import.
            if not type(error).__module__.startswith("pyarrow"):
                raise
            raise InputError(f"this is no readable Parquet file ({error})") from None
