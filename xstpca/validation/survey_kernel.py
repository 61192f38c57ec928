"""The survey's loop over a block, compiled. Imported late, since numba is slow to load."""

import numpy as np

from xstpca._compiled import compiled


@compiled(fastmath={"reassoc", "contract"})
def count(
    values: np.ndarray,
    shift: np.ndarray,
    by_step: np.ndarray,
    by_place: np.ndarray,
    sums: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Add up the observed values of each species, and their squares, less its ``shift``."""
    for step in range(values.shape[0]):
        for k in range(values.shape[1]):
            own, counts, totals = values[step, k], by_place[k], sums[k]
            found, square, centre = 0, 0.0, shift[k]
            for place in range(len(own)):
                seen = own[place] == own[place]
                x = own[place] - centre if seen else 0.0
                counts[place] += seen
                totals[place] += x
                found += seen
                square += x * x
            by_step[step, k] = found
            squares[k] += square
