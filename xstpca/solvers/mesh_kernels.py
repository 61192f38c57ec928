"""Compiled loops for sums over a mesh. Imported late, since numba is slow to load."""

import numba
import numpy as np


@numba.njit(cache=True, nogil=True)
def accumulate(
    values: np.ndarray,
    weights: np.ndarray,
    nodes: np.ndarray,
    shares: np.ndarray,
    edges: np.ndarray,
    loads: np.ndarray,
    diagonal: np.ndarray,
    off_diagonal: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Add each observed value (row, place) to the sums of its triangle's nodes and edges.

    Edge k of a place joins its nodes k and k + 1. ``squares`` gets Σw and Σwx² of each row.
    """
    for row in range(values.shape[0]):
        total, square = 0.0, 0.0
        for place in range(values.shape[1]):
            x = values[row, place]
            if np.isnan(x):
                continue
            w = weights[place]
            total += w
            square += w * x * x
            for k in range(3):
                share = w * shares[place, k]
                loads[row, nodes[place, k]] += share * x
                diagonal[row, nodes[place, k]] += share * shares[place, k]
                if edges[place, k] >= 0:
                    off_diagonal[row, edges[place, k]] += share * shares[place, (k + 1) % 3]
        squares[row, 0], squares[row, 1] = total, square


@numba.njit(cache=True, nogil=True, fastmath=True)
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
