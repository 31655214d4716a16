"""A dataset's nodes, branches and appliances, as both kinds of network need them.

Values are per unit on 1 MVA and the nodes' rated voltages. An appliance is power-grid-model's word
for what stands at one node: a load, a generator, a shunt or a source.
"""

from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Booleans, Complexes, Floats, Integers
from fastrlf.io.grid_model import branches, transformers
from fastrlf.io.grid_model.branches import Sections
from fastrlf.io.grid_model.components import Dataset, DatasetError, HostError
from fastrlf.io.grid_model.fields import DEMAND_SIGNS, POWERS, THREE_WINDING, TWO_SIDED
from fastrlf.network.matrices import in_phases

APPLIANCES = (*DEMAND_SIGNS, "shunt", "source")
# What an input may leave for the updates to give, and what stands in for it until then.
SET_POINTS = {
    **{(name, power): 0.0 for name in DEMAND_SIGNS for power in POWERS},
    ("source", "u_ref"): 1.0,
}
# No source is taken as stiffer than this, which changes no digit and keeps its admittance in range.
LEAST_SOURCE_IMPEDANCE_PU = 1e-20

_SAME_VOLTAGE = 1e-8  # the share by which the host lets the nodes of a line differ
_USUAL_SK_VA = 1e10
_USUAL_RX_RATIO = 0.1
_SECTIONS = {
    "line": branches.line_sections,
    "asym_line": branches.asym_line_sections,
    "link": branches.link_sections,
    "generic_branch": branches.generic_sections,
    "transformer": transformers.transformer_sections,
}


class LoadType(IntEnum):
    CONSTANT_POWER = 0
    CONSTANT_IMPEDANCE = 1
    CONSTANT_CURRENT = 2


class Sources(NamedTuple):
    """The sources that are on."""

    names: list[str]
    nodes: Integers
    z: Complexes
    vm_pu: Floats
    va_degree: Floats


def stated_column(dataset: Dataset, name: str, attribute: str) -> Floats:
    """An attribute of a component, with stand-ins for the set points that are not given."""
    return dataset[name].get(attribute, SET_POINTS.get((name, attribute), np.nan))


def powers_per_element(name: str) -> int:
    """How many values of P a load or a generator states."""
    return 3 if name.startswith("asym") else 1


class Grid:
    """A checked dataset, in which nodes and branches go by their positions.

    A three-winding transformer is three branches, from its nodes to a star point.

    Attributes:
        kv: The rated voltage of each node, and then of each star point.
        branch_rows: Which branches stand for each component. `sections` is in the same order.
        ends: (2, branches), the nodes at the from and the to end.
        closed: (2, branches), whether each end is connected.
        rate_mva: The rating of each branch, or 0. Likewise `rate_ka`.
        nodes_of: For each kind of appliance, the node of each.
        is_on: For each kind of appliance, the status of each.
        load_types: For each kind of load and generator, the `LoadType` of each.
        source_rows: The sources that are on.
    """

    def __init__(self, dataset: Dataset, frequency_hz: float) -> None:
        self.dataset = dataset
        self.node_count = dataset["node"].size
        self.kv = dataset["node"].need("u_rated", positive=True) / 1e3

        self.branch_rows: dict[str, slice] = {}
        self.sections: list[Sections] = []
        self.ends: Integers = np.zeros((2, 0), np.int64)
        self.closed: Booleans = np.zeros((2, 0), bool)
        self.rate_mva: Floats = np.zeros(0)
        self.rate_ka: Floats = np.zeros(0)
        for name in TWO_SIDED:
            if dataset[name].size:
                self._add_two_sided(name, frequency_hz)
        if dataset[THREE_WINDING].size:
            self._add_three_winding()

        self.nodes_of = {name: dataset.node_rows(name) for name in APPLIANCES}
        self.is_on = {name: dataset[name].need("status") != 0 for name in APPLIANCES}
        self.load_types = {
            name: dataset[name].need_code("type", len(LoadType)) for name in DEMAND_SIGNS
        }
        self.source_rows = np.flatnonzero(self.is_on["source"])

    def _add_two_sided(self, name: str, frequency_hz: float) -> None:
        component = self.dataset[name]
        ends = np.array([self.dataset.node_rows(name, f"{end}_node") for end in ("from", "to")])
        kv = self.kv[ends]
        if name in ("line", "asym_line"):
            is_level = np.abs(kv[0] - kv[1]) <= _SAME_VOLTAGE * kv[1]
            component.require(is_level, "its nodes differ in u_rated", HostError.CONFLICT_VOLTAGE)
        self._add_branches(
            name,
            ends,
            closed=np.array([component.need(f"{end}_status") != 0 for end in ("from", "to")]),
            sections=_SECTIONS[name](component, kv, frequency_hz),
            rate_mva=component.get("sn", 0) / 1e6,
            rate_ka=component.get("i_n", 0) / 1e3,
        )

    def _add_three_winding(self) -> None:
        units = self.dataset[THREE_WINDING]
        nodes = np.array([self.dataset.node_rows(THREE_WINDING, f"node_{side}") for side in "123"])
        star_points = len(self.kv) + np.arange(units.size)
        self.kv = np.append(self.kv, self.kv[nodes[0]])
        ends = np.array([nodes.ravel(), np.tile(star_points, 3)])
        is_connected = np.concatenate([units.need(f"status_{side}") != 0 for side in "123"])
        self._add_branches(
            THREE_WINDING,
            ends,
            closed=np.array([is_connected, np.ones_like(is_connected)]),
            sections=transformers.three_winding_sections(units, self.kv[ends]),
            rate_mva=np.concatenate([units.need(f"sn_{side}") for side in "123"]) / 1e6,
            rate_ka=np.zeros(nodes.size),
        )

    def _add_branches(
        self,
        name: str,
        ends: Integers,
        closed: Booleans,
        sections: Sections,
        rate_mva: Floats,
        rate_ka: Floats,
    ) -> None:
        self.branch_rows[name] = slice(self.branch_count, self.branch_count + ends.shape[1])
        self.sections.append(sections)
        self.ends = np.hstack([self.ends, ends])
        self.closed = np.hstack([self.closed, closed])
        self.rate_mva = np.append(self.rate_mva, rate_mva)
        self.rate_ka = np.append(self.rate_ka, rate_ka)

    @property
    def branch_count(self) -> int:
        return self.ends.shape[1]

    def branch_names(self) -> list[str]:
        """Such as "line 3", or "three_winding_transformer 8 2" for the arm of side 2."""
        names = []
        for name in self.branch_rows:
            ids = self.dataset[name].ids.tolist()
            for side in (" 1", " 2", " 3") if name == THREE_WINDING else ("",):
                names += [f"{name} {element_id}{side}" for element_id in ids]
        return names

    @cached_property
    def sources(self) -> Sources:
        rows = self.source_rows
        if not len(rows):
            raise DatasetError("no source is switched on; give one the status 1")
        component = self.dataset["source"]
        short_circuit_va = self._source_values("sk", _USUAL_SK_VA)
        rx_ratio = component.get("rx_ratio", _USUAL_RX_RATIO)
        component.require(np.isfinite(rx_ratio) | ~self.is_on["source"], "rx_ratio must be finite")
        z: Array = 1e6 / short_circuit_va * (rx_ratio[rows] + 1j) / np.hypot(rx_ratio[rows], 1)
        return Sources(
            names=[f"source {source_id}" for source_id in component.ids[rows].tolist()],
            nodes=self.nodes_of["source"][rows],
            z=z,
            vm_pu=self._source_values("u_ref", SET_POINTS["source", "u_ref"]),
            va_degree=np.degrees(component.get("u_ref_angle", 0)[rows]),
        )

    def _source_values(self, attribute: str, default: float) -> Floats:
        """An attribute of the sources that are on, which must be positive."""
        component = self.dataset["source"]
        values = component.get(attribute, default)
        is_valid = np.isfinite(values) & (values > 0)
        component.require(
            is_valid | ~self.is_on["source"], f"{attribute} must be a positive number"
        )
        return values[self.source_rows]

    @cached_property
    def source_matrices(self) -> Complexes:
        """The (sources, 3, 3) admittances between the phases of those that are on."""
        positive = 1 / self.sources.z[:, None, None]
        zero = positive / self._source_values("z01_ratio", 1)[:, None, None]
        return in_phases(zero, positive, positive)

    def shunt_admittances(self, sequence: int) -> Complexes:
        """The admittance of each shunt in the sequence 0 or 1. One that is off has none."""
        shunts = self.dataset["shunt"]
        siemens = shunts.need(f"g{sequence}") + 1j * shunts.need(f"b{sequence}")
        return siemens * self.kv[self.nodes_of["shunt"]] ** 2 * self.is_on["shunt"]

    @cached_property
    def shunt_matrices(self) -> Complexes:
        """The (shunts, 3, 3) admittances between phases."""
        positive = self.shunt_admittances(1)[:, None, None]
        return in_phases(self.shunt_admittances(0)[:, None, None], positive, positive)

    def demand_weights(self, name: str) -> Floats:
        """For each power that a kind of load or generator states, the MW drawn for each W."""
        return (DEMAND_SIGNS[name] * 1e-6 * self.is_on[name]).repeat(powers_per_element(name))

    def demands(self, name: str, power: str) -> Floats:
        """Each stated "p_specified" or "q_specified" of a component, as MW or Mvar drawn."""
        return self.demand_weights(name) * stated_column(self.dataset, name, power).ravel()
