"""Real 2 by 2 matrices, held as tuples row by row."""

from fastrlf.compiled.jit import formula

Block = tuple[float, float, float, float]


@formula
def times(m: Block, n: Block) -> Block:
    """The matrix product m n."""
    return (
        m[0] * n[0] + m[1] * n[2],
        m[0] * n[1] + m[1] * n[3],
        m[2] * n[0] + m[3] * n[2],
        m[2] * n[1] + m[3] * n[3],
    )


@formula
def determinant(m: Block) -> float:
    return m[0] * m[3] - m[1] * m[2]


@formula
def inverted(m: Block) -> Block:
    """The inverse. It is infinite or NaN if the matrix is singular."""
    scale = 1.0 / determinant(m)
    return m[3] * scale, -m[1] * scale, -m[2] * scale, m[0] * scale
