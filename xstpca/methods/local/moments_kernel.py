"""Sums over each pixel's residuals, compiled. Imported late, since numba is slow to load."""

import numpy as np

from xstpca._compiled import compiled


@compiled(allocates=False)
def weigh(
    residual: np.ndarray, weights: np.ndarray, count: np.ndarray, squares: np.ndarray
) -> None:
    """Multiply ``residual`` (time, pixel) by its ``weights``, and make both zero in the gaps.

    By pixel, the values are counted and their weighted squares summed.
    """
    zero = np.float32(0)
    for step in range(len(residual)):
        for pixel in range(residual.shape[1]):
            is_observed = residual[step, pixel] == residual[step, pixel]  # false for NaN
            value = residual[step, pixel] if is_observed else zero
            weight = weights[step, pixel] if is_observed else zero
            residual[step, pixel] = weight * value
            weights[step, pixel] = weight
            count[pixel] += np.float32(is_observed)
            squares[pixel] += weight * value * value
