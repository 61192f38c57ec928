"""The direction in which maps vary least, from their variogram along rows, columns and diagonals.

With θ the direction of a lag and d its length, the fit is

    log variogram = a quadratic in log d − contrast · cos 2(θ − angle).
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from xstpca.geometry.lattice import Hierarchy, Lattice

# As (rows, columns). Longer lags would show the few largest features rather than a texture.
_DIRECTIONS = np.array([(0, 1), (1, 1), (1, 0), (1, -1)])
_LAGS = np.concatenate([length * _DIRECTIONS for length in (1, 2, 4)])
# Maps are thinned to about so many cells, which fix the angle to a few degrees.
_MOST_CELLS = 300_000
# With fewer pairs at some lag, chance alone gives a clear contrast.
_FEWEST_PAIRS = 100
# A linear variogram has this contrast where ranges differ by a factor of 1.4. On real cubes with
# less, a direction took time and gained nothing.
_LEAST_CONTRAST = 0.17
# An angle this near an axis can't be told from it, and along an axis a solve takes a third less.
_AXIS_DEGREES = 4


def direction_of(patches: Iterable[tuple[np.ndarray, Hierarchy]]) -> float | None:
    """The angle of an `Anisotropy`, or None if no direction stands out.

    Each patch is values (..., place), NaN in gaps, with their lattice. Only a grid has directions.
    """
    total = 0j
    total_pairs = 0
    for values, lattice in patches:
        if not isinstance(lattice, Lattice):
            return None
        maps = values.reshape(-1, *lattice.mass.shape)
        variogram, n_pairs = _variogram(maps[:: 1 + maps.size // _MOST_CELLS])
        if n_pairs >= _FEWEST_PAIRS and variogram.all():
            total += n_pairs * _second_harmonic(variogram, lattice.typical_aspect)
            total_pairs += n_pairs
    harmonic = total / max(1, total_pairs)
    if abs(harmonic) < _LEAST_CONTRAST:
        return None
    # In whole degrees, so that rounding in the data does not show in the settings.
    angle = round(np.angle(-harmonic, deg=True) / 2)
    nearest_axis = 90 * round(angle / 90)
    return float((nearest_axis if abs(angle - nearest_axis) <= _AXIS_DEGREES else angle) % 180)


def _variogram(maps: np.ndarray) -> tuple[np.ndarray, int]:
    """At each of `_LAGS`, and the fewest pairs that any rests on.

    It is the square of the mean absolute difference, which a few wild values do not sway.
    """
    sums = []
    counts = []
    for rows, columns in _LAGS:
        oriented = maps if columns >= 0 else maps[:, :, ::-1]
        ahead = oriented[:, rows:, abs(columns) :]
        differences = np.abs(ahead - oriented[:, : ahead.shape[1], : ahead.shape[2]])
        sums.append(np.fmax(differences, 0).sum(dtype=float))
        counts.append(np.count_nonzero(differences >= 0))  # NaN compares false
    return (np.array(sums) / np.maximum(counts, 1)) ** 2, int(min(counts))


def _second_harmonic(variogram: np.ndarray, aspect: float) -> complex:
    """The weights of cos 2θ and sin 2θ in the log of the ``variogram``, as one complex number."""
    lags = _LAGS[:, 1] + 1j * aspect * _LAGS[:, 0]
    turn = (lags / np.abs(lags)) ** 2
    design = np.column_stack([turn.real, turn.imag, np.vander(np.log(np.abs(lags)), 3)])
    cosine, sine, *_ = np.linalg.lstsq(design, np.log(variogram))[0]
    return complex(cosine, sine)
