"""Detail too fine for smooth modes: each pixel's residuals, regressed on a constant and the scores.

On land, neighbouring pixels can follow quite different seasons. This gives each its own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xstpca.geometry.space import Space
from xstpca.layout.axes import Window

NO_DETAIL = 1e9
# A pixel's spread counts as much as its variable's once it rests on this many values.
_SPREAD_PRIOR = 12
_GRAM_VALUES, _BATCH = 1_000_000, 50_000


def pools(space: Space, window: Window, n_drivers: int) -> np.ndarray:
    """The square of pixels that each place shares its drivers' products with, on a large grid.

    Those products depend only on when a pixel is seen, which clouds make alike for neighbours.
    The squares are fixed on the grid, and numbered from zero in the window.
    """
    side = int(np.ceil(np.sqrt(space.size * n_drivers**2 / _GRAM_VALUES)))
    corner = np.divmod(window.places[0], space.shape[1])
    rows, columns = (
        (first % side + np.arange(n)) // side for first, n in zip(corner, window.shape, strict=True)
    )
    return np.asarray(rows[:, None] * (columns[-1] + 1) + columns).ravel()


@dataclass(frozen=True)
class PixelMoments:
    """One variable's sums over time, by pixel: the ``count``, Σ driver × residual, Σ residual².

    ``gram[pool]`` is Σ driver × driver over the pixels of a pool. The first driver is a constant.
    """

    count: np.ndarray
    cross: np.ndarray
    squares: np.ndarray
    gram: np.ndarray
    pool: np.ndarray

    @classmethod
    def of(
        cls, residual: np.ndarray, drivers: np.ndarray, pool: np.ndarray | None = None
    ) -> PixelMoments:
        """From ``residual`` (time, pixel) and ``drivers`` (time, driver); by default, unpooled."""
        from xstpca.methods.local import moments_kernel

        n_steps, size = residual.shape
        pool = np.arange(size) if pool is None else pool
        filled, count = np.zeros(residual.shape, np.float32), np.zeros(size, np.float32)
        squares, pooled = np.zeros(size), np.zeros((n_steps, pool[-1] + 1))
        moments_kernel.add_moments(
            np.ascontiguousarray(residual), pool, filled, count, squares, pooled
        )
        products = (drivers[:, :, None] * drivers[:, None]).reshape(n_steps, -1)
        gram = (pooled.T @ products).reshape(-1, *drivers.shape[1:] * 2)
        return cls(count, drivers.T.astype(np.float32) @ filled, squares, gram, pool)

    def plus(self, other: PixelMoments) -> PixelMoments:
        """The sums over the steps of both, at the same pixels."""
        sums = self.count + other.count, self.cross + other.cross, self.squares + other.squares
        return PixelMoments(*sums, self.gram + other.gram, self.pool)

    def less(self, places: np.ndarray, hidden: PixelMoments) -> PixelMoments:
        """Those of some ``places`` less ``hidden`` values, too few to matter in ``gram``."""
        return replace(
            self,
            count=self.count[places] - hidden.count,
            cross=self.cross[:, places] - hidden.cross,
            squares=self.squares[places] - hidden.squares,
            pool=self.pool[places],
        )

    def _solve(self, ridge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loadings (driver, pixel), and the squared error that they leave."""
        loadings, left = np.zeros(self.cross.shape), np.zeros(len(self.count))
        seen = np.flatnonzero(self.count > 0)
        for batch in np.array_split(seen, 1 + len(seen) // _BATCH):
            gram, cross = self.gram[self.pool[batch]], self.cross[:, batch].T
            gram *= (self.count[batch] / gram[:, 0, 0])[:, None, None]
            own = np.linalg.solve(gram + np.diag(ridge), cross[..., None])[..., 0]
            loadings[:, batch] = own.T
            left[batch] = self.squares[batch] - (own * (cross + ridge * own)).sum(axis=1)
        return loadings, left.clip(0)

    @cached_property
    def _ridge(self) -> np.ndarray:
        """For each driver, the residuals' variance over that of its loadings, roughly."""
        loadings, left = self._solve(np.ones(len(self.cross)))
        total = max(1.0, float(self.count.sum()))
        freedom = max(0.25 * total, total - len(loadings) * np.count_nonzero(self.count))
        spread = loadings**2 @ self.count / total
        return np.asarray(((left.sum() / freedom + 1e-200) / (spread + 1e-200)).clip(1e-3, 1e9))

    @cached_property
    def _fits(self) -> dict[float, Detail]:
        return {}

    def detail(self, ridge: float) -> Detail:
        """The ridge regression. At a ``ridge`` of 1, loadings that are only noise are halved."""
        if ridge not in self._fits:
            loadings, left = np.zeros((1, len(self.count))), self.squares.clip(0)
            if ridge < NO_DETAIL:
                loadings, left = self._solve(ridge * self._ridge)
            usual = left.sum() / max(1.0, float(self.count.sum())) + 1e-60
            variance = (left + _SPREAD_PRIOR * usual) / (self.count + _SPREAD_PRIOR)
            # Where a pixel is seldom seen, its own mean is in doubt too.
            spread = np.sqrt(variance * (1 + 2 / (self.count + 1)))
            self._fits[ridge] = Detail(loadings.astype(np.float32), spread.astype(np.float32))
        return self._fits[ridge]


def joined(tiles: list[tuple[np.ndarray, PixelMoments]], pool: np.ndarray) -> PixelMoments:
    """The moments of the whole grid, from those of tiles at their places."""
    size, n = len(pool), len(tiles[0][1].cross)
    cross, gram = np.zeros((n, size), np.float32), np.zeros((pool.max() + 1, n, n))
    whole = PixelMoments(np.zeros(size), cross, np.zeros(size), gram, pool)
    for places, own in tiles:
        whole.count[places] += own.count
        whole.cross[:, places] += own.cross
        whole.squares[places] += own.squares
        pooled = np.zeros(len(own.gram), int)
        pooled[own.pool] = pool[places]
        np.add.at(gram, pooled, own.gram)
    return whole


@dataclass(frozen=True)
class Detail:
    """``loadings`` (driver, pixel), and the ``spread`` of what they leave at each pixel."""

    loadings: np.ndarray
    spread: np.ndarray


def detail_values(loadings: np.ndarray, drivers: np.ndarray) -> np.ndarray:
    """Shape (time, pixel). Drivers beyond those with loadings count for nothing."""
    return np.asarray(drivers[:, : len(loadings)].astype(np.float32) @ loadings)
