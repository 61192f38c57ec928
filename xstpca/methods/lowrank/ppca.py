"""Probabilistic PCA (Tipping and Bishop, 1999): a row is μ + W z + noise, with z standard normal.

The likelihood of the observed values is maximised by EM. Each step also estimates the mean and
covariance of z and folds them into μ and W, which spares most of plain EM's iterations.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from xstpca.methods.completion.imputation import Stopping
from xstpca.methods.completion.scoring import (
    LowRankSolution,
    RidgeScoring,
    distinct_rows,
    masked_grams,
    unpack,
)
from xstpca.methods.completion.tiles import RowTile, TiledMatrix
from xstpca.methods.lowrank.ippca import ippca

# A rough fit of ippca is enough to start EM from.
_START = Stopping(tolerance=1e-2, max_iter=20)
# Rows go in batches whose posterior covariances hold about this many values (16 MB).
_BATCH_VALUES = 2**21
# A gappy column with fewer values for each of its unknowns gets a prior on its loadings.
_FEW_VALUES = 4
# For noiseless data the likelihood grows without bound, so the noise variance has a floor: as a
# share of the data's, and outright for constant data.
_LEAST_NOISE_SHARE = 1e-8
_LEAST_NOISE = 1e-100
# The least variance of a mode, as a share of the noise, which keeps its ridge finite.
_LEAST_SIGNAL = 1e-6
# A column whose coverage is this close to 1 is complete but for rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class _PpcaParameters:
    mean: np.ndarray
    loadings: np.ndarray
    noise: float


def ppca(matrix: TiledMatrix, rank: int, stopping: Stopping, seed: int = 0) -> LowRankSolution:
    """The objective is minus the log-likelihood per observed value, up to a constant."""
    floor = max(_LEAST_NOISE_SHARE * matrix.squares.sum() / matrix.count.sum(), _LEAST_NOISE)
    current = _start(matrix, rank, seed, floor)
    objective: list[float] = []
    converged = False
    while not converged and len(objective) < stopping.max_iter:
        *sums, deviance = matrix.tiles.sum(_expect, current)
        objective.append(deviance / (2 * matrix.count.sum()))
        current = _maximise(matrix, current, *sums, floor=floor)
        change = abs(objective[-1] - objective[-2]) if len(objective) > 1 else np.inf
        converged = bool(change <= stopping.tolerance**2)
    components, lengths, _ = np.linalg.svd(current.loadings, full_matrices=False)
    ridge = current.noise / np.maximum(lengths**2, _LEAST_SIGNAL * current.noise)
    scoring = RidgeScoring(ridge, np.ones(rank))
    diagnostics = {"noise_variance": current.noise}
    return LowRankSolution(
        current.mean, components, scoring, converged, tuple(objective), diagnostics
    )


def _start(matrix: TiledMatrix, rank: int, seed: int, floor: float) -> _PpcaParameters:
    state, _ = ippca(matrix, rank, _START, seed=seed)
    left, right = state.estimate
    score_std = np.sqrt(matrix.weights @ left[:, 1:] ** 2 / matrix.weights.sum())
    noise = matrix.error(left, right) / matrix.count.sum()
    return _PpcaParameters(right[:, 0], right[:, 1:] * score_std, max(noise, floor))


def _expect(tile: RowTile, current: _PpcaParameters) -> tuple:
    """The E-step, for y = (1, z).

    Returns weighted sums of y yᵀ by column, of x y by column and of y yᵀ, then the deviance.
    """
    rank = current.loadings.shape[1]
    noise = current.noise
    first, second = np.triu_indices(rank + 1)
    column_moments = np.zeros((len(current.mean), len(first)))
    cross_moments = np.zeros((len(current.mean), rank + 1))
    total_moments = np.zeros(len(first))
    deviance = 0.0
    batch = max(1, _BATCH_VALUES // rank**2)
    for start in range(0, len(tile.values), batch):
        rows = slice(start, start + batch)
        observed = tile.observed[rows].astype(float)
        weights = tile.weights[rows]
        centred = (tile.values[rows] - current.mean) * observed
        # Rows with the same gaps share the posterior covariance of z.
        patterns, pattern = distinct_rows(tile.observed[rows])
        precision = masked_grams(patterns, current.loadings) / noise + np.eye(rank)
        covariance = np.linalg.inv(precision)
        rhs = centred @ current.loadings / noise
        z = np.einsum("nij,nj->ni", covariance[pattern], rhs)
        y = np.column_stack([np.ones(len(z)), z])
        columns = np.ascontiguousarray(y.T)
        pattern_weights = sparse.csr_array((weights, (pattern, np.arange(len(y)))))
        moments = pattern_weights @ (columns[first] * columns[second]).T
        packed_covariance = covariance[:, *np.triu_indices(rank)]
        moments[:, rank + 1 :] += np.bincount(pattern, weights)[:, None] * packed_covariance
        column_moments += patterns.T @ moments
        cross_moments += centred.T @ (weights[:, None] * y)
        total_moments += moments.sum(axis=0)
        squares = np.einsum("ij,ij->i", centred, centred)
        mahalanobis = squares / noise - np.einsum("ij,ij->i", rhs, z)
        log_determinant = np.linalg.slogdet(precision)[1][pattern]
        log_determinant += observed.sum(axis=1) * np.log(noise)
        deviance += weights @ (mahalanobis + log_determinant)
    return column_moments, cross_moments, total_moments, deviance


def _maximise(
    matrix: TiledMatrix,
    current: _PpcaParameters,
    column_moments: np.ndarray,
    cross_moments: np.ndarray,
    total_moments: np.ndarray,
    *,
    floor: float,
) -> _PpcaParameters:
    rank = current.loadings.shape[1]
    grams = unpack(column_moments, rank + 1)
    grams[matrix.count == 0] = np.eye(rank + 1)
    is_gappy = matrix.coverage < 1 - _ROUNDING
    has_prior = (matrix.count < _FEW_VALUES * (rank + 1)) & is_gappy
    loading_covariance = current.loadings.T @ current.loadings / matrix.shape[1]
    jitter = _LEAST_SIGNAL * current.noise * np.eye(rank)
    prior = current.noise * np.linalg.inv(loading_covariance + jitter)
    grams[has_prior, 1:, 1:] += prior
    solved = np.linalg.solve(grams, cross_moments[..., None])[..., 0]
    shift = solved[:, 0]
    loadings = solved[:, 1:]
    squares = matrix.squares.sum() + matrix.count @ (matrix.mean - current.mean) ** 2
    prior_penalty = np.vdot(loadings[has_prior] @ prior, loadings[has_prior])
    explained = np.vdot(solved, cross_moments) + prior_penalty
    moments = unpack(total_moments / total_moments[0], rank + 1)
    centre = moments[0, 1:]
    root = np.linalg.cholesky(moments[1:, 1:] - np.outer(centre, centre))
    noise = max(float(squares - explained) / matrix.count.sum(), floor)
    return _PpcaParameters(current.mean + shift + loadings @ centre, loadings @ root, noise)
