"""Sums over each pixel's residuals, compiled. Imported late, since numba is slow to load."""

import numpy as np

from xstpca._compiled import compiled


@compiled()
def add_moments(
    residual: np.ndarray,
    weights: np.ndarray | None,
    pool: np.ndarray,
    zero_filled: np.ndarray,
    count: np.ndarray,
    total_weight: np.ndarray,
    squares: np.ndarray,
    weight_by_pool: np.ndarray,
) -> None:
    """By pixel, count values and sum ``weights`` and squares; by step and pool, sum weights.

    The weighted values are also copied to ``zero_filled``, whose gaps stay zero.
    """
    for step in range(len(residual)):
        for pixel in range(residual.shape[1]):
            value = np.float64(residual[step, pixel])
            if value == value:  # false for NaN
                weight = 1.0 if weights is None else weights[step, pixel]
                zero_filled[step, pixel] = weight * value
                count[pixel] += 1
                total_weight[pixel] += weight
                squares[pixel] += weight * value * value
                weight_by_pool[step, pool[pixel]] += weight
