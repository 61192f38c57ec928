"""Sums over each pixel's residuals, compiled. Imported late, since numba is slow to load."""

import numpy as np

from xstpca._compiled import compiled


@compiled()
def add_moments(
    residual: np.ndarray,
    pool: np.ndarray,
    filled: np.ndarray,
    count: np.ndarray,
    squares: np.ndarray,
    pooled: np.ndarray,
) -> None:
    """Count each pixel's values and their squares, and each step's values by ``pool``."""
    for t in range(len(residual)):
        for p in range(residual.shape[1]):
            x = np.float64(residual[t, p])
            if x == x:
                filled[t, p] = x
                count[p] += 1
                squares[p] += x * x
                pooled[t, pool[p]] += 1
