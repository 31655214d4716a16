"""Turn the numbers of a profile file into the arguments of `solve_series`."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypedDict

import numpy as np

from fastrlf.compiled.types import Floats, Sparse
from fastrlf.errors import InputError
from fastrlf.io.profiles.columns import Columns
from fastrlf.io.profiles.headers import UNIT_SCALES, Part, Power
from fastrlf.io.profiles.options import ProfileOptions
from fastrlf.network.internal import AnyNetwork, label_of, load_table
from fastrlf.solving.input_tables import Picked


class SeriesInputs(TypedDict):
    """The arguments of `solve_series` that a profile file gives."""

    p_load_mw: Picked
    q_load_mvar: Picked
    source_vm_pu: Floats | None


class Term(NamedTuple):
    """The P or Q of one bus, in MW or Mvar, is a column of the numbers times a weight."""

    column: int
    weight: float


class Loads:
    """Says which column of numbers drives which load. Other buses keep the network's loads.

    The numbers have a row for each step. Their columns are the load factor and the source voltage,
    if the file has these, and then one for each of `powers`.
    """

    def __init__(
        self, net: AnyNetwork, columns: Columns, powers: Sequence[Power], options: ProfileOptions
    ) -> None:
        self._net = net
        self._options = options
        self._source_column = None
        if columns.source_voltage is not None:
            self._source_column = columns.numbers.index(columns.source_voltage)

        if columns.factor is None:
            first_power_column = len(columns.numbers) - len(columns.powers)
            p_terms, q_terms = self._power_terms(powers, first_power_column)
        else:
            p_terms = _factor_terms(net.p_load_mw)
            q_terms = _factor_terms(net.q_load_mvar)
        self._p = _sparse_loads(p_terms, net.p_load_mw)
        self._q = _sparse_loads(q_terms, net.q_load_mvar)

    def inputs(self, numbers: Floats) -> SeriesInputs:
        """The arguments for some steps. They refer to `numbers`, and copy nothing."""
        source_vm_pu = None if self._source_column is None else numbers[:, self._source_column]
        return SeriesInputs(
            p_load_mw=Picked(self._p._replace(values=numbers)),
            q_load_mvar=Picked(self._q._replace(values=numbers)),
            source_vm_pu=source_vm_pu,
        )

    def _power_terms(
        self, powers: Sequence[Power], first_column: int
    ) -> tuple[dict[int, Term], dict[int, Term]]:
        """The terms of P and of Q, by bus. A bus without Q gets it from the power factor."""
        self._check_complete(powers)
        p_terms: dict[int, Term] = {}
        q_terms: dict[int, Term] = {}
        for column, power in enumerate(powers, first_column):
            assert power.bus is not None  # `Columns` has refused unknown ones
            terms = p_terms if power.part is Part.P else q_terms
            terms[power.bus] = Term(column, self._unit_scale(power))
        for bus, p_term in p_terms.items():
            if bus not in q_terms:
                q_terms[bus] = Term(p_term.column, p_term.weight * self._q_over_p(bus))
        return p_terms, q_terms

    def _check_complete(self, powers: Sequence[Power]) -> None:
        """Refuse Q without P, and ask at once for all the flags that the file needs."""
        with_p = _buses_with(Part.P, powers)
        with_q = _buses_with(Part.Q, powers)
        if with_q - with_p:
            label = self._label(min(with_q - with_p))
            raise InputError(f"{label} has only one of P and Q; add its P")

        requests = []
        if self._options.unit is None and not all(power.unit for power in powers):
            requests.append("the loads state no unit, so give it with --unit kw (or mw, w)")
        if self._options.power_factor is None and with_p - with_q:
            requests.append(
                f"{self._label(min(with_p - with_q))} has only one of P and Q, so give a power "
                "factor with --power-factor 0.95, or keep each bus's own with --power-factor keep"
            )
        if requests:
            raise InputError("; ".join(requests))

    def _unit_scale(self, power: Power) -> float:
        """What turns a column into MW or Mvar. With --unit kw, Q is in kvar: the same scale."""
        return UNIT_SCALES[power.unit or str(self._options.unit)]

    def _q_over_p(self, bus: int) -> float:
        power_factor = self._options.power_factor
        if isinstance(power_factor, float):
            return math.tan(math.acos(power_factor))
        if self._net.p_load_mw[bus] == 0:
            raise InputError(
                f"{self._label(bus)} has no active load in the network, and so no power factor to "
                "keep; give one, as in --power-factor 0.95"
            )
        return float(self._net.q_load_mvar[bus] / self._net.p_load_mw[bus])

    def _label(self, bus: int) -> str:
        table, _ = load_table(self._net)
        return label_of(self._net, table, bus)


def _buses_with(part: Part, powers: Sequence[Power]) -> set[int]:
    return {power.bus for power in powers if power.part is part and power.bus is not None}


def _factor_terms(network_loads: Floats) -> dict[int, Term]:
    """Each load is the network's own times the load factor, which is the first column."""
    loaded_buses = np.flatnonzero(network_loads).tolist()
    return {bus: Term(column=0, weight=network_loads[bus]) for bus in loaded_buses}


def _sparse_loads(terms: Mapping[int, Term], network_loads: Floats) -> Sparse:
    """The terms in the solvers' form, as yet without any numbers."""
    buses = np.array(list(terms), np.int64)
    unchanging_loads = np.array(network_loads)
    unchanging_loads[buses] = 0.0
    return Sparse(
        values=np.zeros((0, 0)),
        columns=np.array([term.column for term in terms.values()], np.int64),
        weights=np.array([term.weight for term in terms.values()], float),
        places=buses,
        constant=unchanging_loads,
    )
