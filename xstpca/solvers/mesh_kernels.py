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


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def factor_envelope(rows: np.ndarray, starts: np.ndarray) -> None:
    """Cholesky in place. Row i holds its entries up to the diagonal, from ``starts[i]`` on."""
    for i in range(len(starts) - 1):
        own = rows[starts[i] : starts[i + 1]]
        first = i + 1 - len(own)
        for j in range(first, i + 1):
            other = rows[starts[j] : starts[j + 1]]
            length = min(j - first, len(other) - 1)
            a, b = own[j - first - length : j - first], other[len(other) - 1 - length : -1]
            value = own[j - first]
            for k in range(length):
                value -= a[k] * b[k]
            own[j - first] = np.sqrt(value) if j == i else value / other[-1]


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def solve_envelope(rows: np.ndarray, starts: np.ndarray, x: np.ndarray) -> None:
    """Solve in place for each row of ``x``. Their number must be a multiple of four.

    Four at a time share each load of the factor.
    """
    n = len(starts) - 1
    for group in range(0, x.shape[0], 4):
        x0, x1, x2, x3 = x[group], x[group + 1], x[group + 2], x[group + 3]
        for i in range(n):
            own = rows[starts[i] : starts[i + 1] - 1]
            first, pivot = i - len(own), 1 / rows[starts[i + 1] - 1]
            a, b, c, d = x0[first:i], x1[first:i], x2[first:i], x3[first:i]
            s0, s1, s2, s3 = x0[i], x1[i], x2[i], x3[i]
            for k in range(len(own)):
                s0 -= own[k] * a[k]
                s1 -= own[k] * b[k]
                s2 -= own[k] * c[k]
                s3 -= own[k] * d[k]
            x0[i], x1[i], x2[i], x3[i] = s0 * pivot, s1 * pivot, s2 * pivot, s3 * pivot
        for i in range(n - 1, -1, -1):
            own = rows[starts[i] : starts[i + 1] - 1]
            first, pivot = i - len(own), 1 / rows[starts[i + 1] - 1]
            a, b, c, d = x0[first:i], x1[first:i], x2[first:i], x3[first:i]
            s0, s1, s2, s3 = x0[i] * pivot, x1[i] * pivot, x2[i] * pivot, x3[i] * pivot
            x0[i], x1[i], x2[i], x3[i] = s0, s1, s2, s3
            for k in range(len(own)):
                a[k] -= own[k] * s0
                b[k] -= own[k] * s1
                c[k] -= own[k] * s2
                d[k] -= own[k] * s3
