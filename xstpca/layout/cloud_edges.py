"""Pixels beside a cloud that its thin fringe has spoilt, as by making the sea look cold.

They lie side by side and so vouch for each other. Each is compared instead with a plane through the
clear pixels further from the cloud. Arrays are (time, row, column).
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from xstpca._stored import stored

# The plane goes through the pixels within this many, weighted by a Gaussian of so many.
_PLANE_RADIUS = 5
_PLANE_WIDTH = 2.0
# In squared pixels. It keeps the slope of a plane through a thin strip of pixels finite.
_SLOPE_RIDGE = 0.05
# The least weight of pixels that a plane rests on, where the central one would have 1.
_LEAST_WEIGHT = 0.15
# Where edges are known to be spoilt, little doubt is needed to leave a pixel out.
_EDGE_THRESHOLD = 2.0
# Without a plane, a pixel needs so many values within so many pixels, itself included. It differs
# from the extreme of them by so many spreads even if it is sound. Judgements.
_FEWEST_IN_HOLE = 5
_HOLE_RADIUS = 2
_HOLE_SPREADS = 2.0


def beside_gaps(gaps: np.ndarray, width: int) -> np.ndarray:
    """The pixels within ``width`` rows and columns of a gap, and the gaps themselves."""
    return np.asarray(ndimage.maximum_filter(gaps, (1, 2 * width + 1, 2 * width + 1)))


def plane_departures(values: np.ndarray, is_clear: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The ``wanted`` values less the local plane through the clear ones; NaN if none are near."""
    lags = np.arange(-_PLANE_RADIUS, _PLANE_RADIUS + 1.0)
    window = np.exp(-((lags / _PLANE_WIDTH) ** 2) / 2)

    def moments(image: np.ndarray, *powers: tuple[int, int]) -> list[np.ndarray]:
        by_row = {
            down: ndimage.correlate1d(image, window * lags**down, axis=1, mode="constant")
            for down in {down for down, _ in powers}
        }
        return [
            ndimage.correlate1d(by_row[down], window * lags**right, axis=2, mode="constant")[wanted]
            for down, right in powers
        ]

    is_clear = is_clear & np.isfinite(values)
    first_order = (0, 0), (1, 0), (0, 1)
    weight, *geometry = moments(is_clear.astype(float), *first_order, (2, 0), (1, 1), (0, 2))
    weight = np.where(weight >= _LEAST_WEIGHT, weight, np.nan)
    y, x, yy, xy, xx = (moment / weight for moment in geometry)
    mean, vy, vx = (m / weight for m in moments(np.where(is_clear, values, 0.0), *first_order))
    # The slopes, from the covariances of the offsets with each other and with the values.
    yy = yy - y**2 + _SLOPE_RIDGE
    xx = xx - x**2 + _SLOPE_RIDGE
    xy = xy - x * y
    vy = vy - mean * y
    vx = vx - mean * x
    determinant = xx * yy - xy**2
    slope_y = (xx * vy - xy * vx) / determinant
    slope_x = (yy * vx - xy * vy) / determinant
    return np.asarray(values[wanted] - (mean - slope_y * y - slope_x * x))


@stored("cloud-edges")
class CloudEdges:
    """Pixels within ``width`` of a gap may be too low (``sign`` −1) or too high (1).

    ``spread`` is that of sound pixels about their plane. If so many are spoilt that it
    ``distrusts_all``, so are all those without clear pixels nearby.
    """

    width: int
    sign: int
    spread: float
    distrusts_all: bool

    @property
    def reach(self) -> int:
        return self.width + _PLANE_RADIUS

    def scores(self, values: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """In units of the ``spread``: infinite where distrusted, and NaN away from the edges."""
        is_near = beside_gaps(gaps, self.width)
        is_edge = is_near & np.isfinite(values)
        scores = np.full(values.shape, np.nan)
        for step in range(len(values)):  # one at a time, since a plane takes a dozen maps
            run = slice(step, step + 1)
            departures = plane_departures(values[run], ~is_near[run], is_edge[run])
            scores[run][is_edge[run]] = departures / self.spread
        has_no_plane = is_edge & np.isnan(scores)
        scores[has_no_plane] = self._among_edges(values)[has_no_plane]
        return scores

    def _among_edges(self, values: np.ndarray) -> np.ndarray:
        """In a small hole in the clouds, the score is against the least spoilt value around."""
        size = 1, 2 * _HOLE_RADIUS + 1, 2 * _HOLE_RADIUS + 1
        is_observed = np.isfinite(values)
        n_around = ndimage.uniform_filter(is_observed * float(np.prod(size)), size, mode="constant")
        signed = self.sign * values
        soundest = ndimage.minimum_filter(np.where(is_observed, signed, np.inf), size)
        scores = (signed - soundest) / (_HOLE_SPREADS * self.spread)
        is_distrusted = self.distrusts_all | (n_around.round() < _FEWEST_IN_HOLE)
        return np.asarray(self.sign * np.where(is_distrusted, np.inf, scores))

    def is_spoilt(self, scores: np.ndarray) -> np.ndarray:
        return np.asarray(self.sign * scores > _EDGE_THRESHOLD)
