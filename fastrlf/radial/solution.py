"""A point in the work array, and the results that follow from it."""

from typing import Any

import numpy as np

from fastrlf.compiled.types import CONVERGED, Array, Floats, Generation
from fastrlf.compiled.watch import LOSS, SUMMARY, Watch
from fastrlf.network import Network
from fastrlf.network.generators import divide_generation
from fastrlf.network.internal import places
from fastrlf.network.states import at_rest
from fastrlf.network.units import mva_per_ka
from fastrlf.radial.kernels import layout
from fastrlf.radial.kernels.layout import POINT, Batch, Outputs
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
    _flows: tuple[Outputs, Floats] | None = None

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

    def _outputs(self) -> tuple[Outputs, Floats]:
        """And the squared loading of each branch."""
        if self._flows is None:
            net, tree = self._net, tree_of(self._net)
            p_from, q_from, p_to, q_to, loadings = np.zeros((5, len(net.from_bus)))
            supply = np.empty(2 * tree.roots + len(tree.borders.records))
            out = Outputs(
                _NONE, _NONE, p_from, q_from, p_to, q_to, supply, np.empty(SUMMARY), _NONE
            )
            batch = Batch(tree.branches(net), _NONE, Watch(_NONE, _NONE, loadings))
            flows_of_one(tree.plan, tree.extras, *self._whole(), self.code == CONVERGED, batch, out)
            self._flows = out, loadings
        return self._flows

    def quantities(self, group: str) -> dict[str, Any]:
        net = self._net
        if group == "controls":
            return at_rest(net)
        if group == "iterate":
            return {"vm_pu": np.sqrt(np.abs(self.last_iterate()[tree_of(net).plan.node_of, 2]))}
        out, loadings = self._outputs()
        if group == "flows":
            return (
                flows_of(out)
                | source_power(net, out.supply)
                | {"loss_mw": float(out.summary[LOSS])}
            )
        if group == "generators":
            return generator_power(net, out.supply)
        tree, at = tree_of(net), places(net)
        v = self.last_iterate()[tree.node_of[[at.start, at.end]], 2]
        v[:, tree.branch_node < 0] = 1.0
        mva = np.hypot([out.p_from, out.p_to], [out.q_from, out.q_to])
        base = np.array(mva_per_ka(net))
        i_from, i_to = mva / np.sqrt(np.abs(v)) / np.where(base > 0, base, np.nan)
        known = is_rated(tree.branches(net)) & (self.code == CONVERGED)
        loading = np.where(known, 100 * np.sqrt(loadings), np.nan)
        return {"i_from_ka": i_from, "i_to_ka": i_to, "loading_percent": loading}


def is_rated(branches: Array) -> Array:
    return branches["per_power"] + branches["per_current_from"] + branches["per_current_to"] > 0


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
