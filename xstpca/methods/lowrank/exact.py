"""PCA of complete data, exactly, in two passes that hold no copy of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xstpca._machine import require_memory
from xstpca.methods.completion.scoring import LowRankSolution, RidgeScoring
from xstpca.methods.lowrank import pca
from xstpca.methods.lowrank.matrix import Unfolding, require_room_for_modes

# A cap on the modes that are chosen automatically, by judgement.
MOST_MODES = 50
# The bootstrap rotates the modes within a wider basis: all directions, unless the data are large.
# These bound its size in values and in directions, yet leave some beyond the modes.
BASIS_VALUES = 4_000_000
_MOST_DIRECTIONS = 300
_SPARE_DIRECTIONS = 20
# Each bootstrap group keeps its cross-products. These bound their size in values, and their number.
_GROUP_VALUES = 2_000_000
_FEWEST_GROUPS = 20
_MOST_GROUPS = 1000
# A share of variance that is missed only by rounding counts as met.
_ROUNDING = 1e-12
# Cross-products in flight while they are merged.
_COPIES = 12


@dataclass(frozen=True)
class ExactPca:
    """A solution with its scores, squared singular values, and the sums to resample."""

    solution: LowRankSolution
    scores: np.ndarray
    squares: np.ndarray
    total: float
    sums: pca.GroupSums | pca.ProjectedRows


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
    affordable = max(_FEWEST_GROUPS, _GROUP_VALUES // unfolding.shape[1] ** 2)
    return min(unfolding.n_members, _MOST_GROUPS, affordable)


def rank_chooser(n_modes: int | float | str, shape: tuple[int, int]) -> Callable[[np.ndarray], int]:
    """From the cross-products to the number of modes. ``shape`` leaves out what is empty."""

    def choose(cross: np.ndarray) -> int:
        if isinstance(n_modes, int):
            return n_modes
        max_rank = min(shape[0] - 1, shape[1])
        squares = np.linalg.eigvalsh(cross)[::-1][:max_rank].clip(0)
        if isinstance(n_modes, str):
            return min(pca.rank_above_noise(squares, shape), MOST_MODES)
        to_explain = n_modes * squares.sum() * (1 - _ROUNDING)
        return 1 + int(np.searchsorted(squares.cumsum(), to_explain))

    return choose


def decompose(
    strips: pca.Strips,
    unfolding: Unfolding,
    has_values: np.ndarray,
    choose: Callable[[np.ndarray], int],
) -> ExactPca:
    """``has_values`` marks the rows that are not empty."""
    n_rows = len(has_values)
    n_columns = unfolding.shape[1]
    max_rank = min(int(has_values.sum()) - 1, n_columns)
    whole_rows = wants_whole_rows(unfolding)
    if whole_rows:
        groups = pca.group_sums(strips, n_groups(unfolding))
        weight = groups.weight.sum()
        mean = groups.sums.sum(axis=0) / weight
        rows_per_weight = has_values.sum() / weight
        cross = (groups.cross.sum(axis=0) - weight * np.outer(mean, mean)) * rows_per_weight
    else:
        cross = pca.row_products(strips)[np.ix_(has_values, has_values)]
        cross -= cross.mean(axis=0)
        cross -= cross.mean(axis=1, keepdims=True)
    rank = choose(cross)
    require_room_for_modes(unfolding, rank)
    affordable = min(_MOST_DIRECTIONS, BASIS_VALUES // max(n_rows, n_columns))
    n_directions = max(rank + _SPARE_DIRECTIONS, affordable)
    width = rank if unfolding.by_species else min(max_rank, n_directions)
    squares, vectors = pca.leading(cross, width)
    if whole_rows:
        basis = vectors
        coordinates = pca.project_rows(strips, mean, vectors, n_rows)
        coordinates[~has_values] = 0
    else:
        # A last column of ones gives the column sums in the same pass.
        probes = np.zeros((n_rows, width + 1))
        probes[has_values] = np.column_stack(
            [vectors - vectors.mean(axis=0), np.ones(len(vectors))]
        )
        projected = pca.project_columns(strips, probes, n_columns)
        mean = projected[:, -1] / has_values.sum()
        basis = pca.unit_columns(projected[:, :-1], rank)
        coordinates = probes[:, :-1] * np.sqrt(squares)
    total = max(float(cross.trace()), 0.0)
    squares = squares[:rank]
    noise = max(total - squares.sum(), 0.0) / (max_rank - rank) if rank < max_rank else 0.0
    solution = LowRankSolution(mean, basis[:, :rank], RidgeScoring.projecting(squares, noise))
    sums = groups if unfolding.by_species else pca.ProjectedRows(coordinates[has_values], basis)
    return ExactPca(solution, coordinates[:, :rank], squares, total, sums)
