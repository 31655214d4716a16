"""A batch or a series in the nodal solver: its outputs, and the workers that fill them."""

from collections.abc import Callable, Collection

import numpy as np

from fastrlf.compiled.memory import result_array
from fastrlf.compiled.summary import SUMMARY_WIDTH
from fastrlf.compiled.types import Floats, ScenarioSource
from fastrlf.network.internal import AnyNetwork
from fastrlf.nodal.kernels.layout import Outputs
from fastrlf.nodal.load_flow import Settings
from fastrlf.nodal.model import Model
from fastrlf.nodal.prepared import Prepared
from fastrlf.nodal.results import conductors_of, flows_of, supply_of
from fastrlf.nodal.workers import BatchWorker, Job, SeriesWorker
from fastrlf.result.batch import BatchArrays
from fastrlf.result.summary import Summary


class NodalLanes:
    """The `Lanes` of this solver. For a series, one worker must take all rows in order."""

    doubts_failures = False

    def __init__(
        self,
        net: AnyNetwork,
        prepared: Prepared,
        count: int,
        wanted: Collection[str],
        settings: Settings,
    ) -> None:
        self._wanted = wanted
        self._series: SeriesWorker | None = None
        model = prepared.model
        positions = np.tile(prepared.controls.initial.positions, (count, 1))
        self._job = Job(
            net=net,
            prepared=prepared,
            settings=settings,
            out=_new_outputs(model, count, wanted),
            positions=positions,
            operations=np.zeros(positions.shape, int),
            stated_p=np.empty((count, len(model.generation.p) if "flows" in wanted else 0)),
            summary=Summary(net) if "summary" in wanted else None,
        )
        kept_nodes = prepared.circuit.count - prepared.circuit.grid.factors.kept
        # Each node is visited once for the results, and a kept one in the iterations too.
        self.effort = prepared.circuit.count + 2 * kept_nodes

    def worker(self) -> Callable[[slice, ScenarioSource], Floats]:
        if self._job.settings.step_hours is None:
            return BatchWorker(self._job).solve
        self._series = SeriesWorker(self._job)
        return self._series.solve

    def results(self) -> BatchArrays:
        job = self._job
        out = job.out
        arrays: BatchArrays = {
            "code": out.outcome[:, 0].astype(np.int8),
            "iterations": out.outcome[:, 1].astype(int),
            "control_state": job.positions,
            "operations": job.operations,
        }
        if "voltages" in self._wanted:
            arrays |= {"vm_pu": out.vm, "va_degree": out.va}
        if "flows" in self._wanted:
            arrays |= flows_of(job.net, job.prepared, out, job.stated_p) | supply_of(out)
        if "conductors" in self._wanted:
            arrays |= conductors_of(out)
        if job.summary is not None:
            arrays |= job.summary.results(out.summary) | supply_of(out)
        if self._series is not None:
            steps = len(out.outcome)
            state = self._series.runner.state
            arrays["final_network"] = job.prepared.controls.network_in(job.net, state, steps)
        return arrays


def _new_outputs(model: Model, count: int, wanted: Collection[str]) -> Outputs:
    def table(width: int, *groups: str) -> Floats:
        """A row for each scenario. It has no columns unless one of its groups is wanted."""
        is_wanted = any(group in wanted for group in groups)
        return result_array((count, width if is_wanted else 0))

    conductors = int(model.passive.branches["size"][: model.branches].sum())
    with_powers = "flows", "summary", "conductors"
    return Outputs(
        vm=table(model.shown, "voltages"),
        va=table(model.shown, "voltages"),
        p_from=table(model.branches, "flows"),
        q_from=table(model.branches, "flows"),
        p_to=table(model.branches, "flows"),
        q_to=table(model.branches, "flows"),
        unit_p=table(len(model.units), "flows"),
        unit_q=table(len(model.units), "flows"),
        p=table(conductors, "conductors"),
        q=table(conductors, "conductors"),
        i=table(conductors, "conductors"),
        angle=table(conductors, "conductors"),
        supply=table(2 * len(model.stored_inputs.source_vm), *with_powers),
        summary=table(SUMMARY_WIDTH, *with_powers),
        outcome=result_array((count, 2)),
    )
