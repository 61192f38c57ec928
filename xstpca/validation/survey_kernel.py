"""The survey's loop over a block, compiled. Imported late, since numba is slow to load."""

import numpy as np

from xstpca._compiled import compiled


@compiled(allocates=False, fastmath={"reassoc", "contract"})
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
        for species in range(values.shape[1]):
            row = values[step, species]
            place_counts = by_place[species]
            place_sums = sums[species]
            centre = shift[species]
            n_observed = 0
            row_squares = 0.0
            for place in range(len(row)):
                is_observed = row[place] == row[place]  # false for NaN
                deviation = row[place] - centre if is_observed else 0.0
                place_counts[place] += is_observed
                place_sums[place] += deviation
                n_observed += is_observed
                row_squares += deviation * deviation
            by_step[step, species] = n_observed
            squares[species] += row_squares
