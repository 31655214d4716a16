"""The kernels' outputs under the names of a result's attributes, for one case or a batch."""

from fastrlf.compiled.summary import LOSS
from fastrlf.compiled.types import Floats, Generation
from fastrlf.network import Network
from fastrlf.network.internal import AnyNetwork
from fastrlf.nodal import balanced
from fastrlf.nodal.kernels.layout import Outputs
from fastrlf.nodal.prepared import Prepared


def supply_of(out: Outputs) -> dict[str, Floats]:
    """The sources' powers and the losses."""
    return {
        "p_source_mw": out.supply[..., ::2],
        "q_source_mvar": out.supply[..., 1::2],
        "loss_mw": out.summary[..., LOSS],
    }


def flows_of(
    net: AnyNetwork, prepared: Prepared, out: Outputs, stated_p: Floats
) -> dict[str, Floats]:
    """The powers of branches, generators and loads. `stated_p` is the generators' P as given."""
    flows = {
        "p_from_mw": out.p_from,
        "q_from_mvar": out.q_from,
        "p_to_mw": out.p_to,
        "q_to_mvar": out.q_to,
    }
    loads = prepared.model.load_count
    generated = Generation(out.unit_p[..., loads:], out.unit_q[..., loads:])
    if isinstance(net, Network):
        is_supplied = prepared.circuit.live[prepared.model.legs[loads:, 0]]
        return flows | balanced.generator_power(net, is_supplied, stated_p, generated, out.supply)
    return flows | {
        "p_load_mw": out.unit_p[..., :loads],
        "q_load_mvar": out.unit_q[..., :loads],
        "p_gen_mw": generated.p,
        "q_gen_mvar": generated.q,
    }


def conductors_of(out: Outputs) -> dict[str, Floats]:
    """The power and current of each conductor."""
    return {"p_mw": out.p, "q_mvar": out.q, "i_ka": out.i, "i_degree": out.angle}
