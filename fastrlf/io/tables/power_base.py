"""The power on which the per-unit columns of the tables are based."""

from collections.abc import Iterable

import numpy as np

from fastrlf import checks
from fastrlf.compiled.types import Floats
from fastrlf.errors import InputError, listing
from fastrlf.io.tables.table import Table
from fastrlf.io.tables.vocabulary import BaseUnit


class PowerBase:
    """The base that the user or any table states. While nothing is per unit, 1 MVA serves."""

    def __init__(self, tables: Iterable[Table], option_mva: float | None) -> None:
        stated = set() if option_mva is None else {option_mva}
        for table in tables:
            values = table.values("base_mva", np.nan)
            stated.update(values[~np.isnan(values)].tolist())
        if len(stated) > 1:
            raise InputError(
                f"base_mva has several values ({listing(stated, len(stated))}); give one"
            )
        self._is_stated = bool(stated)
        self.mva = checks.positive("base_mva", stated.pop()) if stated else 1.0

    def require_stated(self, table: Table, quantity: str) -> None:
        """Refuse a per-unit column if its base is unknown."""
        if not self._is_stated:
            raise InputError(
                f"{table.place}the column for {quantity} is per unit; give its base with "
                "base_mva= (--base-mva)"
            )

    def powers(self, table: Table, quantity: str, default: float = 0.0) -> Floats:
        """A column in MW or Mvar, whatever its unit."""
        values = table.values(quantity, default)
        if not table.is_in(quantity, BaseUnit.PER_UNIT):
            return values
        self.require_stated(table, quantity)
        return values * self.mva
