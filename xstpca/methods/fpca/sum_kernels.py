"""Compiled loops for sums over a mesh. Imported late, since numba is slow to load."""

import numpy as np

from xstpca._compiled import compiled


@compiled()
def accumulate(
    values: np.ndarray,
    shift: np.ndarray,
    weights: np.ndarray,
    nodes: np.ndarray,
    shares: np.ndarray,
    edges: np.ndarray,
    loads: np.ndarray,
    diagonal: np.ndarray,
    off_diagonal: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Add each observed value (row, place), less its row's ``shift``, to its triangle's sums.

    Edge k of a place joins its nodes k and k + 1. ``squares`` gets Σw and Σwx² of each row.
    Neighbouring places mostly share a triangle, so a run of them is summed before it is stored.
    """
    start, n_places = 0, values.shape[1]
    while start < n_places:
        a, b, c = nodes[start, 0], nodes[start, 1], nodes[start, 2]
        stop = start + 1
        while stop < n_places and (nodes[stop, 0], nodes[stop, 1], nodes[stop, 2]) == (a, b, c):
            stop += 1
        for row in range(values.shape[0]):
            ax = bx = cx = aa = bb = cc = ab = bc = ca = total = square = 0.0
            for place in range(np.uint64(start), np.uint64(stop)):
                x = values[row, place] - shift[row]
                if not np.isnan(x):
                    w, p, q, r = (
                        weights[place],
                        shares[place, 0],
                        shares[place, 1],
                        shares[place, 2],
                    )
                    ax, bx, cx = ax + w * p * x, bx + w * q * x, cx + w * r * x
                    aa, bb, cc = aa + w * p * p, bb + w * q * q, cc + w * r * r
                    ab, bc, ca = ab + w * p * q, bc + w * q * r, ca + w * r * p
                    total, square = total + w, square + w * x * x
            if total > 0:
                for node, load, own, cross, k in (
                    (a, ax, aa, ab, 0),
                    (b, bx, bb, bc, 1),
                    (c, cx, cc, ca, 2),
                ):
                    loads[row, node] += load
                    diagonal[row, node] += own
                    if edges[start, k] >= 0:
                        off_diagonal[row, edges[start, k]] += cross
                squares[row, 0] += total
                squares[row, 1] += square
        start = stop


@compiled(fastmath=True)
def residual(
    loads: np.ndarray,
    diagonal: np.ndarray,
    off_diagonal: np.ndarray,
    ends: np.ndarray,
    field: np.ndarray,
    out: np.ndarray,
    gain: np.ndarray,
) -> None:
    """``out`` = b − Gu for each row, and ``gain`` = 2uᵀb − uᵀGu, the fall in squared error."""
    for row in range(field.shape[0]):
        u, r, b, d, g = field[row], out[row], loads[row], diagonal[row], off_diagonal[row]
        for node in range(len(u)):
            r[node] = b[node] - d[node] * u[node]
        for edge in range(len(ends)):
            first, second = ends[edge, 0], ends[edge, 1]
            r[first] -= g[edge] * u[second]
            r[second] -= g[edge] * u[first]
        total = 0.0
        for node in range(len(u)):
            total += u[node] * (b[node] + r[node])
        gain[row] = total
