"""The number of modes of an iterative method: by held-out error, or by a share of variance."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xstpca._runtime import progress_bar
from xstpca.models.lowrank.copy import WorkingCopy
from xstpca.models.lowrank.exact import MOST_MODES
from xstpca.models.study import Study
from xstpca.solvers.scoring import Solution
from xstpca.solvers.tiles import TiledMatrix, with_mean

# (matrix, rank, what the fit at the rank before returned) -> (what to start from next, solution)
Solver = Callable[[TiledMatrix, int, Any], tuple[Any, Solution]]

_RANKS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 18, 22, 26, 32, 40, MOST_MODES)
_PATIENCE = 2
# A further mode must take this share off the error.
_WORTHWHILE = 0.002
_ENOUGH_HIDDEN, _MOST_FOLDS, _FOLD_VALUES = 5000, 5, 2_000_000


@dataclass
class Search:
    """Folds to try solvers on, and the table of what was tried."""

    folds: list[tuple[TiledMatrix, TiledMatrix]]
    at: np.ndarray | None
    progress: bool | None
    trials: list[dict[str, float]] = field(default_factory=list)

    @classmethod
    def of(cls, study: Study, copy: WorkingCopy, at: np.ndarray | None) -> Search:
        # Clouds hide all species of a pixel at once, and such a row says nothing of the rank.
        grid = study.axes.space.is_grid
        scheme = "random" if grid and copy.unfolding.by_species else study.settings.validation
        # Gaps of the real shape may miss a small domain altogether.
        folds = _folds(study, copy, scheme) or _folds(study, copy, "random")
        if not folds:
            raise ValueError(
                "There are too few values to validate on. Pass numbers for n_modes and for the "
                'other options that are "auto".'
            )
        return cls(folds, at, study.settings.progress)

    def ranks(self, limit: int = MOST_MODES) -> list[int]:
        """Those worth trying: at the full rank nothing is left to tell signal from noise."""
        most = min(limit + 1, *(kept.max_rank for kept, _ in self.folds))
        return [rank for rank in _RANKS if rank < most] or [1]

    def best(self, solver: Solver, ranks: Sequence[int], **setting: float) -> tuple[float, int]:
        """The least error and its rank, going up until the error has stopped falling."""
        best, misses = (np.inf, ranks[0]), 0
        with progress_bar(self.progress, "choosing the modes", len(ranks)) as bar:
            for rank, error in zip(ranks, self._errors(solver, ranks), strict=True):
                self.trials.append({"rmse": error, "n_modes": rank, **setting})
                bar.update()
                if error < (1 - _WORTHWHILE) * best[0]:
                    best, misses = (error, rank), 0
                elif (misses := misses + 1) == _PATIENCE:
                    break
        return best

    def _errors(self, solver: Solver, ranks: Sequence[int]) -> Iterator[float]:
        states: list[Any] = [None] * len(self.folds)
        for rank in ranks:
            squares = count = 0.0
            for k, (kept, held) in enumerate(self.folds):
                states[k], solution = solver(kept, min(rank, kept.max_rank), states[k])
                scores = solution.scores(kept, self.at)
                squares += held.error(*with_mean(solution.mean, scores, solution.components))
                count += held.count.sum()
            yield float(np.sqrt(squares / count))

    def table(self) -> dict[str, Any]:
        return {
            f"trial_{name}": (("trial",), np.array([trial[name] for trial in self.trials]))
            for name in self.trials[0]
        }


def _folds(study: Study, copy: WorkingCopy, scheme: str) -> list[tuple[TiledMatrix, TiledMatrix]]:
    """The kept and the hidden values of as many folds as are needed and can be afforded."""
    # Values under one cloud err together, so no count of them is enough.
    enough = np.inf if study.axes.space.is_grid and scheme == "gaps" else _ENOUGH_HIDDEN
    affordable = int(np.clip(_FOLD_VALUES // np.prod(copy.matrix.shape), 1, _MOST_FOLDS))
    folds = []
    n_hidden = 0.0
    for holdout in study.folds(scheme):
        kept, held = copy.split(holdout)
        if held.count.any() and kept.max_rank >= 1:
            folds.append((kept, held))
            n_hidden += held.count.sum()
        if n_hidden >= enough or len(folds) == affordable:
            break
    return folds


def explained(
    matrix: TiledMatrix, solution: Solution, scores: np.ndarray
) -> tuple[np.ndarray, float]:
    """The variance of each mode's scores, and the total.

    The total is theirs plus the residual's. Shrunk scores leave a part that is in neither, so for
    them it is at least that of the observed values.
    """
    n_rows, n_columns = matrix.shape
    variances = matrix.weights @ scores**2 / matrix.weights.sum() * n_rows / (n_rows - 1)
    error = matrix.error(*with_mean(solution.mean, scores, solution.components))
    left_over = error * n_columns / matrix.count.sum()
    least = matrix.total_variance() if np.all(solution.scoring.gain == 1) else 0.0
    return variances, max(least, float(variances.sum()) + left_over)


def rank_for_share(solver: Solver, matrix: TiledMatrix, share: float, at: np.ndarray | None) -> int:
    """The fewest modes that explain ``share`` of the variance, or all there are."""
    state, most = None, min(matrix.max_rank, MOST_MODES)
    for rank in range(1, most + 1):
        state, solution = solver(matrix, rank, state)
        variances, total = explained(matrix, solution, solution.scores(matrix, at))
        if variances.sum() >= share * total or rank == matrix.max_rank:
            return rank
    raise ValueError(
        f"{most} modes explain less than {share:g} of the variance. Ask for a smaller share, or "
        "pass n_modes as an integer."
    )
