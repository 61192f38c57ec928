"""Probabilistic PCA (Tipping and Bishop, 1999): a row is μ + W z + noise, with z standard normal.

The likelihood of the observed values is maximised by EM. Each step also estimates the mean and
covariance of z and folds them into μ and W, which spares most of plain EM's iterations.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from xstpca.methods.completion.imputation import Stopping
from xstpca.methods.completion.scoring import Scoring, Solution, distinct_rows, masked_grams, unpack
from xstpca.methods.completion.tiles import RowTile, TiledMatrix
from xstpca.methods.lowrank.ippca import ippca

_START = Stopping(1e-2, 20)
_BATCH_VALUES = 2**21
# A gappy column with fewer values for each of its unknowns gets a prior on its loadings.
_FEW_VALUES = 4


@dataclass(frozen=True)
class _Parameters:
    mean: np.ndarray
    loadings: np.ndarray
    noise: float


def ppca(matrix: TiledMatrix, rank: int, stopping: Stopping, seed: int = 0) -> Solution:
    """The objective is minus the log-likelihood per observed value, up to a constant."""
    floor = max(1e-8 * matrix.squares.sum() / matrix.count.sum(), 1e-100)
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
    ridge = current.noise / np.maximum(lengths**2, 1e-6 * current.noise)
    scoring, figures = Scoring(ridge, np.ones(rank)), {"noise_variance": current.noise}
    return Solution(current.mean, components, scoring, converged, tuple(objective), figures)


def _start(matrix: TiledMatrix, rank: int, seed: int, floor: float) -> _Parameters:
    state, _ = ippca(matrix, rank, _START, seed=seed)
    left, right = state.estimate
    spread = np.sqrt(matrix.weights @ left[:, 1:] ** 2 / matrix.weights.sum())
    noise = matrix.error(left, right) / matrix.count.sum()
    return _Parameters(right[:, 0], right[:, 1:] * spread, max(noise, floor))


def _expect(tile: RowTile, current: _Parameters) -> tuple:
    """Weighted sums of y yᵀ by column, of x y by column, and of y yᵀ, for y = (1, z)."""
    rank, noise = current.loadings.shape[1], current.noise
    first, second = np.triu_indices(rank + 1)
    by_column = np.zeros((len(current.mean), len(first)))
    with_data, overall = np.zeros((len(current.mean), rank + 1)), np.zeros(len(first))
    deviance, batch = 0.0, max(1, _BATCH_VALUES // rank**2)
    for start in range(0, len(tile.values), batch):
        rows = slice(start, start + batch)
        observed, weights = tile.observed[rows].astype(float), tile.weights[rows]
        centred = (tile.values[rows] - current.mean) * observed
        patterns, pattern = distinct_rows(tile.observed[rows])
        precision = masked_grams(patterns, current.loadings) / noise + np.eye(rank)
        covariance, rhs = np.linalg.inv(precision), centred @ current.loadings / noise
        z = np.einsum("nij,nj->ni", covariance[pattern], rhs)
        y = np.column_stack([np.ones(len(z)), z])
        columns = np.ascontiguousarray(y.T)
        members = sparse.csr_array((weights, (pattern, np.arange(len(y)))))
        moments = members @ (columns[first] * columns[second]).T
        doubt = covariance[:, *np.triu_indices(rank)]
        moments[:, rank + 1 :] += np.bincount(pattern, weights)[:, None] * doubt
        by_column += patterns.T @ moments
        with_data += centred.T @ (weights[:, None] * y)
        overall += moments.sum(axis=0)
        misfit = np.einsum("ij,ij->i", centred, centred) / noise - np.einsum("ij,ij->i", rhs, z)
        volume = np.linalg.slogdet(precision)[1][pattern] + observed.sum(axis=1) * np.log(noise)
        deviance += weights @ (misfit + volume)
    return by_column, with_data, overall, deviance


def _maximise(
    matrix: TiledMatrix,
    current: _Parameters,
    by_column: np.ndarray,
    with_data: np.ndarray,
    overall: np.ndarray,
    *,
    floor: float,
) -> _Parameters:
    rank = current.loadings.shape[1]
    grams = unpack(by_column, rank + 1)
    grams[matrix.count == 0] = np.eye(rank + 1)
    thin = (matrix.count < _FEW_VALUES * (rank + 1)) & (matrix.coverage < 1 - 1e-9)
    spread = current.loadings.T @ current.loadings / matrix.shape[1]
    prior = current.noise * np.linalg.inv(spread + 1e-6 * current.noise * np.eye(rank))
    grams[thin, 1:, 1:] += prior
    solved = np.linalg.solve(grams, with_data[..., None])[..., 0]
    shift, loadings = solved[:, 0], solved[:, 1:]
    squares = matrix.squares.sum() + matrix.count @ (matrix.mean - current.mean) ** 2
    explained = np.vdot(solved, with_data) + np.vdot(loadings[thin] @ prior, loadings[thin])
    moments = unpack(overall / overall[0], rank + 1)
    centre = moments[0, 1:]
    root = np.linalg.cholesky(moments[1:, 1:] - np.outer(centre, centre))
    noise = max(float(squares - explained) / matrix.count.sum(), floor)
    return _Parameters(current.mean + shift + loadings @ centre, loadings @ root, noise)
