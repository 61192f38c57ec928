"""Nearest-neighbour approximations for large networks (Vecchia, 1988).

The joint density is a product of conditional ones. Conditioning each station on its nearest
predecessors only makes the cost linear in the number of stations.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from xstpca.spatial.covariance import Covariance

NEIGHBOURS = 24
_BATCH = 2048


@dataclass(frozen=True)
class Conditionals:
    """Factors of the likelihood: each has its neighbours first and its own station last."""

    members: np.ndarray  # (factor, neighbours + 1); −1 where a station has too few predecessors
    distance: np.ndarray  # (factor, neighbours + 1, neighbours + 1)

    @classmethod
    def of(cls, coordinates: np.ndarray, members: np.ndarray) -> "Conditionals":
        distance = _pairwise(coordinates[members])
        absent = members < 0
        apart = (absent[:, :, None] | absent[:, None, :]) & ~np.eye(members.shape[1], dtype=bool)
        distance[apart] = np.inf
        return cls(members, distance)

    def whiten(self, columns: np.ndarray, covariance: Covariance) -> tuple[np.ndarray, float]:
        """Unit innovations (factor, c) of `columns` (station, c), and the log-determinant."""
        size = self.members.shape[1]
        lower = np.linalg.cholesky(
            covariance.field(self.distance) + covariance.nugget * np.eye(size)
        )
        # The last row of the inverse factor, by back substitution in all factors at once.
        row = np.zeros(self.members.shape)
        row[:, -1] = 1 / lower[:, -1, -1]
        for i in range(size - 2, -1, -1):
            row[:, i] = -np.einsum("fk,fk->f", row[:, i + 1 :], lower[:, i + 1 :, i])
            row[:, i] /= lower[:, i, i]
        white = np.einsum("fk,fkc->fc", row, columns[self.members])
        return white, 2 * float(np.log(lower[:, -1, -1]).sum())


def predecessors(coordinates: np.ndarray, neighbours: int = NEIGHBOURS) -> np.ndarray:
    """The `members` of every station's factor, in a fixed shuffled order.

    A shuffle gives early stations distant neighbours, which carry the long-range structure.
    """
    n = len(coordinates)
    order = np.random.default_rng(0).permutation(n)
    points = coordinates[order]
    members = np.full((n, neighbours + 1), -1)
    members[:, -1] = order
    head = min(n, neighbours + 1)
    members[:head, : head - 1] = np.where(np.tri(head, head - 1, -1), order[: head - 1], -1)
    start = head
    while start < n:
        # One tree serves the next tenth, whose members ignore each other.
        stop = min(n, start + max(1, start // 10))
        nearest = KDTree(points[:start]).query(points[start:stop], neighbours)[1]
        members[start:stop, :-1] = order[nearest].reshape(stop - start, neighbours)
        start = stop
    return members


def whiten(
    coordinates: np.ndarray, columns: np.ndarray, covariance: Covariance, members: np.ndarray
) -> tuple[np.ndarray, float]:
    """`Conditionals.whiten` over any number of factors, in bounded memory."""
    parts = [
        Conditionals.of(coordinates, members[first : first + _BATCH]).whiten(columns, covariance)
        for first in range(0, len(members), _BATCH)
    ]
    return np.concatenate([white for white, _ in parts]), sum(log_det for _, log_det in parts)


def krige_from_neighbours(
    coordinates: np.ndarray,
    columns: np.ndarray,
    targets: np.ndarray,
    covariance: Covariance,
    noise: np.ndarray,
    neighbours: int = NEIGHBOURS,
) -> tuple[np.ndarray, np.ndarray]:
    """Simple kriging of `columns` (station, c), whose noise variances are `noise` (station,).

    Returns the estimates (target, c) and the variance that they explain (target,).
    """
    tree, size = KDTree(coordinates), min(neighbours, len(coordinates))
    estimate, explained = np.empty((len(targets), columns.shape[1])), np.empty(len(targets))
    for first in range(0, len(targets), _BATCH):
        rows = slice(first, first + _BATCH)
        distance, nearest = (part.reshape(-1, size) for part in tree.query(targets[rows], size))
        among = covariance.field(_pairwise(coordinates[nearest]))
        among[:, np.arange(size), np.arange(size)] += noise[nearest]
        towards = covariance.field(distance)
        weights = np.linalg.solve(among, towards[..., None])[..., 0]
        estimate[rows] = np.einsum("fk,fkc->fc", weights, columns[nearest])
        explained[rows] = np.einsum("fk,fk->f", weights, towards)
    return estimate, explained


def _pairwise(points: np.ndarray) -> np.ndarray:
    squares = np.zeros((*points.shape[:2], points.shape[1]))
    for axis in np.moveaxis(points, 2, 0):
        difference = axis[:, :, None] - axis[:, None, :]
        squares += np.square(difference, out=difference)
    return np.sqrt(squares, out=squares)
