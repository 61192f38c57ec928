"""Sample semivariograms by direction."""

from dataclasses import dataclass

import numpy as np

from xstpca.geometry.space import angles_of

# Bounds the memory that the differences take.
_PAIRS_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class StationPairs:
    """Pairs of stations, each in one `cell` of a table (direction, lag)."""

    first: np.ndarray
    second: np.ndarray
    cell: np.ndarray
    directions: np.ndarray
    lags: np.ndarray

    @classmethod
    def among(
        cls, points: np.ndarray, n_directions: int, n_lags: int, max_lag: float | None = None
    ) -> "StationPairs":
        """All pairs of `points`, planar or on a sphere about the origin, up to `max_lag` apart.

        Directions are degrees clockwise from north, or from the y axis. `max_lag` defaults to
        half the greatest distance.
        """
        first, second = np.triu_indices(len(points), 1)
        lag_vectors = points[second] - points[first]
        distance = np.linalg.norm(lag_vectors, axis=1)
        max_lag = max_lag or distance.max(initial=0) / 2 or 1.0
        bin_width = max_lag / n_lags
        if points.shape[1] == 2:
            east, north = lag_vectors.T
        else:
            east, north = _bearings(points[first], points[second])
        sector = np.floor(np.arctan2(east, north) / np.pi * n_directions + 0.5) % n_directions
        near = distance < bin_width * n_lags
        lag_bin = np.minimum(distance[near] // bin_width, n_lags - 1)
        cell = (sector[near] * n_lags + lag_bin).astype(int)
        directions = np.arange(n_directions) * 180 / n_directions
        bin_centres = (np.arange(n_lags) + 0.5) * bin_width
        return cls(first[near], second[near], cell, directions, bin_centres)

    def semivariance(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Half the mean squared difference, and the number of pairs, each (direction, lag).

        `values` is (replicate, station) with NaN in gaps; pairs are formed within a replicate.
        """
        shape = len(self.directions), len(self.lags)
        pair_squares = np.zeros(len(self.cell))
        pair_counts = np.zeros(len(self.cell))
        n_batches = 1 + len(values) * len(self.cell) // _PAIRS_AT_ONCE
        for batch in np.array_split(values, n_batches):
            difference = batch[:, self.first] - batch[:, self.second]
            pair_squares += np.nansum(difference**2, axis=0)
            pair_counts += np.isfinite(difference).sum(axis=0)
        n_cells = shape[0] * shape[1]
        squares = np.bincount(self.cell, pair_squares, n_cells)
        counts = np.bincount(self.cell, pair_counts, n_cells)
        semivariance = np.divide(squares, 2 * counts, np.full(n_cells, np.nan), where=counts > 0)
        return semivariance.reshape(shape), counts.astype(int).reshape(shape)


def _bearings(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eastward and northward parts of each chord, seen at its middle."""
    chord = end - start
    longitude, latitude = angles_of(start + end).T
    outward = chord[:, 0] * np.cos(longitude) + chord[:, 1] * np.sin(longitude)
    east = chord[:, 1] * np.cos(longitude) - chord[:, 0] * np.sin(longitude)
    north = chord[:, 2] * np.cos(latitude) - outward * np.sin(latitude)
    return east, north
