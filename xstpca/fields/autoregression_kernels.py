"""Compiled running means of an autoregression. Importing this module imports numba.

``windows`` (window, 2) holds the first and the last lag of each.
"""

import numpy as np

from xstpca._compiled import compiled


@compiled()
def window_means(series: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """From (step, series) to (step, window, series). Before the record the series are zero."""
    n_steps, n_series = series.shape
    means = np.empty((n_steps, len(windows), n_series), series.dtype)
    totals = np.zeros((len(windows), n_series))
    for step in range(n_steps):
        for window in range(len(windows)):
            first, last = windows[window]
            total = totals[window]
            if step >= first:
                for k in range(n_series):
                    total[k] += series[step - first, k]
            if step > last:
                for k in range(n_series):
                    total[k] -= series[step - last - 1, k]
            share = 1 / (last - first + 1)
            for k in range(n_series):
                means[step, window, k] = share * total[k]
    return means


@compiled()
def window_means_transposed(means: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """The adjoint of `window_means`."""
    n_steps, _, n_series = means.shape
    series = np.empty((n_steps, n_series), means.dtype)
    total = np.zeros(n_series)
    for step in range(n_steps - 1, -1, -1):
        for window in range(len(windows)):
            first, last = windows[window]
            share = 1 / (last - first + 1)
            if step + first < n_steps:
                for k in range(n_series):
                    total[k] += share * means[step + first, window, k]
            if step + last + 1 < n_steps:
                for k in range(n_series):
                    total[k] -= share * means[step + last + 1, window, k]
        for k in range(n_series):
            series[step, k] = total[k]
    return series


@compiled()
def factor_chains(diagonal: np.ndarray, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Cholesky factor of each series' tridiagonal matrix, whose ``links`` are −A[t, t − 1].

    Returns the reciprocal of its diagonal, and minus its subdiagonal. A step whose ``diagonal`` is
    zero is left out of the matrix.
    """
    pivots = np.zeros_like(diagonal)
    couplings = np.zeros_like(diagonal)
    for step in range(len(diagonal)):
        for k in range(diagonal.shape[1]):
            if diagonal[step, k] > 0:
                if step:
                    couplings[step, k] = links[step, k] * pivots[step - 1, k]
                pivots[step, k] = 1 / np.sqrt(diagonal[step, k] - couplings[step, k] ** 2)
    return pivots, couplings


@compiled()
def solve_forward(rhs: np.ndarray, pivots: np.ndarray, couplings: np.ndarray) -> np.ndarray:
    """With the factor of `factor_chains`."""
    solution = rhs * pivots
    for step in range(1, len(rhs)):
        for k in range(rhs.shape[1]):
            solution[step, k] += pivots[step, k] * couplings[step, k] * solution[step - 1, k]
    return solution


@compiled()
def solve_backward(rhs: np.ndarray, pivots: np.ndarray, couplings: np.ndarray) -> np.ndarray:
    """With its transpose."""
    solution = rhs * pivots
    for step in range(len(rhs) - 2, -1, -1):
        for k in range(rhs.shape[1]):
            solution[step, k] += pivots[step, k] * couplings[step + 1, k] * solution[step + 1, k]
    return solution
