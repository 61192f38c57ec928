"""The loop that SoftImpute, DINEOF and regularised iterative PCA share.

Fill the gaps with the current estimate, centre, take the leading singular values and vectors,
shrink the values by the method's rule, and repeat. Unless it has few columns, the filled matrix
is never formed: it is the estimate, in factors, plus the residual at the observed cells. Each round
takes one step of a subspace iteration where the round before left off, at three thin products.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xstpca.methods.completion.scoring import LowRankSolution, RidgeScoring
from xstpca.methods.completion.tiles import RowTile, TiledMatrix, with_mean

# Subspace iteration finds the leading vectors sooner if it carries a few more than it needs.
_SPARE_VECTORS = 8
# Steps of it in the first round, whose basis is random.
_FIRST_STEPS = 3
# Squared moves are differences of inner products, so below this share they are noise.
_ROUNDING = 1e-12
# Guards against rounding. Each is the share of the largest below which a thing counts as zero.
_NULL_SINGULAR_VALUE = 1e-7
_NULL_SQUARED_LENGTH = 1e-24
# Likewise for an eigenvalue of the Gram matrix of unit columns.
_NULL_EIGENVALUE = 1e-11

FactorPair = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Spectrum:
    """The filled matrix about its column means: leading triplets, and its sum of squares."""

    mean: np.ndarray
    left: np.ndarray
    singular: np.ndarray
    right: np.ndarray
    total: float
    max_rank: int

    def noise(self, rank: int) -> float:
        """The mean squared singular value beyond the first ``rank``."""
        tail = self.total - float(np.sum(self.singular[:rank] ** 2))
        return max(tail, 0.0) / (self.max_rank - rank) if rank < self.max_rank else 0.0

    def components(self, rank: int) -> np.ndarray:
        """Orthonormal even where the data have fewer than ``rank`` directions."""
        return np.linalg.qr(self.right[:, :rank])[0]


@dataclass(frozen=True)
class Stopping:
    """Stop when a round moves the estimate by under ``tolerance`` of the residual's size."""

    tolerance: float
    max_iter: int


@dataclass(frozen=True)
class Imputation:
    """The estimate after some rounds, from which more can start."""

    estimate: FactorPair
    spectrum: Spectrum | None = None
    converged: bool = False
    objective: tuple[float, ...] = ()

    @classmethod
    def of_means(cls, matrix: TiledMatrix) -> Imputation:
        return cls((np.ones((len(matrix.weights), 1)), matrix.mean[:, None]))

    def solution(self, scoring: RidgeScoring, **diagnostics: float) -> LowRankSolution:
        assert self.spectrum is not None
        mean = self.spectrum.mean
        components = self.spectrum.components(len(scoring.ridge))
        return LowRankSolution(
            mean, components, scoring, self.converged, self.objective, diagnostics
        )


@dataclass
class Momentum:
    """Nesterov's acceleration, begun again whenever a move turns against the progress so far."""

    streak: int = 0

    def step(self, agreement: float) -> float:
        """How much of the last change to repeat, given its inner product with the last move."""
        self.streak = 0 if agreement < 0 else self.streak + 1
        return max(self.streak - 1, 0) / (self.streak + 2)


def impute(
    matrix: TiledMatrix,
    rank: int,
    shrink: Callable[[Spectrum, int], np.ndarray],
    stopping: Stopping,
    start: Imputation | None = None,
    *,
    seed: int = 0,
    smooth: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Imputation:
    """Iterate with momentum. ``shrink`` gives the ``rank`` singular values to use.

    ``smooth`` is a symmetric filter that is applied along the rows before each decomposition.
    The objective is the root mean square of the residual.
    """
    start = start or Imputation.of_means(matrix)
    current = extrapolated = start.estimate
    basis = _first_basis(matrix, rank, start.spectrum, seed)
    steps = _FIRST_STEPS if start.spectrum is None else 1
    total = matrix.total_variance() * (matrix.shape[0] - 1)
    objective: list[float] = []
    momentum = Momentum()
    converged = False
    while not converged and len(objective) < stopping.max_iter:
        filled = _FilledMatrix(matrix, extrapolated)
        for _ in range(steps):
            spectrum = filled.decompose(basis, smooth)
            basis = spectrum.right
        scores = spectrum.left[:, :rank] * shrink(spectrum, rank)
        new = with_mean(spectrum.mean, scores, basis[:, :rank])
        moved, agreement = _progress(new, extrapolated, current, matrix.weights)
        objective.append(float(np.sqrt(filled.error / matrix.count.sum())))
        limit = max(stopping.tolerance**2 * filled.error, _ROUNDING * total)
        converged = bool(moved <= limit or not total)
        extrapolated = _extrapolate(new, current, momentum.step(agreement))
        current = new
        steps = 1
    return Imputation(current, spectrum, converged, tuple(objective))


class _FilledMatrix:
    """The observed values, with an estimate in the gaps, about their column means."""

    def __init__(self, matrix: TiledMatrix, estimate: FactorPair) -> None:
        self.matrix = matrix
        left, self.right = estimate
        self.residuals = matrix.tiles.map(_residual, *estimate)
        sums, self.error, self.cross = self.residuals.sum(_sums)
        self.offset = sums / matrix.weights.sum()
        centre = matrix.weights @ left / matrix.weights.sum()
        self.mean = self.right @ centre + self.offset
        self.left = left - centre

    def decompose(
        self, basis: np.ndarray, smooth: Callable[[np.ndarray], np.ndarray] | None
    ) -> Spectrum:
        """One step of subspace iteration: X·basis made orthonormal, then Xᵀ times that."""
        if smooth is None and basis.shape[0] == basis.shape[1]:
            return self._decompose_directly()
        weights = self.matrix.weights[:, None]
        image = np.concatenate(self.residuals.gather(_times, basis)) - self.offset @ basis
        image += self.left @ (self.right.T @ basis)
        if smooth is not None:
            image = smooth(image)
        image = image @ _whitening(image.T @ (weights * image))
        probe = weights * (image if smooth is None else smooth(image))
        back = self.residuals.sum(_transposed_times, probe)
        back += self.right @ (self.left.T @ probe) - np.outer(self.offset, probe.sum(axis=0))
        singular, rotation, is_nonzero = singular_pairs(back.T @ back)
        singular *= is_nonzero
        right = back @ (rotation / np.where(is_nonzero, singular, np.inf))
        right[:, ~is_nonzero] = basis[:, ~is_nonzero]
        left = image @ rotation
        return Spectrum(self.mean, left, singular, right, self._total(), self.matrix.max_rank)

    def _decompose_directly(self) -> Spectrum:
        """The same, faster, where the basis spans all columns and X is no larger than its image."""
        values = np.concatenate(self.residuals.gather(_values))
        values += self.left @ self.right.T
        values -= self.offset
        gram = values.T @ (self.matrix.weights[:, None] * values)
        singular, right, is_nonzero = singular_pairs(gram)
        singular *= is_nonzero
        left = values @ (right / np.where(is_nonzero, singular, np.inf))
        return Spectrum(self.mean, left, singular, right, gram.trace(), self.matrix.max_rank)

    def _total(self) -> float:
        """The sum of squares, from those of the estimate and the residual and their product."""
        weights = self.matrix.weights
        left_gram = self.left.T @ (weights[:, None] * self.left)
        estimate_squares = np.vdot(left_gram, self.right.T @ self.right)
        cross = self.cross - (self.mean - self.offset) @ self.offset * weights.sum()
        offset_squares = self.offset @ self.offset * weights.sum()
        return float(estimate_squares + 2 * cross + self.error - offset_squares)


@dataclass(frozen=True)
class _TileResidual:
    """A tile's residual, and its weighted products with ones, itself and the estimate."""

    rows: slice
    values: np.ndarray
    sums: tuple[np.ndarray, float, float]


def _residual(tile: RowTile, left: np.ndarray, right: np.ndarray) -> _TileResidual:
    residual = tile.residual(left, right)
    error = np.vecdot(residual, residual) @ tile.weights
    with_data = np.vecdot(residual, tile.values) @ tile.weights
    return _TileResidual(tile.rows, residual, (tile.weights @ residual, error, with_data - error))


def _sums(residual: _TileResidual) -> tuple[np.ndarray, float, float]:
    return residual.sums


def _values(residual: _TileResidual) -> np.ndarray:
    return residual.values


def _times(residual: _TileResidual, basis: np.ndarray) -> np.ndarray:
    return np.asarray(residual.values @ basis)


def _transposed_times(residual: _TileResidual, probe: np.ndarray) -> np.ndarray:
    return np.asarray((probe[residual.rows].T @ residual.values).T)


def singular_pairs(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The singular values, largest first, and right vectors of a matrix with this Gram matrix.

    The third array marks the values that are more than rounding.
    """
    squares, vectors = np.linalg.eigh(gram)
    singular = np.sqrt(np.maximum(squares[::-1], 0))
    return singular, vectors[:, ::-1], singular > _NULL_SINGULAR_VALUE * singular[0]


def _whitening(gram: np.ndarray) -> np.ndarray:
    """What makes columns with this Gram matrix orthonormal; dependent ones become zero."""
    diagonal = gram.diagonal()
    is_nonzero = diagonal > _NULL_SQUARED_LENGTH * diagonal.max()
    scale = 1 / np.sqrt(np.where(is_nonzero, diagonal, np.inf))
    squares, vectors = np.linalg.eigh(gram * np.outer(scale, scale))
    lengths = np.sqrt(np.where(squares > _NULL_EIGENVALUE, squares, np.inf))
    return np.asarray(scale[:, None] * vectors / lengths)


def _first_basis(matrix: TiledMatrix, rank: int, last: Spectrum | None, seed: int) -> np.ndarray:
    width = min(rank + _SPARE_VECTORS, matrix.max_rank)
    inherited = np.empty((len(matrix.count), 0)) if last is None else last.right[:, :width]
    rng = np.random.default_rng([seed, rank])
    n_fresh = width - inherited.shape[1]
    fresh = rng.standard_normal((len(inherited), n_fresh)) * (matrix.count > 0)[:, None]
    return np.linalg.qr(np.hstack([inherited, fresh]))[0]


def _extrapolate(new: FactorPair, old: FactorPair, step: float) -> FactorPair:
    if not step:
        return new
    left = np.hstack([(1 + step) * new[0], -step * old[0]])
    right = np.hstack([new[1], old[1]])
    return (left @ right.T, np.eye(len(right))) if _is_narrow(new) else (left, right)


def _is_narrow(estimate: FactorPair) -> bool:
    """Whether the matrix itself has no more columns than the factors of two estimates."""
    n_columns, n_factors = estimate[1].shape
    return n_columns <= 2 * n_factors


def _progress(
    new: FactorPair, extrapolated: FactorPair, current: FactorPair, weights: np.ndarray
) -> tuple[float, float]:
    """‖new − extrapolated‖², and its inner product with new − current."""
    if _is_narrow(new):
        values = new[0] @ new[1].T
        move = values - extrapolated[0] @ extrapolated[1].T
        values -= current[0] @ current[1].T
        return float(np.vecdot(move, move) @ weights), float(np.vecdot(move, values) @ weights)

    def inner(first: FactorPair, second: FactorPair) -> float:
        rows = first[0].T @ (weights[:, None] * second[0])
        return float(np.vdot(rows, first[1].T @ second[1]))

    new_squares = inner(new, new)
    cross = inner(new, extrapolated)
    agreement = new_squares - cross - inner(new, current) + inner(current, extrapolated)
    moved = new_squares - 2 * cross + inner(extrapolated, extrapolated)
    return moved, agreement
