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
    Its nodes are a, b and c: ``ax`` sums w·ψ_a·x, ``ab`` sums w·ψ_a·ψ_b, and so on.
    """
    n_places = values.shape[1]
    start = 0
    while start < n_places:
        a, b, c = nodes[start, 0], nodes[start, 1], nodes[start, 2]
        stop = start + 1
        while stop < n_places and (nodes[stop, 0], nodes[stop, 1], nodes[stop, 2]) == (a, b, c):
            stop += 1
        for row in range(values.shape[0]):
            ax = bx = cx = aa = bb = cc = ab = bc = ca = sum_w = sum_wxx = 0.0
            for place in range(np.uint64(start), np.uint64(stop)):
                x = values[row, place] - shift[row]
                if not np.isnan(x):
                    w = weights[place]
                    psi_a, psi_b, psi_c = shares[place, 0], shares[place, 1], shares[place, 2]
                    ax += w * psi_a * x
                    bx += w * psi_b * x
                    cx += w * psi_c * x
                    aa += w * psi_a * psi_a
                    bb += w * psi_b * psi_b
                    cc += w * psi_c * psi_c
                    ab += w * psi_a * psi_b
                    bc += w * psi_b * psi_c
                    ca += w * psi_c * psi_a
                    sum_w += w
                    sum_wxx += w * x * x
            if sum_w > 0:
                for node, load, square, cross, k in (
                    (a, ax, aa, ab, 0),
                    (b, bx, bb, bc, 1),
                    (c, cx, cc, ca, 2),
                ):
                    loads[row, node] += load
                    diagonal[row, node] += square
                    if edges[start, k] >= 0:
                        off_diagonal[row, edges[start, k]] += cross
                squares[row, 0] += sum_w
                squares[row, 1] += sum_wxx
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
        u = field[row]
        r = out[row]
        b = loads[row]
        g_by_node = diagonal[row]
        g_by_edge = off_diagonal[row]
        for node in range(len(u)):
            r[node] = b[node] - g_by_node[node] * u[node]
        for edge in range(len(ends)):
            first, second = ends[edge, 0], ends[edge, 1]
            r[first] -= g_by_edge[edge] * u[second]
            r[second] -= g_by_edge[edge] * u[first]
        total = 0.0
        for node in range(len(u)):
            total += u[node] * (b[node] + r[node])
        gain[row] = total
