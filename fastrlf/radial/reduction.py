"""The exact reduction of a radial network to its loaded nodes, and the way back."""

from typing import NamedTuple

import numpy as np

from fastrlf.compiled.types import Array, Booleans, Floats
from fastrlf.radial.kernels.contraction import contract
from fastrlf.radial.kernels.layout import NODE, PART, POINT, RECOVERY, A, B, Blocks, Plan, V
from fastrlf.radial.plans import blocks_of, make_plan

# A reduction must pay for its preparation and for the recovery of the voltages it removed.
_FEWEST_NODES = 200
_MOST_KEPT = 0.8


class Reduction(NamedTuple):
    """A plan without the unloaded nodes. It holds for loads that leave them empty."""

    plan: Plan
    removed: Booleans  # for each bus, whether it is left out
    recovery: Array  # for each node of the whole forest
    parts: Array  # likewise
    blocks: Blocks | None = None

    def holds_for(self, p: Floats, q: Floats) -> bool:
        """Whether these loads of the buses leave the removed ones empty."""
        return not (np.logical_or(p, q) & self.removed).any()

    def expand(self, whole: Plan, work: Floats, point: int) -> Floats:
        """A work array of the whole forest, whose first point is this one of the reduced forest."""
        # Each node's voltage and series current, over the voltage that its section starts from.
        recovery = self.recovery
        section = point + POINT * recovery["node"]
        t = work[section + A] - 1j * work[section + B]
        voltage = recovery["c"] - recovery["d"] * t
        current = self.parts["e"] + self.parts["f"] * t
        behind_tap = voltage + (whole.nodes["r"] + 1j * whole.nodes["x"]) * current
        a_minus_jb = current / behind_tap
        v_section_start = work[point + POINT * recovery["parent"] + V]

        expanded = np.zeros(whole.size)
        slots = expanded[: POINT * len(whole.nodes)].reshape(-1, POINT)
        slots[:, A] = a_minus_jb.real
        slots[:, B] = -a_minus_jb.imag
        slots[:, V] = v_section_start * (voltage.real**2 + voltage.imag**2)
        # Of the loads, the outputs need those at the sources only.
        expanded[whole.loads :][: 2 * whole.roots] = work[self.plan.loads :][: 2 * whole.roots]
        return expanded


def reduce_plan(whole: Plan, p: Floats, q: Floats, generation: Floats) -> Reduction | None:
    """The reduction for the buses that these loads leave empty, or None if it would not pay.

    `generation` is (2, nodes) of constant p and q. Arrays by node get an entry for the spare one.
    """
    count = len(whole.nodes)
    if count < _FEWEST_NODES:
        return None
    must_stay = np.append(generation.any(axis=0), False)
    must_stay[whole.node_of[np.logical_or(p, q)]] = True
    must_stay[: whole.roots] = True
    if np.count_nonzero(must_stay) > _MOST_KEPT * count:
        return None

    parts = np.zeros(count, PART)
    parts["kept"] = must_stay[:count]
    nodes = np.zeros(count, NODE)
    recovery = np.zeros(count + 1, RECOVERY)
    kept_count = contract(whole.nodes, whole.roots, parts, nodes, recovery)
    if kept_count > _MOST_KEPT * count:
        return None

    # Removed nodes go to the reduced forest's spare node, as the whole one's spare does.
    spare = kept_count
    recovery["node"][count] = recovery["parent"][count] = spare
    place_of = np.where(np.append(parts["kept"], 0), recovery["node"], np.int32(spare))
    kept_generation = np.zeros((2, kept_count + 1))
    kept_generation[:, place_of[:count]] = generation
    node_of = place_of[whole.node_of]
    is_removed = node_of == spare

    plan = make_plan(
        nodes[:kept_count].copy(), whole.roots, node_of, kept_generation[:, :spare], whole.per_mva
    )
    plan = plan._replace(
        buses_read=plan.buses_read[~is_removed], recovery=recovery.take(whole.node_of)
    )
    return Reduction(plan, is_removed, recovery[:count], parts, blocks_of(plan))
