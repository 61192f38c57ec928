"""Sample semivariograms by direction."""

from dataclasses import dataclass

import numpy as np

_PAIRS_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Pairs:
    """Pairs of stations, each in one `cell` of a table (direction, lag)."""

    first: np.ndarray
    second: np.ndarray
    cell: np.ndarray
    directions: np.ndarray
    lags: np.ndarray

    @classmethod
    def among(
        cls, points: np.ndarray, n_directions: int, n_lags: int, max_lag: float | None = None
    ) -> "Pairs":
        """All pairs of `points`, planar or on a sphere about the origin, up to `max_lag` apart.

        Directions are degrees clockwise from north, or from the y axis. `max_lag` defaults to
        half the greatest distance.
        """
        first, second = np.triu_indices(len(points), 1)
        apart = points[second] - points[first]
        distance = np.linalg.norm(apart, axis=1)
        width = (max_lag or distance.max(initial=0) / 2 or 1.0) / n_lags
        east, north = apart.T if points.shape[1] == 2 else _bearings(points[first], points[second])
        sector = np.floor(np.arctan2(east, north) / np.pi * n_directions + 0.5) % n_directions
        near = distance < width * n_lags
        lag = np.minimum(distance[near] // width, n_lags - 1)
        cell = (sector[near] * n_lags + lag).astype(int)
        directions = np.arange(n_directions) * 180 / n_directions
        return cls(first[near], second[near], cell, directions, (np.arange(n_lags) + 0.5) * width)

    def semivariance(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Half the mean squared difference, and the number of pairs, each (direction, lag).

        `values` is (replicate, station) with NaN in gaps; pairs are formed within a replicate.
        """
        shape = len(self.directions), len(self.lags)
        squares, counts = np.zeros(len(self.cell)), np.zeros(len(self.cell))
        for batch in np.array_split(values, 1 + len(values) * len(self.cell) // _PAIRS_AT_ONCE):
            difference = batch[:, self.first] - batch[:, self.second]
            squares += np.nansum(difference**2, axis=0)
            counts += np.isfinite(difference).sum(axis=0)
        total, count = (
            np.bincount(self.cell, own, shape[0] * shape[1]) for own in (squares, counts)
        )
        mean = np.divide(total, 2 * count, np.full(len(count), np.nan), where=count > 0)
        return mean.reshape(shape), count.astype(int).reshape(shape)


def _bearings(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eastward and northward parts of each chord, seen at its middle."""
    middle, chord = start + end, end - start
    longitude = np.arctan2(middle[:, 1], middle[:, 0])
    latitude = np.arctan2(middle[:, 2], np.hypot(middle[:, 0], middle[:, 1]))
    outward = chord[:, 0] * np.cos(longitude) + chord[:, 1] * np.sin(longitude)
    east = chord[:, 1] * np.cos(longitude) - chord[:, 0] * np.sin(longitude)
    return east, chord[:, 2] * np.cos(latitude) - outward * np.sin(latitude)
