"""Sums over each pixel's residuals, compiled. Imported late, since numba is slow to load."""

import numpy as np

from xstpca._compiled import compiled


@compiled()
def add_moments(
    residual: np.ndarray,
    pool: np.ndarray,
    zero_filled: np.ndarray,
    count: np.ndarray,
    squares: np.ndarray,
    count_by_pool: np.ndarray,
) -> None:
    """Count each pixel's values and their squares, and each step's values by ``pool``.

    The values are also copied to ``zero_filled``, whose gaps stay zero.
    """
    for step in range(len(residual)):
        for pixel in range(residual.shape[1]):
            value = np.float64(residual[step, pixel])
            if value == value:  # false for NaN
                zero_filled[step, pixel] = value
                count[pixel] += 1
                squares[pixel] += value * value
                count_by_pool[step, pool[pixel]] += 1
