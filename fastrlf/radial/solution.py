"""A point in the work array, and the results that follow from it."""

from typing import Any

import numpy as np

from fastrlf.compiled.summary import LOSS, SUMMARY_WIDTH
from fastrlf.compiled.types import CONVERGED, Floats, Generation
from fastrlf.network import Network
from fastrlf.network.generators import divide_generation
from fastrlf.network.internal import places
from fastrlf.network.states import at_rest
from fastrlf.network.units import mva_per_ka, ratings_mva
from fastrlf.radial.flows import flows_for
from fastrlf.radial.kernels import layout
from fastrlf.radial.kernels.layout import POINT, Outputs
from fastrlf.radial.kernels.outputs import flows_of_one
from fastrlf.radial.plans import Reduction
from fastrlf.radial.tree import tree_of
from fastrlf.result.solution import FLOWS, History

_NONE = np.empty(0)


class TreeSolution:
    """`point` is the offset of the last iterate in `work`, which may be that of a reduction."""

    history: History | None = None
    reason = ""
    reduction: Reduction | None = None
    _flows: Outputs | None = None

    def __init__(
        self,
        net: Network,
        work: Floats,
        point: int,
        code: int,
        iterations: int,
        voltages: tuple[Floats, Floats],
    ) -> None:
        self._net, self._work, self._point = net, work, point
        self.code, self.iterations, (self.vm_pu, self.va_degree) = code, iterations, voltages

    @classmethod
    def from_format_1(cls, net: Network, old: dict[str, Any]) -> "TreeSolution":
        """Its work array is laid out as today's. Convert it here if that ever changes."""
        work, point, reduction = old["_found"]
        found = cls(
            net,
            np.array(work),
            point,
            old["_code"],
            old["iterations"],
            (old["vm_pu"], old["va_degree"]),
        )
        if reduction is not None:
            found.reduction = Reduction(layout.Plan(*reduction[0]), *reduction[1:])
        return found

    def _whole(self) -> tuple[Floats, int]:
        """A work array of the whole forest, and the offset of the last iterate in it."""
        if self.reduction is None:
            return self._work, self._point
        return self.reduction.expand(tree_of(self._net).plan, self._work, self._point), 0

    def last_iterate(self) -> Floats:
        """Rows of a, b and v for each node, and NaN for the spare one. It may be no solution."""
        (work, point), count = self._whole(), len(tree_of(self._net).nodes)
        rows = work[point : point + POINT * count].reshape(count, POINT)
        return np.append(rows[:, [layout.A, layout.B, layout.V]], np.full((1, 3), np.nan), axis=0)

    def iterate_vm_pu(self) -> Floats:
        return np.sqrt(np.abs(self.last_iterate()[tree_of(self._net).plan.node_of, 2]))

    def _outputs(self) -> Outputs:
        if self._flows is None:
            net, tree, solved = self._net, tree_of(self._net), self.code == CONVERGED
            supply = np.empty(2 * tree.roots + len(tree.borders.records))
            flows = np.zeros((4, len(net.from_bus)))
            out = Outputs._make([_NONE, _NONE, *flows, supply, np.empty(SUMMARY_WIDTH), _NONE])
            flows_of_one(tree.plan, tree.extras, *self._whole(), solved, flows_for(net), out)
            self._flows = out
        return self._flows

    def quantities(self, group: str) -> dict[str, Any]:
        net = self._net
        if group == "controls":
            return at_rest(net)
        out = self._outputs()
        if group == "flows":
            loss = float(out.summary[LOSS])
            return flows_of(out) | source_power(net, out.supply) | {"loss_mw": loss}
        if group == "generators":
            return generator_power(net, out.supply)
        tree, at = tree_of(net), places(net)
        v = self.last_iterate()[tree.node_of[[at.start, at.end]], 2]
        v[:, tree.branch_node < 0] = 1.0
        mva = np.hypot([out.p_from, out.p_to], [out.q_from, out.q_to])
        base = np.array(mva_per_ka(net))
        current = mva / np.sqrt(np.abs(v))  # as MVA at 1 p.u.
        i_from, i_to = current / np.where(base > 0, base, np.nan)
        ratings = np.array(ratings_mva(net))
        uses = np.vstack([mva.max(axis=0), current]) / np.where(ratings > 0, ratings, np.nan)
        loading = 100 * np.fmax.reduce(uses)
        return {"i_from_ka": i_from, "i_to_ka": i_to, "loading_percent": loading}


def flows_of(out: Outputs) -> dict[str, Any]:
    return dict(zip(FLOWS, (out.p_from, out.q_from, out.p_to, out.q_to), strict=True))


def source_power(net: Network, supply: Floats) -> dict[str, Any]:
    sources = supply[..., : 2 * len(net.source_bus)]
    return {"p_source_mw": sources[..., ::2], "q_source_mvar": sources[..., 1::2]}


def generator_power(net: Network, supply: Floats) -> dict[str, Any]:
    """P and Q of each generator, from Outputs.supply with any leading axes."""
    tree = tree_of(net)
    running = net.gen_in_service & (tree.node_of[places(net).gen] < len(tree.nodes))
    blank = 0.0 * supply[..., :1]  # NaN where the solve failed
    p, q = net.gen_p_mw * running + blank, net.gen_q_mvar * running + blank
    held = tree.bus_of[tree.borders.pv_nodes].tolist()
    totals = {bus: -supply[..., k - len(held)] for k, bus in enumerate(held)}
    return divide_generation(net, running, Generation(p, q), supply, totals)
