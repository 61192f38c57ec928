"""SoftImpute (Mazumder, Hastie and Tibshirani, 2010).

Minimises ½‖P(X − 1μᵀ − W)‖² + λ‖W‖*, where P keeps the observed cells and λ is `penalty`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from xstpca.methods.completion.imputation import Imputation, Spectrum, Stopping, impute
from xstpca.methods.completion.scoring import LowRankSolution, RidgeScoring, ridge_for
from xstpca.methods.completion.tiles import TiledMatrix

# With as many modes as columns there is no next singular value to set λ at. A small share of
# the first keeps the answer unique.
_SMALLEST_PENALTY = 1e-3


def penalty_for_rank(singular_values: np.ndarray, rank: int | None) -> float:
    """The smallest λ that leaves ``rank`` modes: the next singular value."""
    following = singular_values[rank] if rank is not None and rank < len(singular_values) else 0.0
    least = min(_SMALLEST_PENALTY * singular_values[0], singular_values[:rank][-1] / 2)
    return float(max(following, least))


def soft_impute(
    matrix: TiledMatrix,
    rank: int,
    penalty: float | None,
    stopping: Stopping,
    start: Imputation | None = None,
    seed: int = 0,
) -> tuple[Imputation, LowRankSolution]:
    """At most ``rank`` modes and free column means. By default λ is `penalty_for_rank`."""

    def threshold(singular_values: np.ndarray) -> float:
        return penalty_for_rank(singular_values, rank) if penalty is None else penalty

    def shrink(spectrum: Spectrum, rank: int) -> np.ndarray:
        return np.maximum(spectrum.singular[:rank] - threshold(spectrum.singular), 0)

    state = impute(matrix, rank, shrink, stopping, start, seed=seed)
    assert state.spectrum is not None
    singular_values = state.spectrum.singular
    final_penalty = threshold(singular_values)
    n_kept = rank
    if penalty is not None:
        n_kept = max(1, int(np.sum(singular_values[:rank] > final_penalty)))
    scoring = RidgeScoring(ridge_for(singular_values[:n_kept], final_penalty), np.ones(n_kept))
    largest = float(singular_values[0])
    return state, state.solution(scoring, penalty=final_penalty, first_singular_value=largest)


def unshrunk(solution: LowRankSolution) -> LowRankSolution:
    """The plain PCA of the matrix that a shrinking method has filled: it has the same vectors."""
    return replace(solution, scoring=replace(solution.scoring, gain=1 + solution.scoring.ridge))
