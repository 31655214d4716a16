"""One solve by the nodal solver, and the results that follow from it."""

from functools import cached_property
from typing import Any

import numpy as np

from fastrlf.compiled.summary import CURTAILED, LOSS, NO_EXTREMES
from fastrlf.compiled.types import CONVERGED, Floats, Generation, Inputs
from fastrlf.network import Network
from fastrlf.network.internal import AnyNetwork
from fastrlf.network.limits import is_rated
from fastrlf.network.states import at_rest
from fastrlf.nodal import balanced
from fastrlf.nodal.kernels.layout import Outputs, Scenario
from fastrlf.nodal.model import starts_of
from fastrlf.nodal.runner import Prepared, Runner, Settings
from fastrlf.result.solution import FLOWS, History


def supply_of(out: Outputs) -> dict[str, Any]:
    return {
        "p_source_mw": out.supply[..., ::2],
        "q_source_mvar": out.supply[..., 1::2],
        "loss_mw": out.summary[..., LOSS],
    }


def flows_of(net: AnyNetwork, prepared: Prepared, out: Outputs, stated: Floats) -> dict[str, Any]:
    """By their public names. `stated` is the generators' P as it was given."""
    found: dict[str, Any] = dict(
        zip(FLOWS, (out.p_from, out.q_from, out.p_to, out.q_to), strict=True)
    )
    loads = len(prepared.model.own.p)
    made = Generation(out.unit_p[..., loads:], out.unit_q[..., loads:])
    if isinstance(net, Network):
        live = prepared.circuit.live[prepared.model.legs[loads:, 0]]
        return found | balanced.generator_power(net, live, stated, made, out.supply)
    drawn = {"p_load_mw": out.unit_p[..., :loads], "q_load_mvar": out.unit_q[..., :loads]}
    return found | drawn | {"p_gen_mw": made.p, "q_gen_mvar": made.q}


def conductors_of(out: Outputs) -> dict[str, Any]:
    return {"p_mw": out.p, "q_mvar": out.q, "i_ka": out.i, "i_degree": out.angle}


class NodalSolution:
    history: History | None = None
    _stored: Floats | None = None

    def __init__(
        self,
        net: AnyNetwork,
        prepared: Prepared,
        inputs: Inputs,
        settings: Settings,
        start: Floats | None,
    ) -> None:
        self._net, self._prepared, panel = net, prepared, prepared.panel
        self._generation = generation = prepared.model.generation
        if settings.controls and len(panel.stores):
            self._generation = generation = Generation(generation.p.copy(), generation.q)
            rows, stored = panel.store_generators, panel.initial.values[panel.stores]
            hours = settings.step_hours or 0.0
            generation.p[rows], self._stored = panel.batteries.run(
                generation.p[rows], stored, hours
            )
        self.runner = runner = Runner(prepared, settings)
        runner.doubts_start, scenario = start is not None, Scenario(*inputs, *generation)
        self.code, self.iterations, self._operations = runner.settle(
            net, scenario, prepared.start if start is None else start
        )
        out = runner.write(self.code, voltages=True)
        self.vm_pu, self.va_degree, self.reason = out.vm, out.va, runner.reason

    @cached_property
    def _powers(self) -> tuple[Outputs, Floats]:
        """And the squared loading of each branch."""
        loadings = np.zeros(self._prepared.model.branches)
        extremes = NO_EXTREMES._replace(loadings=loadings, per_allowed=np.ones(len(loadings)))
        return self.runner.write(self.code, powers=True, extremes=extremes), loadings

    def iterate_vm_pu(self) -> Floats:
        vm = self.runner.write(CONVERGED, voltages=True).vm
        return np.where(self.quantities("nodes")["is_phase"], vm, np.nan)

    def _controls(self) -> dict[str, Any]:
        state = self.runner.state
        if not self._net.controls or self.code != CONVERGED:
            return at_rest(self._net)
        # A snapshot has no time, so whatever follows it comes after every dead time.
        hours = self.runner.settings.step_hours
        panel = self._prepared.panel
        later = state._replace(
            values=state.values.copy(), open_for=state.open_for + 3600 * (hours or np.inf)
        )
        if self._stored is not None:
            later.values[panel.stores] = self._stored
        return {
            "control_state": later.values,
            "operations": self._operations,
            "final_network": panel.network_in(self._net, later, steps=int(hours is not None)),
            "settled_network": panel.network_in(self._net, state),
        }

    def quantities(self, group: str) -> dict[str, Any]:
        net, prepared = self._net, self._prepared
        if group == "controls":
            return self._controls()
        if group == "nodes":
            return {"is_phase": prepared.is_phase}
        out, loadings = self._powers
        if group == "conductors":
            return conductors_of(out)
        if group == "currents":
            known = is_rated(net) & (self.code == CONVERGED)
            return self._currents(out) | {
                "loading_percent": np.where(known, 100 * np.sqrt(loadings), np.nan)
            }
        found = supply_of(out) | {
            "loss_mw": float(out.summary[LOSS]),
            "curtailed_mw": out.summary[CURTAILED],
        }
        return found | flows_of(net, prepared, out, self._generation.p)

    def _currents(self, out: Outputs) -> dict[str, Any]:
        """The highest at each of a branch's first two terminals."""
        net = self._net
        if isinstance(net, Network) or not len(net.branch_ids):
            return {"i_from_ka": out.i[::2], "i_to_ka": out.i[1::2]}
        at_from, at_to = (
            np.maximum.reduceat(out.i * (net.conductor_terminal == end), starts_of(net.branch_size))
            for end in range(2)
        )
        return {"i_from_ka": at_from, "i_to_ka": at_to}
