"""Check a balanced equivalent against OpenDSS's own solution of the circuit."""

import numpy as np

from fastrlf.errors import InputError, listing, warn
from fastrlf.io.opendss.elements import Circuit
from fastrlf.network import Network
from fastrlf.network.internal import places
from fastrlf.options import DEFAULT
from fastrlf.radial.tree import tree_of
from fastrlf.solving.single import solve_checked

_POWER_SHARE = 0.03
# Just above the worst of the feeders in docs/opendss.md.
_MEAN_ERROR_PU, _LARGEST_ERROR_PU = 0.012, 0.052


def band_note(circuit: Circuit) -> str:
    """Names the loads that OpenDSS does not hold at their power."""
    return "".join(
        f". OpenDSS treats {listing(names, len(names), 3)} as an impedance, being beyond {limit}, "
        "while the equivalent keeps the power constant"
        for limit, names in circuit.outside.items()
        if names
    )


def compare(net: Network, circuit: Circuit, file: str) -> None:
    try:
        result = solve_checked(net, tree_of(net).own, DEFAULT, None, check=False)
    except InputError as error:
        warn(f"OpenDSS solves {file}, but its equivalent cannot be solved: {error}")
        return
    if not result.converged:
        warn(f"OpenDSS solves {file}, but its equivalent has no solution{band_note(circuit)}")
        return
    theirs = np.array([bus.mean_vm for bus in circuit.buses.values()])
    errors = np.abs(np.nan_to_num(result.vm_pu) - theirs) * (theirs > 0)
    worst, mean = int(errors.argmax()), errors.sum() / max(np.count_nonzero(theirs), 1)
    # The first branches of the sources are their impedances, whose far ends OpenDSS reports on.
    own = np.isin(places(net).start, places(net).source)
    supplied = -complex(result.p_to_mw[own].sum(), result.q_to_mvar[own].sum())
    wanted = circuit.supplied
    gap = max(abs((supplied - wanted).real), abs((supplied - wanted).imag))
    is_off = (
        gap > _POWER_SHARE * abs(wanted) + 1e-6
        or mean > _MEAN_ERROR_PU
        or errors[worst] > _LARGEST_ERROR_PU
    )
    if is_off:
        warn(
            f"the equivalent of {file} differs from OpenDSS's solution: the sources give "
            f"{supplied.real:.4g} MW and {supplied.imag:.4g} Mvar in place of {wanted.real:.4g} "
            f"and {wanted.imag:.4g}, and the worst bus, {net.bus_ids[worst]}, has "
            f"{result.vm_pu[worst]:.4f} p.u. in place of {theirs[worst]:.4f}{band_note(circuit)}"
        )
