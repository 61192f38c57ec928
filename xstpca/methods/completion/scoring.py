"""Scores of gappy rows on fixed components."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import solveh_banded

from xstpca._stored import stored
from xstpca.methods.completion.tiles import RowTile, TiledMatrix

_BATCH_VALUES = 2**21


@stored("scoring")
class Scoring:
    """Scores are ``gain`` times the minimiser of ‖observed − components @ s‖² + Σ ridge·s².

    With a ``coupling``, neighbouring rows add coupling·‖s − s'‖² / (their distance in steps).
    """

    ridge: np.ndarray
    gain: np.ndarray
    coupling: float = 0.0

    @classmethod
    def projecting(cls, squares: np.ndarray, noise: float, coupling: float = 0.0) -> Scoring:
        """Scores that project a complete row exactly, and a gappy one as it is expected to be.

        ``squares`` and ``noise`` are squared singular values: of the modes, and a typical other.
        """
        ridge = ridge_for(squares, noise)
        return cls(ridge, 1 + ridge, coupling)

    def solve(self, gram: np.ndarray, rhs: np.ndarray, at: np.ndarray | None = None) -> np.ndarray:
        """From ``normal_equations``. Coupled rows lie ``at`` these positions, in usual steps."""
        gram = gram + np.diag(self.ridge)
        if self.coupling and at is not None and len(rhs) > 1:
            links = self.coupling / np.maximum(np.diff(at), 1)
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
class Solution:
    """What every low-rank solver returns. ``components`` (column, mode) are orthonormal."""

    mean: np.ndarray
    components: np.ndarray
    scoring: Scoring
    converged: bool = True
    objective: tuple[float, ...] = ()
    figures: dict[str, float] = field(default_factory=dict)

    def reordered(self, order: np.ndarray) -> Solution:
        ridge, gain = self.scoring.ridge[order], self.scoring.gain[order]
        scoring = replace(self.scoring, ridge=ridge, gain=gain)
        return replace(self, components=self.components[:, order], scoring=scoring)

    def scores(self, matrix: TiledMatrix, at: np.ndarray | None = None) -> np.ndarray:
        if not self.scoring.coupling:
            return np.concatenate(matrix.tiles.gather(_tile_scores, self))
        grams, sides = zip(*matrix.tiles.gather(_tile_equations, self), strict=True)
        return self.scoring.solve(np.concatenate(grams), np.concatenate(sides), at)


def ridge_for(squares: np.ndarray, noise: float) -> np.ndarray:
    """Noise over signal for each mode, kept within what a linear solve can take."""
    present = squares[squares > 1e-12 * squares.max()]
    noise = max(noise, 1e-6 * present.min()) if present.size else 1.0
    return np.asarray(np.maximum(noise / np.maximum(squares - noise, 1e-6 * noise), 1e-12))


def masked_grams(observed: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """basisᵀ diag(row) basis for each row of ``observed``; shape (row, mode, mode)."""
    first, second = np.triu_indices(basis.shape[1])
    packed = np.zeros((len(observed), len(first)))
    batch = max(1, _BATCH_VALUES // len(first))
    for start in range(0, len(basis), batch):
        part = np.ascontiguousarray(basis[start : start + batch].T)
        packed += observed[:, start : start + batch] @ (part[first] * part[second]).T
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


def _tile_scores(tile: RowTile, solution: Solution) -> np.ndarray:
    return solution.scoring.rows(tile.centred(solution.mean), tile.observed, solution.components)


def _tile_equations(tile: RowTile, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    return normal_equations(tile.centred(solution.mean), tile.observed, solution.components)


def _solve_chain(gram: np.ndarray, rhs: np.ndarray, links: np.ndarray) -> np.ndarray:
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
        scores[rows] = np.linalg.solve(gram + np.diag(ridge + 1e-12), rhs[..., None])[..., 0]
    return scores
