"""A matrix of units by features with gaps, held as tiles that may live on other machines."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np


class Pool(Protocol):
    """Items that functions are sent to."""

    def map(self, function: Callable[..., Any], *shared: Any) -> Pool: ...

    def gather(self, function: Callable[..., Any], *shared: Any) -> list[Any]: ...

    def sum(self, function: Callable[..., Any], *shared: Any) -> Any: ...


@dataclass(frozen=True)
class _SingleItemPool:
    """A `Pool` of one item."""

    item: Any

    def map(self, function: Callable[..., Any], *shared: Any) -> Pool:
        return _SingleItemPool(function(self.item, *shared))

    def gather(self, function: Callable[..., Any], *shared: Any) -> list[Any]:
        return [function(self.item, *shared)]

    def sum(self, function: Callable[..., Any], *shared: Any) -> Any:
        return function(self.item, *shared)


@dataclass(frozen=True)
class RowTile:
    """Consecutive whole rows, from row ``first``. Only the ``observed`` values count."""

    values: np.ndarray
    observed: np.ndarray
    weights: np.ndarray  # (row,); zero for an empty row
    first: int = 0
    origin: Any = None

    @property
    def rows(self) -> slice:
        return slice(self.first, self.first + len(self.values))

    def residual(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The values less ``left @ right.T``, and zero in gaps."""
        residual = left[self.rows] @ right.T
        np.subtract(self.values, residual, out=residual)
        residual *= self.observed
        return residual

    def centred(self, mean: np.ndarray) -> np.ndarray:
        centred = self.values - mean
        centred *= self.observed
        return centred

    def keeping(self, cells: np.ndarray) -> RowTile:
        observed = self.observed & cells
        return replace(self, observed=observed, weights=self.weights * observed.any(axis=1))


@dataclass(frozen=True)
class TiledMatrix:
    """Tiles in the order of their rows, with the weighted moments of each column."""

    tiles: Pool
    weights: np.ndarray  # (row,)
    count: np.ndarray  # (column,): the weight of the observed values
    mean: np.ndarray  # (column,)
    squares: np.ndarray  # (column,): about the mean

    @classmethod
    def of(cls, tiles: Pool) -> TiledMatrix:
        count, total = tiles.sum(_column_sums)
        mean = total / np.where(count > 0, count, 1)
        weights = np.concatenate(tiles.gather(_weights))
        return cls(tiles, weights, count, mean, tiles.sum(_column_squares, mean))

    @classmethod
    def in_memory(cls, values: np.ndarray) -> TiledMatrix:
        """From an array (row, column) with NaN in its gaps."""
        observed = ~np.isnan(values)
        weights = observed.any(axis=1).astype(float)
        return cls.of(_SingleItemPool(RowTile(np.where(observed, values, 0.0), observed, weights)))

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns that hold any value."""
        return int(np.count_nonzero(self.weights)), int(np.count_nonzero(self.count))

    @property
    def max_rank(self) -> int:
        return min(self.shape[0] - 1, self.shape[1])

    @property
    def coverage(self) -> np.ndarray:
        """The share of each column that is observed; 1 for an empty column."""
        return np.where(self.count > 0, self.count / self.weights.sum(), 1.0)

    def total_variance(self) -> float:
        """The sum of the columns' variances, as if gaps varied like the observed values."""
        return float((self.squares / self.coverage).sum() / max(self.shape[0] - 1, 1))

    def error(self, left: np.ndarray, right: np.ndarray) -> float:
        """The weighted sum of squares that ``left @ right.T`` leaves."""
        return float(self.tiles.sum(_error, left, right))


def with_mean(
    mean: np.ndarray, scores: np.ndarray, components: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Two factors whose product is ``mean + scores @ components.T``."""
    return np.column_stack([np.ones(len(scores)), scores]), np.column_stack([mean, components])


def _weights(tile: RowTile) -> np.ndarray:
    return tile.weights


def _column_sums(tile: RowTile) -> tuple[np.ndarray, np.ndarray]:
    return tile.weights @ tile.observed, tile.weights @ (tile.values * tile.observed)


def _column_squares(tile: RowTile, mean: np.ndarray) -> np.ndarray:
    return np.asarray(tile.weights @ tile.centred(mean) ** 2)


def _error(tile: RowTile, left: np.ndarray, right: np.ndarray) -> float:
    residual = tile.residual(left, right)
    return float(np.einsum("ij,ij->i", residual, residual) @ tile.weights)
