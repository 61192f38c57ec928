"""The number of modes of an iterative method: by held-out error, or by a share of variance."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xstpca._runtime import progress_bar
from xstpca.methods.completion.scoring import LowRankSolution
from xstpca.methods.completion.tiles import TiledMatrix, with_mean
from xstpca.methods.fit_data import FitData
from xstpca.methods.lowrank.exact import MOST_MODES
from xstpca.methods.lowrank.working_copy import WorkingCopy
from xstpca.validation.search import Patience, climb

# (matrix, rank, what the fit at the rank before returned) -> (what to start from next, solution)
Solver = Callable[[TiledMatrix, int, Any], tuple[Any, LowRankSolution]]

# The ranks to try. Their steps widen, since one more mode matters less among many.
_RANKS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 18, 22, 26, 32, 40, MOST_MODES)
# A further mode must take 0.2% off the error. The error may rise once and fall again.
_PATIENCE = Patience(gain=0.002, misses=2)
# So many hidden values are judged enough to tell ranks apart.
_ENOUGH_HIDDEN = 5000
# Each fold costs a fit at every rank. These bound their number, and the values in all of them.
_MOST_FOLDS = 5
_FOLD_VALUES = 2_000_000


@dataclass
class RankSearch:
    """Folds to try solvers on, and the table of what was tried."""

    folds: list[tuple[TiledMatrix, TiledMatrix]]
    positions: np.ndarray | None
    progress: bool | None
    trials: list[dict[str, float]] = field(default_factory=list)

    @classmethod
    def of(cls, fit_data: FitData, copy: WorkingCopy, positions: np.ndarray | None) -> RankSearch:
        # Clouds hide all species of a pixel at once, and such a row says nothing of the rank.
        has_clouds = fit_data.axes.space.gap_shape == "clouds"
        if has_clouds and copy.unfolding.by_species:
            scheme = "random"
        else:
            scheme = fit_data.settings.validation
        # Gaps of the real shape may miss a small domain altogether.
        folds = _folds(fit_data, copy, scheme) or _folds(fit_data, copy, "random")
        if not folds:
            raise ValueError(
                "There are too few values to validate on. Pass numbers for n_modes and for the "
                'other options that are "auto".'
            )
        return cls(folds, positions, fit_data.settings.progress)

    def ranks(self, limit: int = MOST_MODES) -> list[int]:
        """Those worth trying: at the full rank nothing is left to tell signal from noise."""
        most = min(limit + 1, *(kept.max_rank for kept, _ in self.folds))
        return [rank for rank in _RANKS if rank < most] or [1]

    def best(self, solver: Solver, ranks: Sequence[int], **setting: float) -> tuple[float, int]:
        """The least error and its rank, going up until the error has stopped falling."""
        with progress_bar(self.progress, "choosing the modes", len(ranks)) as bar:
            search = climb(self._errors(solver, ranks, bar), _PATIENCE)
        for rank, error in zip(ranks, search.losses, strict=False):
            self.trials.append({"rmse": error, "n_modes": rank, **setting})
        return search.choice(search.losses, np.inf), search.choice(ranks, ranks[0])

    def _errors(self, solver: Solver, ranks: Sequence[int], bar: Any) -> Iterator[float]:
        states: list[Any] = [None] * len(self.folds)
        for rank in ranks:
            squares = count = 0.0
            for k, (kept, hidden) in enumerate(self.folds):
                states[k], solution = solver(kept, min(rank, kept.max_rank), states[k])
                scores = solution.scores(kept, self.positions)
                squares += hidden.error(*with_mean(solution.mean, scores, solution.components))
                count += hidden.count.sum()
            bar.update()
            yield float(np.sqrt(squares / count))

    def table(self) -> dict[str, Any]:
        return {
            f"trial_{name}": (("trial",), np.array([trial[name] for trial in self.trials]))
            for name in self.trials[0]
        }


def _folds(
    fit_data: FitData, copy: WorkingCopy, scheme: str
) -> list[tuple[TiledMatrix, TiledMatrix]]:
    """The kept and the hidden values of as many folds as are needed and can be afforded."""
    # Values under one cloud err together, so no count of them is enough.
    has_clouds = fit_data.axes.space.gap_shape == "clouds"
    enough = np.inf if has_clouds and scheme == "gaps" else _ENOUGH_HIDDEN
    affordable = int(np.clip(_FOLD_VALUES // np.prod(copy.matrix.shape), 1, _MOST_FOLDS))
    folds = []
    n_hidden = 0.0
    for holdout in fit_data.folds(scheme):
        kept, hidden = copy.split(holdout)
        if hidden.count.any() and kept.max_rank >= 1:
            folds.append((kept, hidden))
            n_hidden += hidden.count.sum()
        if n_hidden >= enough or len(folds) == affordable:
            break
    return folds


def explained_variance(
    matrix: TiledMatrix, solution: LowRankSolution, scores: np.ndarray
) -> tuple[np.ndarray, float]:
    """The variance of each mode's scores, and the total.

    The total is theirs plus the residual's. Shrunk scores leave a part that is in neither, so for
    them it is at least that of the observed values.
    """
    n_rows, n_columns = matrix.shape
    variances = matrix.weights @ scores**2 / matrix.weights.sum() * n_rows / (n_rows - 1)
    error = matrix.error(*with_mean(solution.mean, scores, solution.components))
    residual_variance = error * n_columns / matrix.count.sum()
    least = matrix.total_variance() if np.all(solution.scoring.gain == 1) else 0.0
    return variances, max(least, float(variances.sum()) + residual_variance)


def rank_for_share(
    solver: Solver, matrix: TiledMatrix, share: float, positions: np.ndarray | None
) -> int:
    """The fewest modes that explain ``share`` of the variance, or all there are."""
    state = None
    most = min(matrix.max_rank, MOST_MODES)
    for rank in range(1, most + 1):
        state, solution = solver(matrix, rank, state)
        variances, total = explained_variance(matrix, solution, solution.scores(matrix, positions))
        if variances.sum() >= share * total or rank == matrix.max_rank:
            return rank
    raise ValueError(
        f"{most} modes explain less than {share:g} of the variance. Ask for a smaller share, or "
        "pass n_modes as an integer."
    )
