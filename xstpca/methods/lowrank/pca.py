"""Exact PCA of a complete matrix from sums over its strips, and the bootstrap of those sums.

The eigenvectors of the cross-products along the shorter side give the modes of that side, and one
more look at the strips gives those of the other.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import linear_sum_assignment

# Guards against rounding. Each is the share of the largest below which a thing counts as zero.
_NULL_LENGTH = 1e-7
_NULL_SQUARE = 1e-12
# Entries within this share of each other tie, so that rounding does not decide a sign.
_TIE = 1e-9
# Guards a division.
_TINY = 1e-300


@dataclass(frozen=True)
class Strip:
    """Part of a centred matrix: whole rows or whole columns, at the positions ``index``.

    Whole rows come with their ``weights``, and with the ``groups`` they are resampled in.
    """

    index: np.ndarray
    values: np.ndarray
    weights: np.ndarray | None = None
    groups: np.ndarray | None = None


class Strips(Protocol):
    """Each call looks at every strip once."""

    def gather(self, function: Callable[..., Any], *shared: Any) -> list[Any]: ...

    def sum(self, function: Callable[..., Any], *shared: Any) -> Any: ...


@dataclass(frozen=True)
class GroupSums:
    """For each group of rows its weight, and its weighted sums and cross-products."""

    weight: np.ndarray
    sums: np.ndarray
    cross: np.ndarray

    @property
    def n_groups(self) -> int:
        return len(self.weight)

    def modes(self, counts: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
        """Mean squares and components (column, mode), with each group taken ``counts`` times."""
        weight = max(counts @ self.weight, _TINY)
        mean = counts @ self.sums / weight
        return leading(np.tensordot(counts, self.cross, 1) / weight - np.outer(mean, mean), rank)


@dataclass(frozen=True)
class ProjectedRows:
    """The rows (row, q) in an orthonormal ``basis`` (column, q). Each row is a group."""

    rows: np.ndarray
    basis: np.ndarray

    @property
    def n_groups(self) -> int:
        return len(self.rows)

    def modes(self, counts: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
        share = counts / counts.sum()
        scaled = (self.rows - share @ self.rows) * np.sqrt(share)[:, None]
        squares, vectors = leading(scaled.T @ scaled, rank)
        return squares, self.basis @ vectors


def leading(cross: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest eigenvalues of a symmetric matrix, descending, and their vectors."""
    squares, vectors = eigh(cross, subset_by_index=(len(cross) - rank, len(cross) - 1))
    return np.maximum(squares[::-1], 0), vectors[:, ::-1]


def group_sums(strips: Strips, n_groups: int) -> GroupSums:
    return GroupSums(*strips.sum(_group_sums, n_groups))


def row_products(strips: Strips) -> np.ndarray:
    """X Xᵀ, from strips of whole columns."""
    return np.asarray(strips.sum(_row_products))


def project_rows(strips: Strips, mean: np.ndarray, basis: np.ndarray, n_rows: int) -> np.ndarray:
    """(X − mean) @ basis, from strips of whole rows. Rows in no strip are zero."""
    return _assemble(strips.gather(_project_rows, mean, basis), n_rows)


def project_columns(strips: Strips, basis: np.ndarray, n_columns: int) -> np.ndarray:
    """Xᵀ @ basis, from strips of whole columns."""
    return _assemble(strips.gather(_project_columns, basis), n_columns)


def unit_columns(columns: np.ndarray, rank: int) -> np.ndarray:
    """Scale orthogonal columns to unit length. Null ones in the first ``rank`` are replaced."""
    lengths = np.linalg.norm(columns, axis=0)
    is_nonzero = lengths > _NULL_LENGTH * lengths.max()
    columns /= np.where(is_nonzero, lengths, np.inf)
    if not is_nonzero[:rank].all():
        null = np.flatnonzero(~is_nonzero[:rank])
        columns[:, null] = np.linalg.qr(columns[:, :rank])[0][:, null]
    return columns


def rank_above_noise(squares: np.ndarray, shape: tuple[int, int]) -> int:
    """The hard threshold of Gavish and Donoho (2014) on all squared singular values."""
    aspect = min(shape) / max(shape)
    # Their cubic approximation of ω(β), the threshold over the median singular value.
    factor = 0.56 * aspect**3 - 0.95 * aspect**2 + 1.82 * aspect + 1.43
    threshold = max(factor**2 * float(np.median(squares)), _NULL_SQUARE * squares[0])
    return max(1, int(np.sum(squares > threshold)))


def positive_signs(components: np.ndarray) -> np.ndarray:
    """What makes the largest entry of each column positive. Of near ties, the first counts."""
    sizes = np.abs(components)
    largest = np.argmax(sizes >= (1 - _TIE) * sizes.max(axis=0), axis=0)
    return np.where(components[largest, np.arange(components.shape[1])] < 0, -1.0, 1.0)


def align(components: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order and signs that best match columns to those of ``reference``."""
    overlap = reference.T @ components
    modes, order = linear_sum_assignment(-np.abs(overlap))
    return order, np.where(overlap[modes, order] < 0, -1.0, 1.0)


def _group_sums(strip: Strip, n_groups: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    assert strip.weights is not None
    size = strip.values.shape[1]
    sums = np.zeros((n_groups, size))
    cross = np.zeros((n_groups, size, size))
    groups = np.zeros(len(strip.index), int) if strip.groups is None else strip.groups % n_groups
    order = np.argsort(groups, kind="stable")
    present, starts = np.unique(groups[order], return_index=True)
    for group, rows in zip(present, np.split(order, starts[1:]), strict=False):
        root = np.sqrt(strip.weights[rows])
        scaled = strip.values[rows] * root[:, None]
        sums[group] = root @ scaled
        cross[group] = scaled.T @ scaled
    return np.bincount(groups, strip.weights, n_groups), sums, cross


def _row_products(strip: Strip) -> np.ndarray:
    return np.asarray(strip.values @ strip.values.T)


def _project_rows(strip: Strip, mean: np.ndarray, basis: np.ndarray) -> tuple:
    return strip.index, strip.values @ basis - mean @ basis


def _project_columns(strip: Strip, basis: np.ndarray) -> tuple:
    return strip.index, strip.values.T @ basis


def _assemble(projections: list[tuple[np.ndarray, np.ndarray]], size: int) -> np.ndarray:
    matrix = np.zeros((size, projections[0][1].shape[1]))
    while projections:  # each is freed as soon as it is copied
        index, values = projections.pop()
        matrix[index] = values
    return matrix
