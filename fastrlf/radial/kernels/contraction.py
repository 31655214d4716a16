"""Remove the nodes that carry no load, exactly.

What lies between loads is a linear circuit. An unloaded subtree is an admittance at the node
that feeds it, and a run of unloaded nodes is one pi section. Here t = conj(S) / w = a - jb is the
series current of a branch over the voltage that drives it.
"""

import math

from fastrlf.compiled.jit import formula, kernel, routine
from fastrlf.compiled.types import Array
from fastrlf.radial.kernels.topology import wrap_degrees

_NEAR_RESONANCE = 0.1  # of |z y|; such a node stays, as removing it would cost accuracy


@formula
def _squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@formula
def _over(value: complex, by: complex) -> complex:
    """Numba's own division takes long to compile, and raises at zero."""
    product, scale = value * by.conjugate(), 1.0 / _squared(by)
    return complex(product.real * scale, product.imag * scale)


@routine
def _fold_up(nodes: Array, roots: int, parts: Array) -> None:
    """From the leaves up, give each node the pi section from its parent to the next kept node."""
    for j in range(len(nodes) - 1, -1, -1):
        node, own = nodes[j], parts[j]
        own.shunt += complex(node.g, node.b)
        if j < roots:
            continue
        z, above, below = complex(node.r, node.x), parts[node.parent], parts[own.child]
        y = own.shunt + (below.y_up if own.children == 1 else 0j)
        own.kept |= _squared(z * y) > _NEAR_RESONANCE * _NEAR_RESONANCE
        if not (own.kept or own.children):
            own.y_up = _over(y, 1.0 + z * y)
            above.shunt += node.k * own.y_up
            continue
        tapped = node.k != 1.0 or node.turn != 0.0
        above.children, above.child, above.kept = above.children + 1, j, above.kept | tapped
        joint = z + below.z + z * below.z * y
        cancels = 4.0 * _squared(joint) < _squared(z) + _squared(below.z)
        own.kept |= tapped or own.children > 1 or cancels
        own.z, own.end = z, j
        if not own.kept:
            upper = _over(below.z, joint) if _squared(joint) > 0.0 else 1.0 + 0j
            lower = _over(z, joint) if _squared(joint) > 0.0 else 0j
            own.z, own.end = joint, below.end
            own.y_up, own.y_down = upper * y, below.y_down + lower * y


@kernel("preparing networks")
def contract(nodes: Array, roots: int, parts: Array, reduced: Array, recovery: Array) -> int:
    """Fill `reduced` with the kept nodes and `recovery` for all. Returns how many are kept.

    `parts` comes zeroed but for `kept`, which marks the sources and the nodes with a load.
    """
    _fold_up(nodes, roots, parts)
    count = 0
    for j in range(len(nodes)):
        node, own, out = nodes[j], parts[j], recovery[j]
        above, before = parts[max(node.parent, 0)], recovery[max(node.parent, 0)]
        is_live, root_k = own.kept or own.children > 0, math.sqrt(node.k)
        if j < roots or (is_live and above.kept):  # a section starts here
            last, new = parts[own.end if j >= roots else j], reduced[count]
            shunt = last.shunt + own.y_down
            new.r, new.x, new.z2 = own.z.real, own.z.imag, _squared(own.z)
            new.g, new.b = shunt.real, shunt.imag
            new.k, new.turn, new.parent, last.place = node.k, node.turn, -1, count
            out.node = out.parent = count
            count += 1
            if j < roots:
                out.c = 1.0
                continue
            new.parent = out.parent = above.place
            reduced[above.place].g += own.y_up.real
            reduced[above.place].b += own.y_up.imag
            c, d, out.turn = root_k + 0j, 0j, node.turn
            own.e, own.f = c * own.y_up, c
        else:
            c, d = root_k * before.c, root_k * before.d
            out.node, out.parent = before.node, before.parent
            out.turn = wrap_degrees(before.turn + node.turn)
            if is_live:
                own.e, own.f = above.e - above.shunt * c, above.f + above.shunt * d
            else:
                own.e, own.f = own.y_up * c, -own.y_up * d
        z = complex(node.r, node.x)
        out.c, out.d = c - z * own.e, d + z * own.f
    return count
