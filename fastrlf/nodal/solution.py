"""One solve by the nodal solver, and the results that follow from it."""

from functools import cached_property

import numpy as np

from fastrlf.compiled.summary import CURTAILED, LOSS, NO_EXTREMES
from fastrlf.compiled.types import CONVERGED, Floats, Inputs
from fastrlf.network import Network
from fastrlf.network.internal import AnyNetwork
from fastrlf.network.limits import is_rated
from fastrlf.network.states import at_rest
from fastrlf.nodal.kernels.layout import Outputs, Scenario
from fastrlf.nodal.load_flow import Settings
from fastrlf.nodal.model import starts_of
from fastrlf.nodal.prepared import Prepared
from fastrlf.nodal.results import conductors_of, flows_of, supply_of
from fastrlf.nodal.runner import Runner
from fastrlf.result.solution import Group, History, Quantities


class NodalSolution:
    """A `Solution`. It solves when it is made, from the usual start unless one is given."""

    history: History | None = None

    def __init__(
        self,
        net: AnyNetwork,
        prepared: Prepared,
        inputs: Inputs,
        settings: Settings,
        start: Floats | None,
    ) -> None:
        self._net = net
        self._prepared = prepared
        self._gen_p, gen_q = prepared.model.generation
        self._stored_mwh: Floats | None = None  # in the batteries, after this solve
        if settings.controls and prepared.controls.batteries is not None:
            self._limit_batteries(settings.step_hours or 0.0)

        self.runner = runner = Runner(prepared, settings)
        runner.doubts_start = start is not None
        scenario = Scenario(*inputs, self._gen_p, gen_q)
        settled = runner.settle(net, scenario, prepared.start if start is None else start)
        self.code, self.iterations, self._operations = settled
        self.reason = runner.reason
        out = runner.write(self.code, voltages=True)
        self.vm_pu = out.vm
        self.va_degree = out.va

    def _limit_batteries(self, hours: float) -> None:
        controls = self._prepared.controls
        assert controls.batteries is not None
        generators = controls.batteries.generators
        stored_mwh = controls.initial.positions[controls.battery_rows]
        p_mw, self._stored_mwh = controls.batteries.run(self._gen_p[generators], stored_mwh, hours)
        self._gen_p = self._gen_p.copy()
        self._gen_p[generators] = p_mw

    def iterate_vm_pu(self) -> Floats:
        vm_pu = self.runner.write(CONVERGED, voltages=True).vm
        return np.where(self._prepared.is_phase, vm_pu, np.nan)

    def quantities(self, group: Group) -> Quantities:
        if group == "controls":
            return self._controls()
        if group == "nodes":
            return {"is_phase": self._prepared.is_phase}
        if group == "currents":
            return self._currents()
        out, _ = self._powers
        if group == "conductors":
            return conductors_of(out)
        return {
            **supply_of(out),
            **flows_of(self._net, self._prepared, out, self._gen_p),
            "loss_mw": float(out.summary[LOSS]),
            "curtailed_mw": float(out.summary[CURTAILED]),
        }

    @cached_property
    def _powers(self) -> tuple[Outputs, Floats]:
        """All outputs but the voltages, and the squared use of each branch's rating."""
        uses = np.zeros(self._prepared.model.branches)
        extremes = NO_EXTREMES._replace(loadings=uses, per_allowed=np.ones(len(uses)))
        return self.runner.write(self.code, powers=True, extremes=extremes), uses

    def _controls(self) -> Quantities:
        net = self._net
        if not net.controls or self.code != CONVERGED:
            return at_rest(net)
        controls = self._prepared.controls
        hours = self.runner.settings.step_hours
        later = controls.after(self.runner.state, hours, self._stored_mwh)
        return {
            "control_state": later.positions,
            "operations": self._operations,
            "final_network": controls.network_in(net, later, steps=int(hours is not None)),
            "settled_network": controls.network_in(net, self.runner.state),
        }

    def _currents(self) -> Quantities:
        """The loadings, and the highest current at each of a branch's first two terminals."""
        net = self._net
        out, uses = self._powers
        if isinstance(net, Network) or not len(net.branch_ids):
            at_from = out.i[::2]
            at_to = out.i[1::2]
        else:
            starts = starts_of(net.branch_size)
            at_from = np.maximum.reduceat(out.i * (net.conductor_terminal == 0), starts)
            at_to = np.maximum.reduceat(out.i * (net.conductor_terminal == 1), starts)
        is_known = is_rated(net) & (self.code == CONVERGED)
        loading = np.where(is_known, 100 * np.sqrt(uses), np.nan)
        return {"i_from_ka": at_from, "i_to_ka": at_to, "loading_percent": loading}
