"""Distances to the nearest observation, compiled. Imported late, since numba is slow to load."""

import numpy as np

from xstpca._compiled import compiled

# Whether further columns could still be nearer is checked after so many, as it costs one itself.
_CHECK_EVERY = 4


@compiled(fastmath=True, error_model="numpy")
def squared_distance(gaps: np.ndarray, farthest: int, wraps: bool, out: np.ndarray) -> None:
    """The squared distance to the nearest pixel that is no gap, for each map, up to ``farthest``.

    The distance along each column comes first. A row then tries all columns that could be nearer.
    """
    n_rows, n_columns = gaps.shape[1:]
    vertical = np.empty((n_rows, n_columns), np.int16)
    # A row's squared vertical distances, with `farthest` more columns on either side.
    padded = np.full(n_columns + 2 * farthest, farthest**2, np.int16)
    for step in range(len(gaps)):
        if gaps[step].all():
            out[step] = farthest**2
            continue
        for column in range(n_columns):
            vertical[0, column] = farthest * gaps[step, 0, column]
        for row in range(1, n_rows):
            current = vertical[row]
            above = vertical[row - 1]
            is_gap = gaps[step, row]
            for column in range(n_columns):
                current[column] = min(above[column] + 1, farthest) * is_gap[column]
        for row in range(n_rows - 2, -1, -1):
            current = vertical[row]
            below = vertical[row + 1]
            for column in range(n_columns):
                current[column] = min(current[column], below[column] + 1)
        for row in range(n_rows):
            current = vertical[row]
            least = out[step, row]
            for column in range(n_columns):
                least[column] = padded[farthest + column] = current[column] * current[column]
            for margin in range(farthest if wraps else 0):
                padded[margin] = least[(margin - farthest) % n_columns]
                padded[farthest + n_columns + margin] = least[margin % n_columns]
            for offset in range(1, min(current.max(), n_columns) + 1):
                if offset % _CHECK_EVERY == 0 and offset * offset >= least.max():
                    break
                left = padded[farthest - offset :]
                right = padded[farthest + offset :]
                squared_offset = np.int16(offset * offset)
                for column in range(n_columns):
                    candidate = np.int16(min(left[column], right[column]) + squared_offset)
                    least[column] = min(least[column], candidate)
