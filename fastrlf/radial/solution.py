"""A point in the work array, and the results that follow from it."""

import numpy as np

from fastrlf.compiled.summary import LOSS, SUMMARY_WIDTH
from fastrlf.compiled.types import CONVERGED, Floats, Generation
from fastrlf.network import Network
from fastrlf.network.generators import divide_generation
from fastrlf.network.internal import places
from fastrlf.network.states import at_rest
from fastrlf.network.units import mva_per_ka, ratings_mva
from fastrlf.radial.flows import flows_for
from fastrlf.radial.kernels.layout import POINT, A, B, Outputs, V
from fastrlf.radial.kernels.outputs import powers_of_one
from fastrlf.radial.reduction import Reduction
from fastrlf.radial.tree import tree_of
from fastrlf.result.solution import Group, History, Quantities

_NOT_WANTED = np.empty(0)


class TreeSolution:
    """The `Solution` of a balanced network. It works out powers when they are first asked for.

    Args:
        work: The work array, which is that of the `reduction` if there is one.
        point: The slot at which the last iterate starts.
        voltages: The buses' magnitudes in p.u., and their angles in degrees.
    """

    history: History | None = None
    reason = ""
    _powers: Outputs | None = None

    def __init__(
        self,
        net: Network,
        work: Floats,
        point: int,
        code: int,
        iterations: int,
        voltages: tuple[Floats, Floats],
        reduction: Reduction | None = None,
    ) -> None:
        self._net = net
        self._work = work
        self._point = point
        self.code = code
        self.iterations = iterations
        self.vm_pu, self.va_degree = voltages
        self.reduction = reduction

    def quantities(self, group: Group) -> Quantities:
        """Work out a group of the result's attributes, by their public names."""
        net = self._net
        if group == "controls":
            return at_rest(net)
        powers = self._written_powers()
        if group == "flows":
            loss = {"loss_mw": float(powers.summary[LOSS])}
            return branch_powers(powers) | source_powers(net, powers.supply) | loss
        if group == "generators":
            return generator_powers(net, powers.supply)
        return self._currents(powers)

    def last_iterate(self) -> Floats:
        """(nodes + 1, 3) of a, b and v, with NaN for the spare node. It may be no solution."""
        work, point = self._on_whole_forest()
        count = len(tree_of(self._net).nodes)
        slots = work[point : point + POINT * count].reshape(count, POINT)
        return np.append(slots[:, [A, B, V]], np.full((1, 3), np.nan), axis=0)

    def iterate_vm_pu(self) -> Floats:
        """The buses' voltages at the last iterate, also if it is no solution."""
        _, _, v = self.last_iterate().T
        return np.sqrt(np.abs(v[tree_of(self._net).plan.node_of]))

    def _on_whole_forest(self) -> tuple[Floats, int]:
        """A work array of the whole forest, and the slot of the last iterate in it."""
        if self.reduction is None:
            return self._work, self._point
        return self.reduction.expand(tree_of(self._net).plan, self._work, self._point), 0

    def _written_powers(self) -> Outputs:
        if self._powers is None:
            net = self._net
            tree = tree_of(net)
            p_from, q_from, p_to, q_to = np.zeros((4, len(net.from_bus)))
            out = Outputs(
                vm=_NOT_WANTED,
                va=_NOT_WANTED,
                p_from=p_from,
                q_from=q_from,
                p_to=p_to,
                q_to=q_to,
                supply=np.empty(2 * tree.roots + len(tree.borders.records)),
                summary=np.empty(SUMMARY_WIDTH),
                outcome=_NOT_WANTED,
            )
            work, point = self._on_whole_forest()
            is_solved = self.code == CONVERGED
            powers_of_one(tree.plan, tree.extras, work, point, is_solved, flows_for(net), out)
            self._powers = out
        return self._powers

    def _currents(self, powers: Outputs) -> dict[str, Floats]:
        """Each branch's currents and loading. Here arrays have a row for each end."""
        net = self._net
        tree = tree_of(net)
        at = places(net)
        _, _, v_of_node = self.last_iterate().T
        v = v_of_node[tree.node_of[[at.start, at.end]]]
        v[:, tree.branch_node < 0] = 1.0  # no flow is no current, also where there is no voltage
        mva = np.hypot([powers.p_from, powers.p_to], [powers.q_from, powers.q_to])
        mva_at_nominal = mva / np.sqrt(np.abs(v))

        i_from_ka, i_to_ka = mva_at_nominal / _nan_for_none(np.array(mva_per_ka(net)))
        # The three ratings are those of the power and of the current at each end.
        rated = np.vstack([mva.max(axis=0), mva_at_nominal])
        uses = rated / _nan_for_none(np.array(ratings_mva(net)))
        loading_percent = 100 * np.fmax.reduce(uses)
        return {"i_from_ka": i_from_ka, "i_to_ka": i_to_ka, "loading_percent": loading_percent}


def _nan_for_none(values: Floats) -> Floats:
    """NaN in place of a base or a rating of 0, which means none."""
    return np.where(values > 0, values, np.nan)


def branch_powers(out: Outputs) -> dict[str, Floats]:
    """The flows by their public names."""
    return {
        "p_from_mw": out.p_from,
        "q_from_mvar": out.q_from,
        "p_to_mw": out.p_to,
        "q_to_mvar": out.q_to,
    }


def source_powers(net: Network, supply: Floats) -> dict[str, Floats]:
    """P and Q of each source, from Outputs.supply with any leading axes."""
    sources = supply[..., : 2 * len(net.source_bus)]
    return {"p_source_mw": sources[..., ::2], "q_source_mvar": sources[..., 1::2]}


def generator_powers(net: Network, supply: Floats) -> dict[str, Floats]:
    """P and Q of each generator, from Outputs.supply with any leading axes."""
    tree = tree_of(net)
    is_running = net.gen_in_service & (tree.node_of[places(net).gen] < len(tree.nodes))
    blank = 0.0 * supply[..., :1]  # NaN where the solve failed
    stated = Generation(net.gen_p_mw * is_running + blank, net.gen_q_mvar * is_running + blank)
    # The PV borders come last, and their power is drawn.
    pv_buses = tree.bus_of[tree.borders.pv_nodes].tolist()
    first_pv = supply.shape[-1] - len(pv_buses)
    q_of_pv_bus = {bus: -supply[..., first_pv + k] for k, bus in enumerate(pv_buses)}
    return divide_generation(net, is_running, stated, supply, q_of_pv_bus)
