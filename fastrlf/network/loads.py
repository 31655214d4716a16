"""Check the loads that a caller passes for one solve."""

from functools import partial

from fastrlf import checks
from fastrlf.compiled.types import Floats, Inputs, Integers
from fastrlf.errors import listing, warn
from fastrlf.labels import labelled_rows
from fastrlf.network.internal import (
    AnyNetwork,
    label_of,
    load_table,
    rows_of,
    voltage_ids,
    voltage_table,
)
from fastrlf.network.schema import FINITE


def _checked_loads(net: AnyNetwork, name: str, argument: object, stored: Floats) -> Floats:
    """A private copy of all loads. Labelled values replace the stored ones that they name."""
    table = load_table(net)[0]
    labelled = labelled_rows(argument)
    if labelled is None:
        array = checks.real_array(name, argument)
        # One number is refused. It would load every bus, and more likely means a total or a factor.
        loads = checks.column(name, array if array.ndim else array[None], len(stored), table)
    else:
        rows = rows_of(net, name, table, labelled.labels)
        loads = stored.copy()
        loads[rows] = checks.column(name, labelled.values, len(rows), "label")
    checks.require(FINITE.holds(loads), name, loads, partial(label_of, net, table), FINITE.wording)
    return loads


def checked_inputs(
    net: AnyNetwork, stored: Inputs, p_load_mw: object, q_load_mvar: object
) -> Inputs:
    """The inputs of one solve. None stands for the network's own loads."""
    p = stored.p
    q = stored.q
    if p_load_mw is not None:
        p = _checked_loads(net, "p_load_mw", p_load_mw, stored.p)
    if q_load_mvar is not None:
        q = _checked_loads(net, "q_load_mvar", q_load_mvar, stored.q)
    return Inputs(p, q, stored.source_vm)


def warn_unsupplied(net: AnyNetwork, rows: Integers, amount: str, when: str = "") -> None:
    """Warn of buses or nodes that no source reaches. `rows` are among the `voltage_ids`."""
    names = listing(voltage_ids(net)[rows], len(rows))
    noun = voltage_table(net)
    plural = "buses" if noun == "bus" else "nodes"
    subject = f"{noun} {names} is" if len(rows) == 1 else f"{plural} {names} are"
    warn(f"{subject} unsupplied{when}, with {amount} of lost load; the voltage there is NaN")
