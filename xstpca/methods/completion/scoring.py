"""Scores of gappy rows on fixed components."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import solveh_banded

from xstpca._stored import stored
from xstpca.methods.completion.tiles import RowTile, TiledMatrix

# Work goes in batches whose temporary arrays hold about this many values (16 MB).
_BATCH_VALUES = 2**21
# A squared singular value below this share of the largest is rounding.
_NULL_SQUARE = 1e-12
# Neither noise nor signal is taken as less than this share of the other.
_LEAST_RATIO = 1e-6
# Keeps the normal equations regular for a row with fewer values than modes.
_TINY_RIDGE = 1e-12


@stored("scoring")
class RidgeScoring:
    """Scores are ``gain`` times the minimiser of ‖observed − components @ s‖² + Σ ridge·s².

    With a ``coupling``, neighbouring rows add coupling·‖s − s'‖² / (their distance in steps).
    """

    ridge: np.ndarray
    gain: np.ndarray
    coupling: float = 0.0

    @classmethod
    def projecting(cls, squares: np.ndarray, noise: float, coupling: float = 0.0) -> RidgeScoring:
        """Scores that project a complete row exactly, and a gappy one as it is expected to be.

        ``squares`` and ``noise`` are squared singular values: of the modes, and a typical other.
        """
        ridge = ridge_for(squares, noise)
        return cls(ridge, 1 + ridge, coupling)

    def solve(
        self, gram: np.ndarray, rhs: np.ndarray, positions: np.ndarray | None = None
    ) -> np.ndarray:
        """From ``normal_equations``. Coupled rows lie at ``positions``, in usual time steps."""
        gram = gram + np.diag(self.ridge)
        if self.coupling and positions is not None and len(rhs) > 1:
            links = self.coupling / np.maximum(np.diff(positions), 1)
            return self.gain * _solve_chain(gram, rhs, links)
        return self.gain * np.linalg.solve(gram, rhs[..., None])[..., 0]

    def rows(self, centred: np.ndarray, observed: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Uncoupled scores of whole rows, which are zero in their gaps."""
        rhs = centred @ basis
        scores = self.gain * np.linalg.solve(basis.T @ basis + np.diag(self.ridge), rhs.T).T
        gappy = np.flatnonzero(observed.any(axis=1) & ~observed.all(axis=1))
        batch = max(1, _BATCH_VALUES // basis.shape[1] ** 2)
        for first in range(0, len(gappy), batch):
            rows = gappy[first : first + batch]
            scores[rows] = self.solve(masked_grams(observed[rows], basis), rhs[rows])
        return scores


@dataclass(frozen=True)
class LowRankSolution:
    """What every low-rank solver returns. ``components`` (column, mode) are orthonormal."""

    mean: np.ndarray
    components: np.ndarray
    scoring: RidgeScoring
    converged: bool = True
    objective: tuple[float, ...] = ()
    diagnostics: dict[str, float] = field(default_factory=dict)

    def reordered(self, order: np.ndarray) -> LowRankSolution:
        ridge = self.scoring.ridge[order]
        gain = self.scoring.gain[order]
        scoring = replace(self.scoring, ridge=ridge, gain=gain)
        return replace(self, components=self.components[:, order], scoring=scoring)

    def scores(self, matrix: TiledMatrix, positions: np.ndarray | None = None) -> np.ndarray:
        if not self.scoring.coupling:
            return np.concatenate(matrix.tiles.gather(_tile_scores, self))
        grams, sides = zip(*matrix.tiles.gather(_tile_equations, self), strict=True)
        return self.scoring.solve(np.concatenate(grams), np.concatenate(sides), positions)


def ridge_for(squares: np.ndarray, noise: float) -> np.ndarray:
    """Noise over signal for each mode, kept within what a linear solve can take."""
    nonzero = squares[squares > _NULL_SQUARE * squares.max()]
    noise = max(noise, _LEAST_RATIO * nonzero.min()) if nonzero.size else 1.0
    signal = np.maximum(squares - noise, _LEAST_RATIO * noise)
    return np.asarray(np.maximum(noise / signal, _TINY_RIDGE))


def masked_grams(observed: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """basisᵀ diag(row) basis for each row of ``observed``; shape (row, mode, mode)."""
    first, second = np.triu_indices(basis.shape[1])
    packed = np.zeros((len(observed), len(first)))
    batch = max(1, _BATCH_VALUES // len(first))
    for start in range(0, len(basis), batch):
        vectors = np.ascontiguousarray(basis[start : start + batch].T)
        packed += observed[:, start : start + batch] @ (vectors[first] * vectors[second]).T
    return unpack(packed, basis.shape[1])


def distinct_rows(observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The patterns of gaps that occur, and which of them each row has."""
    packed = np.ascontiguousarray(np.packbits(observed, axis=1))
    keys = packed.view(np.dtype((np.void, packed.shape[1])))[:, 0]
    _, first, pattern = np.unique(keys, return_index=True, return_inverse=True)
    return observed[first], pattern


def unpack(packed: np.ndarray, size: int) -> np.ndarray:
    """Symmetric matrices from their upper triangles, which lie along the last axis."""
    first, second = np.triu_indices(size)
    position = np.empty((size, size), int)
    position[first, second] = position[second, first] = np.arange(len(first))
    return packed.take(position, axis=-1)


def normal_equations(
    centred: np.ndarray, observed: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Both sides for each row. They add up over parts of a row."""
    if observed.all():
        return np.tile(basis.T @ basis, (len(centred), 1, 1)), centred @ basis
    return masked_grams(observed, basis), centred @ basis


def _tile_scores(tile: RowTile, solution: LowRankSolution) -> np.ndarray:
    return solution.scoring.rows(tile.centred(solution.mean), tile.observed, solution.components)


def _tile_equations(tile: RowTile, solution: LowRankSolution) -> tuple[np.ndarray, np.ndarray]:
    return normal_equations(tile.centred(solution.mean), tile.observed, solution.components)


def _solve_chain(gram: np.ndarray, rhs: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Solve all rows' equations as one banded system, in which ``links`` tie each to the next."""
    n_rows, size = rhs.shape
    bands = np.zeros((size + 1, n_rows, size))
    for offset in range(size):
        bands[offset, :, : size - offset] = np.diagonal(gram, -offset, axis1=1, axis2=2)
    bands[0, :-1] += links[:, None]
    bands[0, 1:] += links[:, None]
    bands[size, :-1] = -links[:, None]
    flat = solveh_banded(bands.reshape(size + 1, -1), rhs.ravel(), lower=True)
    return np.asarray(flat.reshape(n_rows, size))


def ridge_scores(
    values: np.ndarray, components: np.ndarray, ridge: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """Scores (rows, mode) of centred, gappy rows on fixed `components` (mode, columns).

    Each row minimises Σ weight·(value − scores @ components)² + Σ ridge·scores².
    """
    n_modes = len(components)
    products = (components[:, None] * components[None]).reshape(n_modes**2, components.shape[1])
    scores = np.empty((len(values), n_modes))
    batch = max(1, _BATCH_VALUES // max(n_modes**2, values.shape[1]))
    for first in range(0, len(values), batch):
        rows = slice(first, first + batch)
        observed = ~np.isnan(values[rows])
        weight = observed * (1.0 if weights is None else weights[rows])
        gram = (weight @ products.T).reshape(len(weight), n_modes, n_modes)
        rhs = (weight * np.where(observed, values[rows], 0)) @ components.T
        scores[rows] = np.linalg.solve(gram + np.diag(ridge + _TINY_RIDGE), rhs[..., None])[..., 0]
    return scores
