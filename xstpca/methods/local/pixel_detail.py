"""Detail too fine for smooth modes: each pixel's residuals, regressed on a constant and the scores.

On land, neighbouring pixels can follow quite different seasons. This gives each its own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xstpca.geometry.space import Space
from xstpca.layout.axes import Window

# The ridge that stands for an infinite one: no detail is fitted.
NO_DETAIL = 1e9
# A pixel's spread counts as much as its variable's once it rests on this many values.
_SPREAD_PRIOR_VALUES = 12
# A pixel's mean is uncertain too, which adds this / (count + 1) of its variance. A judgement.
_MEAN_UNCERTAINTY = 2
# Bounds on memory: the entries of all Gram matrices, and the pixels that are solved for at once.
_GRAM_VALUES = 1_000_000
_BATCH_PIXELS = 50_000
# Shrunk loadings use less than a degree of freedom each, so this share is taken to remain.
_LEAST_FREEDOM_SHARE = 0.25
# Limits on a driver's ridge, which keep the systems regular and finite.
_LEAST_RIDGE = 1e-3
_MOST_RIDGE = 1e9
# Guards for residuals that are all zero. The root of the second is still positive in float32.
_TINY = 1e-200
_LEAST_VARIANCE = 1e-60


def pools(space: Space, window: Window, n_drivers: int) -> np.ndarray:
    """The square of pixels that each place shares its drivers' products with, on a large grid.

    Those products depend only on when a pixel is seen, which clouds make alike for neighbours.
    The squares are fixed on the grid, and numbered from zero in the window.
    """
    side = int(np.ceil(np.sqrt(space.size * n_drivers**2 / _GRAM_VALUES)))
    first_row, first_column = np.divmod(window.places[0], space.shape[1])
    n_rows, n_columns = window.shape
    pool_row = (first_row % side + np.arange(n_rows)) // side
    pool_column = (first_column % side + np.arange(n_columns)) // side
    pools_per_row = pool_column[-1] + 1
    return np.asarray(pool_row[:, None] * pools_per_row + pool_column).ravel()


@dataclass(frozen=True)
class PixelDetail:
    """``loadings`` (driver, pixel), and the ``spread`` of what they leave at each pixel."""

    loadings: np.ndarray
    spread: np.ndarray


def detail_values(loadings: np.ndarray, drivers: np.ndarray) -> np.ndarray:
    """Shape (time, pixel). Drivers beyond those with loadings count for nothing."""
    return np.asarray(drivers[:, : len(loadings)].astype(np.float32) @ loadings)


@dataclass(frozen=True)
class PixelMoments:
    """One variable's sums over time, by pixel: the ``count``, Σ driver × residual, Σ residual².

    ``gram[pool]`` is Σ driver × driver over the pixels of a pool. The first driver is a constant.
    All sums but the count are weighted, and ``weight`` is the sum of the weights.
    """

    count: np.ndarray
    weight: np.ndarray
    cross: np.ndarray
    squares: np.ndarray
    gram: np.ndarray
    pool: np.ndarray

    @classmethod
    def of(
        cls,
        residual: np.ndarray,
        drivers: np.ndarray,
        pool: np.ndarray | None = None,
        weights: np.ndarray | None = None,
    ) -> PixelMoments:
        """From ``residual`` (time, pixel) and ``drivers`` (time, driver); by default, unpooled.

        ``weights`` have the shape of ``residual``, and average about 1.
        """
        from xstpca.methods.local import moments_kernel

        n_steps, n_pixels = residual.shape
        n_drivers = drivers.shape[1]
        pool = np.arange(n_pixels) if pool is None else pool
        zero_filled = np.zeros(residual.shape, np.float32)
        count = np.zeros(n_pixels, np.float32)
        weight = np.zeros(n_pixels, np.float32)
        squares = np.zeros(n_pixels)
        weight_by_pool = np.zeros((n_steps, pool[-1] + 1))
        moments_kernel.add_moments(
            np.ascontiguousarray(residual),
            weights,
            pool,
            zero_filled,
            count,
            weight,
            squares,
            weight_by_pool,
        )
        products = (drivers[:, :, None] * drivers[:, None]).reshape(n_steps, -1)
        gram = (weight_by_pool.T @ products).reshape(-1, n_drivers, n_drivers)
        cross = drivers.T.astype(np.float32) @ zero_filled
        return cls(count, weight, cross, squares, gram, pool)

    @property
    def n_drivers(self) -> int:
        return len(self.cross)

    def plus(self, other: PixelMoments) -> PixelMoments:
        """The sums over the steps of both, at the same pixels."""
        return replace(
            self,
            count=self.count + other.count,
            weight=self.weight + other.weight,
            cross=self.cross + other.cross,
            squares=self.squares + other.squares,
            gram=self.gram + other.gram,
        )

    def minus(self, places: np.ndarray, hidden: PixelMoments) -> PixelMoments:
        """Those of some ``places`` less ``hidden`` values, too few to matter in ``gram``."""
        return replace(
            self,
            count=self.count[places] - hidden.count,
            weight=self.weight[places] - hidden.weight,
            cross=self.cross[:, places] - hidden.cross,
            squares=self.squares[places] - hidden.squares,
            pool=self.pool[places],
        )

    def _solve(self, ridge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loadings (driver, pixel), and the sum of squares that they leave at each pixel."""
        loadings = np.zeros(self.cross.shape)
        unexplained = np.zeros(len(self.count))
        observed = np.flatnonzero((self.count > 0) & (self.weight > 0))
        for batch in np.array_split(observed, 1 + len(observed) // _BATCH_PIXELS):
            cross = self.cross[:, batch].T
            gram = self.gram[self.pool[batch]]
            # The pixel's share of its pool. The constant's entry is the pool's weight.
            gram *= (self.weight[batch] / gram[:, 0, 0])[:, None, None]
            solution = np.linalg.solve(gram + np.diag(ridge), cross[..., None])[..., 0]
            loadings[:, batch] = solution.T
            explained = (solution * (cross + ridge * solution)).sum(axis=1)
            unexplained[batch] = self.squares[batch] - explained
        return loadings, unexplained.clip(0)

    @cached_property
    def _noise_to_signal(self) -> np.ndarray:
        """For each driver, the residuals' variance over that of its loadings, roughly."""
        loadings, unexplained = self._solve(np.ones(self.n_drivers))
        n_values = max(1.0, float(self.count.sum()))
        n_loadings = self.n_drivers * np.count_nonzero(self.count)
        degrees_of_freedom = max(_LEAST_FREEDOM_SHARE * n_values, n_values - n_loadings)
        noise_variance = unexplained.sum() / degrees_of_freedom
        loading_variance = loadings**2 @ self.count / n_values
        ratio = (noise_variance + _TINY) / (loading_variance + _TINY)
        return np.asarray(ratio.clip(_LEAST_RIDGE, _MOST_RIDGE))

    @cached_property
    def _details_by_ridge(self) -> dict[float, PixelDetail]:
        return {}

    def detail(self, ridge: float) -> PixelDetail:
        """The ridge regression. At a ``ridge`` of 1, loadings that are only noise are halved."""
        if ridge not in self._details_by_ridge:
            self._details_by_ridge[ridge] = self._fit_detail(ridge)
        return self._details_by_ridge[ridge]

    def _fit_detail(self, ridge: float) -> PixelDetail:
        if ridge < NO_DETAIL:
            loadings, unexplained = self._solve(ridge * self._noise_to_signal)
        else:
            loadings = np.zeros((1, len(self.count)))
            unexplained = self.squares.clip(0)
        overall_variance = unexplained.sum() / max(1.0, float(self.count.sum())) + _LEAST_VARIANCE
        prior_squares = _SPREAD_PRIOR_VALUES * overall_variance
        variance = (unexplained + prior_squares) / (self.count + _SPREAD_PRIOR_VALUES)
        spread = np.sqrt(variance * (1 + _MEAN_UNCERTAINTY / (self.count + 1)))
        return PixelDetail(loadings.astype(np.float32), spread.astype(np.float32))


def moments_by_variable(
    residual: np.ndarray,
    drivers: np.ndarray,
    weights: list[np.ndarray | None],
    pool: np.ndarray | None = None,
) -> list[PixelMoments]:
    """From ``residual`` (time, variable, pixel), and each variable's ``weights``."""
    return [PixelMoments.of(residual[:, k], drivers, pool, maps) for k, maps in enumerate(weights)]


def join_tiles(tiles: list[tuple[np.ndarray, PixelMoments]], pool: np.ndarray) -> PixelMoments:
    """The moments of the whole grid, from those of tiles at their places."""
    n_pixels = len(pool)
    n_drivers = tiles[0][1].n_drivers
    total = PixelMoments(
        count=np.zeros(n_pixels),
        weight=np.zeros(n_pixels, np.float32),
        cross=np.zeros((n_drivers, n_pixels), np.float32),
        squares=np.zeros(n_pixels),
        gram=np.zeros((pool.max() + 1, n_drivers, n_drivers)),
        pool=pool,
    )
    for places, moments in tiles:
        total.count[places] += moments.count
        total.weight[places] += moments.weight
        total.cross[:, places] += moments.cross
        total.squares[places] += moments.squares
        # A tile numbers its pools from zero.
        pool_on_grid = np.zeros(len(moments.gram), int)
        pool_on_grid[moments.pool] = pool[places]
        np.add.at(total.gram, pool_on_grid, moments.gram)
    return total
