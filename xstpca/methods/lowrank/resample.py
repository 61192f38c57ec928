"""Bootstrap samples of a low-rank fit, from sums over its units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xstpca.methods.completion.scoring import LowRankSolution
from xstpca.methods.completion.tiles import RowTile, with_mean
from xstpca.methods.lowrank import pca
from xstpca.methods.lowrank.exact import decompose, n_groups, require_room, wants_whole_rows
from xstpca.methods.lowrank.matrix import Folding, Unfolding
from xstpca.methods.lowrank.strips import RegroupedStrips, Submatrix
from xstpca.methods.lowrank.working_copy import WorkingCopy
from xstpca.methods.modes import Modes

Sums = pca.GroupSums | pca.ProjectedRows

# Guards against dividing by zero.
_TINY_LENGTH = 1e-150
_TINY_SQUARE = 1e-300


@dataclass(frozen=True)
class Resampler:
    """Moves the fitted modes by as much as resampling moves the principal components of ``sums``.

    For complete data those are the fitted modes. ``sums`` may be a function, to be called once.
    """

    folding: Folding
    solution: LowRankSolution
    variances: np.ndarray
    total: float
    sums: Sums | Callable[[], Sums]

    @cached_property
    def _sums(self) -> Sums:
        return self.sums() if callable(self.sums) else self.sums

    @cached_property
    def _as_fitted(self) -> tuple[np.ndarray, np.ndarray]:
        return self._modes(np.ones(self._sums.n_groups))

    def _modes(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        squares, components = self._sums.modes(counts, len(self.variances))
        order, signs = pca.align(components, self.solution.components)
        return squares[order], components[:, order] * signs

    def __call__(self, rng: np.random.Generator) -> Modes:
        size = self._sums.n_groups
        counts = np.bincount(rng.integers(size, size=size), minlength=size)
        squares, components = self._modes(counts)
        fitted_squares, fitted_components = self._as_fitted
        components += self.solution.components - fitted_components
        components /= np.maximum(np.linalg.norm(components, axis=0), _TINY_LENGTH)
        variances = self.variances * squares / np.maximum(fitted_squares, _TINY_SQUARE)
        solution = replace(self.solution, components=components)
        return self.folding.modes(solution, None, variances, self.total)


def sums_of_copy(copy: WorkingCopy, solution: LowRankSolution, scores: np.ndarray) -> Sums:
    """The sums of the fit plus its residuals, scaled up by the share that is missing.

    A column that is seen half of the time then moves as much as its fewer values would make it.
    """
    unfolding = copy.unfolding
    matrix = copy.matrix
    fit = with_mean(solution.mean, scores, solution.components)
    if unfolding.by_species:
        strips = matrix.tiles.map(_strip, unfolding, fit, matrix.coverage)
        return pca.group_sums(strips, n_groups(unfolding))
    require_room(unfolding.shape)
    submatrices = matrix.tiles.map(_submatrix, fit, matrix.coverage)
    has_values = matrix.weights > 0
    regrouped = RegroupedStrips(
        submatrices, unfolding.shape, wants_whole_rows(unfolding), matrix.weights
    )
    return decompose(regrouped, unfolding, has_values, lambda _: scores.shape[1]).sums


def _completed(
    tile: RowTile, fit: tuple[np.ndarray, np.ndarray], coverage: np.ndarray
) -> np.ndarray:
    return np.asarray(fit[0][tile.rows] @ fit[1].T + tile.residual(*fit) / coverage)


def _strip(tile: RowTile, unfolding: Unfolding, fit: tuple, coverage: np.ndarray) -> pca.Strip:
    rows = tile.origin.rows
    return pca.Strip(rows, _completed(tile, fit, coverage), tile.weights, unfolding.members(rows))


def _submatrix(tile: RowTile, fit: tuple, coverage: np.ndarray) -> Submatrix:
    return Submatrix(tile.origin.rows, np.arange(len(coverage)), _completed(tile, fit, coverage))
