"""PCA of complete data, exactly, in two passes that hold no copy of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xstpca._machine import require_memory
from xstpca.methods.completion.scoring import Scoring, Solution
from xstpca.methods.lowrank import pca
from xstpca.methods.lowrank.matrix import Unfolding, require_room_for_modes

MOST_MODES = 50
BASIS_VALUES = 4_000_000
# Cross-products in flight while they are merged.
_COPIES = 12


@dataclass(frozen=True)
class Decomposition:
    """A solution with its scores, squared singular values, and the sums to resample."""

    solution: Solution
    scores: np.ndarray
    squares: np.ndarray
    total: float
    sums: pca.GroupSums | pca.Coordinates


def wants_whole_rows(unfolding: Unfolding) -> bool:
    return unfolding.by_species or unfolding.shape[1] <= unfolding.shape[0]


def require_room(shape: tuple[int, int]) -> None:
    require_memory(
        8.0 * _COPIES * min(shape) ** 2,
        f"Exact PCA of {shape[0]:,} units by {shape[1]:,} features",
        'Use method="fpca", or average the data in time or space first.',
    )


def n_groups(unfolding: Unfolding) -> int:
    """Rows are resampled in this many groups where they are too many to keep."""
    if not unfolding.by_species:
        return 1
    return min(unfolding.n_members, 1000, max(20, 2_000_000 // unfolding.shape[1] ** 2))


def rank_chooser(n_modes: int | float | str, shape: tuple[int, int]) -> Callable[[np.ndarray], int]:
    """From the cross-products to the number of modes. ``shape`` leaves out what is empty."""

    def choose(cross: np.ndarray) -> int:
        if isinstance(n_modes, int):
            return n_modes
        squares = np.linalg.eigvalsh(cross)[::-1][: min(shape[0] - 1, shape[1])].clip(0)
        if isinstance(n_modes, str):
            return min(pca.rank_above_noise(squares, shape), MOST_MODES)
        return 1 + int(np.searchsorted(squares.cumsum(), n_modes * squares.sum() * (1 - 1e-12)))

    return choose


def decompose(
    strips: pca.Strips,
    unfolding: Unfolding,
    filled: np.ndarray,
    choose: Callable[[np.ndarray], int],
) -> Decomposition:
    """``filled`` marks the rows that hold values."""
    n_rows, n_columns = len(filled), unfolding.shape[1]
    max_rank = min(int(filled.sum()) - 1, n_columns)
    if whole_rows := wants_whole_rows(unfolding):
        groups = pca.group_sums(strips, n_groups(unfolding))
        weight = groups.weight.sum()
        mean = groups.sums.sum(axis=0) / weight
        cross = (groups.cross.sum(axis=0) - weight * np.outer(mean, mean)) * (filled.sum() / weight)
    else:
        cross = pca.row_products(strips)[np.ix_(filled, filled)]
        cross -= cross.mean(axis=0)
        cross -= cross.mean(axis=1, keepdims=True)
    rank = choose(cross)
    require_room_for_modes(unfolding, rank)
    # The bootstrap turns the modes within these directions: all of them, unless the data are large.
    spare = max(rank + 20, min(300, BASIS_VALUES // max(n_rows, n_columns)))
    width = rank if unfolding.by_species else min(max_rank, spare)
    squares, vectors = pca.leading(cross, width)
    if whole_rows:
        basis, coordinates = vectors, pca.project_rows(strips, mean, vectors, n_rows)
        coordinates[~filled] = 0
    else:
        probes = np.zeros((n_rows, width + 1))
        probes[filled] = np.column_stack([vectors - vectors.mean(axis=0), np.ones(len(vectors))])
        projected = pca.project_columns(strips, probes, n_columns)
        mean, basis = projected[:, -1] / filled.sum(), pca.unit_columns(projected[:, :-1], rank)
        coordinates = probes[:, :-1] * np.sqrt(squares)
    total, squares = max(float(cross.trace()), 0.0), squares[:rank]
    noise = max(total - squares.sum(), 0.0) / (max_rank - rank) if rank < max_rank else 0.0
    solution = Solution(mean, basis[:, :rank], Scoring.projecting(squares, noise))
    sums = groups if unfolding.by_species else pca.Coordinates(coordinates[filled], basis)
    return Decomposition(solution, coordinates[:, :rank], squares, total, sums)
