"""Thin-plate regression splines (Wood, 2003).

The basis is the linear functions, then the leading eigenvectors of r²·log r between knots.
The knots are a sample of the stations, so the cost is linear in the number of places.
"""

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist

from xstpca._stored import stored

_KNOTS = 400
_BATCH = 1024


@stored("thin_plate")
class ThinPlate:
    """A basis that can be evaluated anywhere. The constant is left to the caller."""

    centre: np.ndarray  # (d,)
    scale: float
    axes: np.ndarray  # (d, linear columns)
    knots: np.ndarray  # (knot, d), centred and scaled
    weights: np.ndarray  # (knot, curved columns)

    @classmethod
    def fit(cls, coordinates: np.ndarray, rank: int) -> "ThinPlate":
        """A basis of `rank` functions, counting the constant, or as many as the places allow."""
        knots = coordinates[np.sort(np.unique(coordinates, axis=0, return_index=True)[1])]
        limit = max(_KNOTS, 2 * rank)
        if len(knots) > limit:
            knots = knots[np.random.default_rng(0).choice(len(knots), limit, replace=False)]
        centre = knots.mean(axis=0)
        # The kernel's leading eigenvectors depend on the unit of length: the knots' own radius.
        scale = float(np.linalg.norm(knots - centre, axis=1).max()) or 1.0
        knots = (knots - centre) / scale
        rank = min(rank, len(knots))
        axes = _principal_axes(knots)[:, : max(rank - 1, 0)]
        if rank <= axes.shape[1] + 1:
            return cls(centre, scale, axes, knots[:0], np.zeros((0, 0)))
        eigenvalues, vectors = np.linalg.eigh(_kernel(knots, knots))
        leading = np.argsort(-np.abs(eigenvalues))[:rank]
        linear = np.column_stack([np.ones(len(knots)), knots @ axes])
        weights = vectors[:, leading] @ null_space(linear.T @ vectors[:, leading])
        return cls(centre, scale, axes, knots, weights)

    def evaluate(self, coordinates: np.ndarray) -> np.ndarray:
        """The basis (place, rank − 1) at `coordinates` (place, d)."""
        points = (coordinates - self.centre) / self.scale
        curved = np.empty((len(points), self.weights.shape[1]))
        for first in range(0, len(points) if curved.size else 0, _BATCH):
            rows = slice(first, first + _BATCH)
            curved[rows] = _kernel(points[rows], self.knots) @ self.weights
        return np.hstack([points @ self.axes, curved])


def _kernel(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    squares = cdist(points, knots, "sqeuclidean")
    squares += 1e-300
    return squares * np.log(squares) / 2


def _principal_axes(points: np.ndarray) -> np.ndarray:
    """Directions in which the points spread; a regional patch of the sphere counts as flat."""
    _, spread, axes = np.linalg.svd(points, full_matrices=False)
    least = np.array([1e-7, 1e-7, 0.15])[: len(spread)]
    return axes[spread > least * spread[0]].T
