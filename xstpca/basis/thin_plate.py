"""Thin-plate regression splines (Wood, 2003).

The basis is the linear functions, then the leading eigenvectors of r²·log r between knots.
The knots are a sample of the stations, so the cost is linear in the number of places.
"""

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist

from xstpca._stored import stored

# Unless the rank needs more. The eigenvectors cost the cube of this number, which is a judgement.
_MOST_KNOTS = 400
# Places whose kernel is held at once, to bound the memory.
_BATCH_PLACES = 1024
# The spread along each axis, relative to the first, below which it is left out. The first two guard
# against rounding. The third is a judgement of when a patch of the sphere is no longer flat.
_LEAST_SPREADS = (1e-7, 1e-7, 0.15)
_TINY = 1e-300  # guards against the logarithm of zero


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
        _, distinct_places = np.unique(coordinates, axis=0, return_index=True)
        knots = coordinates[np.sort(distinct_places)]
        limit = max(_MOST_KNOTS, 2 * rank)
        if len(knots) > limit:
            knots = knots[np.random.default_rng(0).choice(len(knots), limit, replace=False)]
        centre = knots.mean(axis=0)
        # The kernel's leading eigenvectors depend on the unit of length: the knots' radius.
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
        for first in range(0, len(points) if curved.size else 0, _BATCH_PLACES):
            rows = slice(first, first + _BATCH_PLACES)
            curved[rows] = _kernel(points[rows], self.knots) @ self.weights
        return np.hstack([points @ self.axes, curved])


def _kernel(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    squares = cdist(points, knots, "sqeuclidean")
    squares += _TINY
    return squares * np.log(squares) / 2


def _principal_axes(points: np.ndarray) -> np.ndarray:
    """Directions in which the points spread; a regional patch of the sphere counts as flat."""
    _, spread, axes = np.linalg.svd(points, full_matrices=False)
    least = np.array(_LEAST_SPREADS)[: len(spread)]
    return axes[spread > least * spread[0]].T
