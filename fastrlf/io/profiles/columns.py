"""Decide from its header what each column of a profile file holds."""

from collections.abc import Mapping, Sequence

from fastrlf.errors import InputError
from fastrlf.io.profiles import headers
from fastrlf.io.profiles.headers import BusFinder, Part, Power, TimeRole
from fastrlf.io.tables.headers import squash

_EXAMPLE = "name a column time, and others load_factor, or p_kw_BUS and q_kvar_BUS"


class Columns:
    """The positions of the columns in the header, by what they hold. None is a column left out.

    The wide layout has a row for each step, and names the buses in its headers. The long layout
    has a row for each step and bus, and a column of buses.
    """

    def __init__(self, header: Sequence[str], buses: BusFinder, ignore: Sequence[str]) -> None:
        self.header = header
        self._buses = buses
        ignored = {squash(name) for name in ignore} - {""}
        keys = {
            position: squash(name)
            for position, name in enumerate(header)
            if squash(name) not in ignored
        }

        self.times = _time_columns(keys)
        self.time_is_guessed = False  # whether a first column of unknown name was taken for it
        self.bus = self._bus_column(keys)
        self.factor: int | None = None
        self.source_voltage: int | None = None
        self.powers: dict[int, Power] = {}
        for position, key in keys.items():
            if position != self.bus and key not in headers.ANY_TIME_HEADER:
                self._assign(position, key)

        self._check_powers()
        self._check_no_load_passes_for_time(keys)
        self._check_layout()

    @property
    def numbers(self) -> list[int]:
        """The columns that hold numbers: the factor, the source voltage, and then the powers."""
        leading = [column for column in (self.factor, self.source_voltage) if column is not None]
        return leading + list(self.powers)

    def _bus_column(self, keys: Mapping[int, str]) -> int | None:
        bus_headers = headers.BUS_HEADERS
        if self._buses.noun == "load" and len(self.header) > 2:
            bus_headers |= {"load"}  # elsewhere this word heads a power
        return next((position for position, key in keys.items() if key in bus_headers), None)

    def _assign(self, position: int, key: str) -> None:
        """Note what a column holds whose header names neither the time nor the buses."""
        name = self.header[position]
        if key in headers.FACTOR_HEADERS and self.factor is None:
            self.factor = position
        elif key in headers.SOURCE_VOLTAGE_HEADERS and self.source_voltage is None:
            self.source_voltage = position
        elif key and (power := self._power_in(name)) is not None:
            self.powers[position] = power
        elif position == 0 and not self.times and not headers.mentions_power(name):
            self.times = {TimeRole.STAMP: position}
            self.time_is_guessed = bool(key) and not headers.is_remark(name)
        elif name and not headers.is_remark(name):
            raise self.not_understood(position)

    def _power_in(self, name: str) -> Power | None:
        if self.bus is None:
            power = headers.power_at_bus(name, self._buses)
        else:
            power = headers.power_without_bus(name)
        if power is None:
            return None
        # "Note 1" is a remark though there is a bus 1. "Zone" is a load if a bus has that name.
        is_plainly_at_bus = power.bus is not None and not power.unknown_words
        return power if is_plainly_at_bus or not headers.is_remark(name) else None

    def not_understood(self, position: int) -> InputError:
        """The error for a column. It offers --ignore only where that cannot lose a load."""
        name = self.header[position]
        noun = self._buses.noun
        if headers.is_weather_or_price(name):
            advice = "it has no bearing on a load flow, so leave it out with --ignore"
        elif self.bus is not None:
            advice = (
                f"beside a column that names the {noun}, give all its power in two columns such "
                "as p_kw and q_kvar (negative for generation)"
            )
        elif headers.power_without_bus(name) is not None:
            advice = (
                f"it gives a power, but names no {noun}. Add that, as in p_kw_BUS, or give a "
                "column load_factor that scales all loads"
            )
        else:
            advice = f"{_EXAMPLE} (negative for generation)"
        return InputError(f"the column {name!r:.60} is not understood; {advice}")

    def _check_powers(self) -> None:
        """Refuse unknown buses, a power that comes twice, and words that may not mean a load."""
        # An unknown word, as in "Kunde-18", stands for "load" only if every power has the same.
        wordings = {power.unknown_words for power in self.powers.values()}
        seen: set[tuple[Part, int | None]] = set()
        for position, power in self.powers.items():
            column = f"the column {self.header[position]!r:.60}"
            if power.unknown_words and len(wordings) > 1:
                raise self.not_understood(position)
            if power.bus is None and self.bus is None:
                raise InputError(
                    f"{column} names the unknown {self._buses.noun} "
                    f"{power.bus_as_written!r:.60}; correct it"
                )
            if (power.part, power.bus) in seen:
                raise InputError(f"{column} gives {power.part} a second time; add the two up")
            seen.add((power.part, power.bus))

    def _check_no_load_passes_for_time(self, keys: Mapping[int, str]) -> None:
        """Where bare names head the loads, "H" may be the hour or the bus of that name."""
        if not any(self._buses.knows(self.header[position]) for position in self.powers):
            return
        for position, key in keys.items():
            name = self.header[position]
            if key in headers.ANY_TIME_HEADER and self._buses.knows(name):
                raise InputError(
                    f"the column {name!r} may hold a time or the {self._buses.noun} of that name; "
                    f"call it p_{name} if it is a load, and else give it another name for a time"
                )

    def _check_layout(self) -> None:
        has_both = bool(self.powers) and self.factor is not None
        if has_both or not self.numbers:
            raise InputError(f"give either a load factor or the loads by bus: {_EXAMPLE}")
        if self.bus is not None and not (self.times and self.powers):
            raise InputError("a table with a column of buses needs a time and P in each row too")


def _time_columns(keys: Mapping[int, str]) -> dict[TimeRole, int]:
    """The position of each column that is part of the time. `keys` are the squashed headers."""
    first_position = {key: position for position, key in reversed(list(keys.items()))}
    columns = {}
    for role, spellings in headers.TIME_HEADERS.items():
        present = [key for key in spellings if key in first_position]
        if present:
            columns[role] = first_position[present[0]]
    return columns
