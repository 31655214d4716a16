"""Check a balanced equivalent against OpenDSS's own solution of the circuit."""

import numpy as np

from fastrlf.errors import InputError, listing, warn
from fastrlf.io.opendss.equivalent.circuit import Circuit
from fastrlf.network import Network
from fastrlf.network.internal import places
from fastrlf.options import DEFAULT
from fastrlf.radial.tree import tree_of
from fastrlf.solving.single import solve_checked

# The sources' P and Q may each be off by this share of the apparent power, and by rounding.
_POWER_SHARE = 0.03
_ROUNDING_MVA = 1e-6
# These lie just above the worst of the feeders in docs/opendss.md.
_MEAN_ERROR_PU = 0.012
_LARGEST_ERROR_PU = 0.052


def note_on_loads(circuit: Circuit) -> str:
    """Sentences to end a warning with, on the loads that OpenDSS does not hold at their power."""
    beyond = {"vminpu": circuit.loads_below_vminpu, "vmaxpu": circuit.loads_above_vmaxpu}
    return "".join(
        f". OpenDSS treats {listing(names, len(names), 3)} as an impedance, being beyond {limit}, "
        "while the equivalent keeps the power constant"
        for limit, names in beyond.items()
        if names
    )


def warn_if_different(net: Network, circuit: Circuit, file: str) -> None:
    """Solve the equivalent, and warn if its voltages or its supply are far from OpenDSS's."""
    try:
        result = solve_checked(net, tree_of(net).stored_inputs, DEFAULT, None, check=False)
    except InputError as error:
        warn(f"OpenDSS solves {file}, but its equivalent cannot be solved: {error}")
        return
    if not result.converged:
        warn(f"OpenDSS solves {file}, but its equivalent has no solution{note_on_loads(circuit)}")
        return

    expected_vm = np.array([bus.mean_vm for bus in circuit.buses.values()])
    is_live = expected_vm > 0
    errors_pu = np.abs(np.nan_to_num(result.vm_pu) - expected_vm) * is_live
    mean_error_pu = errors_pu.sum() / max(is_live.sum(), 1)
    worst = int(errors_pu.argmax())
    voltages_differ = mean_error_pu > _MEAN_ERROR_PU or errors_pu[worst] > _LARGEST_ERROR_PU

    # OpenDSS reports a source's power at its bus, which is the far end of its impedance.
    impedances = np.isin(places(net).start, places(net).source)
    supplied = -complex(result.p_to_mw[impedances].sum(), result.q_to_mvar[impedances].sum())
    expected = circuit.supplied_mva
    gap_mva = max(abs(supplied.real - expected.real), abs(supplied.imag - expected.imag))
    supply_differs = gap_mva > _POWER_SHARE * abs(expected) + _ROUNDING_MVA

    if voltages_differ or supply_differs:
        warn(
            f"the equivalent of {file} differs from OpenDSS's solution: the sources give "
            f"{supplied.real:.4g} MW and {supplied.imag:.4g} Mvar in place of {expected.real:.4g} "
            f"and {expected.imag:.4g}, and the worst bus, {net.bus_ids[worst]}, has "
            f"{result.vm_pu[worst]:.4f} p.u. in place of {expected_vm[worst]:.4f}"
            f"{note_on_loads(circuit)}"
        )
