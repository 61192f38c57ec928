"""Distances to the nearest observation, compiled. Imported late, since numba is slow to load."""

import numpy as np

from xstpca._compiled import compiled, inlined


def squared_distance(gaps: np.ndarray, farthest: int, wraps: bool) -> np.ndarray:
    """The squared distance to the nearest pixel that is no gap, for each map, up to ``farthest``.

    The distance along each column comes first. A row then tries all columns that could be nearer.
    """
    _, n_rows, n_columns = gaps.shape
    out = np.empty(gaps.shape, np.int16)
    vertical = np.empty((n_rows, n_columns), np.int16)
    # A row's squared vertical distances, with `farthest` more columns on either side.
    padded = np.full(n_columns + 2 * farthest, farthest**2, np.int16)
    _squared_distance(gaps, farthest, wraps, vertical, padded, out)
    return out


@inlined()
def _least(a: int, b: int) -> int:
    """Compiles much sooner than the builtin."""
    return a if a < b else b


@compiled(allocates=False, fastmath=True, error_model="numpy")
def _squared_distance(
    gaps: np.ndarray,
    farthest: int,
    wraps: bool,
    vertical: np.ndarray,
    padded: np.ndarray,
    out: np.ndarray,
) -> None:
    n_rows, n_columns = vertical.shape
    far = np.int16(farthest)
    for step in range(len(gaps)):
        for row in range(n_rows):
            for column in range(n_columns):
                from_above = np.int16(vertical[row - 1, column] + 1) if row else far
                vertical[row, column] = _least(from_above, far) * gaps[step, row, column]
        for back in range(1, n_rows):
            current = vertical[n_rows - 1 - back]
            below = vertical[n_rows - back]
            for column in range(n_columns):
                current[column] = _least(current[column], np.int16(below[column] + 1))
        for row in range(n_rows):
            least = out[step, row]
            middle = padded[farthest:]
            for column in range(n_columns):
                least[column] = middle[column] = vertical[row, column] * vertical[row, column]
            for margin in range(farthest if wraps else 0):
                padded[margin] = least[(margin - farthest) % n_columns]
                middle[n_columns + margin] = least[margin % n_columns]
            for offset in range(1, farthest + 1):
                squared_offset = np.int16(offset * offset)
                left = padded[farthest - offset :]
                right = padded[farthest + offset :]
                could_be_nearer = False
                for column in range(n_columns):
                    candidate = np.int16(_least(left[column], right[column]) + squared_offset)
                    least[column] = _least(least[column], candidate)
                    could_be_nearer |= least[column] > squared_offset
                if not could_be_nearer:
                    break
