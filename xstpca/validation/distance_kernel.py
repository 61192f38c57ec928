"""Distances to the nearest observation, compiled. Imported late, since numba is slow to load."""

import numpy as np

from xstpca._compiled import compiled


@compiled(fastmath=True, error_model="numpy")
def squared_distance(gaps: np.ndarray, farthest: int, wraps: bool, out: np.ndarray) -> None:
    """The squared distance to the nearest pixel that is no gap, for each map, up to ``farthest``.

    The distance along each column comes first. A row then tries all columns that could be nearer.
    """
    n_rows, n_columns = gaps.shape[1:]
    upright = np.empty((n_rows, n_columns), np.int16)
    padded = np.full(n_columns + 2 * farthest, farthest**2, np.int16)
    for step in range(len(gaps)):
        for column in range(n_columns):
            upright[0, column] = farthest * gaps[step, 0, column]
        for row in range(1, n_rows):
            own, above, missing = upright[row], upright[row - 1], gaps[step, row]
            for column in range(n_columns):
                own[column] = min(above[column] + 1, farthest) * missing[column]
        for row in range(n_rows - 2, -1, -1):
            own, below = upright[row], upright[row + 1]
            for column in range(n_columns):
                own[column] = min(own[column], below[column] + 1)
        for row in range(n_rows):
            best, own = out[step, row], upright[row]
            for column in range(n_columns):
                best[column] = padded[farthest + column] = own[column] * own[column]
            for side in range(farthest if wraps else 0):
                padded[side] = best[(side - farthest) % n_columns]
                padded[farthest + n_columns + side] = best[side % n_columns]
            for apart in range(1, own.max() + 1):
                left, right = padded[farthest - apart :], padded[farthest + apart :]
                extra = np.int16(apart * apart)
                for column in range(n_columns):
                    nearest = np.int16(min(left[column], right[column]) + extra)
                    best[column] = min(best[column], nearest)
