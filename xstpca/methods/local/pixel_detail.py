"""Detail too fine for smooth modes: each pixel's residuals, regressed on a constant and the scores.

A mesh cannot hold patterns that are finer than its triangles, and on land neighbouring pixels can
follow quite different seasons. This gives each pixel its own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

# The ridge that stands for an infinite one: no detail is fitted.
NO_DETAIL = 1e9
# A pixel's spread counts as much as its variable's once it rests on this many values.
_SPREAD_PRIOR_VALUES = 12
# A pixel's mean is uncertain too, which adds this / (count + 1) of its variance. A judgement.
_MEAN_UNCERTAINTY = 2
# The entries of the systems that are solved at once, which stay in the cache.
_BATCH_VALUES = 100_000
# Shrunk loadings use less than a degree of freedom each, so this share is taken to remain.
_LEAST_FREEDOM_SHARE = 0.25
# Limits on a driver's ridge, which keep the systems regular and finite.
_LEAST_RIDGE = 1e-3
_MOST_RIDGE = 1e9
# Guards for residuals that are all zero. The root of the second is still positive in float32.
_TINY = 1e-200
_LEAST_VARIANCE = 1e-60
# The layers of `PixelMoments.sums`: these two, then one for each driver, then one for each pair.
_COUNT, _SQUARES, _FIRST_CROSS = range(3)


class DetailPrior(NamedTuple):
    """What all pixels share: each driver's ridge, and the ``variance`` that the detail leaves.

    The variance is in squared `PixelMoments.unit`. Without ``ridges`` no detail is fitted.
    """

    ridges: np.ndarray | None
    variance: float


@dataclass(frozen=True)
class PixelDetail:
    """``loadings`` (driver, pixel), and the ``spread`` of what they leave at each pixel.

    ``squares`` is the detail's own sum of squares over each pixel's observed values.
    """

    loadings: np.ndarray
    spread: np.ndarray
    squares: np.ndarray


def detail_values(loadings: np.ndarray, drivers: np.ndarray) -> np.ndarray:
    """Shape (time, pixel). Drivers beyond those with loadings count for nothing."""
    return np.asarray(drivers[:, : len(loadings)].astype(np.float32) @ loadings)


def n_moments(n_drivers: int) -> int:
    return _FIRST_CROSS + n_drivers + n_drivers * (n_drivers + 1) // 2


@dataclass(frozen=True)
class PixelMoments:
    """One variable's ``sums`` (moment, pixel) over time, in single precision.

    They are the count, Σ residual², Σ driver × residual, and Σ driver × driver. The first driver
    is a constant. All but the count are weighted. Residuals count in a ``unit`` near their size,
    so that their squares cannot overflow.
    """

    sums: np.ndarray
    n_drivers: int
    unit: float

    @classmethod
    def of(
        cls,
        residual: np.ndarray,
        drivers: np.ndarray,
        weights: np.ndarray | None = None,
        unit: float = 1.0,
    ) -> PixelMoments:
        """From ``residual`` (time, pixel) and ``drivers`` (time, driver).

        ``weights`` have the shape of ``residual``, and average about 1.
        """
        from xstpca.methods.local import moments_kernel

        n_drivers = drivers.shape[1]
        sums = np.zeros((n_moments(n_drivers), residual.shape[1]), np.float32)
        weighted = np.multiply(residual, 1 / unit, np.empty(residual.shape, np.float32))
        weights = np.ones_like(weighted) if weights is None else weights.astype(np.float32, "C")
        moments_kernel.weigh(weighted, weights, sums[_COUNT], sums[_SQUARES])
        cross, gram = np.split(sums[_FIRST_CROSS:], [n_drivers])
        first, second = np.triu_indices(n_drivers)
        np.matmul(drivers.T.astype(np.float32), weighted, out=cross)
        np.matmul((drivers[:, first] * drivers[:, second]).T.astype(np.float32), weights, out=gram)
        return cls(sums, n_drivers, unit)

    @property
    def count(self) -> np.ndarray:
        return np.asarray(self.sums[_COUNT])

    @property
    def weight(self) -> np.ndarray:
        """The sum of the weights."""
        return np.asarray(self.sums[_FIRST_CROSS + self.n_drivers])

    def minus(self, other: PixelMoments) -> PixelMoments:
        """Without some of the values at the same pixels."""
        return replace(self, sums=self.sums - other.sums)

    def _solve(self, ridges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The loadings (driver, pixel), the sum of squares that they leave, and their own."""
        n = self.n_drivers
        loadings = np.zeros((n, len(self.count)), np.float32)
        unexplained, own_squares = np.zeros((2, len(self.count)))
        observed = np.flatnonzero(self.count > 0)
        for batch in np.array_split(observed, 1 + len(observed) * n**2 // _BATCH_VALUES):
            sums = self.sums.take(batch, axis=1).astype(float)
            cross, gram = np.split(sums[_FIRST_CROSS:], [n])
            solution = _solve_each(gram, ridges, cross)
            loadings[:, batch] = solution
            along_data = (solution * cross).sum(axis=0)
            penalty = ridges @ solution**2
            unexplained[batch] = sums[_SQUARES] - along_data - penalty
            own_squares[batch] = along_data - penalty
        return loadings, unexplained.clip(0), own_squares

    @cached_property
    def _n_values(self) -> float:
        return max(1.0, float(self.count.sum(dtype=float)))

    @cached_property
    def _noise_to_signal(self) -> np.ndarray:
        """For each driver, the residuals' variance over that of its loadings, roughly."""
        loadings, unexplained, _ = self._solve(np.ones(self.n_drivers))
        n_values = self._n_values
        n_loadings = self.n_drivers * np.count_nonzero(self.count)
        degrees_of_freedom = max(_LEAST_FREEDOM_SHARE * n_values, n_values - n_loadings)
        noise_variance = unexplained.sum() / degrees_of_freedom
        loading_variance = np.square(loadings, dtype=float) @ self.count / n_values
        ratio = (noise_variance + _TINY) / (loading_variance + _TINY)
        return np.asarray(ratio.clip(_LEAST_RIDGE, _MOST_RIDGE))

    @cached_property
    def _fits_by_ridge(self) -> dict[float, tuple[PixelDetail, DetailPrior]]:
        return {}

    def fit(self, ridge: float) -> tuple[PixelDetail, DetailPrior]:
        """The ridge regression, under the prior that these pixels show.

        At a ``ridge`` of 1, loadings that are only noise are halved.
        """
        if ridge not in self._fits_by_ridge:
            ridges = ridge * self._noise_to_signal if ridge < NO_DETAIL else None
            self._fits_by_ridge[ridge] = self._fit(ridges, None)
        return self._fits_by_ridge[ridge]

    def under(self, prior: DetailPrior) -> PixelDetail:
        """The ridge regression, under the ``prior`` of other pixels."""
        return self._fit(*prior)[0]

    def _fit(
        self, ridges: np.ndarray | None, overall_variance: float | None
    ) -> tuple[PixelDetail, DetailPrior]:
        count = self.count
        if ridges is None:
            loadings = np.zeros((1, len(count)), np.float32)
            unexplained = self.sums[_SQUARES].clip(0).astype(float)
            own_squares = np.zeros(len(count))
        else:
            loadings, unexplained, own_squares = self._solve(ridges)
        if overall_variance is None:
            overall_variance = float(unexplained.sum()) / self._n_values
        prior_squares = _SPREAD_PRIOR_VALUES * overall_variance
        variance = (unexplained + prior_squares) / (count + _SPREAD_PRIOR_VALUES)
        variance = variance * self.unit**2 + _LEAST_VARIANCE
        spread = np.sqrt(variance * (1 + _MEAN_UNCERTAINTY / (count + 1))).astype(np.float32)
        detail = PixelDetail(loadings * np.float32(self.unit), spread, own_squares * self.unit**2)
        return detail, DetailPrior(ridges, overall_variance)


def _solve_each(gram: np.ndarray, ridges: np.ndarray, cross: np.ndarray) -> np.ndarray:
    """Gaussian elimination at all pixels at once. ``gram`` (pair, pixel) is overwritten.

    It holds the upper triangle row by row, so each of ``rows`` starts on the diagonal.
    """
    n = len(ridges)
    rows = np.split(gram, np.cumsum(range(n, 1, -1)))
    solution = cross.copy()
    for k, row in enumerate(rows):
        # Rounding may have taken the pivot of a singular matrix below its ridge.
        row[0] = np.maximum(row[0], 0) + ridges[k]
        factors = row[1:] / row[0]
        for later, factor in enumerate(factors, start=1):
            rows[k + later] -= factor * row[later:]
        solution[k + 1 :] -= factors * solution[k]
    for k in reversed(range(n)):
        solution[k] -= (rows[k][1:] * solution[k + 1 :]).sum(axis=0)
        solution[k] /= rows[k][0]
    return solution


def moments_by_variable(
    residual: np.ndarray, drivers: np.ndarray, weights: list[np.ndarray | None], units: np.ndarray
) -> list[PixelMoments]:
    """From ``residual`` (time, variable, pixel), and each variable's ``weights`` and unit."""
    return [
        PixelMoments.of(residual[:, k], drivers, weights[k], float(unit))
        for k, unit in enumerate(units)
    ]
