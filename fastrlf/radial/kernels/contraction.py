"""Remove the nodes that carry no load, exactly.

What lies between loads is a linear circuit. An unloaded subtree is an admittance at the node that
feeds it, and a run of unloaded nodes is one pi section. A node is live if it is kept, or if a kept
one lies below it. Each node has a PART record:

    kept                whether the reduced forest has it, and then its `place` there
    children, child     how many of its children are live, and one of them
    shunt               its admittance, with those of the subtrees below it that are not live
    y_up, z, y_down     the pi section from its parent down to the next kept node, `end`;
                        if it is not live, y_up is the admittance of its branch and subtree
    e, f                its series current; see `layout.PART`
"""

import math

from fastrlf.compiled.jit import formula, kernel, routine
from fastrlf.compiled.types import Array
from fastrlf.radial.kernels.slots import Record
from fastrlf.radial.kernels.topology import wrap_degrees

# A node stays if removing it would cost accuracy. That is so if its |z y| is above the first of
# these, or if the impedances on its two sides cancel to below the second's share of their size.
_NEAR_RESONANCE = 0.1
_CANCELLED = 0.5


@formula
def _squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@formula
def _divide(value: complex, divisor: complex) -> complex:
    """Numba's own division takes long to compile, and raises at zero."""
    product = value * divisor.conjugate()
    scale = 1.0 / _squared(divisor)
    return complex(product.real * scale, product.imag * scale)


@routine
def _extend_section(part: Record, below: Record, z: complex, y: complex) -> None:
    """Remove a node between its branch z and the section below, by turning that star into a pi.

    `y` is all the admittance at the node. The node is kept if the two impedances cancel.
    """
    joint = z + below.z + z * below.z * y
    if _squared(joint) < _CANCELLED * _CANCELLED * (_squared(z) + _squared(below.z)):
        part.kept = True
        return
    upper_share, lower_share = 1.0 + 0j, 0j
    if _squared(joint) > 0.0:
        upper_share, lower_share = _divide(below.z, joint), _divide(z, joint)
    part.y_up = upper_share * y
    part.z = joint
    part.y_down = below.y_down + lower_share * y
    part.end = below.end


@routine
def _fold_up(nodes: Array, roots: int, parts: Array) -> None:
    """From the leaves up, decide which nodes stay, and give each its section or its admittance."""
    for j in range(len(nodes) - 1, roots - 1, -1):
        node = nodes[j]
        part = parts[j]
        above, below = parts[node.parent], parts[part.child]
        part.shunt += complex(node.g, node.b)
        z = complex(node.r, node.x)
        y = part.shunt + (below.y_up if part.children == 1 else 0j)
        part.kept |= _squared(z * y) > _NEAR_RESONANCE * _NEAR_RESONANCE

        if not (part.kept or part.children):
            part.y_up = _divide(y, 1.0 + z * y)
            above.shunt += node.k * part.y_up
            continue
        above.children += 1
        above.child = j
        # A section has no room for a tap or a fork, so those end it.
        is_transformer = node.k != 1.0 or node.turn != 0.0
        above.kept |= is_transformer
        part.kept |= is_transformer or part.children > 1
        part.z = z
        part.end = j
        if not part.kept:
            _extend_section(part, below, z, y)
    for root in range(roots):
        parts[root].shunt += complex(nodes[root].g, nodes[root].b)
        parts[root].end = root


@routine
def _add_section(node: Record, part: Record, parts: Array, reduced: Array, place: int) -> None:
    """Make the section that starts with a node's branch the node `place` of the reduced forest."""
    end = parts[part.end]
    end.place = place
    shunt = end.shunt + part.y_down
    section = reduced[place]
    section.r, section.x = part.z.real, part.z.imag
    section.z2 = _squared(part.z)
    section.g, section.b = shunt.real, shunt.imag
    section.k = node.k
    section.turn = node.turn
    section.parent = -1
    if node.parent >= 0:
        section.parent = parts[node.parent].place
        reduced[section.parent].g += part.y_up.real
        reduced[section.parent].b += part.y_up.imag


@kernel("preparing networks")
def contract(nodes: Array, roots: int, parts: Array, reduced: Array, recovery: Array) -> int:
    """Fill `reduced` with the kept nodes and `recovery` for all. Returns how many are kept.

    `parts` comes zeroed but for `kept`, which marks the sources and the nodes with a load.
    """
    _fold_up(nodes, roots, parts)
    for root in range(roots):
        _add_section(nodes[root], parts[root], parts, reduced, root)
        recovery[root].node = recovery[root].parent = root
        recovery[root].c = 1.0

    # From the sources down, follow each voltage c - d t and current e + f t, where t = a - jb is
    # the series current of the section over the voltage that drives it.
    count = roots
    for j in range(roots, len(nodes)):
        node = nodes[j]
        part, above = parts[j], parts[node.parent]
        recovered = recovery[j]
        parent_recovered = recovery[node.parent]
        is_live = part.kept or part.children > 0
        ratio = math.sqrt(node.k)
        if is_live and above.kept:  # a section starts here
            _add_section(node, part, parts, reduced, count)
            recovered.node = count
            recovered.parent = above.place
            recovered.turn = node.turn
            count += 1
            c, d = ratio + 0j, 0j  # behind the tap
            part.e, part.f = c * part.y_up, c
        else:
            recovered.node = parent_recovered.node
            recovered.parent = parent_recovered.parent
            recovered.turn = wrap_degrees(parent_recovered.turn + node.turn)
            c, d = ratio * parent_recovered.c, ratio * parent_recovered.d
            if is_live:  # it carries the parent's current, less that of the parent's shunt
                part.e, part.f = above.e - above.shunt * c, above.f + above.shunt * d
            else:
                part.e, part.f = part.y_up * c, -part.y_up * d
        z = complex(node.r, node.x)
        recovered.c, recovered.d = c - z * part.e, d + z * part.f
    return count
