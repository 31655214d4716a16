"""Let the user's own controls act: solve, ask each of them, apply its changes, and solve again."""

import dataclasses
from collections import Counter
from collections.abc import Collection, Mapping

import numpy as np

from fastrlf.compiled.types import HUNTING, Floats
from fastrlf.errors import InputError, listing
from fastrlf.network import Control, Storage
from fastrlf.network.controls import custom_controls, is_custom
from fastrlf.network.internal import AnyNetwork, voltage_ids
from fastrlf.network.loads import warn_unsupplied
from fastrlf.network.states import at_rest, control_states, row_for
from fastrlf.options import Options
from fastrlf.result import Result
from fastrlf.result.batch import BatchArrays, as_batch_row, merge_rows
from fastrlf.result.single import solution_of
from fastrlf.result.solution import Group, History, Quantities, Solution
from fastrlf.solving.dispatch import reach_of, result_of
from fastrlf.solving.load_flow import load_flow
from fastrlf.solving.scenarios import BRANCH_STATES, VARYING, Scenarios

_MOST_ACTIONS = 1000  # of each control in one load flow; far more than any that settles needs
_MOST_VISITS = 2  # to the same state. A control that remembers may well come back once.
_LIMITS = {"vm_min_pu", "vm_max_pu", "max_loading_percent"}
_NO_CHANGE = 0.1  # of `tol`. A smaller change ends a control that only approaches its value.


def settle(net: AnyNetwork, options: Options, earlier: Result | None = None) -> Result:
    """The load flow at which no control wants a change. Its `network` has all their changes."""
    result = load_flow(net, reach_of(net).stored_inputs, options, earlier)
    iterations = result.iterations
    operations = np.array(result.operations)
    rows = [row for row, control in enumerate(net.controls) if is_custom(control)]
    visits = Counter[int]()
    touched: set[str] = set()

    turn = 0
    quiet_turns = 0
    while result.converged and quiet_turns < len(rows):
        row = rows[turn % len(rows)]
        turn += 1
        changed, columns = _after_action(result.network.controls[row], result, options.tol)
        if changed is None:
            quiet_turns += 1
            continue
        quiet_turns = 0
        operations[row] += 1
        touched.update(columns)
        state = _fingerprint(changed, touched)
        visits[state] += 1
        if visits[state] > _MOST_VISITS or operations[row] > _MOST_ACTIONS:
            names = [net.controls[other].name for other in rows if operations[other] > 1]
            hunting = _Hunting(result, names)
            return result_of(net, hunting, hunting.explain)
        result = load_flow(changed, reach_of(changed).stored_inputs, options, None)
        iterations += result.iterations
        operations += result.operations

    result.iterations = iterations
    vars(result)["operations"] = operations if result.converged else 0 * operations
    return result


def _after_action(
    control: Control, result: Result, tol: float
) -> tuple[AnyNetwork | None, list[str]]:
    """Ask a control to act. Returns the changed network, and the columns that it named.

    The network is None if the control wants no change, or only one that is too small to matter.
    """
    changes = control.act(result)
    if changes is None:
        return None, []
    if not isinstance(changes, Mapping):
        raise InputError(
            f"the control {control.name} returned {changes!r:.60}; `act` must return None, or "
            "changes for `replace` such as {'in_service': {32: False}}"
        )
    for key in changes.keys() & _LIMITS:
        raise InputError(
            f"the control {control.name} changes {key}, by which its results are judged; set that "
            "on the network"
        )
    present = _solution(result).quantities("controls")["settled_network"]
    assert isinstance(present, AnyNetwork)
    try:
        changed = present.replace(**changes)
    except InputError as error:
        raise InputError(f"the control {control.name}: {error}") from None
    if _element_counts(changed) != _element_counts(present):
        raise InputError(
            f"the control {control.name} adds or removes elements; let it change only their values"
        )
    is_same = all(_is_same(getattr(present, key), getattr(changed, key), tol) for key in changes)
    return None if is_same else changed, list(changes)


def _solution(result: Result) -> Solution:
    solution = solution_of(result)
    assert solution is not None
    return solution


def _element_counts(net: AnyNetwork) -> list[int]:
    tables = voltage_ids(net), net.branch_ids, net.source_bus, net.gen_bus, net.p_load_mw
    return [*map(len, tables), len(net.controls), len(custom_controls(net.controls))]


def _is_same(before: object, after: object, tol: float) -> bool:
    if not (isinstance(before, np.ndarray) and isinstance(after, np.ndarray)):
        return before == after
    if before.dtype.kind == "f":
        return np.allclose(before, after, rtol=0, atol=_NO_CHANGE * tol, equal_nan=True)
    return np.array_equal(before, after)


def _fingerprint(net: AnyNetwork, columns: Collection[str]) -> int:
    """A hash of these columns, and of the taps and switches that built-in controls move."""
    values = (getattr(net, key) for key in sorted({*columns, *BRANCH_STATES}))
    return hash(tuple(v.tobytes() if isinstance(v, np.ndarray) else repr(v) for v in values))


class _Hunting:
    """The `Solution` of controls that never settle. It has the shapes of their last result."""

    code = HUNTING
    history: History | None = None

    def __init__(self, last: Result, names: list[str]) -> None:
        self._last = _solution(last)
        self._net = last.network
        self.iterations = last.iterations
        self.vm_pu = np.nan * last.vm_pu
        self.va_degree = np.nan * last.va_degree
        self.reason = (
            f"the controls hunt, and never settle: {listing(names, len(names))}. Let `act` return "
            "None within a band, or freeze them with controls=False"
        )

    def quantities(self, group: Group) -> Quantities:
        if group == "controls":
            return at_rest(self._net)
        values = self._last.quantities(group)
        if group == "nodes":
            return values
        return {name: np.nan * np.asarray(value) for name, value in values.items()}

    def explain(self) -> str:
        return self.reason

    def iterate_vm_pu(self) -> Floats:
        return self._last.iterate_vm_pu()


def settle_scenarios(
    scenarios: Scenarios, wanted: Collection[str], options: Options
) -> BatchArrays:
    """Solve a batch or a series one scenario at a time, as each needs a result for `act`."""
    is_series = options.step_hours is not None
    arrays: BatchArrays = {}
    unsupplied: set[int] = set()
    most_lost_mw = 0.0
    state = scenarios.net
    for row in range(scenarios.count):
        scenarios.require_finite_powers(row)
        net = _with_inputs(state, scenarios, row, is_series)
        result = settle(net, options)
        part = as_batch_row(result, wanted)
        if result.converged:
            unsupplied.update(reach_of(result.network).unsupplied.tolist())
            most_lost_mw = max(most_lost_mw, result.unsupplied_mw)
        else:  # a failed scenario leaves the controls as they were
            part["control_state"] = control_states(net)[None]
        merge_rows(arrays, scenarios.count, np.array([row]), part)
        if is_series:
            state = result.final_network if result.converged else _one_step_on(net)
    if is_series:
        arrays["final_network"] = _without_inputs(state, scenarios)
    if unsupplied:
        amount = f"up to {most_lost_mw:.6g} MW"
        warn_unsupplied(scenarios.net, np.array(sorted(unsupplied)), amount, " in some scenarios")
    return arrays


def _with_inputs(net: AnyNetwork, scenarios: Scenarios, row: int, is_series: bool) -> AnyNetwork:
    """The network with what the caller states for one scenario. The rest stays as it is."""
    changes = {}
    for name in VARYING:
        values = scenarios.row(name, row)
        places = scenarios.stated_places(name)
        if is_series and name in BRANCH_STATES and row > 0:  # these are set when they change
            places = np.flatnonzero(values != scenarios.row(name, row - 1))
        changes[name] = np.array(getattr(net, name))
        changes[name][places] = values[places]
    if is_series and not scenarios.varies_generation:
        for control in net.controls:
            if isinstance(control, Storage) and control.schedule_mw:
                generator = row_for(net, control, "generator", control.generator)
                changes["gen_p_mw"][generator] = control.schedule_mw[0]
    return net.replace(**changes)


def _one_step_on(net: AnyNetwork) -> AnyNetwork:
    """The network after a step that failed, in which only the schedules have moved on."""
    controls = [
        dataclasses.replace(control, schedule_mw=np.roll(control.schedule_mw, -1).tolist())
        if isinstance(control, Storage)
        else control
        for control in net.controls
    ]
    return net.replace(controls=controls)


def _without_inputs(net: AnyNetwork, scenarios: Scenarios) -> AnyNetwork:
    """The network after a series, with its own powers and voltages in place of the last step's."""
    changes = {}
    for name in VARYING.keys() - BRANCH_STATES:
        places = scenarios.stated_places(name)
        changes[name] = np.array(getattr(net, name))
        changes[name][places] = getattr(scenarios.net, name)[places]
    return net.replace(**changes)
